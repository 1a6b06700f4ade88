"""From whatever a caller passes as a target to its kind."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .base import Target, adopt, module_of
from .image import ImageLike, ImageMeasure
from .measure import Measure
from .mesh_measure import MeshMeasure
from .volume import VolumeMeasure

TargetLike = Target | ImageLike
Targets = TargetLike | Sequence[TargetLike]
ExtentLike = Sequence[float] | str | None

KINDS: dict[str, type[Measure]] = {
    kind.names[0]: kind for kind in (ImageMeasure, MeshMeasure, VolumeMeasure)
}


def width_of(points: Any) -> int:
    """Of a cloud, or of the first in a list. Zero where there is none."""
    if isinstance(points, (list, tuple)) and len(points):
        points = points[0]
    return points.size(-1) if isinstance(points, Tensor) and points.dim() else 0


def may_be_volume(target: Any) -> bool:
    return getattr(target, "ndim", 0) >= 3


def as_target(
    target: TargetLike, extent: ExtentLike = None, width: int = 2, allow_empty: bool = False
) -> Target:
    if isinstance(target, Target):
        return target
    measure = as_measure(target, extent, width)
    values, *settings = measure.tensors
    module = module_of(type(measure)([adopt(measure.names[0], values), *settings]))
    module._default_extent = extent is None
    module().check(allow_empty)
    return module


def as_measure(target: TargetLike | Measure, extent: ExtentLike, width: int) -> Measure:
    """The width of the points says whether a bare array is an image or a volume."""
    if isinstance(target, Measure):
        return target
    if isinstance(target, Target):
        return target()
    if width == 3 and may_be_volume(target):
        return VolumeMeasure.of_array(target, extent)
    return ImageMeasure.of_array(target, extent)
