"""The path from the caller's tensors to a value, shared by all objectives."""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks, _core
from .._autograd.batch import Batch, Ragged
from .._autograd.costs import QUADRATIC, Cost
from .._autograd.evaluation import Evaluation, Solver
from .._autograd.failures import TOO_WIDE, ConvergenceError, cause_of, worst_failure
from .._autograd.keys import MAX_KEY_BYTES, KeysLike, StoredStarts, keys_by_item
from .._autograd.value import Value
from .._cached import cached_property
from .._devices import to_array, together_on_cpu
from .._memory import Remembering
from .._targets.kinds import ExtentLike
from .plan import detached_plan


class Call(NamedTuple):
    """The arguments of any objective. Without a solver, the potentials are as given, or zero."""

    points: Ragged
    target: Any
    masses: Ragged | None = None
    potentials: Ragged | None = None
    solver: Solver | None = None
    extent: ExtentLike = None
    on_empty: str = "raise"
    reduction: str = "none"
    keys: KeysLike | None = None
    cost: Cost = QUADRATIC


class Forward(NamedTuple):
    evaluation: Evaluation
    value: Tensor
    rows: Tensor  # the index of this call's solutions
    inputs: list[Tensor]  # the variables, then the targets' live tensors


_listener: ContextVar[Callable[[Forward], None] | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def listening(listener: Callable[[Forward], None]) -> Iterator[None]:
    """Shows it each forward pass made inside, so that an optimiser can read their cells."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class KeyedMemory(Remembering):
    """A module that also keeps a start for each key."""

    max_key_bytes = MAX_KEY_BYTES
    _transient = (*Remembering._transient, "_stored_starts")

    @cached_property
    def _stored_starts(self) -> StoredStarts:
        return StoredStarts()


def check_options(on_empty: str, reduction: str) -> None:
    _checks.check_choice("on_empty", on_empty, ("raise", "skip"))
    _checks.check_choice("reduction", reduction, ("mean", "sum", "none"))


def value_of(call: Call, memory: KeyedMemory | None = None) -> Tensor:
    stored = None
    if memory and call.keys is not None:
        _checks.check_count("max_key_bytes", memory.max_key_bytes, least=0)
        stored = memory._stored_starts
    evaluation, values, index, _ = forward(call, memory._last if memory else None, stored=stored)
    if memory:
        memory._remember(evaluation)
    if memory and stored:
        for key, solution in zip(evaluation.keys, evaluation.solutions, strict=False):
            if solution:
                stored.put(key, solution, memory.max_key_bytes)
    batch = evaluation.batch
    values = batch.deliver(values)
    if call.reduction == "none" or not batch.shape:
        return values
    if call.reduction == "mean" and evaluation.index.min() >= 0:
        return values.mean()
    count = batch.deliver((index >= 0).sum().clamp(min=1)) if call.reduction == "mean" else 1
    return values.sum() / count


def forward(
    call: Call,
    earlier: Evaluation | None = None,
    for_plan: bool = False,
    stored: StoredStarts | None = None,
    start_potentials: Ragged | None = None,
) -> Forward:
    """A plan needs the gradient in the masses, so those are variables even if not given."""
    _checks.refuse_tracers(call.points, call.target, call.masses, at_fixed_point=True)
    check_options(call.on_empty, call.reduction)
    call.cost.check()
    batch = Batch(call.points, call.target, call.extent)
    if call.extent is not None:
        for share in batch.shares:
            share.measure.check_extent(call.extent)
    batch.check_size(call.masses, call.potentials)
    with_masses = for_plan or call.potentials is not None
    variables, raw_masses = batch.variables(call.masses, call.potentials, with_masses)
    if for_plan:
        # A fee of zero on what each point sends, and a tilt of zero in its cost. The gradients in
        # them are that mass, and its first moment about the present barycenter. Given
        # potentials take the place of the fees.
        variables = torch.nn.functional.pad(
            variables, (0, 2 + 2 * batch.dimension - variables.shape[-1])
        )
    evaluation = Evaluation(batch, call.cost, call.solver, call.on_empty == "skip", earlier)
    if stored and (keys := keys_by_item(call.keys, batch.shape)) is not None:
        evaluation.follow(keys, stored)
    if start_potentials is not None:
        evaluation.start_potentials = to_array(batch.column("warm_start", start_potentials))
        _checks.check_potential_values(evaluation.start_potentials, "warm_start")
    if call.masses is not None:
        evaluation.potential_limit = _potential_limit(call.masses, batch)
    # Apart from the variables, or a derivative in those would ask for that in the target too.
    live = together_on_cpu(*(batch.shares[s].measure.tensors[k] for s, k in evaluation.live))
    try:
        value, index = Value.apply(evaluation, variables, raw_masses, *live)
    except _core.NoDiagram as error:
        raise ConvergenceError(f"the solver {error}; {TOO_WIDE}") from None
    _report_failure(evaluation)
    result = Forward(evaluation, value, index, [variables, *live])
    if listener := _listener.get():
        listener(result)
    return result


def _potential_limit(masses: Ragged, batch: Batch) -> float:
    """What fits the narrowest dtype in play, with room for a loss scale."""
    parts = [masses] if isinstance(masses, Tensor) else masses
    dtypes = {batch.dtype, *(part.dtype for part in parts if part is not None)}
    if torch.float16 in dtypes:
        return 6e4
    return 1e30 if dtypes & {torch.float32, torch.bfloat16} else math.inf


def _report_failure(evaluation: Evaluation) -> None:
    if not (failure := worst_failure(evaluation.solutions)):
        return
    (item, worst), solver = failure, evaluation.solver
    asked = {"tol": solver.tol, "value_tol": solver.value_tol} if solver else {}
    goal = " and ".join(f"{name}={tol:g}" for name, tol in asked.items() if tol)
    goal = goal or f"tol={evaluation.default_tol:g}"
    cause = cause_of(worst, goal, solver.max_iterations if solver else 0)
    message = f"the solve{f' for item {item}' if evaluation.index.ndim else ''} {cause}"
    if solver is None or worst.status == "not finite":
        raise ConvergenceError(message)
    if solver.on_failure == "raise":
        message += ". on_failure='warn' goes on with the best plan found"
        raise ConvergenceError(message, detached_plan(evaluation), worst.mass_error)
    _checks.warn(message, RuntimeWarning)
