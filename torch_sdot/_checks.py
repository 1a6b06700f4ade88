"""Checks on the caller's input. Each error names the argument, what came, and what to do."""

import math
import numbers
import sys
import warnings
from collections.abc import Collection, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ._devices import Array
from ._torch_private import is_linearizing, is_traced

MAX_POINTS = 20_000_000
MAX_ELEMENTS = 2**28  # pixels or voxels
# Squares and their products must stay within float64.
MAX_COORDINATE = 1e60
MIN_SIDE = 1e-60
MAX_POWER = 50  # beyond it, the quadrature of curved cells loses digits
DIMENSIONS = "torch_sdot solves problems in the plane and in space, and in no other dimension"
TARGET_IS_NAMED = "If this is the target, a loss module takes it by name, as target="


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Points at the caller's own line."""
    frame, level = sys._getframe(), 1
    inner = ("torch", "torch_sdot")
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in inner:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def refuse_tracers(*inputs: object, at_fixed_point: bool = False) -> None:
    """A tracer would take what the backend returns for a constant."""
    traced = is_traced() and not (at_fixed_point and is_linearizing())
    if traced or any(isinstance(value, torch.fx.Proxy) for value in inputs):
        raise NotImplementedError(
            "torch_sdot cannot be traced this way, since the trace would freeze its result; "
            "use torch.compile, or call it outside the traced function"
        )


def check_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got {type(value).__name__}; use torch.as_tensor"
        )
    if isinstance(value, torch.masked.MaskedTensor):
        raise TypeError(
            f"{name} is a MaskedTensor, whose mask would be lost; use .to_tensor(0), "
            "and give masked points a mass of zero"
        )
    if value.is_complex() or value.layout != torch.strided or value.is_nested or value.is_quantized:
        raise TypeError(
            f"{name} must be real and dense, got {value.dtype} in layout {value.layout}; "
            "convert it with torch.view_as_real, .to_dense(), .unbind() or .dequantize()"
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


def check_solver_options(
    tol: float | None, value_tol: float | None, on_failure: str, max_iterations: int
) -> None:
    check_choice("on_failure", on_failure, ("raise", "warn"))
    check_count("max_iterations", max_iterations, least=1)
    for name, given in (("tol", tol), ("value_tol", value_tol)):
        if given is None:
            continue
        if not isinstance(given, (float, numbers.Real)):
            raise TypeError(f"{name} must be a number or None, got {type(given).__name__}")
        if not 0 < given < 1:
            raise ValueError(
                f"{name} must lie between 0 and 1, got {given}; None gives the default"
            )


def check_is_cloud(name: str, shape: Sequence[int]) -> None:
    if len(shape) < 2 or shape[-1] not in (2, 3):
        remedy = f"{DIMENSIONS}, so pass only the coordinates, with one row for each point"
        if len(shape) > 1 and shape[-2] in (2, 3):
            remedy = f"pass {name}.mT if each column is a point. {DIMENSIONS}"
        raise ValueError(
            f"{name} must have shape [..., n, 2] or [..., n, 3], got {list(shape)}; {remedy}"
        )


def check_points_shape(name: str, points: Tensor, dimension: int) -> None:
    check_tensor(name, points)
    check_is_cloud(name, points.shape)
    if points.shape[-1] != dimension:
        remedy = (
            f"the target has {dimension} dimensions, so give one such row per point. If the "
            "target is meant to be a cloud, make it with MeshDensity.from_points"
        )
        if points.shape[-2] == dimension:
            remedy = f"pass {name}.mT"
        raise ValueError(
            f"{name} must have shape [..., n, {dimension}], got {list(points.shape)}; {remedy}"
        )


def check_per_point_shape(name: str, values: Tensor, shape: tuple[int, ...]) -> None:
    """`shape` is that of the points, less their coordinates."""
    check_tensor(name, values)
    given = tuple(values.shape)
    if given == shape[-1:] or (
        len(given) == len(shape)
        and given[-1] == shape[-1]
        and all(size in (1, wanted) for size, wanted in zip(given, shape, strict=True))
    ):
        return
    remedy = f"give one value per point, with shape {list(shape)}"
    if name == "masses" and len(given) >= 2:
        remedy += f". {TARGET_IS_NAMED}"
    raise ValueError(f"{name} has shape {list(given)}; {remedy}")


def first_entry(name: str, values: Array, bad: NDArray[np.bool_]) -> str:
    index = np.unravel_index(np.argmax(bad), bad.shape)
    return f"{name}{list(map(int, index))} is {values[index].tolist()}"


def check_point_values(points: Array, name: str = "points") -> None:
    if not float(np.abs(points).max(initial=0)) <= MAX_COORDINATE:
        bad = ~(np.abs(points).max(-1).astype(float) <= MAX_COORDINATE)
        raise ValueError(
            f"{name} must be finite and within ±{MAX_COORDINATE:g}, but "
            f"{first_entry(name, points, bad)}; "
            "check what produced them, such as too high a learning rate"
        )


def check_potential_values(potentials: Array, name: str) -> None:
    bad = ~(np.abs(potentials) <= MAX_COORDINATE**2)
    if bad.any():
        raise ValueError(
            f"potentials must be finite and within ±{MAX_COORDINATE**2:g}, but "
            f"{first_entry(name, potentials, bad)}; check what produced them"
        )


def check_weights(name: str, weights: np.ndarray, rank: int) -> None:
    """Each item, of `rank` dimensions, must be non-negative, with a finite sum."""
    with np.errstate(over="ignore", invalid="ignore"):
        totals = weights.sum(tuple(range(-rank, 0)), dtype=float)
    if weights.min(initial=0) >= 0 and totals.max() < math.inf:
        return
    if (bad := ~np.isfinite(weights)).any():
        remedy = "check what produced it, or set missing values to zero with nan_to_num"
    elif (bad := weights < 0).any():
        remedy = "clamp it at zero or, if it is learnt, produce it with softplus or softmax"
    else:
        raise ValueError(f"the sum of {name} overflows float64; scale it down")
    raise ValueError(
        f"{name} must be finite and non-negative, but {first_entry(name, weights, bad)}; {remedy}"
    )


def check_power(p: float) -> None:
    if isinstance(p, bool) or not isinstance(p, numbers.Real):
        raise TypeError(f"p must be a number, got {type(p).__name__}")
    if not 1 <= p <= MAX_POWER:
        raise ValueError(f"p must be finite, at least 1 and at most {MAX_POWER}, got {p}")
