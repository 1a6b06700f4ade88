"""From whatever a caller passes as a target to its kind."""

from collections.abc import Sequence

from .base import Target, adopt
from .image import ImageLike, ImageMeasure
from .measure import Measure
from .mesh import MeshMeasure

TargetLike = Target | ImageLike
Targets = TargetLike | Sequence[TargetLike]
ExtentLike = Sequence[float] | str | None

KINDS: dict[str, type[Measure]] = {kind.names[0]: kind for kind in (ImageMeasure, MeshMeasure)}


def as_target(target: TargetLike, extent: ExtentLike = None, allow_empty: bool = False) -> Target:
    if isinstance(target, Target):
        return target
    measure = as_measure(target, extent)
    module = type(measure)(
        [adopt(measure.names[0], measure.tensors[0]), *measure.tensors[1:]]
    ).as_module()
    module._default_extent = extent is None
    module().check(allow_empty)
    return module


def as_measure(target: TargetLike | Measure, extent: ExtentLike = None) -> Measure:
    if isinstance(target, Measure):
        return target
    return target() if isinstance(target, Target) else ImageMeasure.of_array(target, extent)
