"""Lloyd's algorithm with Wolfe's backtracking: the paper's Algorithm 1."""

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._closure import Closure
from ._problem import Problem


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
        if not problem.is_quadratic:
            raise ValueError("the barycenter is the best place only for p = 2; use NewtonCG")
        step = -problem.gradient / problem.metric
        settled = problem.is_settled(step)
        if not (problem.backtrack(step, measured=not settled) or settled):
            problem.report_stall()
        return problem.finish()
