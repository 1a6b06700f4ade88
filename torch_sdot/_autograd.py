"""The tower of Functions: `Value`, whose derivative is `Gradient`, whose derivative is a product.

Each serves reverse mode, forward mode and `vmap`. A derivative that the backend lacks must raise
rather than come out as zero, so the inputs that it would flow to pass through a `_Guard` first.
"""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from . import _core
from ._checks import Array
from ._evaluation import Evaluation
from ._torch_private import is_legacy_batched, saved_for_jvp

_THIRD = (
    "torch_sdot has no third derivatives of a loss, and so no second derivatives of a plan's "
    "barycenters or potentials"
)
_IMAGE = (
    "torch_sdot has no second derivatives that involve the image, and so no derivatives of a "
    "plan's barycenters or potentials in the image; detach the image for these"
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
    """A Function of tensors that share a leading batch dimension, into which `vmap` folds."""

    @classmethod
    def vmap(cls, info: Any, in_dims: Any, *args: Any) -> tuple[Any, Any]:
        def fold(arg: Any, dim: int | None) -> Any:
            if not isinstance(arg, Tensor):
                return arg
            stacked = (
                arg.expand(info.batch_size, *arg.shape) if dim is None else arg.movedim(dim, 0)
            )
            return stacked.flatten(0, 1)

        output = cls.apply(*map(fold, args, in_dims))
        if isinstance(output, tuple):
            return tuple(part.unflatten(0, (info.batch_size, -1)) for part in output), (0, 0)
        return output.unflatten(0, (info.batch_size, -1)), 0


def _save(ctx: Any, evaluation: Evaluation, *tensors: Tensor | None) -> None:
    ctx.evaluation = evaluation
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


class Value(_Batched):
    """Solves. Returns the values, and the index of their solutions in the evaluation."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        evaluation, variables, images, raw_masses = inputs
        evaluation.run(variables, raw_masses, images)
        values = [solution.value for solution in evaluation.solutions]
        return variables.new_tensor(values), torch.arange(len(values), device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(output[1])
        _save(ctx, *inputs[:3], output[1])

    @staticmethod
    def backward(ctx: Any, scale: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
        if scale is None:
            return None, None, None, None
        saved, scale = (ctx.evaluation, *ctx.saved_tensors), scale.reshape(-1, 1, 1)
        in_variables = scale * gradient(*saved) if ctx.needs_input_grad[1] else None
        in_images = scale * _image_gradient(*saved) if ctx.needs_input_grad[2] else None
        return None, in_variables, in_images, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Any, None]:
        with saved_for_jvp(ctx) as saved:
            terms = [
                (derivative(ctx.evaluation, *saved) * tangent).sum((1, 2))
                for derivative, tangent in ((gradient, tangents[1]), (_image_gradient, tangents[2]))
                if tangent is not None
            ]
            return sum(terms), None


def gradient(
    evaluation: Evaluation, variables: Tensor, images: Tensor | None, index: Tensor
) -> Tensor:
    """The gradient in the variables, itself differentiable in them."""
    guarded = None if images is None else _Guard.apply(images, _IMAGE)
    return _Gradient.apply(evaluation, variables, guarded, index)


class _Gradient(_Batched):
    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        evaluation, _, _, index = inputs
        return evaluation.gather(index, _core.Solution.gradient)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, *inputs)

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        variables, *rest = ctx.saved_tensors
        guarded = _Guard.apply(variables, _THIRD)
        return None, _product(ctx.evaluation, guarded, *rest, direction), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with saved_for_jvp(ctx) as (variables, *rest):
            return _product(ctx.evaluation, _Guard.apply(variables, _THIRD), *rest, tangents[1])


def _product(evaluation: Evaluation, *tensors: Any) -> Tensor:
    if is_legacy_batched(tensors[-1]):
        _evaluations[id(evaluation)] = evaluation
        return _product_op(id(evaluation), *tensors)
    return _Product.apply(evaluation, *tensors)


class _Product(_Batched):
    """v → H v. It is linear and symmetric, so it is its own backward and its own jvp."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        evaluation, _, _, index, direction = inputs
        return evaluation.hessian_product(index, direction)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, *inputs[:4])

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, None, _product(ctx.evaluation, *ctx.saved_tensors, direction)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with saved_for_jvp(ctx) as saved:
            return _product(ctx.evaluation, *saved, tangents[4])


# `vectorize=True` and `is_grads_batched=True` use an older vmap, which ignores a Function's rule
# and drops its graph, but does loop over an operator. Operators take no objects, hence the keys.
_evaluations: weakref.WeakValueDictionary[int, Evaluation] = weakref.WeakValueDictionary()


@torch.library.custom_op("torch_sdot::hessian_product", mutates_args=())
def _product_op(
    key: int, variables: Tensor, images: Tensor | None, index: Tensor, direction: Tensor
) -> Tensor:
    return _evaluations[key].hessian_product(index, direction)


def _set_up_product_op(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _save(ctx, _evaluations[inputs[0]], *inputs[1:4])


_product_op.register_autograd(_Product.backward, setup_context=_set_up_product_op)


def _image_gradient(
    evaluation: Evaluation, variables: Tensor, images: Tensor, index: Tensor
) -> Tensor:
    guarded = [_Guard.apply(tensor, _IMAGE) for tensor in (variables, images)]
    height, width = images.shape[1:]
    return _Constant.apply(lambda at: evaluation.image_gradient(at, height, width), index, *guarded)


def lookup(
    evaluation: Evaluation, index: Tensor, read: Callable[[_core.Solution], Array]
) -> Tensor:
    """An array from each solution, as a constant."""
    return _Constant.apply(lambda at: evaluation.gather(at, read), index)


class _Constant(_Batched):
    """`fetch(index)`. Any further inputs are guards, which it keeps in the graph."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        fetch, index, *_ = inputs
        return fetch(index)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> tuple[None, ...]:
        return (None,) * len(ctx.needs_input_grad)
