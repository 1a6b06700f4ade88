"""Draws a photograph with one unbroken line, by fitting a polyline to its stipple.

The line starts short and coarse. Each round halves its segments, and it curls up to carry its ink
to the dots.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data
from tqdm import tqdm

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=10)
parser.add_argument("--steps", type=int, default=25, help="in each round")
parser.add_argument("--logdir", type=Path, default=Path("runs/line"))
args = parser.parse_args()

# Grace Hopper, by James S. Davis for the US Navy; public domain.
photograph = get_sample_data("grace_hopper.jpg", asfileobj=False)
darkness = ts.ImageDensity.from_file(photograph, invert=True, max_size=300).image ** 2.5

torch.manual_seed(0)
turn = torch.linspace(0, 5.5, 17, dtype=torch.float64)
line, loss_fn = 0.45 + 0.25 * torch.stack([turn.cos(), turn.sin()], 1), ts.W2Loss(tol=1e-2)
with ts.TensorBoardLogger(args.logdir, picture_every=2 * args.steps) as logger:
    for level in tqdm(range(args.rounds)):
        line = torch.nn.functional.interpolate(
            line.detach().T[None], 2 * len(line) - 1, mode="linear", align_corners=True
        )
        line = line[0].T.contiguous().requires_grad_()
        segments = torch.arange(len(line)).unfold(0, 2, 1)
        dots = ts.blue_noise(darkness, len(line), steps=8).points
        optimizer = torch.optim.Adam(
            [line], lr=0.15 / len(line) ** 0.5, betas=(0.7, 0.9), eps=1e-15
        )
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.05, args.steps)
        for step in range(args.steps):
            optimizer.zero_grad()
            # Each segment carries the same ink, however long it is.
            ink = 1 / line.diff(dim=0).norm(dim=1)
            tension = line.diff(dim=0).square().sum(1).mean()
            loss = loss_fn(dots, target=ts.MeshDensity(line, segments, face_values=ink))
            (loss + 0.1 * tension).backward()
            optimizer.step()
            schedule.step()
            logger.log(level * args.steps + step, loss_fn)

figure, ax = plt.subplots(figsize=(7, 8.2), layout="constrained")
ax.plot(*line.detach().T, c="black", linewidth=0.9)
ax.set(aspect="equal", ylim=(1, 0))
ax.set_axis_off()
figure.savefig(args.logdir / "final.png", dpi=100)
print(f"Wrote {args.logdir / 'final.png'}")
