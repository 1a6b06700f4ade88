"""Telling a file's format by its content. Each kind of target has one table of formats."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .streams import Opened, RefusedError

NPY_MARK, TIFF_MARK = rb"\x93NUMPY", rb"II[*+]\0|MM\0[*+]"


class Format(NamedTuple):
    name: str
    test: bytes | Callable[[Any], object]  # a pattern for the head, or a function of the file
    read: Callable[[Any], Any]
    suffixes: str = ""  # only the command line needs them, to tell a volume from a mesh


def format_of(opened: Opened, formats: Sequence[Format], kind: str, remedy: str) -> Format:
    """The first whose test passes. Nothing is read on the chance that it may fit."""
    for each in formats:
        if each.test(opened) if callable(each.test) else re.match(each.test, opened.head, re.S):
            return each
    start = opened.head.lstrip(b"\0")[:32].decode(errors="replace")
    raise RefusedError(
        f"is not {kind} in a format that can be read ({', '.join(f.name for f in formats)}): it "
        + (f"starts with {start!r}. Convert it, or {remedy}" if opened.head else "is empty")
    )
