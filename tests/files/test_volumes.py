"""Volume files, as their own libraries write them."""

import bz2
import gzip
import io

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import torch

import torch_sdot as ts
from support import assert_close
from torch_sdot._cli import main

VALUES = np.random.default_rng(0).integers(1, 120, (6, 7, 8)).astype(np.int16)
AFFINE = np.array([[0, -2, 0.25, 90], [1.5, 0, 0, -120], [0, 0.5, -3, 40], [0, 0, 0, 1]])
read = ts.VolumeDensity.from_file


def nifti(values=VALUES, kind=nibabel.Nifti1Image):
    return kind(values, AFFINE).to_bytes()


def saved(write, values=VALUES, **options):
    write(file := io.BytesIO(), values, **options)
    return file.getvalue()


def page_by_page(file, values):
    with tifffile.TiffWriter(file) as tiff:
        for page in values:
            tiff.write(page)


@pytest.fixture
def mrc(tmp_path):
    def write(values=VALUES, **fields):
        with mrcfile.new(tmp_path / "map.mrc", values, overwrite=True) as file:
            for name, value in fields.items():
                file.header[name] = value
        return (tmp_path / "map.mrc").read_bytes()

    return write


def centre(data, index):
    return read(io.BytesIO(data)).affine.numpy()[:3] @ [*index, 1]


FILES = {
    "nifti": nifti,
    "nifti 2": lambda: nifti(kind=nibabel.Nifti2Image),
    "nifti, gzipped": lambda: gzip.compress(nifti()),
    "nifti, one frame": lambda: nifti(VALUES[..., None]),
    "mgh": lambda: nibabel.MGHImage(VALUES, AFFINE).to_bytes()[: 284 + VALUES.nbytes],
    "mgz": lambda: gzip.compress(nibabel.MGHImage(VALUES, AFFINE).to_bytes()),
    "npy": lambda: saved(np.save),
    "npy, in bzip2": lambda: bz2.compress(saved(np.save)),
    "npy, one channel": lambda: saved(np.save, np.asfortranarray(VALUES[None].astype(">f4"))),
    "tiff": lambda: saved(tifffile.imwrite),
    "tiff, plain": lambda: saved(tifffile.imwrite, metadata=None, compression="lzw"),
    "tiff, page by page": lambda: saved(page_by_page),
    **{
        f"tiff, ImageJ, {mode}": lambda mode=mode: saved(
            tifffile.imwrite, imagej=True, metadata={"mode": mode}
        )
        for mode in ("grayscale", "composite")  # the defaults of older and newer tifffile
    },
    "tiff, ImageJ with one header": lambda: saved(tifffile.imwrite, imagej=True, truncate=True),
    "tiff, OME": lambda: saved(tifffile.imwrite, ome=True, bigtiff=True, metadata={"axes": "ZYX"}),
}


@pytest.mark.parametrize("kind", FILES)
def test_formats_agree(kind):
    assert np.array_equal(read(io.BytesIO(FILES[kind]())).volume, VALUES)


@pytest.mark.parametrize("kind", [*FILES, "mrc"])
@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_truncated_files(kind, share, mrc):
    data = FILES.get(kind, mrc)()
    with pytest.raises(ValueError, match=r"truncated or damaged|not a volume"):
        read(io.BytesIO(data[: int(share * len(data))]))


def test_nifti_is_in_world_coordinates_and_scaled():
    values = np.zeros((4, 5, 6))
    values[1, 3, 2] = 7.5
    image = nibabel.Nifti1Image(values - 1000, AFFINE, dtype=np.uint8)  # stored with a slope
    volume = read(io.BytesIO(image.to_bytes()), threshold=-999)
    assert volume.volume.max().item() == pytest.approx(6.5, rel=1e-5)
    found = ts.transport(torch.zeros(1, 3).double(), volume).barycenters[0]
    assert_close(found.numpy(), nibabel.affines.apply_affine(AFFINE, (1, 3, 2)), 1e-10)


@pytest.mark.parametrize("offset", [0, 16, 348])
def test_voxels_never_start_within_the_header_of_a_nii(offset):
    data = bytearray(nifti())
    data[108:112] = np.float32(offset).tobytes()
    assert np.array_equal(read(io.BytesIO(data)).volume, VALUES)


@pytest.mark.parametrize("group", [1, 400, 631, 3018, 4005])
def test_other_space_groups_mark_no_stack(mrc, group):
    assert np.array_equal(read(io.BytesIO(mrc(ispg=group, mz=4))).volume, VALUES)


def test_mrc_geometry(mrc):
    cell = {"cella": (16, 21, 24)}  # voxels of 2, 3 and 4
    for values in (VALUES, VALUES.astype(">f4"), VALUES.astype(np.int8)):
        assert np.array_equal(read(io.BytesIO(gzip.compress(mrc(values)))).volume, VALUES)
    assert_close(
        centre(mrc(**cell, origin=(10, 20, 30), nxstart=5), (1, 1, 1)), np.array([12, 23, 34]), 0
    )
    assert_close(centre(mrc(**cell, nxstart=-4, nzstart=2), (1, 1, 1)), np.array([-6, 3, 12]), 0)
    # Columns run along z, rows along x and sections along y.
    turned = mrc(**cell, mapc=3, mapr=1, maps=2, nxstart=10)
    assert_close(centre(turned, (1, 2, 3)), np.array([4, 3, 52]), 0)
    assert_close(
        centre(mrc(**cell, cellb=(90, 90, 120)), (0, 1, 0)),
        np.array([-1.5, 1.5 * 3**0.5, 0]),
        1e-14,
    )


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"cella": (16, 21, 24), "mz": 0}, (2, 3, 4)),
        ({"cella": (16, 21, 0)}, (2, 3, 2)),
        ({"cella": (0, 21, 24), "mx": 0}, (3, 3, 4)),
        ({"cella": (0, 0, 0)}, (1, 1, 1)),
        (
            {"cella": (14, 18, 32), "mx": 0, "my": 0, "mz": 0, "mapc": 3, "mapr": 1, "maps": 2},
            (2, 3, 4),
        ),
        ({"cella": (16, 21, 24), "mapc": 0, "mapr": 0, "maps": 0}, (2, 3, 4)),
    ],
)
def test_a_map_keeps_the_spacings_that_it_has(mrc, fields, expected):
    assert tuple(centre(mrc(**fields), (1, 1, 1))) == expected


@pytest.mark.parametrize(("flags", "version", "sign"), [(1, 0, -1), (5, 0, 1), (1, 20140, 1)])
def test_imod_once_stored_minus_the_origin(mrc, flags, version, sign):
    data = bytearray(mrc(origin=(10, 20, 30), nversion=version))
    data[152:160] = b"IMOD" + bytes([flags, 0, 0, 0])
    assert centre(data, (0, 0, 0)).tolist() == [10 * sign, 20 * sign, 30 * sign]


def test_the_oldest_header_of_imod_and_its_rows_from_the_top(mrc):
    data = bytearray(mrc(nversion=0))
    data[196:220] = np.array([7, 7, 7, 30, 10, 20], "<f4").tobytes()  # wavelengths, and z, x, y
    assert centre(data, (0, 0, 0)).tolist() == [-10, -20, -30]
    assert np.array_equal(read(io.BytesIO(mrc(mapr=-2))).volume, VALUES[:, ::-1])


@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.AnalyzeImage])
@pytest.mark.parametrize("packing", ["", ".gz"])
def test_a_header_and_its_image(tmp_path, kind, packing):
    header, image = (tmp_path / f"a.scan.{suffix}{packing}" for suffix in ("hdr", "img"))
    kind(VALUES, AFFINE).to_filename(image)
    for path in (header, image):
        assert np.array_equal(read(path).volume, VALUES)
        np.testing.assert_allclose(read(path).affine, nibabel.load(path).affine)
    with pytest.raises(ValueError, match=r"path to \.hdr beside"):
        read(io.BytesIO(header.read_bytes()))
    image.unlink()
    with pytest.raises(ValueError, match=r"a\.scan\.img.* is not beside it"):
        read(header)


def test_mgz_is_in_world_coordinates():
    np.testing.assert_allclose(read(io.BytesIO(FILES["mgz"]())).affine, AFFINE, 0, 1e-4)


def test_bytes_from_imod_have_no_sign(mrc):
    data = bytearray(mrc(np.full((2, 2, 2), -56, np.int8)))
    data[152:156] = b"IMOD"
    assert read(io.BytesIO(data)).volume.max() == 200


def test_tiff_spacing():
    imagej = {"imagej": True, "resolution": (2, 4), "metadata": {"axes": "ZYX", "spacing": 3}}
    sizes = {
        "PhysicalSizeX": 0.5,
        "PhysicalSizeY": 0.25,
        "PhysicalSizeZ": 3000,
        "PhysicalSizeZUnit": "nm",
    }
    for options in (imagej, {"ome": True, "metadata": {"axes": "ZYX", **sizes}}):
        assert_close(
            centre(saved(tifffile.imwrite, **options), (1, 1, 1)),
            np.array([0.75, 0.375, 4.5]),
            1e-14,
        )


def test_missing_values_have_no_mass():
    assert read(io.BytesIO(saved(np.save, [[[np.nan, 3.0]]]))).volume.tolist() == [[[0, 3]]]


def huge_nifti():
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000,) * 3)
    return gzip.compress(header.binaryblock)


def wrong_checksum():
    data = bytearray(gzip.compress(nifti()))
    data[-6] ^= 1
    return data


REFUSED = [
    ("negative; give a threshold", lambda: nifti(VALUES - 50)),
    ("no mass above the threshold", lambda: nifti(0 * VALUES)),
    ("time series", lambda: nifti(np.ones((3, 3, 3, 2)))),
    ("time series", lambda: saved(np.save, np.ones((2, 3, 3, 3)))),
    ("time series", lambda: saved(tifffile.imwrite, imagej=True, metadata={"axes": "TYX"})),
    ("colours", lambda: saved(tifffile.imwrite, np.ones((5, 5, 3), np.uint8))),
    ("complex", lambda: nifti(VALUES.astype(np.complex64))),
    ("must be finite", lambda: saved(np.save, VALUES * np.inf)),
    ("past the limit of 268,435,456 voxels", huge_nifti),
    ("CRC", wrong_checksum),
    ("NIfTI.*starts with '<html>", lambda: b"<html>" * 500),
    ("NIfTI.*starts with 'DICM", lambda: bytes(128) + b"DICM" + bytes(2000)),
    ("time series", lambda: nibabel.MGHImage(np.ones((3, 3, 3, 2), "f4"), AFFINE).to_bytes()),
    ("is empty", lambda: b""),
]


@pytest.mark.parametrize(("message", "make"), REFUSED)
def test_refused_files(message, make):
    with pytest.raises(ValueError, match=message):
        read(io.BytesIO(make()))


@pytest.mark.parametrize(
    ("message", "fields"),
    [
        ("limit of 268", {"nx": 2**30}),
        ("four bits", {"mode": 101}),
        ("colours", {"mode": 16}),
        ("complex", {"mode": 3}),
        ("in mode 7", {"mode": 7}),
        ("claims a header", {"nsymbt": 2**30}),
        ("time series", {"ispg": 401, "mz": 2}),
        ("time series", {"ispg": 630, "mz": 4}),
    ],
)
def test_refused_maps(mrc, message, fields):
    with pytest.raises(ValueError, match=message):
        read(io.BytesIO(mrc(**fields)))


def test_the_command_samples_a_volume(tmp_path, capsys):
    values = np.full((8, 8, 8), -1000.0)
    values[2:6, 2:6, 2:6] = 300
    (tmp_path / "ct.nii.gz").write_bytes(gzip.compress(nifti(values)))
    command = ["sample", str(tmp_path / "ct.nii.gz"), "-n", "50", "-o", str(tmp_path / "out.npy")]
    assert main(command) == 1 and "threshold" in capsys.readouterr().err
    assert main([*command, "--threshold", "-500", "--logdir", str(tmp_path)]) == 0
    index = nibabel.affines.apply_affine(np.linalg.inv(AFFINE), np.load(tmp_path / "out.npy"))
    assert index.shape == (50, 3) and np.abs(index - 3.5).max() < 2.5 and index.std(0).min() > 0.8
