"""Rows of numbers in text, and records of varying length in binary data."""

import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from ... import _core
from ..._devices import Array
from ..streams import RefusedError
from .polygons import MAX_VERTICES, check_counts

_MAX_NUMBERS = 2**27


class Rows(NamedTuple):
    text: bytes
    numbers: Array  # of one row after another
    widths: np.ndarray
    lines: np.ndarray  # where the line of each row starts in the text
    bad_row: int  # the first that ends at a word that is no number, or else -1
    end: int  # where the text goes on

    @property
    def starts(self) -> np.ndarray:
        """Where each row starts among the numbers."""
        return np.cumsum(self.widths, dtype=np.int64) - self.widths

    def table(self, width: int) -> Array:
        """The vertices, from rows that were read up to that width."""
        self.require(self.widths == width, f"{width} numbers with decimal points")
        return self.numbers.reshape(-1, width)

    def require(self, is_good: np.ndarray, expected: str) -> None:
        if not is_good.all():
            self.refuse(int(is_good.argmin()), expected)

    def refuse(self, row: int, expected: str) -> NoReturn:
        start = self.lines[row]
        line = re.split(rb"[\r\n]", self.text[start : start + 80])[0].decode(errors="replace")
        number = 1 + max(self.text.count(end, 0, start) for end in (b"\n", b"\r"))
        if self.is_unfinished(row):
            raise EOFError(f"it ends in the middle of line {number}, with {line!r}")
        raise RefusedError(f"has {line!r} in line {number}, where there should be {expected}")

    def is_unfinished(self, row: int) -> bool:
        return not re.compile(rb"[\r\n]").search(self.text, self.lines[row])


def read_rows(
    text: bytes,
    keyword: str = "",
    *,
    start: int = 0,
    count: int = MAX_VERTICES + 1,
    width: int = _MAX_NUMBERS + 1,
    slashes: bool = False,
) -> Rows:
    """At most `count` lines that start with the keyword, and at most `width` numbers of each."""
    rows = Rows(
        text, *_core.read_text_rows(text, keyword, start, count, width, _MAX_NUMBERS, slashes)
    )
    check_counts(vertices=len(rows.widths))
    if len(rows.numbers) > _MAX_NUMBERS:
        raise RefusedError(
            f"has more than the limit of {_MAX_NUMBERS:,} numbers; save it as binary"
        )
    return rows


def read_promised_rows(
    text: bytes, start: int, count: int, name: str, width: int = _MAX_NUMBERS + 1
) -> Rows:
    rows = read_rows(text, start=start, count=count, width=width)
    if len(rows.widths) < count:
        raise EOFError(f"its header promises {count:,} of {name}, and it has {len(rows.widths):,}")
    return rows


def find_records(
    data: bytes, start: int, count: int, name: str, fields: Sequence[tuple[int, int]], order: str
) -> tuple[np.ndarray, int]:
    """Where each starts, and where the last ends.

    A field is the bytes of a list's length, or 0 for a single item, and then the bytes of an item.
    """
    starts = _core.find_records(data, start, count, fields, order == ">")
    if len(starts) <= count:
        raise EOFError(f"its header promises {count:,} of {name}, and it has fewer")
    return starts[:-1], int(starts[-1])


def at_every_byte(data: bytes, dtype: np.dtype) -> np.ndarray:
    """A view whose index is an offset in bytes."""
    return np.ndarray(max(len(data) - dtype.itemsize + 1, 0), dtype, data, strides=(1,))


def refuse_surplus() -> NoReturn:
    raise RefusedError("has more data than its header declares; mend the counts there")
