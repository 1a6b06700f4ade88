"""The cells of a plan as one mesh, which moves with the points and the weights."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._autograd.linear import unwrapped
from .._checks import MAX_ELEMENTS
from .._devices import Array, as_stored, to_array
from .._files.geometry.polygons import ranges
from .._files.vtu import write_vtu
from .._targets.grid import GridMeasure
from .sides import FREE, WALL, Sides

_FREE_SURFACE = -7
_LEAST_SINE = 3e-6  # facets that meet at a smaller angle count as parallel


class Changes(NamedTuple):
    """Zeros, through which autograd reaches what the cells depend on."""

    points: Tensor
    weights: Tensor
    corner: Tensor  # these two as `GridMeasure.edges` gives them
    edges: Tensor


class Tessellation:
    """The cells of a plan, with each facet once. `Plan.tessellation` makes one.

    Sizes, centroids and vertices can be differentiated once. On a periodic domain each facet lies
    by its first point, so a vertex may come in several copies.

    Attributes:
        pairs: ``[F, 2]``, the two cells of each facet. The second is −1 − k on the k-th wall, in
            the order low x, high x, low y and so on, and −7 on the free surface.
        shifts: ``[F, d]``, the whole periods by which the second point is moved to meet the first.
        facet_sizes: ``[F]``, lengths or areas. They are not weighted by the density.
        facet_centroids: ``[F, d]``, likewise.
        sizes: ``[n]``, each cell's area or volume.
        vertices: ``[V, d]``.
        corners, offsets: Facet f is ``vertices[corners[offsets[f]:offsets[f + 1]]]``. That runs
            counter-clockwise round its first cell, or in space as seen from outside that.
    """

    def __init__(
        self,
        sides: Sides,
        points: Array,
        measure: GridMeasure,
        changes: Changes | None,
        assign: Callable[[Array], np.ndarray],
        deliver: Callable[[Tensor], Tensor],
    ) -> None:
        self._sides, self._measure, self._assign = sides, measure, assign
        vertices = torch.from_numpy(sides.vertices)
        areas, centroids = _sizes_and_centroids(sides, vertices)
        sizes = _volumes(sides, areas, centroids, len(points))
        corner, edges = unwrapped(lambda: [to_array(each) for each in measure.edges()])
        if changes:
            motion = _Motion(sides, points, corner, edges, changes)
            swept = areas * motion.speeds(np.arange(len(areas)), centroids)
            sizes = sizes.index_add(0, torch.from_numpy(sides.pairs[:, 0]), swept)
            vertices = vertices + motion.of_vertices()
            areas, centroids = _sizes_and_centroids(sides, vertices)

        (i, j), periods = sides.pairs.T, np.abs(edges).sum(1)
        shifts = np.rint(sides.offsets / periods).astype(int)
        is_first = (j < 0) | (i < j) | ((i == j) & (shifts @ 3 ** np.arange(len(periods)) > 0))
        facets = sides.select(is_first)
        used, corners = np.unique(facets.corners, return_inverse=True)
        beyond = np.where(j == WALL, -1 - _walls(sides.normals, edges), j)
        pairs = np.stack([i, np.where(j == FREE, _FREE_SURFACE, beyond)], 1)

        self.sizes, self.vertices = deliver(sizes), deliver(vertices[used])
        self.facet_sizes, self.facet_centroids = (
            deliver(areas[is_first]),
            deliver(centroids[is_first]),
        )
        whole_numbers = pairs[is_first], shifts[is_first], corners, np.cumsum([0, *facets.counts])
        self.pairs, self.shifts, self.corners, self.offsets = (
            torch.from_numpy(array).to(self.sizes.device) for array in whole_numbers
        )

    def __repr__(self) -> str:
        counts = len(self.sizes), len(self.pairs), len(self.vertices)
        return "Tessellation(cells={}, facets={}, vertices={})".format(*counts)

    def labels(self, shape: Sequence[int]) -> Tensor:
        """The cell at the centre of each pixel or voxel of a grid over the target, and −1 where
        there is no mass. The axes of that shape run as those of the target's array do."""
        d = self._measure.dimension
        if not isinstance(shape, Sequence) or len(shape) != d:
            raise ValueError(f"shape must be {d} numbers of pixels or voxels, got {shape!r}")
        for size in shape:
            _checks.check_count("each size in shape", size)
        if np.prod(shape, dtype=float) > MAX_ELEMENTS:
            raise ValueError(f"shape {list(shape)} is past the limit of {MAX_ELEMENTS:,} elements")
        corner, edges = map(to_array, self._measure.edges())
        found = np.empty(int(np.prod(shape)), int)
        for start in range(0, len(found), step := 2**21):  # so that the places take little memory
            flat = np.arange(start, min(start + step, len(found)))
            shares = (np.stack(np.unravel_index(flat, shape), 1) + 0.5) / shape
            owners = self._assign(corner + shares @ edges.T)
            found[flat] = np.where(self._measure.values_at(shares) > 0, owners, -1)
        return torch.from_numpy(found.reshape(shape)).to(self.sizes.device)

    def save(
        self, path: str | os.PathLike[str], cell_data: Mapping[str, Any] | None = None
    ) -> None:
        """Writes a `.vtu` file, with a polygon or a polyhedron for each point, in their order.

        Args:
            cell_data: Named tensors or arrays, with a number or a row of numbers for each point.
                The cells' sizes are always there, as ``"size"``.
        """
        if not os.fspath(path).lower().endswith(".vtu"):
            raise ValueError(f"the path must end in .vtu, got {os.fspath(path)!r}")
        sides, count = self._sides, len(self.sizes)
        arrays = {
            name: _cell_array(name, given, count)
            for name, given in {"size": self.sizes, **(cell_data or {})}.items()
        }
        keys = np.unique(
            np.repeat(sides.pairs[:, 0], sides.counts) * len(sides.vertices) + sides.corners
        )
        cell, vertex = np.divmod(keys, max(len(sides.vertices), 1))
        sizes, faces = np.bincount(cell, minlength=count), None
        if sides.vertices.shape[1] == 2:
            middles = [np.bincount(cell, x)[cell] / sizes[cell] for x in sides.vertices[vertex].T]
            x, y = sides.vertices[vertex].T - middles
            vertex = vertex[np.lexsort([np.arctan2(y, x), cell])]
        else:
            faces = _face_stream(sides, count)
        write_vtu(path, sides.vertices, (vertex, sizes), faces, arrays)


class _Motion:
    """How the sides move, to first order. Each keeps the powers of its two points equal."""

    def __init__(
        self, sides: Sides, points: Array, corner: Array, edges: Array, changes: Changes
    ) -> None:
        self._sides, self._points, self._changes = sides, points, changes
        self._corner, self._stretch = corner, changes.edges @ torch.from_numpy(np.linalg.inv(edges))

    def _normals(self, side: np.ndarray, places: Tensor) -> Tensor:
        (i, j), of = self._sides.pairs[side].T, torch.from_numpy
        return (places - of(self._points[i])).where(
            of(j == FREE)[:, None], of(self._sides.normals[side])
        )

    def speeds(self, side: np.ndarray, places: Tensor) -> Tensor:
        """Outwards, at a place on each of these sides."""
        (i, j), offsets = self._sides.pairs[side].T, self._sides.offsets[side]
        changes, of = self._changes, torch.from_numpy

        def rise(k: np.ndarray, offset: Array) -> Tensor:
            move = changes.points[k] + of(offset) @ self._stretch.T
            return ((of(self._points[k] + offset) - places) * move).sum(1) - changes.weights[k] / 2

        normals = self._normals(side, places)
        carried = changes.corner + (places - of(self._corner)) @ self._stretch.T
        of_facets = of(j >= 0) * rise(j.clip(0), offsets) - rise(i, 0 * offsets)
        return (normals * carried).sum(1).where(of(j == WALL), of_facets) / normals.norm(dim=1)

    def of_vertices(self) -> Tensor:
        """By least squares, since more sides may meet at a vertex than can all keep it. Where they
        leave it free to slide, as on a sphere, it moves with a point."""
        sides, d = self._sides, self._points.shape[1]
        side = np.repeat(np.arange(len(sides.counts)), sides.counts)
        places, corners = map(torch.from_numpy, (sides.vertices[sides.corners], sides.corners))
        normals = torch.nn.functional.normalize(self._normals(side, places), eps=0)
        owners = np.zeros(len(sides.vertices), int)
        owners[sides.corners] = sides.pairs[side, 0]
        carried = self._changes.points[owners]
        lags = self.speeds(side, places) - (normals * carried[corners]).sum(1)
        pulls = torch.zeros_like(carried).index_add(0, corners, lags[:, None] * normals)
        squares = normals.new_zeros(len(owners), d, d)
        squares.index_add_(0, corners, normals[:, :, None] * normals[:, None])
        inverses = torch.linalg.pinv(squares, rtol=_LEAST_SINE**2, hermitian=True)
        return carried + (inverses @ pulls[..., None])[..., 0]


def _sizes_and_centroids(sides: Sides, vertices: Tensor) -> tuple[Tensor, Tensor]:
    simplices, side = map(torch.from_numpy, sides.simplices())
    corners = vertices[simplices]
    arms = corners[:, 1:] - corners[:, :1]
    if vertices.shape[1] == 2:
        return arms[:, 0].norm(dim=1), corners.mean(1)
    normals = torch.nn.functional.normalize(torch.from_numpy(sides.normals), eps=0)
    parts = (torch.linalg.cross(arms[:, 0], arms[:, 1]) * normals[side]).sum(1) / 2
    sizes = parts.new_zeros(len(normals)).index_add(0, side, parts)
    moments = torch.zeros_like(normals).index_add(0, side, parts[:, None] * corners.mean(1))
    return sizes, moments / sizes[:, None]


def _volumes(sides: Sides, areas: Tensor, centroids: Tensor, count: int) -> Tensor:
    """As cones from a place on each cell."""
    cell = sides.pairs[:, 0]
    normals = torch.nn.functional.normalize(torch.from_numpy(sides.normals), eps=0)
    heights = (normals * (centroids - centroids[np.searchsorted(cell, cell)])).sum(1)
    cones = areas * heights / centroids.shape[1]
    return areas.new_zeros(count).index_add(0, torch.from_numpy(cell), cones)


def _walls(normals: Array, edges: Array) -> np.ndarray:
    """The number of the wall with each normal. A turned volume's walls go by its nearest axes."""
    from scipy.optimize import linear_sum_assignment

    duals = np.linalg.inv(edges)
    duals /= np.linalg.norm(duals, axis=1, keepdims=True)
    axis = linear_sum_assignment(-np.abs(duals))[1][np.abs(normals @ duals.T).argmax(1)]
    return 2 * axis + (normals[np.arange(len(normals)), axis] > 0)


def _face_stream(sides: Sides, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each cell its number of faces, and for each of those its number of corners and them."""
    cell = sides.pairs[:, 0]
    faces = np.bincount(cell, minlength=count)
    lengths = np.bincount(cell, 1 + sides.counts, count).astype(int) + (faces > 0)
    heads = sides.firsts + np.arange(len(cell)) + np.cumsum(faces > 0)[cell]
    stream = np.empty(lengths.sum(), int)
    stream[(np.cumsum(lengths) - lengths)[faces > 0]] = faces[faces > 0]
    stream[heads], stream[ranges(heads + 1, sides.counts)] = sides.counts, sides.corners
    return stream, lengths


def _cell_array(name: Any, given: Any, count: int) -> np.ndarray:
    if not (isinstance(name, str) and name and name.isprintable()):
        raise ValueError(f"each name in cell_data must be printable text, got {name!r}")
    array = as_stored(given) if isinstance(given, Tensor) else np.asarray(given)
    if array.shape[:1] != (count,) or array.dtype.kind not in "biuf" or 0 in array.shape[1:]:
        raise ValueError(
            f"cell_data[{name!r}] must have numbers for each of the {count} points, got "
            f"{array.dtype} of shape {list(array.shape)}"
        )
    return array
