"""Exact semi-discrete optimal transport as a PyTorch loss."""

from . import optim
from ._density import ImageDensity
from ._functional import dual_objective, transport, voronoi_energy, w2_squared
from ._logging import TensorBoardLogger
from ._losses import VoronoiLoss, W2Loss
from ._plan import ConvergenceError, Plan, SolveInfo
from ._plotting import plot_plan
from ._sampling import Sample, blue_noise, stipple

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "ImageDensity",
    "Plan",
    "Sample",
    "SolveInfo",
    "TensorBoardLogger",
    "VoronoiLoss",
    "W2Loss",
    "blue_noise",
    "dual_objective",
    "optim",
    "plot_plan",
    "stipple",
    "transport",
    "voronoi_energy",
    "w2_squared",
]
