"""Pictures as arrays of mass."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image

from .._devices import Array
from .decoders import decode, raster_of
from .raster import Raster, is_no_data, levels_of
from .streams import RefusedError, Source, reading

_LUMA = (299, 587, 114)  # ITU-R BT.601, in thousandths, so that a grey keeps its exact value
_OVERSHOOT = 0.05  # how far below black a filter may leave a pixel
_BAND = 2**18  # pixels converted at a time


class Picture(NamedTuple):
    mass: Array
    width: int  # before any shrinking
    height: int


def read_picture(
    source: Source, invert: bool = False, max_size: int | None = None, first_page: bool = False
) -> Picture:
    with reading(source) as (file, _):
        try:
            return _picture(decode(file, max_size, first_page), invert, max_size)
        except Image.DecompressionBombError:
            cause = f"is too large, with over {Image.MAX_IMAGE_PIXELS:,} pixels; shrink it first"
            raise RefusedError(cause) from None


def mass_of_picture(picture: Image.Image) -> Array:
    file = getattr(picture, "fp", None)
    is_unread = getattr(picture, "tile", None) and not picture.tell()
    if file and is_unread and picture.format in ("PNG", "TIFF"):  # so nothing need be lost
        file.seek(0)
        return read_picture(io.BytesIO(file.read()), first_page=True).mass
    try:
        return _picture(raster_of(picture), False, None).mass
    except RefusedError as error:
        raise ValueError(f"the image {error}") from None


def shrunk(mass: Array, max_size: int) -> Array:
    return _averaged(mass, _fitted(mass.shape[::-1], max_size))


def _fitted(size: tuple[int, ...], max_size: int | None) -> tuple[int, int]:
    longer = max(size)
    width, height = (
        max(1, round(side * min(max_size or longer, longer) / longer)) for side in size
    )
    return width, height


def _averaged(mass: Array, size: tuple[int, int], span: tuple[float, float] | None = None) -> Array:
    if mass.shape[::-1] == size:
        return mass
    right, bottom = span or mass.shape[::-1]
    picture = Image.fromarray(mass.astype(np.float32))
    return np.asarray(picture.resize(size, Image.Resampling.BOX, (0, 0, right, bottom)), np.float64)


def _picture(raster: Raster, invert: bool, max_size: int | None) -> Picture:
    samples, levels = raster.samples, levels_of(raster)
    columns, rows = samples.size if isinstance(samples, Image.Image) else samples.shape[1::-1]
    width, height = raster.size or (columns, rows)
    size, bands = _fitted((width, height), max_size), []
    step = max(1, _BAND // columns)
    for top in range(0, rows, step):
        band = _mass(_rows(samples, top, min(top + step, rows)), raster, levels, invert)
        bands.append(_averaged(band, (size[0], len(band)), (width / raster.shrunk_by, len(band))))
    mass = _averaged(np.concatenate(bands), size, (size[0], height / raster.shrunk_by))
    if raster.orientation in (5, 6, 7, 8):
        mass, width, height = mass.T, height, width
    flips = {2: [1], 3: [0, 1], 4: [0], 6: [1], 7: [0, 1], 8: [0]}.get(raster.orientation, [])
    return Picture(np.flip(mass, tuple(flips)), width, height)


def _rows(samples: np.ndarray | Image.Image, top: int, bottom: int) -> np.ndarray:
    if isinstance(samples, np.ndarray):
        return samples[top:bottom]
    band = samples.crop((0, top, samples.width, bottom))
    if band.mode == "LAB":
        band = band.getchannel("L")
    return np.asarray((band.convert("LA") if band.mode == "La" else band).convert("RGBA"))


def _mass(samples: np.ndarray, raster: Raster, levels: tuple[float, float], invert: bool) -> Array:
    (black, white), channels = levels, 1 if samples.shape[-1] < 3 else 3
    colour = samples[..., :channels]
    known = np.isfinite(samples).all(-1) & ~is_no_data(raster, colour).all(-1)
    weights = _LUMA if channels == 3 else (1000,)
    luma = sum(
        weight * np.where(known, colour[..., k].astype(float), black)
        for k, weight in enumerate(weights)
    )
    brightness = (luma - 1000 * black) / (1000 * (white - black) or 1)
    opacity = known * 1.0
    if samples.shape[-1] > channels:
        opacity = np.where(known, np.clip(samples[..., channels] / max(levels), 0, 1), 0)
    if raster.premultiplied:
        brightness = brightness / np.where(opacity > 0, opacity, 1)
    if not invert and black < white and np.min(brightness) < -_OVERSHOOT:
        raise RefusedError(
            f"has negative values, such as {np.min(luma) / 1000:g}, and does not say which is "
            "black; load it yourself, and shift or clamp them"
        )
    return np.maximum(1 - brightness if invert else brightness, 0) * opacity
