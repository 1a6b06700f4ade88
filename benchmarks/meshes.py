"""Meshes: the cost of setting one up, and growth with size."""

import subprocess
import sys

import numpy as np
import torch
import trimesh

import torch_sdot as ts
from problems import shapes
from timing import best_times, peak_megabytes

TOL = 1e-6


def set_up():
    """The first solve on a mesh also builds its tree of boxes."""
    spot = shapes.target("spot")
    points, kept = torch.from_numpy(shapes.cloud("matched", 2048, spot)), spot.density()
    fresh, known, cold = best_times(
        lambda: ts.voronoi_energy(points, spot.density()),
        lambda: ts.voronoi_energy(points, kept),
        lambda: ts.w2_squared(points, kept, tol=TOL),
        repeats=15,
    )
    print(
        f"setting up spot: {1e3 * (fresh - known):.1f} ms, "
        f"{(fresh - known) / cold:.2f} of a cold solve"
    )


def one_size(n, around):
    ring = trimesh.creation.torus(1, 0.4, major_sections=2 * around, minor_sections=around)
    shape = shapes.mesh(ring.vertices, ring.faces)
    rng = np.random.default_rng(0)
    points = shape.samples(4 * n, rng)[rng.permutation(4 * n)[:n]] + 0.005 * rng.normal(size=(n, 3))
    seconds = ts.transport(torch.from_numpy(points), shape.density(), tol=TOL).info.seconds
    peak = peak_megabytes()
    print(
        f"{n} points on {len(shape.faces)} faces, cold: {seconds:.2g} s, process peak {peak:.0f} MB"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        one_size(*map(int, sys.argv[1:]))
        sys.exit()
    set_up()
    for size in ((1000, 50), (10_000, 158), (10_000, 500), (100_000, 158), (100_000, 500)):
        subprocess.run([sys.executable, __file__, *map(str, size)], check=True)
