"""TIFF stacks, through tifffile."""

import math
import struct
from typing import Any

import numpy as np

from ..raster import is_no_data
from ..streams import Opened, RefusedError
from ..tiff_values import PALETTE, open_tiff, palette_of, raster_of_stored, with_meaning
from .grids import Grid, checked_shape, from_corner
from .tiff_spacing import ome_pixels, spacing_of

_RGB = 2
_DEPTHS = "ZQIS"  # tifffile's letters for depth, an unknown axis, a sequence and samples


def read_tiff_stack(opened: Opened) -> Grid:
    import tifffile

    with open_tiff(opened) as tiff:
        first: Any = tiff.pages.first
        # Unless told otherwise, tifffile saves three or four slices as planes of colour.
        is_coloured = first.axes.endswith("S") or (first.photometric == _RGB and not tiff.is_shaped)
        if first.samplesperpixel > 1 and is_coloured:
            raise RefusedError("holds colours; save one real number for each voxel")
        if first.compression not in tifffile.TIFF.DECOMPRESSORS or first.dtype is None:
            raise RefusedError("has a compression or a type that cannot be read; save it plainly")
        checked_shape(first.shape, first.dtype)
        _check_is_whole(tiff)
        return Grid(_values(tiff, _stored(tiff)), from_corner(*spacing_of(tiff)))


def _check_is_whole(tiff: Any) -> None:
    """tifffile would give the slices that are left, and do without their spacing."""
    file, first, last = tiff.filehandle, tiff.pages.first, tiff.pages[len(tiff.pages) - 1]
    file.seek(first.offset)
    if struct.unpack(tiff.tiff.tagnoformat, file.read(tiff.tiff.tagnosize))[0] > len(first.tags):
        raise EOFError("some of its tags cannot be read")
    file.seek(tiff.pages.next_page_offset)
    (onward,) = struct.unpack(tiff.tiff.offsetformat, file.read(tiff.tiff.offsetsize))
    if onward or max(np.add(last.dataoffsets, last.databytecounts)) > file.size:
        raise EOFError("its slices run past its end")


def _stored(tiff: Any) -> np.ndarray:
    """A stack that was written in parts has a series for each, or pages that no series holds."""
    parts, pages = _parts(tiff), _slices(tiff)
    for series in parts:
        _check_is_one_volume(tiff, series)
    shapes = [checked_shape(series.shape, series.dtype) for series in parts]
    if tiff.is_ome:
        _check_ome_set(tiff, parts)
    if sum('"truncated": true' in page.description for page in pages) > len(parts):
        raise RefusedError("was appended to with truncate=True, which tifffile cannot read back")
    plane, depth = shapes[0][1:], sum(shape[0] for shape in shapes)
    in_pages = sum(page.size for page in pages) // math.prod(plane)
    if (tiff.imagej_metadata or {}).get("images", 0) > max(depth, in_pages):
        raise EOFError("it has fewer slices than it claims")
    checked_shape((max(depth, in_pages), *plane), parts[0].dtype)
    # Series group pages by their encoding, so only the pages themselves are surely in order.
    by_pages = in_pages > depth or (in_pages == depth and len(parts) > 1)
    arrays = [each.asarray().reshape(-1, *plane) for each in (pages if by_pages else parts)]
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _is_slice(tiff: Any, page: Any) -> bool:
    first = tiff.pages.first
    return (page.imagelength, page.imagewidth) == (first.imagelength, first.imagewidth) and not (
        page.is_mask or (page.is_reduced and not first.is_reduced)
    )


def _slices(tiff: Any) -> list[Any]:
    pages = [page.aspage() for page in tiff.pages]
    return [page for page in pages if _is_slice(tiff, page)]


def _parts(tiff: Any) -> list[Any]:
    """The series, without previews: those marked as such, and single pictures that are smaller."""
    first, parts = tiff.pages.first, []
    for series in tiff.series:
        page = series.keyframe
        is_smaller = page.imagewidth * page.imagelength < first.imagewidth * first.imagelength
        if _is_slice(tiff, page) and page.samplesperpixel in (1, series.shape[0]):
            parts.append(series)
        elif not (page.is_mask or page.is_reduced or (is_smaller and series.size == page.size)):
            raise RefusedError("has slices of different sizes or kinds; save one stack of them")
    return parts


def _check_is_one_volume(tiff: Any, series: Any) -> None:
    others = [
        (axis, size)
        for axis, size in zip(series.axes, series.shape, strict=True)
        if size > 1 and axis not in _DEPTHS + "YX"
    ]
    if others and not (others[0][0] == "C" and others[0][1] > 4 and _has_default_axes(tiff)):
        raise RefusedError(
            f"is a time series or has several channels, with axes {series.axes}; "
            "save one volume of it, with axes ZYX"
        )


def _has_default_axes(tiff: Any) -> bool:
    """Unless it is told the axes, tifffile calls slices channels, but says nothing more of them."""
    if not tiff.pages.first.software.startswith("tifffile"):
        return False
    if tiff.is_ome:
        marks = {"Name", "Color", "Fluor", "EmissionWavelength", "ExcitationWavelength"}
        return not any(
            marks & each.attrib.keys() for each in ome_pixels(tiff).findall("{*}Channel")
        )
    given = tiff.imagej_metadata
    return (
        bool(given)
        and given.get("mode") != "color"  # either other mode is the default of some version
        and not (given.keys() & {"Labels", "LUTs", "Ranges"})
    )


def _check_ome_set(tiff: Any, parts: list[Any]) -> None:
    """tifffile would fill the slices of a missing file with zeros, or leave them out."""
    pixels = ome_pixels(tiff)
    promised = math.prod(int(pixels.attrib[f"Size{axis}"]) for axis in "XYZCT")
    if parts[0].size < promised or any(page is None for series in parts for page in series.pages):
        names = {each.get("FileName") for each in pixels.findall(".//{*}UUID")} - {None}
        raise RefusedError(
            f"is part of an OME set of {max(len(names), 1)} files, and some of its slices are "
            "missing; put all the files in one folder, and pass the path of one"
        )
    if len(parts) > 1 and any(series.size > series.keyframe.size for series in parts):
        raise RefusedError(f"holds {len(parts)} separate stacks; save one of them")


def _values(tiff: Any, stored: np.ndarray) -> np.ndarray:
    """More means brighter, and NaN means no data."""
    raster, page = with_meaning(tiff, raster_of_stored(tiff, stored)), tiff.pages.first
    values = np.asarray(raster.samples)
    is_missing = is_no_data(raster, values)
    # ImageJ's WhiteIsZero and palettes, and coloured palettes, are only ways to show the numbers.
    if raster.white is not None and raster.white < raster.black and not tiff.is_imagej:
        values = raster.black + raster.white - values.astype(float)
    if page.photometric == PALETTE and not tiff.is_imagej:
        palette, white = palette_of(page)
        if (palette == palette[:, :1]).all():
            values = (palette[:, 0] * (255 / white))[stored.astype(int)]
    return np.where(is_missing, np.nan, values) if is_missing.any() else values
