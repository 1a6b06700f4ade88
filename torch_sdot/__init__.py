"""Exact semi-discrete optimal transport as a PyTorch loss."""

import sys as _sys

from . import optim
from ._autograd.failures import ConvergenceError
from ._objectives.functional import (
    dual_objective,
    laguerre,
    transport,
    voronoi_energy,
    w2_squared,
    wasserstein,
)
from ._objectives.losses import VoronoiLoss, W2Loss, WassersteinLoss
from ._objectives.plan import Plan, SolveInfo
from ._objectives.tessellation import Tessellation
from ._sampling.samplers import Sample, blue_noise, stipple
from ._targets.box import Box
from ._targets.image import ImageDensity
from ._targets.mesh import MeshDensity
from ._targets.volume import VolumeDensity
from ._viewing.plots import plot_plan
from ._viewing.tensorboard import TensorBoardLogger

__version__ = "2.0.0"

__all__ = [
    "Box",
    "ConvergenceError",
    "ImageDensity",
    "MeshDensity",
    "Plan",
    "Sample",
    "SolveInfo",
    "TensorBoardLogger",
    "Tessellation",
    "VolumeDensity",
    "VoronoiLoss",
    "W2Loss",
    "WassersteinLoss",
    "blue_noise",
    "dual_objective",
    "laguerre",
    "optim",
    "plot_plan",
    "stipple",
    "transport",
    "voronoi_energy",
    "w2_squared",
    "wasserstein",
]

# Pickles name the public paths, so that modules can move.
for _package in (_sys.modules[__name__], optim):
    for _name in set(_package.__all__) - {"optim"}:
        getattr(_package, _name).__module__ = _package.__name__
# Those of format 1 name these.
for _name in ("_density", "_functional", "_losses", "_plan", "_plotting"):
    _sys.modules[f"{__name__}.{_name}"] = _sys.modules[__name__]
