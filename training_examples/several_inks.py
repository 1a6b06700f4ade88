"""Stipples a colour photograph in four inks, whose dots keep clear of each other."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.cbook import get_sample_data
from PIL import Image
from scipy.spatial import KDTree
from tqdm import trange

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=20_000)
parser.add_argument("--steps", type=int, default=20)
parser.add_argument("--logdir", type=Path, default=Path("runs/inks"))
args = parser.parse_args()

# Grace Hopper, by James S. Davis for the US Navy; public domain.
photograph = Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)).crop(
    (30, 0, 430, 400)
)
darkness = 1 - (np.asarray(photograph) / 255) ** 0.7
black = darkness.min(-1) ** 3
layers = [*(darkness - black[..., None]).transpose(2, 0, 1), black]
inks = dict(zip(("cyan", "magenta", "yellow", "black"), layers, strict=True))
coverage = sum(layers)

# All dots stand for the same amount of ink, so together they should follow the sum of the layers.
points = {
    name: ts.blue_noise(layer, round(args.points * layer.sum() / coverage.sum())).points
    for name, layer in inks.items()
}
losses = {name: ts.W2Loss(layer) for name, layer in inks.items()}
union = ts.W2Loss(coverage)


def objective() -> torch.Tensor:
    """W2² falls as one over the number of points, so that number puts all terms on one scale."""
    own = sum(len(dots) ** 2 * losses[name](dots) for name, dots in points.items())
    return own / args.points + 2 * args.points * union(torch.cat(list(points.values())))


def touching() -> float:
    """The share of the dots that have one of another ink within half the local spacing."""
    everything = torch.cat(list(points.values())).detach()
    density = ts.transport(everything, coverage).average(coverage).numpy() / coverage.mean()
    gaps = []
    for name, dots in points.items():
        others = torch.cat([them for other, them in points.items() if other != name]).detach()
        gaps.append(KDTree(others).query(dots.detach())[0])
    return float(np.mean(np.concatenate(gaps) < 0.5 / np.sqrt(len(everything) * density)))


def draw(ax: plt.Axes, title: str, low: float, high: float) -> None:
    size = 1.1e5 / args.points / (high - low) ** 2
    for name in ("yellow", "cyan", "magenta", "black"):
        colour = {"cyan": "#00a0e0", "magenta": "#e0007a", "yellow": "#ffe000"}.get(name, name)
        ax.scatter(*points[name].detach().T, s=size, c=colour, linewidths=0)
    ax.set(xlim=(low, high), ylim=(high, low), aspect="equal", title=title, xticks=[], yticks=[])


figure, axes = plt.subplots(1, 3, figsize=(13, 4.7), layout="constrained")
shares = [touching()]
draw(axes[1], f"each ink on its own: {shares[0]:.0%} nearly touch", 0.3, 0.6)

optimizer = ts.optim.NewtonCG([dots.requires_grad_() for dots in points.values()])
with ts.TensorBoardLogger(args.logdir, picture_every=10) as logger:
    for step in trange(args.steps):
        optimizer.step(objective)
        for name, loss_fn in {**losses, "union": union}.items():
            logger.log(step, loss_fn, name=name)

shares.append(touching())
draw(axes[0], "four inks", 0, 1)
draw(axes[2], f"with a loss on their union: {shares[1]:.0%}", 0.3, 0.6)
figure.savefig(args.logdir / "final.png", dpi=100)
print(f"{shares[0]:.1%} of the dots nearly touched one of another ink, and now {shares[1]:.1%} do.")
print(f"Wrote {args.logdir / 'final.png'}")
