"""Spreads points over a photograph, a surface and a volume, with the same call."""

import argparse
from pathlib import Path

import matplotlib.cbook
import matplotlib.pyplot as plt
import numpy as np

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=30)
parser.add_argument("--logdir", type=Path, default=Path("runs/overview"))
args = parser.parse_args()

problems = Path(__file__).parents[1] / "problems"  # its READMEs have the credits
photograph = matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
spot, brain = np.load(problems / "meshes/spot.npz"), np.load(problems / "volumes/mri_t1.npz")
targets = {
    "an image": (ts.ImageDensity.from_file(photograph, invert=True), 8000),
    "a surface": (ts.MeshDensity(spot["vertices"][:, [0, 2, 1]], spot["faces"]), 400),
    "a volume": (ts.VolumeDensity(np.maximum(brain["volume"] - 190.0, 0)), 1000),
}

figure = plt.figure(figsize=(12, 4.4), layout="constrained")
for k, (title, (target, n)) in enumerate(targets.items(), 1):
    plan = ts.transport(ts.blue_noise(target, n, steps=args.steps).points, target)
    ax = figure.add_subplot(1, 3, k, projection="3d" if k == 2 else None, title=title)
    ts.plot_plan(plan, ax, image=k > 1, cells=k == 2, points=k != 2).set_axis_off()
    if k == 1:
        ax.collections[0].set_sizes([3])
    if k == 2:
        ax.view_init(15, -20)
        ax.set_box_aspect(ax.get_box_aspect(), zoom=1.3)
ax.set_xlim(ax.images[0].get_extent()[:2])  # the view from above alone
args.logdir.mkdir(parents=True, exist_ok=True)
figure.savefig(args.logdir / "final.png", dpi=90)
