"""The header of a PLY file, as exporters write it."""

import re
from typing import NamedTuple

import numpy as np

from ..streams import RefusedError
from .polygons import check_counts

_LONGEST = 2**20
_MOST_PROPERTIES = 4096
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"},
    **{"long": "i4", "ulong": "u4", "half": "f2", "float": "f4", "double": "f8"},
    **{f"{kind}{bits}": f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)},
    **{f"float{bits}": f"float{bits}" for bits in (16, 32, 64)},
}


class Property(NamedTuple):
    name: str
    dtype: np.dtype
    length_dtype: np.dtype | None = None  # for a list


class Element(NamedTuple):
    name: str
    size: int
    properties: list[Property]


class Header(NamedTuple):
    order: str  # of bytes, or "=" for text
    elements: list[Element]
    end: int


def is_ply(data: bytes) -> bool:
    return re.match(rb"(?i)\s*(#[^\r\n]*[\r\n]\s*)*ply\s", data[:20_000]) is not None


def is_binary_ply(data: bytes) -> bool:
    return is_ply(data) and bool(re.search(rb"(?i)[\r\n][ \t]*format[ \t]+binary", data[:20_000]))


def read_header(data: bytes) -> Header:
    """A line that starts with no keyword is a remark."""
    last = re.compile(rb"(?i)[\r\n][ \t]*end_header[ \t]*(\r*\n|\r|\Z)").search(data, 0, _LONGEST)
    if not last:
        raise EOFError("its header does not end")
    order, elements, lines = "", list[Element](), data[: last.start()].lower().splitlines()
    for line in lines:
        match line.decode("ascii", "replace").split():
            case ["format", name, *_] if not order:
                if name not in _ORDERS:
                    raise RefusedError(f"is PLY in the format {name!r}; save it as plain binary")
                order = _ORDERS[name]
            case ["element", name, size, *_] if size.isdecimal():
                check_counts(vertices=int(size))
                elements.append(Element(name, int(size), []))
            case ["property", "list", length, kind, name, *_] if elements:
                elements[-1].properties.append(
                    Property(name, _dtype(kind, order), _dtype(length, order))
                )
            case ["property", kind, name, *_] if elements:
                elements[-1].properties.append(Property(name, _dtype(kind, order)))
            case ["element" | "property", *_]:
                raise ValueError(
                    f"its header has the line {line.decode('ascii', 'replace')[:80]!r}"
                )
    if not order:
        raise ValueError("its header names no format")
    if sum(1 + len(element.properties) for element in elements) > _MOST_PROPERTIES:
        raise RefusedError(f"has more than the limit of {_MOST_PROPERTIES:,} properties")
    return Header(order, elements, last.end())


def _dtype(name: str, order: str) -> np.dtype:
    if name not in _TYPES:
        raise RefusedError(f"has a property of the type {name!r}, which PLY does not define")
    return np.dtype(order + np.dtype(_TYPES[name]).str[1:])
