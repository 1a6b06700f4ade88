"""The only uses of torch's private API. The tests fail if one stops working."""

import contextlib
import math
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


@contextlib.contextmanager
def saved_for_jvp(ctx: Any) -> Iterator[list[Any]]:
    """The saved tensors of a jvp rule, such that an outer jvp can differentiate the rule."""
    with forward_ad._set_fwd_grad_enabled(True):  # torch turns it off inside the rule
        yield [t if t is None else forward_ad.unpack_dual(t).primal for t in ctx.saved_tensors]


def is_transforming() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is under way."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_legacy_batched(tensor: Tensor) -> bool:
    """Whether `vectorize=True` or `is_grads_batched=True` made this tensor."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def is_asked_for(node: Any) -> bool:
    """Whether the running backward pass needs a gradient to reach this node of the graph."""
    return hasattr(node, "variable") or torch._C._will_engine_execute_node(node)  # a leaf may


def vmap_size(tensors: Iterable[Tensor]) -> int:
    """How many calls `vmap` makes of one that takes these tensors."""
    functorch, sizes = torch._C._functorch, {}
    for tensor in tensors:
        while functorch.is_functorch_wrapped_tensor(tensor):
            inner = functorch.get_unwrapped(tensor)
            if functorch.is_batchedtensor(tensor):
                sizes[functorch.maybe_get_level(tensor)] = inner.shape[
                    functorch.maybe_get_bdim(tensor)
                ]
            tensor = inner
    return math.prod(sizes.values())


def is_traced() -> bool:
    """Whether `make_fx`, `torch.export` or `torch.jit.trace` is recording."""
    keys = torch._C._TorchDispatchModeKey
    return bool(
        torch._C._get_dispatch_mode(keys.PROXY)
        or torch._C._get_dispatch_mode(keys.FAKE)
        or torch._ops._get_dispatch_mode_pre_dispatch(keys.PROXY)
        or torch.jit.is_tracing()
    )


def is_linearizing() -> bool:
    """Whether `torch.func.linearize` is the tracer. It wants the point frozen."""
    return any(
        frame.f_code is torch.func.linearize.__code__ for frame, _ in traceback.walk_stack(None)
    )


def _forbids_graph_breaks() -> bool:
    from torch._dynamo.symbolic_convert import InstructionTranslator

    tracer = InstructionTranslator.current_tx()
    return tracer.one_graph or getattr(tracer, "error_on_graph_break", False)


# As `assume_constant_result` does, which would import the compiler for all.
_forbids_graph_breaks._dynamo_marked_constant = True  # type: ignore[attr-defined]


def in_full_graph() -> bool:
    """Whether `torch.compile(fullgraph=True)` is tracing this."""
    return torch.compiler.is_dynamo_compiling() and _forbids_graph_breaks()


def outside_compiler(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, hidden from `torch.compile`. A decorator would import the compiler for all."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def collate_as_list(kind: type) -> None:
    """Makes a `DataLoader` gather things of this type in a list. `default_collate` documents it."""
    from torch.utils.data._utils.collate import default_collate_fn_map

    default_collate_fn_map[kind] = lambda batch, collate_fn_map=None: list(batch)


def after_backward(callback: Callable[[], None]) -> None:
    """Calls back when the running backward pass ends, with grad enabled if it built a graph."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)


_hook_users: list[object] = []


@contextlib.contextmanager
def before_every_module(hook: Callable[..., None]) -> Iterator[None]:
    """The public way gives the hook a new key each time, and compiled code would recompile."""
    hooks: Any = torch.nn.modules.module._global_forward_pre_hooks
    _hook_users.append(hook)
    hooks[-1] = hook
    try:
        yield
    finally:
        _hook_users.pop()
        if not _hook_users:
            hooks.pop(-1, None)


def keep_through_hooks(is_kept: Callable[[Tensor], bool]) -> None:
    """Makes any hooks on saved tensors that are now in force also hold on to these originals."""
    autograd: Any = torch._C._autograd
    hooks = getattr(autograd, "_top_saved_tensors_default_hooks", lambda _: None)(True)
    if hooks is None or hasattr(hooks[0], "keeps"):
        return
    pack, unpack = hooks

    def packed(tensor: Tensor) -> tuple[Any, Tensor | None]:
        return pack(tensor), tensor if is_kept(tensor) else None

    def unpacked(both: tuple[Any, Tensor | None]) -> Tensor:
        return unpack(both[0]) if both[1] is None else both[1]

    packed.keeps = True  # type: ignore[attr-defined]
    autograd._pop_saved_tensors_default_hooks()
    autograd._push_saved_tensors_default_hooks(packed, unpacked)


def _read_attributes(name: str) -> None:
    from torch._dynamo.source import AttrSource
    from torch._dynamo.symbolic_convert import InstructionTranslator
    from torch._dynamo.variables import LazyVariableTracker, VariableTracker

    tracer = InstructionTranslator.current_tx()
    traced: Any = tracer.output.current_tx.symbolic_locals
    for k, item in enumerate(traced["items"].items):
        if type(item) is not LazyVariableTracker or item.is_realized() or not item.source:
            continue
        value = item.original_value()
        if value not in tracer.output.side_effects and hasattr(value, name):
            source = AttrSource(item.source, name)
            traced["found"].items[k] = VariableTracker.build(tracer, getattr(value, name), source)


_read_attributes._dynamo_marked_constant = True  # type: ignore[attr-defined]


def attribute_of_each(items: Sequence[Any], name: str) -> list[Any]:
    """In a full graph, an attribute of each item as an input of the graph, or None where the item
    lacks it, or the graph has made it or may have changed it. It is read anew before each run, and
    the compiler never sees the item. If it did, it would compile again for each order of the
    items' types and repetitions."""
    found = [None] * len(items)
    _read_attributes(name)
    return found
