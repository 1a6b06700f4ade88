"""Trains points onto an MRI scan of a brain."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from tqdm import trange

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--points", type=int, default=2000)
parser.add_argument("--logdir", type=Path, default=Path("runs/scan"))
args = parser.parse_args()

# ICBM 152, by Fonov and others at McGill. A file of your own goes in VolumeDensity.from_file.
scan = np.load(Path(__file__).parents[1] / "problems/volumes/mri_t1.npz")["volume"]
white_matter = np.maximum(scan - 190.0, 0)
loss_fn = ts.W2Loss(ts.VolumeDensity(white_matter))

torch.manual_seed(0)
points = torch.rand(args.points, 3, requires_grad=True)
optimizer = torch.optim.Adam([points], lr=0.03)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
with ts.TensorBoardLogger(args.logdir) as logger:
    for step in trange(args.steps):
        optimizer.zero_grad()
        loss_fn(points).backward()
        optimizer.step()
        schedule.step()
        logger.log(step, loss_fn)

figure, axes = plt.subplots(2, figsize=(10, 7), layout="constrained")
ts.plot_plan(loss_fn.plan, axes[0], points=False).set_title("the white matter")
ts.plot_plan(loss_fn.plan, axes[1]).set_title(f"{args.points:,} points")
figure.savefig(args.logdir / "final.png", dpi=80)
print(f"Wrote {args.logdir / 'final.png'}")
