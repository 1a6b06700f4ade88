"""The tower of Functions: `Value`, whose derivative is `Gradient`, whose derivative is a product.

Each serves reverse mode, forward mode and `vmap`. A derivative that the backend lacks must raise
rather than come out as zero, so the inputs that it would flow to pass through a `_Guard` first.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import Function

from .. import _core
from .._devices import Array, result_dtype, to_array, to_cpu, to_device
from .._torch_private import is_legacy_batched, is_transforming, saved_for_jvp
from .evaluation import Evaluation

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
            in_variables = (scale[..., None, None] if scale.dim() else scale) * gradient(*saved)
        in_live = [_pull_back(scale, k, *saved) if on else None for k, on in enumerate(needed[3:])]
        return None, in_variables, None, *in_live

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Any, None]:
        with saved_for_jvp(ctx) as tensors:
            saved = (ctx.evaluation, *tensors)
            terms = [_push(t, k, *saved) for k, t in enumerate(tangents[3:]) if t is not None]
            if tangents[1] is not None:
                terms.append((gradient(*saved) * tangents[1]).sum((-2, -1)))
            return sum(terms), None


def gradient(evaluation: Evaluation, index: Tensor, variables: Tensor, *live: Tensor) -> Tensor:
    """The gradient in the variables, itself differentiable in them."""
    if not (torch.is_grad_enabled() or is_transforming()):  # no graph is being built
        return _Gradient.forward(evaluation, index, variables)
    return _Gradient.apply(evaluation, index, variables, *_guarded(live, _TARGET))


def _guarded(tensors: Sequence[Tensor], message: str) -> list[Tensor]:
    return [_Guard.apply(tensor, message) for tensor in tensors]


class _Gradient(_Batched):
    shared = 2

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        evaluation, index, variables, *_ = inputs
        return _like(variables, evaluation.gather(index, _core.Solution.gradient))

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
    """The variables, with the target's guards behind them: the older vmap takes no lists."""
    return sum((0 * tensor.reshape(-1)[0].to(variables.device) for tensor in live), variables).to(
        variables.dtype
    )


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


def _in_target(
    k: int, evaluation: Evaluation, index: Tensor, *inputs: Tensor
) -> tuple[Tensor, Any]:
    """Each item's gradient in the k-th live tensor, and that tensor's shape beside them."""
    which, tensor = evaluation.live[k], inputs[k + 1]
    levels = index.dim() - len(evaluation.shape)
    shape = tensor.shape[:levels] + evaluation.target_shape + evaluation.measure.item_shape(which)
    fetch = lambda at: evaluation.target_gradients(at, which)  # noqa: E731
    return _Constant.apply(fetch, index, *_guarded(inputs, _TARGET)), shape


def _pull_back(scale: Tensor, k: int, *saved: Any) -> Tensor:
    gradients, shape = _in_target(k, *saved)
    scale = to_cpu(scale).reshape(scale.shape + (1,) * (gradients.dim() - scale.dim()))
    tensor = saved[3 + k]
    total = (scale * gradients).sum_to_size(shape).reshape(tensor.shape)
    return to_device(total, tensor.device, tensor.dtype)


def _push(tangent: Tensor, k: int, *saved: Any) -> Tensor:
    gradients, shape = _in_target(k, *saved)
    slopes = (gradients * to_cpu(tangent).reshape(shape)).reshape(*saved[1].shape, -1).sum(-1)
    return to_device(slopes, saved[2].device, result_dtype(saved[2]))


def lookup(
    evaluation: Evaluation, index: Tensor, read: Callable[[_core.Solution], Array]
) -> Tensor:
    """Something of each point, as a constant."""
    return _Constant.apply(lambda at: evaluation.gather(at, read), index)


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
