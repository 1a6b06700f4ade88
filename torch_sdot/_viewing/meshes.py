"""Drawing a plan on a mesh."""

from typing import Any

import numpy as np

from .._objectives.plan import Item
from .marks import draw_marks, in_view


def coloured_pieces(outlines: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The pieces of all cells, and for each the colour of its cell."""
    palette = 0.45 + 0.5 * np.random.default_rng(0).random((len(outlines), 3))
    colours = np.repeat(palette, [len(cell) for cell in outlines], 0)
    return _visible(np.concatenate(outlines), colours)


def _visible(pieces: np.ndarray, colours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of tetrahedra, the sides that no two share."""
    if pieces.shape[1] < 4 or not len(pieces):
        return pieces[:, :3], colours
    sides = pieces[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]].reshape(-1, 3, 3)
    middles = sides.mean(1) - sides[0, 0]
    keys = np.rint(1e9 * middles / np.abs(middles).max()).astype(int)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True, axis=0)
    return sides[first[counts == 1]], colours[first[counts == 1] // 4]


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
    pieces, colours = (
        coloured_pieces(outlines) if outlines else _visible(faces, np.full((len(faces), 3), 0.8))
    )
    if outlines and surface and item.target_trimmed:  # what the cells leave of it, drawn first
        draw_mesh(ax, item, None, True, False, False)
    if (surface or outlines) and len(pieces):
        if pieces.shape[1] == 2:
            drawn: Any = (Line3DCollection if spatial else LineCollection)(
                list(pieces), colors=0.8 * colours, linewidths=3
            )
        else:
            if spatial:  # lit from both sides, since faces have no orientation
                normals = np.cross(pieces[:, 1] - pieces[:, 0], pieces[:, 2] - pieces[:, 0])
                facing = np.abs(normals @ (0.48, -0.6, 0.64)) / np.maximum(
                    np.linalg.norm(normals, axis=1), 1e-300
                )
                colours = colours * (0.55 + 0.45 * facing[:, None])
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
