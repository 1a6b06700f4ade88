"""Geomview's OFF, with the optional parts of its header, as text or binary."""

import re

import numpy as np

from ..streams import RefusedError
from .content import Content
from .elements import SURPLUS, TEXT, Element, Property, read_elements
from .polygons import NO_FACES, Geometry
from .records import COMMENTS, read_rows

# The letters announce texture coordinates, colours, normals, a homogeneous coordinate, and a
# dimension other than three. In ModelNet the counts follow without a space.
_KEYWORD = re.compile(
    COMMENTS + rb"(?:(?P<extras>(?:ST|C|N){0,3})(?P<homogeneous>4?)(?P<dimension>n?)"
    rb"(?P<off>(?i:(?:st)?c?OFF))(?![A-Za-z])(?P<binary>[ \t]+BINARY[^\n]*\n)?)?"
)
_INTEGER, _FLOAT = np.dtype(">i4"), np.dtype(">f4")


def is_off(content: Content) -> bool:
    """Without its keyword, it differs from a table in that its first row counts the others."""
    if _keyword(content.text_head)[0]["off"]:
        return True
    first = read_rows(content.text_head, count=2)
    counts = first.numbers[:3]
    if first.widths.tolist() != [3, 3] or (counts % 1).any() or not all(counts[:2] >= (2, 1)):
        return False
    text = content.text() if counts[0] + counts[1] < content.size else b""
    vertices = read_rows(text, count=min(1 + int(counts[0]), len(text)), width=0)
    face = read_rows(text, start=vertices.end, count=1).numbers
    return len(face) > 3 and 3 <= face[0] < len(face)


def _keyword(head: bytes) -> tuple[dict[str, bytes], int]:
    found = _KEYWORD.match(head)
    assert found  # all of it is optional
    return found.groupdict(b""), found.end()


def read_off(content: Content) -> Geometry:
    is_binary = bool(_keyword(content.head)[0]["binary"])
    keyword, at = _keyword(content.head if is_binary else content.text_head)
    header: list[float] = [] if keyword["dimension"] else [3]
    if is_binary:
        counts = np.frombuffer(content.head, _INTEGER, 4 - len(header), at)
        header, at = header + counts.tolist(), at + counts.nbytes
    while len(header) < 3:
        if not len((row := read_rows(content.text_head, start=at, count=1, width=4)).numbers):
            raise EOFError("its header does not count its vertices and faces")
        header, at = header + row.numbers.tolist(), row.end
    if header[0] not in (2, 3):
        raise RefusedError(f"has vertices in {header[0]:g} dimensions; save them in two or three")
    if not all(count >= 0 and count % 1 == 0 for count in header[1:3]):
        raise ValueError(f"its header counts {header[1]:g} vertices and {header[2]:g} faces")
    dimension, vertex_count, face_count = map(int, header[:3])
    content.check_counts(face_count, vertex_count)
    axes = "xyz"[:dimension] + "w" * len(keyword["homogeneous"])
    extras = {b"ST": 2, b"C": 4, b"N": dimension} if is_binary else {}  # a row of text just ends
    unused = "-" * sum(size for letters, size in extras.items() if letters in keyword["extras"])
    lists = [Property(name, _INTEGER, _INTEGER) for name in ("corners", "colours")[: 1 + is_binary]]
    elements = [
        Element("vertex", vertex_count, [Property(name, _FLOAT) for name in axes + unused]),
        Element("face", face_count, lists),
    ]
    data, order = (content.data, ">") if is_binary else (content.text(), TEXT)
    found, rest = read_elements(data, at, elements, order, (*axes, "corners"))
    if rest > (0 if is_binary else 3):  # a shorter row is an edge
        raise RefusedError(SURPLUS)
    rows = np.stack([found["vertex"][axis] for axis in axes], 1, dtype=float)
    places = rows[:, :-1] / rows[:, -1:] if keyword["homogeneous"] else rows
    return Geometry(places, found.get("face", {}).get("corners", NO_FACES))
