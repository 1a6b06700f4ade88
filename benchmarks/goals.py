"""Measures scaling, threads, overheads and other speed goals."""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.cbook import get_sample_data

import torch_sdot as ts
from problems import shapes, workloads
from timing import best_times

HERE = Path(__file__).parent
CAMERA = workloads.image("camera")
TOL = 1e-6

ONE_SOLVE = """
import resource, sys, torch, torch_sdot as ts
from problems import workloads
image = workloads.image("camera")
density = ts.ImageDensity(image)
points = torch.from_numpy(workloads.cloud("uniform", int(sys.argv[1]), image))
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
ts.transport(points[:10], density)
before = peak()
print(ts.transport(points, density, tol=1e-6).info.seconds, peak() - before, peak())
"""


def cloud(n, image=CAMERA):
    return torch.from_numpy(workloads.cloud("uniform", n, image))


def cold(points, density):
    return partial(ts.w2_squared, points, density, tol=TOL)


def warm(points, density, tol=TOL):
    """A forward and backward pass, with the points a small step of descent from the last."""
    loss_fn = ts.W2Loss(density, tol)
    loss_fn(points)
    moved = points + 0.1 / len(points) ** 0.5 * (loss_fn.plan.barycenters - points).sign()
    clouds = itertools.cycle([moved.requires_grad_(), points.clone().requires_grad_()])
    return lambda: loss_fn(next(clouds)).backward()


def scaling():
    def in_a_fresh_process(n):
        command = [sys.executable, "-c", ONE_SOLVE, str(n)]
        return np.array(subprocess.check_output(command, cwd=HERE).split(), dtype=float)

    sizes = [10**k for k in range(3, 7)]
    rows = np.median([[in_a_fresh_process(n) for n in sizes] for _ in range(3)], 0)
    for n, (seconds, added, peak) in zip(sizes, rows, strict=True):
        print(
            f"{n} points, cold: {seconds:.3g} s, {added:.0f} MB added, process peak {peak:.0f} MB"
        )


def image_size():
    densities = [ts.ImageDensity(np.kron(CAMERA, np.ones((k, k)))) for k in (1, 4)]
    for n in (1000, 10_000, 100_000):
        small, large = best_times(*(cold(cloud(n), density) for density in densities))
        print(f"2048² over 512², {n} points, cold: {large / small:.2f}")


def threads():
    solve, before = cold(cloud(100_000), ts.ImageDensity(CAMERA)), torch.get_num_threads()
    tasks = [lambda k=k: (torch.set_num_threads(k), solve()) for k in (1, 2)]
    one, two = best_times(*tasks, repeats=9)
    torch.set_num_threads(before)
    print(f"two threads over one, 100000 points: {one / two:.2f} times as fast")


def training_threads():
    """Whole steps of a float32 Adam loop. Two equal runs take turns, on one thread and on two."""
    before = torch.get_num_threads()

    def training(threads, n):
        loss_fn, points = ts.W2Loss(CAMERA), cloud(n).float().requires_grad_()
        optimizer, steps = torch.optim.Adam([points], lr=0.1 / n**0.5), int(1000 / n**0.5)
        while True:
            torch.set_num_threads(threads)
            started = time.perf_counter()
            for _ in range(steps):
                optimizer.zero_grad()
                loss_fn(points).backward()
                optimizer.step()
            yield (time.perf_counter() - started) / steps

    for busy, n in itertools.product((0, 1), (100, 300, 1000, 10_000)):
        others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(busy)]
        try:
            turns = zip(training(1, n), training(2, n), strict=True)
            one, two = np.transpose(list(itertools.islice(turns, 40)))
        finally:
            for process in others:
                process.kill()
        print(
            f"{n} points beside {busy} busy processes: {1e3 * np.median(one):.1f} ms a step on "
            f"one thread, and {np.median(one / two):.2f} times as fast on two"
        )
    torch.set_num_threads(before)


def slow_clouds():
    rng, density = np.random.default_rng(0), ts.ImageDensity(CAMERA)
    for label, masses in (
        ("28,000 of 40,000 without mass", rng.permutation(40_000) >= 28_000),
        ("2,000 with uneven masses", rng.lognormal(0, 2, 2000)),
        ("20,000 with uneven masses", rng.lognormal(0, 2, 20_000)),
    ):
        line = torch.from_numpy(workloads.cloud("line", len(masses), CAMERA))
        on_line = partial(ts.w2_squared, line, density, torch.from_numpy(masses), TOL)
        slow, usual = best_times(on_line, cold(cloud(len(masses)), density), repeats=3)
        print(f"on a line, {label}: {slow / usual:.1f} times a uniform cloud")


def hessian_products():
    one = torch.ones(1, requires_grad=True)
    torch.autograd.grad(2 * one, one, one)  # torch imports SymPy on its first such call
    for n in (1000, 10_000, 100_000):
        points, density = cloud(n).requires_grad_(), ts.ImageDensity(CAMERA)
        loss = ts.w2_squared(points, density, tol=TOL)
        (gradient,) = torch.autograd.grad(loss, points, create_graph=True)
        product = partial(torch.autograd.grad, gradient, points, cloud(n), retain_graph=True)
        (first,) = best_times(product, repeats=1)
        later, step = best_times(product, warm(points.detach(), density), repeats=9)
        print(f"products over a warm step, {n}: first {first / step:.2f}, later {later / step:.3f}")


def target_products():
    """Each is a product in the points and the target together."""
    spot, head = shapes.target("spot"), torch.from_numpy(shapes.target("mri_head").values)
    on_spot = torch.from_numpy(shapes.cloud("matched", 2048, spot))
    cases = {
        "64² pixels, 1,000 points": (ts.ImageDensity, CAMERA[::8, ::8], cloud(1000)),
        "512² pixels, 1,000": (ts.ImageDensity, CAMERA, cloud(1000)),
        "512² pixels, 10,000": (ts.ImageDensity, CAMERA, cloud(10_000)),
        "512² pixels, 100,000": (ts.ImageDensity, CAMERA, cloud(100_000)),
        "an extent, 1,000": (partial(ts.ImageDensity, CAMERA), [0, 1, 1, 0], cloud(1000)),
        "head's voxels, 1,000": (ts.VolumeDensity, head, 0.7 * torch.rand(1000, 3).double()),
        "head's voxels, 10,000": (ts.VolumeDensity, head, 0.7 * torch.rand(10_000, 3).double()),
        "spot's vertices, 2,048": (
            partial(ts.MeshDensity, faces=spot.faces),
            spot.vertices,
            on_spot,
        ),
    }
    for name, (make, learnt, points) in cases.items():
        inputs = [torch.as_tensor(a).double().clone().requires_grad_() for a in (points, learnt)]
        loss = ts.w2_squared(inputs[0], make(inputs[1]), tol=TOL)
        gradients = torch.autograd.grad(loss, inputs, create_graph=True)
        ways = [torch.randn_like(tensor) for tensor in inputs]
        alone, both = (
            partial(torch.autograd.grad, gradients[:k], inputs[:k], ways[:k], retain_graph=True)
            for k in (1, 2)
        )
        first, later = best_times(alone, both, repeats=1), best_times(alone, both, repeats=15)
        print(
            f"{name}: {1e3 * later[1]:.2f} ms, {later[1] / later[0]:.1f} times a product in the "
            f"points; the first takes {1e3 * first[1]:.0f} ms"
        )


def batch():
    digits = workloads.digits()
    for name in ("uniform", "cluster"):
        clouds = np.array([workloads.cloud(name, 256, d, seed) for seed, d in enumerate(digits)])
        points = torch.tensor(clouds, dtype=torch.float32, requires_grad=True)
        (seconds,) = best_times(lambda points=points: ts.W2Loss()(points, target=digits).backward())
        print(f"64 digits of 256 {name} points, cold, tables included: {seconds:.3f} s")


def torus_over_plain(task, image_name, cloud_name, n, seeds):
    image = workloads.image(image_name)
    pair = ts.ImageDensity(image), ts.ImageDensity(image, periodic=True)
    clouds = (torch.from_numpy(workloads.cloud(cloud_name, n, image, k)) for k in range(seeds))
    plain, torus = np.sum([best_times(*(task(z, d) for d in pair)) for z in clouds], 0)
    return torus / plain


def periodic():
    uniform = itertools.product((cold, warm), workloads.IMAGES, ["uniform"], (1000, 10_000))
    others = itertools.product([cold], workloads.IMAGES, workloads.CLOUDS[1:], [1000])
    for label, cases in (("uniform points", uniform), ("other clouds", others)):
        ratios = [torus_over_plain(*case, seeds=3) for case in cases]
        print(f"torus over plain, {label}: {min(ratios):.2f} to {max(ratios):.2f}")


def command_line():
    photograph = get_sample_data("grace_hopper.jpg", asfileobj=False)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "torch_sdot", "stipple", photograph, "-n", "20000"]
        run = partial(subprocess.run, [*command, "-o", f"{folder}/out.svg", "-q"], check=True)
        print(f"torch-sdot stipple -n 20000: {best_times(run, repeats=3)[0]:.1f} s")


def samplers():
    """The loss that each method has reached after the same time."""
    density = ts.ImageDensity(CAMERA)
    for sampler in (ts.blue_noise, ts.stipple):
        runs = {
            method: np.array(sampler(density, 5000, method, steps=100, gtol=1e-3).history)
            for method in ("lbfgs", "newton", "lloyd")
        }
        moments = min(run[-1, 2] for run in runs.values()) * np.array([0.1, 0.3, 1])
        best = min(run[-1, 0] for run in runs.values())
        for method, run in runs.items():
            above = 100 * (np.interp(moments, run[:, 2], run[:, 0]) / best - 1)
            label = f"{sampler.__name__}, {method}"
            print(f"{label}: {above.round(2)}% above the best at {moments.round(1)} s")


ALL = [
    scaling,
    image_size,
    threads,
    training_threads,
    slow_clouds,
    hessian_products,
    target_products,
    batch,
    periodic,
    command_line,
    samplers,
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    names = [measure.__name__ for measure in ALL]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().only
    for measure in ALL:
        if measure.__name__ in chosen:
            measure()
