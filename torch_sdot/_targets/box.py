"""A uniform target, which is an image of one pixel or a volume of one voxel to the core."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._devices import to_array, to_cpu
from .._torch_private import in_full_graph
from .base import Target, adopt
from .grid import GridMeasure, checked_periodic
from .image import ImageMeasure
from .measure import holds_live, is_transformed
from .volume import VolumeMeasure, affine_between


class Box(Target):
    """Uniform mass on a rectangle, or on a box in space.

    Args:
        low, high: Opposite corners, with two or three coordinates each. A tensor that requires
            grad is kept by reference and gets gradients. Anything else is copied.
        periodic: Whether the box wraps around: one flag, or one for each axis.
    """

    low: Tensor
    high: Tensor
    _spare = ("low", "high")

    def __init__(self, low: Any, high: Any, *, periodic: bool | Sequence[bool] = False) -> None:
        super().__init__()
        self.low, self.high = _corner("low", low), _corner("high", high)
        if self.low.shape not in ((2,), (3,)) or self.high.shape != self.low.shape:
            raise ValueError(
                "low and high must have two coordinates each, or three, but have the shapes "
                f"{list(self.low.shape)} and {list(self.high.shape)}"
            )
        self.periodic = checked_periodic(periodic, len(self.low))
        if not (in_full_graph() or is_transformed(self.low) or is_transformed(self.high)):
            ends = to_array(self.low), to_array(self.high)
            if not (np.isfinite(ends).all() and (ends[0] < ends[1]).all()):
                raise ValueError(
                    f"low must be below high on each axis, and both finite, got {ends}"
                )
        self._check()

    @property
    def _kind(self) -> type[GridMeasure]:  # type: ignore[override]
        return ImageMeasure if len(self.periodic) == 2 else VolumeMeasure

    def extra_repr(self) -> str:
        return f"low={self.low.tolist()}, high={self.high.tolist()}, periodic={self.periodic}"

    def _tensors(self) -> list[Tensor]:
        low, high, d = to_cpu(self.low), to_cpu(self.high), len(self.periodic)
        place = (
            torch.stack([low, high], 1).flatten() if d == 2 else affine_between(low, high, [1] * 3)
        )
        flags = (torch.tensor(flag, device="cpu") for flag in (False, self.periodic))
        return [low.new_ones([1] * d).detach(), place, *flags]

    def _hold(self, tensors: dict[str, Tensor]) -> None:
        if "periodic" in tensors:
            self.periodic = tuple(tensors["periodic"].bool().tolist())
        if (place := tensors.get(self._kind.names[1])) is not None:
            corner, span = self._kind([self._tensors()[0], place]).frame()
            for name, end in zip(self._spare, np.sort([corner, corner + span], 0), strict=True):
                if name not in self._parameters:
                    setattr(self, name, torch.tensor(end, device="cpu"))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        values, place = (state_dict.get(prefix + name) for name in self._kind.names[:2])
        is_turned = place is not None and place.dim() == 2 and place[:3, :3].count_nonzero() > 3
        if is_turned or (values is not None and values.numel() != 1):
            rest[-1].append(f"while loading {prefix}: it is no Box, so load it into its own class")
        else:
            super()._load_from_state_dict(state_dict, prefix, *rest)


def _corner(name: str, given: Any) -> Tensor:
    if isinstance(given, Tensor):
        return adopt(name, given)
    if holds_live(given):
        raise TypeError(
            f"{name} is a list of tensors that require grad; join them with torch.stack"
        )
    try:
        return torch.tensor([float(x) for x in given], dtype=torch.float64, device="cpu")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be two or three numbers, got {given!r}") from None
