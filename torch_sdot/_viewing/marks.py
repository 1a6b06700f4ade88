"""How points and their arrows are drawn, on any target."""

import math
from typing import Any

import numpy as np

from .._objectives.plan import Item


def spacing_of(item: Item) -> float:
    """The more points, the finer all that is drawn."""
    return min(1.0, 20 / math.sqrt(max(len(item.points), 1)))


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
        dots = {"s": 16 * spacing**2, "zorder": 3}
        ax.scatter(*places[~item.left_out].T, c="darkred", linewidths=0, **dots)
        if item.left_out.any():
            ax.scatter(*places[item.left_out].T, c="teal", marker="x", linewidths=spacing, **dots)


def in_view(item: Item) -> np.ndarray:
    """Which points a plot must reach. Padding and outliers may be very far away."""
    return (item.cell_masses > 0) & ~item.left_out | item.left_out & _is_near(item)


def _is_near(item: Item) -> np.ndarray:
    corner, span = item.measure.frame() if item.left_out.any() else (0, np.ones(1))
    return np.abs(item.points - (corner + span / 2)).max(1) < 2 * np.abs(span).max()
