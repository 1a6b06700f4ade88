"""The optimisers of de Gournay, Kahn and Lebrat.

Their `step` takes a closure that returns the loss and does not call `backward`.
"""

from ._lloyd import Lloyd
from ._newton_cg import NewtonCG

__all__ = ["Lloyd", "NewtonCG"]
