import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

import torch_sdot as ts

# Flat blocks of 8 pixels, which JPEG keeps.
GREYS = np.kron(np.array([[0, 51, 255], [204, 102, 153]]), np.ones((8, 8))).astype(np.uint8)
PICTURE = Image.fromarray(GREYS)


def read(path, **options):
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


def png_claiming(side):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(b"IDAT" + zlib.compress(b"\0"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not an image"),
        (b"x,y\n1,2\n", "not an image"),
        (png_claiming(100), "truncated"),
        (png_claiming(11_000), "too large"),
        (png_claiming(1_000_000), "too large"),
    ],
    ids=["empty", "text", "truncated", "large", "huge"],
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
