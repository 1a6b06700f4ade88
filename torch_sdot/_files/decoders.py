"""Picture files as samples, with the levels that the file declares.

Pillow decodes what it can without loss. It cuts deep colour to 8 bits and misreads some TIFF and
PNG, so other libraries take those.
"""

import contextlib
import io
import logging
import math
import struct
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from .raster import Raster, check_size, white_of
from .streams import RefusedError, npy_header, peek
from .tiff import ORIENTATION, PHOTOMETRIC, read_tiff
from .tiff_values import MAGIC_NUMBERS

_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")

# libpng says this of every interlaced file, and then reads it well.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace" not in record.getMessage())


def decode(file: IO[bytes], max_size: int | None, first_page: bool) -> Raster:
    """The format is told by content. A TIFF stack is refused, unless its first page is meant."""
    head = peek(file, 32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about metadata; the size is checked here
        if head.startswith(b"\x93NUMPY"):
            return _npy(file)
        if head.startswith(b"\x89PNG\r\n\x1a\n"):
            return _png(file.read())
        if head[:4] in MAGIC_NUMBERS:
            with contextlib.suppress(NotImplementedError):
                return read_tiff(file, first_page)
        if head[4:8] == b"ftyp" and head[8:12] in _HEIF_BRANDS and b"avif" not in head:
            return _heif(file)
        picture = _open(file, head)
        check_size(*picture.size)
        if deep := _DEEP.get(picture.format or ""):
            file.seek(0)
            if raster := deep(file.read(), picture):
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


def _open(file: IO[bytes], head: bytes) -> Image.Image:
    try:
        file.seek(0)
        return Image.open(file)
    except (UnidentifiedImageError, SyntaxError, ValueError, OSError):
        if not head.startswith(b"\xff\xd8"):
            raise
    file.seek(0)
    data, kept, at = file.read(), [b"\xff\xd8"], 2
    while data[at : at + 1] == b"\xff" and data[at + 1 : at + 2] >= b"\xe0":  # JPEG's metadata
        end = at + 2 + int.from_bytes(data[at + 2 : at + 4], "big")
        if data[at + 1] == 0xEE:  # Adobe's says what the colours are
            kept.append(data[at:end])
        at = end
    return Image.open(io.BytesIO(b"".join([*kept, data[at:]])))


def _with_channels(samples: np.ndarray) -> np.ndarray:
    return samples[..., None] if samples.ndim == 2 else samples


def _npy(file: IO[bytes]) -> Raster:
    shape, dtype = npy_header(file)
    if (
        dtype.kind not in "biuf"
        or not (len(shape) == 2 or (len(shape) == 3 and shape[2] <= 4))
        or 0 in shape
    ):
        raise RefusedError(
            f"holds {dtype} in shape {list(shape)}; save real numbers as [H, W] or [H, W, C]"
        )
    check_size(*shape[:2])
    white = (
        white_of(dtype, 1 if dtype.kind == "b" else 8 * dtype.itemsize)
        if dtype.itemsize < 4
        else None
    )
    return Raster(_with_channels(np.lib.format.read_array(file, allow_pickle=False)), 0, white)


def _png_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 8
    while at + 12 <= len(data):
        end = at + 12 + int.from_bytes(data[at : at + 4], "big")
        yield data[at + 4 : at + 8], data[at:end]
        at = end


def _png(data: bytes) -> Raster:
    import imagecodecs

    check_size(*struct.unpack(">II", data[16:24]))
    chunks = list(_png_chunks(data))
    bare = data[:8] + b"".join(
        chunk for kind, chunk in chunks if kind[:1].isupper() or kind == b"tRNS"
    )
    samples = _with_channels(imagecodecs.png_decode(bare))
    turned = any(
        kind == b"eXIf" or b"Raw profile" in chunk[:30] or b"adobe.xmp" in chunk[:30]
        for kind, chunk in chunks
    )
    orientation = _orientation(lambda: Image.open(io.BytesIO(data))) if turned else 1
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
    samples = _with_channels(np.array(picture))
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
        return Raster(_with_channels(samples[0] if samples.ndim == 4 else samples), 0, 2**bits - 1)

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
