"""Spreads each sample of a cloud over a small patch in its tangent plane.

The plane is that of the sample's nearest neighbours, by principal components (Hoppe, DeRose,
Duchamp, McDonald and Stuetzle 1992). A patch is an equilateral triangle in space, and a segment in
the plane.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._devices import Array, to_array, to_cpu
from .._files.geometry.polygons import MAX_SAMPLES

# A patch's corners reach so much of the way to the last of so many neighbours. Smaller patches are
# truer to the samples, but leave gaps that slow the solver down.
_NEIGHBOURS = {2: 4, 3: 8}
_REACH = 0.5
# An outlier's neighbours are far away, so its patch is at most so many times as large as theirs.
_MOST_GROWTH = 2
# Of the cloud's radius. Beyond the second, a few samples say nothing of a surface between them.
_LEAST_SIZE, _MOST_SIZE = 1e-6, 0.05
_LEAST_BESIDE_COORDINATES = 1e-9  # so that rounding leaves a patch its shape
_RIGID_MOVE = 0.01  # of its patch's size; once a sample has moved further, all are fitted anew
_BLOCK = 2**16  # samples at a time, which bounds the memory for their neighbours
# Along the first and the second principal axis.
_CORNERS = {2: np.array([[-1.0], [1]]), 3: np.array([[2, 0], [-1, 3**0.5], [-1, -(3**0.5)]]) / 2}


def check_cloud_shapes(samples: Tensor, normals: Tensor | None, masses: Tensor | None) -> None:
    shape = tuple(samples.shape)
    _checks.check_is_cloud("samples", shape)
    if 0 in shape:
        raise ValueError(f"samples is empty, with shape {list(shape)}; give at least one")
    if math.prod(shape[:-1]) > MAX_SAMPLES:
        raise ValueError(
            f"samples has shape {list(shape)}, past the limit of {MAX_SAMPLES:,}; keep fewer"
        )
    if normals is not None and tuple(normals.shape) not in (shape, shape[-2:]):
        raise ValueError(f"normals has shape {list(normals.shape)}, but samples {list(shape)}")
    if masses is not None and tuple(masses.shape) not in (shape[:-1], shape[-2:-1]):
        raise ValueError(f"masses has shape {list(masses.shape)}; give one for each sample")


def patch_offsets(samples: Tensor, normals: Tensor | None, masses: Tensor | None) -> Tensor:
    """From each sample to the corners of its patch, as ``[..., M, d, d]``, without a gradient."""
    shapes = samples.shape, samples.shape, samples.shape[:-1]
    given = zip((samples, normals, masses), shapes, strict=True)
    inputs = [None if tensor is None else tensor.detach().expand(shape) for tensor, shape in given]
    return (_offsets_operator if torch.compiler.is_compiling() else _Offsets.apply)(*inputs)


def is_outdated(offsets: Tensor, before: Tensor, now: Tensor) -> bool:
    """Whether patches that were fitted to `before` must be fitted anew. Both are as `shaping`
    gives them. Over shorter moves they stay rigid, so the gradient is the value's derivative."""
    if before.shape != now.shape:
        return True
    moves = (now - before)[..., :-1].norm(dim=-1)
    is_near = moves <= _RIGID_MOVE * offsets[..., 0, :].norm(dim=-1)
    return not (is_near.all() and torch.equal(now[..., -1], before[..., -1]))


def shaping(samples: Tensor, masses: Tensor | None) -> Tensor:
    """A copy of what shapes the patches: each sample, and then whether it has mass."""
    places = to_cpu(samples.detach())
    has_mass = places.new_ones(()) if masses is None else to_cpu(masses.detach() > 0)
    return torch.cat([places, has_mass.expand(places.shape[:-1])[..., None]], -1)


def patch_sizes(vertices: Tensor) -> Tensor:
    """The lengths or areas of patches whose corners follow each other."""
    corners = vertices.detach().unflatten(-2, (-1, vertices.shape[-1]))
    sides = corners[..., 1:, :] - corners[..., :1, :]
    if vertices.shape[-1] == 2:
        return sides[..., 0, :].norm(dim=-1)
    return torch.linalg.cross(sides[..., 0, :], sides[..., 1, :]).norm(dim=-1) / 2


def _offsets(samples: Tensor, normals: Tensor | None, masses: Tensor | None) -> Tensor:
    places = to_array(samples)
    _checks.check_point_values(places, "samples")
    directions = np.zeros(places.shape) if normals is None else to_array(normals)
    _checks.check_point_values(directions, "normals")
    weights = np.ones(places.shape[:-1]) if masses is None else to_array(masses)
    _checks.check_weights("masses", weights, 1)
    if not weights.any():
        raise ValueError("masses is all zero, so the cloud has no mass")
    offsets = np.empty((*places.shape, places.shape[-1]))
    for item in np.ndindex(places.shape[:-2]):
        offsets[item] = _offsets_of_cloud(places[item], directions[item], weights[item] > 0)
    corners = places[..., None, :] + offsets
    if np.ptp(corners) < _checks.MIN_SIDE:
        raise ValueError(f"samples must span at least {_checks.MIN_SIDE:g}; scale them up")
    if np.abs(corners).max() > _checks.MAX_COORDINATE:
        raise ValueError(
            f"samples must leave room for their patches within ±{_checks.MAX_COORDINATE:g}; "
            "scale them down"
        )
    return torch.from_numpy(offsets)


def _offsets_of_cloud(samples: Array, normals: Array, has_mass: np.ndarray) -> Array:
    from scipy.spatial import KDTree

    count, d = samples.shape
    # Padding repeats a sample or has no mass. Either way, it says nothing about the surface.
    surface = _distinct(samples[has_mass] if has_mass.any() else samples)
    tree, ranks = KDTree(surface), range(1, min(_NEIGHBOURS[d] + 1, len(surface)) + 1)
    reaches, axes = np.empty(count), np.empty((count, d - 1, d))
    neighbours = np.empty((count, len(ranks)), np.int32)
    for start in range(0, count, _BLOCK):
        block = slice(start, start + _BLOCK)
        distances, neighbours[block] = tree.query(
            samples[block], ranks, workers=torch.get_num_threads()
        )
        reaches[block] = _REACH * distances[:, -1]
        axes[block] = _tangents(surface[neighbours[block]], normals[block])

    on_surface = np.zeros(len(surface))
    on_surface[neighbours[has_mass, 0]] = reaches[has_mass]
    reaches = np.minimum(reaches, _MOST_GROWTH * np.median(on_surface[neighbours], 1))
    radius = np.median(np.linalg.norm(surface - np.median(surface, 0), axis=1))
    reaches = np.clip(reaches, _LEAST_SIZE * radius, _MOST_SIZE * radius)
    scale = np.maximum(np.abs(samples).max(1), radius or np.abs(surface).max() or 1)
    reaches = np.maximum(reaches, _LEAST_BESIDE_COORDINATES * scale)
    return reaches[:, None, None] * (_CORNERS[d] @ axes)


def _distinct(samples: Array) -> Array:
    """As `np.unique` along the first axis, which takes several times as long."""
    ordered = samples[np.lexsort(samples.T)]
    return ordered[np.r_[True, (ordered[1:] != ordered[:-1]).any(1)]]


def _tangents(neighbours: Array, normals: Array) -> Array:
    """The principal axes of each neighbourhood, longest first, across the normal if it has one."""
    arms = neighbours - neighbours.mean(1, keepdims=True)
    arms /= np.maximum(np.abs(arms).max((1, 2), keepdims=True), 1e-300)
    scatter = arms.transpose(0, 2, 1) @ arms
    if normals.any():
        units = normals / np.maximum(np.abs(normals).max(1, keepdims=True), 1e-300)
        units /= np.maximum(np.linalg.norm(units, axis=1, keepdims=True), 1)
        along = units[:, :, None] * units[:, None]
        across = np.eye(normals.shape[1]) - along
        scatter = across @ scatter @ across - along  # of which the normal is the least axis
    return np.linalg.eigh(scatter)[1][:, :, :0:-1].transpose(0, 2, 1)


class _Offsets(torch.autograd.Function):
    """Lets `torch.func` transforms hand over plain tensors."""

    forward = staticmethod(_offsets)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Tensor | None) -> tuple[Tensor, int]:
        def in_front(tensor: Tensor | None, dim: int | None) -> Tensor | None:
            if tensor is None:
                return None
            if dim is None:
                return tensor.expand(info.batch_size, *tensor.shape)
            return tensor.movedim(dim, 0)

        return _Offsets.apply(*map(in_front, inputs, in_dims)), 0


_offsets_operator = torch.library.custom_op("torch_sdot::patch_offsets", _offsets, mutates_args=())


@_offsets_operator.register_fake
def _(samples: Tensor, normals: Tensor | None, masses: Tensor | None) -> Tensor:
    return torch.empty(*samples.shape, samples.shape[-1], dtype=torch.float64, device="cpu")
