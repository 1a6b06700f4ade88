"""`MeshDensity.from_points` against POT's exact transport to the samples themselves."""

import time

import numpy as np
import ot
import torch

import torch_sdot as ts
from problems import shapes
from timing import best_times

PROBLEMS = [  # mesh, cloud, samples, points
    ("spot", "matched", 16_384, 2048),
    ("spot", "uniform", 16_384, 2048),
    ("castle", "matched", 16_384, 2048),
    ("spot", "matched", 2048, 2048),
]


def compare(name, cloud, count, n):
    shape, rng = shapes.target(name), np.random.default_rng(0)
    samples = rng.permutation(shape.samples(20 * count, rng))[:count]
    points = shapes.cloud(cloud, n, shape, 1)
    started = time.perf_counter()
    plan, log = ot.emd([], [], ot.dist(points, samples), numItermax=10**9, log=True)
    peer, expected = time.perf_counter() - started, 2 * (points / n - plan @ samples)

    def solve():
        z = torch.tensor(points, requires_grad=True)
        value = ts.w2_squared(z, ts.MeshDensity.from_points(samples), tol=1e-6)
        return value.item(), torch.autograd.grad(value, z)[0].numpy()

    value, gradient = solve()
    whole, patches = best_times(solve, lambda: ts.MeshDensity.from_points(samples))
    cosine = np.vdot(gradient, expected) / np.linalg.norm(gradient) / np.linalg.norm(expected)
    print(
        f"| {name}, {cloud} | {count:,} | {value / log['cost'] - 1:+.2%} | {cosine:.3f} "
        f"| {patches:.2g} | {whole:.2g} | {peer / whole:.0f}× |"
    )


if __name__ == "__main__":
    print("| problem | samples | value | cosine | patches, s | in all, s | speed over POT |")
    for problem in PROBLEMS:
        compare(*problem)
