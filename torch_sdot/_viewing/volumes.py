"""Drawing a plan in a volume."""

from typing import Any

import numpy as np
import torch

from .._devices import to_array
from .._objectives.plan import Item
from .marks import draw_marks, in_view

_VIEWS = ((0, 1), (0, 2), (1, 2))


def draw_volume(ax: Any, item: Item, image: bool, points: bool, arrows: bool) -> None:
    """Side by side, its sums along z, y and x. A turned volume is seen along its nearest axes."""
    from scipy.optimize import linear_sum_assignment

    values, affine = (to_array(tensor) for tensor in item.measure.tensors[:2])
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    directions = affine[:3, :3] / spacing
    order = linear_sum_assignment(-np.abs(directions))[1]
    flipped = directions[range(3), order] < 0
    sides = (spacing * values.shape)[order]
    values = np.flip(values.transpose(order), tuple(np.flatnonzero(flipped)))

    def seen(places: np.ndarray) -> np.ndarray:
        index = np.linalg.solve(affine[:3, :3], (places - affine[:3, 3]).T).T
        lengths = ((index + 0.5) * spacing)[:, order]
        return np.where(flipped, sides - lengths, lengths)

    wrapped = item.measure.wrap(torch.from_numpy(item.points)).numpy()
    sites, centres = seen(wrapped), seen(wrapped + item.barycenters - item.points)
    shown = np.vstack([np.zeros(3), sides, sites[in_view(item) & (points or arrows)]])
    low, high = shown.min(0), shown.max(0)
    left, middles = 0.0, []
    for across, up in _VIEWS:
        corner = np.array([left - low[across], -low[up]])
        if image:
            sums = values.sum(3 - across - up).T
            extent = (corner[0], corner[0] + sides[across], corner[1], corner[1] + sides[up])
            palest = (1.8 if points else 1) * sums.max() or 1
            ax.imshow(sums, cmap="gray_r", vmin=0, vmax=palest, origin="lower", extent=extent)
        moves = (centres - sites)[:, [across, up]]
        draw_marks(ax, item, sites[:, [across, up]] + corner, moves, points, arrows, 0.75)
        middles.append(corner[0] + sides[across] / 2)
        right = left + (high - low)[across]
        left = right + 0.04 * (high - low).max()
    ax.set(xlim=(0, right), ylim=(0, (high - low)[1:].max()), aspect="equal", yticks=[])
    ax.set_xticks(middles, [f"{'xyz'[across]} across, {'xyz'[up]} up" for across, up in _VIEWS])
