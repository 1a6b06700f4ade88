"""NIfTI, Analyze and FreeSurfer's MGH, through nibabel."""

import math
import re
import struct
from pathlib import Path
from typing import IO, Any

from ..streams import RefusedError
from .grids import Grid, check_header_size, checked_shape, read_voxels

_PAIR = re.compile(r"(?i)\.(hdr|img)(\.gz|\.bz2)?$")
_HEADER_SIZES = [struct.pack(order, size) for order in ("<i", ">i") for size in (348, 540)]
_MGH_TYPES = (0, 1, 2, 3, 4, 10)


def is_nifti(head: bytes) -> bool:
    return head[344:348] == b"n+1\0" or head[4:8] == b"n+2\0"


def read_nifti(file: IO[bytes], head: bytes) -> Grid:
    import nibabel

    kind: Any = nibabel.Nifti2Image if head[4:8] == b"n+2\0" else nibabel.Nifti1Image
    header = kind.header_class(head[: kind.header_class.sizeof_hdr], check=False)
    check_header_size(header.get_data_offset())
    _shape_of(header)  # before nibabel reads on
    return _grid(kind.from_file_map(kind.make_file_map({"image": file}), mmap=False))


def is_mgh(head: bytes) -> bool:
    """It has no mark but its version, which is 1."""
    if len(head) < 284:
        return False
    version, *sides, kind = struct.unpack_from(">6i", head)
    return version == 1 and min(sides) > 0 and kind in _MGH_TYPES


def read_mgh(file: IO[bytes], head: bytes) -> Grid:
    from nibabel.freesurfer.mghformat import MGHHeader, MGHImage

    _shape_of(MGHHeader(head[:284], check=False))
    kind: Any = MGHImage
    return _grid(kind.from_file_map(kind.make_file_map({"image": file}), mmap=False))


def is_half_of_pair(head: bytes, path: Path | None) -> bool:
    """The voxels of a pair have no mark at all, so only their name can tell."""
    is_named = path is not None and _PAIR.search(path.name) is not None
    return head[:4] in _HEADER_SIZES and (is_named or head[344:348] in (b"ni1\0", bytes(4)))


def has_header_beside(path: Path | None) -> bool:
    return bool(
        path and ".img" in path.name.lower() and (other := _partner(path)) and other.exists()
    )


def read_pair(path: Path | None) -> Grid:
    import nibabel

    if not (path and (other := _partner(path))):
        raise RefusedError("is the header of a pair of .hdr and .img; pass the path of either")
    if not other.exists():
        raise RefusedError(f"is half of a pair, and {other.name!r} is not beside it")
    try:
        return _grid(nibabel.load(path, mmap=False))
    except nibabel.filebasedimages.ImageFileError:
        raise RefusedError(
            "has a header that is neither NIfTI's nor Analyze's; save it as .nii"
        ) from None


def _partner(path: Path) -> Path | None:
    if not (found := _PAIR.search(path.name)):
        return None
    suffix = found[1].translate(str.maketrans("hdrimgHDRIMG", "imghdrIMGHDR"))
    return path.with_name(f"{path.name[: found.start()]}.{suffix}{found[2] or ''}")


def _shape_of(header: Any) -> tuple[int, ...]:
    sides = (*map(int, header.get_data_shape()), 1, 1)
    if (frames := math.prod(sides[3:])) > 1:
        raise RefusedError(
            f"is a time series or has several channels, with {frames} volumes; "
            "save one of them, or their mean"
        )
    return checked_shape(sides[:3], header.get_data_dtype())


def _grid(image: Any) -> Grid:
    from nibabel.openers import ImageOpener

    shape, stored = _shape_of(image.header), image.dataobj
    check_header_size(stored.offset)
    opened: Any = ImageOpener(stored.file_like)
    with opened as file:
        file.seek(stored.offset)
        values = read_voxels(file, shape, stored.dtype, "F").astype(float, "C")
    values *= stored.slope
    values += stored.inter
    return Grid(values, image.affine)
