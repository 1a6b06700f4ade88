"""Mesh and cloud files as vertices and faces. Nothing is rescaled, merged or repaired.

The formats are read here because the libraries for them misread some valid files without a word,
such as concave polygons, relative indices and sparse accessors, or are many times as slow.
"""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ..._devices import Array
from ..signatures import refuse_other_formats
from ..streams import RefusedError, Source, naming_faults, path_of, reading, unpacking
from ..text import decoded, is_binary, plain_bytes
from .gltf import read_gltf
from .npy import read_npy
from .obj import is_obj, read_obj
from .off import is_binary_off, is_off, is_off_without_keyword, read_off
from .ply import read_ply
from .ply_header import is_binary_ply, is_ply
from .polygons import MAX_BYTES, Geometry, check_bytes, simplices
from .stl import has_length_of_binary_stl, is_text_stl, read_binary_stl, read_text_stl
from .tables import read_table

SUFFIXES = (".obj", ".stl", ".ply", ".off", ".gltf", ".glb")
_FORMATS = "OBJ, STL, PLY, OFF or glTF"
# No real mesh packs so well, so what unpacks to more is refused before it fills the memory.
_MOST_GROWTH, _ALWAYS_UNPACKED = 200, 2**24


def read_mesh(source: Source) -> tuple[Array, np.ndarray]:
    """Triangles or, if there are none, segments."""
    with _parsing(source) as geometry:
        if geometry.faces.sizes.max(initial=0) >= 2:
            return simplices(geometry)
        if not len(geometry.vertices):
            raise RefusedError(f"is not a mesh in {_FORMATS}, or is empty")
        held = "only points"
        if geometry.unread:
            held = f"points and the element {geometry.unread[0]!r}, which cannot be read"
        raise RefusedError(
            f"holds {held}, and no faces; MeshDensity.from_file(path, points=True) reads the "
            "points as a cloud"
        )


def read_points(source: Source) -> Array:
    """A cloud, or a mesh's vertices. Rows of NaN, where a scanner saw nothing, are left out."""
    with _parsing(source) as geometry:
        seen = geometry.vertices[~np.isnan(geometry.vertices).any(1)]
        if not len(seen):
            raise RefusedError("is not a cloud in PLY, XYZ, PTS or NPY, or has no points")
        return seen


@contextlib.contextmanager
def _parsing(source: Source) -> Iterator[Geometry]:
    """Errors within the block name the file too. Numbers that overflow are refused later."""
    if isinstance(source, str) and "://" in source:
        raise ValueError(f"{source!r} is a URL, and only local files are read; download it first")
    path = path_of(source)
    with reading(source) as file, naming_faults(source), np.errstate(all="ignore"):
        yield _parse(_content(file), path and path.parent)


def _content(stored: IO[bytes]) -> bytes:
    check_bytes(size := stored.seek(0, io.SEEK_END))
    stored.seek(0)
    if (file := unpacking(stored)) is stored:
        return file.read()
    content, limit = io.BytesIO(), min(MAX_BYTES, _ALWAYS_UNPACKED + _MOST_GROWTH * size)
    while content.write(file.read(2**20)):
        if content.tell() > limit:
            raise RefusedError(
                f"unpacks to more than its limit of {limit:,} bytes; unpack it first"
            )
    return content.getvalue()


def _parse(data: bytes, folder: Path | None) -> Geometry:
    """Tells the format by content, not by name."""
    if data.startswith(b"\x93NUMPY"):
        return read_npy(data)
    if has_length_of_binary_stl(data):
        return read_binary_stl(data)
    if data.startswith(b"glTF"):
        return read_gltf(data, folder)
    if is_binary_ply(data):
        return read_ply(data)
    if is_binary_off(data):
        return read_off(data)
    if not is_ply(data):
        refuse_other_formats(data, _FORMATS)
        if is_binary(data):
            return read_binary_stl(data)
    return _parse_text(plain_bytes(data), folder)


def _parse_text(text: bytes, folder: Path | None) -> Geometry:
    if re.match(rb"\s*\{", text):
        return read_gltf(text, folder)
    if is_ply(text):
        return read_ply(text)
    if is_text_stl(text):
        return read_text_stl(text)
    if is_off(text) or is_off_without_keyword(text):
        return read_off(text)
    return read_obj(text) if is_obj(text) else Geometry(read_table(decoded(text)))
