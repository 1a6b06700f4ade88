"""The objectives as modules, which remember their last call."""

from collections.abc import Sized
from typing import Any

from torch import Tensor

from .. import _checks
from .._autograd.batch import Ragged
from .._autograd.costs import QUADRATIC, Cost
from .._autograd.evaluation import MAX_ITERATIONS, Solver
from .._autograd.keys import MAX_KEY_BYTES, KeysLike
from .._autograd.trims import TrimLike, checked_trim
from .._targets.base import Target, constant, module_of
from .._targets.image import ImageDensity
from .._targets.kinds import (
    KINDS,
    ExtentLike,
    TargetLike,
    Targets,
    as_target,
    may_be_volume,
    width_of,
)
from .._targets.measure import is_transformed
from .._torch_private import in_full_graph
from .call import Call, KeyedMemory, check_options
from .compiled import objective
from .plan import Plan, detached_plan


class _Loss(KeyedMemory):
    # For pickles that predate these options.
    on_empty = "raise"
    _ambiguous = False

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
        self.reduction, self.on_empty = reduction, on_empty
        self.extent: ExtentLike
        if density is None:
            self.extent = extent
        else:  # if it is a parameter, it is the density's
            vars(self)["extent"] = extent
        # Such an array is held as a batch of images until points show it to be a volume.
        has_sides = not (extent is None or isinstance(extent, str))
        self._ambiguous = may_be_volume(density) and not has_sides
        width = 3 if has_sides and isinstance(extent, Sized) and len(extent) == 6 else 0
        allow_empty = on_empty == "skip" or self._ambiguous
        self.density = None if density is None else as_target(density, extent, width, allow_empty)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "extent"):  # as in format 1
            self.extent = None

    def _density_for(self, width: int) -> TargetLike | None:
        if not (self._ambiguous and width == 3 and isinstance(self.density, ImageDensity)):
            return self.density
        if in_full_graph() or is_transformed(self.density.image):  # nothing can be kept from here
            return self.density.image
        self.density = as_target(self.density.image, self.extent, width, allow_empty=True)
        return self.density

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
        keys: KeysLike | None = None,
        cost: Cost = QUADRATIC,
    ) -> Tensor:
        extent = self.extent
        if target is None:
            target = self._density_for(width_of(points))
            if isinstance(target, Target):  # which has its extent, or that of a checkpoint
                extent = None
        if target is None:
            raise TypeError(f"{type(self).__name__} was made without a density; pass target=")
        options = extent, self.on_empty, self.reduction, keys
        return objective(Call(points, target, masses, None, solver, *options, cost), self)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        if f"{prefix}density.volume" in state_dict:
            self._density_for(3)
        for kind in KINDS.values() if self.density is None else ():
            keys = [f"{prefix}density.{name}" for name in kind.names]
            stored = kind.completed(state_dict, f"{prefix}density.")
            if all(key in stored for key in keys):
                try:
                    measure = kind([constant(key, stored[key]) for key in keys])
                    measure.check(allow_empty=True)
                    self.density = module_of(measure)
                except (ValueError, TypeError) as error:
                    rest[-1].append(f"while loading {keys[0]}: {error}")
        super()._load_from_state_dict(state_dict, prefix, *rest)


class W2Loss(_Loss):
    """`w2_squared` as a module. Each call starts from the last one's solution where that helps.

    Args:
        density: The target, or a bare array. Leave it out to pass `target` with each call.
        tol, value_tol, max_iterations, on_failure, extent, on_empty, trim_points, trim_target: As
            for `w2_squared`.
        reduction: Over a batch: ``"mean"``, ``"sum"`` or ``"none"``. Skipped items do not count
            towards the mean.
        max_key_bytes: The most memory for the starts that `keys` keeps, at 16 bytes for each point
            in space. Beyond it, most new keys get no start.
    """

    # For pickles that predate these options.
    trim_points: TrimLike = 0.0
    trim_target: TrimLike = 0.0
    max_iterations = MAX_ITERATIONS
    p: float = 2
    value_tol: float | None = None

    def __init__(
        self,
        density: TargetLike | None = None,
        tol: float | None = None,
        *,
        value_tol: float | None = None,
        reduction: str = "mean",
        max_iterations: int = MAX_ITERATIONS,
        on_failure: str = "raise",
        extent: ExtentLike = None,
        on_empty: str = "raise",
        trim_points: TrimLike = 0.0,
        trim_target: TrimLike = 0.0,
        max_key_bytes: int = MAX_KEY_BYTES,
    ) -> None:
        super().__init__(density, reduction, extent, on_empty)
        checked_trim("trim_points", trim_points)
        checked_trim("trim_target", trim_target)
        self.trim_points, self.trim_target = trim_points, trim_target
        _checks.check_solver_options(tol, value_tol, on_failure, max_iterations)
        _checks.check_count("max_key_bytes", max_key_bytes, least=0)
        self.max_key_bytes = max_key_bytes
        self.tol, self.value_tol = tol, value_tol
        self.max_iterations = max_iterations
        self.on_failure = on_failure

    def forward(
        self,
        points: Ragged,
        masses: Ragged | None = None,
        *,
        target: Targets | None = None,
        keys: KeysLike | None = None,
    ) -> Tensor:
        """The loss of these points and masses, which are as for `w2_squared`.

        Args:
            target: Replaces the module's density for this call. It may be a list, with a target
                for each item.
            keys: An integer or a string for each item, so that it starts from its own last solution
                wherever it stands in the batch. They change the time, and nothing beyond the
                tolerance.
        """
        solver = Solver(
            self.tol,
            self.on_failure,
            self.trim_points,
            self.trim_target,
            self.max_iterations,
            self.value_tol,
        )
        return self._evaluate(points, target, masses, solver, keys, Cost(self.p))


class WassersteinLoss(W2Loss):
    """`wasserstein` as a module. Beside `p`, it takes the arguments of `W2Loss`."""

    def __init__(
        self,
        density: TargetLike | None = None,
        tol: float | None = None,
        *,
        p: float = 1,
        **options: Any,
    ) -> None:
        super().__init__(density, tol, **options)
        _checks.check_power(p)
        self.p = p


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
        """The energy of these points. `target` replaces the module's density for this call."""
        return self._evaluate(points, target)
