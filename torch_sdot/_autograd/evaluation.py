"""One call to the backend, and all that can be read from its solutions afterwards."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _core
from .._devices import Array, result_dtype, to_array, to_device
from .._targets.base import Measure, is_live

_MAX_ITERATIONS = 3000
_DEFAULT_TOL = {torch.float32: 1e-7, torch.float64: 1e-12}


@dataclass(frozen=True)
class Solver:
    """Asks for the best potentials. Without one, the potentials are taken as given."""

    tol: float | None
    on_failure: str

    def __post_init__(self) -> None:
        _checks.check_solver_options(self.tol, self.on_failure)


class Evaluation:
    """Holds the solutions of one forward pass, for the autograd graph or plan that owns it.

    Its variables are ``[*shape, n, columns]``: the coordinates, then the normalised mass, then the
    potential, as far as the objective has them. `vmap` adds dimensions in front of the batch's
    `shape`, and an index tensor says which solutions are meant.
    """

    def __init__(
        self, measure: Measure, points: Tensor, solver: Solver | None, earlier: "Evaluation | None"
    ) -> None:
        self.measure, self.solver, self._earlier = measure, solver, earlier
        self.dimension = measure.dimension
        _checks.check_points_shape(points, self.dimension)
        self.target_shape = measure.batch_for(points.shape)
        self.shape, self.size = points.shape[:-2], points.shape[-2]
        self.device, self.dtype = points.device, result_dtype(points)
        self.live = [k for k, tensor in enumerate(measure.tensors) if is_live(tensor)]
        self.solutions: list[_core.Solution] = []
        self.reused = False

    def __deepcopy__(self, memo: object) -> "Evaluation":
        return self  # it never changes once it has run

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a Plan lives in the backend's memory and cannot be pickled; "
            "store its tensors, such as plan.points and plan.potentials"
        )

    @property
    def tol(self) -> float:
        return (self.solver and self.solver.tol) or _DEFAULT_TOL[self.dtype]

    def run(self, variables: Tensor, raw_masses: Tensor | None, live: Sequence[Tensor]) -> None:
        started = time.perf_counter()
        earlier, self._earlier = self._earlier, None  # or each would keep all before it alive
        self.variables: Array = to_array(variables).copy()
        self._check_values(raw_masses)
        given = dict(zip(self.live, live, strict=True))
        self.tables = self.measure.tables(
            [given.get(k, t) for k, t in enumerate(self.measure.tensors)]
        )
        shape = self.variables.shape[:-2]
        self.index = np.arange(math.prod(shape)).reshape(shape)
        if earlier and self._repeats(earlier):
            self.solutions, self.reused = earlier.solutions, True
        else:
            targets = self.tables.items.reshape(self.tables.items.shape[:-1] + self.target_shape)
            goal = (self.tol, self.solver.tol is None, _MAX_ITERATIONS) if self.solver else None
            self.solutions = _core.solve(
                np.broadcast_to(targets, shape).ravel().tolist(),
                self.split(self.variables),
                goal,
                earlier.solutions if earlier else [],
                torch.get_num_threads(),
            )
        self.seconds = time.perf_counter() - started

    def _check_values(self, raw_masses: Tensor | None) -> None:
        _checks.check_point_values(self.variables[..., : self.dimension])
        if raw_masses is not None:
            advice = "give at least one point a positive mass"
            _checks.check_weights("masses", to_array(raw_masses), 1, advice)
        if self.variables.shape[-1] > self.dimension + 1:
            _checks.check_potential_values(self.variables[..., -1])

    def _repeats(self, earlier: "Evaluation") -> bool:
        """Optimisers and activation checkpointing ask for the same value twice in a row."""
        return (
            earlier.variables.item(0) == self.variables.item(0)  # usually settles it
            and earlier.tables is self.tables
            and (earlier.solver, earlier.dtype) == (self.solver, self.dtype)
            and np.array_equal(earlier.variables, self.variables)
        )

    def split(self, rows: Array) -> list[Array]:
        """Rows in the layout of the variables, item by item."""
        return list(rows.reshape(-1, *rows.shape[-2:]))

    def _join(self, parts: Sequence[Array], index: Tensor) -> Array:
        return np.concatenate(parts).reshape(*index.shape, self.size, -1)

    def select(self, index: Tensor) -> list[_core.Solution]:
        return [self.solutions[k] for k in index.reshape(-1).tolist()]

    def values(self) -> Array:
        return np.array([solution.value for solution in self.solutions]).reshape(self.index.shape)

    def gather(self, index: Tensor, read: Callable[[_core.Solution], Array]) -> Array:
        """Something of each point, in the layout of the variables."""
        return self._join([read(solution) for solution in self.select(index)], index)

    def hessian_product(self, index: Tensor, directions: Array) -> Array:
        threads = torch.get_num_threads()
        return self._join(
            _core.hessian_products(self.select(index), self.split(directions), threads), index
        )

    def target_gradients(self, index: Tensor, k: int) -> Array:
        """Item by item, in tensor k of the target."""
        shape = self.measure.item_shape(k)
        gradients = _core.target_gradients(
            self.select(index), shape.numel(), torch.get_num_threads()
        )
        return gradients.reshape(index.shape + shape)

    def deliver(self, result: Tensor) -> Tensor:
        return to_device(result, self.device, self.dtype)
