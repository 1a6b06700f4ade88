"""Volume files as values and an affine. The format is told by content, where that is possible."""

from pathlib import Path
from typing import IO

import numpy as np

from ..._devices import Array
from ..signatures import refuse_other_formats
from ..streams import RefusedError, Source, naming_faults, path_of, peek, reading, unpacking
from ..tiff_values import MAGIC_NUMBERS
from .grids import Grid
from .mrc import HEADER_SIZE, is_mrc, read_mrc
from .npy import read_npy
from .scans import (
    has_header_beside,
    is_half_of_pair,
    is_mgh,
    is_nifti,
    read_mgh,
    read_nifti,
    read_pair,
)
from .tiff_stack import read_tiff_stack

SUFFIXES = tuple(".nii .hdr .img .mgh .mgz .mrc .mrcs .map .ccp4 .rec .tif .tiff .npy".split())  # noqa: SIM905
_FORMATS = "NIfTI, MGH, MRC, a TIFF stack or .npy"


def read_volume(source: Source) -> tuple[Array, Array]:
    """Returns a fresh array of values, which the caller may change, and the affine."""
    with reading(source) as file, naming_faults(source), np.errstate(all="ignore"):
        values, affine = _read(file, path_of(source))
        return np.require(values, float, ["C", "W"]), affine


def _read(stored: IO[bytes], path: Path | None) -> Grid:
    if has_header_beside(path):
        return read_pair(path)
    file = unpacking(stored)
    head = peek(file, HEADER_SIZE)
    if head.startswith(b"\x93NUMPY"):
        grid = read_npy(file)
    elif head[:4] in MAGIC_NUMBERS:
        if file is not stored:  # its pages cannot be counted without unpacking all
            raise RefusedError("is a TIFF file in an archive; unpack it first")
        grid = read_tiff_stack(file)
    elif is_nifti(head):
        grid = read_nifti(file, head)
    elif is_mrc(head):
        grid = read_mrc(file, head)
    elif is_mgh(head):
        grid = read_mgh(file, head)
    elif is_half_of_pair(head, path):
        return read_pair(path)
    else:
        refuse_other_formats(head, _FORMATS)
        if path and path.suffix.lower() == ".img":
            return read_pair(path)
        raise RefusedError(
            f"is not a whole volume in a format that can be read; save it as {_FORMATS}"
        )
    file.read(2**20)  # an archive compares its checksum at its end, which may follow some tags
    return grid
