"""One call to the backend, and all that can be read from its solutions afterwards."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _core
from .._cached import cached_property
from .._devices import Array, to_array
from .._targets.measure import Measure, Tables, is_live, tables_of
from .batch import Batch, Share
from .costs import Cost
from .failures import ConvergenceError, cause_of, worst_failure
from .keys import Key, Stored, StoredStarts
from .trims import TrimLike, is_off, trims_by_item

MAX_ITERATIONS = 10_000

Start = _core.Solution | Stored | Array | None
Solutions = list[_core.Solution | None]
# The default tol, tol, value_tol and the steps.
Goal = tuple[float, float | None, float | None, int]
# For a Hessian product: the parts of a target, any direction in it, and whether a result is wanted.
InTarget = tuple[tuple[bool, bool], Array | None, bool]


@dataclass(frozen=True, eq=False)
class Solver:
    """The options for solving for the potentials. A call that has none takes them as given."""

    tol: float | None
    on_failure: str
    trim_points: TrimLike = 0.0
    trim_target: TrimLike = 0.0
    max_iterations: int = MAX_ITERATIONS
    value_tol: float | None = None

    def __post_init__(self) -> None:
        _checks.check_solver_options(self.tol, self.value_tol, self.on_failure, self.max_iterations)

    @property
    def steps(self) -> int:
        return min(int(self.max_iterations), 2**31 - 1)  # the backend counts in 32 bits

    @property
    def trims(self) -> bool:
        return not (is_off(self.trim_points) and is_off(self.trim_target))


class Evaluation:
    """Holds the solutions of one forward pass, for the autograd graph or plan that owns it.

    `vmap` adds dimensions in front of the batch's. An index tensor says which solutions are meant;
    it holds −1 for an empty item, whose solution is None.
    """

    def __init__(
        self,
        batch: Batch,
        cost: Cost,
        solver: Solver | None,
        skip_empty: bool,
        earlier: "Evaluation | None",
    ) -> None:
        self.batch, self.cost, self.solver = batch, cost, solver
        self._skip_empty, self._earlier = skip_empty, earlier
        self.live = [
            (s, k)
            for s, share in enumerate(batch.shares)
            for k, tensor in enumerate(share.measure.tensors)
            if is_live(tensor)
        ]
        self.solutions: Solutions = []
        self.reused = False
        self.keys: list[Key] = []  # one for each solution, if the call has any
        self._keyed: tuple[np.ndarray, StoredStarts] | None = None
        self.start_potentials: Array | None = None  # with a row for each point
        self.potential_limit = math.inf  # for points without mass

    def __deepcopy__(self, memo: object) -> "Evaluation":
        return self  # it never changes once it has run

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a Plan lives in the backend's memory and cannot be pickled; "
            "store its tensors, such as plan.points and plan.potentials"
        )

    @property
    def default_tol(self) -> float:
        return self.cost.default_tol(self.batch.dtype)

    @cached_property
    def value_errors(self) -> list[float]:
        return _core.value_errors(self.solutions, torch.get_num_threads())

    def follow(self, keys: np.ndarray, stored: StoredStarts) -> None:
        """Makes each item start from the last solution for its key, not for its place."""
        self._keyed = keys, stored

    def run(self, variables: Tensor, raw_masses: Tensor | None, live: Sequence[Tensor]) -> None:
        started = time.perf_counter()
        earlier, self._earlier = self._earlier, None  # or each would keep all before it alive
        self.variables: Array = to_array(variables).copy()
        shape = self.variables.shape[: -1 - len(self.batch.rows)] + self.batch.shape
        clouds = self.split(self.variables)
        has_mass = self._check_clouds(
            clouds, shape, None if raw_masses is None else to_array(raw_masses)
        )
        targets = self._targets(clouds, shape, live, earlier)
        targets = [target if full else None for target, full in zip(targets, has_mass, strict=True)]
        self.index = np.array([k if t else -1 for k, t in enumerate(targets)]).reshape(shape)
        solver, self._items = self.solver, targets
        self.goal = (
            (self.default_tol, solver.tol, solver.value_tol, solver.steps) if solver else None
        )
        self.trims: list[list[float]] = []
        if self.solver and self.solver.trims:
            trims = trims_by_item(
                self.solver.trim_points, self.solver.trim_target, self.batch.shape
            )
            self.trims = np.broadcast_to(trims, (*shape, 2)).reshape(-1, 2).tolist()
        starts = self._starts(earlier, shape)
        if earlier and self._repeats(earlier):
            self.solutions, self.reused = earlier.solutions, True
        else:
            self.solutions = self._solve(self.goal, starts)
        self.seconds = time.perf_counter() - started

    def _solve(self, goal: Goal | None, starts: Sequence[Start]) -> Solutions:
        clouds, cost = self.split(self.variables), self.cost.in_backend()
        return _core.solve(
            self._items, clouds, cost, goal, self.trims, starts, torch.get_num_threads()
        )

    def _starts(self, earlier: "Evaluation | None", shape: tuple[int, ...]) -> Sequence[Start]:
        if self.start_potentials is not None:
            rows = np.broadcast_to(self.start_potentials, self.variables.shape[:-1])
            return [item.ravel().copy() for item in self.split(rows[..., None])]
        if self._keyed is None:
            return earlier.solutions if earlier else []
        (keys, stored), self._keyed = self._keyed, None  # a graph must not keep all starts alive
        self.keys = np.broadcast_to(keys, shape).ravel().tolist()
        # A whole solution is the better start, where the last call has one.
        last = dict(zip(earlier.keys, earlier.solutions, strict=False)) if earlier else {}
        return [last.get(key) or stored.get(key) for key in self.keys]

    def _check_clouds(
        self, clouds: list[Array], shape: tuple[int, ...], masses: Array | None
    ) -> list[bool]:
        """Checks their values, and returns whether each cloud has any mass."""
        lengths, d = self.batch.lengths, self.batch.dimension
        ends = itertools.accumulate(lengths or [self.variables.shape[-2]], initial=0)
        for k, rows in enumerate(itertools.starmap(slice, itertools.pairwise(ends))):
            item, variables = f"[{k}]" if lengths else "", self.variables[..., rows, :]
            _checks.check_point_values(variables[..., :d], f"points{item}")
            if masses is not None:
                _checks.check_weights(f"masses{item}", masses[..., rows], 1)
            if variables.shape[-1] > d + 1:
                _checks.check_potential_values(variables[..., d + 1], f"potentials{item}")
        if masses is None:
            has_mass = [len(cloud) > 0 for cloud in clouds]
        else:
            has_mass = [bool(part.any()) for part in self.split(masses[..., None])]
        if not (self._skip_empty or all(has_mass)):
            k = has_mass.index(False)
            item = str(list(map(int, np.unravel_index(k, shape))) or "")
            cause = f"masses{item} is all zero" if len(clouds[k]) else f"points{item} is empty"
            raise ValueError(f"{cause}, so there is no mass; on_empty='skip' leaves such items out")
        return has_mass

    def _targets(
        self,
        clouds: list[Array],
        shape: tuple[int, ...],
        live: Sequence[Tensor],
        earlier: "Evaluation | None",
    ) -> list[_core.Target | None]:
        given = dict(zip(self.live, live, strict=True))
        known = dict(enumerate(earlier.tables if earlier else ()))
        levels = len(shape) - len(self.batch.shape)
        targets = np.empty(shape, object)
        shares = self.batch.shares
        self.tables: list[Tables] = tables_of(
            [
                (
                    measure,
                    [given.get((s, k), t) for k, t in enumerate(measure.tensors)],
                    known.get(s),
                )
                for s, (measure, _, _) in enumerate(shares)
            ]
        )
        for (measure, rows, own), tables in zip(shares, self.tables, strict=True):
            if not self._skip_empty:
                measure.refuse_empty(tables, prefix=f"target[{rows[0]}]: " if rows else "")
            items = tables.items.reshape(tables.items.shape[:-1] + own)
            targets[(*[slice(None)] * levels, rows or ...)] = items
            points = clouds[rows[0] * math.prod(self.batch.shape[1:])] if rows else self.variables
            measure.advise(points[..., : self.batch.dimension], tables)
        return targets.ravel().tolist()

    def share_of(self, item: int) -> tuple[Share, Tables]:
        row = item // math.prod(self.batch.shape[1:]) % math.prod(self.batch.shape[:1])
        pairs = zip(self.batch.shares, self.tables, strict=True)
        return next(pair for pair in pairs if not pair[0].rows or row in pair[0].rows)

    def positions(self, index: Tensor, share: int) -> np.ndarray:
        """The flat positions in the index of the items that a share serves."""
        positions, rows = (
            np.arange(index.numel()).reshape(index.shape),
            self.batch.shares[share].rows,
        )
        return positions.take(rows, index.dim() - len(self.batch.shape)) if rows else positions

    def measure_of(self, item: int) -> Measure:
        """The target of one item, as it was solved for."""
        (measure, _, own), tables = self.share_of(item)
        slots = np.arange(tables.items.size).reshape(tables.items.shape[:-1] + own)
        arrays = tables.parts[np.broadcast_to(slots, self.index.shape).flat[item]]
        return type(measure)([torch.from_numpy(np.array(array)) for array in arrays])

    def _repeats(self, earlier: "Evaluation") -> bool:
        """Optimisers and activation checkpointing ask for the same value twice in a row."""

        def layout(evaluation: Evaluation) -> tuple[object, ...]:
            batch, shares = evaluation.batch, [share[1:] for share in evaluation.batch.shares]
            options = evaluation.goal, evaluation.trims, evaluation.cost
            return evaluation.tables, options, batch.lengths, shares

        if earlier.variables.flat[:1].tolist() != self.variables.flat[:1].tolist():
            return False  # which usually settles it
        if any(found and found.status == "iterations" for found in earlier.solutions):
            return False  # it was cut short, and this call goes on from there
        return layout(earlier) == layout(self) and np.array_equal(earlier.variables, self.variables)

    def split(self, rows: np.ndarray) -> list[Array]:
        """Splits an array with one row per point into one array for each item."""
        if rows.ndim == 2 and not self.batch.lengths:
            return [rows]
        parts = list(rows.reshape(math.prod(rows.shape[:-2]), *rows.shape[-2:]))
        if not self.batch.lengths:
            return parts
        ends = list(itertools.accumulate(self.batch.lengths[:-1]))
        return [item for part in parts for item in np.split(part, ends)]

    def _join(self, parts: Sequence[Array], index: Tensor, width: int) -> Array:
        levels = index.dim() - len(self.batch.shape)
        flat = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return flat.reshape(*index.shape[:levels], *self.batch.rows, width)

    def select(self, index: Tensor, among: Solutions | None = None) -> Solutions:
        among = among or self.solutions
        return [None if k < 0 else among[k] for k in index.reshape(-1).tolist()]

    def values(self) -> Array:
        values = [solution.value if solution else 0.0 for solution in self.solutions]
        return np.array(values).reshape(self.index.shape)

    def gather(
        self, index: Tensor, read: Callable[[_core.Solution], Array], width: int = 1
    ) -> Array:
        """Reads `width` numbers per point from each solution. Empty items give zeros."""
        sizes = itertools.cycle(self.batch.lengths or self.batch.rows[-1:])
        found = zip(self.select(index), sizes, strict=False)
        return self._join([read(s) if s else np.zeros(n * width) for s, n in found], index, width)

    def gradient(self, index: Tensor) -> Array:
        d, columns = self.batch.dimension, self.variables.shape[-1]
        gradient = self.gather(index, _core.Solution.gradient, columns)
        if self.solver and columns > d:
            self._cap(gradient[..., d : d + 1], index)
        return gradient

    def potentials(self, index: Tensor) -> Array:
        return self._cap(self.gather(index, _core.Solution.potentials), index)

    def _cap(self, potentials: Array, index: Tensor) -> Array:
        """Keeps the potentials of distant padding finite: infinity times zero mass is NaN."""
        if potentials.max(initial=0) > self.potential_limit:
            massless = self.gather(index, _core.Solution.cell_masses) == 0
            potentials[massless] = np.minimum(potentials[massless], self.potential_limit)
        return potentials

    @cached_property
    def finished(self) -> Solutions:
        """The Hessian needs cells with their true masses, which `value_tol` alone does not give."""
        if not (self.solver and self.solver.value_tol) or self.solver.tol:
            return self.solutions
        finished = self._solve((self.default_tol, None, None, MAX_ITERATIONS), self.solutions)
        if failure := worst_failure(finished):
            _, worst = failure
            cause = cause_of(worst, f"tol={self.default_tol:g}", MAX_ITERATIONS)
            message = f"a Hessian product needs the exact plan, and the solve for that {cause}"
            if self.solver.on_failure == "raise" or worst.status == "not finite":
                raise ConvergenceError(message, residual=worst.mass_error)
            _checks.warn(message, RuntimeWarning)
        return finished

    def hessian_product(
        self, index: Tensor, directions: Array, in_targets: Sequence[InTarget] = ()
    ) -> tuple[Array, list[Array]]:
        """In the variables, and in all parameters of each item's target."""
        _checks.refuse_tracers()
        solutions, threads = self.select(index, self.finished), torch.get_num_threads()
        products, of_targets = _core.hessian_products(
            solutions, self.split(directions), in_targets, threads
        )
        return self._join(products, index, directions.shape[-1]), of_targets

    def target_gradients(self, index: Tensor, share: int, k: int) -> Array:
        """Each item's gradient in tensor k of a measure, flattened."""
        measure, threads = self.batch.shares[share].measure, torch.get_num_threads()
        start, stop, size = measure.gradient_span(k)
        gradients = _core.target_gradients(self.select(index), measure.parts_of([k]), size, threads)
        return gradients[:, start:stop].reshape(*index.shape, stop - start)
