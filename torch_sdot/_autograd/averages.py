"""The mean of a field over each cell.

The field times the target's values is one more density on the same cells. Its integrals are linear
in the field, and change with the points only through what crosses the facets.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _core
from .._devices import Array, to_array, to_cpu, together_on_cpu
from .._targets.base import adopt
from .._targets.measure import Measure
from .evaluation import Evaluation, Solutions
from .gradients import copies_by_item
from .linear import Linearisable, evaluate

_FIELD, _VARIABLES = 0, 1  # the first inputs; those of the targets follow


def averages(
    evaluation: Evaluation, index: Tensor, inputs: Sequence[Tensor], name: str, field: Any
) -> Tensor:
    """``[*rows, C]``, or ``[*rows]`` for a field without channels. It was given under that name."""
    if not evaluation.cost.is_quadratic:
        raise NotImplementedError("average is only available for p = 2")
    shape, parts, starts, size = evaluation.batch.shape, [], [], 0
    for measure, own, items, given in _by_measure(evaluation, name, field):
        sizes = measure.field_shape(name)
        has_channels = given.shape != sizes
        part = measure.on_elements(
            name, _flat(name, given if has_channels else given[..., None], sizes), own
        )
        if len(part.shape) > len(items) + 2 or any(
            a not in (1, b) for a, b in zip(part.shape[-3::-1], items[::-1], strict=False)
        ):
            raise ValueError(
                f"{name} has shape {list(given.shape)}, but the plan is a batch of {list(shape)}"
            )
        firsts = size + part.shape[-2] * np.arange(math.prod(part.shape[:-2]))
        starts.append(np.broadcast_to(firsts.reshape(part.shape[:-2]), items))
        parts.append(part.flatten(end_dim=-2))
        size += len(parts[-1])
    if len({part.shape[1] for part in parts}) > 1:
        raise ValueError(f"each item of {name} must have the same number of channels")
    function = _Averages(evaluation, np.reshape(starts, -1))
    copies = copies_by_item(evaluation, index, inputs)
    means = evaluate(function, index, torch.cat(parts), *copies)[0]
    return means if has_channels else means[..., 0]


def _by_measure(
    evaluation: Evaluation, name: str, field: Any
) -> Iterator[tuple[Measure, tuple[int, ...], tuple[int, ...], Tensor]]:
    """Each measure, the shapes of its batch and of the items that it serves, and their field."""
    shares, shape = evaluation.batch.shares, evaluation.batch.shape
    if not isinstance(field, list | tuple):
        field = _as_tensor(name, field)
        if len(shares) == 1:
            yield shares[0].measure, shares[0].shape, shape, field
            return
        is_batch = field.dim() > len(shares[0].measure.field_shape(name)) + len(shape)
        rows = list(field) if is_batch else [field]
        field = rows * shape[0] if len(rows) == 1 else rows
    if not shape or len(field) != shape[0]:
        wanted = f"a tensor, or a list of {shape[0]}" if shape else "a tensor"
        raise ValueError(f"{name} must be {wanted}, got a list of {len(field)}")
    by_row = {row: share for share in shares for row in share.rows or range(shape[0])}
    for row, given in enumerate(*together_on_cpu(field)):
        measure, _, own = by_row[row]
        if own[0] > 1:
            raise ValueError(f"the target is one batch, so {name} must be one tensor; stack it")
        yield measure, own[1:], shape[1:], _as_tensor(name, given)


def _flat(name: str, field: Tensor, sizes: tuple[int, ...]) -> Tensor:
    if field.shape[-1 - len(sizes) : -1] != sizes or not field.shape[-1]:
        raise ValueError(
            f"{name} must have shape [{', '.join(map(str, sizes))}, C], with the channels last and "
            f"any batch first, got {list(field.shape)}"
        )
    return field.flatten(-1 - len(sizes), -2)


def _as_tensor(name: str, field: Any) -> Tensor:
    if not isinstance(field, Tensor | np.ndarray):
        raise TypeError(f"{name} must be a tensor or a NumPy array, got {type(field).__name__}")
    return to_cpu(adopt(name, field, copy=False))


class _Item(NamedTuple):
    solution: _core.Solution
    where: tuple[int, slice]  # of its field, once the levels of `vmap` are flat
    values: Array  # of the target, on its elements
    densities: Array  # the field's channels times those values, and then the values
    means: Array
    inverse_masses: Array  # zero for an empty cell


class _Averages(Linearisable):
    """The fields of all items follow each other in one tensor, from those starts on."""

    outputs = (0,)

    def __init__(self, evaluation: Evaluation, starts: np.ndarray) -> None:
        self._evaluation, self._starts = evaluation, starts

    def _items(
        self, index: Tensor, data: Tensor, among: Solutions | None = None
    ) -> Iterator[_Item | None]:
        fields, evaluation = to_array(data).reshape(-1, *data.shape[-2:]), self._evaluation
        for position, solution in enumerate(evaluation.select(index, among)):
            if solution is None:
                yield None
                continue
            level, item = divmod(position, len(self._starts))
            values = evaluation.measure_of(int(index.reshape(-1)[position])).element_values()
            where = level, slice(self._starts[item], self._starts[item] + len(values))
            densities = np.concatenate([_weighted(fields[where], values), values[None]])
            sums = solution.integrate(densities, torch.get_num_threads())
            is_held = (sums[:, -1:] > 0) & (solution.cell_masses()[:, None] > 0)
            inverse = 1 / np.where(is_held, sums[:, -1:], np.inf)
            yield _Item(solution, where, values, densities, sums[:, :-1] * inverse, inverse)

    def _zeros(self, index: Tensor, width: int) -> Array:
        batch = self._evaluation.batch
        return np.zeros((*index.shape[: index.dim() - len(batch.shape)], *batch.rows, width))

    def values(self, index: Tensor, data: Tensor) -> list[Tensor]:
        means = self._zeros(index, data.shape[-1])
        for item, rows in zip(self._items(index, data), self._evaluation.split(means), strict=True):
            if item:
                rows[:] = item.means
        return [torch.from_numpy(means)]

    def _solutions_for(self, inputs: Sequence[int]) -> Solutions | None:
        _checks.refuse_tracers()
        if max(inputs) > _VARIABLES:
            raise NotImplementedError(
                "torch_sdot has no derivative of a plan's average in the target; detach the target"
            )
        return self._evaluation.finished if _VARIABLES in inputs else None

    def push(
        self, index: Tensor, data: Tensor, vectors: dict[int, Array], wanted: Sequence[int]
    ) -> list[Array]:
        items = self._items(index, data, self._solutions_for(list(vectors)))
        changes, split = self._zeros(index, data.shape[-1]), self._evaluation.split
        moves = split(vectors[_VARIABLES]) if _VARIABLES in vectors else []
        threads = torch.get_num_threads()
        for k, (item, rows) in enumerate(zip(items, split(changes), strict=True)):
            if item and _FIELD in vectors:
                field = vectors[_FIELD].reshape(-1, *data.shape[-2:])[item.where]
                sums = item.solution.integrate(_weighted(field, item.values), threads)
                rows += sums * item.inverse_masses
            if item and moves:
                sums = item.solution.push(item.densities, moves[k], threads)
                rows += (sums[:, :-1] - item.means * sums[:, -1:]) * item.inverse_masses
        return [changes]

    def pull(
        self, index: Tensor, data: Tensor, vectors: dict[int, Array], wanted: Sequence[int]
    ) -> list[Array]:
        items = self._items(index, data, self._solutions_for(wanted))
        found = [np.zeros(data.shape), self._zeros(index, self._evaluation.variables.shape[-1])]
        split, threads = self._evaluation.split, torch.get_num_threads()
        for item, given, rows in zip(items, split(vectors[0]), split(found[1]), strict=True):
            if item is None:
                continue
            factors = given * item.inverse_masses
            if _FIELD in wanted:
                in_field = found[_FIELD].reshape(-1, *data.shape[-2:])[item.where]
                for channel, own in enumerate(np.ascontiguousarray(factors.T)):
                    in_field[:, channel] += item.values * item.solution.spread(own, threads)
            if _VARIABLES in wanted:
                factors = np.hstack([factors, -(factors * item.means).sum(1, keepdims=True)])
                rows[:] = item.solution.pull(item.densities, factors, threads).reshape(rows.shape)
        return [found[k] for k in wanted]


def _weighted(field: Array, values: Array) -> Array:
    """Channel by channel. Where there is no mass, the field may hold anything, even NaN."""
    return np.multiply(field.T, values, out=np.zeros(field.T.shape), where=values > 0)
