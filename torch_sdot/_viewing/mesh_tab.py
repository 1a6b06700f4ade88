"""The cells on a mesh in space, within what TensorBoard's mesh tab can draw."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._objectives.plan import Item
from .meshes import colours_of_cells, outer_sides

MAX_VERTICES = 2**16 - 1  # the viewer keeps indices in 16 bits, and WebGL reserves the last
_MAX_FACES_CUT = 100_000  # smaller faces than these are coloured at their corners alone
_FINEST = 2**20  # grid steps along the longest side
_LEAST_AREA_KEPT = 0.7


class Shown(NamedTuple):
    vertices: np.ndarray
    colours: np.ndarray  # from 0 to 1
    faces: np.ndarray | None  # without any, the vertices are drawn as dots


def shown_cells(
    item: Item, outlines: Callable[[], list[np.ndarray]], assign: Callable[[np.ndarray], np.ndarray]
) -> Shown:
    """The exact pieces of the cells if they fit, and otherwise a simplified surface."""
    measure: Any = item.measure
    corners, palette = measure.faces()[0], colours_of_cells(len(item.points))
    if len(corners) <= _MAX_FACES_CUT:
        cells = outlines()
        corners, source = outer_sides(np.concatenate(cells))
        owners = np.repeat(np.arange(len(cells)), [len(cell) for cell in cells])[source]
        if corners.shape[1] == 3:
            vertices, faces, first = _clustered(corners, _FINEST, owners)
            if len(vertices) <= MAX_VERTICES:
                return Shown(vertices, palette[owners[first // 3]], faces)
    else:
        corners = outer_sides(corners)[0]
    vertices, triangles = _simplified(corners)
    return Shown(vertices, palette[assign(vertices)], triangles)


def _simplified(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Segments become dots, and so do the patches of a cloud, which would vanish otherwise."""
    if corners.shape[1] == 3:
        area = _area(corners)
        steps = min(_FINEST, _longest_side(corners) * np.sqrt(MAX_VERTICES / area))
        while len((clustered := _clustered(corners, steps))[0]) > MAX_VERTICES:
            steps *= 0.95 * np.sqrt(MAX_VERTICES / len(clustered[0]))
        vertices, faces, _ = clustered
        if _area(vertices[faces]) > _LEAST_AREA_KEPT * area:
            return vertices, faces
    return corners[:: 1 + len(corners) // MAX_VERTICES].mean(1), None


def _clustered(
    corners: np.ndarray, steps: float, owners: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Joins the corners in each box of a grid (Rossignac and Borrel 1993), unless their owners
    differ. Returns vertices, faces, and the corner that each vertex is."""
    places = corners.reshape(-1, 3)
    boxes = ((places - places[0]) * (steps / _longest_side(corners)) + _FINEST + 0.5).astype(int)
    _, first, labels = np.unique(boxes @ (2**42, 2**21, 1), True, True)
    if owners is not None:
        _, first, labels = np.unique(labels + len(first) * owners.repeat(3), True, True)
    faces = labels.reshape(-1, 3)
    return places[first], faces[(faces != np.roll(faces, 1, 1)).all(1)], first


def _longest_side(corners: np.ndarray) -> float:
    return max(float(np.ptp(corners[..., axis])) for axis in range(3))


def _area(corners: np.ndarray) -> float:
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return float(np.linalg.norm(normals, axis=1).sum() / 2)
