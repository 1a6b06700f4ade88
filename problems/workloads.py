"""Named images and point clouds on which speed, accuracy and robustness are judged.

An image is an array [H, W] of non-negative values, brighter meaning more mass. It covers
[0, W/L] x [0, H/L] with L = max(H, W); x runs along the columns and y down the rows.
"""

from pathlib import Path

import numpy as np
from PIL import Image

IMAGES = ("camera", "horse", "text", "digit", "blobs", "ring")
CLOUDS = ("uniform", "matched", "normal", "cluster", "far", "grid", "line", "duplicates")


def read(name: str) -> np.ndarray:
    return (
        np.asarray(Image.open(Path(__file__).parent / "images" / f"{name}.png"), dtype=float) / 255
    )


def digits() -> np.ndarray:
    """64 MNIST digits, [64, 28, 28]."""
    return read("digits").reshape(-1, 28, 28)


def image(name: str) -> np.ndarray:
    y, x = (np.mgrid[:128, :128] + 0.5) / 128
    if name == "flat":
        return np.ones((8, 8))
    if name == "digit":
        return digits()[0]
    if name == "blobs":  # positive everywhere, with a contrast near 1e99
        centres = ((0.2, 0.25), (0.8, 0.3), (0.5, 0.8))
        return sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * 0.025**2)) for a, b in centres)
    if name == "ring":
        return (np.abs(np.hypot(x - 0.5, y - 0.5) - 0.4) < 0.01).astype(float)
    return read(name)


def cloud(name: str, n: int, img: np.ndarray, seed: int = 0) -> np.ndarray:
    """`n` points [n, 2] as (x, y), placed with respect to the box of `img`."""
    rng = np.random.default_rng(seed)
    box = np.array(img.shape[::-1]) / max(img.shape)
    if name == "uniform":
        return rng.random((n, 2)) * box
    if name == "matched":  # drawn from the image itself
        cdf = np.cumsum(img.ravel())
        row, col = np.divmod(np.searchsorted(cdf, rng.random(n) * cdf[-1]), img.shape[1])
        return (np.stack([col, row], 1) + rng.random((n, 2))) / max(img.shape)
    if name == "normal":  # mostly outside the box
        return rng.standard_normal((n, 2))
    if name == "cluster":  # what an untrained network puts out
        return 0.03 + 1e-3 * rng.standard_normal((n, 2))
    if name == "far":
        return 100 + rng.random((n, 2))
    if name == "grid":  # every four neighbours lie on one circle
        side = int(np.ceil(np.sqrt(n)))
        return (np.stack(np.divmod(np.arange(n), side), 1) + 0.5) / side * box
    if name == "line":
        return np.stack([np.linspace(0.1, 0.9, n), np.full(n, 0.5)], 1) * box
    if name == "duplicates":  # clamping piles points on the border and in the corners
        return np.clip(0.5 + 0.5 * rng.standard_normal((n, 2)), 0, 1) * box
    raise ValueError(f"unknown cloud {name!r}")
