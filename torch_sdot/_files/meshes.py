"""Mesh files as vertices and faces. Nothing is rescaled, merged or repaired."""

import codecs
import contextlib
import io
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from .._devices import Array
from .points import is_table, read_npy, read_table
from .streams import RefusedError, Source, name_of, reading
from .text import decoded

MAX_FACES = 10_000_000
MAX_BYTES = 2**30

Rings = Sequence[Sequence[int]] | np.ndarray
Parsed = tuple[Array, Rings, Rings]  # vertices, polygons and segments


def read_mesh(source: Source) -> tuple[Array, np.ndarray]:
    """Triangles or, if there are none, segments."""
    with _parsing(source) as (vertices, polygons, segments):
        if not (len(polygons) or len(segments)):
            raise RefusedError(
                "holds only points, and no faces; MeshDensity.from_file(path, points=True) reads "
                "them as a cloud"
                if len(vertices)
                else "is not a mesh in OBJ, STL, PLY, OFF or glTF, or is empty"
            )
        if len(polygons):
            return vertices, _triangulated(vertices, polygons)
        return vertices, _indices(segments, len(vertices))


def read_points(source: Source) -> Array:
    """A cloud, or a mesh's vertices. Rows of NaN, where a scanner saw nothing, are left out."""
    with _parsing(source) as (vertices, _, _):
        seen = vertices[~np.isnan(vertices).any(1)]
        if not len(seen):
            raise RefusedError("is not a cloud in PLY, XYZ, PTS or NPY, or has no points")
        return seen


@contextlib.contextmanager
def _parsing(source: Source) -> Iterator[Parsed]:
    """Tells the format by content, not by name. Errors within the block name the file too."""
    if isinstance(source, str) and "://" in source:
        raise ValueError(f"{source!r} is a URL, and only local files are read; download it first")
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    with reading(source) as file:
        try:
            _check_bytes(file.seek(0, io.SEEK_END))
            file.seek(0)
            yield _parse(
                file.read(), Path(path).parent if isinstance(path, str | os.PathLike) else None
            )
        except RefusedError as error:
            raise ValueError(f"{name_of(source)} {error}") from None
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # each library has errors of its own
            raise ValueError(f"{name_of(source)} is truncated or damaged ({error})") from error


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise RefusedError(f"is past the limit of {MAX_BYTES:,} bytes; simplify the mesh")


def _check_faces(count: int) -> None:
    if count > MAX_FACES:
        raise RefusedError(f"has or claims more than the limit of {MAX_FACES:,} faces; simplify it")


def _parse(data: bytes, folder: Path | None) -> Parsed:
    if data.startswith(b"\x93NUMPY"):
        return read_npy(data), [], []
    if data.startswith(b"glTF"):
        return _gltf(data, data[20 : 20 + int.from_bytes(data[12:16], "little")], "glb", folder)
    if re.match(rb"ply\b.*?\nformat\s+binary", data[:2000], re.DOTALL):
        return _ply(data)
    count = int.from_bytes(data[80:84], "little")
    wide = data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) or re.match(
        rb"([^\0]\0){8}|(\0[^\0]){8}", data
    )
    if len(data) == 84 + 50 * count or (
        b"\0" in data[:512] and len(data) > 84 and not wide and data[:3] not in (b"ply", b"\x89PN")
    ):
        _check_faces(count)
        if len(data) < 84 + 50 * count:
            raise RefusedError("is a truncated binary STL, or not a mesh")
        return _stl(data[: 84 + 50 * count])
    text = decoded(data)
    first = re.sub(r"(?m)#.*", "", text[:20000]).lstrip()[:12].lower()
    if first.startswith("{"):
        return _gltf(text.encode(), text.encode(), "gltf", folder)
    if first.startswith("ply"):
        return _ply(
            "\n".join(" ".join(words) for words in _rows(text, "")).encode("ascii", "replace")
            + b"\n"
        )
    if first.startswith("solid"):
        return _stl_text(text)
    if re.match(r"(st)?c?n?off(?![a-z])", first):
        return _off(text)
    if not re.search(r"(?m)^[ \t]*v[ \t]", text) and is_table(text):
        return read_table(text), [], []
    return _obj(text)


def _rows(text: str, comment: str = "#") -> Iterator[list[str]]:
    for line in text.replace("\\\n", " ").split("\n") if comment else text.split("\n"):
        if words := (line.partition(comment)[0] if comment else line).split():
            yield words


def _places(rows: Sequence[Sequence[str]]) -> Array:
    for row in rows:
        if len(row) < 3 or any("," in word for word in row):
            raise RefusedError(
                f"has the vertex {' '.join(row)!r}; save three numbers, with decimal points"
            )
    return np.array(rows, float).reshape(-1, 3)


# OBJ and OFF are read here. trimesh fans out polygons even where they are concave, drops lines, and
# miscounts relative indices, each without a word.
def _obj(text: str) -> Parsed:
    _check_faces(text.count("\nf "))
    vertices: list[list[str]] = []
    polygons, segments = [], []
    for kind, *words in _rows(text):
        if kind == "v":
            vertices.append(words[:3])
        elif kind in ("f", "l"):
            numbers = [int(word.partition("/")[0]) for word in words]
            ring = [k - 1 if k >= 0 else len(vertices) + k for k in numbers]
            if kind == "f":
                polygons.append(ring)
            else:
                segments += [ring[k : k + 2] for k in range(len(ring) - 1)]
        elif kind == "surf":
            raise RefusedError("has free-form surfaces; export them as polygons")
    return _places(vertices), polygons, segments


def _off(text: str) -> Parsed:
    rows = _rows(re.sub(r"(?im)^\s*(st)?c?n?off", "", text, count=1))
    vertices, faces = map(int, next(rows)[:2])
    _check_faces(max(faces, vertices // 3))
    body = list(rows)
    rings = [
        [int(k) for k in row[1 : 1 + int(row[0])]] for row in body[vertices : vertices + faces]
    ]
    if len(body) < vertices + faces or any(
        len(r) < int(row[0]) for r, row in zip(rings, body[vertices:], strict=False)
    ):
        raise EOFError(f"its header promises {vertices} vertices and {faces} faces")
    return (
        _places([row[:3] for row in body[:vertices]]),
        [r for r in rings if len(r) > 2],
        [r for r in rings if len(r) == 2],
    )


def _stl(data: bytes) -> Parsed:
    from trimesh.exchange.stl import load_stl_binary

    loaded = load_stl_binary(io.BytesIO(data))
    return np.array(loaded.get("vertices", []), float).reshape(-1, 3), loaded.get("faces", []), []


def _stl_text(text: str) -> Parsed:
    rows = list(_rows(text.lower(), ""))
    corners = _places([row[1:] for row in rows if row[0] == "vertex"])
    if not rows[-1][0].startswith("end") or len(corners) != 3 * sum(
        row[0] == "facet" for row in rows
    ):
        raise EOFError("a facet or the solid does not end")
    return corners, np.arange(len(corners)).reshape(-1, 3), []


def _ply(data: bytes) -> Parsed:
    from plyfile import PlyData

    header, _, body = data.partition(b"end_header")
    for name, count in re.findall(rb"(?m)^element\s+(\w+)\s+(\d+)", header):
        _check_faces(int(count) // (3 if name == b"vertex" else 1))
        if int(count) > len(body):
            raise EOFError(f"its header promises {int(count):,} of {name.decode()}")
    ply = PlyData.read(
        io.BytesIO(bytes(b if b < 128 else 63 for b in header) + b"end_header" + body), mmap=False
    )
    vertices = np.stack([ply["vertex"][axis] for axis in "xyz"], 1).astype(float)
    polygons, segments = [], []
    if "face" in ply and len(ply["face"]):
        names = ply["face"].data.dtype.names
        polygons = list(
            ply["face"]["vertex_indices" if "vertex_indices" in names else "vertex_index"]
        )
    if "edge" in ply:
        segments = list(zip(ply["edge"]["vertex1"], ply["edge"]["vertex2"], strict=True))
    return vertices, polygons, segments


class _Buffers:
    """Gives trimesh the files that a glTF names, from its own folder."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    def __getitem__(self, uri: str) -> bytes:
        if re.match(r"\w+:|//", uri):
            raise RefusedError(
                f"keeps its data at the URL {uri!r}, which is never opened; save it as .glb"
            )
        path = self.folder / unquote(uri) if self.folder else None
        if not (
            self.folder
            and path
            and path.is_file()
            and path.resolve().is_relative_to(self.folder.resolve())
        ):
            raise RefusedError(f"needs {uri!r}, which is not in its folder; save it as .glb")
        _check_bytes(path.stat().st_size)
        return path.read_bytes()


def _gltf(data: bytes, description: bytes, kind: str, folder: Path | None) -> Parsed:
    import trimesh
    from trimesh.exchange import gltf

    header = json.loads(description)
    if packed := {"KHR_draco_mesh_compression", "EXT_meshopt_compression"} & set(
        header.get("extensionsRequired", ())
    ):
        raise RefusedError(f"is compressed with {packed.pop()}; export it without")
    for accessor in header.get("accessors", ()):
        _check_faces(accessor["count"] // 3)
    buffers: Any = _Buffers(folder)
    for buffer in header.get("buffers", ()):
        if not buffer.get("uri", "data:").startswith("data:"):
            buffers[buffer["uri"]]  # trimesh would swallow the refusal
    load: Callable[..., Any] = gltf.load_glb if kind == "glb" else gltf.load_gltf
    scene: Any = trimesh.load_scene(load(io.BytesIO(data), resolver=buffers, skip_materials=True))
    parts = [
        (scene.graph[node][0], scene.geometry[scene.graph[node][1]])
        for node in scene.graph.nodes_geometry
    ]
    _check_faces(sum(len(getattr(part, "faces", ())) for _, part in parts))
    vertices, faces, segments = [np.zeros((0, 3))], [np.zeros((0, 3), int)], [np.zeros((0, 2), int)]
    start = 0
    for transform, part in parts:
        vertices.append(trimesh.transform_points(part.vertices, transform))
        if hasattr(part, "faces"):
            faces.append(start + _indices(part.faces, len(part.vertices)))
        segments += [
            start + np.reshape(line.points, (-1, 2)) for line in getattr(part, "entities", ())
        ]
        start += len(part.vertices)
    return np.concatenate(vertices), np.concatenate(faces), np.concatenate(segments)


def _indices(rings: Rings, count: int) -> np.ndarray:
    indices = np.array(rings, np.int64)
    if (bad := (indices < 0) | (indices >= count)).any():
        raise RefusedError(
            f"has a face with the bad index {indices[bad][0]}, counting {count} vertices from 0"
        )
    return indices


def _triangulated(vertices: Array, polygons: Rings) -> np.ndarray:
    if isinstance(polygons, np.ndarray):
        return _indices(polygons, len(vertices))
    by_size: dict[int, list[Sequence[int]]] = {}
    for ring in polygons:
        by_size.setdefault(len(ring), []).append(ring)
    if min(by_size) < 3:
        raise RefusedError("has a face with fewer than three corners, so it may be truncated")
    _check_faces(sum((size - 2) * len(rings) for size, rings in by_size.items()))
    triangles = []
    for size, listed in by_size.items():
        rings = _indices(listed, len(vertices))
        fans = rings[:, [(0, k, k + 1) for k in range(1, size - 1)]]
        normals = np.cross(*(vertices[fans[..., k]] - vertices[fans[..., 0]] for k in (1, 2)))
        folded = ((normals * normals.sum(1, keepdims=True)).sum(-1) < 0).any(1)
        triangles.append(fans[~folded].reshape(-1, 3))
        for ring, normal in zip(rings[folded], normals[folded].sum(1), strict=True):
            from mapbox_earcut import triangulate_float64

            flat = np.ascontiguousarray(np.delete(vertices[ring], np.abs(normal).argmax(), 1))
            triangles.append(
                ring[triangulate_float64(flat, np.array([size], np.uint32))].reshape(-1, 3)
            )
    return np.concatenate(triangles)
