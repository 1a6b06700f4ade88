"""What every format is read into, and the limits on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._checks import MAX_ELEMENTS
from ..._devices import Array
from ..streams import RefusedError

_MAX_HEADER = 2**26


class Grid(NamedTuple):
    values: np.ndarray
    affine: Array  # from the array's index to the centres of voxels


def checked_shape(shape: Sequence[int], dtype: np.dtype) -> tuple[int, ...]:
    """Drops surplus axes of length one; a single slice is one voxel thick."""
    if dtype.kind not in "biuf":
        kind = "complex numbers" if dtype.kind == "c" else "colours or records"
        raise RefusedError(f"holds {kind}; save one real number for each voxel")
    sides = [int(side) for side in shape]
    while len(sides) > 3 and 1 in (sides[0], sides[-1]):
        sides.pop(-1 if sides[-1] == 1 else 0)
    if len(sides) > 3:
        raise RefusedError(
            f"has shape {sides}, so it is a time series or has several channels; "
            "save one volume of it, or their mean"
        )
    if len(sides) < 2 or min(sides) < 1:
        raise RefusedError(f"has shape {sides}, which is no volume")
    if math.prod(sides) > MAX_ELEMENTS:
        raise RefusedError(
            f"has shape {sides}, past the limit of {MAX_ELEMENTS:,} voxels; shrink it"
        )
    return (*[1] * (3 - len(sides)), *sides)


def check_header_size(size: float) -> None:
    if not 0 <= size <= _MAX_HEADER:
        raise RefusedError(f"claims a header of {size:,} bytes, past the limit of {_MAX_HEADER:,}")


def from_corner(x: float, y: float, z: float) -> Array:
    """For a file without an origin."""
    return np.array([[0, 0, x, x / 2], [0, y, 0, y / 2], [z, 0, 0, z / 2], [0, 0, 0, 1]])
