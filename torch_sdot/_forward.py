"""The one path from the caller's tensors to a value, shared by all objectives."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import _checks, _core
from ._autograd import Value
from ._density import ImageDensity, ImageLike, as_density
from ._evaluation import Evaluation, Solver
from ._plan import ConvergenceError, detached_plan


class Forward(NamedTuple):
    evaluation: Evaluation
    variables: Tensor
    images: Tensor | None
    rows: Tensor  # the index of this call's solutions
    value: Tensor

    def result(self) -> Tensor:
        return self.evaluation.deliver(self.value)


_recorded: ContextVar[list[Forward] | None] = ContextVar("recorded", default=None)


@contextlib.contextmanager
def recording() -> Iterator[list[Forward]]:
    """Collects the forward passes made inside, so that an optimiser can read their cells."""
    passes: list[Forward] = []
    token = _recorded.set(passes)
    try:
        yield passes
    finally:
        _recorded.reset(token)


def outside_compiler(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, hidden from `torch.compile`. A decorator would import the compiler for all."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def forward(
    points: Tensor,
    target: ImageDensity | ImageLike,
    masses: Tensor | None = None,
    potentials: Tensor | None = None,
    *,
    solver: Solver | None = None,
    earlier: Evaluation | None = None,
    with_masses: bool = False,
) -> Forward:
    """Evaluates an objective. `with_masses` makes the masses variables even if none are given."""
    _checks.check_points_shape(points)
    if solver:
        _checks.check_solver_options(solver.tol, solver.on_failure)
    density = as_density(target)
    density._check_batch_size(points)

    # Casts happen out here, where autograd follows them and autocast leaves float64 alone.
    variables = (points if points.dim() == 3 else points.unsqueeze(0)).to("cpu", torch.float64)

    def column(name: str, values: Tensor) -> Tensor:
        _checks.check_per_point_shape(name, values, points)
        return values.to("cpu", torch.float64).expand(variables.shape[:2])

    raw_masses = None
    if masses is not None or with_masses:
        raw_masses = variables.new_ones(variables.shape[:2])
        if masses is not None:
            raw_masses = column("masses", masses)
        columns = [raw_masses / raw_masses.sum(1, keepdim=True)]
        if potentials is not None:
            columns.append(column("potentials", potentials))
        variables = torch.cat([variables, torch.stack(columns, -1)], -1)
        raw_masses = raw_masses.detach()
    images = None
    if density._is_live():
        images = density._batch().to("cpu", torch.float64).expand(len(variables), -1, -1)

    evaluation = Evaluation(density, points, solver, earlier)
    try:
        value, index = Value.apply(evaluation, variables, images, raw_masses)
    except _core.NoDiagram as error:
        raise ConvergenceError(f"the solver {error}; {_TOO_WIDE}") from None
    if solver:
        _report_failure(evaluation, solver)
    result = Forward(evaluation, variables, images, index, value)
    if (passes := _recorded.get()) is not None:
        passes.append(result)
    return result


_TOO_WIDE = "look for points or masses that span more than float64 can resolve"
_CAUSES = {
    "rounding": "float64 can resolve no more on this problem; raise tol, or leave it at None",
    "stalled": f"no step improved on it; {_TOO_WIDE}",
    "iterations": f"the iterations ran out; {_TOO_WIDE}",
}


def _report_failure(evaluation: Evaluation, solver: Solver) -> None:
    failed = [k for k, found in enumerate(evaluation.solutions) if found.status != "converged"]
    if not failed:
        return
    item = max(failed, key=lambda k: evaluation.solutions[k].mass_error)
    worst = evaluation.solutions[item]
    message = (
        f"the solve{f' for item {item}' if evaluation.batched else ''} stopped at a relative mass "
        f"error of {worst.mass_error:.2g}, above tol={evaluation.tol:g}: {_CAUSES[worst.status]}"
    )
    if solver.on_failure == "raise":
        message += ". on_failure='warn' goes on with the best plan found"
        raise ConvergenceError(message, detached_plan(evaluation), worst.mass_error)
    warnings.warn(message, RuntimeWarning, stacklevel=4)
