"""Learns a heat map from a fixed set of points, through the gradient in the image."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from tqdm import trange

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=400)
parser.add_argument("--logdir", type=Path, default=Path("runs/density"))
args = parser.parse_args()

torch.manual_seed(0)
turn = torch.linspace(0.1, 1, 600).sqrt()
spiral = 0.42 * turn[:, None] * torch.stack([(13 * turn).cos(), (13 * turn).sin()], 1)
points = 0.5 + spiral + 0.01 * torch.randn(600, 2)

logits = torch.zeros(48, 48, requires_grad=True)
optimizer = torch.optim.Adam([logits], lr=0.1, betas=(0.9, 0.99), eps=1e-12)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
loss_fn = ts.W2Loss()

with ts.TensorBoardLogger(args.logdir) as logger:
    for step in (bar := trange(args.steps)):
        optimizer.zero_grad()
        loss = loss_fn(points, target=logits.exp())
        loss.backward()
        optimizer.step()
        schedule.step()
        logger.log(step, loss_fn, parameters=[logits])
        bar.set_postfix(loss=f"{loss.item():.3e}", refresh=False)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.7), layout="constrained")
ts.plot_plan(loss_fn.plan, left, image=False, cells=False).set_title("given points")
ts.plot_plan(loss_fn.plan, right, points=False, cells=False).set_title("learnt density")
figure.savefig(args.logdir / "final.png")
print(f"Wrote {args.logdir / 'final.png'}")
