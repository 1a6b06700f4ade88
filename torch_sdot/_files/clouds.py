"""Writing points as PLY, CSV or NPY."""

from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from .._devices import Array


def _write_ply(points: Array, file: BinaryIO) -> None:
    from plyfile import PlyData, PlyElement

    rows = np.rec.fromarrays(list(points.T), dtype=[(axis, "<f8") for axis in "xyz"])
    PlyData([PlyElement.describe(rows, "vertex")], byte_order="<").write(file)


def _write_csv(points: Array, file: BinaryIO) -> None:
    header = ",".join("xyz"[: points.shape[1]])
    np.savetxt(file, points, fmt="%.17g", delimiter=",", header=header, comments="")


CLOUD_WRITERS: dict[str, Callable[[Array, BinaryIO], None]] = {
    ".ply": _write_ply,
    ".csv": _write_csv,
    ".npy": lambda points, file: np.save(file, points),
}
