"""Lloyd's algorithm with Wolfe's backtracking: the paper's Algorithm 1."""

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._problem import Closure, Problem


class Lloyd(torch.optim.Optimizer):
    """Moves each point to the barycenter of its cell, or part of the way if the loss demands it.

    The parameters must be the points that the closure gives to a torch_sdot loss.
    """

    def __init__(self, params: ParamsT) -> None:
        super().__init__(params, {})

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Takes one step, and returns the loss from before it."""
        problem = Problem(self, closure, second_order=False)
        if not problem.all_points:
            raise ValueError(
                "Lloyd needs each parameter to be the points of a torch_sdot loss in the closure; "
                "for other parameters, such as a network's, use NewtonCG"
            )
        problem.backtrack(-problem.gradient / problem.metric)
        return problem.finish()
