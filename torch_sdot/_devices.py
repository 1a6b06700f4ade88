"""The one way to the CPU, and the one way back.

Each moves and casts in separate calls. Apple's MPS has no float64, and a copy from it that also
casts to float64 raises or, in torch 2.14.0, gives zeros.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]
_KEPT = (torch.float32, torch.float64, torch.int64, torch.bool)


def to_cpu(tensor: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    return tensor.cpu().to(dtype)


def together_on_cpu(*arguments: Any) -> list[Any]:
    """The arguments, with their tensors and those in lists on the CPU. Each copy from a GPU waits
    for it, so all of one kind go in one copy, and so do their gradients on the way back."""
    groups: dict[Any, dict[int, Tensor]] = {}
    for part in (part for argument in arguments for part in _parts(argument)):
        if _is_elsewhere(part):
            groups.setdefault((part.device, part.dtype, part.requires_grad), {})[id(part)] = part
    if not groups:
        return list(arguments)
    moved: dict[int, Tensor] = {}
    for group in groups.values():
        moved.update(zip(group, _in_one_copy(group.values(), Tensor.cpu), strict=True))
    return [
        [moved.get(id(part), part) for part in argument]
        if isinstance(argument, list | tuple)
        else moved.get(id(argument), argument)
        for argument in arguments
    ]


def _parts(argument: Any) -> Any:
    return argument if isinstance(argument, list | tuple) else [argument]


def _is_elsewhere(part: Any) -> bool:
    if not isinstance(part, Tensor) or part.is_cpu or part.is_nested:
        return False
    is_placeholder = part.is_meta and type(part) in (Tensor, torch.nn.Parameter)
    return part.layout == torch.strided and not is_placeholder  # later checks refuse the others


def each_to_device(tensors: list[Tensor], device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """In one copy."""
    if device.type == "cpu" or not tensors:
        return [tensor.to(dtype) for tensor in tensors]
    return _in_one_copy(tensors, lambda flat: to_device(flat, device, dtype))


def _in_one_copy(tensors: Collection[Tensor], move: Callable[[Tensor], Tensor]) -> list[Tensor]:
    flat = move(torch.cat([tensor.reshape(-1) for tensor in tensors]))
    pieces = flat.split([tensor.numel() for tensor in tensors])
    return [piece.reshape(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]


def to_device(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    return tensor.to(dtype).to(device)


def as_stored(tensor: Tensor) -> np.ndarray:
    """For NumPy, sharing memory where it can."""
    if not tensor.is_cpu or tensor.dtype not in _KEPT:
        tensor = to_cpu(tensor.detach())
    return tensor.numpy(force=True)


def to_array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(as_stored(tensor), np.float64)


def result_dtype(tensor: Tensor) -> torch.dtype:
    return torch.float64 if tensor.dtype == torch.float64 else torch.float32


def like(tensor: Tensor, array: Array) -> Tensor:
    """The array as a result for that tensor on the CPU. NumPy casts faster than torch."""
    return torch.from_numpy(array if tensor.dtype == torch.float64 else array.astype(np.float32))
