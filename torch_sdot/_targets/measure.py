"""What the rest of the package may ask of a target.

A `Measure` is a target's tensors as they stand in one call, after any parametrisation or
`functional_call`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from .. import _core
from .._devices import Array, as_stored, together_on_cpu
from .._memory import Remembering
from .._torch_private import is_transforming, vmap_size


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
    placing: ClassVar[int]
    """The one of those that says where the target lies. The others hold its values."""
    dimension: int

    def __init__(self, tensors: Sequence[Tensor], module: Remembering | None = None) -> None:
        self.tensors, self.module = tensors, module

    @classmethod
    def completed(cls, state_dict: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
        """A `state_dict`, with the tensors that an older format lacks."""
        return state_dict

    def check_shapes(self, copies: int = 1) -> None:
        """Checks the shapes, and that so many copies stay within the limits on size."""
        raise NotImplementedError

    def check_values(self, arrays: Sequence[np.ndarray]) -> None:
        raise NotImplementedError

    def build(self, items: Sequence[Sequence[np.ndarray]]) -> list[_core.Target | None]:
        """The backend's target for each item, given as its arrays; None for one without mass."""
        raise NotImplementedError

    def emptiness(self, item: str, constructing: bool) -> str:
        """The error message for an item without mass."""
        raise NotImplementedError

    def check_extent(self, extent: Sequence[float] | str) -> None:
        """Refuses the extent of a call, unless this target already lies there."""
        raise ValueError(
            f"extent={extent!r} cannot apply: it places a bare array, but this target has "
            "coordinates of its own. Give the extent to ImageDensity or VolumeDensity, or move "
            "a mesh's vertices, and leave it out here"
        )

    def advise(self, points: Array, tables: Tables) -> None:
        """Warns if the points do not seem meant for this target."""

    def batch_for(self, clouds: tuple[int, ...]) -> tuple[int, ...]:
        """How its batch is read beside a batch of clouds of that shape."""
        return self.batch_shape()

    def gradient_span(self, k: int) -> tuple[int, int, int]:
        """Where tensor k starts and stops among the backend's parameters, and their number."""
        if k >= self.learnable:
            raise NotImplementedError(f"torch_sdot has no derivative in a target's {self.names[k]}")
        sizes = [self.item_shape(j).numel() for j in range(self.learnable)]
        return sum(sizes[:k]), sum(sizes[: k + 1]), sum(sizes)

    def parts_of(self, tensors: Iterable[int]) -> tuple[bool, bool]:
        """Whether any of those tensors holds values, and whether any holds places."""
        return bool({*tensors} - {self.placing}), self.placing in tensors

    def element_values(self) -> Array:
        """For one item, the coefficient of each of the backend's basis functions."""
        raise NotImplementedError

    def field_shape(self, name: str) -> tuple[int, ...]:
        """Of a field that `Plan.average` takes under that name, without its channels."""
        raise NotImplementedError

    def on_elements(self, name: str, field: Tensor, own: tuple[int, ...]) -> Tensor:
        """A field ``[..., size, C]`` as its values on the basis functions. This measure's batch is
        read as having the shape `own`."""
        return field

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
        """The leading dimensions of tensor k, or of the whole measure."""
        if k is None:
            pairs = zip(self.tensors, self.ranks, strict=True)
            return tuple(max([t.shape[: t.dim() - rank] for t, rank in pairs], key=math.prod))
        return tuple(self.tensors[k].shape[: self.tensors[k].dim() - self.ranks[k]])

    @property
    def outline_shape(self) -> tuple[int, ...]:
        """The shape of one corner or one piece of a cell, in `Plan.cells`."""
        return (self.dimension,)

    def _by_item(self, arrays: list[np.ndarray]) -> tuple[list[list[np.ndarray]], tuple[int, ...]]:
        """Each item's arrays, and the shape of the items: any `vmap`s, then the flat batch."""
        if tuple(array.ndim for array in arrays) == self.ranks:
            return [arrays], (1,)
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
        return [[a[at] for a in spread] for at in np.ndindex(shape)], shape

    def refuse_empty(self, tables: Tables, constructing: bool = False, prefix: str = "") -> None:
        if None in tables.items.flat:
            items = tables.items.reshape(tables.items.shape[:-1] + self.batch_shape())
            at = np.unravel_index(list(items.flat).index(None), items.shape)
            raise ValueError(prefix + self.emptiness(str(list(map(int, at)) or ""), constructing))

    def check(self, allow_empty: bool = False) -> None:
        """Makes all the checks that are possible yet, on a measure that a module is to hold."""
        self.check_shapes(vmap_size(self.tensors))
        if not any(is_transformed(t) or is_placeholder(t) for t in self.tensors):
            (tables,) = tables_of([(self, self.tensors, None)])
            if not allow_empty:
                self.refuse_empty(tables, constructing=True)


def tables_of(requests: Sequence[tuple[Measure, Sequence[Tensor], Tables | None]]) -> list[Tables]:
    """The tables of each measure for these values of its tensors, to which `vmap` may have added
    dimensions. Tables that are known are kept if they match. The others are built in parallel."""
    found: list[Tables] = []
    new: dict[type[Measure], list[tuple[Measure, Tables]]] = {}
    on_cpu = together_on_cpu(*(tensors for _, tensors, _ in requests))
    for (measure, _, known), tensors in zip(requests, on_cpu, strict=True):
        arrays = [as_stored(tensor) for tensor in tensors]
        tables = measure.module._last if measure.module else known
        if not (tables and tables.match(arrays)):
            measure.check_values(arrays)
            copies = [array.tobytes() for array in arrays]
            pairs = zip(copies, arrays, strict=True)
            arrays = [np.frombuffer(copy, a.dtype).reshape(a.shape) for copy, a in pairs]
            parts, shape = measure._by_item(arrays)
            tables = Tables(copies, arrays, parts, np.empty(shape, object))
            new.setdefault(type(measure), []).append((measure, tables))
        found.append(tables)
    for listed in new.values():
        built = iter(listed[0][0].build([part for _, tables in listed for part in tables.parts]))
        for measure, tables in listed:
            tables.items.flat[:] = [next(built) for _ in tables.parts]
            if measure.module:
                measure.module._remember(tables)
    return found


def pick(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Flat indices in proportion to the weights, stratified."""
    cumulative = np.cumsum(weights)
    levels = (np.arange(count) + rng.random(count)) / count * cumulative[-1]
    return np.searchsorted(cumulative[:-1], levels, "right")


def is_placeholder(tensor: Tensor) -> bool:
    """Whether it is on the meta device, waiting for a checkpoint."""
    return tensor.is_meta and type(tensor) in (Tensor, nn.Parameter)


def is_transformed(tensor: Tensor) -> bool:
    """Whether a `torch.func` transform wraps the tensor, which then has no data to read."""
    return torch.func.debug_unwrap(tensor) is not tensor


def is_differentiated(tensor: Tensor) -> bool:
    """In reverse or in forward mode."""
    return tensor.requires_grad or (
        is_transforming() and forward_ad.unpack_dual(tensor).tangent is not None
    )


def is_live(tensor: Tensor) -> bool:
    """Whether autograd or a transform follows the tensor, now or later."""
    if isinstance(tensor, nn.Parameter) or (is_transforming() and is_transformed(tensor)):
        return True
    return is_differentiated(tensor)


def holds_live(values: object) -> bool:
    """The same for a tensor, or for any tensor in nested lists."""
    if isinstance(values, (list, tuple)):
        return any(holds_live(part) for part in values)
    return isinstance(values, Tensor) and is_live(values)


def refuse_live(name: str, values: object, remedy: str = "detach it") -> None:
    """For an argument without a derivative, which must not come out as zero."""
    if holds_live(values):
        raise NotImplementedError(f"torch_sdot has no derivative in {name}; {remedy}")
