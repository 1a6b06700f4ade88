"""A well-spread random start for the samplers."""

import numpy as np
from numpy.typing import NDArray

from .._devices import Array
from .._targets.measure import Measure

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


def _morton_index(places: Array) -> NDArray[np.int64]:
    """The same along a Z curve, in the unit cube."""
    cells = np.minimum(places * 2**_CURVE_BITS, 2**_CURVE_BITS - 1).astype(np.int64)
    return sum(
        (((cells >> bit) & 1) @ (1, 2, 4) << 3 * bit for bit in range(1, _CURVE_BITS)),
        (cells & 1) @ (1, 2, 4),
    )


def stratified_points(measure: Measure, exponent: float, n: int, seed: int | None) -> Array:
    """Draws many places from the target, and keeps one from each run along a curve."""
    places = measure.draw(_OVERSAMPLING * n, exponent, np.random.default_rng(seed))
    corner, span = measure.frame()
    index_of = _hilbert_index if measure.dimension == 2 else _morton_index
    order = np.argsort(index_of(places * np.abs(span) / np.abs(span).max()), kind="stable")
    return places[order[_OVERSAMPLING // 2 :: _OVERSAMPLING]] * span + corner
