"""A way past the tower of `_autograd` for the plain training step: points alone, no transform.

Each torch call around a solve finds the caches cold, and the tower's would add a third to a step
of 256 points. A backward pass that builds a graph joins the tower at its gradient.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from ._autograd import gradient
from ._evaluation import Evaluation


class PlainValue(Function):
    @staticmethod
    def forward(ctx: Any, evaluation: Evaluation, points: Tensor) -> Tensor:
        evaluation.run(points, None, None)
        ctx.evaluation = evaluation
        ctx.save_for_backward(points)
        return evaluation.deliver_array([solution.value for solution in evaluation.solutions])

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[None, Tensor]:
        evaluation = ctx.evaluation
        if torch.is_grad_enabled():
            variables = evaluation.receive(*ctx.saved_tensors)
            index = torch.arange(len(variables), device="cpu")
            slopes = evaluation.deliver(gradient(evaluation, variables, None, index))
        else:
            slopes = evaluation.deliver_array([found.gradient() for found in evaluation.solutions])
        return None, (scale.reshape(-1, 1, 1) if evaluation.batched else scale) * slopes
