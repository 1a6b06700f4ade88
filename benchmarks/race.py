"""Times torch_sdot against a peer on the same work, in one run.

On meshes the peer is POT's exact solver, against as many samples as there are points, which only
approximates the problem. On images and volumes it is the PyPI package `sdot`. For W1 it is POT
again, with an image as 128² point masses.

`sdot` is charged only the time inside its native solver; torch_sdot is charged the wall time of
forward plus backward. Both solve for the same density to a relative mass error of 1e-6, except that
the `loose` races give ours value_tol=1e-2.
The first run installs `sdot` under build/, and its first call compiles for about a minute.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np

import peers
from problems import shapes, workloads

TOL = 1e-6
# name: target, cloud, points, Adam steps after the first solve (0: time the first solve), goal
RACES = {
    "image-train-camera-1k": ("camera", "uniform", 1_000, 10, 220),
    "image-train-camera-10k": ("camera", "matched", 10_000, 5, 65),
    "image-train-horse-1k": ("horse", "uniform", 1_000, 10, 130),
    "image-train-digit-256": ("digit", "cluster", 256, 30, 200),
    "image-cold-camera-1k": ("camera", "uniform", 1_000, 0, 400),
    "image-cold-camera-10k": ("camera", "uniform", 10_000, 0, 500),
    "image-cold-camera-100k": ("camera", "matched", 100_000, 0, 40),
    "image-cold-horse-10k": ("horse", "uniform", 10_000, 0, 170),
    "image-cold-flat-100k": ("flat", "uniform", 100_000, 0, 13),
    "mesh-train-spot-2k": ("spot", "matched", 2_048, 10, 40),
    "mesh-train-spot-8k": ("spot", "matched", 8_192, 1, 280),
    "mesh-cold-spot-2k": ("spot", "uniform", 2_048, 0, 18),
    "mesh-cold-cad-2k": ("cad_base", "matched", 2_048, 0, 12),
    "mesh-cold-castle-2k": ("castle", "cluster", 2_048, 0, 12),
    "volume-train-head-1k": ("mri_head", "uniform", 1_000, 2, 150),
    "volume-cold-head-1k": ("mri_head", "uniform", 1_000, 0, 350),
    "volume-cold-flat-100k": ("flat", "uniform", 100_000, 0, 5),
    "w1-train-camera-1k": ("camera", "matched", 1_000, 2, 50),
    "w1-cold-camera-1k": ("camera", "uniform", 1_000, 0, 10),
    "w1-train-spot-2k": ("spot", "matched", 2_048, 5, 4),
    "w1-cold-spot-2k": ("spot", "matched", 2_048, 0, 1),
    "loose-cold-spot-2k": ("spot", "uniform", 2_048, 0, 50),
    "loose-cold-cad-2k": ("cad_base", "matched", 2_048, 0, 40),
    "loose-cold-castle-2k": ("castle", "cluster", 2_048, 0, 40),
    "w1-loose-spot-2k": ("spot", "matched", 2_048, 0, 5),
    "box-cold-grains-10k": ("flat", "uniform", 10_000, 0, 10),
    "box-train-drop-3k": ("flat", "drop", 3_112, 2, 150),
}
DROP = 3_112 / 40**3  # its share of the cube


def grains(n):
    """Log-normal volumes, for a torus."""
    volumes = np.random.default_rng(3).lognormal(0, 1, n)
    return volumes / volumes.sum()


def drop():
    """The particles of a ball of fluid, near a lattice."""
    lattice = (np.indices((40, 40, 40)).reshape(3, -1).T + 0.5) / 40
    inside = lattice[np.linalg.norm(lattice - [0.5, 0.5, 0.3], axis=1) < 0.225]
    return inside + np.random.default_rng(0).normal(0, 0.1 / 40, inside.shape)


def ours(target, p, infos, name):
    import torch

    import torch_sdot as ts

    density = target if isinstance(target, np.ndarray) else target.density()
    if name.startswith("box"):
        density = ts.Box((0, 0, 0), (1, 1, 1), periodic="grains" in name)
    goal = {"value_tol": 1e-2} if "loose" in name else {"tol": TOL}
    loss_fn = ts.WassersteinLoss(density, p=p, trim_target=(1 - DROP) * ("drop" in name), **goal)

    def step(z):
        points = torch.tensor(z, requires_grad=True)
        masses = torch.tensor(grains(len(z))) if "grains" in name else None
        started = time.perf_counter()
        loss = loss_fn(points, masses)
        loss.backward()
        seconds = time.perf_counter() - started
        if infos is not None:
            infos.append(loss_fn.plan.info)
        return seconds, loss.item(), points.grad.numpy()

    return step


def sampled(target, p):
    import ot

    rng, masses = np.random.default_rng(1), []
    if is_image := isinstance(target, np.ndarray):
        blocks = target.reshape(128, len(target) // 128, 128, -1).mean((1, 3)).ravel()
        grid = (np.indices((128, 128))[::-1].reshape(2, -1).T + 0.5) / 128
        grid, masses = grid[blocks > 0], blocks[blocks > 0] / blocks.sum()

    def step(z):
        places = grid if is_image else target.samples(len(z), rng)
        started = time.perf_counter()
        costs = ot.dist(z, places, "sqeuclidean" if p == 2 else "euclidean")
        plan, log = ot.emd([], masses, costs, numItermax=10**9, log=True)
        pulls = 2 * plan if p == 2 else plan / np.maximum(costs, 1e-300)
        gradient = pulls.sum(1, keepdims=True) * z - pulls @ places
        return time.perf_counter() - started, float(log["cost"]), gradient

    return step


def semi_discrete(shape, name):
    import sdot

    image = getattr(shape, "values", shape)
    flat = np.ptp(image) == 0  # its fastest description of the same density
    target = (
        sdot.Image(np.ones((1,) * image.ndim))
        if flat
        else sdot.SplineGrid(image.T.copy(), degree=1)
    )
    target = sdot.Box(nb_dims=3) if name.startswith("box") else target
    last, total = None, DROP if "drop" in name else 1

    def step(z):
        nonlocal last
        diracs, least, options = sdot.SumOfDiracs(z), total / len(z), {}
        if "grains" in name:
            masses = grains(len(z))
            diracs, least, options = (
                sdot.SumOfDiracs(z, weights=masses),
                masses.min(),
                {"periodicity": True},
            )
        elif "drop" in name:
            diracs = sdot.SumOfDiracs(z, target_mass=DROP)
        last = sdot.ot_solve(
            diracs, target, tol=TOL * least, ot_plan=last, on_failure="ignore", **options
        )
        if not last.stats["status"].startswith("converged"):
            print(f"sdot: {last.stats['status']}", file=sys.stderr)
        gradient = 2 * (z - np.asarray(last.barycenters)) / len(z)
        return float(last.stats["t_total"]), float(last.cost) / total, gradient

    return step


def is_against_pot(name):
    return name.startswith(("mesh", "w1", "loose"))


def run(side, name, infos=None):
    """Seconds per solve, and the first cost, for one side of one race. Ours reports to `infos`."""
    target_name, cloud, n, steps, _ = RACES[name]
    source, p = (
        workloads if name.startswith("image") or "camera" in name else shapes,
        1 if "w1" in name else 2,
    )
    peer = partial(sampled, p=p) if is_against_pot(name) else partial(semi_discrete, name=name)
    target = shapes.target(target_name) if source is shapes else workloads.image(target_name)
    z = drop() if cloud == "drop" else source.cloud(cloud, n, target)
    make = {"ours": partial(ours, p=p, infos=infos, name=name), "peer": peer}[side]
    make(target)(source.cloud("uniform", 20, target))  # loads libraries
    step = make(target)
    seconds, cost, gradient = step(z)
    if steps:
        seconds, mean, square = 0.0, 0.0, 0.0
        for k in range(1, steps + 1):
            mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
            adam = mean / (1 - 0.9**k) / (np.sqrt(square / (1 - 0.999**k)) + 1e-8)
            z = z - 0.1 / np.sqrt(n) * adam
            spent, _, gradient = step(z)
            seconds += spent / steps
    return seconds, cost


def peer_command():
    """Gives the peer Eigen, which it would otherwise download."""
    folder = peers.environment("sdot", "3.12", "sdot==2026.10.22.1", "jax", "cmeel-eigen==3.4.0.2")
    if not (eigen := folder / "eigen-3.4.0").exists():
        eigen.symlink_to(next(folder.glob("lib/*/site-packages/cmeel.prefix/include/eigen3")))
    path = f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"
    variables = {"LOOM_EXTERNALS": "0", "LOOM_EXT_DIR": str(folder), "PATH": path}
    return folder / "bin/python", {**os.environ, **variables}


def spawn(side, name, python=sys.executable, env=None):
    command = [python, __file__, "--side", side, "--only", name]
    done = subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of race names")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--side", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.side:
        return print(json.dumps(run(args.side, args.only[0])))
    print("| workload | peer, s | torch_sdot, s | ratio | range | goal | costs differ by |")
    for name in (name for name in RACES if any(word in name for word in args.only)):
        command = () if is_against_pot(name) else peer_command()
        pairs = [(spawn("peer", name, *command), spawn("ours", name)) for _ in range(args.repeats)]
        seconds, costs = np.array(pairs).transpose(2, 1, 0)
        ratios = seconds[0] / seconds[1]
        theirs, mine = np.median(seconds, 1)
        print(
            f"| {name} | {theirs:.3g} | {mine:.2g} | {statistics.median(ratios):.3g}× "
            f"| {ratios.min():.3g}–{ratios.max():.3g} | {RACES[name][-1]}× "
            f"| {np.abs(costs[1] / costs[0] - 1).max():.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
