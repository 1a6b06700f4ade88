"""Finds where a ring of points lies in a picture that also holds a distant blot, with p = 1 and 2.

The blot pulls with its mass times its distance if p is 2, but with its mass alone if p is 1. The
lower row shows how the cells of some random points curve when p is not 2.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=40)
parser.add_argument("--blot", type=float, default=0.12, help="its share of the mass")
parser.add_argument("--logdir", type=Path, default=Path("runs/robust"))
args = parser.parse_args()
CENTRE, RADIUS, BLOT = torch.tensor([0.25, 0.25]).double(), 0.15, torch.tensor([0.9, 0.38])

places = (torch.cartesian_prod(torch.arange(64), torch.arange(128)).flip(1).double() + 0.5) / 128
ring = (-(((places - CENTRE).norm(dim=1) - RADIUS) / 0.035).square()).exp()
blot = (-((places - BLOT).norm(dim=1) / 0.05).square()).exp()
picture = ((1 - args.blot) * ring / ring.sum() + args.blot * blot / blot.sum()).view(64, 128)
angles = 2 * torch.pi * torch.arange(args.points).double() / args.points
template = RADIUS * torch.stack([angles.cos(), angles.sin()], 1)


def fit(p):
    centre = torch.tensor([0.5, 0.2], dtype=torch.float64, requires_grad=True)
    loss_fn, optimizer = ts.WassersteinLoss(picture, 1e-6, p=p), ts.optim.NewtonCG([centre])
    for _ in range(10):
        optimizer.step(lambda: loss_fn(centre + template))
    return (centre - CENTRE).norm().item() / RADIUS, ts.transport(centre + template, picture, p=p)


errors, scattered = {}, torch.rand(24, 2, generator=torch.Generator().manual_seed(1))
figure, axes = plt.subplots(2, 2, figsize=(12, 6.6), layout="constrained")
for p, (upper, lower) in zip((2, 1), axes.T, strict=True):
    errors[p], plan = fit(p)
    print(title := f"p = {p}: off by {errors[p]:.0%} of the ring's radius")
    ts.plot_plan(plan, upper).set(title=title, xticks=[], yticks=[])
    plan = ts.transport(scattered * torch.tensor([1, 0.5]), torch.ones(1, 2), p=p)
    ts.plot_plan(plan, lower, image=False).set(title="on an even density", xticks=[], yticks=[])
args.logdir.mkdir(parents=True, exist_ok=True)
figure.savefig(args.logdir / "final.png", dpi=80)
