"""TIFF, through tifffile."""

import contextlib
import io
import math
from dataclasses import replace
from typing import IO, Any

import numpy as np

from .raster import Raster, check_size, levels_of, white_of
from .streams import RefusedError

ORIENTATION, PHOTOMETRIC, _NO_DATA = 274, 262, 42113  # tags


def read_tiff(file: IO[bytes]) -> Raster:
    """Leaves rare colour spaces and codecs to Pillow."""
    import tifffile

    length = file.seek(0, io.SEEK_END)
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        page: Any = tiff.pages.first
        check_size(
            page.imagewidth,
            page.imagelength * page.imagedepth * math.ceil(page.samplesperpixel / 5),
        )
        if any(
            at + size > length
            for at, size in zip(page.dataoffsets, page.databytecounts, strict=False)
        ):
            raise EOFError("its pixels run past its end")
        kind = "rgb" if page.photometric == 6 and page.compression == 7 else page.photometric
        if (
            kind not in (0, 1, 2, 3, 5, "rgb")
            or page.compression not in tifffile.TIFF.DECOMPRESSORS
            or not isinstance(page.bitspersample, int)
        ):
            raise NotImplementedError
        planes = page.asarray(squeeze=False)[:, 0]
        samples = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)
        tags = {code: page.tags.valueof(code) for code in (340, 341, _NO_DATA, ORIENTATION)}
        extras, bits, palette = page.extrasamples, page.bitspersample, page.colormap
    if samples.dtype.kind == "c":
        raise RefusedError("holds complex numbers; save their magnitude")
    black, white = 0.0, white_of(samples.dtype, bits)
    if samples.dtype.kind in "if":  # SMinSampleValue and SMaxSampleValue
        black = black if tags[340] is None else float(np.min(tags[340]))
        white = white if tags[341] is None else float(np.max(tags[341]))
    count = {2: 3, "rgb": 3, 5: 4}.get(kind, 1)
    colour, alpha = (
        samples[..., :count],
        samples[..., count:][..., [k for k, e in enumerate(extras) if e][:1]],
    )
    no_data = None
    with contextlib.suppress(TypeError, ValueError):
        no_data = float(tags[_NO_DATA])
    if kind == 3:
        full = 255 if palette.max() <= 255 else 65535 if (palette % 256).any() else 255 * 256
        if no_data is not None:
            alpha, no_data = (colour != no_data) * white, None
        colour, alpha, white = (
            palette.T[colour[..., 0].astype(int)],
            alpha * (full / (white or 1)),
            full,
        )
    elif kind == 5:
        white = white or 1
        colour = (white - colour[..., :3].astype(np.float32)) * (
            1 - colour[..., 3:] / np.float32(white)
        )
    raster = Raster(
        np.concatenate([colour, alpha], -1) if alpha.size else colour,
        black,
        white,
        1 in extras,
        no_data,
    )
    if kind == 0:
        black, white = levels_of(raster)
        raster = replace(raster, black=white, white=black)
    return replace(
        raster, orientation=tags[ORIENTATION] if isinstance(tags[ORIENTATION], int) else 1
    )
