"""Drawing a plan on a mesh."""

from typing import Any

import numpy as np

from .._objectives.plan import Item
from .marks import draw_marks, in_view

GREY = 0.8


def colours_of_cells(count: int) -> np.ndarray:
    """One for each cell, and then grey, so that −1 picks that."""
    return np.vstack([0.45 + 0.5 * np.random.default_rng(0).random((count, 3)), np.full(3, GREY)])


def outer_sides(pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of tetrahedra, the sides that no two share; other pieces as they are. Also, whose each is."""
    if pieces.shape[1] < 4 or not len(pieces):
        return pieces[:, :3], np.arange(len(pieces))
    sides = pieces[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]].reshape(-1, 3, 3)
    middles = sides.mean(1) - sides[0, 0]
    keys = np.rint(1e9 * middles / np.abs(middles).max()).astype(int)
    hashes = keys @ np.random.default_rng(0).integers(2**62, size=3)  # quicker to sort than rows
    _, first, counts = np.unique(hashes, return_index=True, return_counts=True)
    return sides[first[counts == 1]], first[counts == 1] // 4


def lighting(pieces: np.ndarray) -> np.ndarray:
    """A factor ``[k, 1]`` for each. Triangles have no orientation, so both sides are lit."""
    if pieces.shape[1:] != (3, 3):
        return np.full((len(pieces), 1), 0.8 if pieces.shape[1] == 2 else 1)
    normals = np.cross(pieces[:, 1] - pieces[:, 0], pieces[:, 2] - pieces[:, 0])
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    return 0.55 + 0.45 * (np.abs(normals @ (0.48, -0.6, 0.64)) / lengths)[:, None]


def draw_mesh(
    ax: Any,
    item: Item,
    outlines: list[np.ndarray] | None,
    surface: bool,
    points: bool,
    arrows: bool,
) -> None:
    from matplotlib.collections import LineCollection, PolyCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    measure: Any = item.measure
    faces, spatial = measure.faces()[0], measure.dimension == 3
    pieces, source = outer_sides(np.concatenate(outlines) if outlines else faces)
    owners = np.full(len(faces), -1)
    if outlines:
        owners = np.repeat(np.arange(len(outlines)), [len(cell) for cell in outlines])
    colours = colours_of_cells(len(item.points))[owners[source]] * lighting(pieces)
    if outlines and surface and item.target_trimmed:  # what the cells leave of it, drawn first
        draw_mesh(ax, item, None, True, False, False)
    if (surface or outlines) and len(pieces):
        if pieces.shape[1] == 2:
            drawn: Any = (Line3DCollection if spatial else LineCollection)(
                list(pieces), colors=colours, linewidths=3
            )
        else:
            drawn = (Poly3DCollection if spatial else PolyCollection)(
                list(pieces), facecolors=colours, antialiased=False, linewidths=0
            )
        (ax.add_collection3d if spatial else ax.add_collection)(drawn)
    draw_marks(ax, item, item.points, item.barycenters - item.points, points, arrows)

    shown = [
        faces.reshape(-1, measure.dimension),
        item.points[in_view(item) & (points or arrows)],
    ]
    if len(places := np.concatenate(shown)):
        pad = 0.02 * np.ptp(places, axis=0).max()
        low, high = places.min(0) - pad, places.max(0) + pad
        ax.set(**{f"{axis}lim": ends for axis, *ends in zip("xyz", low, high, strict=False)})
        if spatial:
            ax.computed_zorder = False  # it would hide all points or none, by chance
            ax.set_box_aspect(high - low)
        else:
            ax.set_aspect("equal")
