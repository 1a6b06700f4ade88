"""A quick picture of a plan on a mesh.

The faces are rasterised with a depth buffer, and each pixel then asks which cell it lies in. So the
time hardly depends on how the cells cut the faces.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image

from .._files.geometry.polygons import ranges
from .._objectives.plan import Item
from .marks import SKETCH_SIDE, in_view, paste_dots, side_by_side
from .meshes import GREY, colours_of_cells, lighting, outer_sides

_ELEVATION, _AZIMUTH = np.radians([30, -60])  # matplotlib's
_MARGIN = 6  # pixels
_MOST_FRAGMENTS = 4_000_000  # hidden pixels count too


class _Camera:
    """An orthographic view that holds all the given places."""

    def __init__(self, places: np.ndarray) -> None:
        self._axes = np.array([[1.0, 0, 0], [0, -1, 0]])
        if places.shape[1] == 3:
            right = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
            towards = np.array([right[1], -right[0], np.tan(_ELEVATION)]) * np.cos(_ELEVATION)
            self._axes = np.stack([right, np.cross(right, towards), towards], 1)
        seen = (places @ self._axes).T.copy()
        self._corner, span = seen.min(1), np.ptp(seen, axis=1)
        self._zoom = (SKETCH_SIDE - 2 * _MARGIN) / (span[:2].max() or 1)
        self.width, self.height = np.ceil(self._zoom * span[:2] + 2 * _MARGIN).astype(int).tolist()

    def __call__(self, places: np.ndarray) -> np.ndarray:
        """Pixels across and down, and nearness."""
        seen = places.reshape(-1, places.shape[-1]) @ self._axes
        return ((seen - self._corner) * self._zoom + _MARGIN).reshape(*places.shape[:-1], 3)


def sketch_mesh(item: Item, assign: Callable[[np.ndarray], np.ndarray] | None) -> Image.Image:
    """The points over the mesh. Beside them the cells or, without `assign`, the points alone."""
    measure: Any = item.measure
    faces = outer_sides(measure.faces()[0])[0]
    camera = _Camera(
        np.concatenate([faces.reshape(-1, faces.shape[2]), item.points[in_view(item)]])
    )
    seen = camera(faces)
    face, shares, pixels = (_on_segments if faces.shape[1] == 2 else _on_triangles)(seen)
    pixel = pixels[:, 1] * camera.width + pixels[:, 0]
    nearness = np.einsum("nk,nk->n", shares, seen[face, :, 2])
    nearest = np.full(camera.height * camera.width, -np.inf)
    np.maximum.at(nearest, pixel, nearness)
    is_front = nearness == nearest[pixel]
    corners, shares, pixel = faces[face[is_front]], shares[is_front], pixel[is_front]
    light = 255 * lighting(corners)

    def panel(colours: Any) -> Image.Image:
        canvas = np.full((len(nearest), 3), 255, np.uint8)
        canvas[pixel] = colours
        return Image.fromarray(canvas.reshape(camera.height, camera.width, 3))

    left, places = panel(GREY * light), camera(item.points)[:, :2]
    paste_dots(left, places, item)
    if assign:
        owners = assign(np.einsum("nk,nkd->nd", shares, corners))
        return side_by_side(left, panel(light * colours_of_cells(len(item.points))[owners]))
    paste_dots(right := panel(255), places, item)
    return side_by_side(left, right)


Fragments = tuple[np.ndarray, np.ndarray, np.ndarray]  # faces, barycentric coordinates and pixels


def _affordable(counts: np.ndarray) -> np.ndarray:
    """Where very many faces hide each other, an even share of them stands for all."""
    return np.flatnonzero(counts)[:: 1 + int(counts.sum()) // _MOST_FRAGMENTS]


def _on_segments(seen: np.ndarray) -> Fragments:
    """Lines three pixels wide."""
    counts = 1 + np.abs(seen[:, 1, :2] - seen[:, 0, :2]).max(1).astype(int)
    kept = _affordable(9 * counts)
    face = np.repeat(kept, counts[kept])
    along = (ranges(0 * kept, counts[kept]) + 0.5) / counts[face]
    shares = np.stack([1 - along, along], 1)
    pixels = np.einsum("nk,nkd->nd", shares, seen[face, :, :2]).astype(int)
    around = np.indices((3, 3)).reshape(2, -1).T - 1
    return face.repeat(9), shares.repeat(9, 0), (pixels[:, None] + around).reshape(-1, 2)


def _on_triangles(seen: np.ndarray) -> Fragments:
    """The pixels whose centres each holds, row by row."""
    x, y = seen[..., 0].T - 0.5, seen[..., 1].T - 0.5
    area = (x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])
    top = np.ceil(np.minimum.reduce(y)).astype(int)
    heights = np.where(np.abs(area) > 1e-9, np.ceil(np.maximum.reduce(y)).astype(int) - top, 0)
    kept = _affordable(heights)
    face, row = np.repeat(kept, heights[kept]), ranges(top[kept], heights[kept])
    # Along a row, each barycentric coordinate is `start + slope · column`, and must be positive.
    (x1, x2), (y1, y2) = (v[:, face][[[1, 2, 0], [2, 0, 1]]] for v in (x, y))
    slope, start = (y1 - y2) / area[face], (x1 * (y2 - row) - x2 * (y1 - row)) / area[face]
    with np.errstate(divide="ignore", invalid="ignore"):
        zero = np.ceil(-start / slope)
    first = np.where(slope > 0, zero, -np.inf).max(0)
    widths = np.maximum(np.where(slope < 0, zero, np.inf).min(0) - first, 0).astype(int)
    kept = _affordable(widths)
    span, column = np.repeat(kept, widths[kept]), ranges(first[kept].astype(int), widths[kept])
    shares = (start[:, span] + slope[:, span] * column).T
    return face[span], shares, np.stack([column, row[span]], 1)
