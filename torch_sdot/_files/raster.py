"""A picture's samples, and which of them are black, white or missing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image


@dataclass(frozen=True)
class Raster:
    samples: np.ndarray | Image.Image
    """``[H, W, C]``: grey or RGB, then any alpha. Or an 8-bit image, to be converted in bands."""
    black: float = 0
    white: float | None = 255  # None where the file does not say
    premultiplied: bool = False
    no_data: float | None = None
    orientation: int = 1
    size: tuple[int, int] | None = None  # width and height, if the samples have been shrunk
    shrunk_by: int = 1


def check_size(width: int, height: int) -> None:
    if Image.MAX_IMAGE_PIXELS and width * height > Image.MAX_IMAGE_PIXELS:
        raise Image.DecompressionBombError


def white_of(dtype: np.dtype, bits: int) -> float | None:
    """The value of white, or None for wide signed integers and floats, whose type does not say."""
    if dtype.kind in "bu":
        return 2**bits - 1
    return 2 ** (bits - 1) - 1 if dtype.kind == "i" and bits <= 16 else None


def levels_of(raster: Raster) -> tuple[float, float]:
    """Black and white. An undeclared white is the largest value or one, whichever is more."""
    if raster.white is not None:
        return raster.black, raster.white
    samples = np.asarray(raster.samples)
    is_known = np.isfinite(samples) & ~is_no_data(raster, samples)
    return raster.black, float(samples.max(initial=1, where=is_known))


def is_no_data(raster: Raster, samples: np.ndarray) -> Any:
    if raster.no_data is None:
        return np.zeros(samples.shape, bool)
    with np.errstate(over="ignore"):
        return samples == (
            samples.dtype.type(raster.no_data) if samples.dtype.kind == "f" else raster.no_data
        )
