"""Functions of a solution whose first derivatives the backend gives, as linear maps.

They serve reverse mode, forward mode and `vmap`. A derivative that the backend lacks must raise
rather than come out as zero, so the inputs that it would flow to pass through a `_Guard` first.
"""

import inspect
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import Function

from .._devices import Array, result_dtype, to_array
from .._torch_private import is_asked_for, is_legacy_batched, is_transforming, saved_for_jvp

_Made = TypeVar("_Made")
_NO_FURTHER = (
    "torch_sdot has no third derivatives of a loss, and so no second derivatives of a plan's "
    "barycenters, potentials, averages or tessellation"
)


class Linearisable:
    """A function of some numbered inputs. Its `data` is input 0, and it reads no other.

    The index says which solutions are meant. All tensors start with the dimensions of any `vmap`.
    """

    outputs: Sequence[int]

    def values(self, index: Tensor, data: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def push(
        self, index: Tensor, data: Tensor, vectors: dict[int, Array], wanted: Sequence[int]
    ) -> list[Array]:
        """The changes in the wanted outputs, for changes in some inputs."""
        raise NotImplementedError

    def pull(
        self, index: Tensor, data: Tensor, vectors: dict[int, Array], wanted: Sequence[int]
    ) -> list[Array]:
        """The transpose of `push`."""
        raise NotImplementedError


def is_building_graph() -> bool:
    return torch.is_grad_enabled() or is_transforming()


def evaluate(function: Linearisable, index: Tensor, *inputs: Tensor) -> dict[int, Tensor]:
    """Its outputs, which can be differentiated once."""
    return dict(zip(function.outputs, _Values.apply(function, index, *inputs), strict=True))


class Batched(Function):
    """`vmap` adds its dimension in front of all tensors."""

    shared = 2**31
    """The inputs after this one need only broadcast."""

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
        return output, (0,) * len(output) if isinstance(output, tuple) else 0


def save(ctx: Any, *tensors: Tensor) -> None:
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


class _Guard(Function):
    """Its first tensor. Autograd only visits it when a derivative is really asked of any input."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[1].view_as(inputs[1])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> None:
        raise NotImplementedError(ctx.message)

    jvp = backward


def _guarded(inputs: Sequence[Tensor]) -> Tensor:
    return without_derivative(inputs[0], inputs[1:], _NO_FURTHER)


class _Values(Batched):
    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        function, index, data, *_ = inputs
        return tuple(function.values(index, data))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.function, ctx.dtypes = inputs[0], [each.dtype for each in output]
        save(ctx, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        index, *inputs = ctx.saved_tensors
        nodes = [node for node, _ in ctx.next_functions[1:]]
        wanted = [
            k for k, on in enumerate(ctx.needs_input_grad[2:]) if on and is_asked_for(nodes[k])
        ]
        vectors = dict(zip(ctx.function.outputs, gradients, strict=True))
        found = _product(ctx.function, True, index, _guarded(inputs), vectors, wanted)
        for k, product in found.items():
            found[k] = product.to(result_dtype(inputs[k]))
        return None, None, *map(found.get, range(len(inputs)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        function, vectors = ctx.function, dict(enumerate(tangents[2:]))
        with saved_for_jvp(ctx) as (index, *inputs):
            found = _product(function, False, index, _guarded(inputs), vectors, function.outputs)
            pairs = zip(found.values(), ctx.dtypes, strict=True)
            return tuple(product.to(dtype) for product, dtype in pairs)


@dataclass(frozen=True, eq=False)
class _Block:
    """Some rows and columns of a function's Jacobian, or of its transpose."""

    function: Linearisable
    is_transposed: bool
    given: Sequence[int]
    wanted: Sequence[int]


def _product(
    function: Linearisable,
    is_transposed: bool,
    index: Tensor,
    data: Tensor,
    vectors: dict[int, Tensor | None],
    wanted: Sequence[int],
) -> dict[int, Tensor]:
    """In float64. It is empty if there are no vectors."""
    given = {k: vector for k, vector in vectors.items() if vector is not None}
    if not (given and wanted):
        return {}
    if any(map(is_legacy_batched, given.values())):
        found: dict[int, Any] = dict.fromkeys(wanted, 0)
        for row in wanted:
            for column, vector in given.items():
                block = _Block(function, is_transposed, [column], [row])
                _blocks[id(block)] = block
                found[row] = found[row] + _product_op(id(block), index, data, vector)
        return found
    block = _Block(function, is_transposed, list(given), wanted)
    multiply = _Product.apply if is_building_graph() else _Product.forward
    return dict(zip(wanted, multiply(block, index, data, *given.values()), strict=True))


class _Product(Batched):
    """A block times some vectors. That is linear, so its derivatives are products again."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        block, index, data, *vectors = inputs
        multiply = block.function.pull if block.is_transposed else block.function.push
        arrays = dict(zip(block.given, map(to_array, vectors), strict=True))
        return tuple(map(torch.from_numpy, multiply(index, data, arrays, block.wanted)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.block = inputs[0]
        save(ctx, *inputs[1:3])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        block, (index, data) = ctx.block, ctx.saved_tensors
        vectors = dict(zip(block.wanted, gradients, strict=True))
        found = _product(block.function, not block.is_transposed, index, data, vectors, block.given)
        return None, None, None, *map(found.get, block.given)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        block = ctx.block
        vectors = dict(zip(block.given, tangents[3:], strict=True))
        with saved_for_jvp(ctx) as (index, data):
            found = _product(
                block.function, block.is_transposed, index, data, vectors, block.wanted
            )
        return tuple(found.values())


# `vectorize=True` and `is_grads_batched=True` use an older vmap, which ignores a Function's rule
# and drops its graph, but does loop over an operator. Operators take no objects, hence the keys,
# and there they take no lists either.
_blocks: weakref.WeakValueDictionary[int, _Block] = weakref.WeakValueDictionary()


@torch.library.custom_op("torch_sdot::product", mutates_args=())
def _product_op(key: int, index: Tensor, data: Tensor, vector: Tensor) -> Tensor:
    return _Product.forward(_blocks[key], index, data, vector)[0]


def _set_up_product_op(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.block = _blocks[inputs[0]]
    ctx.save_for_backward(*inputs[1:3])


_product_op.register_autograd(_Product.backward, setup_context=_set_up_product_op)


def only_once(tensor: Tensor, index: Tensor) -> Tensor:
    """The same float64 tensor on the CPU, for a formula that is only right to first order in it."""
    return evaluate(_Identity(), index, tensor)[0]


class _Identity(Linearisable):
    outputs = (0,)

    def values(self, index: Tensor, data: Tensor) -> list[Tensor]:
        return [data.detach().clone()]

    def push(
        self, index: Tensor, data: Tensor, vectors: dict[int, Array], wanted: Sequence[int]
    ) -> list[Array]:
        return [vectors[0].copy()]

    pull = push


def without_derivative(value: Tensor, inputs: Sequence[Tensor], message: str) -> Tensor:
    """A value that depends on those inputs. Asking for a derivative in them raises the message."""
    return _Guard.apply(message, value, *inputs) if is_building_graph() else value


def lookup(fetch: Callable[[Tensor], Array], index: Tensor) -> Tensor:
    """Reads an array from the solutions, as a tensor without a gradient."""
    return (_Constant.apply if is_transforming() else _Constant.forward)(fetch, index)


def unwrapped(make: Callable[[], _Made]) -> _Made:
    """Calls it where no transform wraps new tensors, so that it can read them."""
    found = []

    def fetch(_: Tensor) -> Array:
        found.append(make())
        return np.zeros(0)

    lookup(fetch, torch.zeros(0, device="cpu"))
    return found[0]


class _Constant(Batched):
    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        fetch, index = inputs
        return torch.from_numpy(fetch(index))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass
