"""Tables of points in text, such as XYZ, PTS and CSV."""

import array
import csv
import io
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..._devices import Array
from ..streams import RefusedError
from .polygons import check_samples

_LONGEST_HEADER, _LONGEST_NAMES = 100_000, 4000  # characters
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A)|//).*")  # but not a spreadsheet's #VALUE!
_NUMBER = re.compile(r"(?i)[-+]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?|nan|inf)")


def read_table(text: str) -> Array:
    """The coordinates are the columns named x, y and z, or else the first. A whole number on its
    own counts the rows that follow, as in PTS. A text that is no table has no points."""
    if (layout := _layout(text)) is None:
        return np.zeros((0, 3))
    start, separator, columns = layout
    check_samples(text.count("\n") // 2)  # every other line may be blank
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
    check_samples(len(points))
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
        names = _names_in(header[number - 1][:_LONGEST_NAMES]) or names
    return None


def _names_in(line: str) -> list[str]:
    """The names of the columns, without their units, if x and y are among them."""
    line = re.sub(r" *(\([^()]*\)|\[[^][]*\])", "", line.lower()).lstrip("#/ ")
    separator = next((mark for mark in ";|,\t" if mark in line), None)
    names = [re.split(r"[:_ .]", field.strip())[-1] for field in _fields(line, separator)]
    return names if {"x", "y"} <= set(names) else []
