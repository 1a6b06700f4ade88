"""Picture files as samples, with the levels that the file declares.

Pillow decodes what it can without loss. It cuts deep colour to 8 bits and misreads some TIFF and
PNG, so other libraries take those.
"""

import io
import logging
import math
import struct
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from .formats import NPY_MARK, TIFF_MARK, Format, format_of
from .raster import Raster, check_size, white_of
from .streams import Opened, RefusedError, read_npy
from .tiff import ORIENTATION, PHOTOMETRIC, read_tiff

_HEIF_MARK = rb"(?!.{0,28}avif)....ftyp(hei[cxms]|hev[cx]|mif1|msf1)"

# libpng remarks on interlacing and on bad metadata, and then reads the pixels well.
logging.getLogger("imagecodecs").addFilter(lambda record: "PNG warning" not in record.getMessage())


def decode(file: IO[bytes], max_size: int | None, first_page: bool) -> Raster:
    """A TIFF stack is refused, unless its first page is meant."""

    def by_pillow(opened: Opened) -> Raster:
        return _by_pillow(opened, max_size)

    formats = [
        Format("NPY", NPY_MARK, lambda opened: _npy(opened.file)),
        Format("PNG", rb"\x89PNG\r\n\x1a\n", lambda opened: _png(opened.start())),
        Format(
            "TIFF", TIFF_MARK, lambda opened: read_tiff(opened, first_page) or by_pillow(opened)
        ),
        Format("HEIC", _HEIF_MARK, lambda opened: _heif(opened.file)),
        Format("JPEG", rb"\xff\xd8\xff", by_pillow),
        Format("the others of Pillow", _is_known_to_pillow, by_pillow),
    ]
    if (opened := Opened(file, None)).is_packed:
        raise RefusedError("is an archive; unpack it first")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about metadata; the size is checked here
        remedy = "load it yourself and pass the array to ImageDensity"
        return format_of(opened, formats, "an image", remedy).read(opened)


def _is_known_to_pillow(opened: Opened) -> bool:
    try:
        return bool(Image.open(opened.file).format)
    except UnidentifiedImageError:
        return False


def _by_pillow(opened: Opened, max_size: int | None) -> Raster:
    picture = Image.open(opened.file)
    check_size(*picture.size)
    if (deep := _DEEP.get(picture.format or "")) and (raster := deep(opened.start(), picture)):
        return replace(raster, orientation=_orientation(lambda: picture))
    size, box = picture.size, None
    if max_size:  # JPEG can shrink as it decodes
        wanted = [math.ceil(2 * max_size * side / max(size)) for side in size]
        box = picture.draft(None, (wanted[0], wanted[1]))
    picture.load()
    return replace(
        raster_of(picture), size=size, shrunk_by=round(size[0] / box[1][2]) if box else 1
    )


def raster_of(picture: Image.Image) -> Raster:
    orientation = _orientation(lambda: picture)
    if picture.mode[0] not in "IF":
        return Raster(picture, orientation=orientation)
    samples = np.asarray(picture)[..., None]
    deep = picture.mode.startswith("I;16") or (picture.format, picture.mode) == ("PPM", "I")
    levels = (0, 65535 if deep else None)
    if deep and getattr(picture, "tag_v2", {}).get(PHOTOMETRIC) == 0:
        levels = (65535, 0)
    return Raster(
        samples, *levels, no_data=picture.info.get("transparency"), orientation=orientation
    )


def _orientation(picture: Callable[[], Image.Image]) -> int:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            opened = picture()
            if opened.format == "TIFF":
                opened.load()  # which turns it, and drops the tag
            return int(opened.getexif().get(ORIENTATION, 1))
    except Exception:  # bad metadata never stops a good picture
        return 1


def _npy(file: IO[bytes]) -> Raster:
    def check(shape: tuple[int, ...], dtype: np.dtype) -> None:
        is_picture = len(shape) == 2 or (len(shape) == 3 and shape[2] <= 4)
        if dtype.kind not in "biuf" or not is_picture or 0 in shape:
            raise RefusedError(
                f"holds {dtype} in shape {list(shape)}; save real numbers as [H, W] or [H, W, C]"
            )
        check_size(*shape[:2])

    samples = np.atleast_3d(read_npy(file, check))
    bits = 1 if samples.dtype == bool else 8 * samples.itemsize
    return Raster(samples, 0, white_of(samples.dtype, bits) if bits < 32 else None)


def _png(data: bytes) -> Raster:
    import imagecodecs

    check_size(*struct.unpack(">II", data[16:24]))
    samples = np.atleast_3d(imagecodecs.png_decode(data))
    # Pillow decodes the whole picture to look for an orientation, so it is asked only if needed.
    may_turn = any(mark in data for mark in (b"eXIf", b"Raw profile", b"adobe.xmp"))
    orientation = _orientation(lambda: Image.open(io.BytesIO(data))) if may_turn else 1
    return Raster(samples, 0, np.iinfo(samples.dtype).max, orientation=orientation)


def _heif(file: IO[bytes]) -> Raster:
    try:
        import pillow_heif
    except ImportError:
        raise RefusedError(
            "is HEIC, which needs the extra 'heic': pip install pillow-heif"
        ) from None
    picture = pillow_heif.open_heif(file, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    check_size(*picture.size)
    samples = np.atleast_3d(np.array(picture))
    return Raster(samples, 0, 2 ** picture.info["bit_depth"] - 1, picture.premultiplied_alpha)


def _deep_ppm(data: bytes, picture: Any) -> Raster | None:
    codec, _, offset, arguments = picture.tile[0]
    if picture.mode != "RGB" or codec == "raw" or arguments[-1] <= 255:
        return None
    count = 3 * picture.width * picture.height
    if codec == "ppm":
        samples = np.frombuffer(data, ">u2", count, offset)
    else:
        words = b" ".join(line.partition(b"#")[0] for line in data[offset:].splitlines()).split()
        samples = np.array(words[:count]).astype(int)
    return Raster(samples.reshape(picture.height, picture.width, 3), 0, arguments[-1])


def _deep_codec(
    codec: str, marker: bytes, depth: Callable[[bytes], int]
) -> Callable[..., Raster | None]:
    def read(data: bytes, picture: Image.Image) -> Raster | None:
        import imagecodecs

        at = data.find(marker)
        if at < 0 or (bits := depth(data[at : at + 64])) <= 8 or picture.mode == "CMYK":
            return None
        samples = getattr(imagecodecs, codec)(data)
        return Raster(np.atleast_3d(samples[0] if samples.ndim == 4 else samples), 0, 2**bits - 1)

    return read


def _deep_sgi(data: bytes, _: Image.Image) -> None:
    if data[3] > 1:
        raise RefusedError("is a 16-bit SGI image, which would lose half its bits; save it as TIFF")


_DEEP: dict[str, Callable[..., Raster | None]] = {
    "PPM": _deep_ppm,
    "JPEG2000": _deep_codec("jpeg2k_decode", b"\xff\x4f\xff\x51", lambda siz: siz[42] % 128 + 1),
    "AVIF": _deep_codec("avif_decode", b"pixi", lambda box: box[9]),
    "SGI": _deep_sgi,
}
