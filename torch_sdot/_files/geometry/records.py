"""Rows of numbers in text."""

import re
from typing import NamedTuple, NoReturn

import numpy as np

from ... import _core
from ..._devices import Array
from ..streams import RefusedError
from .polygons import MAX_VERTICES, check_counts

COMMENTS = rb"\s*(?:#[^\r\n]*[\r\n]\s*)*"  # what may come before the first word of a format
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
        """Where each row starts among the numbers, and then where the last ends."""
        return np.insert(np.cumsum(self.widths, dtype=np.int64), 0, 0)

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
    found = _core.read_text_rows(text, keyword, start, count, width, _MAX_NUMBERS, slashes)
    check_counts(vertices=len((rows := Rows(text, *found)).widths))
    if len(rows.numbers) > _MAX_NUMBERS:
        raise RefusedError(f"is past the limit of {_MAX_NUMBERS:,} numbers; save it as binary")
    return rows
