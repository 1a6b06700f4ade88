"""Seeded properties of the formats that are parsed here. benchmarks/fuzz.py goes on for longer."""

import io
import tracemalloc

import numpy as np
import pytest

import torch_sdot as ts
from problems import files

SAMPLES = files.samples()


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_files_give_a_target_or_a_value_error(name):
    (read, good), rng = SAMPLES[name], np.random.default_rng(0)
    others, kind = [data for _, data in SAMPLES.values()], type(read(io.BytesIO(good)))
    tracemalloc.start()
    try:
        for _ in range(150):
            try:
                assert isinstance(read(io.BytesIO(files.damaged(good, others, rng))), kind)
            except ValueError as error:
                assert "the file" in str(error)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("write", [files.obj, files.off, files.ply, files.text_stl])
@pytest.mark.parametrize("seed", range(5))
def test_random_meshes_come_back_exactly(write, seed):
    rng = np.random.default_rng(seed)
    vertices = (rng.standard_normal((40, 3)) * 10.0 ** rng.integers(-9, 9, (40, 3))).astype("f4")
    faces = np.array([rng.permutation(40)[:3] for _ in range(60)])
    data = write(vertices, faces).replace(b" ", rng.choice([b" ", b"\t", b"  "]))
    data = data.replace(b"\n", rng.choice([b"\n", b"\r\n", b"\r", b" \n\n "]))
    mesh = ts.MeshDensity.from_file(io.BytesIO(data))
    assert np.array_equal(mesh.vertices[mesh.faces].float(), vertices[faces])


@pytest.mark.parametrize(
    "name", ["off", "binary off", "binary stl", "text ply", "binary ply", "glb"]
)
def test_no_cut_goes_unnoticed_where_there_are_counts(name):
    read, good = SAMPLES[name]
    for length in range(len(good.rstrip(b"\n"))):
        with pytest.raises(ValueError):
            read(io.BytesIO(good[:length]))
