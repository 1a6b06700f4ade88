"""From whatever a caller passes as a target to its kind."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .base import Target, adopt, module_of
from .image import ImageLike, ImageMeasure
from .measure import Measure, holds_live
from .mesh_measure import MeshMeasure
from .volume import VolumeMeasure

TargetLike = Target | ImageLike
Targets = TargetLike | Sequence[TargetLike]
ExtentLike = Sequence[float] | str | None

KINDS: dict[str, type[Measure]] = {
    kind.names[0]: kind for kind in (ImageMeasure, MeshMeasure, VolumeMeasure)
}
_LONGEST_THIN_SIDE = 8  # of a small grid that is as thin as a cloud


def width_of(points: Any) -> int:
    """Of a cloud, or of the first in a list. Zero where there is none."""
    if isinstance(points, (list, tuple)) and len(points):
        points = points[0]
    return points.size(-1) if isinstance(points, Tensor) and points.dim() else 0


def may_be_volume(target: Any) -> bool:
    return getattr(target, "ndim", 0) >= 3


def refuse_cloud(target: Any, width: int) -> None:
    """Refuses a bare array that is plainly a cloud of points with so many coordinates, or with two
    or three if the width is not known yet. Read as a grid, it would give a meaningless value."""
    if getattr(target, "ndim", 0) < 2:
        return
    rows, columns = target.shape[-2:]
    for d in (width,) if width in (2, 3) else (2, 3):
        in_rows = columns == d and rows > (d if d == width else _LONGEST_THIN_SIDE)
        if in_rows or (rows == d and columns > _LONGEST_THIN_SIDE):
            raise ValueError(
                f"the target is a bare array of shape {list(target.shape)}, which looks like a "
                f"point cloud; pass MeshDensity.from_points(cloud{'' if in_rows else '.mT'}). If "
                "it really is a grid so thin, wrap it in ImageDensity or VolumeDensity. If it is "
                "a colour picture, average its channels or use ImageDensity.from_file"
            )


def as_target(
    target: TargetLike, extent: ExtentLike = None, width: int = 0, allow_empty: bool = False
) -> Target:
    if isinstance(target, Target):
        if extent is not None:
            target().check_extent(extent)
        return target
    measure = as_measure(target, extent, width)
    values, *settings = measure.tensors
    module = module_of(type(measure)([adopt(measure.names[0], values), *settings]))
    module._default_extent = extent is None
    if holds_live(extent):
        module._place("extent", extent)
    module().check(allow_empty)
    return module


def as_measure(target: TargetLike | Measure, extent: ExtentLike, width: int) -> Measure:
    """The width of the points says whether a bare array is an image or a volume."""
    if isinstance(target, Measure):
        return target
    if isinstance(target, Target):
        return target()
    refuse_cloud(target, width)
    if width == 3 and may_be_volume(target):
        return VolumeMeasure.of_array(target, extent)
    return ImageMeasure.of_array(target, extent)
