"""A cloud as NumPy saves it: a table, or records whose fields are the columns."""

import numpy as np

from ..streams import RefusedError, read_npy
from .columns import coordinate_columns, refuse_labels
from .content import Content
from .polygons import Geometry, check_bytes

_MOST_COLUMNS = 16  # coordinates, normals, colours and a few more


def read_npy_cloud(content: Content) -> Geometry:
    def check(shape: tuple[int, ...], dtype: np.dtype) -> None:
        is_table = len(shape) == 2 and shape[1] > 1 and dtype.kind in "iuf"
        is_narrow = is_table and (shape[1] <= _MOST_COLUMNS or content.columns)
        if not (is_narrow or (len(shape) == 1 and dtype.names and not dtype.hasobject)):
            raise RefusedError(
                f"holds {dtype} of shape {list(shape)}, but a cloud is numbers of shape [M, 2] or "
                "[M, 3], with a few further columns after those"
            )
        content.check_counts(vertices=shape[0])
        check_bytes(max(shape[0], 1) * (shape[1] if is_table else 1) * dtype.itemsize)

    rows = read_npy(content.file, check)
    names = list(rows.dtype.names or ())
    table = [rows[name] for name in names] or rows.T
    is_number = {k: c.ndim == 1 and c.dtype.kind in "iuf" for k, c in enumerate(table)}
    chosen = coordinate_columns(names, is_number, content.columns)
    points = np.array([table[k] for k in chosen], float).T
    refuse_labels(points, names, len(table), content.columns)
    return Geometry(points)
