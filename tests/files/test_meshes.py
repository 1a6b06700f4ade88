import io
import json
import struct

import numpy as np
import pytest
import trimesh

import torch_sdot as ts
from support import close_to, rand

BOX = trimesh.creation.box((1, 2, 3), trimesh.transformations.translation_matrix((5, 0, 0)))
CORNERS = "0 0 0\n2 0 0\n2 1 0\n1 1 0\n1 2 0\n0 2 0\n"
PLY = "ply\nformat ascii 1.0\nelement vertex 6\n" + "".join(f"property float {a}\n" for a in "xyz")
# A concave polygon of area three, from a corner whose fan would fold over.
TEXTS = {
    "obj": "# café\nmtllib gone.mtl\nv "
    + CORNERS.replace("\n", "\nv ")[:-2]
    + "usemtl x\nf 2/1 3/1 4//1 5 \\\n6 -6\n",
    "off": f"OFF\n# café\n6 1 0\n{CORNERS}6 1 2 3 4 5 0 255 0 0\n",
    "ply": f"{PLY}comment café\nelement face 1\nproperty list uchar int vertex_indices\n"
    f"end_header\n{CORNERS}6 1 2 3 4 5 0\n",
    "stl": "solid café\nfacet normal 0 0 1\nouter loop\n"
    "vertex 0 0 0\nvertex 3 0 0\nvertex 0 2 0\nendloop\nendfacet\nendsolid\n",
}
SAVINGS = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "marked": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").rstrip().encode(),
}


def read(data):
    return ts.MeshDensity.from_file(io.BytesIO(data.encode() if isinstance(data, str) else data))


def as_trimesh(mesh):
    return trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)


@pytest.mark.parametrize("kind", ["obj", "stl", "stl_ascii", "ply", "off", "glb"])
def test_formats_agree(kind):
    points = rand(20, 3)
    expected = ts.w2_squared(points, ts.MeshDensity(BOX.vertices, BOX.faces))
    assert ts.w2_squared(points, read(BOX.export(file_type=kind))).item() == close_to(
        expected, 1e-12
    )


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", TEXTS)
def test_text_as_people_save_it(kind, saving):
    assert as_trimesh(read(SAVINGS[saving](TEXTS[kind]))).area == pytest.approx(3)


def test_objects_with_relative_indices_and_lines():
    two = "".join(f"o part\nv 0 0 {z}\nv {z} 0 {z}\nv 0 2 {z}\nf -3 -2 -1\n" for z in (1, 3))
    assert as_trimesh(read(two)).area_faces.tolist() == [1, 3]
    assert read("v 0 0 0\nv 1 0 0\nv 1 1 0\nl 1 2 3\n").faces.tolist() == [[0, 1], [1, 2]]


@pytest.fixture
def gltf(tmp_path):
    scene = trimesh.Scene(BOX)
    scene.graph.update("copy", matrix=np.diag([2.0, 2, 2, 1]), geometry=next(iter(scene.geometry)))
    for name, data in scene.export(file_type="gltf").items():
        (tmp_path / name).write_bytes(data)
    return tmp_path / "model.gltf"


def test_scenes_place_their_parts(gltf):
    mesh = as_trimesh(ts.MeshDensity.from_file(gltf))
    assert mesh.area == pytest.approx(5 * BOX.area) and mesh.bounds[1].tolist() == [11, 2, 3]


@pytest.mark.parametrize(
    ("uri", "message"),
    [("http://localhost/a.bin", "never opened"), ("gone.bin", "not in its folder")],
)
def test_buffers_come_from_the_folder(gltf, uri, message):
    header = json.loads(gltf.read_text())
    header["buffers"][0]["uri"] = uri
    gltf.write_text(json.dumps(header))
    with pytest.raises(ValueError, match=message):
        ts.MeshDensity.from_file(gltf)
    with pytest.raises(ValueError, match="is a URL"):
        ts.MeshDensity.from_file("http://localhost/a.obj")


THREE = "v 0 0 0\nv 1 0 0\nv 0 1 0\n"
BAD = [
    ("only points", THREE),
    ("only points", f"{PLY}end_header\n{CORNERS}"),
    ("bad index 3", THREE + "f 1 2 4"),
    ("bad index -1", THREE + "f 0 1 2"),
    ("must be finite", THREE + "v nan 0 0\nf 1 2 4"),
    ("no area", THREE + "f 1 1 2"),
    ("decimal points", THREE + "v 0,5 1 2\nf 1 2 4"),
    ("not a mesh", ""),
    ("not a mesh", "name,age\nSpot,3\n"),
    ("limit of 10,000,000", "OFF\n3 4000000000 0\n"),
    ("limit of 10,000,000", bytes(80) + struct.pack("<I", 4 * 10**9) + bytes(50)),
    ("limit of 10,000,000", TEXTS["ply"].replace("face 1", "face 4000000000")),
    ("limit of 10,000,000", json.dumps({"accessors": [{"count": 10**10}]})),
    *(
        ("truncated", BOX.export(file_type=kind)[:-30])
        for kind in ("stl", "stl_ascii", "ply", "off", "glb")
    ),
]


@pytest.mark.parametrize(("message", "data"), BAD, ids=[message for message, _ in BAD])
def test_bad_files(message, data):
    with pytest.raises(ValueError, match=message):
        read(data)


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "a.obj", "wb") as file:
        file.truncate(2**31)
    with pytest.raises(ValueError, match="past the limit"):
        ts.MeshDensity.from_file(tmp_path / "a.obj")
