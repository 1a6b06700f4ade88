"""Newton's method, by conjugate gradients on exact Hessian-vector products."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import _checks
from ._problem import Closure, Problem

_SHRINK = 3
_MAX_SHRINKS = 12


class _Leg(NamedTuple):
    """One stretch of the conjugate gradient path: `start + t · direction` for t up to `length`."""

    start: Tensor
    direction: Tensor
    length: float  # infinite where the curvature is not positive
    gain: float  # the decrease that the quadratic model predicts at the start
    slope: float
    curvature: float

    def at(self, t: float) -> tuple[Tensor, float]:
        return self.start + t * self.direction, self.gain + t * (
            self.slope - t * self.curvature / 2
        )


def _path(problem: Problem, forcing: float, max_legs: int) -> Iterator[_Leg]:
    """Preconditioned conjugate gradients for H s = −g, which end when positivity is lost."""
    step, gain = torch.zeros_like(problem.gradient), 0.0
    residual = -problem.gradient
    direction = residual / problem.metric
    slope = (residual @ direction).item()
    enough = forcing**2 * slope
    for _ in range(max_legs):
        product = problem.hessian_product(direction)
        curvature = (direction @ product).item()
        length = slope / curvature if curvature > 0 else math.inf
        leg = _Leg(step, direction, length, gain, slope, curvature)
        yield leg
        if length == math.inf:
            return
        step, gain = leg.at(length)
        residual = residual - length * product
        scaled = residual / problem.metric
        slope = (residual @ scaled).item()
        if slope <= enough:
            return
        direction = scaled + slope / leg.slope * direction


def _norm(problem: Problem, step: Tensor) -> float:
    return math.sqrt((step @ (problem.metric * step)).item())


def _trial_steps(
    problem: Problem, path: Iterator[_Leg], radius: float
) -> list[tuple[Tensor, float]]:
    """Where the path leaves the trust region and ever smaller ones, with the predicted gains.

    The path moves steadily outward, so one pass serves all the retries of a step.
    """
    radii = [radius / _SHRINK**k for k in range(_MAX_SHRINKS)]
    trials = []
    for leg in path:
        scaled = problem.metric * leg.direction
        a, b = (scaled @ leg.direction).item(), (scaled @ leg.start).item()
        reached = _norm(problem, leg.start) ** 2
        while radii:
            t = (math.sqrt(b * b + a * max(radii[-1] ** 2 - reached, 0)) - b) / a
            if t > leg.length:
                break
            trials.append(leg.at(t))
            radii.pop()
        if not radii:
            return trials[::-1]
    return [leg.at(leg.length), *trials[::-1]]


class NewtonCG(torch.optim.Optimizer):
    """Newton's method for points or for any other parameters, such as a network's.

    Points that go straight into a torch_sdot loss are preconditioned by their cell masses.

    Args:
        strategy: ``"trust_region"`` follows negative curvature to the edge of a trust region.
            ``"line_search"`` is the paper's method: it stops short of negative curvature, and
            backtracks.
        max_cg_steps: The most Hessian-vector products in one step.
    """

    def __init__(
        self, params: ParamsT, *, strategy: str = "trust_region", max_cg_steps: int = 1000
    ) -> None:
        _checks.check_choice("strategy", strategy, ("trust_region", "line_search"))
        _checks.check_count("max_cg_steps", max_cg_steps)
        super().__init__(params, {"strategy": strategy, "max_cg_steps": max_cg_steps})

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Takes one step, and returns the loss from before it."""
        options = self.param_groups[0]
        if len({(group["strategy"], group["max_cg_steps"]) for group in self.param_groups}) > 1:
            raise ValueError("NewtonCG moves all parameters together; give all groups one setting")
        state = self.state[options["params"][0]]
        problem = Problem(self, closure, second_order=True)
        descent = -problem.gradient / problem.metric
        gradient_norm = _norm(problem, descent)
        if gradient_norm == 0:
            return problem.finish()

        # Solving more exactly as the gradient falls makes the last steps superlinear.
        state["largest_gradient"] = max(state.get("largest_gradient", 0.0), gradient_norm)
        forcing = min(0.3, math.sqrt(gradient_norm / state["largest_gradient"]))
        path = _path(problem, forcing, options["max_cg_steps"])
        if options["strategy"] == "line_search":
            for leg in path:
                if leg.length < math.inf:
                    descent = leg.at(leg.length)[0]
            problem.backtrack(descent)
        else:
            state["radius"] = _trust_region_step(
                problem, path, state.get("radius") or gradient_norm
            )
        return problem.finish()


def _trust_region_step(problem: Problem, path: Iterator[_Leg], radius: float) -> float:
    """Takes the longest step that the model predicts well enough, and returns the next radius."""
    for retries, (step, predicted) in enumerate(_trial_steps(problem, path, radius)):
        agreement = problem.decrease(step) / predicted if predicted > 0 else 0
        if not agreement > 0.05:
            continue
        length = _norm(problem, step)
        if agreement < 0.25:
            return length / 2
        grown = 1.5 * length if agreement > 0.7 else length
        return grown if retries else max(grown, radius)
    problem.stay()
    return 0.0  # start afresh
