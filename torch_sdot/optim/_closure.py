"""One run of a closure, whether or not it calls `backward` itself."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._devices import to_cpu
from .._objectives.call import Forward, listening

Closure = Callable[[], Any]

# Their second derivatives would be dropped without a word, and they may refuse to keep a graph.
_OPAQUE = (
    "CheckpointFunctionBackward",
    "CompiledFunctionBackward",
    "GeneratedBackwardFor_torch_sdot_value",
)


class Run:
    """
    Attributes:
        returned: What the closure returned.
        loss: What is minimised: the sum of what `backward` was called on, or else `returned`.
        transparent: Whether autograd can differentiate the gradient of `loss` again.
    """

    def __init__(self, closure: Closure, parameters: Sequence[Tensor]) -> None:
        self._parameters = parameters
        self._watched: list[tuple[Forward, list[Tensor | None]]] = []
        self._given: Sequence[Tensor | None] | None = None
        for p in parameters:
            p.grad = None
        with listening(self._watch), _KeepGraph(parameters) as kept:
            self.returned = closure()
        if not kept.roots:
            self.loss = _checked(self.returned, needs_grad=True)
            self.transparent = is_transparent([self.loss])
            if any(p.grad is not None for p in parameters):  # set by hand
                self._given, self.transparent = [p.grad for p in parameters], False
            return
        self._given, self.transparent = kept.gradients, kept.transparent
        if kept.scalar:
            self.loss = sum((root.sum() for root in kept.roots[1:]), kept.roots[0].sum())
            if self.returned is None or _agree(self.loss, self.returned) or kept.untouched():
                return
        # The closure has made the gradient in its own way, so its `.grad` and its value are used.
        self.loss, self.transparent = _checked(self.returned, needs_grad=False), False
        self._given = [p.grad for p in parameters]

    def _watch(self, done: Forward) -> None:
        if done.value.requires_grad:
            weights: list[Tensor | None] = []

            def record(weight: Tensor | None) -> None:  # must not hold `done`, or both would leak
                if not weights:
                    weights.append(None if weight is None else weight.detach())

            done.value.register_hook(record)
            self._watched.append((done, weights))

    @property
    def passes(self) -> list[tuple[Forward, Tensor]]:
        """Each torch_sdot loss in the closure, with the first gradient in its values."""
        firsts = [(done, weights[0]) for done, weights in self._watched if weights]
        return [(done, weight) for done, weight in firsts if weight is not None]

    def gradients(self, create_graph: bool = False) -> Sequence[Tensor | None]:
        if self.transparent and (create_graph or self._given is None):
            return torch.autograd.grad(
                self.loss, self._parameters, create_graph=create_graph, allow_unused=True
            )
        if self._given is None:
            with listening(self._watch):  # reentrant checkpoints allow nothing else
                self.loss.backward()
            self._given = [p.grad for p in self._parameters]
        return self._given


class _KeepGraph(TorchFunctionMode):
    """Lets `backward` do its work, but keeps the graph for the products to come."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        super().__init__()
        self._parameters = parameters
        self.roots: list[Tensor] = []
        self.gradients: list[Tensor | None] = []
        self.scalar = self.transparent = True

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not Tensor.backward and func is not torch.autograd.backward:
            return func(*args, **kwargs)
        roots = [args[0]] if isinstance(args[0], Tensor) else list(args[0])
        self.roots += roots
        self.scalar &= kwargs.get("gradient", kwargs.get("grad_tensors")) is None
        self.transparent &= is_transparent(roots)
        func(*args, **{**kwargs, "retain_graph": self.transparent or kwargs.get("retain_graph")})
        self.gradients = [
            None if p.grad is None else p.grad.detach().clone() for p in self._parameters
        ]

    def untouched(self) -> bool:
        now = flatten([p.grad for p in self._parameters], self._parameters)
        return torch.equal(now, flatten(self.gradients, self._parameters))


def flatten(parts: Sequence[Tensor | None], like: Sequence[Tensor]) -> Tensor:
    """One vector in float64 on the CPU, with zeros for what is missing."""
    return torch.cat([
        torch.zeros(p.numel(), dtype=torch.float64, device="cpu") if part is None
        else to_cpu(part.to_dense() if part.is_sparse else part).reshape(-1)
        for part, p in zip(parts, like, strict=True)
    ])  # fmt: skip


def product_with(
    gradients: Sequence[Tensor | None], parameters: Sequence[Tensor], direction: Tensor
) -> Tensor:
    """The Hessian times a flat direction, from gradients that have a graph."""
    with torch.enable_grad():
        along = flatten(gradients, parameters) @ direction
    if not along.requires_grad:
        return torch.zeros_like(direction)
    products = torch.autograd.grad(along, parameters, retain_graph=True, allow_unused=True)
    return flatten(products, parameters)


def _agree(loss: Tensor, returned: Any) -> bool:
    return abs(loss.item() - float(torch.as_tensor(returned).detach())) <= 1e-6 * abs(loss.item())


def _checked(loss: Any, needs_grad: bool) -> Tensor:
    if isinstance(loss, float) and not needs_grad:
        return torch.tensor(loss, dtype=torch.float64, device="cpu")
    if not (
        isinstance(loss, Tensor) and loss.numel() == 1 and (loss.requires_grad or not needs_grad)
    ):
        raise TypeError(f"the closure must return a scalar that requires grad, got {loss!r}")
    return loss


def is_transparent(roots: Sequence[Tensor]) -> bool:
    """Whether autograd can differentiate their gradients again."""
    waiting, seen = [root.grad_fn for root in roots], set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        if node.name().startswith(_OPAQUE):
            return False
        seen.add(node)
        waiting += [following for following, _ in node.next_functions]
    return True
