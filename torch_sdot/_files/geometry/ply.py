"""PLY, as text or binary: polygons, triangle strips, edges or only points."""

from collections.abc import Callable

import numpy as np

from ..streams import RefusedError
from .ply_header import Element, Header, read_header
from .polygons import NO_FACES, Faces, Geometry, check_counts, ranges, windows
from .records import at_every_byte, find_records, read_promised_rows, read_rows, refuse_surplus

_LISTS = ("vertex_indices", "vertex_index")
_WANTED = {
    "vertex": ("x", "y", "z"),
    "face": _LISTS,
    "tristrips": _LISTS,
    "edge": ("vertex1", "vertex2", *_LISTS),
}

Columns = dict[str, np.ndarray | Faces]  # a list has its items and their counts


def read_ply(data: bytes) -> Geometry:
    header = read_header(data)
    check_counts(sum(element.size for element in header.elements if element.name == "face"))
    found = _read_elements(data, header)
    axes = [found.get("vertex", {}).get(axis) for axis in "xyz"]
    coordinates = [axis for axis in axes if isinstance(axis, np.ndarray)]
    if axes[0] is None or axes[1] is None or len(coordinates) < 2:
        if not any(element.size for element in header.elements):
            return Geometry(np.zeros((0, 3)))
        raise RefusedError("is PLY whose vertices have no x and y; save it without packing them")
    parts = [_faces(name, found[name]) for name in ("face", "tristrips", "edge") if name in found]
    others = [
        element.name
        for element in header.elements
        if element.size and element.name not in _WANTED
        for each in element.properties
        if each.name in _LISTS
    ]
    return Geometry(np.stack(coordinates, 1, dtype=float), Faces.joined(parts), tuple(others))


def _faces(name: str, columns: Columns) -> Faces:
    if "vertex1" in columns and "vertex2" in columns:
        return Faces.of_rows(np.stack([columns["vertex1"], columns["vertex2"]], 1))
    lists = next((column for column in columns.values() if isinstance(column, Faces)), None)
    if lists is None:
        if name == "edge":
            return NO_FACES
        raise RefusedError(f"is PLY whose element {name!r} has no list named vertex_indices")
    if name != "tristrips":
        return lists
    # Each list is a strip, and −1 starts another within it. Repeated corners join strips too.
    strips = np.insert(lists.corners.astype(float), np.cumsum(lists.sizes), -1)
    a, b, c = (triangles := windows(strips, 3)).T
    return Faces.of_rows(triangles[(triangles != -1).all(1) & (a != b) & (b != c) & (a != c)])


def _read_elements(data: bytes, header: Header) -> dict[str, Columns]:
    found: dict[str, Columns] = {}
    at = header.end
    for element in header.elements:
        if not (element.size and element.properties):
            continue
        if element.name in found and element.name in _WANTED:
            raise RefusedError(f"is PLY with the element {element.name!r} twice; join them")
        read = _text_element if header.order == "=" else _binary_element
        found[element.name], at = read(data, at, element, header.order)
    if header.order == "=":
        is_longer = len(read_rows(data, start=at, count=1).numbers) > 0
    else:
        is_longer = bool(data[at:].strip(b"\0\x1a\t\r\n "))
    if is_longer:
        refuse_surplus()
    return found


def _text_element(text: bytes, at: int, element: Element, _: str) -> tuple[Columns, int]:
    rows = read_promised_rows(text, at, element.size, element.name)
    starts = rows.starts
    ends = starts + rows.widths

    def require(is_good: np.ndarray) -> None:
        rows.require(is_good, f"a whole {element.name}, in numbers with decimal points")

    def values(dtype: np.dtype, places: np.ndarray) -> np.ndarray:
        return rows.numbers[places]

    columns = _columns(element, starts, values, lambda _: 1, lambda places: require(places <= ends))
    return columns, rows.end


def _binary_element(data: bytes, at: int, element: Element, order: str) -> tuple[Columns, int]:
    fields = [
        (0 if each.length_dtype is None else each.length_dtype.itemsize, each.dtype.itemsize)
        for each in element.properties
    ]
    starts, end = find_records(data, at, element.size, element.name, fields, order)

    def values(dtype: np.dtype, places: np.ndarray) -> np.ndarray:
        return at_every_byte(data, dtype)[places]

    return _columns(element, starts, values, lambda dtype: dtype.itemsize, lambda _: None), end


def _columns(
    element: Element,
    places: np.ndarray,
    values: Callable[[np.dtype, np.ndarray], np.ndarray],
    size_of: Callable[[np.dtype], int],
    check_reach: Callable[[np.ndarray], None],
) -> Columns:
    """Goes through the properties of all records at once, from the places where they start."""
    columns: Columns = {}
    for name, dtype, length_dtype in element.properties:
        sizes: np.ndarray | int = 1
        if length_dtype is not None:
            check_reach(places + size_of(length_dtype))
            # Whatever is no count reaches beyond any record.
            lengths = values(length_dtype, places)
            sizes = np.where((lengths >= 0) & (lengths < 2**31), lengths, np.int64(2**31))
            places, sizes = places + size_of(length_dtype), sizes.astype(np.int64, copy=False)
        following = places + sizes * size_of(dtype)
        check_reach(following)
        if name in _WANTED.get(element.name, ()):
            if isinstance(sizes, int):
                columns[name] = values(dtype, places)
            else:
                columns[name] = Faces(values(dtype, ranges(places, sizes, size_of(dtype))), sizes)
        places = following
    return columns
