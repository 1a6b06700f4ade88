"""Which columns of a table are the coordinates. docs/meshes.md states the rule."""

import re
from collections.abc import Sequence
from typing import NoReturn
from unicodedata import normalize

import numpy as np

from ..._devices import Array
from ..streams import RefusedError

Columns = Sequence[str | int] | None
UNITS = re.compile(r" *(\([^()]*\)|\[[^][]*\])")


def plain_name(name: str) -> str:
    return UNITS.sub("", normalize("NFKC", name)).strip().lower()


def coordinate_columns(names: list[str], is_number: dict[int, bool], wanted: Columns) -> list[int]:
    """`is_number` has the columns that are not empty. Without a header, there are no `names`."""
    plain, width = list(map(plain_name, names)), max(len(names), 1 + max(is_number))
    chosen: list[int] = []
    for column in wanted or ():
        places = [column] if column in range(width) else []
        if isinstance(column, str):
            places = [k for k, name in enumerate(plain) if name == plain_name(column)]
        if len(places) != 1 or places[0] in chosen:
            _refuse(names, width, f"so {column!r} does not single out one of its own")
        chosen.append(int(places[0]))
    if chosen:
        return chosen
    axes = [k for axis in "xyz" for k, name in enumerate(plain) if name == axis]
    others = {name for k, name in enumerate(plain) if is_number.get(k)} - {*"xy", "", "id", "index"}
    if [plain[k] for k in axes] == ["x", "y"] + ["z"] * bool(others or "z" in plain):
        return axes
    first = [k for k in list(is_number)[:3] if is_number[k]]
    has_axis = any(re.search(r"(\b|_)[xyz](\b|_)", name) for name in plain)
    if has_axis or len(names) > 3 or first != list(is_number)[: max(len(first), 2)]:
        _refuse(names, width, "and it is not plain which are the coordinates")
    return first


def refuse_labels(points: Array, names: list[str], width: int, wanted: Columns) -> None:
    """Refuses a first column that was taken for x unasked, but may number rows or name types."""
    if wanted or "x" in map(plain_name, names) or width < 3 or (points[:9, 0] % 1 > 0).any():
        return
    first, second = points[np.isfinite(points).all(1), :2].T
    if len(first) > 2 and not (first % 1).any():
        steps = np.diff(first)
        if (steps == 1).all() or ((second % 1).any() and (width > 3 or steps.any())):
            _refuse(names, width, "of which the first has whole numbers that may be labels")


def _refuse(names: list[str], width: int, cause: str) -> NoReturn:
    raise RefusedError(
        f"has the columns {', '.join(map(repr, names or range(width)))}, {cause}; choose two or "
        "three with columns=, by name or by number from 0"
    )
