"""What a solve found: the transport plan, its report, and the error for a solve that fell short."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _core
from .._autograd.evaluation import Evaluation
from .._autograd.functions import gradient, lookup
from .._devices import to_array

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


@dataclass(frozen=True)
class SolveInfo:
    """The report of a solve. For a batch, each field is that of the worst item."""

    converged: bool
    mass_error: float
    """The largest of ``|mass of cell i − m_i| / m_i``."""
    iterations: int
    """Newton steps, on all levels together."""
    diagrams: int
    warm_started: bool
    seconds: float


def info_of(evaluation: Evaluation) -> SolveInfo:
    solutions, fresh = evaluation.solutions, not evaluation.reused
    return SolveInfo(
        converged=all(solution.status == "converged" for solution in solutions),
        mass_error=max(solution.mass_error for solution in solutions),
        iterations=max(solution.iterations for solution in solutions) if fresh else 0,
        diagrams=max(solution.diagrams for solution in solutions) if fresh else 0,
        warm_started=not fresh or all(solution.warm for solution in solutions),
        seconds=evaluation.seconds,
    )


class Plan:
    """Which part of the density goes to which point. `transport` makes one.

    For a batch of clouds, every tensor has a leading batch dimension.

    Attributes:
        cost: W2², or the energy for the plan of a `VoronoiLoss`.
        points: ``[n, 2]``, as they were at the solve; detached.
        potentials: ``[n]``, the weights of the power diagram, with mean zero under the masses.
        barycenters: ``[n, 2]``. On a periodic domain, each lies by its point, not wrapped.
        cell_masses: ``[n]``, summing to one.
        density: The target.
        info: The solver's report.
    """

    def __init__(
        self, evaluation: Evaluation, value: Tensor, index: Tensor, inputs: list[Tensor]
    ) -> None:
        variables, dimension = inputs[0], evaluation.dimension
        self._evaluation, self._index = evaluation, index
        potentials = lookup(evaluation, index, _core.Solution.potentials)
        barycenters = lookup(evaluation, index, _core.Solution.barycenters)
        cell_masses = lookup(evaluation, index, _core.Solution.cell_masses)
        if variables.shape[-1] == dimension + 1:
            # The gradient of W2² is 2 m (z − b) in z and w in m, so its own derivative moves b and
            # w. The values stay the backend's, which has them without the cancellation.
            points, masses = variables.split((dimension, 1), -1)
            pull, slopes = gradient(evaluation, index, *inputs).split((dimension, 1), -1)
            has_cell = cell_masses > 0
            centres = has_cell * (points - pull / (2 * masses.where(has_cell, 1)))
            centred_slopes = slopes - (masses * slopes).sum(-2, keepdim=True)
            barycenters = _moving_like(centres, barycenters)
            potentials = _moving_like(centred_slopes, potentials)
            cell_masses = _moving_like(masses, cell_masses)
        self.cost: Tensor = evaluation.deliver(value)
        self.points: Tensor = evaluation.deliver(variables[..., :dimension].detach().clone())
        self.potentials: Tensor = evaluation.deliver(potentials[..., 0])
        self.barycenters: Tensor = evaluation.deliver(barycenters)
        self.cell_masses: Tensor = evaluation.deliver(cell_masses[..., 0])
        self.density: Any = evaluation.measure.module
        self.info: SolveInfo = info_of(evaluation)

    def __repr__(self) -> str:
        return f"Plan(points={list(self.points.shape)}, cost={self.cost.detach()}, {self.info})"

    def cells(self) -> list[Any]:
        """Each point's cell, as counter-clockwise corners ``[k, 2]``; a list of lists for a batch.

        A point without a cell has ``k = 0``. Cells are not cut at a periodic side.
        """
        evaluation, threads = self._evaluation, torch.get_num_threads()
        cells = [
            [
                evaluation.deliver(torch.from_numpy(cell).view(-1, evaluation.dimension))
                for cell in solution.outlines(threads)
            ]
            for solution in self._evaluation.select(self._index)
        ]
        return cells if self._index.dim() else cells[0]

    def assign(self, x: Tensor) -> Tensor:
        """The transport map: the index of the point that each place ``x[..., 2]`` goes to.

        For a batch, `x` is ``[B, ..., 2]``, or ``[k, 2]`` for the same places in all items. A place
        outside the extent goes where the nearest place inside does.
        """
        _checks.check_tensor("x", x)
        solutions, batched = self._evaluation.select(self._index), self._index.dim() > 0
        items = x if batched and x.dim() > 2 else x.expand(len(solutions), *x.shape)
        d = self._evaluation.dimension
        if x.shape[-1:] != (d,) or len(items) != len(solutions):
            wanted = f"[{len(solutions)}, ..., {d}] or [k, {d}]" if batched else f"[..., {d}]"
            raise ValueError(f"x must have shape {wanted}, got {list(x.shape)}")
        if not x.isfinite().all():
            raise ValueError("x must be finite, but holds NaN or infinity; leave those places out")
        threads = torch.get_num_threads()
        owners = [
            torch.from_numpy(solution.assign(to_array(places).reshape(-1, d), threads))
            for solution, places in zip(solutions, items, strict=True)
        ]
        result = torch.stack(owners).reshape(items.shape[:-1]).to(x.device)
        return result if batched else result[0]

    def hvp(self, v: Tensor) -> Tensor:
        """The Hessian of the cost in the points, times `v` of their shape. Builds no graph."""
        _checks.check_tensor("v", v)
        if v.shape != self.points.shape:
            raise ValueError(
                f"v must have the shape of the points, {list(self.points.shape)}, "
                f"got {list(v.shape)}"
            )
        return self._evaluation.deliver(torch.from_numpy(self._product(to_array(v))))

    def hessian_operator(self) -> "LinearOperator":
        """That Hessian as a symmetric SciPy operator on the flattened points, in float64."""
        from scipy.sparse.linalg import LinearOperator  # slow to import, and rarely needed

        def multiply(v: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(v):
                return multiply(v.real) + 1j * multiply(v.imag)
            return self._product(v)

        size = self.points.numel()
        return LinearOperator((size, size), matvec=multiply, rmatvec=multiply, dtype=float)

    def _product(self, v: np.ndarray) -> np.ndarray:
        directions, d = np.zeros_like(self._evaluation.variables), self._evaluation.dimension
        directions[..., :d] = v.reshape(*directions.shape[:-1], d)
        return self._evaluation.hessian_product(self._index, directions)[..., :d].reshape(v.shape)


def _moving_like(surrogate: Tensor, value: Tensor) -> Tensor:
    return value + (surrogate - surrogate.detach())


def detached_plan(evaluation: Evaluation) -> Plan:
    arrays = evaluation.values(), evaluation.index, evaluation.variables
    value, index, variables = map(torch.from_numpy, arrays)
    return Plan(evaluation, value, index, [variables])


class ConvergenceError(RuntimeError):
    """A solve missed its tolerance.

    Attributes:
        plan: The best plan found, detached; None if there was not even a first one.
        residual: Its largest relative mass error.
    """

    def __init__(
        self, message: str, plan: Plan | None = None, residual: float = float("inf")
    ) -> None:
        super().__init__(message)
        self.plan = plan
        self.residual = residual

    def __reduce__(self) -> tuple[Any, ...]:
        # A plan lives in the backend's memory, and cannot follow the error to another process.
        return type(self), (str(self), None, self.residual)
