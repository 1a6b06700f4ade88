"""Trains one network to make a family of shapes, with W2² and with Chamfer, for equal time.

Both are then judged by both measures, on shapes that they have not seen.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import trimesh
from torch import Tensor, nn

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=60, help="for each loss")
parser.add_argument("--points", type=int, default=512)
parser.add_argument("--logdir", type=Path, default=Path("runs/generator"))
args = parser.parse_args()

RING = trimesh.creation.torus(1, 0.35, major_sections=24, minor_sections=12)
VERTICES, FACES = torch.tensor(RING.vertices).float(), torch.tensor(RING.faces)


def shapes(codes: Tensor) -> Tensor:
    """Rings, stretched, thickened and bent into saddles."""
    (x, y, z), (stretch, height, bend) = VERTICES.T, codes.T[..., None]
    parts = (
        x * (1 + 0.3 * stretch),
        y * (1 - 0.3 * stretch),
        z * (1 + 0.5 * height) + 0.4 * bend * x * y,
    )
    return torch.stack(parts, -1)


def samples(vertices: Tensor, count: int) -> Tensor:
    corners = vertices[:, FACES]
    areas = torch.cross(*(corners[:, :, 1:] - corners[:, :, :1]).unbind(2), dim=-1).norm(dim=-1)
    chosen = corners[torch.arange(len(corners))[:, None], areas.multinomial(count, True)]
    shares = torch.distributions.Dirichlet(torch.ones(3)).sample(chosen.shape[:2])
    return (shares[..., None] * chosen).sum(2)


def chamfer(points: Tensor, vertices: Tensor, count: int = 2 * args.points) -> Tensor:
    distances = torch.cdist(points, samples(vertices, count)).square()
    return distances.min(1).values.mean() + distances.min(2).values.mean()


def transport(points: Tensor, vertices: Tensor) -> Tensor:
    return w2(points, target=ts.MeshDensity(vertices, FACES))


def train(name: str, loss_of) -> Tensor:
    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Linear(3, 64), nn.GELU(), nn.Linear(64, 3 * args.points), nn.Unflatten(1, (-1, 3))
    )
    optimizer, started, step = torch.optim.Adam(network.parameters()), time.perf_counter(), 0
    with ts.TensorBoardLogger(args.logdir / name, picture_every=500) as logger:
        while (left := 1 - (time.perf_counter() - started) / args.seconds) > 0:
            optimizer.param_groups[0]["lr"] = 1e-2 * left
            codes = 2 * torch.rand(4, 3) - 1
            optimizer.zero_grad()
            loss = loss_of(network(codes), shapes(codes))
            loss.backward()
            optimizer.step()
            if loss_of is transport:
                logger.log(step, w2)
            else:
                logger.writer.add_scalar("train/loss", loss.item(), step)
            step += 1
    clouds = network(unseen).detach()
    scores[name] = (
        transport(clouds, shapes(unseen)).item(),
        chamfer(clouds, shapes(unseen), 8000).item(),
    )
    print(f"{name}, {step} steps: W2² {scores[name][0]:.5f}, Chamfer {scores[name][1]:.5f}")
    return clouds


w2, scores = ts.W2Loss(tol=0.1), {}
unseen = 2 * torch.rand(16, 3, generator=torch.Generator().manual_seed(1)) - 1
results = {"W2": train("W2", transport), "Chamfer": train("Chamfer", chamfer)}

figure, axes = plt.subplots(
    2, 3, figsize=(11, 6), layout="constrained", subplot_kw={"projection": "3d"}
)
for row, (name, clouds) in zip(axes, results.items(), strict=True):
    plan = ts.transport(clouds, ts.MeshDensity(shapes(unseen), FACES))
    for item, ax in enumerate(row):
        ts.plot_plan(plan, ax, cells=False, item=item).set_axis_off()
    row[1].set_title(
        f"trained with {name}: W2² {scores[name][0]:.4f}, Chamfer {scores[name][1]:.4f}"
    )
figure.savefig(args.logdir / "final.png", dpi=80)
print(f"Wrote {args.logdir / 'final.png'}")
