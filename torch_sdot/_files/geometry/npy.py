"""A cloud as NumPy saves it: a table, or records with the fields x, y and z."""

import io
import math

import numpy as np

from ..streams import RefusedError, npy_header
from .polygons import Geometry, check_samples

_MOST_COLUMNS = 16  # coordinates, normals, colours and a few more


def read_npy(data: bytes) -> Geometry:
    file = io.BytesIO(data)
    shape, dtype = npy_header(file)
    names = [name for name in dtype.names or () if name.lower() in ("x", "y", "z")]
    is_table = len(shape) == 2 and 2 <= shape[1] <= _MOST_COLUMNS and dtype.kind in "iuf"
    if not (is_table or (len(shape) == 1 and len(names) > 1)):
        raise RefusedError(
            f"holds {dtype} of shape {list(shape)}, but a cloud is numbers of shape [M, 2] or "
            "[M, 3], with any further columns after those"
        )
    check_samples(shape[0])
    if math.prod(shape) * dtype.itemsize > len(data):
        raise EOFError(f"its header promises {shape[0]:,} points")
    rows = np.load(file)
    if names:
        rows = np.stack([rows[name] for name in sorted(names, key=str.lower)], 1)
    return Geometry(rows[:, :3].astype(float))
