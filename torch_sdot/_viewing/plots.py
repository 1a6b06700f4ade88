"""Drawing a plan with matplotlib."""

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from .. import _checks
from .._devices import to_array, to_cpu
from .._objectives.plan import Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_plan(
    plan: Plan,
    ax: "Axes | None" = None,
    *,
    image: bool = True,
    cells: bool = True,
    points: bool = True,
    arrows: bool = False,
    item: int = 0,
) -> "Axes":
    """Draws a plan on `ax`, or on pyplot's current axes, and returns them.

    Darker means more mass. `arrows` run from each point to its barycenter. `item` picks one plan
    of a batch.
    """
    # matplotlib is slow to import, and a training loop may never need it.
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Rectangle

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.gca()
    batched, density = plan.points.dim() == 3, plan.density
    _checks.check_count("item", item, least=0, most=len(plan.points) - 1 if batched else 0)
    given, centres = (t[item] if batched else t for t in (plan.points, plan.barycenters))
    sites, moves = to_array(density().wrap(to_cpu(given))), to_array(centres - given)
    left, right, bottom, top = density.extent
    spacing = min(1.0, 20 / math.sqrt(len(sites)))

    if image:
        images = density.image.reshape(-1, *density.image.shape[-2:])
        pixels = to_array(images[item % len(images)])
        paleness = 1.8 if points or cells else 1  # keeps what is drawn on top legible
        ax.imshow(
            pixels,
            cmap="gray_r",
            vmin=0,
            vmax=paleness * pixels.max(),
            extent=density.extent,
            interpolation=density.interpolation,
        )
    if cells:
        polygons = plan.cells()[item] if batched else plan.cells()
        wraps = sites - to_array(given)
        periods = zip((right - left, bottom - top), density.periodic, strict=True)
        copies = list(itertools.product(*((-p, 0, p) if on else (0,) for p, on in periods)))
        outlines = PolyCollection(
            [
                to_array(polygon) + wrap + copy
                for polygon, wrap in zip(polygons, wraps, strict=True)
                for copy in copies
                if len(polygon)
            ],
            facecolors="none",
            edgecolors="tab:blue",
            linewidths=0.7 * spacing,
        )
        ax.add_collection(outlines, autolim=False)
        box = Rectangle((left, top), right - left, bottom - top, transform=ax.transData)
        outlines.set_clip_path(box)
    if arrows:
        ax.quiver(
            *sites.T, *moves.T, angles="xy", scale_units="xy", scale=1,
            color="tab:orange", width=0.003 * spacing,
        )  # fmt: skip
    if points:
        ax.scatter(sites[:, 0], sites[:, 1], s=16 * spacing**2, c="darkred", linewidths=0, zorder=3)

    shown = sites[to_array(plan.cell_masses).reshape(-1, len(sites))[item] > 0]
    for set_limits, axis, ends in (
        (ax.set_xlim, 0, (left, right)),
        (ax.set_ylim, 1, (bottom, top)),
    ):
        reach = np.concatenate([ends, shown[:, axis]]) if points or arrows else np.array(ends)
        limits = (reach.min(), reach.max())
        set_limits(limits if ends[0] < ends[1] else limits[::-1])
    ax.set_aspect("equal")
    return ax
