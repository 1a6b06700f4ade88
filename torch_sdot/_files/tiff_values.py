"""What the numbers in a TIFF file mean, for pictures and volumes alike."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from .raster import Raster, is_no_data, levels_of, white_of
from .streams import Opened, RefusedError

WHITE_IS_ZERO, PALETTE = 0, 3
_LEAST, _GREATEST, _NO_DATA = 340, 341, 42113  # tags
# ImageJ numbers its calibration functions. The first four are polynomials of degree one to four.
_POLYNOMIALS, _NO_FUNCTION = range(4), 20


def open_tiff(opened: Opened) -> Any:
    import tifffile

    if opened.is_packed:  # its pages cannot be counted without unpacking all
        raise RefusedError("is a TIFF file in an archive; unpack it first")
    return tifffile.TiffFile(opened.file)


def raster_of_stored(tiff: Any, stored: np.ndarray) -> Raster:
    """The stored numbers, with the levels and the mark of no data that the file gives them."""
    page = tiff.pages.first
    black, white, no_data = 0.0, white_of(stored.dtype, page.bitspersample), None
    with contextlib.suppress(TypeError, ValueError):
        no_data = float(page.tags.valueof(_NO_DATA))
    if stored.dtype.kind in "if":
        least, greatest = (page.tags.valueof(code) for code in (_LEAST, _GREATEST))
        black = black if least is None else float(np.min(least))
        white = white if greatest is None else float(np.max(greatest))
    return Raster(stored, black, white, no_data=no_data)


def with_meaning(tiff: Any, raster: Raster) -> Raster:
    """Applies ImageJ's calibration, or else WhiteIsZero, which ImageJ uses for display."""
    stored = np.asarray(raster.samples)
    if (coefficients := _calibration(tiff)) and stored.dtype.kind == "u":
        values = np.polynomial.polynomial.polyval(stored.astype(float), coefficients)
        values[is_no_data(raster, stored)] = np.nan
        is_signed_16_bit = coefficients == [-32768, 1] and stored.dtype.itemsize == 2
        return Raster(values, 0, 32767 if is_signed_16_bit else None)
    if tiff.pages.first.photometric == WHITE_IS_ZERO:
        black, white = levels_of(raster)
        return replace(raster, black=white, white=black)
    return raster


def palette_of(page: Any) -> tuple[np.ndarray, int]:
    """A row of red, green and blue for each stored number, and the value of white among them."""
    palette = page.colormap
    return palette.T, 255 if palette.max() <= 255 else 65535 if (palette % 256).any() else 255 * 256


def _calibration(tiff: Any) -> list[float]:
    metadata = tiff.imagej_metadata or {}
    function = metadata.get("cf", 0 if "c0" in metadata else _NO_FUNCTION)
    if function == _NO_FUNCTION:
        return []
    if function not in _POLYNOMIALS:
        raise RefusedError(
            f"has ImageJ's calibration function {function}, which is no polynomial and cannot be "
            "applied; convert it to 32-bit in ImageJ"
        )
    return [float(metadata.get(f"c{k}", 0)) for k in range(int(function) + 2)]
