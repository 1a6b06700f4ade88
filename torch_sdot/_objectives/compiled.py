"""The objectives under `torch.compile`.

Where the graph may break, it does, and every derivative works as ever. In a full graph the whole
call becomes one operator, which runs the usual route and keeps its graph for the backward pass.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.batch import Batch
from .._autograd.evaluation import Solver
from .._memory import find, key_to
from .._targets.base import Target
from .._targets.kinds import KINDS
from .._torch_private import after_backward, in_full_graph, outside_compiler
from .call import Call, KeyedMemory, value_of


def objective(call: Call, memory: KeyedMemory | None = None) -> Tensor:
    if not in_full_graph():
        return outside_compiler(value_of)(call, memory)
    tensors: list[Tensor] = []
    numbers: list[float] = []
    s = call.solver
    solver = s and [s.tol, s.on_failure, s.trim_points, s.trim_target, s.max_iterations, s.p]
    key = None if memory is None else memory._key
    points, target, masses, potentials, _, extent, on_empty, reduction, keys = call
    options = [extent, on_empty, reduction, _as_tensor(keys)]
    arguments = [key, points, target, masses, potentials, solver, *options]
    form = _flatten(arguments, tensors, numbers)
    wanted = [torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors]
    return _value(form, tensors, numbers, wanted)[0]


def _as_tensor(keys: Any) -> Any:
    """A graph is compiled anew for each string, and would soon reach the limit on that."""
    if isinstance(keys, str) or (isinstance(keys, (list, tuple)) and isinstance(keys[0], str)):
        raise TypeError(
            "keys cannot be strings under torch.compile(fullgraph=True); give a tensor of integers"
        )
    if isinstance(keys, (int, list, tuple)):
        return torch.tensor(keys, device="cpu")
    return keys


# Here and wherever else the compiler traces, `isinstance` gets tuples: torch 2.7 knows no unions.
def _flatten(value: Any, tensors: list[Tensor], numbers: list[float]) -> str:
    """JSON for the arguments, less their tensors and numbers."""
    if isinstance(value, Target):
        measure = value()
        return (
            f'{{"{measure.names[0]}":{_flatten([value._key, *measure.tensors], tensors, numbers)}}}'
        )
    if isinstance(value, (list, tuple)):
        return "[" + ",".join([_flatten(part, tensors, numbers) for part in value]) + "]"
    if isinstance(value, (Tensor, np.ndarray)):
        tensors.append(torch.as_tensor(value) if isinstance(value, np.ndarray) else value)
        return "true"
    if isinstance(value, str):
        return f'"{value}"'
    if value is None:
        return "null"
    numbers.append(float(value))
    return "false"


def _restore(form: Any, tensors: Iterator[Tensor], numbers: Iterator[float], real: bool) -> Any:
    if isinstance(form, dict):
        ((kind, parts),) = form.items()
        key, *own = _restore(parts, tensors, numbers, real)
        return KINDS[kind](own, find(key) if real and key is not None else None)
    if isinstance(form, list):
        return [_restore(part, tensors, numbers, real) for part in form]
    return next(tensors) if form is True else next(numbers) if form is False else form


def _call(
    form: str, tensors: Sequence[Tensor], numbers: Sequence[float], real: bool
) -> tuple[Call, Any]:
    key, *arguments = _restore(json.loads(form), iter(tensors), iter(numbers), real)
    call = Call(*arguments)
    if arguments[4]:
        tol, on_failure, of_points, of_target, steps, p = arguments[4]  # numbers have become floats
        call = call._replace(solver=Solver(tol, on_failure, of_points, of_target, int(steps), p))
    return call, key


@dataclass
class _Graph:
    value: Tensor
    inputs: list[Tensor]


@torch.library.custom_op("torch_sdot::value", mutates_args=())
def _value(
    form: str, tensors: list[Tensor], numbers: list[float], wanted: list[bool]
) -> tuple[Tensor, Tensor]:
    """Returns the value, and a key to its graph."""
    with torch.inference_mode(False):  # turns autograd back on inside an operator
        # The compiler reuses the memory of what it passes in.
        own = [t.detach().clone().requires_grad_(on) for t, on in zip(tensors, wanted, strict=True)]
        call, key = _call(form, own, numbers, real=True)
        value = value_of(call, None if key is None else find(key))
    graph = _Graph(value, [tensor for tensor in own if tensor.requires_grad])
    return value.detach().clone(), key_to(graph, keep_alive=True)


@_value.register_fake
def _(
    form: str, tensors: list[Tensor], numbers: list[float], wanted: list[bool]
) -> tuple[Tensor, Tensor]:
    call, _ = _call(form, tensors, numbers, real=False)
    batch = Batch(call.points, call.target, call.extent)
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
    graph = find(key)
    with torch.inference_mode(False):
        found = torch.autograd.grad(
            graph.value, graph.inputs, scale, retain_graph=True, materialize_grads=True
        )
    return [gradient.clone(memory_format=torch.contiguous_format) for gradient in found]


@_gradients.register_fake
def _(key: Tensor, scale: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in inputs]


def _set_up(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    _, tensors, ctx.numbers, ctx.wanted = inputs
    ctx.save_for_backward(output[1], *(t for t, on in zip(tensors, ctx.wanted, strict=True) if on))


def _backward(ctx: Any, scale: Tensor, _: Any) -> tuple[Any, ...]:
    key, *inputs = ctx.saved_tensors
    gradients = iter(_gradients(key, scale, inputs))
    in_tensors = [next(gradients) if on else None for on in ctx.wanted]
    return None, in_tensors, None if ctx.numbers else [], None


_value.register_autograd(_backward, setup_context=_set_up)
