"""Wavefront OBJ."""

import re

import numpy as np

from ..streams import RefusedError
from .content import Content
from .polygons import MAX_FACES, Faces, Geometry, check_counts, windows
from .records import Rows, read_rows


def is_obj(content: Content) -> object:
    """It has no mark, so a line of its head must start a vertex, a normal or the like."""
    vertex = rb"(?i)[\r\n][ \t]*v[nt]?([ \t]+[-+]?[.,]?\d[-+.,\de]*){2}"
    return re.search(vertex, b"\n" + content.text_head)


def read_obj(content: Content) -> Geometry:
    text = content.text()
    vertices = read_rows(text, "v", width=3)
    if b"surf" in text and _has(text, "surf"):
        raise RefusedError("has free-form surfaces; export them as polygons")
    places, faces = vertices.table(3), _elements(text, "f", 3, vertices)
    if faces.sizes.max(initial=0) >= 3:
        return Geometry(places, faces)
    if _has(text, "curv"):
        raise RefusedError("has free-form curves; export them as polylines")
    corners, sizes = _elements(text, "l", 2, vertices)
    line_of = np.repeat(np.arange(len(sizes)), sizes)
    segments = windows(corners, 2)[line_of[1:] == line_of[:-1]]
    return Geometry(places, Faces.joined([faces, Faces.of_rows(segments)]))


def _has(text: bytes, keyword: str) -> bool:
    return len(read_rows(text, keyword, count=1).widths) > 0


def _elements(text: bytes, keyword: str, least: int, vertices: Rows) -> Faces:
    rows = read_rows(text, keyword, count=MAX_FACES + 1, slashes=True)
    check_counts(len(rows.widths))
    if rows.bad_row >= 0:
        rows.refuse(rows.bad_row, "indices of vertices")
    # Without counts, an element that is too short and has no line end is the only sign of a cut.
    if len(rows.widths) and rows.widths[-1] < least and rows.is_unfinished(-1):
        rows.refuse(-1, f"{least} indices")
    corners = rows.numbers
    if (is_relative := corners < 0).any():  # these count back from the latest vertex
        known = np.searchsorted(vertices.lines, rows.lines)
        corners[is_relative] += 1 + np.repeat(known, rows.widths)[is_relative]
    corners -= 1
    return Faces(corners, rows.widths)
