import io
import struct
import sys
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import png
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

import torch_sdot as ts

# Flat blocks of 8 pixels, which JPEG keeps.
GREYS = np.kron(np.array([[0, 51, 255], [204, 102, 153]]), np.ones((8, 8))).astype(np.uint8)
PICTURE = Image.fromarray(GREYS)


def read(path, **options):
    if isinstance(path, io.BytesIO):
        path.seek(0)
    return ts.ImageDensity.from_file(path, **options).image.numpy()


def in_mode(mode):
    deep = {
        "I;16": GREYS.astype(np.uint16) * 257,
        "I;16B": (GREYS.astype(np.uint16) * 257).astype(">u2"),
        "I": GREYS.astype(np.int32) * 257,
        "F": GREYS.astype(np.float32) / 255,
    }
    return Image.fromarray(deep[mode]) if mode in deep else PICTURE.convert(mode)


MODES = {
    "PNG": ["L", "LA", "P", "RGB", "RGBA", "I;16"],
    "JPEG": ["L", "RGB", "CMYK"],
    "TIFF": ["L", "P", "RGB", "CMYK", "I;16", "I;16B", "I", "F"],
    "WEBP": ["RGB", "RGBA"],
    "BMP": ["L", "P", "RGB"],
    "GIF": ["L", "P"],
}


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize(("kind", "mode"), [(k, m) for k, modes in MODES.items() for m in modes])
def test_same_picture_same_density(tmp_path, kind, mode, invert):
    path = tmp_path / "ünï cödé.txt"
    in_mode(mode).save(path, kind, **({"lossless": True} if kind == "WEBP" else {}))
    expected = 1 - GREYS / 255 if invert else GREYS / 255
    np.testing.assert_allclose(
        read(path, invert=invert), expected, atol=0.005 if kind == "JPEG" else 1e-7
    )


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "BMP", "GIF"])
def test_one_bit(tmp_path, kind):
    Image.fromarray(GREYS > 128).save(tmp_path / "a", kind)
    np.testing.assert_array_equal(read(tmp_path / "a"), GREYS > 128)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP"])
def test_exif_rotation(tmp_path, kind):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREYS)).save(tmp_path / "a", kind, exif=exif, lossless=True)
    np.testing.assert_allclose(read(tmp_path / "a"), GREYS / 255, atol=0.005)


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize("mode", ["RGBA", "LA", "P", "L", "I;16"])
def test_transparent_pixels_have_no_mass(tmp_path, mode, invert):
    picture, hidden = in_mode(mode), GREYS == 102
    if "A" in mode:
        picture.putalpha(Image.fromarray(~hidden))
        picture.save(tmp_path / "a.png")
    else:
        picture.save(tmp_path / "a.png", transparency=picture.getpixel((8, 8)))
    expected = (1 - GREYS / 255 if invert else GREYS / 255) * ~hidden
    np.testing.assert_allclose(read(tmp_path / "a.png", invert=invert), expected, atol=1e-12)


def test_max_size_averages(tmp_path):
    PICTURE.save(tmp_path / "a.png")
    np.testing.assert_allclose(read(tmp_path / "a.png", max_size=3), GREYS[::8, ::8] / 255, 1e-6)
    assert read(tmp_path / "a.png", max_size=100).shape == GREYS.shape


def test_arrays_pictures_and_integers():
    points, lit = torch.rand(9, 2).double(), GREYS > 128
    expected = ts.w2_squared(points, torch.tensor(lit * 1.0))
    backwards = np.ascontiguousarray(lit[::-1]).astype(">i4")[::-1]
    for image in (
        lit,
        backwards,
        torch.tensor(lit),
        torch.tensor(lit).byte(),
        Image.fromarray(lit),
    ):
        assert ts.w2_squared(points, image) == expected


def chunk(data):
    return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))


def png_claiming(side):
    header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(b"IDAT" + zlib.compress(b"\0"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not an image"),
        (b"x,y\n1,2\n", "not an image"),
        (b"\xff\xd8\xff\xe0\0\6JFIF", "truncated or damaged"),
        (png_claiming(100), "truncated"),
        (png_claiming(11_000), "too large"),
        (png_claiming(1_000_000), "too large"),
    ],
    ids=["empty", "text", "jpeg", "truncated", "large", "huge"],
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(ValueError, match=f"a.png.* {message}"):
        read(tmp_path / "a.png")


@pytest.mark.parametrize("kind", MODES)
def test_truncated_files(tmp_path, kind):
    path = tmp_path / "a"
    Image.fromarray(np.random.default_rng(0).integers(256, size=(99, 99), dtype=np.uint8)).save(
        path, kind
    )
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match=r"truncated|not an image"):
        read(path)


def test_blank_picture_suggests_invert(tmp_path):
    Image.new("L", (4, 4)).save(tmp_path / "a.png")
    with pytest.raises(ValueError, match="invert=True"):
        read(tmp_path / "a.png")


def written(write, *args, **options):
    file = io.BytesIO()
    write(file, *args, **options)
    return file


@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
@pytest.mark.parametrize(
    ("dtype", "white"),
    [
        ("?", 1),
        ("u1", 255),
        ("u2", 65535),
        (">u2", 65535),
        ("u4", 2**32 - 1),
        ("i1", 127),
        ("i2", 32767),
        ("f2", 1),
        ("f4", 1),
        ("f8", 1),
    ],
)
def test_tiff_declares_white_and_black(dtype, white, photometric):
    samples = np.array([[0, 0.25 * white, 0.5 * white]]).astype(dtype)
    file = written(tifffile.imwrite, samples, photometric=photometric)
    shares = samples.astype(float) / white
    for invert in (False, True):
        expected = 1 - shares if invert != (photometric == "miniswhite") else shares
        np.testing.assert_allclose(read(file, invert=invert), expected, atol=1e-12)


DARK = np.array([[250, 500, 1000]], np.uint16).repeat(8, 0).repeat(8, 1)
DARK_RGB = np.dstack([DARK] * 3)
DEEP = {
    "png": lambda: imagecodecs.png_encode(DARK_RGB),
    "png, alpha": lambda: imagecodecs.png_encode(np.dstack([DARK, 0 * DARK + 65535])),
    "tiff, lzw": lambda: written(tifffile.imwrite, DARK_RGB, compression="lzw").getvalue(),
    "tiff, planar": lambda: written(
        tifffile.imwrite, np.stack([DARK] * 3), photometric="rgb"
    ).getvalue(),
    "tiff, palette": lambda: written(
        tifffile.imwrite,
        (DARK // 250).astype("u1"),
        colormap=np.tile(np.arange(256, dtype="u2") * 250, (3, 1)),
    ).getvalue(),
    "ppm": lambda: b"P6 24 8 65535\n" + DARK_RGB.astype(">u2").tobytes(),
    "ppm, text": lambda: b"P3 24 8 65535\n" + " ".join(map(str, DARK_RGB.flat)).encode(),
    "pgm": lambda: b"P5 24 8 65535\n" + DARK.astype(">u2").tobytes(),
    "jpeg 2000": lambda: imagecodecs.jpeg2k_encode(DARK_RGB, reversible=True),
    "npy": lambda: written(np.save, DARK_RGB).getvalue(),
}


@pytest.mark.parametrize("kind", DEEP)
def test_deep_colour_keeps_its_bits(kind):
    np.testing.assert_allclose(
        read(io.BytesIO(DEEP[kind]()), invert=True), 1 - DARK / 65535, atol=1e-12
    )


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
@pytest.mark.parametrize("interlace", [False, True])
def test_png_transparency_at_every_depth(bits, interlace):
    white = 2**bits - 1
    rows = [[0, white, white // 2, white]]
    file = written(
        png.Writer(4, 1, greyscale=True, bitdepth=bits, transparent=0, interlace=interlace).write,
        rows,
    )
    values = np.array(rows) / white
    np.testing.assert_allclose(read(file), values, atol=1e-12)
    if bits > 1:
        np.testing.assert_allclose(read(file, invert=True), (1 - values) * (values > 0), atol=1e-12)


def test_an_unread_pil_image_loses_nothing():
    np.testing.assert_allclose(
        ts.ImageDensity(Image.open(io.BytesIO(DEEP["png"]()))).image, DARK / 65535
    )


@pytest.mark.parametrize(
    ("values", "tags", "expected"),
    [
        ([0, 0.25, 0.5], [], [1, 0.75, 0.5]),
        ([0, 0.625, 1.25], [], [1, 0.5, 0]),
        ([0, 63], [], [1, 0]),
        ([0, 64], [], [1, 0]),
        ([0, 150, 300], [], [1, 0.5, 0]),
        ([0, 500, 1000], [], [1, 0.5, 0]),
        ([0, np.nan, 0.5, np.inf], [], [1, 0, 0.5, 0]),
        ([0, -9999.9, 0.5], [(42113, "s", 0, "-9999.9")], [1, 0, 0.5]),
        ([0, 1e30, 0.5], [(42113, "s", 0, "1e30")], [1, 0, 0.5]),
        ([-2, 0, 4], [(340, "f", 1, -2.0), (341, "f", 1, 6.0)], [1, 0.75, 0.25]),
    ],
)
def test_float_tiff(values, tags, expected):
    file = written(tifffile.imwrite, np.float32([values]), extratags=tags)
    np.testing.assert_allclose(read(file, invert=True), [expected], atol=1e-7)


def test_premultiplied_alpha():
    file = written(
        tifffile.imwrite,
        np.uint8([[[51] * 3 + [102], [0] * 4]]),
        photometric="rgb",
        extrasamples=["assocalpha"],
    )
    np.testing.assert_allclose([read(file), read(file, invert=True)], [[[0.2, 0]]] * 2, atol=1e-12)


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation(kind, orientation):
    picture = PICTURE.copy()
    picture.getexif()[0x0112] = orientation
    file = written(PICTURE.save, kind, exif=picture.getexif(), lossless=True)
    np.testing.assert_allclose(
        read(file), np.array(ImageOps.exif_transpose(picture)) / 255, atol=1e-12
    )


@pytest.mark.parametrize(
    "metadata",
    [
        chunk(b"eXIfExif\0\0garbage!!"),
        chunk(b"tEXtkey\0value")[:-1] + b"?",
        chunk(b"zTXtkey\0\0" + zlib.compress(bytes(10**7))),
        chunk(b"iCCPname\0\7junk"),
        chunk(b"pHYs\0"),
    ],
    ids=["exif", "checksum", "huge text", "profile", "short"],
)
def test_bad_metadata_in_png(metadata):
    data = written(PICTURE.save, "PNG").getvalue()
    np.testing.assert_array_equal(read(io.BytesIO(data[:33] + metadata + data[33:])), GREYS / 255)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "segment", [b"\xe1Exif\0\0garbage!!", b"\xe2MPF\0junk", b"\xe2ICC_PROFILE\0\1\1junk"]
)
def test_bad_metadata_in_jpeg(segment):
    data = written(PICTURE.save, "JPEG").getvalue()
    data = (
        data[:2]
        + b"\xff"
        + segment[:1]
        + struct.pack(">H", len(segment) + 1)
        + segment[1:]
        + data[2:]
    )
    np.testing.assert_allclose(read(io.BytesIO(data)), GREYS / 255, atol=0.005)


def test_a_large_jpeg_shrinks_as_it_is_read():
    ramp = np.add.outer(np.linspace(0, 100, 803), np.linspace(0, 150, 1205)).round()
    file = written(Image.fromarray(ramp.astype("u1")).save, "JPEG", quality=95)
    expected = Image.fromarray(np.float32(ramp / 255)).resize((60, 40), Image.Resampling.BOX)
    np.testing.assert_allclose(read(file, max_size=60), expected, atol=0.01)


def test_heic(monkeypatch):
    large = PICTURE.resize((192, 128), Image.Resampling.NEAREST)
    file = written(pillow_heif.from_pillow(large.convert("RGB")).save, quality=-1, chroma=444)
    np.testing.assert_allclose(read(file), np.array(large) / 255, atol=0.01)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(ValueError, match="HEIC, which needs the extra"):
        read(io.BytesIO(file.getvalue()))


def test_open_files(tmp_path):
    PICTURE.save(tmp_path / "a.png")
    with open(tmp_path / "a.png", "rb") as file:
        np.testing.assert_array_equal(read(file), GREYS / 255)
        assert not file.closed
    with open(tmp_path / "a.png") as file, pytest.raises(TypeError, match="opened with 'rb'"):
        read(file)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[-3.0, 1]]), "has negative values, such as -3"),
        (np.full((2, 2), np.nan), "without data"),
        (np.zeros((5, 5, 5)), r"shape \[5, 5, 5\]"),
        (np.array([[None]]), "holds object"),
    ],
)
def test_bad_arrays(array, message):
    with pytest.raises(ValueError, match=message):
        read(written(np.save, array))
