"""Finds the pose of a partial scan with outliers on a mesh, with three losses.

Both trimmed losses are given the true shares. With Chamfer, the method is the trimmed iterative
closest point of Chetverikov et al. (2002).
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
import trimesh
from scipy.spatial import KDTree
from tqdm import trange

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--starts", type=int, default=20)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--points", type=int, default=200)
parser.add_argument(
    "--angle", type=float, default=45, help="by which each start is off, in degrees"
)
parser.add_argument("--logdir", type=Path, default=Path("runs/registration"))
args = parser.parse_args()
OUTLIERS, SEEN = 0.2, 0.6

# Spot, by Keenan Crane; public domain.
spot = np.load(Path(__file__).parents[1] / "problems/meshes/spot.npz")
mesh = trimesh.Trimesh(spot["vertices"][:, [0, 2, 1]], spot["faces"])
mesh.apply_translation(-mesh.centroid).apply_scale(1 / mesh.extents.max())
target, surface = ts.MeshDensity(mesh.vertices, mesh.faces), torch.tensor(mesh.vertices)
nearest = KDTree(mesh.vertices).query
evenly = ts.blue_noise(target, round(args.points * (1 - OUTLIERS) / SEEN), steps=5).points


def direction():
    return torch.nn.functional.normalize(torch.randn(3).double(), dim=0)


def turned(points, rotation):
    return points @ torch.linalg.matrix_exp(
        torch.cross(torch.eye(3).double(), rotation[None], dim=1)
    )


def trimmed_chamfer(points):
    squares = (points - surface[nearest(points.detach())[1]]).square().sum(1)
    return squares.topk(round((1 - OUTLIERS) * len(points)), largest=False).values.mean()


def register(scan, loss_fn):
    """Steps of one over the loss's curvature, were each point to keep its destination."""
    for _ in range(args.steps):
        rotation, shift = (torch.zeros(3).double().requires_grad_() for _ in range(2))
        arms = scan - scan.mean(0)
        loss_fn(scan.mean(0) + turned(arms, rotation) + shift).backward()
        step = -rotation.grad / (arms.square().sum(1).median() * 4 / 3)
        scan = scan.mean(0) + turned(arms, step) - shift.grad / 2
    return scan


losses = {
    "trimmed W2": ts.W2Loss(target, 1e-3, trim_points=OUTLIERS, trim_target=1 - SEEN),
    "trimmed Chamfer": trimmed_chamfer,
    "W2": ts.W2Loss(target, 1e-3),
}
errors, seconds = {name: [] for name in losses}, dict.fromkeys(losses, 0)
figure, axes = plt.subplots(
    1, 3, figsize=(12, 4.2), layout="constrained", subplot_kw={"projection": "3d"}
)
torch.manual_seed(0)
for start in trange(args.starts):
    seen = evenly[(evenly @ direction()).argsort()[: round(SEEN * len(evenly))]]
    clutter = 0.3 * direction() + torch.rand(args.points - len(seen), 3) - 0.5
    scan = torch.cat([seen + 0.003 * torch.randn_like(seen), clutter])
    scan = turned(scan, np.radians(args.angle) * direction()) + 0.2 * direction()
    for ax, (name, loss_fn) in zip(axes, losses.items(), strict=True):
        started = time.perf_counter()
        posed = register(scan, loss_fn)
        seconds[name] += (time.perf_counter() - started) / args.starts
        errors[name].append((posed[: len(seen)] - seen).norm(dim=1).mean().item())
        if start == 0:
            trimmed = name == "trimmed W2"
            ts.plot_plan(
                loss_fn.plan if trimmed else ts.transport(posed, target), ax, cells=trimmed
            )

for ax, (name, found) in zip(axes, errors.items(), strict=True):
    result = f"{name}: {np.sum(np.array(found) < 0.02)} of {args.starts} within 2%"
    print(f"{result}; median error {np.median(found):.1%}; {seconds[name]:.2f} s for each")
    ax.set(title=result, xlim=(-0.5, 0.5), ylim=(-0.5, 0.5), zlim=(-0.5, 0.5))
    ax.set_axis_off()
    ax.view_init(15, -20)
    ax.set_box_aspect((1, 1, 1), zoom=1.4)
args.logdir.mkdir(parents=True, exist_ok=True)
figure.savefig(args.logdir / "final.png", dpi=80, bbox_inches="tight")
