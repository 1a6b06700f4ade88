"""A closure around the current parameters, seen as a function of one flat vector."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .. import _core
from .._devices import to_cpu, to_device
from .._objectives.call import Forward, recording

Closure = Callable[[], Tensor]

_SUFFICIENT_DECREASE = 1e-4
_MAX_HALVINGS = 30


def _flatten(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([to_cpu(part).reshape(-1) for part in parts])


class Problem:
    """Evaluates the closure once, then tries steps away from there.

    Attributes:
        metric: The diagonal by which a gradient is divided to give Lloyd's step: twice the cell
            masses, for a parameter that is the points of a loss. Elsewhere it is one.
        all_points: Whether every parameter is of the first kind.
    """

    def __init__(
        self, optimizer: torch.optim.Optimizer, closure: Closure | None, second_order: bool
    ) -> None:
        if closure is None:
            raise TypeError("step needs a closure that returns the loss: step(lambda: loss_fn(z))")
        self._closure = closure
        self._parameters = [
            p for group in optimizer.param_groups for p in group["params"] if p.requires_grad
        ]
        if not self._parameters:
            raise ValueError("no parameter requires grad; call requires_grad_() on the points")
        self._start = [to_cpu(p.detach()).clone() for p in self._parameters]
        for p in self._parameters:
            p.grad = None
        with recording() as passes:
            loss = self._evaluate()
        passes = [done for done in passes if done.value.requires_grad]
        with torch.enable_grad():
            inputs = [*self._parameters, *(done.value for done in passes)]
            derivatives = torch.autograd.grad(
                loss, inputs, create_graph=second_order, materialize_grads=True
            )
            self._gradient = _flatten(derivatives[: len(self._parameters)])
        self.loss = loss.detach()
        self.gradient = self._gradient.detach()
        if not (self.loss.isfinite() and self.gradient.isfinite().all()):
            raise ValueError(f"the loss ({self.loss.item()}) or its gradient is not finite")

        weights = derivatives[len(self._parameters) :]
        metrics = [_cell_metric(p, passes, weights) for p in self._parameters]
        self.all_points = all(metric.any() for metric in metrics)
        self.metric = _flatten([m.where(m > 0, m.mean() if m.any() else 1) for m in metrics])

    def _evaluate(self) -> Tensor:
        with torch.enable_grad():
            loss = self._closure()
        if any(p.grad is not None for p in self._parameters):
            raise RuntimeError(
                "the closure called backward, as one for LBFGS does; remove that call and just "
                "return the loss, which this optimiser differentiates itself"
            )
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
            raise TypeError(f"the closure must return a scalar that requires grad, got {loss!r}")
        return loss

    def hessian_product(self, direction: Tensor) -> Tensor:
        """Valid until the parameters move."""
        if not self._gradient.requires_grad:
            return torch.zeros_like(direction)
        return _flatten(
            torch.autograd.grad(
                self._gradient,
                self._parameters,
                direction,
                retain_graph=True,
                materialize_grads=True,
            )
        )

    def _split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([p.numel() for p in self._parameters])
        return [part.view_as(p) for part, p in zip(parts, self._parameters, strict=True)]

    def _move(self, step: Tensor) -> None:
        with torch.no_grad():
            for p, start, part in zip(
                self._parameters, self._start, self._split(step), strict=True
            ):
                p.copy_(to_device(start + part, p.device, p.dtype))

    def decrease(self, step: Tensor) -> float:
        """Moves the parameters to the start plus `step`, and returns how far the loss fell."""
        self._move(step)
        try:
            loss = self._evaluate()
            fall = self.loss.item() - loss.item()
            if not abs(fall) <= torch.finfo(loss.dtype).eps ** 0.5 * abs(self.loss.item()):
                return fall
            # The difference is mostly rounding. The mean of the two slopes is not.
            gradient = _flatten(torch.autograd.grad(loss, self._parameters, materialize_grads=True))
            return -0.5 * ((self.gradient + gradient) @ step).item()
        except BaseException:
            self.stay()
            raise

    def stay(self) -> None:
        self._move(torch.zeros_like(self.gradient))

    def backtrack(self, direction: Tensor) -> None:
        """Halves the step until it meets Wolfe's first condition."""
        for halvings in range(_MAX_HALVINGS):
            step = direction / 2**halvings
            if self.decrease(step) >= -_SUFFICIENT_DECREASE * (self.gradient @ step).item():
                return
        self.stay()

    def finish(self) -> Tensor:
        """Leaves the gradient from before the step in `.grad`, and returns the loss from then."""
        for p, part in zip(self._parameters, self._split(self.gradient), strict=True):
            p.grad = to_device(part, p.device, p.dtype)
        return self.loss


def _cell_metric(parameter: Tensor, passes: list[Forward], weights: Sequence[Tensor]) -> Tensor:
    """Twice the cell masses, summed over the losses that were given this parameter as points."""
    values = to_cpu(parameter.detach()).reshape(-1)
    metric = torch.zeros_like(values)
    for done, weight in zip(passes, weights, strict=True):
        d = done.evaluation.dimension
        if torch.equal(to_cpu(done.inputs[0].detach())[..., :d].reshape(-1), values):
            masses = torch.from_numpy(done.evaluation.gather(done.rows, _core.Solution.cell_masses))
            metric += (
                2 * to_cpu(weight.detach()).abs()[..., None, None] * masses
            ).repeat_interleave(d)
    return metric
