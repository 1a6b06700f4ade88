"""PLY, as text or binary: polygons, triangle strips, edges or only points."""

import re

import numpy as np

from ..streams import RefusedError
from .content import Content
from .elements import SURPLUS, TEXT, Element, Property, Values, read_elements
from .polygons import NO_FACES, Faces, Geometry, check_counts, windows
from .records import COMMENTS

_MOST_PROPERTIES = 4096
_ORDERS = {"ascii": TEXT, "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"},
    **{"long": "i4", "ulong": "u4", "half": "f2", "float": "f4", "double": "f8"},
}
_LISTS, _JOINS = ("vertex_indices", "vertex_index"), ("face", "tristrips", "edge")
BINARY_MARK = COMMENTS + rb"(?i:ply\s.{0,20000}?format[ \t]+binary_)"


def is_text_ply(content: Content) -> object:
    return re.match(COMMENTS + rb"(?i:ply)\s", content.text_head)


def read_ply(content: Content) -> Geometry:
    is_binary = re.match(BINARY_MARK, content.head, re.DOTALL)
    order, elements, end = _header(content.head if is_binary else content.text_head)
    if order != TEXT and not is_binary:
        raise RefusedError("is binary PLY that was saved again as text, which spoils its numbers")
    sizes = {element.name: element.size for element in elements}
    content.check_counts(sizes.get("face", 0), sizes.get("vertex", 0))
    data = content.data if is_binary else content.text()
    found, rest = read_elements(data, end, elements, order, (*"xyz", "vertex1", "vertex2", *_LISTS))
    if rest:
        raise RefusedError(SURPLUS)
    vertices = {k: v for k, v in found.pop("vertex", {}).items() if isinstance(v, np.ndarray)}
    if not {"x", "y"} <= vertices.keys():
        raise RefusedError("is PLY without vertices, or with packed ones that have no x and y")
    parts = [_faces(name, found[name]) for name in _JOINS if name in found]
    if not (parts or content.is_cloud) and (others := [name for name in found if found[name]]):
        raise RefusedError(f"has no faces but the element {others[0]!r}, which cannot be read")
    axes = [vertices[axis] for axis in "xyz" if axis in vertices]
    return Geometry(np.stack(axes, 1, dtype=float), Faces.joined(parts))


def _header(head: bytes) -> tuple[str, list[Element], int]:
    """The order of bytes, the elements, and the end. A line without a keyword is a remark."""
    if not (last := re.search(rb"(?i)[\r\n][ \t]*end_header[ \t]*(\r*\n|\r|\Z)", head)):
        raise EOFError("its header does not end")
    order, elements = "", list[Element]()
    for line in head[: last.start()].lower().splitlines():
        match words := line.decode(errors="replace").split():
            case ["format", name, *_] if not order:
                order = name
            case ["element", name, size, *_] if size.isdecimal():
                check_counts(vertices=int(size))
                elements.append(Element(name, int(size), []))
            case ["property", "list", length, kind, name, *_] if elements:
                elements[-1].properties.append(Property(name, _dtype(kind), _dtype(length)))
            case ["property", kind, name, *_] if elements:
                elements[-1].properties.append(Property(name, _dtype(kind)))
            case ["element" | "property", *_]:
                raise ValueError(f"its header has the line {' '.join(words)[:80]!r}")
    if order not in _ORDERS:
        raise RefusedError(f"is PLY in the format {order!r}; save it as text or plain binary")
    if sum(1 + len(element.properties) for element in elements) > _MOST_PROPERTIES:
        raise RefusedError(f"has more than the limit of {_MOST_PROPERTIES:,} properties")
    for name in ("vertex", *_JOINS):
        if sum(each.name == name and each.size > 0 for each in elements) > 1:
            raise RefusedError(f"is PLY with the element {name!r} twice; join them")
    return _ORDERS[order], elements, last.end()


def _dtype(name: str) -> np.dtype:
    if name not in _TYPES and not re.fullmatch(r"u?int8|(u?int|float)(16|32|64)", name):
        raise RefusedError(f"has a property of the type {name!r}, which PLY does not define")
    return np.dtype(_TYPES.get(name, name))


def _faces(name: str, values: Values) -> Faces:
    if "vertex1" in values and "vertex2" in values:
        return Faces.of_rows(np.stack([values["vertex1"], values["vertex2"]], 1))
    lists = next((each for each in values.values() if isinstance(each, Faces)), NO_FACES)
    if lists is NO_FACES and name != "edge":
        raise RefusedError(f"is PLY whose element {name!r} has no list named vertex_indices")
    if name != "tristrips":
        return lists
    # Each list is a strip, and −1 starts another within it. Repeated corners join strips too.
    strips = np.insert(lists.corners.astype(float), np.cumsum(lists.sizes), -1)
    a, b, c = (triangles := windows(strips, 3)).T
    return Faces.of_rows(triangles[(triangles != -1).all(1) & (a != b) & (b != c) & (a != c)])
