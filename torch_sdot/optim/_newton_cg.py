"""Newton's method, by conjugate gradients on exact Hessian-vector products."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import _checks
from ._closure import Closure
from ._problem import Problem
from ._scales import equilibrate

_SHRINK = 3
_MAX_SHRINKS = 12
_FLAT = 1e-10  # curvature below this share of the largest is rounding
_MAX_PROBES = 200


class _Leg(NamedTuple):
    """One stretch of the conjugate gradient path: `start + t · direction` for t up to `length`."""

    start: Tensor
    direction: Tensor
    length: float  # infinite where the curvature is not positive
    gain: float  # the decrease that the quadratic model predicts at the start
    slope: float
    curvature: float
    flat: bool

    def at(self, t: float) -> "_Trial":
        gain = self.gain + t * (self.slope - t * self.curvature / 2)
        return _Trial(self.start + t * self.direction, gain, self.flat)


class _Trial(NamedTuple):
    step: Tensor
    gain: float
    flat: bool  # then the gradient may be all rounding, and only the losses can judge it


def _path(problem: Problem, residual: Tensor, forcing: float, max_legs: int) -> Iterator[_Leg]:
    """Preconditioned conjugate gradients for H s = residual, which end when positivity is lost."""
    step, gain, steepest = torch.zeros_like(residual), 0.0, 0.0
    direction = residual / problem.metric
    slope = (residual @ direction).item()
    enough = forcing**2 * slope
    for _ in range(max_legs):
        product = problem.hessian_product(direction)
        curvature, size = (direction @ product).item(), _norm(problem, direction) ** 2
        steepest = max(steepest, curvature / size)
        flat = abs(curvature) <= _FLAT * steepest * size
        length = slope / curvature if curvature > 0 and not flat else math.inf
        leg = _Leg(step, direction, length, gain, slope, curvature, flat)
        yield leg
        if length == math.inf:
            return
        step, gain, _ = leg.at(length)
        residual = residual - length * product
        scaled = residual / problem.metric
        slope = (residual @ scaled).item()
        if slope <= enough:
            return
        direction = scaled + slope / leg.slope * direction


def _norm(problem: Problem, step: Tensor) -> float:
    return math.sqrt((step @ (problem.metric * step)).item())


def _trial_steps(
    problem: Problem, path: Iterator[_Leg], radius: float, convex: bool
) -> tuple[list[_Trial], bool]:
    """Where the path leaves the trust region and ever smaller ones, with the predicted gains.

    The path moves steadily outward, so one pass serves all the retries of a step. While the
    model stays convex, fractions of the whole Newton step do far better than its rough first legs.
    Also returns whether it has.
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
        if not (radii or convex):
            return trials[::-1], False
    if leg.length == math.inf:
        return trials[::-1], convex and leg.flat
    step, gain, _ = whole = leg.at(leg.length)
    if not convex:
        return [whole, *trials[::-1]], True
    longest = _norm(problem, problem.bounded(step)) / _norm(problem, step)
    shares = [longest / 2**k for k in range(2 * _MAX_SHRINKS)]
    return [_Trial(t * step, t * (2 - t) * gain, False) for t in shares], True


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
        super().__init__(params, _checked({"strategy": strategy, "max_cg_steps": max_cg_steps}))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):
            _checked({**self.defaults, **param_group})
        super().add_param_group(param_group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for group in state_dict["param_groups"]:
            _checked(group)
        super().load_state_dict(state_dict)

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Takes one step, and returns the loss from before it."""
        groups = [_checked(group) for group in self.param_groups if group["params"]]
        if len({group["strategy"] for group in groups}) > 1:
            raise ValueError("NewtonCG moves all parameters together; give all groups one strategy")
        problem = Problem(self, closure, second_order=True)
        state = self.state[groups[0]["params"][0]]
        max_legs = min(group["max_cg_steps"] for group in groups)
        trusting = groups[0]["strategy"] == "trust_region"
        equilibrate(problem, self.state)
        descent = -problem.gradient / problem.metric
        gradient_norm, moved, settled = _norm(problem, descent), False, True
        if gradient_norm**2 > 0:
            # Solving more exactly as the gradient falls makes the last steps superlinear.
            state["largest_gradient"] = max(state.get("largest_gradient", 0.0), gradient_norm)
            forcing = min(0.3, math.sqrt(gradient_norm / state["largest_gradient"]))
            path = _path(problem, -problem.gradient, forcing, max_legs)
            first = next(path)
            path = itertools.chain([first], path)
            if first.length < math.inf:
                descent = first.at(first.length).step
            settled = problem.is_settled(descent)
            if trusting:
                radius = state.get("radius") or _norm(problem, problem.bounded(descent))
                trials, state["convex"] = _trial_steps(
                    problem, path, radius, state.get("convex", True)
                )
                state["radius"] = _trust_region_step(problem, trials, radius, settled)
                moved = state["radius"] > 0
            else:
                moved = problem.backtrack(_convex_step(path, descent), not settled)
            moved = moved or (not settled and problem.backtrack(descent, measured=True))
        stationary = not moved or -(problem.gradient @ descent) <= 1e-10 * problem.resolution
        if trusting and stationary and (radius := _leave_saddle(problem, max_legs)):
            state["radius"] = radius
        elif not (moved or settled):
            problem.report_stall()
        return problem.finish()


def _checked(group: dict[str, Any]) -> dict[str, Any]:
    _checks.check_choice("strategy", group.get("strategy"), ("trust_region", "line_search"))
    _checks.check_count("max_cg_steps", group.get("max_cg_steps"))
    return group


def _convex_step(path: Iterator[_Leg], step: Tensor) -> Tensor:
    """The end of the last leg with positive curvature, or else `step`."""
    for leg in path:
        if leg.length < math.inf:
            step = leg.at(leg.length).step
    return step


def _trust_region_step(
    problem: Problem, trials: list[_Trial], radius: float, settled: bool
) -> float:
    """Takes the longest step that the model predicts well enough, and returns the next radius."""
    for retries, (step, predicted, flat) in enumerate(trials):
        # At a kink the curvature is huge over a tiny distance, so the slope bounds the prediction.
        predicted = min(predicted, 2 * -(problem.gradient @ step).item())
        agreement = (
            problem.decrease(step, measured=flat or not settled) / predicted if predicted > 0 else 0
        )
        if not agreement > 0.05:
            continue
        length = _norm(problem, step)
        if agreement < 0.25:
            return length / 2
        grown = 1.5 * length if agreement > 0.7 else length
        return grown if retries else max(grown, radius)
    problem.stay()
    return 0.0  # start afresh


def _leave_saddle(problem: Problem, max_legs: int) -> float:
    """Looks for negative curvature from a random start. Returns the length of the step along it."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(len(problem.metric), generator=generator, dtype=torch.float64, device="cpu")
    path = _path(problem, problem.metric.sqrt() * noise, 1e-6, min(max_legs, _MAX_PROBES))
    (last,) = deque(path, maxlen=1)
    if last.flat or not last.curvature < 0:
        return 0.0
    length = math.sqrt(0.1 * (abs(problem.loss) or 1) / -last.curvature)
    for shrinks, sign in itertools.product(range(_MAX_SHRINKS // 2), (1, -1)):
        step = sign / _SHRINK**shrinks * problem.bounded(length * last.direction)
        if problem.decrease(step, measured=True) > problem.resolution:
            return _norm(problem, step)
    problem.stay()
    return 0.0
