"""Builds a periodic polycrystal whose grains have given volumes, and saves it for ParaView.

The method is that of Bourne, Kok, Roper and Spanjer (2020): transport fixes the volumes, and
Lloyd's algorithm makes the grains round."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--grains", type=int, default=500)
parser.add_argument("--steps", type=int, default=50)
parser.add_argument("--logdir", type=Path, default=Path("runs/polycrystal"))
args = parser.parse_args()
args.logdir.mkdir(parents=True, exist_ok=True)

torch.manual_seed(0)
torus = ts.Box((0, 0, 0), (1, 1, 1), periodic=True)
volumes = torch.randn(args.grains, dtype=torch.float64).softmax(0)  # log-normal
seeds = torch.rand(args.grains, 3, dtype=torch.float64)

first = plan = ts.transport(seeds, torus, volumes)
for _ in range(args.steps):
    plan = ts.transport(plan.barycenters % 1, torus, volumes, warm_start=plan)

before, grains = first.tessellation(), plan.tessellation()
neighbours = torch.bincount(grains.pairs.flatten())
grains.save(args.logdir / "polycrystal.vtu", {"neighbours": neighbours})
error = (grains.sizes / volumes - 1).abs().max().item()
areas = [cells.facet_sizes.sum().item() for cells in (before, grains)]
print(f"The worst volume is off by {error:.0e} of itself.")
print(f"The area of the grain boundaries went from {areas[0]:.2f} to {areas[1]:.2f}.")

colours = plt.cm.viridis(plt.Normalize()(volumes.log().numpy()))
figure = plt.figure(figsize=(13, 4.8), layout="constrained")
for k, (title, cells) in enumerate({"from random seeds": before, "relaxed": grains}.items()):
    polygons = cells.vertices[cells.corners].split(cells.offsets.diff().tolist())
    # Each facet lies by its first grain. The second has it some periods away, and reversed.
    twins = [
        (corners - shift).flip(0) for corners, shift in zip(polygons, cells.shifts, strict=True)
    ]
    faces = Poly3DCollection(
        [corners.numpy() for corners in (*polygons, *twins)],
        facecolors=colours[cells.pairs.T.flatten()],
        edgecolors="k",
        linewidths=0.2,
        shade=True,
    )
    ax = figure.add_subplot(1, 3, k + 1, projection="3d")
    ax.add_collection(faces)
    ax.set(title=title, xlim=(-0.1, 1.1), ylim=(-0.1, 1.1), zlim=(-0.1, 1.1), box_aspect=(1, 1, 1))
    ax.set_axis_off()

section = np.tile(grains.labels((1, 400, 400))[0], (2, 2))
is_edge = (section != np.roll(section, 1, 0)) | (section != np.roll(section, 1, 1))
ax = figure.add_subplot(1, 3, 3)
ax.imshow(np.where(is_edge[..., None], 0, colours[section, :3]))
ax.set(title="a section through four periods", xticks=[], yticks=[])
figure.savefig(args.logdir / "final.png", dpi=90)
print(f"Wrote {args.logdir / 'final.png'} and {args.logdir / 'polycrystal.vtu'}")
