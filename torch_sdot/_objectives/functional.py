"""The objectives as stateless functions."""

from torch import Tensor

from .. import _checks
from .._autograd.batch import Ragged
from .._autograd.costs import Cost
from .._autograd.evaluation import MAX_ITERATIONS, Solver
from .._autograd.trims import TrimLike
from .._targets.kinds import ExtentLike, Targets
from .._torch_private import outside_compiler
from .call import Call, forward
from .compiled import objective
from .plan import Plan


def w2_squared(
    points: Ragged,
    density: Targets,
    masses: Ragged | None = None,
    tol: float | None = None,
    *,
    value_tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    on_failure: str = "raise",
    extent: ExtentLike = None,
    on_empty: str = "raise",
    trim_points: TrimLike = 0.0,
    trim_target: TrimLike = 0.0,
) -> Tensor:
    """The squared Wasserstein distance, with cost ``|x − z|²``, from the points to the density.

    It is twice differentiable in `points` and `masses`, and in the target. In a training loop,
    `W2Loss` is faster: it starts from its last solution.

    Args:
        points: ``[n, d]``, a batch ``[..., n, d]``, or a list or nested tensor of clouds. The value
            has the shape of the batch.
        density: A target, a bare array, or a list of them. A bare array is an image if d is 2, and
            a volume if it is 3.
        masses: One for each point. They are equal by default, and are normalised by their sum.
        tol: The largest relative error allowed in a cell's mass. None means 1e-12 for float64
            points and 1e-7 otherwise, or what rounding permits if that is more: at most 100 times
            the estimated rounding error in that mass.
        value_tol: The relative error allowed in the value, as `SolveInfo.value_error` estimates it.
            Given alone, it asks nothing of any one cell's mass, and is far quicker; 1e-2 suits
            training. Given with `tol`, both hold.
        max_iterations: The most Newton steps for each item, over all levels of the solve.
        on_failure: If a tolerance is missed, ``"raise"`` a `ConvergenceError`, or ``"warn"`` and
            go on with the best plan found.
        extent: Where a bare array lies, as for `ImageDensity` or `VolumeDensity`; ``"pixels"``
            makes each pixel or voxel one unit wide. Any other target must already lie there.
        on_empty: For an item whose cloud or target has no mass, ``"raise"``, or ``"skip"`` it:
            its value and gradients are then zero.
        trim_points: The share of the points' mass that may be left out, in [0, 1), or one for each
            item. The rest is scaled up to one.
        trim_target: The same for the target.
    """
    solver = Solver(tol, on_failure, trim_points, trim_target, max_iterations, value_tol)
    return objective(Call(points, density, masses, None, solver, extent, on_empty))


def wasserstein(
    points: Ragged,
    density: Targets,
    masses: Ragged | None = None,
    tol: float | None = None,
    *,
    p: float = 1,
    value_tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    on_failure: str = "raise",
    extent: ExtentLike = None,
    on_empty: str = "raise",
    trim_points: TrimLike = 0.0,
    trim_target: TrimLike = 0.0,
) -> Tensor:
    """The least mean of ``|x − z|^p`` from the points to the density, with no root taken.

    With ``p=1`` it is the earth mover's distance, and with ``p=2`` it is `w2_squared`, whose other
    arguments it takes. Any other `p` from 1 to 50 needs an image, a surface, a curve or a
    cloud; ``tol=None`` then means 1e-9 for float64 points.
    """
    solver = Solver(tol, on_failure, trim_points, trim_target, max_iterations, value_tol)
    return objective(Call(points, density, masses, None, solver, extent, on_empty, cost=Cost(p)))


def transport(
    points: Ragged,
    density: Targets,
    masses: Ragged | None = None,
    tol: float | None = None,
    *,
    value_tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    on_failure: str = "raise",
    extent: ExtentLike = None,
    on_empty: str = "raise",
    trim_points: TrimLike = 0.0,
    trim_target: TrimLike = 0.0,
    warm_start: Plan | Ragged | None = None,
    p: float = 2,
) -> Plan:
    """The optimal plan behind `w2_squared`, for the same arguments. Its tensors carry gradients.

    `warm_start` is a plan for an earlier position of the same points, or just its `potentials`,
    which can be stored. With `p`, it is the plan behind `wasserstein`.
    """
    if not isinstance(warm_start, Plan | Tensor | list | tuple | None):
        kind = type(warm_start).__name__
        raise TypeError(f"warm_start must be a Plan, a tensor of potentials or None, got {kind}")

    def solve() -> Plan:
        solver = Solver(tol, on_failure, trim_points, trim_target, max_iterations, value_tol)
        call = Call(points, density, masses, None, solver, extent, on_empty, cost=Cost(p))
        if isinstance(warm_start, Plan):
            return Plan(*forward(call, warm_start._evaluation, for_plan=True))
        return Plan(*forward(call, for_plan=True, start_potentials=warm_start))

    return outside_compiler(solve)()


def laguerre(
    points: Ragged,
    potentials: Ragged,
    density: Targets,
    *,
    p: float = 2,
    extent: ExtentLike = None,
    on_empty: str = "raise",
) -> Plan:
    """The plan whose cells are those of given potentials w. Nothing is solved.

    Each place goes to the point with the least ``|x − z_i|^p − w_i``. The plan's `cell_masses` are
    what those cells hold, and its `cost` is the least for those masses. Its tensors can be
    differentiated once, in the points and in the potentials.
    """
    _check_potentials(potentials)
    call = Call(points, density, None, potentials, None, extent, on_empty, cost=Cost(p))
    return outside_compiler(lambda: Plan(*forward(call, for_plan=True)))()


def voronoi_energy(
    points: Ragged, density: Targets, *, extent: ExtentLike = None, on_empty: str = "raise"
) -> Tensor:
    """The mean squared distance from the density to its nearest point: W2² at the best masses."""
    return objective(Call(points, density, None, None, None, extent, on_empty))


def dual_objective(
    points: Ragged,
    potentials: Ragged,
    density: Targets,
    masses: Ragged | None = None,
    *,
    extent: ExtentLike = None,
    on_empty: str = "raise",
) -> Tensor:
    """``∫ min_i (|x − z_i|² − w_i) dν + Σ m_i w_i``, whose maximum over the potentials w is W2².

    It is twice differentiable in `points`, `potentials` and `masses` together.
    """
    _check_potentials(potentials)
    return objective(Call(points, density, masses, potentials, None, extent, on_empty))


def _check_potentials(potentials: Ragged) -> None:
    for part in potentials if isinstance(potentials, (list, tuple)) else [potentials]:
        if not isinstance(part, Tensor):
            _checks.check_tensor("potentials", part)
