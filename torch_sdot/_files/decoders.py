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
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from .streams import RefusedError

_ORIENTATION, _PHOTOMETRIC, _NO_DATA = 274, 262, 42113  # TIFF tags
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")

# libpng says this of every interlaced file, and then reads it well.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace" not in record.getMessage())


@dataclass(frozen=True)
class Raster:
    samples: np.ndarray | Image.Image
    """``[H, W, C]``: grey or RGB, then any alpha. Or an 8-bit image, to be converted in bands."""
    black: float = 0
    white: float | None = 255  # None where the file does not say
    premultiplied: bool = False
    no_data: float | None = None
    orientation: int = 1
    size: tuple[int, int] | None = None  # width and height, if the samples have been shrunk
    shrunk_by: int = 1


def decode(file: IO[bytes], max_size: int | None) -> Raster:
    """The first frame. The format is told by content, not by name."""
    head = file.read(32)
    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about metadata; the size is checked here
        if head.startswith(b"\x93NUMPY"):
            return _npy(file)
        if head.startswith(b"\x89PNG\r\n\x1a\n"):
            return _png(file.read())
        if head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            with contextlib.suppress(NotImplementedError):
                return _tiff(file)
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


def check_size(width: int, height: int) -> None:
    if Image.MAX_IMAGE_PIXELS and width * height > Image.MAX_IMAGE_PIXELS:
        raise Image.DecompressionBombError


def raster_of(picture: Image.Image) -> Raster:
    orientation = _orientation(lambda: picture)
    if picture.mode[0] not in "IF":
        return Raster(picture, orientation=orientation)
    samples = np.asarray(picture)[..., None]
    deep = picture.mode.startswith("I;16") or (picture.format, picture.mode) == ("PPM", "I")
    levels = (0, 65535 if deep else None)
    if deep and getattr(picture, "tag_v2", {}).get(_PHOTOMETRIC) == 0:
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
            return int(opened.getexif().get(_ORIENTATION, 1))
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


def _white_of(dtype: np.dtype, bits: int) -> float | None:
    """Wide signed integers, like floats, are only containers."""
    if dtype.kind in "bu":
        return 2**bits - 1
    return 2 ** (bits - 1) - 1 if dtype.kind == "i" and bits <= 16 else None


def _npy(file: IO[bytes]) -> Raster:
    version = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0
        if version[0] == 1
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if (
        dtype.kind not in "biuf"
        or not (len(shape) == 2 or (len(shape) == 3 and shape[2] <= 4))
        or 0 in shape
    ):
        raise RefusedError(
            f"holds {dtype} in shape {list(shape)}; save real numbers as [H, W] or [H, W, C]"
        )
    check_size(*shape[:2])
    file.seek(0)
    white = (
        _white_of(dtype, 1 if dtype.kind == "b" else 8 * dtype.itemsize)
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


def _tiff(file: IO[bytes]) -> Raster:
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
        tags = {code: page.tags.valueof(code) for code in (340, 341, _NO_DATA, _ORIENTATION)}
        extras, bits, palette = page.extrasamples, page.bitspersample, page.colormap
    if samples.dtype.kind == "c":
        raise RefusedError("holds complex numbers; save their magnitude")
    black, white = 0.0, _white_of(samples.dtype, bits)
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
        raster, orientation=tags[_ORIENTATION] if isinstance(tags[_ORIENTATION], int) else 1
    )


def levels_of(raster: Raster) -> tuple[float, float]:
    """Black and white. Where white is open: a usual one near the largest value, or else that."""
    if raster.white is not None:
        return raster.black, raster.white
    samples = np.asarray(raster.samples)
    largest = float(
        samples.max(initial=0, where=np.isfinite(samples) & ~is_no_data(raster, samples))
    )
    usual = (
        white
        for white in (1, 255, 65535)
        if largest <= 1.25 * white and (white == 1 or largest > white / 4)
    )
    return raster.black, next(usual, largest)


def is_no_data(raster: Raster, samples: np.ndarray) -> Any:
    if raster.no_data is None:
        return np.zeros(samples.shape, bool)
    with np.errstate(over="ignore"):
        return samples == (
            samples.dtype.type(raster.no_data) if samples.dtype.kind == "f" else raster.no_data
        )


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
