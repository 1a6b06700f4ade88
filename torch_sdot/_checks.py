"""Checks on the caller's input. Each error names the argument, what came, and what to do."""

import math
import numbers
from collections.abc import Collection

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ._devices import Array

MAX_POINTS = 20_000_000
# Squares and their products must stay within float64.
MAX_COORDINATE = 1e60


def check_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got {type(value).__name__}; use torch.as_tensor"
        )
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(
            f"{name} must be real and dense, got {value.dtype} in layout {value.layout}; "
            "convert it with torch.view_as_real or .to_dense()"
        )


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not least <= int(value) <= most:
        limit = f" and at most {most:,}" if most < math.inf else ""
        raise ValueError(f"{name} must be at least {least}{limit}, got {value}")


def check_solver_options(tol: float | None, on_failure: str) -> None:
    check_choice("on_failure", on_failure, ("raise", "warn"))
    if tol is None:
        return
    if not isinstance(tol, float | numbers.Real):
        raise TypeError(f"tol must be a number or None, got {type(tol).__name__}")
    if not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, got {tol}; None gives the default")


def check_points_shape(points: Tensor, dimension: int) -> None:
    check_tensor("points", points)
    shape = list(points.shape)
    if len(shape) not in (2, 3) or shape[-1] != dimension:
        transposed = len(shape) in (2, 3) and shape[-2] == dimension
        remedy = "pass points.mT" if transposed else "give one row per point"
        raise ValueError(
            f"points must have shape [n, {dimension}] or [B, n, {dimension}], got {shape}; {remedy}"
        )
    if 0 in shape:
        raise ValueError(f"points is empty, with shape {shape}; give at least one point")
    if math.prod(shape[:-1]) > MAX_POINTS:
        raise ValueError(
            f"points has shape {shape}, past the limit of {MAX_POINTS:,} points in one call; "
            "use fewer points or smaller batches"
        )


def check_per_point_shape(name: str, values: Tensor, points: Tensor) -> None:
    check_tensor(name, values)
    if values.shape not in (points.shape[:-1], points.shape[-2:-1]):
        raise ValueError(
            f"{name} has shape {list(values.shape)} but points has shape {list(points.shape)}; "
            f"give one value per point, with shape {list(points.shape[:-1])}"
        )


def _first_entry(name: str, values: Array, bad: NDArray[np.bool_]) -> str:
    index = np.unravel_index(np.argmax(bad), bad.shape)
    return f"{name}{list(map(int, index))} is {values[index].tolist()}"


def check_point_values(points: Array) -> None:
    if not np.abs(points).max() <= MAX_COORDINATE:
        bad = ~(np.abs(points).max(-1) <= MAX_COORDINATE)
        raise ValueError(
            f"points must be finite and within ±{MAX_COORDINATE:g}, but "
            f"{_first_entry('points', points, bad)}; "
            "check what produced them, such as too high a learning rate"
        )


def check_potential_values(potentials: Array) -> None:
    bad = ~(np.abs(potentials) <= MAX_COORDINATE**2)
    if bad.any():
        raise ValueError(
            f"potentials must be finite and within ±{MAX_COORDINATE**2:g}, but "
            f"{_first_entry('potentials', potentials, bad)}; check what produced them"
        )


def check_weights(name: str, weights: Array, rank: int, if_zero: str) -> None:
    """Each item, of `rank` dimensions, must be non-negative, with a positive and finite sum."""
    rows = weights.reshape(*weights.shape[:-rank], -1)
    with np.errstate(over="ignore", invalid="ignore"):
        totals = rows.sum(-1, dtype=float)
    if not (rows.min() >= 0 and totals.max() < math.inf):
        bad = ~((weights >= 0) & (weights < math.inf))
        if not bad.any():
            raise ValueError(f"the sum of {name} overflows float64; scale it down")
        raise ValueError(
            f"{name} must be finite and non-negative, but "
            f"{_first_entry(name, weights, bad)}; "
            "replace or clamp such values, or produce them with softplus or softmax"
        )
    if totals.min() == 0:
        item = np.argwhere(totals == 0)[0].tolist() or ""
        raise ValueError(f"{name}{item} is all zero, so there is no mass; {if_zero}")
