"""The facets of each cell in an image or a volume, as arrays. Each facet between two cells is a
side of both, in the frame of each."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from .. import _core
from .._devices import Array
from .._files.geometry.polygons import ranges

WALL, FREE = -1, -2  # in place of another cell
_STRAIGHT = 1e-2  # a corner must turn by less than this to be left out
_LEAST_MASS = 1e-14  # a cell with less may have no side, and yet not be a whole ball
_SPHERE_POINTS = 600  # with these, a whole ball's polyhedron lacks about 1% of its volume
_MOST_LACK, _REFINEMENTS = 0.012, 8  # a shallow cap of a large ball needs more of them


class Sides(NamedTuple):
    pairs: np.ndarray  # the cell, and what lies beyond the side
    normals: Array  # outwards; towards another cell, they are as long as the way to its point
    offsets: Array  # from that point to its periodic copy beside this cell
    counts: np.ndarray
    corners: np.ndarray  # those of one side after another, in order
    vertices: Array

    @property
    def firsts(self) -> np.ndarray:
        """The position of each side's first corner."""
        return np.cumsum(self.counts) - self.counts

    def select(self, chosen: np.ndarray) -> "Sides":
        corners = self.corners[ranges(self.firsts[chosen], self.counts[chosen])]
        return Sides(*(part[chosen] for part in self[:4]), corners, self.vertices)  # type: ignore[call-arg]

    def simplices(self) -> tuple[np.ndarray, np.ndarray]:
        """The segments or the fans of triangles that make up the sides, and the side of each."""
        d = self.vertices.shape[1]
        side = np.repeat(np.arange(len(self.counts)), self.counts - d + 1)
        second = ranges(self.firsts + 1, self.counts - d + 1)
        return self.corners[np.stack([self.firsts[side], second, second + 1][:d], 1)], side

    def triangles_by_cell(self, count: int, resolution: float) -> list[Array]:
        triangles, side = self.simplices()
        places = self.vertices[triangles]
        has_area = _widths(places) > resolution
        ends = np.cumsum(np.bincount(self.pairs[side[has_area], 0], minlength=count))
        return np.split(places[has_area], ends[:-1])


def sides_of(solution: _core.Solution, points: Array, size: float, resolution: float) -> Sides:
    """In the order of their cells. Those narrower than the resolution, which is a share of the
    target's size, are left out."""
    d = points.shape[1]
    pairs, counts, corners, *rows = solution.sides(resolution, torch.get_num_threads())
    normals, offsets, vertices = (each.reshape(-1, d) for each in rows)
    sides = Sides(
        pairs.reshape(-1, 2).astype(int),
        normals,
        offsets,
        counts.astype(int),
        corners.astype(int),
        vertices,
    )
    has_sides = np.isin(np.arange(len(points)), sides.pairs[:, 0])
    sides = _without_slivers(sides, resolution * size)
    if d == 3 and solution.ball_costs().size:
        is_ball = ~has_sides & (solution.cell_masses() > _LEAST_MASS)
        sides = _closed(sides, points, np.sqrt(solution.ball_costs()), is_ball, resolution * size)
    return sides.select(np.argsort(sides.pairs[:, 0], kind="stable"))


def _widths(triangles: Array) -> Array:
    edges = triangles - np.roll(triangles, 1, 1)
    twice = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    return twice / (np.linalg.norm(edges, axis=2).max(1, initial=0) + 1e-300)


def _without_slivers(sides: Sides, resolution: float) -> Sides:
    """Where more cells meet than usual, rounding adds corners and sides that have no size."""
    sides = _keeping(sides, sides.corners != sides.corners[_previous(sides)])
    if sides.vertices.shape[1] == 2:
        return sides
    places, before = sides.vertices[sides.corners], _previous(sides)
    arriving = places - places[before]
    leaving = arriving[np.argsort(before)]
    a, b = np.linalg.norm([arriving, leaving], axis=2)
    twice = np.linalg.norm(np.cross(arriving, leaving), axis=1)
    sides = _keeping(sides, twice > np.minimum(resolution * (a + b), _STRAIGHT * a * b))
    triangles, side = sides.simplices()
    return sides.select(np.unique(side[_widths(sides.vertices[triangles]) > resolution]))


def _previous(sides: Sides) -> np.ndarray:
    """For each corner, the position of the one before it in its side."""
    found = np.arange(len(sides.corners)) - 1
    found[sides.firsts] += sides.counts
    return found


def _keeping(sides: Sides, is_kept: np.ndarray) -> Sides:
    """With only some of the corners, and without the sides that then have too few."""
    side = np.repeat(np.arange(len(sides.counts)), sides.counts)
    counts = np.bincount(side[is_kept], minlength=len(sides.counts))
    fewer = sides._replace(counts=counts, corners=sides.corners[is_kept])
    return fewer.select(counts >= sides.vertices.shape[1])


def _closed(
    sides: Sides, points: Array, radii: Array, is_ball: np.ndarray, resolution: float
) -> Sides:
    """With triangles on the free surface. The part of a cell in its ball is convex, so those belong
    to the hull of its corners and of some points on its sphere."""
    sides = sides.select(np.argsort(sides.pairs[:, 0], kind="stable"))
    cell, firsts = sides.pairs[:, 0], sides.firsts
    owner = np.repeat(cell, sides.counts)
    depths = radii[owner] - np.linalg.norm(sides.vertices[sides.corners] - points[owner], axis=1)
    is_round = is_ball.copy()
    is_round[owner[depths < 4 * resolution + 1e-9 * radii[owner]]] = True

    bounds = np.searchsorted(cell, np.arange(len(points) + 1))
    directions = sides.normals / np.linalg.norm(sides.normals, axis=1, keepdims=True)
    parts, vertices, known = [sides[:5]], [sides.vertices], len(sides.vertices)
    for i in np.flatnonzero(is_round):
        own = slice(bounds[i], bounds[i + 1])
        corners = sides.corners[ranges(firsts[own], sides.counts[own])]
        ids, local = np.unique(corners, return_inverse=True)
        is_on = np.zeros((len(ids), len(firsts[own])), bool)
        is_on[local, np.repeat(np.arange(is_on.shape[1]), sides.counts[own])] = True
        places = sides.vertices[ids] - points[i]
        on_sides = sides.vertices[sides.corners[firsts[own]]] - points[i]
        heights = (on_sides * directions[own]).sum(1)
        arms, triangles, normals = _free_surface(places, is_on, directions[own], heights, radii[i])
        numbers = np.concatenate([ids, known + np.arange(len(arms))])
        pairs, threes = np.tile([i, FREE], (len(triangles), 1)), np.full(len(triangles), 3)
        parts.append((pairs, normals, 0 * normals, threes, numbers[triangles].ravel()))
        vertices.append(points[i] + arms)
        known += len(arms)
    return Sides._make(map(np.concatenate, (*zip(*parts, strict=True), vertices)))


def _free_surface(
    corners: Array, is_on: np.ndarray, directions: Array, heights: Array, radius: float
) -> tuple[Array, np.ndarray, Array]:
    """Further vertices on a cell's sphere, triangles, and their normals. All is seen from its
    point, and `is_on` says which corners lie on which of its flat sides."""
    from scipy.spatial import ConvexHull

    more = radius * np.concatenate([_fibonacci_sphere(), -directions])
    more = more[(more @ directions.T < heights - 0.01 * (radius + heights)).all(1)]
    arms = more[:0]
    for _ in range(_REFINEMENTS):
        arms = np.concatenate([arms, more])
        places = np.concatenate([corners, arms])
        if len(places) < 4:
            return arms[:0], np.zeros((0, 3), int), arms[:0]
        hull = ConvexHull(places - places.mean(0), qhull_options="QJ")
        is_free = ~np.pad(is_on, ((0, len(arms)), (0, 0)))[hull.simplices].all(1).any(1)
        triangles, normals = hull.simplices[is_free], hull.equations[is_free, :3]
        a, b, c = places[triangles.T]
        areas, centres = (np.cross(b - a, c - a) * normals).sum(1) / 2, (a + b + c) / 3
        # The mean gap between a triangle and the sphere is three quarters of that at its centre.
        gaps = radius - np.linalg.norm(centres, axis=1, keepdims=True)
        lacks = 0.75 * np.abs(areas) * gaps[:, 0]
        more = radius / (radius - gaps) * centres
        is_inside = (more @ directions.T < heights - 0.1 * gaps).all(1)
        if lacks[is_inside].sum() <= _MOST_LACK * hull.volume:
            break
        more = more[is_inside & (lacks >= lacks[is_inside].mean() / 2)]
    return arms, np.where(areas[:, None] < 0, triangles[:, ::-1], triangles), normals


@cache
def _fibonacci_sphere() -> Array:
    k = np.arange(_SPHERE_POINTS)
    height, turn = (2 * k + 1) / _SPHERE_POINTS - 1, np.pi * (3 - np.sqrt(5)) * k
    width = np.sqrt(1 - height**2)
    return np.stack([width * np.cos(turn), width * np.sin(turn), height], 1)
