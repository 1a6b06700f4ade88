"""The path from the caller's tensors to a value, shared by all objectives."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks, _core
from .._autograd.evaluation import Evaluation, Solver
from .._autograd.functions import Value
from .._devices import to_cpu
from .._targets.base import Target
from .._targets.image import ImageLike, as_target
from .plan import ConvergenceError, detached_plan


class Forward(NamedTuple):
    evaluation: Evaluation
    value: Tensor
    rows: Tensor  # the index of this call's solutions
    inputs: list[Tensor]  # the variables, then the target's live tensors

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
    target: Target | ImageLike,
    masses: Tensor | None = None,
    potentials: Tensor | None = None,
    solver: Solver | None = None,
    earlier: Evaluation | None = None,
    with_masses: bool = False,
) -> Forward:
    """Evaluates any objective. `with_masses` makes the masses variables even if none are given."""
    measure = as_target(target)()
    evaluation = Evaluation(measure, points, solver, earlier)
    variables, raw_masses = points, None
    if masses is not None or with_masses:
        variables, raw_masses = _pack(points, masses, potentials)
    live = [measure.tensors[k] for k in evaluation.live]
    try:
        value, index = Value.apply(evaluation, variables, raw_masses, *live)
    except _core.NoDiagram as error:
        raise ConvergenceError(f"the solver {error}; {_TOO_WIDE}") from None
    if solver:
        _report_failure(evaluation, solver)
    result = Forward(evaluation, value, index, [variables, *live])
    if (passes := _recorded.get()) is not None:
        passes.append(result)
    return result


def _pack(
    points: Tensor, masses: Tensor | None, potentials: Tensor | None
) -> tuple[Tensor, Tensor]:
    def column(name: str, values: Tensor) -> Tensor:
        _checks.check_per_point_shape(name, values, points)
        return to_cpu(values).expand(points.shape[:-1])

    places = to_cpu(points)
    masses = places.new_ones(points.shape[:-1]) if masses is None else column("masses", masses)
    columns = [masses / masses.sum(-1, keepdim=True)]
    if potentials is not None:
        columns.append(column("potentials", potentials))
    return torch.cat([places, torch.stack(columns, -1)], -1), masses.detach()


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
    which = f" for item {item}" if evaluation.index.ndim else ""
    message = (
        f"the solve{which} stopped at a relative mass "
        f"error of {worst.mass_error:.2g}, above tol={evaluation.tol:g}: {_CAUSES[worst.status]}"
    )
    if solver.on_failure == "raise":
        message += ". on_failure='warn' goes on with the best plan found"
        raise ConvergenceError(message, detached_plan(evaluation), worst.mass_error)
    warnings.warn(message, RuntimeWarning, stacklevel=5)
