"""Trains 2,000 points onto a photograph with Adam."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data
from tqdm import trange

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=2000)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--logdir", type=Path, default=Path("runs/photograph"))
args = parser.parse_args()

# Grace Hopper, by James S. Davis for the US Navy; public domain. Dark means more mass.
photograph = get_sample_data("grace_hopper.jpg", asfileobj=False)
darkness = ts.ImageDensity.from_file(photograph, invert=True).image
loss_fn = ts.W2Loss(darkness**3)  # a few thousand dots need the extra contrast

torch.manual_seed(0)
points = (0.45 + 0.05 * torch.randn(args.points, 2)).requires_grad_()
optimizer = torch.optim.Adam([points], lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

with ts.TensorBoardLogger(args.logdir) as logger:
    for step in (bar := trange(args.steps)):
        optimizer.zero_grad()
        loss = loss_fn(points)
        loss.backward()
        optimizer.step()
        schedule.step()
        logger.log(step, loss_fn)
        bar.set_postfix(loss=f"{loss.item():.3e}", refresh=False)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 5.3), layout="constrained")
left.imshow(darkness.numpy(), cmap="gray_r")
right.scatter(*points.detach().T, s=30_000 / args.points, c="black", linewidths=0)
extent = loss_fn.density.extent
right.set(xlim=extent[:2], ylim=extent[2:], aspect="equal")
left.set_axis_off()
right.set_axis_off()
figure.savefig(args.logdir / "final.png", dpi=100)
print(f"Wrote {args.logdir / 'final.png'}")
print(f"To see the run: .venv/bin/tensorboard --logdir {args.logdir}")
