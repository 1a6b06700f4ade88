"""What a stored start saves or costs, as the time of a solve with it over that of a cold one."""

import time

import numpy as np
import torch
from scipy.spatial.transform import Rotation

import torch_sdot as ts
from problems import shapes

POINTS, REPEATS = 2048, 9
BUDGET = 10**6  # so that no facets are kept, as for most items of a large data set
OPTIONS = ("value_tol", "tol")


def cases(name, rng):
    """For each case, the points and the target of a first and of a second visit."""
    shape = shapes.target(name)
    mesh, points = shape.density(), shapes.cloud("matched", POINTS, shape)
    turn = 3 * Rotation.random(random_state=rng).as_matrix()

    def moved(by):
        return points + by * rng.standard_normal(points.shape)

    def bent(by):
        return points + by * np.sin(7 * np.roll(points, -1, 1))

    def cloud():
        return ts.MeshDensity.from_points(shape.samples(16_384, rng))

    turned = ts.MeshDensity(shape.vertices @ turn, shape.faces)
    return {
        "points moved by 1e-4": (points, mesh, moved(1e-4), mesh),
        "points moved by 1e-3": (points, mesh, moved(1e-3), mesh),
        "points moved by 5e-3": (points, mesh, moved(5e-3), mesh),
        "points moved by 2e-2": (points, mesh, moved(2e-2), mesh),
        "points bent by 0.03": (points, mesh, bent(0.03), mesh),
        "points bent by 0.07": (points, mesh, bent(0.07), mesh),
        "points bent by 0.1": (points, mesh, bent(0.1), mesh),
        "turned and scaled": (points, mesh, moved(1e-3) @ turn, turned),
        "cloud resampled": (points, cloud(), moved(1e-3), cloud()),
        "points shuffled": (points, mesh, rng.permutation(points), mesh),
        "another target": (points, shapes.target("cube").density(), points, mesh),
    }


def ratio(option, before, earlier_target, points, target):
    ratios = []
    for _ in range(REPEATS):
        loss_fn, seconds = ts.W2Loss(**{option: 1e-2}, max_key_bytes=BUDGET), []
        loss_fn(torch.from_numpy(before), target=earlier_target, keys="known")
        for key in ("known", "new"):
            loss_fn(torch.zeros(1, 3), target=shapes.target("cube").density(), keys="between")
            started = time.perf_counter()
            loss_fn(torch.from_numpy(points), target=target, keys=key)
            seconds.append(time.perf_counter() - started)
        ratios.append(seconds[0] / seconds[1])
    return np.median(ratios)


if __name__ == "__main__":
    torch.set_num_threads(1)
    problems = {name: cases(name, np.random.default_rng(0)) for name in ("spot", "castle")}
    print(f"| {', '.join(OPTIONS)} | {' | '.join(problems)} |")
    for case in problems["spot"]:
        cells = [
            ", ".join(f"{ratio(option, *each[case]):.2f}" for option in OPTIONS)
            for each in problems.values()
        ]
        print(f"| {case} | {' | '.join(cells)} |", flush=True)
