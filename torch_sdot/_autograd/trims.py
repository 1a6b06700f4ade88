"""The shares of mass that may be left out: one for all items, or one for each."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._devices import Array, to_array
from .._targets.measure import refuse_live
from .._torch_private import vmap_size

TrimLike = float | Sequence[float] | np.ndarray | Tensor


def is_off(trim: TrimLike) -> bool:
    return isinstance(trim, (int, float)) and trim == 0


def checked_trim(name: str, trim: TrimLike) -> Array:
    if isinstance(trim, Tensor):
        if trim.requires_grad or vmap_size([trim]) > 1:
            raise NotImplementedError(f"{name} is a setting: it has no derivative, and no vmap")
        trim = to_array(torch.func.debug_unwrap(trim)).reshape(trim.shape)
    refuse_live(f"{name}, which is a setting", trim)
    try:
        shares = np.asarray(trim)
    except ValueError:
        shares = np.asarray(None)
    if shares.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, or one for each item, got {trim!r}")
    if not ((shares >= 0) & (shares < 1)).all():
        raise ValueError(f"{name} is a share, at least 0 and below 1, got {shares.tolist()}")
    return shares.astype(float)


def trims_by_item(points: TrimLike, target: TrimLike, shape: tuple[int, ...]) -> Array:
    """``[*shape, 2]``."""
    columns = []
    for name, trim in (("trim_points", points), ("trim_target", target)):
        shares = checked_trim(name, trim)
        if shares.size != 1 and not (
            shares.ndim == len(shape)
            and all(n in (1, m) for n, m in zip(shares.shape, shape, strict=True))
        ):
            raise ValueError(
                f"{name} has shape {list(shares.shape)}; give one share, or one for each item of "
                f"the batch, with shape {list(shape)}"
            )
        columns.append(np.broadcast_to(shares.item() if shares.size == 1 else shares, shape))
    return np.stack(columns, -1)
