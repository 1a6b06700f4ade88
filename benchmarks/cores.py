"""The serial share of some steps, from Python to the gradient, as measured on one thread.

That is the share of the time outside the backend's parallel loops. The backend also cuts its work
as it would for 16 threads, and times each task, which gives the speed on as many ideal cores.
"""

import statistics
import sys
import time
from functools import partial

import numpy as np
import torch

import torch_sdot as ts
from problems import shapes, workloads
from torch_sdot import _core


def step(points, make_target, **options):
    points = torch.tensor(points, requires_grad=True)
    return lambda: ts.w2_squared(points, make_target(), **options).sum().backward()


def large(target, n, is_warm=False):
    source = workloads if isinstance(target, np.ndarray) else shapes
    density = ts.ImageDensity(target) if source is workloads else target.density()
    points = source.cloud("matched", n, target)
    if not is_warm:
        return step(points, lambda: density, tol=1e-6)
    points, loss_fn = torch.tensor(points, requires_grad=True), ts.W2Loss(density, 1e-6)
    optimizer = torch.optim.Adam([points], lr=0.1 / n**0.5)
    return lambda: (optimizer.zero_grad(), loss_fn(points).backward(), optimizer.step())


def batch(names, as_clouds=False):
    targets, rng = [shapes.target(name) for name in names], np.random.default_rng(0)
    points = np.stack([shapes.cloud("matched", 2048, target) for target in targets])
    makers = [
        partial(ts.MeshDensity.from_points, target.samples(2048, rng))
        if as_clouds
        else target.density
        for target in targets
    ]
    return step(points, lambda: [make() for make in makers], value_tol=1e-2)


THREADS = 16
MESHES = 8 * ["spot", "scorpion", "cad_base", "castle"]
CASES = {
    "100,000 points on camera, cold": lambda: large(workloads.image("camera"), 100_000),
    "100,000 points on camera, train": lambda: large(workloads.image("camera"), 100_000, True),
    "100,000 points on spot, cold": lambda: large(shapes.target("spot"), 100_000),
    "100,000 points in head, cold": lambda: large(shapes.target("mri_head"), 100_000),
    "32 fresh meshes": lambda: batch(MESHES),
    "32 fresh meshes, of which one is slow": lambda: batch([*MESHES[1:], "feet"]),
    "32 fresh clouds": lambda: batch(MESHES, as_clouds=True),
}


def measure(work) -> tuple[float, float, float]:
    _core.simulate_threads(THREADS)
    started = time.perf_counter()
    work()
    seconds = time.perf_counter() - started
    saved, in_loops = _core.simulate_threads(0)
    return seconds, 1 - in_loops / seconds, seconds / (seconds - saved)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"| step | seconds on one thread | serial share | speed on {THREADS} ideal cores |")
    for name, make in CASES.items():
        if all(word in name for word in sys.argv[1:]):
            (work := make())()
            runs = [measure(work) for _ in range(3)]
            seconds, share, speed = map(statistics.median, zip(*runs, strict=True))
            print(f"| {name} | {seconds:.2g} | {share:.1%} | {speed:.1f}× |", flush=True)
