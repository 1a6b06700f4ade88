"""NIfTI, Analyze and FreeSurfer's MGH, through nibabel."""

import math
import re
import struct
from pathlib import Path
from typing import Any

from ..streams import Opened, RefusedError, read_array
from .grids import Grid, check_header_size, checked_shape

_PAIR = re.compile(r"(?i)\.(hdr|img)(\.gz|\.bz2)?$")
_MGH_TYPES, _MGH_HEADER = (0, 1, 2, 3, 4, 10), 284


def read_nifti(opened: Opened) -> Grid:
    import nibabel

    kind: Any = nibabel.Nifti2Header if opened.head[4:8] == b"n+2\0" else nibabel.Nifti1Header
    header = kind(opened.head[: kind.sizeof_hdr], check=False)
    header["vox_offset"] = max(header["vox_offset"], kind.single_vox_offset)  # by the standard
    header.check_fix()
    return _grid(nibabel.arrayproxy.ArrayProxy(opened.file, header), header.get_best_affine())


def is_mgh(opened: Opened) -> bool:
    """It has no mark but its version, which is 1."""
    version, *sides, kind = struct.unpack_from(">6i", opened.head[:24].ljust(24))
    return version == 1 and min(sides) > 0 and kind in _MGH_TYPES


def read_mgh(opened: Opened) -> Grid:
    import nibabel

    header: Any = nibabel.MGHImage.header_class(opened.head[:_MGH_HEADER])
    return _grid(nibabel.arrayproxy.ArrayProxy(opened.file, header), header.get_affine())


def is_half_of_pair(opened: Opened) -> bool:
    """The voxels of a pair have no mark at all, so only the header beside them can tell."""
    return bool(opened.path and _PAIR.search(opened.path.name) and _half(opened, "header").exists())


def read_pair(opened: Opened) -> Grid:
    import nibabel

    if not (voxels := _half(opened, "image")).exists():
        raise RefusedError(f"is half of a pair, and {voxels.name!r} is not beside it")
    image: Any = nibabel.load(voxels, mmap=False)
    return _grid(image.dataobj, image.affine)


def _half(opened: Opened, name: str) -> Path:
    import nibabel

    return Path(str(nibabel.AnalyzeImage.filespec_to_file_map(str(opened.path))[name].filename))


def _grid(stored: Any, affine: Any) -> Grid:
    from nibabel.openers import ImageOpener

    sides = (*map(int, stored.shape), 1, 1)
    if (frames := math.prod(sides[3:])) > 1:
        raise RefusedError(f"is a time series or has several channels; save one of its {frames}")
    shape = checked_shape(sides[:3], stored.dtype)
    check_header_size(stored.offset)
    opener: Any = ImageOpener(stored.file_like)
    with opener as file:
        file.seek(stored.offset)
        values = read_array(file, shape, stored.dtype, is_fortran=True).astype(float, "C")
    values *= stored.slope
    values += stored.inter
    return Grid(values, affine)
