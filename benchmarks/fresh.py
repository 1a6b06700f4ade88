"""A target that is used once, against Chamfer's two k-d searches, on one thread.

Our time runs from the arrays to the gradient, so making the target counts. Chamfer and the cloud
get the same samples, as many as there are points.
"""

import argparse
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree

import torch_sdot as ts
from problems import shapes
from timing import best_times

MESHES = ("spot", "scorpion", "cad_base", "castle", "cube", "feet")


def chamfer(points, samples) -> None:
    for tree, queries in ((points, samples), (samples, points)):
        KDTree(tree, balanced_tree=False).query(queries)


def ours(points, make_target, **tolerance) -> None:
    ts.w2_squared(torch.tensor(points, requires_grad=True), make_target(), **tolerance).backward()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=2048)
    parser.add_argument("--repeats", type=int, default=9)
    args = parser.parse_args()
    torch.set_num_threads(1)
    print("| shape | Chamfer, ms | mesh, `value_tol` | cloud | mesh, `tol` | cloud |")
    for name in MESHES:
        shape, rng = shapes.target(name), np.random.default_rng(1)
        points = shapes.cloud("matched", args.points, shape)
        samples = rng.permutation(shape.samples(50 * args.points, rng))[: args.points]
        tasks = [
            partial(ours, points, make, **{option: 1e-2})
            for option in ("value_tol", "tol")
            for make in (shape.density, partial(ts.MeshDensity.from_points, samples))
        ]
        unit, *times = best_times(partial(chamfer, points, samples), *tasks, repeats=args.repeats)
        ratios = " | ".join(f"{seconds / unit:.1f}×" for seconds in times)
        print(f"| {name} | {1e3 * unit:.1f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
