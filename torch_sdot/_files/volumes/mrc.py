"""MRC and CCP4 maps (Cheng et al. 2015), with what IMOD's description of the format adds."""

from typing import Any

import numpy as np

from ..._devices import Array
from ..streams import Opened, RefusedError, read_array
from .grids import Grid, check_header_size, checked_shape

_HEADER_SIZE = 1024
_STACKS = range(401, 631)  # space groups; CCP4 gives some ordinary ones higher numbers
_MODES = {0: "i1", 1: "i2", 2: "f4", 3: "c8", 4: "c8", 6: "u2", 12: "f2", 16: "V3"}
_FOUR_BIT_MODE, _FIRST_STANDARD = 101, 20140
_IMOD_STAMP, _IMOD_OFFSET = 1146047817, 152
_SIGNED_BYTES, _STANDARD_ORIGIN, _FOUR_BITS = 1, 4, 16  # IMOD's flags
_MARK, _MACHINE_STAMPS = slice(208, 211), (b"DD\0\0", b"DA\0\0", b"\x11\x11\0\0")


def is_mrc(opened: Opened) -> bool:
    return opened.head[_MARK] == b"MAP" or _header(opened.head) is not None


def read_mrc(opened: Opened) -> Grid:
    if (header := _header(head := opened.head)) is None:
        raise ValueError("its header is cut short, or names no order of axes")
    stamp, flags = map(int, np.frombuffer(head, header.dtype["mode"], 2, _IMOD_OFFSET))
    imod_flags = flags if stamp == _IMOD_STAMP else None
    if int(header["ispg"]) in _STACKS and 0 < header["mz"] < header["nz"]:
        raise RefusedError("is a time series or another stack of volumes; save one of them")
    sides = [header["nz"], header["ny"], header["nx"]]
    shape = checked_shape(sides, dtype := _dtype(header, imod_flags))
    check_header_size(header["nsymbt"])
    opened.file.seek(_HEADER_SIZE + int(header["nsymbt"]))
    values = read_array(opened.file, shape, dtype)
    if header["mapr"] < 0:  # IMOD's mark for rows from the top down
        values = values[:, ::-1]
    return Grid(values, _affine(header, shape, _origin(header, head, imod_flags)))


def _header(head: bytes) -> Any:
    """None if it is not one. Old files have no mark, and many have a wrong one for byte order."""
    from mrcfile.dtypes import HEADER_DTYPE

    for order in "<>" if len(head) >= _HEADER_SIZE else ():
        header = np.frombuffer(head, HEADER_DTYPE.newbyteorder(order), 1)[0]
        axes = [int(header[key]) for key in ("mapc", "mapr", "maps")]
        is_usual = axes == [1, -2, 3] or (head[_MARK] == b"MAP" and axes == [0, 0, 0])
        is_small = all(0 < header[key] < 2**16 for key in ("nx", "ny", "nz"))
        if sorted(axes) == [1, 2, 3] or (is_usual and is_small):
            return header
    return None


def _dtype(header: Any, imod_flags: int | None) -> np.dtype:
    mode = int(header["mode"])
    if mode == _FOUR_BIT_MODE or (mode == 0 and (imod_flags or 0) & _FOUR_BITS):
        raise RefusedError("has voxels of four bits; save it with bytes or floats")
    if mode not in _MODES:
        raise RefusedError(f"is MRC in mode {mode}, which cannot be read; save it in mode 2")
    if mode == 0 and imod_flags is not None and not imod_flags & _SIGNED_BYTES:
        return np.dtype(np.uint8)
    return np.dtype(_MODES[mode]).newbyteorder(header.dtype["mode"].byteorder)


def _origin(header: Any, head: bytes, imod_flags: int | None) -> Array:
    """IMOD once stored minus the origin, and before 2002 it had it at another place, as z, x, y."""
    is_standard = header["nversion"] >= _FIRST_STANDARD
    if not (is_standard or head[_MARK] == b"MAP" or head[212:216] in _MACHINE_STAMPS):
        return -np.frombuffer(head, header.dtype["rms"], 3, _MARK.start)[[1, 2, 0]].astype(float)
    is_negated = imod_flags is not None and not (imod_flags & _STANDARD_ORIGIN or is_standard)
    return np.array(header["origin"].tolist()) * (-1 if is_negated else 1)


def _affine(header: Any, shape: tuple[int, ...], origin: Array) -> Array:
    """The origin counts if there is one, and otherwise the index of the first voxel."""
    axes = [abs(int(header[key])) - 1 for key in ("maps", "mapr", "mapc")]
    axes = axes if min(axes) >= 0 else [2, 1, 0]
    angles = np.array(header["cellb"].tolist())
    a, b, c = np.sin(np.radians(90 - np.where(angles, angles, 90)))  # the cosines
    basis = np.linalg.cholesky([[1, c, b], [c, 1, a], [b, a, 1]]).T
    affine = np.eye(4)
    affine[:3, :3] = (basis * _spacing(header, np.array(shape)[np.argsort(axes)]))[:, axes]
    start = [header[key] for key in ("nzstart", "nystart", "nxstart")]
    affine[:3, 3] = origin if origin.any() else affine[:3, :3] @ start
    return affine


def _spacing(header: Any, voxels: np.ndarray) -> Array:
    """Along x, y and z. An axis without a sampling count has one sample for each voxel. One without
    a side takes the spacing of the first that has one, as z does in IMOD."""
    samples = np.array([header[key] for key in ("mx", "my", "mz")])
    spacing = np.array(header["cella"].tolist()) / np.where(samples > 0, samples, voxels)
    return np.where(spacing > 0, spacing, next(iter(spacing[spacing > 0]), 1))
