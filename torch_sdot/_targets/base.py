"""What the rest of the package may ask of a target.

A `Target` is the module that users hold. Calling it gives a `Measure`: its tensors as they stand
in that call, after any parametrisation or `functional_call`. The core sees only measures.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.utils import parametrize

from .. import _checks, _core
from .._devices import Array, as_stored, to_cpu
from .._memory import Remembering
from .._torch_private import in_full_graph, is_transforming, vmap_size


@dataclass(frozen=True, eq=False)
class Tables:
    """The backend's form of a measure, and a copy of what that was made from."""

    copies: list[bytes]
    arrays: list[np.ndarray]  # views of the copies
    parts: list[list[np.ndarray]]  # the same, item by item
    items: np.ndarray  # of `_core.Target`, or None where empty; any `vmap`s, then the flat batch

    def __deepcopy__(self, memo: object) -> "Tables":
        return self

    def match(self, arrays: Sequence[np.ndarray]) -> bool:
        # Writes through `.data` or NumPy leave no trace on a tensor, so compare the bytes.
        return len(arrays) == len(self.arrays) and all(
            (new.shape, new.dtype) == (old.shape, old.dtype) and copy.startswith(new.ravel().data)
            for new, old, copy in zip(arrays, self.arrays, self.copies, strict=True)
        )


class Measure:
    """A target's tensors, and what its kind makes of them. Those that can learn come first."""

    names: ClassVar[tuple[str, ...]]
    """Of its tensors, in a `state_dict`."""
    ranks: ClassVar[tuple[int, ...]]
    """For each tensor, the dimensions of one item. Any before them are a batch."""
    learnable: ClassVar[int]
    module_type: ClassVar[type["Target"]]
    dimension: int

    def __init__(self, tensors: Sequence[Tensor], module: "Target | None" = None) -> None:
        self.tensors, self.module = tensors, module

    def check_shapes(self, copies: int = 1) -> None:
        """Also against the limits on size, for so many copies."""
        raise NotImplementedError

    def check_values(self, arrays: Sequence[np.ndarray]) -> None:
        raise NotImplementedError

    def build(self, items: Sequence[Sequence[np.ndarray]]) -> list[_core.Target | None]:
        """For each item of a batch, given as its arrays; None for one without mass."""
        raise NotImplementedError

    def emptiness(self, item: str, constructing: bool) -> str:
        """What to say of an item without mass."""
        raise NotImplementedError

    def advise(self, points: Array, tables: Tables) -> None:
        """Warns if the points do not seem meant for this target."""

    def batch_for(self, clouds: tuple[int, ...]) -> tuple[int, ...]:
        """How its batch is read beside a batch of clouds of that shape."""
        return self.batch_shape()

    def gradient_span(self, k: int) -> tuple[int, int, int]:
        """Where tensor k starts and stops among the backend's parameters, and their number."""
        sizes = [self.item_shape(j).numel() for j in range(self.learnable)]
        return sum(sizes[:k]), sum(sizes[: k + 1]), sum(sizes)

    def draw(self, count: int, exponent: float, rng: np.random.Generator) -> np.ndarray:
        """Random places from the density raised to a power, as shares of the `frame`."""
        raise NotImplementedError

    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        """A corner of its box, and the way from there to the opposite one."""
        raise NotImplementedError

    def wrap(self, points: Tensor) -> Tensor:
        """The points, moved into the domain along periodic axes."""
        return points

    def item_shape(self, k: int) -> torch.Size:
        return self.tensors[k].shape[self.tensors[k].dim() - self.ranks[k] :]

    def batch_shape(self, k: int | None = None) -> tuple[int, ...]:
        """Of tensor k, or of the whole."""
        if k is None:
            return max(map(self.batch_shape, range(len(self.tensors))), key=math.prod)
        return tuple(self.tensors[k].shape[: self.tensors[k].dim() - self.ranks[k]])

    @property
    def outline_shape(self) -> tuple[int, ...]:
        """Of one of the things that a cell is given as."""
        return (self.dimension,)

    def tables(self, tensors: Sequence[Tensor], known: Tables | None = None) -> Tables:
        """For these values of its tensors, which `vmap` may have given more leading dimensions."""
        arrays = [as_stored(tensor) for tensor in tensors]
        known = self.module._last if self.module else known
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
        parts = [[a[at] for a in spread] for at in np.ndindex(shape)]
        tables = Tables(copies, arrays, parts, np.array(self.build(parts), object).reshape(shape))
        if self.module:
            self.module._remember(tables)
        return tables

    def refuse_empty(self, tables: Tables, constructing: bool = False, prefix: str = "") -> None:
        if None in tables.items.flat:
            items = tables.items.reshape(tables.items.shape[:-1] + self.batch_shape())
            at = np.unravel_index(list(items.flat).index(None), items.shape)
            raise ValueError(prefix + self.emptiness(str(list(map(int, at)) or ""), constructing))

    def check(self, allow_empty: bool = False) -> None:
        """All that can be known now, of a measure that a module is to hold."""
        self.check_shapes(vmap_size(self.tensors))
        if not any(is_transformed(t) or is_placeholder(t) for t in self.tensors):
            tables = self.tables(self.tensors)
            if not allow_empty:
                self.refuse_empty(tables, constructing=True)

    def as_module(self) -> "Target":
        """A new module that holds these tensors, unchecked."""
        module = self.module_type.__new__(self.module_type)
        Target.__init__(module)
        module._hold(dict(zip(self.names, self.tensors, strict=True)))
        return module

    def as_solved(self, tables: Tables) -> "Target":
        """Its module, or a stand-in where there is none or that now holds something else."""
        if self.module is not None:
            now = self.module().tensors
            same = all(a is b for a, b in zip(now[: self.learnable], self.tensors, strict=False))
            start = self.learnable if same else 0
            if not any(map(is_transformed, now[start:])) and all(
                np.array_equal(as_stored(t), a)
                for t, a in zip(now[start:], tables.arrays[start:], strict=True)
            ):
                return self.module
        tensors = []
        for tensor, array in zip(self.tensors, tables.arrays, strict=True):
            if not tensor.requires_grad or is_transformed(tensor):
                shape = tensor.shape if array.size == tensor.numel() else array.shape
                tensor = torch.tensor(array.reshape(shape), device="cpu")
            tensors.append(tensor)
        return type(self)(tensors).as_module()


class Target(Remembering):
    """Holds a measure's tensors, and remembers the tables last made from them.

    Tensors that do not learn are no buffers: `.half()` would round them, and
    DistributedDataParallel would overwrite each rank's with the first's. So saving, loading and
    moving are spelled out here.
    """

    _kind: ClassVar[type[Measure]]
    _default_extent = False
    _settings: ClassVar[tuple[str, ...]] = ()
    """Tensors of the `state_dict` that are no attributes. Each has an empty buffer, which is where
    `functional_call` puts its own."""

    def __init__(self) -> None:
        super().__init__()
        self._add_settings()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._add_settings()

    def _add_settings(self) -> None:
        for name in self._settings:
            self._buffers[name] = None

    def forward(self) -> Measure:
        return self._kind(self._tensors(), self)

    def _tensors(self) -> list[Tensor]:
        raise NotImplementedError

    def _hold(self, tensors: dict[str, Tensor]) -> None:
        """Takes over some of its tensors, by name."""
        raise NotImplementedError

    def _check(self) -> None:
        if not in_full_graph():  # there the call checks it
            self.forward().check()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Target":
        def keeping_dtype(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        super()._apply(keeping_dtype, recurse)
        return self

    def _plain_names(self) -> list[str]:
        """Those that `nn.Module` does not save and load by itself."""
        return [
            name
            for name in self._kind.names
            if name not in self._parameters and not parametrize.is_parametrized(self, name)
        ]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        tensors = dict(zip(self._kind.names, self._tensors(), strict=True))
        for name in self._plain_names():
            destination[prefix + name] = tensors[name] if keep_vars else tensors[name].detach()

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, strict: bool,
        missing_keys: list[str], unexpected_keys: list[str], error_msgs: list[str],
    ) -> None:  # fmt: skip
        before = [(name, p, p.detach().clone()) for name, p in self.named_parameters(recurse=False)]
        errors, names = len(error_msgs), self._kind.names
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
        unexpected_keys[:] = [
            key for key in unexpected_keys if key not in [prefix + n for n in names]
        ]
        missing_keys += [prefix + n for n in self._plain_names() if prefix + n not in state_dict]
        try:
            stored = {
                name: constant(prefix + name, state_dict[prefix + name])
                for name in self._plain_names()
                if prefix + name in state_dict
            }
            own = self._tensors()
            self._kind([stored.get(n, t) for n, t in zip(names, own, strict=True)]).check(
                allow_empty=True
            )
        except (ValueError, TypeError) as error:
            error_msgs.append(f"while loading {prefix}{names[0]}: {error}")
        if len(error_msgs) == errors:
            self._hold(stored)
            return
        for name, parameter, values in before:  # a bad checkpoint leaves this module as it was
            parameter.data.copy_(values)
            self._parameters[name] = parameter


def pick(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Flat indices in proportion to the weights, stratified."""
    cumulative = np.cumsum(weights)
    levels = (np.arange(count) + rng.random(count)) / count * cumulative[-1]
    return np.searchsorted(cumulative[:-1], levels, "right")


def adopt(name: str, values: Tensor | np.ndarray, copy: bool = True) -> Tensor:
    """The tensor to keep: the caller's if it is live, else a copy on the CPU."""
    if isinstance(values, Tensor):
        if in_full_graph():
            return values
        _checks.check_tensor(name, values)
        return values if not copy or is_live(values) else constant(name, values)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must hold real numbers, got {values.dtype}; convert it with astype"
        )
    with torch.inference_mode(False):  # autograd cannot save an inference tensor
        return torch.from_numpy(np.array(np.ma.filled(values, 0), np.float64, order="C"))


def constant(name: str, tensor: Tensor) -> Tensor:
    _checks.check_tensor(name, tensor)
    if is_placeholder(tensor):
        return tensor
    dtype = (
        tensor.dtype if tensor.dtype == torch.float32 or name.endswith("faces") else torch.float64
    )
    with torch.inference_mode(False):
        return to_cpu(tensor.detach(), dtype).clone(memory_format=torch.contiguous_format)


def is_placeholder(tensor: Tensor) -> bool:
    """Whether it is on the meta device, waiting for a checkpoint."""
    return tensor.is_meta and type(tensor) in (Tensor, nn.Parameter)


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
