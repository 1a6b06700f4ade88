"""Three nested Functions: the value, its gradient, and the product with its Hessian.

Each serves reverse mode, forward mode and `vmap`. A derivative that the backend lacks must raise
rather than come out as zero, so the inputs that it would flow to pass through a `_Guard` first.
"""

import functools
import inspect
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import Function

from .._devices import Array, result_dtype, to_array, to_cpu, to_device
from .._torch_private import is_legacy_batched, is_transforming, saved_for_jvp
from .evaluation import Evaluation

_NUMBERS_AT_ONCE = 2**20  # of the gradients in a target that many items share
_THIRD = (
    "torch_sdot has no third derivatives of a loss, and so no second derivatives of a plan's "
    "barycenters or potentials"
)
_TARGET = (
    "torch_sdot has no second derivatives that involve the image or any other target, and so no "
    "derivatives of a plan's barycenters or potentials in it; detach the target for these"
)


class _Guard(Function):
    """The identity. Autograd only visits it when a derivative is really asked of its input."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, message: str) -> Tensor:
        return tensor.view_as(tensor)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> None:
        raise NotImplementedError(ctx.message)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> None:
        raise NotImplementedError(ctx.message)


class _Batched(Function):
    """Takes the evaluation, a number of tensors that share their leading dimensions, and then the
    target's. `vmap` adds its dimension in front; the target's need only broadcast."""

    shared: int

    def __init_subclass__(cls) -> None:
        # `apply` would work this out anew on each call.
        cls.forward.__signature__ = inspect.signature(cls.forward)  # type: ignore[attr-defined]

    @classmethod
    def vmap(cls, info: Any, in_dims: Any, *args: Any) -> tuple[Any, Any]:
        def fold(position: int, arg: Any, dim: int | None) -> Any:
            if not isinstance(arg, Tensor):
                return arg
            if dim is not None:
                return arg.movedim(dim, 0)
            return arg.expand(info.batch_size if position <= cls.shared else 1, *arg.shape)

        output = cls.apply(*map(fold, range(len(args)), args, in_dims))
        return output, (0, 0) if isinstance(output, tuple) else 0


def _save(ctx: Any, evaluation: Evaluation, *tensors: Tensor) -> None:
    ctx.evaluation = evaluation
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _like(variables: Tensor, array: Array) -> Tensor:
    if variables.is_cpu:  # NumPy casts at a fraction of torch's cost
        wide = variables.dtype == torch.float64
        return torch.from_numpy(array if wide else array.astype(np.float32))
    return to_device(torch.from_numpy(array), variables.device, result_dtype(variables))


class Value(_Batched):
    """Solves. Returns the values, and the index of their solutions in the evaluation."""

    shared = 2

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        evaluation, variables, raw_masses, *live = inputs
        evaluation.run(variables, raw_masses, live)
        return _like(variables, evaluation.values()), torch.from_numpy(evaluation.index)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.set_materialize_grads(False)
        _save(ctx, inputs[0], output[1], inputs[1], *inputs[3:])

    @staticmethod
    def backward(ctx: Any, scale: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad
        if scale is None:
            return (None,) * len(needed)
        saved = (ctx.evaluation, *ctx.saved_tensors)
        in_variables = None
        if needed[1]:
            in_variables = ctx.evaluation.batch.spread(scale) * gradient(*saved)
        targets = _InTargets(*saved)
        in_live = [targets.pull_back(scale, k) if on else None for k, on in enumerate(needed[3:])]
        return None, in_variables, None, *in_live

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Any, None]:
        with saved_for_jvp(ctx) as tensors:
            saved = (ctx.evaluation, *tensors)
            targets = _InTargets(*saved)
            terms = [targets.push(t, k) for k, t in enumerate(tangents[3:]) if t is not None]
            if tangents[1] is not None:
                terms.append(ctx.evaluation.batch.total(gradient(*saved) * tangents[1]))
            return sum(terms), None


def gradient(evaluation: Evaluation, index: Tensor, variables: Tensor, *live: Tensor) -> Tensor:
    """The gradient in the variables, itself differentiable in them."""
    if not (torch.is_grad_enabled() or is_transforming()):  # no graph is being built
        return _Gradient.forward(evaluation, index, variables)
    return _Gradient.apply(evaluation, index, variables, *guarded(live, _TARGET))


def guarded(tensors: Sequence[Tensor], message: str) -> list[Tensor]:
    """The same tensors, but asking for a derivative through them raises the message."""
    return [_Guard.apply(tensor, message) for tensor in tensors]


class _Gradient(_Batched):
    shared = 2

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        evaluation, index, variables, *_ = inputs
        return _like(variables, evaluation.gradient(index))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, *inputs)

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        index, variables, *live = ctx.saved_tensors
        product = _product(ctx.evaluation, direction, index, _Guard.apply(variables, _THIRD), *live)
        return None, None, product, *(None for _ in live)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with saved_for_jvp(ctx) as (index, variables, *live):
            return _product(
                ctx.evaluation, tangents[2], index, _Guard.apply(variables, _THIRD), *live
            )


def _product(evaluation: Evaluation, direction: Tensor, *saved: Tensor) -> Tensor:
    if is_legacy_batched(direction):
        _evaluations[id(evaluation)] = evaluation
        return _product_op(id(evaluation), direction, saved[0], _tied(*saved[1:]))
    return _Product.apply(evaluation, direction, *saved)


def _tied(variables: Tensor, *live: Tensor) -> Tensor:
    """Makes the variables depend on the target's guards, since the older vmap takes no lists."""
    for tensor in live:
        total = to_device(to_cpu(tensor.sum()), variables.device, variables.dtype)
        variables = variables + 0 * total
    return variables


class _Product(_Batched):
    """v → H v. It is linear and symmetric, so it is its own backward and its own jvp."""

    shared = 3

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        evaluation, direction, index, variables, *_ = inputs
        return _like(variables, evaluation.hessian_product(index, to_array(direction)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs[0], *inputs[2:])

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        return None, _product(ctx.evaluation, direction, *saved), *(None for _ in saved)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with saved_for_jvp(ctx) as saved:
            return _product(ctx.evaluation, tangents[1], *saved)


# `vectorize=True` and `is_grads_batched=True` use an older vmap, which ignores a Function's rule
# and drops its graph, but does loop over an operator. Operators take no objects, hence the keys.
_evaluations: weakref.WeakValueDictionary[int, Evaluation] = weakref.WeakValueDictionary()


@torch.library.custom_op("torch_sdot::hessian_product", mutates_args=())
def _product_op(key: int, direction: Tensor, index: Tensor, variables: Tensor) -> Tensor:
    return _Product.forward(_evaluations[key], direction, index, variables)


def _set_up_product_op(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _save(ctx, _evaluations[inputs[0]], *inputs[2:])


_product_op.register_autograd(_Product.backward, setup_context=_set_up_product_op)


class _InTargets:
    """The first derivatives in the live tensors of the targets."""

    def __init__(self, evaluation: Evaluation, index: Tensor, *inputs: Tensor) -> None:
        self._evaluation, self._index, self._inputs = evaluation, index, inputs

    @functools.cached_property
    def _guard(self) -> Tensor:
        """One for all inputs, or a list of targets would take time as the square of its length."""
        guards = guarded(self._inputs, _TARGET)
        return _Constant.apply(lambda index: np.zeros(index.shape), self._index, *guards)

    def _gradients(self, k: int) -> Iterator[tuple[Tensor, Tensor]]:
        """In the k-th live tensor, a few items at a time, so that memory stays flat.

        Yields the items' flat positions ``[r, s]`` and their gradients ``[r, s, size]``, where s
        runs over the tensor's own batch.
        """
        evaluation, index = self._evaluation, self._index
        (share, which), tensor = evaluation.live[k], self._inputs[k + 1]
        measure, rows, own = evaluation.batch.shares[share]
        levels = index.dim() - len(evaluation.batch.shape)
        positions = np.arange(index.numel()).reshape(index.shape)
        if rows:
            positions = positions.take(rows, levels)
        own = own if math.prod(measure.batch_shape(which)) > 1 else (1,) * len(own)
        lead = (*tensor.shape[:levels], *own)
        shared_first = np.argsort([size > 1 for size in lead], kind="stable")
        positions = positions.transpose(shared_first).reshape(-1, math.prod(lead))
        step = max(2, _NUMBERS_AT_ONCE // max(tensor.numel(), 1))
        for start in range(0, len(positions), step):
            some = torch.from_numpy(positions[start : start + step].copy())
            fetch = functools.partial(evaluation.target_gradients, share=share, k=which)
            yield some, _Constant.apply(fetch, index.reshape(-1)[some], self._guard)

    def pull_back(self, scale: Tensor, k: int) -> Tensor:
        scales, tensor, total = to_cpu(scale).reshape(-1), self._inputs[k + 1], None
        for some, gradients in self._gradients(k):
            chosen = scales.index_select(0, some.reshape(-1)).reshape(*some.shape, 1)
            part = (chosen * gradients).sum(0)
            total = part if total is None else total + part
        assert total is not None
        return to_device(total.reshape(tensor.shape), tensor.device, tensor.dtype)

    def push(self, tangent: Tensor, k: int) -> Tensor:
        index, variables = self._index, self._inputs[0]
        slopes = torch.zeros(index.numel(), dtype=torch.float64, device="cpu")
        for some, gradients in self._gradients(k):
            parts = (gradients * to_cpu(tangent).reshape(gradients.shape[1:])).sum(-1)
            slopes = slopes.index_add(0, some.reshape(-1), parts.reshape(-1))
        return to_device(slopes.reshape(index.shape), variables.device, result_dtype(variables))


def lookup(fetch: Callable[[Tensor], Array], index: Tensor) -> Tensor:
    """Reads an array from the solutions, as a tensor without a gradient."""
    return (_Constant.apply if is_transforming() else _Constant.forward)(fetch, index)


class _Constant(_Batched):
    """`fetch(index)`. Any further inputs are guards, which it keeps in the graph."""

    shared = 1

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        fetch, index, *_ = inputs
        return torch.from_numpy(fetch(index))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> tuple[None, ...]:
        return (None,) * len(ctx.needs_input_grad)
