"""A closure around the current parameters, seen as a function of one flat vector."""

import math
import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks, _core
from .._autograd.failures import ConvergenceError
from .._devices import to_cpu, to_device
from .._objectives.call import Forward
from ._closure import Closure, Run, flatten, product_with
from ._replay import Replay

_SUFFICIENT_DECREASE = 1e-4
_MAX_HALVINGS = 40
_LACKING = "not implemented|once_differentiable|double backward|no second derivatives"
_NOISE = 1e-10  # the share of a loss that a solve in float64 may be off by


class Problem:
    """Evaluates the closure once, then tries steps away from there.

    Attributes:
        metric: The diagonal by which a gradient is divided to give Lloyd's step: twice the cell
            masses, for a parameter that is the points of a loss. Elsewhere it starts at one.
        points, others: The positions of the parameters of those two kinds that the loss uses.
        pull: Twice what Lloyd's step gains, were the cells to stay.
        all_points: Whether only points have a gradient.
        is_quadratic: Whether every torch_sdot loss in the closure has the squared distance as cost.
        resolution: The least change that the loss can show.
    """

    def __init__(
        self, optimizer: torch.optim.Optimizer, closure: Closure | None, second_order: bool
    ) -> None:
        if closure is None:
            raise TypeError("step needs a closure that returns the loss: step(lambda: loss_fn(z))")
        self._closure, self._name = closure, type(optimizer).__name__
        groups = optimizer.param_groups
        self.parameters = list(
            dict.fromkeys(p for g in groups for p in g["params"] if p.requires_grad)
        )
        if not self.parameters:
            raise ValueError("no parameter requires grad; call requires_grad_() on the points")
        if any(p.is_complex() for p in self.parameters):
            raise TypeError(f"{self._name} takes real parameters; use torch.view_as_real")
        self._replay = Replay(self.parameters)
        self.start = self._position()
        self._moved = False
        run, gradients = self._differentiate(second_order)
        self._exact_products = run.transparent
        self._returned = run.loss if run.returned is None else run.returned

        self.is_quadratic = all(done.evaluation.cost.is_quadratic for done, _ in run.passes)
        metrics = [_cell_metric(p, run.passes) for p in self.parameters]
        used = [float(g is not None) for g in gradients]
        cost = sum((done.value * weight).abs().sum().item() for done, weight in run.passes)
        head = torch.tensor([run.loss.item(), cost, *used], dtype=torch.float64, device="cpu")
        head, self.gradient, metric = self._replay.mean(
            torch.cat([head, self._flatten(gradients).detach(), *metrics])
        ).split([len(head), len(self.start), len(self.start)])
        self.loss, self._transport_cost, *self._used = head.tolist()
        if not (math.isfinite(self.loss) and self.gradient.isfinite().all()):
            raise ValueError(f"the loss ({self.loss}) or its gradient is not finite")
        metrics = self.split(metric)
        self.all_points = all(
            m.any() or not g.any() for m, g in zip(metrics, self.split(self.gradient), strict=True)
        )
        self._is_point = self._flatten([m.new_full(m.shape, m.any().item()) for m in metrics]) > 0
        self.metric = self._flatten([m.where(m > 0, m.mean() if m.any() else 1) for m in metrics])
        self.points = [k for k, m in enumerate(metrics) if m.any()]
        self.others = [
            k for k, m in enumerate(metrics) if self._used[k] and m.numel() and not m.any()
        ]
        self.pull = (self.gradient.square() / self.metric)[self._is_point].sum().item()
        self._eps = torch.finfo(run.loss.dtype).eps
        self.resolution = max(self._eps, _NOISE) * abs(self.loss)

    def _differentiate(self, create_graph: bool) -> tuple[Run, Sequence[Tensor | None]]:
        with self._replay.run():
            run = Run(self._closure, self.parameters)
            gradients = run.gradients(create_graph)
        self._graph = gradients if create_graph else None
        return run, gradients

    def _flatten(self, parts: Sequence[Tensor | None]) -> Tensor:
        return flatten(parts, self.parameters)

    def split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([p.numel() for p in self.parameters])
        return [part.view(p.shape) for part, p in zip(parts, self.parameters, strict=True)]

    def _position(self) -> Tensor:
        return self._flatten([p.detach() for p in self.parameters])

    def _move(self, step: Tensor) -> Tensor:
        """Returns the step as the parameters' precision leaves it."""
        self._graph, self._moved = None, bool(step.any())
        with torch.no_grad():
            for p, part in zip(self.parameters, self.split(self.start + step), strict=True):
                p.copy_(to_device(part, p.device, p.dtype))
        return self._position() - self.start

    def stay(self) -> None:
        if self._moved:
            self._move(torch.zeros_like(self.start))

    def hessian_product(self, direction: Tensor) -> Tensor:
        if self._exact_products:
            if self._graph is None:
                self.stay()
                self._differentiate(create_graph=True)
            assert self._graph is not None
            try:
                return self._replay.mean(product_with(self._graph, self.parameters, direction))
            except RuntimeError as error:
                if not re.search(_LACKING, str(error).lower()):
                    raise
                self._exact_products = False
        _checks.warn(
            f"{self._name} cannot get second derivatives through this closure, and uses "
            "differences of gradients, which are less exact. Usual causes are a compiled model, "
            "use_reentrant=True, a learnable target with p other than 2, or a layer without a "
            "double backward"
        )
        eps = max(torch.finfo(p.dtype).eps for p in self.parameters)
        size = eps**0.5 * (self.start.norm().item() or 1) / direction.norm().item()
        try:
            for length in (size, -size):
                self._move(length * direction)
                loss, gradient = self._evaluate(with_gradient=True)
                if loss < math.inf:
                    return (gradient - self.gradient) / length
            return torch.zeros_like(direction)
        finally:
            self.stay()

    def _evaluate(self, with_gradient: bool) -> tuple[float, Tensor]:
        """Where the parameters stand. Outside the closure's domain, the loss is infinite."""
        loss, gradient = math.inf, torch.zeros_like(self.start)
        try:
            with self._replay.run():
                try:
                    run = Run(self._closure, self.parameters)
                    loss = run.loss.item()
                except (ValueError, ConvergenceError):
                    pass
                loss = self._replay.mean(gradient.new_tensor([loss])).item()
                if not math.isfinite(loss):
                    return math.inf, gradient
                if with_gradient or abs(loss - self.loss) <= self._eps**0.5 * abs(self.loss):
                    gradient = self._replay.mean(self._flatten(run.gradients()).detach())
        except BaseException:
            self.stay()
            raise
        return loss if gradient.isfinite().all() else math.inf, gradient

    def decrease(self, step: Tensor, measured: bool) -> float:
        """Moves the parameters to the start plus `step`, and returns how far the loss fell.

        If `measured`, only a fall that the two losses show counts. Otherwise, one that is too small
        for them is estimated from the slopes.
        """
        if not (step.isfinite().all() and (step := self._move(step)).any()):
            return 0.0
        loss, gradient = self._evaluate(with_gradient=False)
        if loss == math.inf and (crossing := (self.start >= 0) & (self.start + step < 0)).any():
            # Most domains end at zero. Stopping short of it lets the rest of the step through.
            step = self._move(step.where(~crossing, -0.5 * self.start))
            loss, gradient = self._evaluate(with_gradient=False)
        fall = self.loss - loss
        if abs(fall) > self._eps**0.5 * abs(self.loss) or fall < -_NOISE * abs(self.loss):
            return fall
        if measured:
            return fall if fall > self.resolution else 0.0
        # The difference is mostly rounding. The mean of the two slopes is not.
        return min(-0.5 * ((self.gradient + gradient) @ step).item(), fall + 2 * self.resolution)

    def bounded(self, step: Tensor) -> Tensor:
        """The step, shortened if it is so long that only a nearly flat model can have asked for it.

        By the triangle inequality, points need not move further than twice W2 to reach any cloud
        with a lower cost. Other terms of the loss may still pull them as far as Lloyd's step does.
        Parameters that are not points may change by their own norm, or by one.
        """
        points, others = self._is_point, ~self._is_point
        limits = (
            4 * max(2 * self._transport_cost, self.pull),
            max(self.start[others].square().sum().item(), 1),
        )
        squares = (
            (self.metric * step.square())[points].sum().item(),
            step[others].square().sum().item(),
        )
        excess = max(s / limit if limit else 0 for s, limit in zip(squares, limits, strict=True))
        return step / math.sqrt(excess) if excess > 1 else step

    def backtrack(self, direction: Tensor, measured: bool) -> bool:
        """Halves the step until it meets Wolfe's first condition, and says whether one did."""
        direction = self.bounded(direction)
        for halvings in range(_MAX_HALVINGS):
            step = direction / 2**halvings
            expected, fall = -(self.gradient @ step).item(), self.decrease(step, measured)
            if fall > 0 and fall >= _SUFFICIENT_DECREASE * expected:
                return True
            if halvings > 3 and expected < 1e-6 * self.resolution:
                break
        self.stay()
        return False

    def is_settled(self, step: Tensor) -> bool:
        """Whether a model's whole step is too small for the loss or the parameters to show."""
        eps = max(torch.finfo(p.dtype).eps for p in self.parameters)
        return bool(
            -(self.gradient @ step) <= 16 * self.resolution
            or step.norm() <= 4 * eps * self.start.norm()
        )

    def report_stall(self) -> None:
        _checks.warn(
            f"{self._name} can make no progress: the gradient is not zero, but no step lowers the "
            "loss. It may be too coarse, as in low precision or under autocast, differ from call "
            "to call, or stand at the edge of its domain",
            RuntimeWarning,
        )

    def finish(self) -> Any:
        """Leaves the gradient from before the step in `.grad`, and returns the loss from then."""
        for p, part, used in zip(
            self.parameters, self.split(self.gradient), self._used, strict=True
        ):
            p.grad = torch.empty_like(p).copy_(to_device(part, p.device, p.dtype)) if used else None
        return self._returned.detach() if isinstance(self._returned, Tensor) else self._returned


def _cell_metric(parameter: Tensor, passes: Sequence[tuple[Forward, Tensor]]) -> Tensor:
    """Twice the cell masses, summed over the losses that were given this parameter as points.

    With another power p of the distance r, it is ∫ p r^(p − 2), as in Weiszfeld's method.
    """
    values = to_cpu(parameter.detach()).reshape(-1)
    metric = torch.zeros_like(values)
    for (evaluation, _, index, _), weight in passes:
        batch = evaluation.batch
        stiffnesses = torch.from_numpy(evaluation.gather(index, _core.Solution.stiffnesses))
        pull = batch.spread(to_cpu(weight).abs()) * stiffnesses
        for cloud, own in zip(
            batch.clouds, pull.split(batch.lengths, -2) if batch.lengths else [pull], strict=True
        ):
            if cloud.numel() == len(values) and torch.equal(
                to_cpu(cloud.detach()).reshape(-1), values
            ):
                metric += own.sum_to_size(*cloud.shape[:-1], 1).repeat_interleave(batch.dimension)
    return metric
