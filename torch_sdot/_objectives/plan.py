"""What a solve found: the transport plan and its report."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _core
from .._autograd.averages import averages
from .._autograd.batch import Ragged
from .._autograd.evaluation import Evaluation
from .._autograd.gradients import Gradients
from .._autograd.linear import lookup, only_once, unwrapped, without_derivative
from .._cached import cached_property
from .._devices import each_to_device, to_array, together_on_cpu
from .._targets.base import module_as_solved
from .._targets.grid import GridMeasure
from .._targets.measure import Measure
from .._torch_private import is_transforming
from .sides import Sides, sides_of
from .tessellation import Changes, Tessellation

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


@dataclass(frozen=True)
class SolveInfo:
    """The report of a solve.

    Attributes:
        converged: Whether the tolerance was met.
        mass_error: The largest of ``|mass of cell i − m_i| / m_i``, by the integrals that give the
            value.
        iterations: Newton steps, on all levels together.
        diagrams: How often the cells were computed.
        warm_started: Whether the solve started from an earlier solution.
        seconds: The time that the solve took. In `Plan.info` it is that of the whole call.
        warm_start_dropped: An earlier solution was tried as a start, but the solve had to start
            cold.
        used_fallback: The first way of starting cold did not work, and the solve started again in
            another.
        value_error: An estimate of the value's relative error, from the Newton decrement.
    """

    converged: bool
    mass_error: float
    iterations: int
    diagrams: int
    warm_started: bool
    seconds: float
    warm_start_dropped: bool = False
    used_fallback: bool = False
    value_error: float = math.nan


def infos_of(evaluation: Evaluation) -> list[SolveInfo]:
    """An item that was skipped has nothing to report."""
    fresh = not evaluation.reused
    return [
        SolveInfo(
            converged=solution.status == "converged",
            mass_error=solution.mass_error,
            iterations=fresh * solution.iterations,
            diagrams=fresh * solution.diagrams,
            warm_started=not fresh or solution.warm,
            seconds=fresh * solution.seconds,
            warm_start_dropped=fresh and solution.dropped_warm_start,
            used_fallback=fresh and solution.fell_back,
            value_error=value_error,
        )
        if solution
        else SolveInfo(True, 0, 0, 0, True, 0, value_error=0)
        for solution, value_error in zip(evaluation.solutions, evaluation.value_errors, strict=True)
    ]


def worst_of(infos: list[SolveInfo], seconds: float) -> SolveInfo:
    def worst(name: str) -> Any:
        choose = min if name in ("converged", "warm_started") else max
        return choose(getattr(info, name) for info in infos)

    return replace(SolveInfo(*(worst(field.name) for field in fields(SolveInfo))), seconds=seconds)


class Item(NamedTuple):
    """One item of a plan, on the CPU."""

    measure: Measure
    points: np.ndarray
    barycenters: np.ndarray
    masses: np.ndarray  # as given, but summing to one
    cell_masses: np.ndarray
    left_out: np.ndarray  # the points that, through trimming, send under half of what they could
    target_trimmed: bool = False


class Plan:
    """Which part of the density goes to which point. `transport` and `laguerre` make one.

    For a batch, every tensor has its leading dimensions. For a list of clouds, each attribute with
    one entry per point is a list too.

    Attributes:
        cost: W2², the value of `wasserstein` for another `p`, or the energy for a `VoronoiLoss`.
        points: ``[n, d]``, as they were at the solve; detached.
        potentials: ``[n]``, the weights of the Laguerre cells, with mean zero under the masses
            unless they were given.
        barycenters: ``[n, d]``. On a periodic domain, each lies by its point, not wrapped.
        cell_masses: ``[n]``, what each point sends; they sum to one.
    """

    def __init__(
        self, evaluation: Evaluation, value: Tensor, index: Tensor, inputs: list[Tensor]
    ) -> None:
        variables, batch = inputs[0], evaluation.batch
        self._evaluation, self._index, self._inputs = evaluation, index, inputs
        d = batch.dimension
        points = variables[..., :d]

        def read(field: Callable[[_core.Solution], np.ndarray], width: int = 1) -> Tensor:
            return lookup(lambda at: evaluation.gather(at, field, width), index)

        potentials = lookup(evaluation.potentials, index)
        cell_masses = read(_core.Solution.cell_masses)
        solved = batch.spread(index >= 0)
        barycenters = read(_core.Solution.barycenters, d).where(solved, points.detach())
        self._weights: Tensor | None = None  # it moves as they do before they are centred
        self._is_given = not evaluation.solver and variables.shape[-1] > d + 1
        is_moving = variables.shape[-1] > d + 2 and (value.requires_grad or is_transforming())
        if is_moving or self._is_given:
            # These are all parts of the gradient, so its own derivative moves them. The values stay
            # the backend's, which has them without the cancellation.
            masses = solved * variables[..., d : d + 1]
            gradient = Gradients(evaluation, index, inputs, [0]).in_variables
            _, slopes, sent, moments = gradient.tensor_split((d, d + 1, d + 2), -1)
            barycenters = _moving_like(
                moments / cell_masses.where(cell_masses > 0, math.inf), barycenters
            )
            if self._is_given:  # the value is the dual, and `sent` is what each cell lacks
                given = self._weights = variables[..., d + 1 : d + 2]
                value = value - batch.total(_moving_like(given, potentials) * sent)
                potentials, cell_masses = given.clone(), _moving_like(-sent, cell_masses)
            else:
                weights = self._weights = self._trimmed(slopes) if evaluation.trims else slopes
                centred = weights - batch.spread(batch.total(masses * weights))
                potentials = _moving_like(centred, potentials)
                cell_masses = _moving_like(sent if evaluation.trims else masses, cell_masses)
        self.cost: Tensor = batch.deliver(value)
        self.points: Any = self._per_point(points.detach().clone())
        self.barycenters: Any = self._per_point(barycenters)
        self.potentials: Any = self._per_point(potentials[..., 0], -1)
        self.cell_masses: Any = self._per_point(cell_masses[..., 0], -1)

    def _trimmed(self, slopes: Tensor) -> Tensor:
        """What moves as the weights do, from the gradient in the masses. With balls, that of the
        point with the largest ball moves as the bound does."""
        evaluation, batch = self._evaluation, self._evaluation.batch

        def has_largest_ball(solution: _core.Solution) -> np.ndarray:
            costs, found = solution.ball_costs(), np.zeros(len(solution.cell_masses()))
            found[np.argsort(costs)[-1:]] = 1
            return found

        share = lookup(lambda at: np.array(evaluation.trims)[at.numpy(), 0, ...], self._index)
        largest = lookup(lambda at: evaluation.gather(at, has_largest_ball), self._index)
        return slopes + batch.spread(share) * (batch.spread(batch.total(largest * slopes)) - slopes)

    @property
    def radii(self) -> Any:
        """``[n]``, of the balls that the cells keep to with `trim_target`; infinite without it."""

        def read(solution: _core.Solution) -> np.ndarray:
            costs = solution.ball_costs()
            return costs if costs.size else np.full(len(solution.cell_masses()), math.inf)

        costs = lookup(lambda at: self._evaluation.gather(at, read), self._index)
        if self._weights is not None:
            costs = _moving_like(self._weights, costs).where((costs > 0) & costs.isfinite(), costs)
        return self._per_point(costs[..., 0] ** (1 / self._evaluation.cost.p), -1)

    @property
    def second_moments(self) -> Any:
        """``[n, d, d]``, the covariance of each cell's mass about its barycenter. It is for images,
        volumes and boxes, and has no derivative."""
        evaluation, d = self._evaluation, self._evaluation.batch.dimension
        self._refuse_unless_grid("second_moments")

        def read(at: Tensor) -> np.ndarray:
            return evaluation.gather(at, lambda s: s.second_moments(torch.get_num_threads()), d * d)

        message = "torch_sdot has no derivative of a plan's second_moments; detach them"
        moments = without_derivative(lookup(read, self._index), self._inputs, message)
        return self._per_point(moments.unflatten(-1, (d, d)), -3)

    def tessellation(self) -> Any:
        """The cells as a `Tessellation`, in nested lists for a batch. It is for images, volumes
        and boxes. The curved facets of `trim_target` are cut into small flat ones."""
        self._refuse_unless_grid("tessellation")
        return self._for_items(self._tessellation)

    def _refuse_unless_grid(self, name: str) -> None:
        shares, cost = self._evaluation.batch.shares, self._evaluation.cost
        if not (cost.is_quadratic and all(isinstance(s.measure, GridMeasure) for s in shares)):
            raise NotImplementedError(
                f"{name} is only available for images, volumes and boxes, with p = 2; "
                "cells() gives the pieces of any cell"
            )

    def _for_items(self, make: Callable[[int], Any]) -> Any:
        evaluation = self._evaluation
        if evaluation.index.ndim != self._index.dim():
            raise NotImplementedError(
                "the cells of a plan differ in size, so vmap cannot give them"
            )
        found = [make(k) for k in range(evaluation.index.size)]
        for size in reversed(self._index.shape):
            found = [found[start : start + size] for start in range(0, len(found), size)]
        return found[0]

    def _sides(self, item: int) -> tuple[Sides, float]:
        """And the length below which they resolve nothing."""
        chosen, solution = self._item(item), self._evaluation.solutions[item]
        share = 1e-10 if self._evaluation.batch.dtype == torch.float64 else 1e-6
        size = float(np.abs(chosen.measure.frame()[1]).max())
        assert solution is not None
        return sides_of(solution, chosen.points, size, share), share * size

    def _tessellation(self, item: int) -> Tessellation | None:
        evaluation, d = self._evaluation, self._evaluation.batch.dimension
        if evaluation.solutions[item] is None:
            return None
        chosen, changes = unwrapped(lambda: self._item(item)), None
        measure: Any = chosen.measure
        if self._weights is not None and (self._weights.requires_grad or is_transforming()):
            rows = torch.cat([self._inputs[0][..., :d], self._weights], -1).reshape(-1, d + 1)
            start = (
                sum(evaluation.batch.lengths[:item])
                if evaluation.batch.lengths
                else item * len(chosen.points)
            )
            share = [s is evaluation.share_of(item)[0] for s in evaluation.batch.shares].index(True)
            live = dict(zip(evaluation.live, self._inputs[1:], strict=True))
            parts = rows[start : start + len(chosen.points)], *measure.edges(live.get((share, 1)))
            rows, corner, edges = (only_once(part - part.detach(), self._index) for part in parts)
            changes = Changes(rows[:, :d], rows[:, d], corner, edges)
        assign, deliver = functools.partial(self._owners, item), evaluation.batch.deliver
        sides, _ = unwrapped(lambda: self._sides(item))
        return Tessellation(sides, chosen.points, measure, changes, assign, deliver)

    @cached_property
    def info(self) -> SolveInfo:
        """The solver's report. For a batch, each field is that of the worst item."""
        return worst_of(self.infos, self._evaluation.seconds)

    @cached_property
    def infos(self) -> list[SolveInfo]:
        """The report of each item, in row-major order."""
        return infos_of(self._evaluation)

    def _per_point(self, rows: Tensor, axis: int = -2) -> Ragged:
        batch = self._evaluation.batch
        rows = batch.deliver(rows)
        return list(rows.split(batch.lengths, axis)) if batch.lengths else rows

    @cached_property
    def density(self) -> Any:
        """The target as it was solved for, or a list if it was given as one."""
        shares, tables = self._evaluation.batch.shares, self._evaluation.tables
        modules = [module_as_solved(s.measure, own) for s, own in zip(shares, tables, strict=True)]
        if shares[0].rows is None:
            return modules[0]
        by_row = {
            row: m for share, m in zip(shares, modules, strict=True) for row in share.rows or ()
        }
        return [by_row[row] for row in range(len(by_row))]

    def __repr__(self) -> str:
        shape = self._evaluation.batch.lengths or list(self.points.shape)
        return f"Plan(points={shape}, cost={self.cost.detach()}, {self.info})"

    def cells(self) -> list[Any]:
        """Each point's cell, in nested lists for a batch.

        On an image it is counter-clockwise corners ``[k, 2]``. On a mesh it is k segments,
        triangles or tetrahedra ``[k, corners, d]``. In a volume it is the triangles ``[k, 3, 3]``
        of its surface. A point without a cell has ``k = 0``. Cells are not cut at a periodic side.
        Curved facets are cut into short straight parts.
        """
        batch, items = self._evaluation.batch, range(self._evaluation.index.size)
        outlines = [self._outlines(k) for k in items]
        flat = [torch.from_numpy(cell) for cells in outlines for cell in cells]
        moved = iter(each_to_device(flat, batch.device, batch.dtype))
        return self._for_items(lambda k: [next(moved) for _ in outlines[k]])

    def average(
        self, values: Any = None, *, vertex_values: Any = None, face_values: Any = None
    ) -> Any:
        """The mean of a field over each cell, weighted by the target's mass, as ``[n, C]``.

        It is differentiable in the field, the points and the masses. A point without a cell gets
        zero. For a batch, give one field for all items, a batch of fields, or a list of them. A
        single field may lack its last dimension, and the result then does too.

        Args:
            values: ``[H, W, C]`` on an image's grid, or ``[D, H, W, C]`` on a volume's. Its product
                with the target's values is interpolated as those values are.
            vertex_values: ``[V, C]`` on a mesh.
            face_values: ``[F, C]`` on a mesh. A cloud's faces are its samples.
        """
        named = {"values": values, "vertex_values": vertex_values, "face_values": face_values}
        given = [(name, field) for name, field in named.items() if field is not None]
        if len(given) != 1:
            raise TypeError("average takes one field: values, vertex_values= or face_values=")
        means = averages(self._evaluation, self._index, self._inputs, *given[0])
        return self._per_point(means, len(self._evaluation.batch.rows) - 1 - means.dim())

    def _gradient(self) -> np.ndarray:
        """Of the cost in the points."""
        return self._evaluation.gradient(self._index)[..., : self._evaluation.batch.dimension]

    def _solved_items(self) -> list[int]:
        return [k for k, found in enumerate(self._evaluation.select(self._index)) if found]

    def _item(self, item: int) -> Item:
        """Items count through the batch in row-major order."""
        _checks.check_count("item", item, least=0, most=self._index.numel() - 1)
        evaluation, d = self._evaluation, self._evaluation.batch.dimension
        rows, solution = evaluation.split(evaluation.variables)[item], evaluation.solutions[item]
        points = rows[:, :d]
        sent = solution.cell_masses() if solution else np.zeros(len(rows))
        masses = rows[:, d] if rows.shape[1] > d else np.ones(len(rows)) / max(len(rows), 1)
        if solution is None:
            return Item(evaluation.measure_of(item), points, points, masses, sent, sent > 0)
        share, of_target = evaluation.trims[item] if evaluation.trims else (0, 0)
        left_out = (share > 0) & (2 * (1 - share) * sent < masses)
        centres = solution.barycenters().reshape(-1, d)
        return Item(
            evaluation.measure_of(item), points, centres, masses, sent, left_out, of_target > 0
        )

    def _outlines(self, item: int) -> list[np.ndarray]:
        batch = self._evaluation.batch
        solution, measure = (
            self._evaluation.solutions[item],
            self._evaluation.share_of(item)[0].measure,
        )
        shape = measure.outline_shape
        if solution is None:
            sizes = batch.lengths or batch.rows[-1:]
            return [np.zeros((0, *shape))] * sizes[item % len(sizes)]
        if isinstance(measure, GridMeasure) and measure.dimension == 3:
            sides, resolution = self._sides(item)
            return sides.triangles_by_cell(len(solution.cell_masses()), resolution)
        return [cell.reshape(-1, *shape) for cell in solution.outlines(torch.get_num_threads())]

    def _owners(self, item: int, places: np.ndarray) -> np.ndarray:
        """`assign` for one item that was solved."""
        solution = self._evaluation.solutions[item]
        assert solution is not None
        return solution.assign(np.ascontiguousarray(places), torch.get_num_threads())

    def assign(self, x: Ragged) -> Any:
        """The transport map: the index of the point that each place ``x[..., d]`` goes to.

        For a batch, `x` starts with its dimensions, or is a list with a tensor for each item, or is
        ``[k, d]`` for the same places in all. A place outside the target's box goes where the
        nearest place inside does. What `trim_target` leaves out goes to −1, as does all in a
        skipped item.
        """
        _checks.refuse_tracers(x)
        solutions, shape = self._evaluation.select(self._index), self._index.shape
        if not isinstance(x, list | tuple):
            _checks.check_tensor("x", x)
            assert isinstance(x, Tensor)
            items = x if x.dim() > 2 else x.expand(*shape, *x.shape)
            if items.shape[: len(shape)] == shape and items.dim() > len(shape):
                flat = items.reshape(len(solutions), *items.shape[len(shape) :])
                return torch.stack(self.assign(flat.unbind())).reshape(items.shape[:-1])
        elif len(x) == len(solutions):
            owners = list(map(self._assign, solutions, *together_on_cpu(x)))
            return each_to_device(owners, x[0].device, torch.int64)
        given = list(x.shape) if isinstance(x, Tensor) else f"a list of {len(x)}"
        d = self._evaluation.batch.dimension
        wanted = ", ".join(map(str, [*shape, "...", d]))
        raise ValueError(f"x must have shape [{wanted}] or [k, {d}], got {given}")

    def _assign(self, solution: _core.Solution | None, x: Tensor) -> Tensor:
        _checks.check_tensor("x", x)
        d, places = self._evaluation.batch.dimension, to_array(x)
        if x.shape[-1:] != (d,):
            raise ValueError(f"x must have shape [..., {d}], got {list(x.shape)}")
        if not np.isfinite(places).all():
            raise ValueError("x must be finite, but holds NaN or infinity; leave those places out")
        owners = np.full(x.shape[:-1], -1)
        if solution:
            owners = solution.assign(places.reshape(-1, d), torch.get_num_threads())
        return torch.from_numpy(owners.reshape(x.shape[:-1]))

    def hvp(self, v: Ragged) -> Any:
        """The Hessian of the cost in the points, times `v` of their shape. Builds no graph."""
        parts, clouds = ([t] if isinstance(t, Tensor) else t for t in (v, self.points))
        for part in parts if isinstance(parts, list | tuple) else [parts]:
            _checks.check_tensor("v", part)
        given, wanted = ([list(t.shape) for t in tensors] for tensors in (parts, clouds))
        if given != wanted:
            shown = [shapes[0] if len(shapes) == 1 else shapes for shapes in (wanted, given)]
            raise ValueError(f"v must have the shape of the points, {shown[0]}, got {shown[1]}")
        product = self._product(np.concatenate(list(map(to_array, *together_on_cpu(parts))), -2))
        return self._per_point(torch.from_numpy(product))

    def hessian_operator(self, masses: bool = False) -> "LinearOperator":
        """The Hessian of `hvp` as a symmetric SciPy operator on the flat points, in float64.

        Args:
            masses: Whether the masses follow the points in each vector, as shares that sum to one.
                This is the full Hessian of de Gournay, Kahn and Lebrat. It acts on the part of a
                change that keeps that sum, and returns one whose sum is zero.
        """
        from scipy.sparse.linalg import LinearOperator  # slow to import, and rarely needed

        evaluation, d = self._evaluation, self._evaluation.batch.dimension
        if masses and not evaluation.solver:
            raise ValueError("the Voronoi energy has no masses, so masses=True does not apply")

        def multiply(v: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(v):
                return multiply(v.real) + 1j * multiply(v.imag)
            return self._product(v, bool(masses))

        size = evaluation.variables[..., 0].size * (d + bool(masses))
        return LinearOperator((size, size), matvec=multiply, rmatvec=multiply, dtype=float)

    def _product(self, v: np.ndarray, masses: bool = False) -> np.ndarray:
        evaluation, d = self._evaluation, self._evaluation.batch.dimension
        if self._is_given:
            raise NotImplementedError(
                "the cost for given potentials has no Hessian here; dual_objective has one"
            )
        rows = evaluation.variables.shape[:-1]
        moves, changes = np.split(v.ravel(), [math.prod(rows) * d])

        def centred(variables: np.ndarray) -> np.ndarray:
            for item in evaluation.split(variables) if masses else ():
                item[:, d] -= item[:, d].sum() / max(len(item), 1)
            return variables

        columns = [moves.reshape(*rows, d), changes.reshape(*rows, int(masses))]
        directions = centred(np.concatenate(columns, -1, dtype=float))
        product = centred(evaluation.hessian_product(self._index, directions)[0])
        return np.concatenate([product[..., :d].ravel(), product[..., d:].ravel()]).reshape(v.shape)


def _moving_like(surrogate: Tensor, value: Tensor) -> Tensor:
    return value + (surrogate - surrogate.detach())


def detached_plan(evaluation: Evaluation) -> Plan:
    arrays = evaluation.values(), evaluation.index, evaluation.variables
    value, index, variables = map(torch.from_numpy, arrays)
    return Plan(evaluation, value, index, [variables])
