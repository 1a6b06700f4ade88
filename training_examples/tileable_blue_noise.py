"""Makes blue noise on the flat torus, and measures and plots its power spectrum."""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.spatial import KDTree

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=1024)
parser.add_argument("--seeds", type=int, default=10)
parser.add_argument("--logdir", type=Path, default=Path("runs/blue_noise"))
args = parser.parse_args()
n = args.points

torus = ts.ImageDensity(torch.ones(1, 1), periodic=True)
samples = []
for seed in range(args.seeds):
    with ts.TensorBoardLogger(args.logdir / f"seed{seed}", picture_every=20) as logger:
        samples.append(ts.blue_noise(torus, n, seed=seed, callback=logger.log))
clouds = [sample.points.numpy() for sample in samples]

limit = math.ceil(2.5 * math.sqrt(n))
frequencies = np.arange(-limit, limit + 1)
radii = np.hypot(*np.meshgrid(frequencies, frequencies))


def periodogram(points: np.ndarray) -> np.ndarray:
    x, y = np.exp(-2j * np.pi * points.T[:, None] * frequencies[:, None])
    return np.where(radii > 0, np.abs(y @ x.T) ** 2 / n, 0)


spectra = np.array([periodogram(points) for points in clouds])
power = spectra.mean(0)
rings = np.rint(radii).astype(int).ravel()
radial = (np.bincount(rings, power.ravel()) / np.bincount(rings))[1:limit]
outward = np.argsort(radii, axis=None)[1:]
mean_within = np.cumsum(power.flat[outward]) / np.arange(1, len(outward) + 1)
nyquist = radii.flat[outward[np.argmax(mean_within > 0.1)]] / math.sqrt(n)
gaps = [KDTree(z % 1, boxsize=1).query(z, 2)[0][:, 1].min() for z in clouds]
gaps = np.array(gaps) / math.sqrt(2 / (math.sqrt(3) * n))

energy = n * np.mean([sample.history[-1].loss for sample in samples])
print(f"n W2²: {energy:.5f} (hexagonal bound {5 / (18 * math.sqrt(3)):.6f})")
print(f"least distance: {gaps.mean():.3f} (worst seed {gaps.min():.3f})")
print(f"effective Nyquist frequency: {nyquist:.3f}")
print(f"highest peak of any seed: {spectra.max():.0f} (a lattice has {n})")

figure, (tiles, plane, profile) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
for shift in ((0, 0), (1, 0), (0, 1), (1, 1)):
    tiles.scatter(
        *(clouds[0] + shift).T, s=3000 / n, linewidths=0, c="k" if any(shift) else "darkred"
    )
tiles.set(title="four tiles", aspect="equal", xlim=(0, 2), ylim=(0, 2), xticks=[], yticks=[])
plane.imshow(power, cmap="gray", vmax=5)
plane.set(title=f"mean power of {args.seeds} seeds", xticks=[], yticks=[])
profile.plot(np.arange(1, limit) / math.sqrt(n), radial)
profile.axvline(nyquist, color="gray", linestyle=":", label="effective Nyquist")
profile.set(title="radial power", xlabel="frequency / √n")
profile.legend()
figure.savefig(args.logdir / "final.png", dpi=90)
print(f"Wrote {args.logdir / 'final.png'}")
