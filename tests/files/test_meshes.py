import bz2
import gzip
import io
import struct
import tracemalloc

import numpy as np
import pytest
import trimesh
from plyfile import PlyData, PlyElement

import torch_sdot as ts
from problems import files
from problems.files import FACES, VERTICES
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
    "from a web page": lambda text: text.replace(" ", "\u00a0").replace("-", "\u2212").encode(),
    "from DOS": lambda text: text.rstrip().encode() + b"\x1a",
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


def by_plyfile(**options):
    """With other properties around those that matter, and lists of varying length."""
    vertices = np.rec.fromarrays(
        [VERTICES[:, 0] > 0, *VERTICES.T[::-1]], names="red,z,y,x", formats="u1,f8,f4,i2"
    )
    faces = np.array(
        [(np.zeros(2 * k), face, k) for k, face in enumerate(FACES)],
        [("texcoord", "O"), ("vertex_index", "O"), ("flags", "u2")],
    )
    types = {
        "len_types": {"vertex_index": "u4"},
        "val_types": {"texcoord": "f4", "vertex_index": "u2"},
    }
    elements = [
        PlyElement.describe(faces, "face", **types),
        PlyElement.describe(vertices, "vertex"),
    ]
    PlyData(elements, **options).write(file := io.BytesIO())
    return file.getvalue()


BINARY_PLY = files.ply(binary=True)
STRIPS = np.array([[0, 1, 2, 3, -1, 2, 3, 4, 4, 3, 3, 4, 5]])
WITH_NAN = np.insert(VERTICES, 2, np.nan, 0), FACES + (FACES >= 2)
SAME_MESH = {
    "obj with short faces": files.obj().replace(b"f 2", b"f 1 2\nf 1\nf\nf 2") + b"f 1 2\n",
    "obj with a path in a comment": b"# C:\\models\\\n" + files.obj(),
    "obj with signs and colours": files.obj().replace(b"v 3 0 0", b"v +3. -0 .0E0 1 0 0 # red"),
    "obj with an unused NaN": files.obj(*WITH_NAN).replace(b"nan", b"-1.#IND"),
    "obj in bzip2": bz2.compress(files.obj()),
    "off with a short face": files.off().replace(b"6 4", b"6 5") + b"2 0 1\n",
    "off with edges": files.off().replace(b"6 4 0", b"6 4 1") + b"0 1\n",
    "off from ModelNet": files.off(keyword="OFF"),
    "off without its keyword": files.off(keyword="# a mesh\n"),
    "off with extras": files.off(np.hstack([VERTICES, np.ones((6, 9))]), keyword="STCNOFF\n"),
    "homogeneous off": files.off(
        np.hstack([2 * VERTICES, np.full((6, 1), 2)]), keyword="4nOFF\n3\n"
    ),
    "binary off": files.binary_off(),
    "stl with a low count": files.binary_stl(count=2),
    "stl without a count": files.binary_stl(count=0) + b"\r\n",
    "stl with padding": files.binary_stl() + bytes(100),
    "stl with a text at its end": files.binary_stl() + b"Exported by a program. " * 5,
    "binary stl that says solid": b"solid " + files.binary_stl(count=3)[6:],
    "stl in capitals": files.text_stl().upper(),
    "stl of two solids": files.text_stl(faces=FACES[:1]) + files.text_stl(faces=FACES[1:]),
    "ply strips": files.ply(faces=STRIPS, element="tristrips"),
    "binary ply strips": files.ply(faces=STRIPS, element="tristrips", binary=True),
    "ply with one CR": BINARY_PLY.replace(b"end_header\n", b"end_header\r\n"),
    "ply with a CR in its header": BINARY_PLY.replace(b"\n", b"\r\n", 1),
    "ply with remarks": BINARY_PLY.replace(b"1.0\n", b"1.0\nMade by \xe9\ncomment end_header\n"),
    "ply with an unused NaN": files.ply(*WITH_NAN),
    "ply in gzip": gzip.compress(BINARY_PLY),
    "ply by plyfile": by_plyfile(text=True),
    "little-endian ply": by_plyfile(byte_order="<"),
    "big-endian ply": by_plyfile(byte_order=">"),
}


@pytest.mark.parametrize("name", SAME_MESH)
def test_files_as_programs_write_them(name):
    mesh = read(SAME_MESH[name])
    assert np.array_equal(mesh.vertices[mesh.faces], VERTICES[FACES])


def test_meshes_in_the_plane():
    flat = VERTICES[:, :2]
    for data in (
        files.off(flat, keyword="nOFF 2\n"),
        files.ply(flat).replace(b"property float z\n", b""),
    ):
        assert np.array_equal(read(data).vertices, flat)


def test_polygons_of_several_sizes():
    mesh = read(TEXTS["obj"] + "f 1 2 3\nf 1 4 5 6\n")
    assert len(mesh.faces) == 7 and as_trimesh(mesh).area == pytest.approx(3 + 1 + 1.5)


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
    ("limit of 10,000,000", "OFF\n3 4000000000 0\n"),
    ("limit of 10,000,000", files.binary_stl(count=10**8)),
    ("limit of 10,000,000", TEXTS["ply"].replace("face 1", "face 4000000000")),
    ("middle of line 5", THREE + "f 1 2 3\nf 1 2"),
    ("'f 1 2 x' in line 4", THREE + "f 1 2 x\n"),
    ("bad index 1.5", THREE + "f 1 2 2.5\n"),
    ("one corner over 64 times", files.obj() + b"f 1" + b" 2 3 4" * 1000 + b"\n"),
    ("free-form curves", THREE + "curv 0 1 1 2 3\n"),
    ("more data than its header", files.off().replace(b"6 4", b"6 3")),
    ("more data than its header", files.ply().replace(b"face 4", b"face 3")),
    ("more data than its header", BINARY_PLY.replace(b"face 4", b"face 3")),
    ("not whole facets", 2 * files.binary_stl()),
    ("in 4 dimensions", "nOFF 4\n1 0 0\n0 0 0 0\n"),
    ("the element 'tetra'", files.ply(element="tetra")),
    ("no x and y", files.ply().replace(b"float x", b"uint packed_position")),
    ("the type 'string'", files.ply().replace(b"float z", b"string z")),
    ("unpacks to more", gzip.compress(bytes(30_000_000))),
    ("glTF 1", b"glTF" + struct.pack("<4I", 1, 20, 0, 0)),
    *(
        ("truncated", BOX.export(file_type=kind)[:-30])
        for kind in ("stl", "stl_ascii", "ply", "off", "glb")
    ),
]


@pytest.mark.parametrize(("message", "data"), BAD, ids=[message for message, _ in BAD])
def test_bad_files(message, data):
    with pytest.raises(ValueError, match=message):
        read(data)


SWEEP = np.random.default_rng(0).normal(size=(2021, 4)).astype("f4")
SWEEP[5] = 0  # where an STL has its count, and whole facets would fill the rest
FOREIGN = {
    "Kaydara FBX": b"Kaydara FBX Binary  \0" + bytes(range(256)),
    "PK": b"PK\x03\x04" + bytes(range(256)),
    "# vtk": b"# vtk DataFile Version 3.0\nPOINTS 2 float\n0 0 0\n1 1 1\n",
    "<VTKFile": b"<VTKFile>\n<DataArray>\n0 0 0\n1 1 1\n2 0 2\n</DataArray>",
    "version https": b"version https://git-lfs.github.com/spec/v1\n",
    "{": b'{"type": "FeatureCollection"}',
    "name,age": b"name,age\nSpot,3\n",
    "VERSION": b"VERSION .7\nFIELDS x y z\nSIZE 4 4 4\nDATA ascii\n" + CORNERS.encode(),
    "": SWEEP.tobytes(),
}


@pytest.mark.parametrize("points", [False, True])
@pytest.mark.parametrize("start", FOREIGN)
def test_one_message_serves_all_foreign_files(start, points):
    with pytest.raises(ValueError, match=f"STL.*PLY.*XYZ.* starts with ['\"]{start}.*from_points"):
        ts.MeshDensity.from_file(io.BytesIO(FOREIGN[start]), points=points)


def npy_header(shape):
    header = {"descr": "<f4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


def large_glb():
    gltf = files.Gltf()
    gltf.root["accessors"][1]["count"] = 6 * 10**7
    return gltf.binary()


DECLARED = {
    "npy": (npy_header((2 * 10**7, 3)), True),
    "ply": (BINARY_PLY.replace(b"face 4", b"face 20000000"), False),
    "ply cloud": (files.ply().replace(b"vertex 6", b"vertex 20000000"), True),
    "stl": (files.binary_stl(count=2 * 10**7), False),
    "off": (files.off().replace(b"6 4", b"6 20000000"), False),
    "glb": (large_glb(), False),
}


@pytest.mark.parametrize("name", DECLARED)
def test_a_header_past_the_limit_is_refused_before_the_rest_is_read(tmp_path, name):
    header, points = DECLARED[name]
    with open(tmp_path / name, "wb") as file:
        file.write(header)
        file.truncate(10**9)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit of 10,000,000"):
            ts.MeshDensity.from_file(tmp_path / name, points=points)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "a.obj", "wb") as file:
        file.truncate(2**31)
    with pytest.raises(ValueError, match="past the limit"):
        ts.MeshDensity.from_file(tmp_path / "a.obj")


def test_a_url_is_never_opened():
    with pytest.raises(ValueError, match="is a URL"):
        ts.MeshDensity.from_file("http://localhost/a.obj")


@pytest.mark.parametrize(
    ("advice", "faces"),
    [
        (r"PyVista.*faces\[\.\.\., 1:\]", np.insert(BOX.faces, 0, 3, 1)),
        (r"PyVista.*faces\[\.\.\., 1:\]", np.insert(BOX.edges, 0, 2, 1)),
        ("first column of counts", np.insert(BOX.faces, [0, 0], [4, 7], 1)),
        ("regular_faces", np.insert(BOX.faces, 0, 3, 1).ravel()),
        (r"PyTorch Geometric.*faces\.mT", BOX.faces.T),
        (r"PyTorch Geometric.*faces\.mT", BOX.edges.T),
    ],
)
def test_faces_in_the_layouts_of_other_libraries(advice, faces):
    with pytest.raises(ValueError, match=advice):
        ts.MeshDensity(BOX.vertices, faces)


def test_tetrahedra_around_vertex_three_are_not_taken_for_pyvista():
    assert ts.MeshDensity(BOX.vertices, [[3, 0, 1, 4], [3, 0, 2, 4]]).faces.shape == (2, 4)
