"""Points and cells in space, within what TensorBoard's mesh tab can draw."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from .._objectives.plan import Item
from .marks import in_view
from .meshes import colours_of_cells, outer_sides

MAX_VERTICES = 2**16 - 1  # the viewer keeps indices in 16 bits, and WebGL reserves the last
_MAX_FACES_CUT = 100_000  # smaller faces than these are coloured at their corners alone
_FINEST = 2**20  # grid steps along the longest side
_LEAST_AREA_KEPT = 0.7
_DARK_RED, _TEAL = (0.55, 0, 0), (0, 0.5, 0.5)


class Shown(NamedTuple):
    vertices: np.ndarray
    colours: np.ndarray  # from 0 to 1
    faces: np.ndarray | None  # without any, the vertices are drawn as dots


def write_shown(writer: Any, tag: str, shown: Shown, step: int) -> None:
    """TensorBoard keeps the settings of a tag's first step. So each step is centred and scaled to a
    size of one, which the same camera and the same dots suit."""
    vertices, colours, faces = shown
    low, high = vertices.min(0), vertices.max(0)
    size = float((high - low).max()) or 1
    material = {"cls": "MeshBasicMaterial", "side": 2, "color": "white"}
    config = {
        "camera": {"cls": "PerspectiveCamera", "fov": 25, "near": 0.01},
        "material": {"cls": "PointsMaterial", "size": 0.025} if faces is None else material,
    }
    arrays = (vertices - (low + high) / 2) / size, (255 * colours).astype(int), faces
    tensors = (None if array is None else torch.from_numpy(array[None]) for array in arrays)
    writer.add_mesh(tag, *tensors, config_dict=config, global_step=step)


def shown_points(item: Item) -> Shown:
    colours = np.where(item.left_out[:, None], _TEAL, _DARK_RED)
    chosen = in_view(item) if in_view(item).any() else slice(None)
    return Shown(item.points[chosen], colours[chosen], None)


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
