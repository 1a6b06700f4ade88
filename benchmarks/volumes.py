"""Volumes: how a cold solve grows with points and voxels."""

import subprocess
import sys

import numpy as np
import torch
from scipy.ndimage import zoom

import race
import torch_sdot as ts
from problems import shapes
from timing import peak_megabytes


def report(name, *problem):
    plan = ts.transport(*problem, tol=1e-6)
    peak, seconds = peak_megabytes(), plan.info.seconds
    print(f"{name}: {seconds:.2g} s, peak {peak:.0f} MB, {peak_megabytes():.0f} MB with plan.info")


def one_size(n, side):
    head = shapes.target("mri_head").values
    volume = ts.VolumeDensity(zoom(head, side / np.array(head.shape), order=1))
    points = torch.from_numpy(np.random.default_rng(0).random((n, 3)))
    report(f"{n} points in {side}³", points, volume)


def grains(n):
    torus = ts.Box((0, 0, 0), (1, 1, 1), periodic=True)
    points = torch.from_numpy(np.random.default_rng(0).random((n, 3)))
    report(f"{n} grains on a torus", points, torus, torch.from_numpy(race.grains(n)))


if __name__ == "__main__":
    if sys.argv[1:]:
        (one_size if sys.argv[2:] else grains)(*map(int, sys.argv[1:]))
        sys.exit()
    for size in ((10**4, 64), (10**4, 256), *((10**k, 128) for k in (3, 4, 5, 6)), (10**6,)):
        subprocess.run([sys.executable, __file__, *map(str, size)], check=True)
