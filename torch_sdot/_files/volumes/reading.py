"""Volume files as values and an affine."""

import numpy as np

from ..._devices import Array
from ..formats import NPY_MARK, TIFF_MARK, Format, format_of
from ..streams import Opened, Source, read_npy, reading
from . import mrc, scans, tiff_stack
from .grids import Grid, checked_shape, from_corner


def _read_npy(opened: Opened) -> Grid:
    values = read_npy(opened.file, checked_shape)
    return Grid(values.reshape(checked_shape(values.shape, values.dtype)), from_corner(1, 1, 1))


VOLUME_FORMATS = [
    # The voxels of a pair may start with anything.
    Format("a path to .hdr beside .img", scans.is_half_of_pair, scans.read_pair, ".hdr .img"),
    Format("NPY", NPY_MARK, _read_npy, ".npy"),
    Format("TIFF", TIFF_MARK, tiff_stack.read_tiff_stack, ".tif .tiff"),
    Format("NIfTI", rb".{344}n\+1\0|....n\+2\0", scans.read_nifti, ".nii"),
    Format("MRC", mrc.is_mrc, mrc.read_mrc, ".mrc .mrcs .map .ccp4 .rec"),
    Format("MGH", scans.is_mgh, scans.read_mgh, ".mgh .mgz"),
]
_REMEDY = "load it yourself and pass the array to VolumeDensity"


def read_volume(source: Source) -> tuple[Array, Array]:
    """Returns a fresh array of values, which the caller may change, and the affine."""
    with reading(source) as (file, path):
        opened = Opened(file, path)
        values, affine = format_of(opened, VOLUME_FORMATS, "a volume", _REMEDY).read(opened)
        opened.file.read(2**20)  # an archive compares its checksum at its end, after any tags
        return np.require(values, float, ["C", "W"]), affine
