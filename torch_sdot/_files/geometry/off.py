"""Geomview's OFF, with the optional parts of its header, as text or binary."""

import re

import numpy as np

from ..._devices import Array
from ..streams import RefusedError
from .polygons import Faces, Geometry, check_counts, ranges
from .records import at_every_byte, find_records, read_promised_rows, read_rows, refuse_surplus

# The letters announce texture coordinates, colours, normals, a homogeneous coordinate, and a
# dimension other than three. In ModelNet the counts follow without a space.
_KEYWORD = re.compile(
    rb"\s*(?:#[^\r\n]*[\r\n]\s*)*(?P<extras>(?:ST|C|N){0,3})(?P<homogeneous>4?)(?P<dimension>n?)"
    rb"(?i:(?:st)?c?OFF)(?![A-Za-z])(?P<binary>[ \t]+BINARY[^\n]*\n)?"
)
_LONGEST_HEADER = 100_000
_INTEGER, _FLOAT = np.dtype(">i4"), np.dtype(">f4")


def is_off(data: bytes) -> bool:
    return _KEYWORD.match(data, 0, _LONGEST_HEADER) is not None


def is_binary_off(data: bytes) -> bool:
    return bool((keyword := _KEYWORD.match(data, 0, _LONGEST_HEADER)) and keyword["binary"])


def is_off_without_keyword(text: bytes) -> bool:
    """It differs from a table of points in that its first row counts the rows that follow."""
    first = read_rows(text, count=1)
    counts = first.numbers
    if len(counts) != 3 or not all(k.is_integer() for k in counts) or min(counts[:2] - (2, 1)) < 0:
        return False
    if counts[0] + counts[1] > len(text):
        return False
    vertices = read_rows(text, start=first.end, count=int(counts[0]), width=0)
    face = read_rows(text, start=vertices.end, count=1).numbers
    width = len(read_rows(text, start=first.end, count=1).numbers)
    return width == 3 and len(face) > 3 and 3 <= face[0] < len(face)


def read_off(data: bytes) -> Geometry:
    keyword = _KEYWORD.match(data, 0, _LONGEST_HEADER)
    if keyword and keyword["binary"]:
        return _read_binary(data, keyword)
    has_dimension, at = bool(keyword and keyword["dimension"]), keyword.end() if keyword else 0
    header: list[float] = []
    while len(header) < 2 + has_dimension:
        row = read_promised_rows(data, at, 1, "header line")
        row.require(row.widths > 0, "the numbers of vertices and faces")
        header, at = [*header, *row.numbers[:4]], row.end
    width, vertex_count, face_count = _layout(header, keyword)
    vertices = read_promised_rows(data, at, vertex_count, "vertex", width)
    places = _places(vertices.table(width), keyword)

    faces = read_promised_rows(data, vertices.end, face_count, "face")
    expected = "a count and then so many indices"
    faces.require(faces.widths > 0, expected)
    starts = faces.starts
    sizes = faces.numbers[starts]
    faces.require((sizes >= 0) & (sizes < faces.widths) & (sizes % 1 == 0), expected)
    if len(read_rows(data, start=faces.end, count=1).numbers) > 3:  # a shorter row is an edge
        refuse_surplus()
    sizes = sizes.astype(np.int64)
    return Geometry(places, Faces(faces.numbers[ranges(starts + 1, sizes)], sizes))


def _read_binary(data: bytes, keyword: re.Match[bytes]) -> Geometry:
    header = np.frombuffer(data, _INTEGER, 3 + len(keyword["dimension"]), keyword.end())
    width, vertex_count, face_count = _layout(header.tolist(), keyword)
    dimension = width - len(keyword["homogeneous"])
    extras = {b"ST": 2, b"C": 4, b"N": dimension}
    stride = width + sum(size for letters, size in extras.items() if letters in keyword["extras"])
    at = keyword.end() + header.nbytes
    rows = np.frombuffer(data, _FLOAT, vertex_count * stride, at).reshape(-1, stride)
    # A face is a list of indices, and then one of colours.
    starts, end = find_records(data, at + rows.nbytes, face_count, "face", [(4, 4), (4, 4)], ">")
    if data[end:].strip(b"\0\r\n "):
        refuse_surplus()
    integers = at_every_byte(data, _INTEGER)
    sizes = integers[starts].astype(np.int64)
    faces = Faces(integers[ranges(starts + 4, sizes, 4)], sizes)
    return Geometry(_places(rows[:, :width].astype(float), keyword), faces)


def _layout(header: list[float], keyword: re.Match[bytes] | None) -> tuple[int, int, int]:
    """The numbers of coordinates, vertices and faces."""
    dimension, vertices, faces = (header if keyword and keyword["dimension"] else [3, *header])[:3]
    if dimension not in (2, 3):
        raise RefusedError(f"has vertices in {dimension:g} dimensions; save them in two or three")
    if not all(count >= 0 and count % 1 == 0 for count in (vertices, faces)):
        raise ValueError(f"its header counts {vertices:g} vertices and {faces:g} faces")
    check_counts(int(faces), int(vertices))
    return int(dimension) + bool(keyword and keyword["homogeneous"]), int(vertices), int(faces)


def _places(rows: Array, keyword: re.Match[bytes] | None) -> Array:
    return rows[:, :-1] / rows[:, -1:] if keyword and keyword["homogeneous"] else rows
