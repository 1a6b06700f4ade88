"""The patches that make a cloud into a mesh. `csrc/targets/cloud/patches.h` says how they lie."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _core
from .._devices import to_array, to_cpu
from .._files.geometry.polygons import MAX_SAMPLES

_RIGID_MOVE = 0.01  # of its patch's size; once a sample has moved further, all are fitted anew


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
    count, d = places.shape[-2:]
    clouds = places.reshape(-1, count, d), directions.reshape(-1, count, d)
    offsets = _core.patch_offsets(*clouds, weights.reshape(-1, count), torch.get_num_threads())
    offsets = offsets.reshape(*places.shape, d)
    corners = places[..., None, :] + offsets
    if np.ptp(corners) < _checks.MIN_SIDE:
        raise ValueError(f"samples must span at least {_checks.MIN_SIDE:g}; scale them up")
    if np.abs(corners).max() > _checks.MAX_COORDINATE:
        raise ValueError(
            f"samples must leave room for their patches within ±{_checks.MAX_COORDINATE:g}; "
            "scale them down"
        )
    return torch.from_numpy(offsets)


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
