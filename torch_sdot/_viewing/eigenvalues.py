"""The ends of a Hessian's spectrum, for the logger."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._devices import to_array
from .._objectives.plan import Plan
from ..optim._closure import flatten, is_transparent, product_with

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_MOST_DENSE = 200  # variables for which the whole Hessian takes fewer products


def in_points(plan: Plan) -> tuple[float, float]:
    return _extremes(plan.hessian_operator())


def in_parameters(
    plan: Plan, loss: Tensor, parameters: Sequence[Tensor]
) -> tuple[float, float] | None:
    """Those of the loss. None, with a warning, if its graph cannot give them."""
    try:
        return _extremes(_hessian_of(loss, [p for p in parameters if p.requires_grad]))
    except RuntimeError as error:
        cause = str(error).split(". ")[0]
    if _is_cost_in_points(plan, parameters):
        return in_points(plan)
    _checks.warn(
        "the Hessian's eigenvalues in the parameters need the graph of the loss, so none are "
        "logged. Pass loss= after loss.backward(retain_graph=True), and before the optimiser's "
        f"step. Autograd says: {cause}"
    )
    return None


def _is_cost_in_points(plan: Plan, parameters: Sequence[Tensor]) -> bool:
    """Whether the only parameter has the gradient that the plan's cost has in its points."""
    if len(parameters) != 1 or parameters[0].grad is None:
        return False
    given, own = to_array(parameters[0].grad), plan._gradient()
    return given.shape == own.shape and np.abs(given - own).max() <= 1e-6 * np.abs(own).max()


@torch.enable_grad()
def _hessian_of(loss: Tensor, parameters: Sequence[Tensor]) -> "LinearOperator":
    from scipy.sparse.linalg import LinearOperator

    if not is_transparent([loss]):
        raise RuntimeError("a compiled model or a reentrant checkpoint has no second derivative")
    gradients = torch.autograd.grad(loss, parameters, create_graph=True, allow_unused=True)
    size = len(flatten(gradients, parameters))

    def multiply(v: np.ndarray) -> np.ndarray:
        return product_with(gradients, parameters, torch.tensor(v.ravel(), device="cpu")).numpy()

    return LinearOperator((size, size), matvec=multiply, dtype=float)


def _extremes(hessian: "LinearOperator") -> tuple[float, float]:
    from scipy.sparse.linalg import ArpackError, eigsh

    size = hessian.shape[0]
    if size <= _MOST_DENSE:
        values = np.linalg.eigvalsh(hessian @ np.eye(size))
        return float(values[0]), float(values[-1])
    start = np.random.default_rng(0).standard_normal(size)

    # One end at a time: the largest is a repeated eigenvalue, on which which="BE" can break down.
    def extreme(end: str) -> float:
        try:
            values, _ = eigsh(hessian, 1, which=end, ncv=40, maxiter=200, tol=1e-3, v0=start)
            return float(values[0])
        except ArpackError:  # a diagnostic must not end the run
            return np.nan

    return extreme("SA"), extreme("LA")
