"""STL, as text or binary."""

import re

import numpy as np

from ..._devices import Array
from ..streams import RefusedError
from .polygons import Faces, Geometry, check_counts
from .records import read_rows

_HEADER = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])


def _promised(data: bytes) -> int:
    return int.from_bytes(data[_HEADER - 4 : _HEADER], "little")


def has_length_of_binary_stl(data: bytes) -> bool:
    """The header may hold any text, even the first word of another format."""
    return len(data) == _HEADER + _FACET.itemsize * _promised(data)


def read_binary_stl(data: bytes) -> Geometry:
    """Some programs count too few facets, or none. Others add padding or a text after the last."""
    count = _promised(data)
    end = _HEADER + _FACET.itemsize * count
    if end > len(data):
        raise RefusedError("is a truncated binary STL, or not a mesh")
    more, odd_bytes = divmod(len(data) - end, _FACET.itemsize)
    if more and not re.compile(rb"[ -~\s]*[\0\x1a]*").fullmatch(data, end):
        if data[len(data) - odd_bytes :].strip(b"\0\x1a\r\n "):
            raise RefusedError(
                f"is not a mesh, or is a binary STL with {len(data) - end:,} bytes after its "
                f"{count:,} facets that are not whole facets either; save it again"
            )
        count += more
    check_counts(count)
    return _soup(np.frombuffer(data, _FACET, count, _HEADER)["corners"].astype(float))


def is_text_stl(text: bytes) -> bool:
    return re.match(rb"(?i)\s*(#[^\r\n]*[\r\n]\s*)*solid", text[:20_000]) is not None


def read_text_stl(text: bytes) -> Geometry:
    vertices, facets = read_rows(text, "vertex", width=3), read_rows(text, "facet", width=0)
    places = vertices.table(3)
    last = max([0, *vertices.lines[-1:], *facets.lines[-1:]])
    if not re.compile(rb"(?i)end ?solid|endfacet\s*(end\s*)?\Z").search(text, last):
        raise EOFError("a facet or the solid does not end")
    firsts = np.searchsorted(vertices.lines, facets.lines)
    if len(places) and not (len(firsts) and firsts[0] == 0):
        vertices.refuse(0, "the start of a facet")
    # A few programs write polygons.
    return Geometry(places, Faces(np.arange(len(places)), np.diff(firsts, append=len(places))))


def _soup(corners: Array) -> Geometry:
    faces = np.arange(3 * len(corners)).reshape(-1, 3)
    return Geometry(corners.reshape(-1, 3), Faces.of_rows(faces))
