"""The objectives as modules, which remember their last call."""

from typing import Any

from torch import Tensor, nn

from .. import _checks
from .._autograd.evaluation import Evaluation, Solver
from .._targets.base import Target
from .._targets.image import ImageLike, as_target
from .call import forward, outside_compiler
from .plan import Plan, detached_plan

_REDUCTIONS = ("mean", "sum", "none")


class _Loss(nn.Module):
    def __init__(self, density: Target | ImageLike | None, reduction: str) -> None:
        super().__init__()
        _checks.check_choice("reduction", reduction, _REDUCTIONS)
        self.density = None if density is None else as_target(density)
        self.reduction = reduction
        self._last: Evaluation | None = None

    @property
    def plan(self) -> Plan | None:
        """The plan of the last call, detached. None before the first."""
        last = self._last
        return detached_plan(last) if last else None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    def _evaluate(
        self,
        points: Tensor,
        target: Target | ImageLike | None,
        masses: Tensor | None = None,
        solver: Solver | None = None,
    ) -> Tensor:
        _checks.check_choice("reduction", self.reduction, _REDUCTIONS)
        target = self.density if target is None else target
        if target is None:
            raise TypeError(f"{type(self).__name__} was made without a density; pass target=")
        done = forward(points, target, masses, None, solver, self._last)
        values = done.result()
        self.__dict__["_last"] = done.evaluation  # Module.__setattr__ is slow
        if not values.dim() or self.reduction == "none":
            return values
        return values.mean() if self.reduction == "mean" else values.sum()


class W2Loss(_Loss):
    """`w2_squared` as a module. Each call starts from the last one's solution where that helps.

    Args:
        density: The target, or a bare image. Leave it out to pass `target` with each call.
        tol, on_failure: As for `w2_squared`.
        reduction: Over a batch: ``"mean"``, ``"sum"`` or ``"none"``.
    """

    def __init__(
        self,
        density: Target | ImageLike | None = None,
        tol: float | None = None,
        *,
        reduction: str = "mean",
        on_failure: str = "raise",
    ) -> None:
        super().__init__(density, reduction)
        _checks.check_solver_options(tol, on_failure)
        self.tol = tol
        self.on_failure = on_failure

    def forward(
        self,
        points: Tensor,
        masses: Tensor | None = None,
        *,
        target: Target | ImageLike | None = None,
    ) -> Tensor:
        solver = Solver(self.tol, self.on_failure)
        return outside_compiler(self._evaluate)(points, target, masses, solver)


class VoronoiLoss(_Loss):
    """`voronoi_energy` as a module, with the `density` and `reduction` of `W2Loss`."""

    def __init__(
        self, density: Target | ImageLike | None = None, *, reduction: str = "mean"
    ) -> None:
        super().__init__(density, reduction)

    def forward(self, points: Tensor, *, target: Target | ImageLike | None = None) -> Tensor:
        return outside_compiler(self._evaluate)(points, target)
