"""Tables of points in text, such as XYZ, PTS and CSV."""

import array
import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from ..streams import RefusedError
from .columns import UNITS, coordinate_columns, plain_name, refuse_labels
from .content import Content
from .polygons import MAX_SAMPLES, Geometry, check_samples
from .records import read_rows

_SEPARATORS = (";", "|", "\t", None, ",")  # commas are decimal commas if another does as well
_NUMBER = re.compile(r"(?i)\s*[-+]?((\d+(\.\d*|,\d+)?|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)\s*")
_WINDOWS_NAN = re.compile(r"1[.,]#([IQS][NO]|[JR]\b)\w*|nan\(\w*\)")
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A)|//).*")  # but not a spreadsheet's #VALUE!
_NO_TITLE = re.compile(r"[<$]|[A-Z_]{3,} +[\d.]|.*[{\[]$")  # markup, or a keyword and its count


class _Layout(NamedTuple):
    separator: str | None
    cells: dict[int, tuple[str, ...]]  # a sample of each column that is not empty
    width: int  # with the empty ones
    start: int  # the index of the first row's line
    names: list[str]  # empty without a header


def read_table(content: Content) -> Geometry:
    """A whole number on its own counts the rows that follow, as in PTS."""
    layout = layout_of(content)
    assert layout
    separator, cells, most, start, names = layout
    columns = coordinate_columns(
        names, {k: _count(c) > 0 for k, c in cells.items()}, content.columns
    )
    decimal_mark = "." if any("." in "".join(cells.get(k, ())) for k in columns) else ","
    text, least = content.text(), 1 + max(cells)
    check_samples(len(read_rows(text, count=MAX_SAMPLES + start + 1, width=0).widths) - start)
    coordinates, promised = array.array("d"), 0
    for index, line in enumerate(map(_cleaned, _lines(text))):
        if line.isdecimal():
            promised = int(line) + (promised if index >= start else 0)
        elif index >= start and any(fields := _fields(line, separator)):
            try:
                if len(fields) < least or any(fields[most:]) or fields[0] == "Total":
                    raise ValueError
                coordinates.extend([float(fields[k].replace(decimal_mark, ".")) for k in columns])
            except (ValueError, IndexError):
                raise RefusedError(
                    f"has {line[:80]!r} in line {index + 1}, where a point in a row of {least} "
                    "plain numbers should be; mend that line, or start it with #"
                ) from None
    points = np.array(coordinates).reshape(-1, len(columns))
    if promised > len(points):
        raise EOFError(f"it promises {promised:,} points, and has {len(points):,}")
    refuse_labels(points, names, len(cells), content.columns)
    return Geometry(points)


def _lines(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), "utf-8")


def _cleaned(line: str) -> str:
    if "#" in line or "/" in line or "(" in line:
        line = _COMMENT.sub("", _WINDOWS_NAN.sub("nan", line))
    return line.strip("\n \0\x1a")


def _fields(line: str, separator: str | None) -> list[str]:
    if separator and '"' in line:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.replace('"', "").split(separator)


def _count(fields: Sequence[str]) -> int:
    return sum(_NUMBER.fullmatch(field) is not None for field in fields)


def layout_of(content: Content) -> _Layout | None:
    """None unless most of the first lines, after any titles, are rows of one width."""
    raw = [line[:4000].replace("\0", "") for line in islice(_lines(content.text_head), 2000)]
    lines = list(map(_cleaned, raw))
    filled = [k for k, line in enumerate(lines) if re.search(r"\w", line)]
    filled = filled[:: len(filled) // 32 + 1]
    samples = defaultdict(list)
    for separator, k in product(_SEPARATORS, filled):
        if (separator or "") in lines[k] and _count(row := _fields(lines[k], separator)) > 1:
            samples[separator, len(row)].append(row)
    if not samples:
        return None
    # The best way to split finds most numbers, and then leaves the fewest other words.
    words = {
        way: [field for row in rows for field in row if field] for way, rows in samples.items()
    }
    separator, width = max(words, key=lambda way: (_count(words[way]), -len(words[way])))
    sample = samples[separator, width]
    cells = {k: column for k, column in enumerate(zip(*sample, strict=True)) if any(column)}
    # A damaged row must not pass for a title, so any line that is much like a row is the first.
    for start, row in enumerate(_fields(line, separator) for line in lines):  # noqa: B007
        if _count(row[:3]) > 1 or (len(row) == width and _count(row) >= min(2, width - 1)):
            break
    titles = [_names(line, separator) for line in raw[:start] if re.search(r"[^\s,;|]", line)]
    sought = {"x", *(plain_name(each) for each in content.columns or () if isinstance(each, str))}
    headers = [names for names in titles if sought & {*map(plain_name, names)}] or titles[-1:]
    names = next((names for names in headers[::-1] if max(cells) < len(names) <= width), [])
    is_foreign = 2 * len(sample) < sum(k >= start for k in filled)
    is_foreign |= any(map(_NO_TITLE.match, lines[:start]))
    if is_foreign and not (content.columns or "x" in map(plain_name, names)):
        return None
    if not names and _is_header_of_pandas(row, sample[-1], separator):
        start, names = start + 1, row
    return _Layout(separator, cells, width, start, names)


def _names(line: str, separator: str | None) -> list[str]:
    """A header may be a comment, and may have another separator than the rows."""
    line = UNITS.sub("", line).lstrip("#/ ").rstrip(";|, \t\n")
    marks = (mark for mark in (separator, *";|\t,") if mark and mark in line)
    return _fields(line, next(marks, None))


def _is_header_of_pandas(row: list[str], later: list[str], separator: str | None) -> bool:
    """It numbers the columns, perhaps after an empty name for the index."""
    numbers = row[not row[0] :]
    if numbers != [str(k) for k in range(len(numbers))]:
        return False
    has_fractions = not all(re.fullmatch(r"-?\d+", field) for field in later[:3])
    if row[0] and has_fractions != bool(separator):
        raise RefusedError(
            f"starts with the row {', '.join(row)}, which may number its columns or be a point; "
            "delete it, or write its 0 as 0.0"
        )
    return bool(separator)
