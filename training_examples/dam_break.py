"""Simulates a dam break, and then finds first velocities with which the water ends in a heap.

The scheme is that of Gallouët and Mérigot (2018): a spring pulls each particle to the barycenter of
its cell, and stands for the pressure. Partial transport gives the free surface (Lévy 2022)."""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.collections import PolyCollection
from tqdm import trange

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=20, help="particles across the column")
parser.add_argument("--steps", type=int, default=50)
parser.add_argument("--logdir", type=Path, default=Path("runs/dam_break"))
args = parser.parse_args()

WIDTH, HEIGHT, DURATION = 0.5, 0.75, 1.0  # of the column, and of the simulation
tank, gravity = ts.Box((0, 0), (2, 1)), torch.tensor([0, -1.0], dtype=torch.float64)
spacing = WIDTH / args.side
start = torch.cartesian_prod(
    *(torch.arange(spacing / 2, size, spacing, dtype=torch.float64) for size in (WIDTH, HEIGHT))
)
air = 1 - len(start) * spacing**2 / 2
stiffness = 4 / spacing  # so that its own weight moves a particle by a quarter of the spacing
time_steps = math.ceil(DURATION * math.sqrt(stiffness) / 0.3)


def simulate(velocities: torch.Tensor) -> tuple[torch.Tensor, list[ts.Plan]]:
    """By the symplectic Euler method. Returns the last positions, and the plan of each step."""
    points, plans, dt = start, [None], DURATION / time_steps
    for _ in range(time_steps):
        plans.append(ts.transport(points, tank, trim_target=air, warm_start=plans[-1]))
        velocities = velocities + dt * (stiffness * (plans[-1].barycenters - points) + gravity)
        points = points + dt * velocities
    return plans[-1].barycenters, plans[1:]


# The heap has the water's area.
y, x = torch.meshgrid(torch.linspace(1, 0, 128), torch.linspace(0, 2, 256), indexing="ij")
heap = y < 0.65 - (x - 1.2).abs() * 0.65**2 / (WIDTH * HEIGHT)
loss_fn = ts.W2Loss(ts.ImageDensity(heap.double(), extent=(0, 2, 0, 1)))

# The first velocities are a polynomial. Rough ones would only turn the water into spray.
u, v = ((start - start.mean(0)) / HEIGHT * 2).T
basis = torch.stack([u**i * v**j for i in range(4) for j in range(4 - i)], 1)
coefficients = torch.zeros(basis.shape[1], 2, dtype=torch.float64, requires_grad=True)
optimizer, losses = torch.optim.SGD([coefficients], lr=0.2, momentum=0.6), []
runs = {"from rest": simulate(0 * start)[1]}
with ts.TensorBoardLogger(args.logdir, picture_every=10) as logger:
    for step in trange(args.steps):
        optimizer.zero_grad()
        end, runs["optimised"] = simulate(basis @ coefficients)
        loss = loss_fn(end)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(coefficients, 0.2)  # a splash may magnify the gradient
        optimizer.step()
        logger.log(step, loss_fn)
        losses.append(loss.item())

figure, axes = plt.subplots(2, 4, figsize=(13, 3.7), layout="constrained")
for row, (name, plans) in zip(axes, runs.items(), strict=True):
    for k, ax in enumerate(row):
        step = k * (time_steps - 1) // 3
        cells = PolyCollection(plans[step].cells(), array=start[:, 1].numpy(), cmap="winter")
        cells.set(edgecolor="white", linewidth=0.2)
        ax.add_collection(cells)
        ax.set(xlim=(0, 2), ylim=(0, 1), aspect="equal", xticks=[], yticks=[])
        ax.set_title(f"{name}, t = {step * DURATION / time_steps:.1f}")
axes[-1, -1].contour(x, y, heap, levels=[0.5], colors="k", linewidths=0.8)
figure.savefig(args.logdir / "final.png", dpi=90)
print(f"W2² to the heap went from {losses[0]:.2g} to {losses[-1]:.2g}, through {time_steps} steps.")
print(f"Wrote {args.logdir / 'final.png'}")
