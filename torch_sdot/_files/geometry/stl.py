"""STL, as text or binary."""

import re

import numpy as np

from ..streams import RefusedError
from .content import Content
from .polygons import Faces, Geometry
from .records import COMMENTS, read_rows

_HEADER = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])
_LEAST_COUNT_IN_TEXT = 2**27  # what any four characters come to


def _promised(head: bytes) -> int:
    return int.from_bytes(head[_HEADER - 4 : _HEADER], "little")


def is_binary_stl(content: Content) -> bool:
    """It has no mark, so its first corners must be ordinary numbers, or its length must fit.

    Every other facet starts in the middle of four bytes, so bare rows of floats do not pass.
    """
    count, present = _promised(content.head), (len(content.head) - _HEADER) // _FACET.itemsize
    if present < 0 or count >= _LEAST_COUNT_IN_TEXT:
        return False
    facets = np.frombuffer(content.head, _FACET, min(count or present, present), _HEADER)
    sizes = np.abs(facets["corners"][facets["corners"] != 0])
    is_ordinary = len(sizes) > 0 and ((sizes > 1e-35) & (sizes < 1e15)).all()
    return bool(is_ordinary) or content.size == _HEADER + _FACET.itemsize * count


def read_binary_stl(content: Content) -> Geometry:
    """Some programs count too few facets, or none. Others add padding or a text after the last."""
    count = _promised(content.head)
    content.check_counts(count, 3 * count)
    data, end = content.data, _HEADER + _FACET.itemsize * count
    if end > len(data):
        raise EOFError(f"as a binary STL, it promises {count:,} facets, and has fewer")
    more, odd_bytes = divmod(len(data) - end, _FACET.itemsize)
    if more and not re.compile(rb"[ -~\s]*[\0\x1a]*").fullmatch(data, end):
        if data[len(data) - odd_bytes :].strip(b"\0\x1a\r\n "):
            raise RefusedError(
                f"is a binary STL with {len(data) - end:,} bytes after its {count:,} facets that "
                "are not whole facets either; save it again"
            )
        count += more
    content.check_counts(count, 3 * count)
    corners = np.frombuffer(data, _FACET, count, _HEADER)["corners"].astype(float)
    return Geometry(corners.reshape(-1, 3), Faces.of_rows(np.arange(3 * count).reshape(-1, 3)))


def is_text_stl(content: Content) -> object:
    return re.match(COMMENTS + rb"(?i:solid)", content.text_head)


def read_text_stl(content: Content) -> Geometry:
    text = content.text()
    vertices, facets = read_rows(text, "vertex", width=3), read_rows(text, "facet", width=0)
    places = vertices.table(3)
    last = max([0, *vertices.lines[-1:], *facets.lines[-1:]])
    if not re.compile(rb"(?i)end ?solid|endfacet\s*(end\s*)?[\0\x1a]*\Z").search(text, last):
        raise EOFError("a facet or the solid does not end")
    firsts = np.searchsorted(vertices.lines, facets.lines)
    if len(places) and not (len(firsts) and firsts[0] == 0):
        vertices.refuse(0, "the start of a facet")
    # A few programs write polygons.
    return Geometry(places, Faces(np.arange(len(places)), np.diff(firsts, append=len(places))))
