"""Seeded random problems, each mixing an awkward image, cloud, masses and domain."""

from typing import NamedTuple

import numpy as np

from problems import workloads

Rng = np.random.Generator


class Problem(NamedTuple):
    name: str
    image: np.ndarray
    options: dict  # for ImageDensity
    points: np.ndarray
    masses: np.ndarray


def lit_pixels(rng: Rng, count: int) -> np.ndarray:
    image = np.zeros(rng.integers(1, 200, 2))
    image.flat[rng.integers(image.size, size=count)] = 1
    return image


def checkerboard(rng: Rng) -> np.ndarray:
    squares, side = rng.choice([2, 4, 8]), rng.choice([1, 4, 16])
    return np.kron(np.indices((squares, squares)).sum(0) % 2, np.ones((side, side)))


IMAGES = {
    "checkerboard": checkerboard,
    "one pixel": lambda rng: lit_pixels(rng, 1),
    "specks": lambda rng: lit_pixels(rng, rng.choice([2, 5, 20, 200])),
    "strip": lambda rng: rng.random(rng.permutation([1, rng.integers(2, 500)])) ** 4,
    "contrast": lambda rng: 10 ** -(rng.choice([3, 10, 99]) * rng.random(rng.integers(2, 40, 2))),
    "1x1": lambda rng: np.ones((1, 1)),
    "any digit": lambda rng: workloads.digits()[rng.integers(64)],
    "stripes": lambda rng: np.tile(np.arange(40) % rng.integers(3, 15) == 0, (40, 1)) * 1.0,
}


def modes(rng: Rng, n: int, count: int, spread: np.ndarray | float) -> np.ndarray:
    return rng.random((count, 2))[rng.integers(count, size=n)] + spread * rng.normal(size=(n, 2))


def circle(rng: Rng, n: int) -> np.ndarray:
    angles = np.arange(n) * 2 * np.pi / n
    return 0.5 + 0.3 * np.stack([np.cos(angles), np.sin(angles)], 1)


def slanted_line(rng: Rng, n: int) -> np.ndarray:
    blur = rng.choice([0, 1e-9, 1e-4]) * rng.normal(size=(n, 2))
    return rng.random((n, 1)) * rng.normal(size=2) + blur


CLOUDS = {
    "tight modes": lambda rng, n: modes(rng, n, rng.integers(2, 9), 10 ** rng.uniform(-12, -2)),
    "nearly equal": lambda rng, n: modes(rng, n, n // 3 + 1, 10 ** rng.uniform(-15, -8, (n, 1))),
    "all equal": lambda rng, n: modes(rng, n, 1, 0),
    "all scales": lambda rng, n: modes(rng, n, 1, 10 ** rng.uniform(-8, 0, (n, 1))),
    "heavy tails": lambda rng, n: rng.standard_cauchy((n, 2)) ** rng.choice([1, 3]),
    "coarse lattice": lambda rng, n: rng.integers(0, 9, (n, 2)) / 8,
    "circle": circle,
    "slanted line": slanted_line,
}

MASSES = {
    "equal": lambda rng, n: np.ones(n),
    "six orders": lambda rng, n: 10 ** rng.uniform(-6, 0, n),
    "softmax": lambda rng, n: np.exp(rng.choice([1, 3, 10]) * rng.normal(size=n)),
    "padded": lambda rng, n: 1.0 * ((rng.random(n) < 0.6) | (np.arange(n) == 0)),
}


def problem(seed: int, max_points: int = 2000, min_points: int = 1) -> Problem:
    rng = np.random.default_rng(seed)
    picture = rng.choice([*workloads.IMAGES, *IMAGES])
    image = IMAGES[picture](rng) if picture in IMAGES else workloads.image(picture)
    n = int(min_points * (max_points / min_points) ** rng.random())
    if rng.random() < 0.2:  # lets pieces of the image hold an exact number of points
        n = 2 ** int(np.log2(n))
    cloud = rng.choice([*workloads.CLOUDS, *CLOUDS])
    points = CLOUDS[cloud](rng, n) if cloud in CLOUDS else workloads.cloud(cloud, n, image, seed)
    if rng.random() < 0.3:
        points = points.astype(np.float32)
    weighting = rng.choice(list(MASSES), p=[0.55, 0.15, 0.15, 0.15])
    height, width = np.array(image.shape) / max(image.shape)
    options = {
        "extent": (0, float(width), float(height), 0),
        "interpolation": "bilinear" if rng.random() < 0.7 else "nearest",
        "periodic": (bool(rng.random() < 0.2), bool(rng.random() < 0.2)),
    }
    name = f"seed {seed}: {picture} {image.shape}, {n} points, {cloud}, {weighting}, {options}"
    return Problem(name, image, options, points, MASSES[weighting](rng, n))
