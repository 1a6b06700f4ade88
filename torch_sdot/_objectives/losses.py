"""The objectives as modules, which remember their last call."""

from typing import Any

from torch import Tensor

from .. import _checks
from .._autograd.batch import Ragged
from .._autograd.evaluation import Solver
from .._memory import Remembering
from .._targets.base import constant
from .._targets.kinds import KINDS, ExtentLike, TargetLike, Targets, as_target
from .call import Call, check_options
from .compiled import objective
from .plan import Plan, detached_plan


class _Loss(Remembering):
    # For pickles that predate these options.
    extent: ExtentLike = None
    on_empty = "raise"

    def __init__(
        self, density: TargetLike | None, reduction: str, extent: ExtentLike, on_empty: str
    ) -> None:
        super().__init__()
        check_options(on_empty, reduction)
        if isinstance(extent, str):
            _checks.check_choice("extent", extent, ("pixels",))
        if isinstance(density, list | tuple):
            raise TypeError(
                "a loss module holds one density; pass a list with each call, as target="
            )
        self.density = None if density is None else as_target(density, extent, on_empty == "skip")
        self.reduction, self.extent, self.on_empty = reduction, extent, on_empty

    @property
    def plan(self) -> Plan | None:
        """The plan of the last call, detached. None before the first."""
        last = self._last
        return detached_plan(last) if last else None

    def _evaluate(
        self,
        points: Ragged,
        target: Targets | None,
        masses: Ragged | None = None,
        solver: Solver | None = None,
    ) -> Tensor:
        target = self.density if target is None else target
        if target is None:
            raise TypeError(f"{type(self).__name__} was made without a density; pass target=")
        return objective(
            Call(points, target, masses, None, solver, self.extent, self.on_empty, self.reduction),
            self,
        )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        for kind in KINDS.values() if self.density is None else ():
            keys = [f"{prefix}density.{name}" for name in kind.names]
            if all(key in state_dict for key in keys):
                try:
                    measure = kind([constant(key, state_dict[key]) for key in keys])
                    measure.check(allow_empty=True)
                    self.density = measure.as_module()
                except (ValueError, TypeError) as error:
                    rest[-1].append(f"while loading {keys[0]}: {error}")
        super()._load_from_state_dict(state_dict, prefix, *rest)


class W2Loss(_Loss):
    """`w2_squared` as a module. Each call starts from the last one's solution where that helps.

    Args:
        density: The target, or a bare image. Leave it out to pass `target` with each call.
        tol, on_failure, extent, on_empty: As for `w2_squared`.
        reduction: Over a batch: ``"mean"``, ``"sum"`` or ``"none"``. Skipped items do not count
            towards the mean.
    """

    def __init__(
        self,
        density: TargetLike | None = None,
        tol: float | None = None,
        *,
        reduction: str = "mean",
        on_failure: str = "raise",
        extent: ExtentLike = None,
        on_empty: str = "raise",
    ) -> None:
        super().__init__(density, reduction, extent, on_empty)
        _checks.check_solver_options(tol, on_failure)
        self.tol = tol
        self.on_failure = on_failure

    def forward(
        self, points: Ragged, masses: Ragged | None = None, *, target: Targets | None = None
    ) -> Tensor:
        return self._evaluate(points, target, masses, Solver(self.tol, self.on_failure))


class VoronoiLoss(_Loss):
    """`voronoi_energy` as a module, with the arguments of `W2Loss` that apply."""

    def __init__(
        self,
        density: TargetLike | None = None,
        *,
        reduction: str = "mean",
        extent: ExtentLike = None,
        on_empty: str = "raise",
    ) -> None:
        super().__init__(density, reduction, extent, on_empty)

    def forward(self, points: Ragged, *, target: Targets | None = None) -> Tensor:
        return self._evaluate(points, target)
