"""What the rest of the package may ask of a target.

A `Target` is the module that users hold. Calling it gives a `Measure`: its tensors as they stand
in that call, after any parametrisation or `functional_call`. The core sees only measures.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from .. import _core
from .._devices import as_stored
from .._torch_private import is_transforming


class Tables(NamedTuple):
    """The backend's form of a measure, and a copy of what that was made from."""

    copies: list[bytes]
    arrays: list[np.ndarray]  # views of the copies
    items: np.ndarray  # of `_core.Target`, in the shape of the batch

    def match(self, arrays: Sequence[np.ndarray]) -> bool:
        # Writes through `.data` or NumPy leave no trace on a tensor, so compare the bytes.
        return len(arrays) == len(self.arrays) and all(
            (new.shape, new.dtype) == (old.shape, old.dtype) and copy.startswith(new.ravel().data)
            for new, old, copy in zip(arrays, self.arrays, self.copies, strict=True)
        )


class Measure:
    """A target's tensors, and what its kind makes of them. Those that can learn come first."""

    ranks: ClassVar[tuple[int, ...]]
    """For each tensor, the dimensions of one item. Any before them are a batch."""
    dimension: int

    def __init__(self, tensors: Sequence[Tensor], module: "Target | None" = None) -> None:
        self.tensors, self.module = tensors, module

    def check_values(self, arrays: Sequence[np.ndarray]) -> None:
        raise NotImplementedError

    def build(self, items: Sequence[Sequence[np.ndarray]]) -> list[_core.Target]:
        """For each item of a batch, given as its arrays."""
        raise NotImplementedError

    def make_module(self) -> "Target":
        raise NotImplementedError

    def draw(self, count: int, exponent: float, rng: np.random.Generator) -> np.ndarray:
        """Random places from the density raised to a power, as shares of the `frame`."""
        raise NotImplementedError

    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        """A corner of its box, and the way from there to the opposite one."""
        raise NotImplementedError

    def wrap(self, points: Tensor) -> Tensor:
        """The points, moved into the domain along periodic axes."""
        return points

    def batch_for(self, points: Sequence[int]) -> tuple[int, ...]:
        """Its batch shape beside points of that shape, with as many dimensions as theirs."""
        raise NotImplementedError

    def item_shape(self, k: int) -> torch.Size:
        return self.tensors[k].shape[self.tensors[k].dim() - self.ranks[k] :]

    def batch_shape(self, k: int = 0) -> tuple[int, ...]:
        return tuple(self.tensors[k].shape[: self.tensors[k].dim() - self.ranks[k]])

    def tables(self, tensors: Sequence[Tensor]) -> Tables:
        """For these values of its tensors, which `vmap` may have given more leading dimensions."""
        arrays = [as_stored(tensor) for tensor in tensors]
        known = self.module and self.module.__dict__.get("_tables")
        if known and known.match(arrays):
            return known
        self.check_values(arrays)
        copies = [array.tobytes() for array in arrays]
        arrays = [
            np.frombuffer(c, a.dtype).reshape(a.shape) for c, a in zip(copies, arrays, strict=True)
        ]
        levels = [a.ndim - t.dim() for a, t in zip(arrays, self.tensors, strict=True)]
        leads = [
            (1,) * (max(levels) - level) + a.shape[:level] + (math.prod(self.batch_shape(k)),)
            for k, (a, level) in enumerate(zip(arrays, levels, strict=True))
        ]
        shape = np.broadcast_shapes(*leads)
        spread = [
            np.broadcast_to(a.reshape(lead + self.item_shape(k)), shape + self.item_shape(k))
            for k, (a, lead) in enumerate(zip(arrays, leads, strict=True))
        ]
        items = self.build([[a[at] for a in spread] for at in np.ndindex(shape)])
        tables = Tables(copies, arrays, np.array(items, object).reshape(shape))
        if self.module:
            self.module.__dict__["_tables"] = tables
        return tables


class Target(nn.Module):
    """Holds a measure's tensors, and the tables last made from them.

    Tensors that do not learn are no buffers: `.half()` would round them, and
    DistributedDataParallel would overwrite each rank's with the first's. So saving, loading and
    moving are spelled out here.
    """

    _kind: ClassVar[type[Measure]]
    _names: ClassVar[tuple[str, ...]]
    """Of its tensors, in a `state_dict`."""

    def forward(self) -> Measure:
        return self._kind(self._tensors(), self)

    def _tensors(self) -> list[Tensor]:
        raise NotImplementedError

    def _take(self, other: Any) -> None:
        """Takes over the settings of another target of this kind."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Checks the values and makes the tables, if the values can be read."""
        tensors = self._tensors()
        if not any(map(is_transformed, tensors)):
            self._kind(tensors, self).tables(tensors)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Target":
        def keeping_dtype(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        super()._apply(keeping_dtype, recurse)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tables": None}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name, tensor in zip(self._names, self._tensors(), strict=True):
            destination[prefix + name] = tensor if keep_vars else tensor.detach()

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, strict: bool,
        missing_keys: list[str], unexpected_keys: list[str], error_msgs: list[str],
    ) -> None:  # fmt: skip
        keys = [prefix + name for name in self._names]
        unexpected_keys += [key for key in state_dict if key.startswith(prefix) and key not in keys]
        if missing := [key for key in keys if key not in state_dict]:
            missing_keys += missing
            return
        name, stored = self._names[0], [state_dict[key].detach() for key in keys]
        own = getattr(self, name)
        try:  # a bad checkpoint must leave this module as it was
            loaded = self._kind(stored).make_module()
            if isinstance(own, nn.Parameter) and own.shape != stored[0].shape:
                raise ValueError(f"shape {list(stored[0].shape)} is not {list(own.shape)}")
        except ValueError as error:
            error_msgs.append(f"while loading {prefix}{name}: {error}")
            return
        if isinstance(own, nn.Parameter):
            with torch.no_grad():
                own.copy_(stored[0])
        else:
            setattr(self, name, getattr(loaded, name))
        self._take(loaded)


def is_transformed(tensor: Tensor) -> bool:
    """Whether a `torch.func` transform wraps the tensor, which then has no data to read."""
    return torch.func.debug_unwrap(tensor) is not tensor


def is_live(tensor: Tensor) -> bool:
    """Whether autograd or a transform follows the tensor, now or later."""
    if tensor.requires_grad or isinstance(tensor, nn.Parameter):
        return True
    return is_transforming() and (
        is_transformed(tensor) or forward_ad.unpack_dual(tensor).tangent is not None
    )
