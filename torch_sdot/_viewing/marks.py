"""How points and their arrows are drawn, on any target."""

import math
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from .._objectives.plan import Item

SKETCH_SIDE = 448
FINER = 2  # a sketch's marks are drawn this many times as large, then shrunk to smooth their edges


def spacing_of(item: Item) -> float:
    """The more points, the finer all that is drawn."""
    return min(1.0, 20 / math.sqrt(max(len(item.points), 1)))


def areas_of(item: Item) -> np.ndarray:
    """Of the dots, in proportion to their masses. It is one where those are equal."""
    return item.masses * np.count_nonzero(item.masses)


def draw_marks(
    ax: Any,
    item: Item,
    places: np.ndarray,
    moves: np.ndarray,
    points: bool,
    arrows: bool,
    scale: float = 1,
) -> None:
    spacing = scale * spacing_of(item)
    if arrows:
        flat = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003 * spacing * scale}
        style = flat if places.shape[1] == 2 else {"arrow_length_ratio": 0.2, "linewidths": spacing}
        ax.quiver(*places.T, *moves.T, color="tab:orange", **style)
    if points:
        areas, out = 16 * spacing**2 * areas_of(item), item.left_out
        ax.scatter(*places[~out].T, s=areas[~out], c="darkred", linewidths=0, zorder=3)
        if out.any():
            crosses = {"c": "teal", "marker": "x", "linewidths": spacing}
            ax.scatter(*places[out].T, s=areas[out], zorder=3, **crosses)


def paste_dots(picture: Image.Image, places: np.ndarray, item: Item) -> None:
    """Draws the points on a sketch, at places in pixels."""
    radii = FINER * np.maximum(2.4 * spacing_of(item) * np.sqrt(areas_of(item)), 0.5)
    for chosen, colour in ((~item.left_out, "darkred"), (item.left_out, "teal")):
        if not (shown := chosen & in_view(item)).any():
            continue
        centres, radius = FINER * places[shown], radii[shown, None]
        mask, pen = fine_mask(picture)
        for box in np.hstack([centres - radius, centres + radius - 0.5]).tolist():
            pen.ellipse(box, 255)
        picture.paste(colour, mask=mask.reduce(FINER))


def fine_mask(picture: Image.Image) -> tuple[Image.Image, ImageDraw.ImageDraw]:
    mask = Image.new("L", (FINER * picture.width, FINER * picture.height))
    return mask, ImageDraw.Draw(mask)


def side_by_side(left: Image.Image, right: Image.Image) -> Image.Image:
    both = Image.new("RGB", (left.width + 8 + right.width, max(left.height, right.height)), "white")
    both.paste(left)
    both.paste(right, (left.width + 8, 0))
    return both


def in_view(item: Item) -> np.ndarray:
    """Which points a plot must reach. Padding and outliers may be very far away."""
    return (item.cell_masses > 0) & ~item.left_out | item.left_out & _is_near(item)


def _is_near(item: Item) -> np.ndarray:
    corner, span = item.measure.frame() if item.left_out.any() else (0, np.ones(1))
    return np.abs(item.points - (corner + span / 2)).max(1) < 2 * np.abs(span).max()
