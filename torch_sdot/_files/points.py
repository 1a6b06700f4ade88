"""Files that hold only points: tables of text such as XYZ, PTS and CSV, and NPY."""

import array
import csv
import io
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from .._devices import Array
from .streams import RefusedError, npy_header

MAX_SAMPLES = 10_000_000
_MOST_COLUMNS = 16  # coordinates, normals, colours and a few more
_LONGEST_HEADER = 100_000  # characters
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A)|//).*")  # but not a spreadsheet's #VALUE!
_NUMBER = re.compile(r"(?i)[-+]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?|nan|inf)")


def _check_count(count: int) -> None:
    if count > MAX_SAMPLES:
        raise RefusedError(f"has more than the limit of {MAX_SAMPLES:,} points; keep a sample")


def read_npy(data: bytes) -> Array:
    file = io.BytesIO(data)
    shape, dtype = npy_header(file)
    names = [name for name in dtype.names or () if name.lower() in ("x", "y", "z")]
    is_table = len(shape) == 2 and 2 <= shape[1] <= _MOST_COLUMNS and dtype.kind in "iuf"
    if not (is_table or (len(shape) == 1 and len(names) > 1)):
        raise RefusedError(
            f"holds {dtype} of shape {list(shape)}, but a cloud is numbers of shape [M, 2] or "
            "[M, 3], with any further columns after those"
        )
    _check_count(shape[0])
    if math.prod(shape) * dtype.itemsize > len(data):
        raise EOFError(f"its header promises {shape[0]:,} points")
    rows = np.load(file)
    if names:
        rows = np.stack([rows[name] for name in sorted(names, key=str.lower)], 1)
    return rows[:, :3].astype(float)


def is_table(text: str) -> bool:
    return _layout(text) is not None


def read_table(text: str) -> Array:
    """The coordinates are the columns named x, y and z, or else the first. A whole number on its
    own counts the rows that follow, as in PTS."""
    layout = _layout(text)
    assert layout is not None
    start, separator, columns = layout
    _check_count(text.count("\n") // 2)  # every other line may be blank
    coordinates, width, promised = array.array("d"), 0, 0
    for number, line in _lines(text):
        fields = _fields(line, separator)
        if len(fields) == 1 and fields[0].isdecimal():
            promised = int(fields[0]) + (promised if number >= start else 0)
        elif fields and (number >= start or _is_damaged_row(fields)):
            width = width or len(fields)
            columns = columns or range(min(width, 3))
            try:
                if len(fields) != width:
                    raise ValueError
                coordinates.extend([float(fields[k].replace(",", ".")) for k in columns])
            except (ValueError, IndexError):
                raise RefusedError(
                    f"has {line[:80]!r} in line {number}, where a row of {width} plain numbers "
                    "should be; mend that line, or start it with #"
                ) from None
    points = np.array(coordinates).reshape(-1, len(columns))
    _check_count(len(points))
    if promised > len(points):
        raise EOFError(f"it promises {promised:,} points, and has {len(points):,}")
    return points


def _is_damaged_row(fields: list[str]) -> bool:
    """Such a line before the first good row must not pass for a title."""
    return sum(_NUMBER.fullmatch(field.strip()) is not None for field in fields[:3]) > 1


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(io.StringIO(text.replace("\u2212", "-")), 1):
        yield number, _COMMENT.sub("", line).strip("\n ")


def _fields(line: str, separator: str | None) -> list[str]:
    """Without the empty ones at the end, with which spreadsheets fill up a row."""
    if separator is None:
        return line.replace('"', "").split()
    line = line.rstrip(separator + " \t")
    if '"' in line:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(separator) if line else []


def _layout(text: str) -> tuple[int, str | None, Sequence[int]] | None:
    """The number of the first row's line, its separator, and the named columns if there are any."""
    header = text[:_LONGEST_HEADER].split("\n")
    names: list[str] = []
    for number, line in _lines(text[:_LONGEST_HEADER]):
        # Commas separate fields unless something else does. They are decimal commas then.
        for separator in (";", "|", None, ",", "\t"):
            fields = [field.strip() for field in _fields(line, separator)]
            columns = [names.index(axis) for axis in "xyz" if axis in names]
            if len(fields) != len(names):
                columns = []
            needed = [fields[k] for k in columns] or fields[:2]
            if (
                len(needed) > 1
                and all(map(_NUMBER.fullmatch, needed))
                and not (separator is None and ", " in line)
            ):
                return number, separator, columns
        names = _names_in(header[number - 1]) or names
    return None


def _names_in(line: str) -> list[str]:
    """The names of the columns, without their units, if x and y are among them."""
    line = re.sub(r" *(\([^()]*\)|\[[^][]*\])", "", line.lower()).lstrip("#/ ")
    separator = next((mark for mark in ";|,\t" if mark in line), None)
    names = [re.sub(r".*[:_ .]", "", field.strip()) for field in _fields(line, separator)]
    return names if {"x", "y"} <= set(names) else []
