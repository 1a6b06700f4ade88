"""One call to the backend, and all that can be read from its solutions afterwards."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from . import _checks, _core
from ._checks import Array, to_array
from ._density import ImageDensity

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

    Its variables are packed as ``[B, n, columns]`` in float64 on the CPU. The columns are x and
    y, then the normalised mass, then the potential, as far as the objective has them. Under `vmap`
    the batch is larger than the caller's, and an index tensor says which solutions are meant.
    """

    def __init__(
        self,
        density: ImageDensity,
        points: Tensor,
        solver: Solver | None,
        earlier: "Evaluation | None",
    ) -> None:
        self.density = density
        self.solver = solver
        self.batched = points.dim() == 3
        self.device = points.device
        self.dtype = torch.float64 if points.dtype == torch.float64 else torch.float32
        self.solutions: list[_core.Solution] = []
        self.reused = False
        self._earlier = earlier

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

    def run(self, variables: Tensor, raw_masses: Tensor | None, images: Tensor | None) -> None:
        started = time.perf_counter()
        earlier, self._earlier = self._earlier, None  # or each would keep all before it alive
        self.variables: Array = np.array(to_array(variables), ndmin=3)
        self._check_values(raw_masses)
        self._densities: list[_core.Density] = self.density._densities(images)
        densities = self._densities * (len(self.variables) // len(self._densities))
        threads = torch.get_num_threads()
        if earlier and self._repeats(earlier):
            self.solutions, self.reused = earlier.solutions, True
        elif self.solver:
            starts = earlier.solutions if earlier else []
            lenient = self.solver.tol is None
            self.solutions = _core.solve(
                densities, self.variables, self.tol, lenient, _MAX_ITERATIONS, starts, threads
            )
        else:
            self.solutions = _core.evaluate(densities, self.variables, threads)
        self.seconds = time.perf_counter() - started

    def _check_values(self, raw_masses: Tensor | None) -> None:
        _checks.check_point_values(self.variables[..., :2], self.batched)
        if raw_masses is not None:
            advice = "give at least one point a positive mass"
            _checks.check_weights("masses", to_array(raw_masses), self.batched, advice)
        if self.variables.shape[-1] > 3:
            _checks.check_potential_values(self.variables[..., 3], self.batched)

    def _repeats(self, earlier: "Evaluation") -> bool:
        """Optimisers and activation checkpointing ask for the same value twice in a row."""
        return (
            earlier._densities is self._densities
            and (earlier.solver, earlier.dtype) == (self.solver, self.dtype)
            and earlier.variables.item(0) == self.variables.item(0)  # usually settles it
            and np.array_equal(earlier.variables, self.variables)
        )

    def select(self, index: Tensor) -> list[_core.Solution]:
        return [self.solutions[k] for k in index.tolist()]

    def gather(self, index: Tensor, read: Callable[[_core.Solution], Array]) -> Tensor:
        return torch.from_numpy(np.array([read(solution) for solution in self.select(index)]))

    def hessian_product(self, index: Tensor, directions: Tensor) -> Tensor:
        threads = torch.get_num_threads()
        products = _core.hessian_products(self.select(index), to_array(directions), threads)
        return torch.from_numpy(products)

    def image_gradient(self, index: Tensor, height: int, width: int) -> Tensor:
        threads = torch.get_num_threads()
        return torch.from_numpy(_core.image_gradients(self.select(index), height, width, threads))

    def receive(self, points: Tensor) -> Tensor:
        """The caller's points as variables. Autograd follows the cast, and autocast spares it."""
        return (points if self.batched else points.unsqueeze(0)).to("cpu", torch.float64)

    def deliver(self, result: Tensor) -> Tensor:
        """A batched result as the caller expects it: its shape, device and dtype."""
        return (result if self.batched else result.squeeze(0)).to(self.device, self.dtype)

    def deliver_array(self, items: Sequence[Array | float]) -> Tensor:
        """Likewise for a constant, given by item."""
        dtype = np.float64 if self.dtype == torch.float64 else np.float32
        result = torch.from_numpy(np.asarray(items if self.batched else items[0], dtype))
        return result if self.device.type == "cpu" else result.to(self.device)
