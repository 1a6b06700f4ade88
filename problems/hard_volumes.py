"""Seeded random problems in awkward volumes."""

from typing import NamedTuple

import numpy as np

from problems import hard, hard_meshes, shapes
from problems.hard import Rng


class Problem(NamedTuple):
    name: str
    volume: np.ndarray
    options: dict  # for VolumeDensity
    points: np.ndarray
    masses: np.ndarray


def specks(rng: Rng) -> np.ndarray:
    volume = np.zeros(rng.integers(1, 30, 3))
    volume.flat[rng.integers(volume.size, size=rng.choice([1, 2, 20, 2000]))] = 1
    return volume


def wall(rng: Rng) -> np.ndarray:
    volume = np.zeros((16, 16, 16))
    volume[rng.integers(16)] = 1
    return np.moveaxis(volume, 0, rng.integers(3))


VOLUMES = {
    "specks": specks,
    "wall": wall,
    "one voxel thick": lambda rng: rng.random(rng.permutation([1, rng.choice([1, 40]), 60])) ** 4,
    "contrast": lambda rng: 10 ** -(rng.choice([3, 10, 99]) * rng.random(rng.integers(2, 12, 3))),
    "checkerboard": lambda rng: np.indices((rng.choice([2, 4, 8]),) * 3).sum(0) % 2,
    "flat": lambda rng: np.ones((1, 1, 1)),
    "head": lambda rng: shapes.target("mri_head").values[::2, ::2, ::2],
    "shell": lambda rng: shapes.target("shell").values[::2, ::2, ::2],
}


def cospherical(rng: Rng, n: int) -> np.ndarray:
    directions = rng.normal(size=(n, 3))
    return 0.3 * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def problem(
    seed: int, max_points: int = 500, min_points: int = 1, is_straight: bool = False
) -> Problem:
    rng = np.random.default_rng(seed)
    kind = rng.choice(list(VOLUMES))
    spacing = 10 ** -(rng.choice([0, 0, 1, 4]) * rng.random(3))
    shape = shapes.volume(VOLUMES[kind](rng), spacing)
    n = int(min_points * (max_points / min_points) ** rng.random())
    cloud, points = hard_meshes.hard_cloud(rng, n, shape, seed)
    if rng.random() < 0.1:
        cloud, points = "cospherical", shape.box / 2 + cospherical(rng, n)
    skew = np.eye(3) + (not is_straight) * rng.choice([0, 0, 0.5]) * rng.normal(size=(3, 3))
    steps, shift = skew @ np.diag(shape.box)[:, ::-1] / shape.values.shape, rng.choice([0, 0, 1e4])
    affine = np.vstack([np.column_stack([steps, steps.sum(1) / 2 + shift]), [0, 0, 0, 1]])
    options = {
        "affine": affine,
        "interpolation": rng.choice(["trilinear", "trilinear", "nearest"]).item(),
    }
    weighting = rng.choice(list(hard.MASSES), p=[0.55, 0.15, 0.15, 0.15])
    name = f"seed {seed}: {kind} {shape.values.shape} in {shape.box}, {options['interpolation']}, "
    name += f"{n} points, {cloud}, {weighting}"
    masses = hard.MASSES[weighting](rng, n)
    return Problem(name, shape.values, options, points @ skew.T + shift, masses)
