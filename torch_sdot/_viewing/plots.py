"""Drawing a plan with matplotlib."""

from typing import TYPE_CHECKING

from .._objectives.plan import Plan
from .._targets.mesh_measure import MeshMeasure
from .._targets.volume import VolumeMeasure
from .images import draw_image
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
    A dot's area is in proportion to its point's mass. Points that trimming leaves out are crosses,
    and what it leaves of the target stays grey.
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
        draw = draw_mesh if is_mesh else draw_image
        draw(ax, chosen, plan._outlines(item) if cells else None, image, points, arrows)
    return ax
