"""What images and volumes have in common."""

import math
import os
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._checks import MAX_ELEMENTS
from .._devices import Array, to_array, to_cpu
from .._torch_private import in_full_graph
from .measure import Measure, Tables, is_live, is_transformed, pick

MAX_ASPECT = 1e9


class GridMeasure(Measure):
    """Its first tensor holds the values, its second places them, its third says whether they are
    interpolated, and its last says which axes are periodic."""

    element: ClassVar[str]
    accepted: ClassVar[str] = "a tensor or a NumPy array"
    learnable = 2
    placing = 1
    bare_default = False  # a bare array without an extent

    @classmethod
    def of_array(cls, values: Any, extent: Sequence[float] | str | None) -> "GridMeasure":
        """The measure of a bare array."""
        raise NotImplementedError

    def check_extent(self, extent: Sequence[float] | str) -> None:
        placement = self.of_array(self.tensors[0], extent).tensors[1]
        own = self.tensors[1]
        if is_transformed(placement) or is_transformed(own):  # their values cannot be read
            is_same = self.module is None
        else:
            is_same = np.array_equal(to_array(placement), to_array(own))
        if not is_same or (is_live(placement) and not is_live(own)):
            super().check_extent(extent)

    def edges(self, placement: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Its first corner, and as columns its edges along the axes of the array. They are linear
        in the placement, which is its own unless one is given."""
        raise NotImplementedError

    def wrap(self, points: Tensor) -> Tensor:
        corner, span = map(torch.from_numpy, self.frame())
        low = torch.minimum(corner, corner + span)
        return torch.where(self.tensors[3].bool(), low + (points - low) % span.abs(), points)

    def values_at(self, shares: Array) -> Array:
        """The interpolated values at places that are given as shares of its edges."""
        from scipy.ndimage import map_coordinates

        values = to_array(self.tensors[0]).reshape(self.item_shape(0))
        wraps = np.abs(to_array(self.edges()[1])).T @ to_array(self.tensors[3]) > 0
        index = shares * values.shape - 0.5
        index = np.where(wraps, index, index.clip(0, np.subtract(values.shape, 1)))
        return map_coordinates(values, index.T, order=int(self.tensors[2]), mode="grid-wrap")

    def element_values(self) -> Array:
        return to_array(self.tensors[0]).ravel()

    def field_shape(self, name: str) -> tuple[int, ...]:
        if name != "values":
            raise TypeError(f"{name} is for meshes; pass a field on this grid without a name")
        return tuple(self.item_shape(0))

    @classmethod
    def check_array(cls, values: Any) -> None:
        """Before anything is copied."""
        name, module = cls.names[0], f"{cls.names[0].title()}Density"
        if not isinstance(values, (Tensor, np.ndarray)):
            remedy = (
                f"use {module}.from_file"
                if isinstance(values, (str, os.PathLike))
                else "convert it"
            )
            raise TypeError(f"{name} must be {cls.accepted}, got {type(values).__name__}; {remedy}")
        if isinstance(values, Tensor) and not in_full_graph():
            _checks.check_tensor(name, values)

    @classmethod
    def check_size(cls, shape: list[int], copies: int) -> None:
        if copies * math.prod(shape) > MAX_ELEMENTS:
            raise ValueError(
                f"{cls.names[0]} has shape {[copies, *shape] if copies > 1 else shape}, "
                f"past the limit of {MAX_ELEMENTS:,} {cls.element}s; shrink it"
            )

    def emptiness(self, item: str, constructing: bool) -> str:
        remedy = "on_empty='skip' leaves such items out"
        if constructing:
            remedy = f"if that is to be expected, pass the bare array to the loss, where {remedy}"
            if not (item or self.tensors[0].requires_grad):
                remedy = f"larger values mean more mass, so a mask may need inverting. Or, {remedy}"
        return f"{self.names[0]}{item} is all zero, so there is no mass; {remedy}"

    def advise(self, points: Array, tables: Tables) -> None:
        default = getattr(self.module, "_default_extent", self.bare_default)
        if not (default and points.size and points.max() > 2) or any(tables.arrays[3].flat):
            return
        size = self.item_shape(0)[::-1]
        inside = ((points >= -1) & (points <= np.add(size, 1))).all(-1)
        beyond = points.max(-1) > 1.5
        if inside.mean() >= 0.9 and beyond.sum() >= 0.75 * points.any(-1).sum():
            _checks.warn(
                f"the points look like {self.element} coordinates, but this "
                f"{'×'.join(map(str, size))} {self.names[0]} is one unit long; "
                "pass extent='pixels', or any other extent to silence this"
            )

    def draw_in_grid(self, count: int, exponent: float, rng: np.random.Generator) -> Array:
        """As array indices, counted from the outer corner."""
        values = to_array(self.tensors[0]).reshape(self.item_shape(0)) ** exponent
        index = np.stack(np.unravel_index(pick(values, count, rng), values.shape), 1)
        return index + rng.random(index.shape)[:, ::-1]


def live_sides(extent: Any, count: int, meaning: str) -> Tensor:
    """An extent that is or holds tensors which autograd follows, as one tensor."""
    parts = [extent] if isinstance(extent, Tensor) else extent
    sides = torch.cat([
        to_cpu(part).flatten() if isinstance(part, Tensor)
        else torch.tensor([float(part)], dtype=torch.float64, device="cpu")
        for part in parts
    ])  # fmt: skip
    if len(sides) != count or (parts[0] is extent and extent.dim() != 1):
        raise ValueError(f"extent must be {meaning}, got {extent!r}")
    return sides


def checked_periodic(periodic: bool | Sequence[bool], dimension: int) -> tuple[bool, ...]:
    flags = periodic if in_full_graph() else np.asarray(periodic).tolist()
    if isinstance(flags, bool):
        return (flags,) * dimension
    if not (
        isinstance(flags, (list, tuple)) and [type(flag) for flag in flags] == [bool] * dimension
    ):
        axes = "x and y" if dimension == 2 else "x, y and z"
        raise TypeError(f"periodic must be a bool, or one each for {axes}, got {periodic!r}")
    return tuple(flags)
