"""The objectives as stateless functions.

Points are ``[n, 2]`` or ``[B, n, 2]``, as (x, y); the value is a scalar or ``[B]``. Masses are
``[n]`` or ``[B, n]``, equal by default, and normalised by their sum.
"""

from torch import Tensor

from .. import _checks
from .._autograd.evaluation import Solver
from .._targets.base import Target
from .._targets.image import ImageLike
from .call import forward, outside_compiler
from .plan import Plan


def w2_squared(
    points: Tensor,
    density: Target | ImageLike,
    masses: Tensor | None = None,
    tol: float | None = None,
    *,
    on_failure: str = "raise",
) -> Tensor:
    """The squared Wasserstein distance, with cost ``|x − z|²``, from the points to the density.

    It is twice differentiable in `points` and `masses`, and once in the image. In a training
    loop, `W2Loss` is faster: it starts from its last solution.

    Args:
        tol: The largest relative error allowed in a cell's mass. None means 1e-12 for float64
            points and 1e-7 otherwise, or what rounding permits if that is more.
        on_failure: If `tol` is missed, ``"raise"`` a `ConvergenceError`, or ``"warn"`` and go on
            with the best plan found.
    """
    return outside_compiler(forward)(
        points, density, masses, None, Solver(tol, on_failure)
    ).result()


def transport(
    points: Tensor,
    density: Target | ImageLike,
    masses: Tensor | None = None,
    tol: float | None = None,
    *,
    on_failure: str = "raise",
) -> Plan:
    """The optimal plan behind `w2_squared`, for the same arguments. Its tensors carry gradients."""

    def solve() -> Plan:
        return Plan(*forward(points, density, masses, None, Solver(tol, on_failure), None, True))

    return outside_compiler(solve)()


def voronoi_energy(points: Tensor, density: Target | ImageLike) -> Tensor:
    """The mean squared distance from the density to its nearest point: W2² at the best masses."""
    return outside_compiler(forward)(points, density).result()


def dual_objective(
    points: Tensor,
    potentials: Tensor,
    density: Target | ImageLike,
    masses: Tensor | None = None,
) -> Tensor:
    """``∫ min_i (|x − z_i|² − w_i) dν + Σ m_i w_i``, whose maximum over the potentials w is W2².

    It is twice differentiable in `points`, `potentials` and `masses` together.
    """
    _checks.check_tensor("potentials", potentials)
    return outside_compiler(forward)(points, density, masses, potentials, with_masses=True).result()
