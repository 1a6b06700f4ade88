"""The path from the caller's tensors to a value, shared by all objectives."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import Function

from . import _checks, _core
from ._autograd import Value
from ._density import ImageDensity, ImageLike, as_density
from ._evaluation import Evaluation, Solver
from ._plan import ConvergenceError, detached_plan
from ._shortcut import PlainValue
from ._torch_private import is_transforming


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


def evaluate(
    points: Tensor,
    target: ImageDensity | ImageLike,
    masses: Tensor | None = None,
    solver: Solver | None = None,
    earlier: Evaluation | None = None,
) -> tuple[Tensor, Evaluation]:
    """W2² or, without a solver, the Voronoi energy, by the quickest way that serves."""
    evaluation = prepare(points, target, solver, earlier)
    recorded = _recorded.get() is not None
    if masses is not None or recorded or is_transforming() or evaluation.density._is_live():
        return forward(evaluation, points, masses).result(), evaluation
    return _run(PlainValue, evaluation, points), evaluation


def prepare(
    points: Tensor,
    target: ImageDensity | ImageLike,
    solver: Solver | None = None,
    earlier: Evaluation | None = None,
) -> Evaluation:
    _checks.check_points_shape(points)
    density = as_density(target)
    density._check_batch_size(points)
    return Evaluation(density, points, solver, earlier)


def forward(
    evaluation: Evaluation,
    points: Tensor,
    masses: Tensor | None = None,
    potentials: Tensor | None = None,
    *,
    with_masses: bool = False,
) -> Forward:
    """Evaluates any objective. `with_masses` makes the masses variables even if none are given."""
    variables = evaluation.receive(points)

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
    if evaluation.density._is_live():
        images = evaluation.density._batch().to("cpu", torch.float64).expand(len(variables), -1, -1)

    value, index = _run(Value, evaluation, variables, images, raw_masses)
    result = Forward(evaluation, variables, images, index, value)
    if (passes := _recorded.get()) is not None:
        passes.append(result)
    return result


def _run(function: type[Function], evaluation: Evaluation, *inputs: Tensor | None) -> Any:
    try:
        output = function.apply(evaluation, *inputs)
    except _core.NoDiagram as error:
        raise ConvergenceError(f"the solver {error}; {_TOO_WIDE}") from None
    if evaluation.solver:
        _report_failure(evaluation, evaluation.solver)
    return output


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
    warnings.warn(message, RuntimeWarning, stacklevel=5)
