"""The gradients of each item's value, whose own derivative is the Hessian.

Input 0 is the variables. Input k is the k-th live tensor of the targets, counted from one, with a
flat copy for each item that it serves. Output k is the gradient in input k.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._devices import Array, like, result_dtype, to_cpu
from .evaluation import Evaluation, InTarget
from .linear import Linearisable, evaluate, is_building_graph, lookup

_NUMBERS_AT_ONCE = 2**20  # of the gradients in a target that many items share


class Gradients:
    """In those inputs that are wanted."""

    def __init__(
        self, evaluation: Evaluation, index: Tensor, inputs: Sequence[Tensor], wanted: Sequence[int]
    ) -> None:
        self._evaluation, self._index, self._inputs = evaluation, index, inputs
        if is_building_graph():
            function = _Gradient(evaluation, wanted)
            self._outputs = evaluate(function, index, *copies_by_item(evaluation, index, inputs))
        else:
            self._outputs = {0: like(inputs[0], evaluation.gradient(index))} if 0 in wanted else {}

    @property
    def in_variables(self) -> Tensor:
        return self._outputs[0]

    def _in_target(self, k: int) -> Iterator[tuple[Tensor, Tensor]]:
        """A few items at a time, so that memory stays flat.

        Yields the items' flat positions ``[r, s]`` and their gradients ``[r, s, size]``, where s
        runs over the tensor's own batch.
        """
        evaluation, index, tensor = self._evaluation, self._index, self._inputs[k]
        share, which = evaluation.live[k - 1]
        lead = _lead_of(evaluation, index, k, tensor)
        shared_first = np.argsort([size > 1 for size in lead], kind="stable").tolist()
        positions = evaluation.positions(index, share).transpose(shared_first)
        positions = positions.reshape(-1, math.prod(lead))
        step = max(2, _NUMBERS_AT_ONCE // max(tensor.numel(), 1))
        zeros = self._outputs.get(k)
        if zeros is not None:
            zeros = zeros.permute(*shared_first, -1).reshape(*positions.shape, zeros.shape[-1])
            moving = iter(zeros.split(step) if len(positions) > step else [zeros])
        fetch = functools.partial(evaluation.target_gradients, share=share, k=which)
        for start in range(0, len(positions), step):
            some = torch.from_numpy(positions[start : start + step].copy())
            gradients = lookup(fetch, index.reshape(-1)[some])
            yield some, gradients if zeros is None else gradients + next(moving)

    def pull_back(self, scale: Tensor, k: int) -> Tensor:
        """The gradient of the values, weighted by `scale`, in a tensor of a target."""
        scales, tensor, total = to_cpu(scale).reshape(-1), self._inputs[k], None
        for some, gradients in self._in_target(k):
            chosen = scales.index_select(0, some.reshape(-1)).reshape(*some.shape, 1)
            part = chosen * gradients
            part = part.sum(0) if len(part) > 1 else part.squeeze(0)  # which copies nothing
            total = part if total is None else total + part
        assert total is not None
        return total.reshape(tensor.shape).to(tensor.dtype)

    def push(self, tangent: Tensor, k: int) -> Tensor:
        """The change in the values for a change in such a tensor."""
        index, variables = self._index, self._inputs[0]
        slopes = torch.zeros(index.numel(), dtype=torch.float64, device="cpu")
        for some, gradients in self._in_target(k):
            parts = (gradients * to_cpu(tangent).reshape(gradients.shape[1:])).sum(-1)
            slopes = slopes.index_add(0, some.reshape(-1), parts.reshape(-1))
        return slopes.reshape(index.shape).to(result_dtype(variables))


def _lead_of(evaluation: Evaluation, index: Tensor, k: int, tensor: Tensor) -> tuple[int, ...]:
    """The shape in which the batch of input k broadcasts against the items that it serves."""
    share, which = evaluation.live[k - 1]
    measure, _, own = evaluation.batch.shares[share]
    own = own if math.prod(measure.batch_shape(which)) > 1 else (1,) * len(own)
    return (*tensor.shape[: index.dim() - len(own)], *own)


def copies_by_item(evaluation: Evaluation, index: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The inputs, with those of the targets expanded over their items, which takes no memory.
    A detached plan has none of those."""
    copies = [inputs[0]]
    for k, (share, which) in enumerate(evaluation.live[: len(inputs) - 1], 1):
        size = evaluation.batch.shares[share].measure.item_shape(which).numel()
        flat = inputs[k].reshape(*_lead_of(evaluation, index, k, inputs[k]), size)
        copies.append(flat.expand(*evaluation.positions(index, share).shape, size))
    return copies


class _Gradient(Linearisable):
    """Its outputs for the targets are zeros, to which the gradients are added a few at a time."""

    def __init__(self, evaluation: Evaluation, outputs: Sequence[int]) -> None:
        self._evaluation, self.outputs = evaluation, outputs

    def values(self, index: Tensor, data: Tensor) -> list[Tensor]:
        return [
            torch.from_numpy(self._zeros(index, k))
            if k
            else like(data, self._evaluation.gradient(index))
            for k in self.outputs
        ]

    def _zeros(self, index: Tensor, k: int) -> Array:
        """NumPy's take no memory until they are written to."""
        share, which = self._evaluation.live[k - 1]
        size = self._evaluation.batch.shares[share].measure.item_shape(which).numel()
        return np.zeros((*self._evaluation.positions(index, share).shape, size))

    def push(
        self, index: Tensor, data: Tensor, vectors: dict[int, Array], wanted: Sequence[int]
    ) -> list[Array]:
        evaluation = self._evaluation
        direction = vectors[0] if 0 in vectors else np.zeros(data.shape)
        in_targets = self._in_targets(index, vectors, wanted)
        product, of_targets = evaluation.hessian_product(index, direction, in_targets)
        return [self._gathered(index, k, of_targets) if k else product for k in wanted]

    pull = push  # the Hessian is symmetric

    def _in_targets(
        self, index: Tensor, vectors: dict[int, Array], wanted: Sequence[int]
    ) -> list[InTarget]:
        evaluation = self._evaluation
        by_share: dict[int, dict[int, int]] = {}
        for k in {*vectors, *wanted} - {0}:
            share, which = evaluation.live[k - 1]
            by_share.setdefault(share, {})[which] = k
        if not by_share:
            return []
        if not evaluation.cost.is_quadratic:
            raise NotImplementedError(
                "for p other than 2, torch_sdot has no second derivatives that involve the target, "
                "and so no derivatives of a plan's barycenters or potentials in it; detach the "
                "target for these"
            )
        found: list[InTarget] = [((False, False), None, False)] * index.numel()
        for share, inputs in by_share.items():
            measure = evaluation.batch.shares[share].measure
            items, rows = evaluation.positions(index, share).ravel(), None
            for which, k in inputs.items():
                start, stop, size = measure.gradient_span(which)
                if k in vectors:
                    rows = np.zeros((len(items), size)) if rows is None else rows
                    rows[:, start:stop] = vectors[k].reshape(len(items), stop - start)
            parts, is_wanted = measure.parts_of(inputs), any(k in wanted for k in inputs.values())
            for row, item in enumerate(items):
                found[item] = parts, None if rows is None else rows[row], is_wanted
        return found

    def _gathered(self, index: Tensor, k: int, products: list[Array]) -> Array:
        share, which = self._evaluation.live[k - 1]
        start, stop, _ = self._evaluation.batch.shares[share].measure.gradient_span(which)
        items = self._evaluation.positions(index, share)
        rows = [
            products[b][start:stop] if products[b].size else np.zeros(stop - start)
            for b in items.flat
        ]
        return (rows[0] if len(rows) == 1 else np.stack(rows)).reshape(*items.shape, stop - start)
