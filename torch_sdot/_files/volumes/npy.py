"""A volume as NumPy saves it."""

from typing import IO

from ..streams import read_npy_header
from .grids import Grid, checked_shape, from_corner, read_voxels


def read_npy(file: IO[bytes]) -> Grid:
    stored_shape, is_fortran, dtype = read_npy_header(file)
    shape = checked_shape(stored_shape, dtype)
    return Grid(read_voxels(file, shape, dtype, "F" if is_fortran else "C"), from_corner(1, 1, 1))
