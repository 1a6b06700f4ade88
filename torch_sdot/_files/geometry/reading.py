"""Mesh and cloud files as vertices and faces. Nothing is rescaled, merged or repaired.

The formats are read here because the libraries for them misread some valid files without a word,
such as concave polygons, relative indices and sparse accessors, or are many times as slow.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from ..._devices import Array
from ..formats import NPY_MARK, Format, format_of
from ..streams import RefusedError, Source, reading
from . import gltf, npy, obj, off, ply, stl, tables
from .columns import Columns
from .content import Content
from .polygons import Geometry, simplices

MESH_FORMATS = [
    Format("binary STL", stl.is_binary_stl, stl.read_binary_stl),  # its header may hold any text
    Format("GLB", rb"glTF", gltf.read_gltf, ".glb"),
    Format("binary PLY", ply.BINARY_MARK, ply.read_ply),
    Format("text STL", stl.is_text_stl, stl.read_text_stl, ".stl"),
    Format("text PLY", ply.is_text_ply, ply.read_ply, ".ply"),
    Format("glTF", gltf.is_gltf, gltf.read_gltf, ".gltf"),
    Format("OFF", off.is_off, off.read_off, ".off"),
    Format("OBJ", obj.is_obj, obj.read_obj, ".obj"),
]
_FORMATS = [
    Format("NPY", NPY_MARK, npy.read_npy_cloud),
    *MESH_FORMATS,
    Format("tables such as XYZ, PTS and CSV", tables.layout_of, tables.read_table),
]
_REMEDY = "load it yourself and pass it to MeshDensity, or a cloud to MeshDensity.from_points"
_NO_FACES = "and no faces; MeshDensity.from_file(path, points=True) reads the points as a cloud"


def read_mesh(source: Source) -> tuple[Array, np.ndarray]:
    """Triangles or, if there are none, segments."""
    with _parsing(source, False, None) as geometry:
        if geometry.faces.sizes.max(initial=0) < 2:
            raise RefusedError(f"holds only points, {_NO_FACES}")
        return simplices(geometry)


def read_points(source: Source, columns: Columns = None) -> Array:
    """A cloud, or a mesh's vertices, but for those where a scanner saw nothing."""
    with _parsing(source, True, columns) as geometry:
        if not (is_seen := np.isfinite(geometry.vertices).all(1)).any():
            raise RefusedError("has no points that are finite")
        return geometry.vertices.compress(is_seen, 0)


@contextlib.contextmanager
def _parsing(source: Source, is_cloud: bool, columns: Columns) -> Iterator[Geometry]:
    """Errors within the block name the file too."""
    if isinstance(source, str) and "://" in source:
        raise ValueError(f"{source!r} is a URL, and only local files are read; download it first")
    with reading(source) as (file, path):
        content = Content(file, path, is_cloud, columns)
        found = format_of(content, _FORMATS, "a cloud" if is_cloud else "a mesh", _REMEDY)
        if found in MESH_FORMATS and columns:
            raise RefusedError(f"is {found.name}, which names its coordinates; leave out columns=")
        if found not in MESH_FORMATS and not is_cloud:
            raise RefusedError(f"reads as a table, so it holds only points, {_NO_FACES}")
        geometry = found.read(content)
        del content  # and the file's bytes with it
        if not len(geometry.vertices):
            raise RefusedError("has no points")
        yield geometry
