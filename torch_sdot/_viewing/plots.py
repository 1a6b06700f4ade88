"""Drawing a plan with matplotlib."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._devices import to_array
from .._objectives.plan import Item, Plan
from .._targets.mesh import MeshMeasure
from .._targets.volume import VolumeMeasure
from .marks import draw_marks, in_view, spacing_of
from .meshes import draw_mesh
from .volumes import draw_volume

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

    On an image, darker means more mass. On a mesh, each cell has a colour, and in space the axes
    must have ``projection="3d"``. A volume is seen from three sides, without its cells.
    Points that trimming leaves out are crosses, and what it leaves of the target stays grey.
    `image` is whether to draw the target. `arrows` run from each point to its barycenter. `item`
    picks one plan of a batch, counting in row-major order.
    """
    chosen = plan._item(item)
    is_mesh = isinstance(chosen.measure, MeshMeasure)
    spatial = is_mesh and chosen.measure.dimension == 3
    if ax is None:
        import matplotlib.pyplot as plt  # slow to import, and a training loop may never need it

        fresh = spatial and not (plt.gcf().axes and plt.gca().name == "3d")
        ax = (
            (plt.figure() if plt.gcf().axes else plt.gcf()).add_subplot(projection="3d")
            if fresh
            else plt.gca()
        )
    if spatial != (ax.name == "3d"):
        raise ValueError(f"this plan needs axes {'with' if spatial else 'without'} projection='3d'")
    if isinstance(chosen.measure, VolumeMeasure):
        draw_volume(ax, chosen, image, points, arrows)
    else:
        draw = draw_mesh if is_mesh else _draw_image
        draw(ax, chosen, plan._outlines(item) if cells else None, image, points, arrows)
    return ax


def _draw_image(
    ax: Any, item: Item, polygons: list[np.ndarray] | None, image: bool, points: bool, arrows: bool
) -> None:
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Rectangle

    measure, given, centres = item[:3]
    density: Any = measure.as_module()
    sites, moves = measure.wrap(torch.from_numpy(given)).numpy(), centres - given
    left, right, bottom, top = density.extent
    spacing = spacing_of(item)

    if image:
        pixels = to_array(density.image)
        paleness = 1.8 if points or polygons else 1  # keeps what is drawn on top legible
        ax.imshow(
            pixels,
            cmap="gray_r",
            vmin=0,
            vmax=paleness * pixels.max() or 1,
            extent=density.extent,
            interpolation=density.interpolation,
        )
    if polygons:
        wraps = sites - given
        periods = zip((right - left, bottom - top), density.periodic, strict=True)
        copies = list(itertools.product(*((-p, 0, p) if on else (0,) for p, on in periods)))
        outlines = PolyCollection(
            [
                polygon + wrap + copy
                for polygon, wrap in zip(polygons, wraps, strict=True)
                for copy in copies
                if len(polygon)
            ],
            facecolors=(1, 0.8, 0.2, 0.3) if item.target_trimmed else "none",
            edgecolors="tab:blue",
            linewidths=0.7 * spacing,
        )
        ax.add_collection(outlines, autolim=False)
        box = Rectangle((left, top), right - left, bottom - top, transform=ax.transData)
        outlines.set_clip_path(box)
    draw_marks(ax, item, sites, moves, points, arrows)

    shown = sites[in_view(item)]
    for set_limits, axis, ends in (
        (ax.set_xlim, 0, (left, right)),
        (ax.set_ylim, 1, (bottom, top)),
    ):
        reach = np.concatenate([ends, shown[:, axis]]) if points or arrows else np.array(ends)
        limits = (reach.min(), reach.max())
        set_limits(limits if ends[0] < ends[1] else limits[::-1])
    ax.set_aspect("equal")
