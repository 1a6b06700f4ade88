"""The one way to the CPU, and the one way back.

Each moves and casts in separate calls. Apple's MPS has no float64, and a copy from it that also
casts to float64 raises or, in torch 2.14.0, gives zeros.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]
_KEPT = (torch.float32, torch.float64, torch.int64, torch.bool)


def to_cpu(tensor: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    return tensor.cpu().to(dtype)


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
    """The array as a result for that tensor."""
    if tensor.is_cpu:  # NumPy casts at a fraction of torch's cost
        wide = tensor.dtype == torch.float64
        return torch.from_numpy(array if wide else array.astype(np.float32))
    return to_device(torch.from_numpy(array), tensor.device, result_dtype(tensor))
