"""Records of numbers and lists, as text or binary. PLY declares them, and OFF implies them."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from .polygons import Faces, ranges
from .records import read_rows

TEXT = "="  # in place of an order of bytes
SURPLUS = "has more data than its header declares; mend the counts there"


class Property(NamedTuple):
    name: str
    dtype: np.dtype
    length_dtype: np.dtype | None = None  # for a list


class Element(NamedTuple):
    name: str
    size: int
    properties: list[Property]


Values = dict[str, Any]  # an array for a number, and `Faces` for a list


def read_elements(
    data: bytes, at: int, elements: Sequence[Element], order: str, wanted: Collection[str]
) -> tuple[dict[str, Values], int]:
    """The wanted properties of each element, and how long a row or how many bytes follow."""
    found = {}
    for element in elements:
        if element.size and element.properties:
            found[element.name], at = _read_element(data, at, element, order, wanted)
    if order == TEXT:
        return found, len(read_rows(data, start=at, count=1).numbers)
    return found, len(data[at:].strip(b"\0\x1a\t\r\n "))


def _read_element(
    data: bytes, at: int, element: Element, order: Any, wanted: Collection[str]
) -> tuple[Values, int]:
    """Goes through the properties of all records at once, from the places where they start."""
    rows = read_rows(data, start=at, count=element.size) if order == TEXT else None

    def size_of(dtype: np.dtype | None) -> int:
        return 0 if dtype is None else 1 if rows else dtype.itemsize

    def values(dtype: np.dtype, places: np.ndarray) -> np.ndarray:
        if rows:
            return rows.numbers.take(places, mode="clip") if len(rows.numbers) else 0 * places
        count = max(len(data) - dtype.itemsize + 1, 0)  # one number starts at every byte
        return np.ndarray(count, dtype.newbyteorder(order), data, strides=(1,))[places]

    fields = [(size_of(each.length_dtype), size_of(each.dtype)) for each in element.properties]
    starts = (
        rows.starts if rows else _core.find_records(data, at, element.size, fields, order == ">")
    )
    if len(starts) <= element.size:
        raise EOFError(f"its header promises {element.size:,} of {element.name}, and it has fewer")
    found, places = Values(), starts[:-1]
    for (name, dtype, length_dtype), (before, step) in zip(element.properties, fields, strict=True):
        sizes: Any = 1
        if length_dtype is not None:
            lengths, places = values(length_dtype, places), places + before
            sizes = lengths.astype(np.int64).clip(0, 2**31)
        following = places + sizes * step
        if rows:
            rows.require(following <= starts[1:], f"a whole {element.name}, with decimal points")
        if length_dtype is not None and (sizes != lengths).any():
            raise ValueError(f"a list of a {element.name} has a length that is no count")
        if name in wanted and length_dtype is None:
            found[name] = values(dtype, places)
        elif name in wanted:
            found[name] = Faces(values(dtype, ranges(places, sizes, step)), sizes)
        places = following
    return found, rows.end if rows else int(starts[-1])
