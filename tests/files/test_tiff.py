"""What a TIFF's values mean, in pictures and stacks alike, and which pages make up a stack."""

import io

import numpy as np
import pytest
import tifffile
from PIL import Image

import torch_sdot as ts

VALUES = np.random.default_rng(0).integers(1, 120, (6, 7, 8)).astype(np.uint8)
GREY = {"photometric": "minisblack"}


def written(*parts, **common):
    """Each part is an array, or one with its options."""
    with tifffile.TiffWriter(file := io.BytesIO(), **common) as tiff:
        for part in parts:
            values, options = part if isinstance(part, tuple) else (part, GREY)
            tiff.write(values, **options)
    return io.BytesIO(file.getvalue())


def from_imagej(values=VALUES, resolution=(1, 1), tags=(), **fields):
    """As ImageJ itself writes it."""
    count = len(values) if values.ndim == 3 else 1
    fields = {"ImageJ": "1.54f", "images": count, **fields}
    description = "".join(f"{name}={value}\n" for name, value in fields.items())
    options = {"description": description, "metadata": None, "software": False}
    return written((values, {**GREY, **options, "resolution": resolution, **dict(tags)}))


def volume(file, **options):
    return ts.VolumeDensity.from_file(file, **options).volume.numpy()


def spacing(file):
    return np.linalg.norm(ts.VolumeDensity.from_file(file).affine[:3, :3], axis=1)


def signed(values):
    return from_imagej(values.astype(np.uint16) + 32768, cf=0, c0=-32768.0, c1=1.0)


RAMP = np.tile(257 * np.arange(256, dtype=np.uint16)[::-1], (3, 1))
MEANINGS = {
    "signed in ImageJ": signed,
    "calibrated": lambda v: from_imagej(2 * v + 4, cf=0, c0=-2, c1=0.5),
    "WhiteIsZero": lambda v: written((255 - v, {"photometric": "miniswhite"})),
    "grey palette": lambda v: written((255 - v, {"photometric": "palette", "colormap": RAMP})),
    "no data": lambda v: written(
        (np.where(v, v, np.float32(-9999)), {**GREY, "extratags": [(42113, "s", 0, "-9999")]})
    ),
}


@pytest.mark.parametrize("name", MEANINGS)
def test_pictures_and_stacks_mean_the_same(name):
    values = np.where(VALUES < 30, 0, VALUES)
    np.testing.assert_allclose(volume(MEANINGS[name](values)), values, 1e-12)
    picture = ts.ImageDensity.from_file(MEANINGS[name](values[0])).image.numpy()
    np.testing.assert_allclose(picture / picture.max(), values[0] / values[0].max(), 1e-12)


def test_air_in_a_ct_scan_from_imagej_is_negative():
    scan = from_imagej(VALUES.astype(np.uint16) + 31768, cf=0, c0=-32768.0, c1=1.0)
    assert np.array_equal(volume(scan, threshold=-1000), VALUES)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_an_inverted_lookup_table_of_imagej_leaves_a_stack_alone(dtype):
    stack = from_imagej(VALUES.astype(dtype), tags={"photometric": "miniswhite"})
    assert np.array_equal(volume(stack), VALUES)


@pytest.mark.parametrize(("unit", "side"), [("um", 0.5), ("cm", 5e-5)])
def test_a_resolution_in_centimetres(unit, side):
    tags = {"resolutionunit": "centimeter"}
    file = from_imagej(resolution=(20_000, 20_000), tags=tags, unit=unit, spacing=2)
    np.testing.assert_allclose(spacing(file), [side, side, 2])


def test_a_calibration_of_higher_degree():
    expected = 1 + 0.5 * VALUES.astype(float) ** 2
    assert np.array_equal(volume(from_imagej(cf=1, c0=1, c1=0, c2=0.5)), expected)


def ome(**metadata):
    return written((VALUES, {"metadata": {"axes": "ZYX", **metadata}}), ome=True)


def test_each_axis_may_have_its_own_unit():
    units = {"unit": "\\u00B5m", "yunit": "nm", "zunit": "millimeters"}
    file = from_imagej(resolution=(2, 0.004), spacing=0.003, **units)
    np.testing.assert_allclose(spacing(file), [0.5, 0.25, 3])
    sizes = {f"PhysicalSize{axis}": 2 for axis in "XYZ"}
    units = {"PhysicalSizeXUnit": "mm", "PhysicalSizeYUnit": "in", "PhysicalSizeZUnit": "dm"}
    np.testing.assert_allclose(spacing(ome(**sizes, **units)), [2, 50.8, 200])
    np.testing.assert_allclose(spacing(from_imagej(unit="furlong", spacing=3)), [1, 1, 3])


PLAIN = {**GREY, "metadata": None}
PARTS = {
    "chunks": [VALUES[:2], VALUES[2:5], VALUES[5]],
    "chunks without descriptions": [(VALUES[:3], PLAIN), (VALUES[3:], PLAIN)],
    "alternating compression": [
        (page, {**PLAIN, "compression": "zlib" if k % 2 else None}) for k, page in enumerate(VALUES)
    ],
    "a preview": [VALUES, VALUES[0, ::2, ::2]],
    "a pyramid": [VALUES, (VALUES[:, ::2, ::2], {**GREY, "subfiletype": 1})],
}


@pytest.mark.parametrize("name", PARTS)
def test_a_stack_in_parts(name):
    assert np.array_equal(volume(written(*PARTS[name])), VALUES)


def test_a_set_of_ome_files_must_be_whole(tmp_path):
    names = [f"{k}.ome.tif" for k in range(len(VALUES))]
    planes = "".join(
        f'<TiffData FirstZ="{k}" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{k}</UUID></TiffData>'
        for k, name in enumerate(names)
    )
    for k, name in enumerate(names):
        description = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint8" '
            f'SizeX="8" SizeY="7" SizeZ="6" SizeC="1" SizeT="1">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / name, VALUES[k], description=description, metadata=None)
    assert np.array_equal(volume(tmp_path / names[1]), VALUES)
    for gone in (3, 5, 0):
        (tmp_path / names[gone]).unlink()
        with pytest.raises(ValueError, match="OME set of 6 files, and some of its slices are miss"):
            volume(tmp_path / names[1])


REFUSED = [
    ("several channels", lambda: from_imagej(channels=6, mode="grayscale")),
    ("several channels", lambda: ome(axes="CYX", Channel={"Name": list("abcdef")})),
    ("several channels", lambda: written((VALUES, {"metadata": {"axes": "CYX"}}))),
    (
        "several channels",
        lambda: written((VALUES, {"metadata": {"Labels": [*"abcdef"]}}), imagej=True),
    ),
    ("several channels", lambda: written((VALUES, {"metadata": {"axes": "EYX"}}))),
    ("colours", lambda: written((VALUES[:3], {**PLAIN, "photometric": "rgb", "planarconfig": 2}))),
    ("calibration function 7", lambda: from_imagej(cf=7, c0=1, c1=1)),
    ("'pixel' cannot be converted", lambda: from_imagej(unit="mm", zunit="pixel")),
    (
        "cannot be converted",
        lambda: ome(PhysicalSizeX=1, PhysicalSizeZ=1, PhysicalSizeZUnit="pixel"),
    ),
    ("truncate=True", lambda: written(*[(VALUES, {"truncate": True})] * 2)),
    ("different sizes", lambda: written(VALUES, VALUES[:, :5])),
    (
        "2 separate stacks",
        lambda: written(*[(VALUES, {"metadata": {"axes": "ZYX"}})] * 2, ome=True),
    ),
]


@pytest.mark.parametrize(("message", "make"), REFUSED)
def test_refused_stacks(message, make):
    with pytest.raises(ValueError, match=message):
        volume(make())


STACKS = {
    **{name: lambda parts=parts: written(*parts) for name, parts in PARTS.items()},
    "ImageJ": from_imagej,
    "OME": ome,
    "truncated": lambda: written((VALUES, {"truncate": True})),
    "truncated by ImageJ": lambda: written((VALUES, {"truncate": True}), imagej=True),
    "in one deep page": lambda: written((VALUES, {**GREY, "volumetric": True})),
    "in planes": lambda: written((VALUES, {**GREY, "planarconfig": "separate"})),
    "behind a thumbnail": lambda: written(VALUES[0], VALUES[0, ::2, ::2], VALUES[1]),
}


@pytest.mark.parametrize("name", STACKS)
def test_a_stack_is_no_picture(name):
    with pytest.raises(ValueError, match=r"is a stack.*VolumeDensity"):
        ts.ImageDensity.from_file(STACKS[name]())


@pytest.mark.parametrize(
    "further",
    [
        [VALUES[0, ::2, ::2]],
        [(VALUES[0, ::k, ::k], {**GREY, "subfiletype": 1}) for k in (1, 2, 4)],
        [(VALUES[0] > 50, {"photometric": "mask", "subfiletype": 4})],
    ],
    ids=["thumbnail", "overviews", "mask"],
)
def test_a_picture_may_have_further_pages(further):
    picture = ts.ImageDensity.from_file(written(VALUES[0], *further))
    np.testing.assert_allclose(255 * picture.image, VALUES[0])


def test_pillow_picks_a_page_of_a_stack():
    with Image.open(written(VALUES)) as stack:
        for page in (0, 3):
            stack.seek(page)
            np.testing.assert_allclose(255 * ts.ImageDensity(stack).image, VALUES[page])
