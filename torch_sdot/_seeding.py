"""A well-spread random start for the samplers."""

import numpy as np
from numpy.typing import NDArray

from ._checks import Array, Extent

_OVERSAMPLING = 16
_CURVE_BITS = 20


def _hilbert_index(places: Array) -> NDArray[np.int64]:
    """The position along a Hilbert curve of places in the unit square."""
    x, y = np.minimum(places.T * 2**_CURVE_BITS, 2**_CURVE_BITS - 1).astype(np.int32)
    index = np.zeros(len(places), dtype=np.int64)
    for bit in reversed(range(_CURVE_BITS)):
        right, up = (x >> bit) & 1, (y >> bit) & 1
        index = 4 * index + ((3 * right) ^ up)
        mirror = -(right & ~up)
        x, y = np.where(up, x, y ^ mirror), np.where(up, y, x ^ mirror)
    return index


def stratified_points(pixels: Array, extent: Extent, n: int, seed: int | None) -> Array:
    """Draws many places from the image, and keeps one from each run along a Hilbert curve."""
    rng = np.random.default_rng(seed)
    draws = _OVERSAMPLING * n
    cumulative = np.cumsum(pixels)
    levels = (np.arange(draws) + rng.random(draws)) / draws * cumulative[-1]
    row, column = np.divmod(np.searchsorted(cumulative[:-1], levels, "right"), pixels.shape[1])
    places = (np.stack([column, row], 1) + rng.random((draws, 2))) / pixels.shape[::-1]
    left, right, bottom, top = extent
    span = np.array([right - left, bottom - top])
    order = np.argsort(_hilbert_index(places * np.abs(span) / np.abs(span).max()), kind="stable")
    return places[order[_OVERSAMPLING // 2 :: _OVERSAMPLING]] * span + (left, top)
