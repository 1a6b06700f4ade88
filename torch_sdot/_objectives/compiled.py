"""The objectives under `torch.compile`.

Where the graph may break, it does, and every derivative works as ever. In a full graph the whole
call becomes one operator, which runs the usual route and keeps its graph for the backward pass.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._autograd.batch import Batch
from .._autograd.costs import Cost
from .._autograd.evaluation import Solver
from .._autograd.keys import KEY_MODULUS
from .._memory import find, key_to
from .._targets.base import Target
from .._targets.kinds import KINDS, as_measure, width_of
from .._torch_private import (
    after_backward,
    attribute_of_each,
    in_full_graph,
    keep_through_hooks,
    outside_compiler,
)
from .call import Call, KeyedMemory, value_of


def objective(call: Call, memory: KeyedMemory | None = None) -> Tensor:
    if not in_full_graph():
        return outside_compiler(value_of)(call, memory)
    s = call.solver
    solver = s and [s.tol, s.on_failure, s.trim_points, s.trim_target, s.steps, s.value_tol]
    key = None if memory is None else memory._key
    points, target, masses, potentials, _, extent, on_empty, reduction, keys, cost = call
    if isinstance(target, (list, tuple)):
        target = _by_key(target)
    options = [extent, on_empty, reduction, _traceable(keys), list(cost)]
    arguments = [key, points, target, masses, potentials, solver, *options]
    leaves = _Leaves([], [], [])
    form = _flatten(arguments, leaves)
    wanted = [torch.is_grad_enabled() and tensor.requires_grad for tensor in leaves.tensors]
    return _value(form, *leaves, wanted)[0]


def _by_key(targets: Sequence[Any]) -> list[Any]:
    """Leaves only the key of each target that does not learn, so one graph serves any mix."""
    found = attribute_of_each(targets, "_key_if_plain")
    for k, key in enumerate(found):
        found[k] = targets[k] if key is None else {"plain": [key]}
    return found


def _traceable(keys: Any) -> Any:
    """Keys as integers that an operator takes, and that may change without a new graph."""
    if isinstance(keys, str):  # a graph is compiled for each, and would soon reach the limit
        raise TypeError(
            "keys cannot be strings under torch.compile(fullgraph=True); give a tensor of integers"
        )
    if isinstance(keys, range):
        size = -((keys.start - keys.stop) // keys.step)
        keys = [keys.start + k * keys.step for k in range(size)]
    if isinstance(keys, (list, tuple)):
        return [_traceable(key) for key in keys]
    return keys % KEY_MODULUS if isinstance(keys, int) else keys


class _Leaves(NamedTuple):
    """What the form of the arguments leaves out. In the form, each is the place of its list."""

    tensors: list[Tensor]
    floats: list[float]
    integers: list[int]


# Here and wherever else the compiler traces, `isinstance` gets tuples: torch 2.7 knows no unions.
def _flatten(value: Any, leaves: _Leaves) -> str:
    """The form of the arguments, as JSON."""
    if isinstance(value, Target):
        measure = value()
        value = {measure.names[0]: [value._key, *measure.tensors]}
    if isinstance(value, dict):
        ((kind, parts),) = value.items()
        return f'{{"{kind}":{_flatten(parts, leaves)}}}'
    if isinstance(value, (list, tuple)):
        return "[" + ",".join([_flatten(part, leaves) for part in value]) + "]"
    if isinstance(value, (Tensor, np.ndarray)):
        leaves.tensors.append(torch.as_tensor(value) if isinstance(value, np.ndarray) else value)
        return "0"
    if isinstance(value, str):
        return f'"{value}"'
    if value is None:
        return "null"
    if isinstance(value, int):
        leaves.integers.append(value)
        return "2"
    leaves.floats.append(float(value))
    return "1"


def _restore(form: Any, leaves: list[Iterator[Any]], real: bool) -> Any:
    if isinstance(form, dict):
        ((kind, parts),) = form.items()
        key, *own = _restore(parts, leaves, real)
        module = find(key) if real and key is not None else None
        return module if kind == "plain" else KINDS[kind](own, module)
    if isinstance(form, list):
        return [_restore(part, leaves, real) for part in form]
    return next(leaves[form]) if isinstance(form, int) else form


def _call(form: str, leaves: _Leaves, real: bool) -> tuple[Call, Any]:
    key, *arguments = _restore(json.loads(form), [iter(each) for each in leaves], real)
    call = Call(*arguments)
    solver = Solver(*arguments[4]) if real and arguments[4] else None
    return call._replace(solver=solver, cost=Cost(*call.cost)), key


@dataclass
class _Graph:
    value: Tensor
    inputs: list[Tensor]


@torch.library.custom_op("torch_sdot::value", mutates_args=())
def _value(
    form: str, tensors: list[Tensor], floats: list[float], integers: list[int], wanted: list[bool]
) -> tuple[Tensor, Tensor]:
    """Returns the value, and a key to its graph."""
    with torch.inference_mode(False):  # turns autograd back on inside an operator
        # The compiler reuses the memory of what it passes in.
        own = [t.detach().clone().requires_grad_(on) for t, on in zip(tensors, wanted, strict=True)]
        call, key = _call(form, _Leaves(own, floats, integers), real=True)
        value = value_of(call, None if key is None else find(key))
    # The graph lives as long as its key, which a hook such as `save_on_cpu` would drop for a copy.
    keep_through_hooks(lambda saved: saved.shape == () and saved.dtype == torch.int64)
    graph = _Graph(value, [tensor for tensor in own if tensor.requires_grad])
    return value.detach().clone(), key_to(graph, keep_alive=True)


@_value.register_fake
def _(
    form: str, tensors: list[Tensor], floats: list[float], integers: list[int], wanted: list[bool]
) -> tuple[Tensor, Tensor]:
    call, _ = _call(form, _Leaves(tensors, floats, integers), real=False)
    target, width = call.target, width_of(call.points)
    if isinstance(target, list):  # for the shape of the batch, any one target is as good as another
        stand_in = as_measure(torch.empty([1] * (3 if width == 3 else 2)), None, width)
        target = [stand_in if each is None else each for each in target]
    batch = Batch(call.points, target, None)
    shape = batch.shape if call.reduction == "none" else ()
    key = torch.empty((), dtype=torch.int64, device="cpu")
    return torch.empty(shape, dtype=batch.dtype, device=batch.device), key


def _refuse_graph() -> None:
    if torch.is_grad_enabled():  # torch would drop the second derivative without a word
        raise NotImplementedError(
            "torch_sdot has no second derivatives under torch.compile(fullgraph=True); "
            "compute the loss outside the compiled function"
        )


@torch.library.custom_op("torch_sdot::gradients", mutates_args=())
def _gradients(key: Tensor, scale: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    after_backward(_refuse_graph)
    if (graph := find(key)) is None:
        raise RuntimeError(
            "a hook on saved tensors has dropped the solution; under "
            "torch.compile(fullgraph=True), such hooks need torch 2.8 or later"
        )
    with torch.inference_mode(False):
        found = torch.autograd.grad(
            graph.value, graph.inputs, scale, retain_graph=True, materialize_grads=True
        )
    return [gradient.clone(memory_format=torch.contiguous_format) for gradient in found]


@_gradients.register_fake
def _(key: Tensor, scale: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in inputs]


def _set_up(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    _, tensors, *numbers, ctx.wanted = inputs
    ctx.in_numbers = [None if listed else [] for listed in numbers]
    ctx.save_for_backward(output[1], *(t for t, on in zip(tensors, ctx.wanted, strict=True) if on))


def _backward(ctx: Any, scale: Tensor, _: Any) -> tuple[Any, ...]:
    key, *inputs = ctx.saved_tensors
    gradients = iter(_gradients(key, scale, inputs))
    in_tensors = [next(gradients) if on else None for on in ctx.wanted]
    return None, in_tensors, *ctx.in_numbers, None


_value.register_autograd(_backward, setup_context=_set_up)
