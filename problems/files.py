"""Small files in each format that torch_sdot parses itself, and random damage to them."""

import base64
import gzip
import io
import json
import re
import struct

import numpy as np

import torch_sdot as ts

VERTICES = np.array([[0, 0, 0], [0, 1, 0], [1, 0, 0.5], [1, 1, 0.25], [3, 0, 0], [2, 1, 1]])
FACES = np.array([[0, 1, 2], [1, 2, 3], [2, 3, 4], [3, 4, 5]])
_COMPONENTS = {"i1": 5120, "u1": 5121, "i2": 5122, "u2": 5123, "u4": 5125, "f4": 5126}
_KINDS = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}


def lines(rows, start=""):
    return "".join(
        f"{start}{' '.join(f'{x:.9g}' for x in row)}\n" for row in np.asarray(rows).tolist()
    )


def obj(vertices=VERTICES, faces=FACES):
    return (lines(vertices, "v ") + lines(faces + 1, "f ")).encode()


def off(vertices=VERTICES, faces=FACES, keyword="OFF\n"):
    return (
        f"{keyword}{len(vertices)} {len(faces)} 0\n{lines(vertices)}{lines(faces, '3 ')}".encode()
    )


def binary_off():
    counts = struct.pack(">3i", len(VERTICES), len(FACES), 0)
    vertices = np.hstack([VERTICES, VERTICES]).astype(">f4").tobytes()  # with normals
    faces = (struct.pack(f">5i{k}f", 3, *face, k, *[0.5] * k) for k, face in enumerate(FACES))
    return b"NOFF BINARY\n" + counts + vertices + b"".join(faces)


def text_stl(vertices=VERTICES, faces=FACES):
    corners = lines(vertices, "vertex ").splitlines(keepends=True)
    facets = (
        f"facet normal 0 0 1\nouter loop\n{corners[a]}{corners[b]}{corners[c]}endloop\nendfacet\n"
        for a, b, c in faces.tolist()
    )
    return f"solid part\n{''.join(facets)}endsolid part\n".encode()


def binary_stl(vertices=VERTICES, faces=FACES, count=None):
    facets = np.zeros(len(faces), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("_", "<u2")])
    facets["corners"] = vertices[faces]
    return bytes(80) + struct.pack("<I", len(faces) if count is None else count) + facets.tobytes()


def ply(vertices=VERTICES, faces=FACES, binary=False, element="face"):
    header = (
        f"ply\nformat {'binary_little_endian' if binary else 'ascii'} 1.0\n"
        f"element vertex {len(vertices)}\nproperty float x\nproperty float y\nproperty float z\n"
        f"element {element} {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    if not binary:
        return (header + lines(vertices) + lines(faces, f"{faces.shape[1]} ")).encode()
    records = np.zeros(len(faces), [("size", "u1"), ("corners", "<i4", faces.shape[1])])
    records["size"], records["corners"] = faces.shape[1], faces
    return header.encode() + vertices.astype("<f4").tobytes() + records.tobytes()


class Gltf:
    """One node with one primitive, to be changed in place."""

    def __init__(self, vertices=VERTICES, indices=FACES, mode=4):
        self.buffer = b""
        self.root = {"asset": {"version": "2.0"}, "accessors": [], "bufferViews": []}
        self.attributes = {"POSITION": self.accessor(vertices)}
        self.primitive = {"attributes": self.attributes, "mode": mode}
        if indices is not None:
            self.primitive["indices"] = self.accessor(np.reshape(indices, (-1, 1)), "u4")
        self.node, self.mesh = {"mesh": 0}, {"primitives": [self.primitive]}
        self.root |= {"scenes": [{"nodes": [0]}], "nodes": [self.node], "meshes": [self.mesh]}

    def view(self, array, **more):
        view = {"buffer": 0, "byteOffset": len(self.buffer), "byteLength": array.nbytes}
        self.root["bufferViews"].append(view | more)
        self.buffer += array.tobytes() + bytes(-array.nbytes % 4)
        return len(self.root["bufferViews"]) - 1

    def accessor(self, rows, dtype="f4", **more):
        rows = np.asarray(rows).astype(dtype)
        accessor = {"bufferView": self.view(rows), "componentType": _COMPONENTS[dtype]}
        accessor |= {"count": len(rows), "type": _KINDS[rows.shape[1]]}
        self.root["accessors"].append(accessor | more)
        return len(self.root["accessors"]) - 1

    def sparse(self, indices, rows):
        return {
            "count": len(indices),
            "indices": {"bufferView": self.view(np.array(indices, "u1")), "componentType": 5121},
            "values": {"bufferView": self.view(np.array(rows, "f4"))},
        }

    def text(self):
        uri = "data:application/octet-stream;base64," + base64.b64encode(self.buffer).decode()
        buffers = [{"byteLength": len(self.buffer), "uri": uri}]
        return json.dumps(self.root | {"buffers": buffers}).encode()

    def binary(self):
        text = json.dumps(self.root | {"buffers": [{"byteLength": len(self.buffer)}]}).encode()
        parts = {b"JSON": text + b" " * (-len(text) % 4), b"BIN\0": self.buffer}
        chunks = b"".join(
            struct.pack("<I", len(part)) + name + part for name, part in parts.items()
        )
        return b"glTF" + struct.pack("<2I", 2, 12 + len(chunks)) + chunks


def _posed_gltf():
    gltf = Gltf()
    gltf.root["accessors"][0]["sparse"] = gltf.sparse([4], [[4, 0, 0]])
    gltf.primitive["targets"], gltf.mesh["weights"] = [{"POSITION": gltf.accessor(VERTICES)}], [0.5]
    gltf.attributes["JOINTS_0"] = gltf.accessor(np.zeros((6, 4)), "u1")
    gltf.attributes["WEIGHTS_0"] = gltf.accessor(np.full((6, 4), 64), "u1", normalized=True)
    gltf.root["skins"], gltf.node["skin"] = [{"joints": [1]}], 0
    gltf.root["nodes"].append({"rotation": [0, 0, 1, 0], "scale": [1, 2, 3]})
    gltf.node["children"] = [1]
    return gltf


def _mrc():
    sides, cell = (4, 3, 2), (8, 6, 4, 90, 90, 90)
    header = struct.pack("<10i6f3i", *sides, 2, 0, 0, 0, *sides, *cell, 1, 2, 3)
    header = (header.ljust(208, b"\0") + b"MAP DD").ljust(1024, b"\0")
    return header + np.arange(24, dtype="<f4").tobytes()


def _npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def _read_cloud(file):
    return ts.MeshDensity.from_file(file, points=True)


def samples():
    """For each format, the function that reads it and a good file."""
    mesh, volume = ts.MeshDensity.from_file, ts.VolumeDensity.from_file
    return {
        "obj": (mesh, obj() + b"vt 0 0\nf -1/1 -2//1 \\\n 1 2 3 # a polygon\nl 1 2 3\n"),
        "obj in UTF-16": (mesh, obj().decode().encode("utf-16")),
        "off": (mesh, off()),
        "off with more": (mesh, off(np.hstack([VERTICES, np.ones((6, 5))]), keyword="C4nOFF 3\n")),
        "binary off": (mesh, binary_off()),
        "text stl": (mesh, text_stl()),
        "binary stl": (mesh, binary_stl()),
        "text ply": (mesh, ply()),
        "binary ply": (mesh, ply(binary=True)),
        "ply strips": (mesh, ply(faces=np.array([[0, 1, 2, 3, -1, 2, 3, 4]]), element="tristrips")),
        "gzip": (mesh, gzip.compress(obj(), mtime=0)),
        "gltf": (mesh, _posed_gltf().text()),
        "glb": (mesh, _posed_gltf().binary()),
        "xyz": (_read_cloud, lines(VERTICES).encode()),
        "pts": (_read_cloud, b"6\n" + lines(np.hstack([VERTICES, VERTICES])).encode()),
        "csv": (_read_cloud, b'"x";"y";"z"\n' + lines(VERTICES).replace(" ", ";").encode()),
        "npy cloud": (_read_cloud, _npy(VERTICES)),
        "npy volume": (volume, _npy(np.ones((2, 3, 4)))),
        "mrc": (volume, _mrc()),
    }


_WORDS = [
    *b"0 -1 1.5 3 65536 9999999 2147483648 99999999999999999999 1e308 1e-320 nan inf".split(),
    *b'# \\ / , " [] {} null true \n \r \0 \xff'.split(b" "),
]
_FOUR_BYTES = [
    struct.pack(f"{order}i", k) for order in "<>" for k in (0, -1, 3, 600, 2**20, 2**31 - 1)
]
_FOUR_BYTES += [struct.pack("<f", x) for x in (np.nan, np.inf, 1e38, 1e-44, -1, 180)]


def damaged(data, others, rng):
    """The data after a few random changes, some of which bring in parts of the other files."""
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at, size = int(rng.integers(len(data) + 1)), int(rng.geometric(0.1))
        match rng.integers(9):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + size]
            case 2:
                data[at : at + 1] = rng.bytes(1)
            case 3:
                data[at:at] = data[at : at + size] * int(rng.choice([1, 2, 1000]))
            case 4:  # most fields of binary headers are aligned and come early
                at = at // 4 * 4 % 224
                data[at : at + 4] = _FOUR_BYTES[rng.integers(len(_FOUR_BYTES))]
            case 5:
                other = others[rng.integers(len(others))]
                data[at:] = other[rng.integers(len(other)) * rng.integers(2) :]
            case _ if numbers := [found.span() for found in re.finditer(rb"-?[\d.]+", data)]:
                data[slice(*numbers[rng.integers(len(numbers))])] = _WORDS[
                    rng.integers(len(_WORDS))
                ]
    return bytes(data)
