"""What trimming costs: its time over the untrimmed time, cold and in a step of descent."""

import time

import numpy as np
import torch

import torch_sdot as ts
from problems import shapes, workloads

TRIMS = [(0.2, 0), (0.9, 0), (0, 0.2), (0, 0.9), (0.2, 0.2), (0.9, 0.9)]


def seconds(target, points, trims):
    loss_fn, times = ts.W2Loss(target, 1e-6, trim_points=trims[0], trim_target=trims[1]), []
    for _ in range(4):
        started = time.perf_counter()
        loss_fn(points)
        times.append(time.perf_counter() - started)
        points = points + 0.02 * (loss_fn.plan.barycenters - points)
    return np.array([times[0], np.mean(times[1:])])


print("| cold, warm |", *(f"{a}, {b} |" for a, b in TRIMS))
camera, spot = workloads.image("camera"), shapes.target("spot")
for n in (1000, 10_000):
    for name, target, cloud in (
        ("camera", ts.ImageDensity(camera), workloads.cloud("matched", n, camera)),
        ("spot", spot.density(), shapes.cloud("matched", n, spot)),
    ):
        points, repeats = torch.from_numpy(cloud), 1 if (name, n) == ("spot", 10_000) else 3
        ratios = [
            np.median(
                [
                    seconds(target, points, t) / seconds(target, points, (0, 0))
                    for _ in range(repeats)
                ],
                0,
            )
            for t in TRIMS
        ]
        print(
            f"| {name}, {n:,} |",
            *(f"{cold:.1f}, {warm:.1f} |" for cold, warm in ratios),
            flush=True,
        )
