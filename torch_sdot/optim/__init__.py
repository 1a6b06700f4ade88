"""The optimisers of de Gournay, Kahn and Lebrat.

Their `step` takes a closure that returns the loss. It may call `backward`, but need not.
"""

from ._lloyd import Lloyd
from ._newton_cg import NewtonCG

__all__ = ["Lloyd", "NewtonCG"]
