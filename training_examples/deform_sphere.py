"""Deforms a sphere onto a point cloud, through the gradient in its vertices."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
import trimesh
from tqdm import trange

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=400)
parser.add_argument("--points", type=int, default=2000)
parser.add_argument("--logdir", type=Path, default=Path("runs/sphere"))
args = parser.parse_args()

# Spot, by Keenan Crane; public domain. The cloud is all that the sphere gets to see of her.
spot = np.load(Path(__file__).parents[1] / "problems/meshes/spot.npz")
points = ts.blue_noise(
    ts.MeshDensity(spot["vertices"][:, [0, 2, 1]], spot["faces"]), args.points, steps=5
).points
points = (points - points.mean(0)) / points.std(0).norm()

sphere = trimesh.creation.icosphere(3)
start, edges = torch.tensor(sphere.vertices), torch.tensor(sphere.edges)

# Learning (I + λ L) v in place of v moves neighbours together, which keeps the surface unfolded.
laplacian = torch.zeros(len(start), len(start), dtype=torch.float64).index_put_(
    tuple(edges.T), start.new_tensor(-1)
)
stiffness = torch.eye(len(start)) + 10 * (laplacian - laplacian.sum(1).diag())
smoothing, handles = stiffness.inverse(), (stiffness @ start).requires_grad_()
optimizer, loss_fn = torch.optim.SGD([handles], lr=1, momentum=0.9), ts.W2Loss()


def objective(loss_fn: ts.W2Loss, handles: torch.Tensor) -> torch.Tensor:
    vertices = smoothing @ handles
    bends = laplacian @ vertices - laplacian.sum(1, keepdim=True) * vertices
    fit = loss_fn(points, target=ts.MeshDensity(vertices, sphere.faces))
    return fit + 0.02 * bends.square().sum(1).mean()


figure, axes = plt.subplots(
    1, 3, figsize=(12, 4.2), layout="constrained", subplot_kw={"projection": "3d"}
)
with ts.TensorBoardLogger(args.logdir, picture_every=100) as logger:
    for step in trange(args.steps):
        optimizer.zero_grad()
        objective(loss_fn, handles).backward()
        handles.grad *= 0.03 * (1 - step / args.steps) / handles.grad.norm(dim=1).mean()
        optimizer.step()
        logger.log(step, loss_fn)
        if step == 0:
            ts.plot_plan(loss_fn.plan, axes[0], cells=False).set_title("start")

ts.plot_plan(loss_fn.plan, axes[1], cells=False, points=False).set_title("the deformed sphere")
ts.plot_plan(loss_fn.plan, axes[2], points=False).set_title("each point's cell")
for ax in axes:
    ax.set_axis_off()
    ax.view_init(15, -20)
    ax.set_box_aspect(ax.get_box_aspect(), zoom=1.35)
figure.savefig(args.logdir / "final.png", dpi=80)
print(f"Wrote {args.logdir / 'final.png'}")
