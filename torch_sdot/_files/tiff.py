"""TIFF pictures, through tifffile."""

import itertools
import math
import operator
from dataclasses import replace
from typing import Any

import numpy as np

from .raster import Raster, check_size, is_no_data
from .streams import Opened, RefusedError
from .tiff_values import PALETTE, open_tiff, palette_of, raster_of_stored, with_meaning

ORIENTATION, PHOTOMETRIC = 274, 262  # tags
_CMYK = 5


def read_tiff(opened: Opened, first_page: bool) -> Raster | None:
    """None for the rare colour spaces and codecs that only Pillow reads."""
    import tifffile

    with open_tiff(opened) as tiff:
        page = tiff.pages.first
        layers = page.imagedepth * math.ceil(page.samplesperpixel / 5)
        check_size(page.imagewidth, page.imagelength * layers)
        if not first_page and _is_stack(tiff):
            raise RefusedError(
                "is a stack of several pages; read it with VolumeDensity.from_file, or open it "
                "with Pillow and pass the page that you want"
            )
        if max(map(operator.add, page.dataoffsets, page.databytecounts)) > tiff.filehandle.size:
            raise EOFError("its pixels run past its end")
        kind = "rgb" if page.photometric == 6 and page.compression == 7 else page.photometric
        if (
            kind not in (0, 1, 2, 3, 5, "rgb")
            or page.compression not in tifffile.TIFF.DECOMPRESSORS
            or not isinstance(page.bitspersample, int)
        ):
            return None
        planes = page.asarray(squeeze=False)[:, 0]
        samples = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)
        if samples.dtype.kind == "c":
            raise RefusedError("holds complex numbers; save their magnitude")
        raster = _as_grey_or_rgb(page, raster_of_stored(tiff, samples), kind)
        if kind in (0, 1):
            raster = with_meaning(tiff, raster)
        orientation = page.tags.valueof(ORIENTATION)
    return replace(raster, orientation=orientation if isinstance(orientation, int) else 1)


def _is_stack(tiff: Any) -> bool:
    """Whether it holds more than one picture with its masks, thumbnails and overviews."""
    first = tiff.pages.first
    if first.imagedepth > 1 or (tiff.imagej_metadata or {}).get("images", 1) > 1:
        return True
    if '"truncated": true' in first.description:  # tifffile has left out the other pages' tags
        return tiff.series[0].size > first.size
    if first.photometric in (0, 1) and first.samplesperpixel > 1 and first.axes[0] == "S":
        return not any(first.extrasamples)  # grey planes, of which none is opacity
    return any(
        page.imagewidth * page.imagelength >= first.imagewidth * first.imagelength
        and not (page.is_mask or page.is_reduced)
        for page in (each.aspage() for each in itertools.islice(tiff.pages, 1, None))
    )


def _as_grey_or_rgb(page: Any, stored: Raster, kind: int | str) -> Raster:
    samples, white, no_data = np.asarray(stored.samples), stored.white, stored.no_data
    count = {2: 3, "rgb": 3, _CMYK: 4}.get(kind, 1)
    colour = samples[..., :count]
    alpha = samples[..., count:][..., [k for k, e in enumerate(page.extrasamples) if e][:1]]
    if kind == PALETTE:
        palette, full = palette_of(page)
        if no_data is not None:
            alpha, no_data = ~is_no_data(stored, colour) * (white or 1), None
        colour = palette[colour[..., 0].astype(int)]
        alpha, white = alpha * (full / (white or 1)), full
    elif kind == _CMYK:
        white = white or 1
        colour = (white - colour[..., :3].astype(np.float32)) * (
            1 - colour[..., 3:] / np.float32(white)
        )
    samples = np.concatenate([colour, alpha], -1) if alpha.size else colour
    return Raster(samples, stored.black, white, 1 in page.extrasamples, no_data)
