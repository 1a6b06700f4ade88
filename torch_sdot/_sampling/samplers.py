"""Point sets in one call: blue noise and Voronoi stippling."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import _checks
from .._devices import to_array
from .._objectives.losses import VoronoiLoss, W2Loss
from .._objectives.plan import Plan
from .._targets.base import Target, module_of
from .._targets.kinds import TargetLike, as_target, width_of
from ..optim import Lloyd, NewtonCG
from .seeding import stratified_points

METHODS = ("lbfgs", "lloyd", "newton")
Callback = Callable[[int, Plan], object]


@dataclass(frozen=True)
class Sample:
    """The result of `blue_noise` or `stipple`.

    Attributes:
        points: ``[n, d]`` in float64, wrapped into the extent along periodic axes.
        history: The `loss`, `gradient_norm` and `seconds` so far, at the start and after each step.
        converged: Whether the gradient fell by `gtol`, before the steps ran out or the method
            stalled.
    """

    class Record(NamedTuple):
        loss: float
        gradient_norm: float
        seconds: float

    Record.__module__ = "torch_sdot"

    points: Tensor
    history: list[Record]
    converged: bool


def blue_noise(
    density: TargetLike,
    n: int | None = None,
    method: str = "lbfgs",
    seed: int | None = 0,
    *,
    init: Tensor | None = None,
    steps: int = 1000,
    gtol: float = 1e-2,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Sample:
    """`n` points of equal mass that minimise W2² to the density, so their density follows it.

    Args:
        method: ``"lbfgs"``, ``"lloyd"`` or ``"newton"``. Newton is the one for a tiny `gtol`.
        seed: For the stratified start. None draws a fresh one.
        init: ``[n, d]`` to start from instead. It is not changed, and `n` may be left out.
        steps: The most steps to take.
        gtol: Stop once the gradient norm is this share of the first. Far below the default, the
            points settle into patches of hexagonal lattice.
        progress: Show a bar. None shows it on a terminal only.
        callback: Called as ``callback(step, plan)`` at the start and after each step.
    """
    # A rough goal needs no more than rough cell masses.
    loss_fn = W2Loss(_constant(density, init), tol=1e-6 if gtol >= 1e-3 else None)
    return _sample(loss_fn, 1, n, init, method, seed, steps, gtol, progress, callback)


def stipple(
    density: TargetLike,
    n: int | None = None,
    method: str = "lbfgs",
    seed: int | None = 0,
    *,
    init: Tensor | None = None,
    steps: int = 1000,
    gtol: float = 1e-2,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Sample:
    """`n` points that minimise the Voronoi energy, with the arguments of `blue_noise`.

    Their density follows the square root of the target's. Square the image to reproduce its tones.
    """
    loss_fn = VoronoiLoss(_constant(density, init))
    return _sample(loss_fn, 0.5, n, init, method, seed, steps, gtol, progress, callback)


def _constant(target: TargetLike, init: Tensor | None) -> Target:
    """One target that takes no gradient, so that sampling leaves a learnable one alone."""
    module = as_target(target, None, width_of(init))
    measure = module()
    if math.prod(measure.batch_shape()) != 1:
        raise ValueError(
            f"density must be one target, got a batch of shape {list(measure.batch_shape())}; "
            "sample a batch item by item, average colour channels, or wrap a volume in "
            "VolumeDensity"
        )
    if not any(tensor.requires_grad for tensor in measure.tensors):
        return module
    return module_of(type(measure)([tensor.detach() for tensor in measure.tensors]))


def _sample(
    loss_fn: W2Loss | VoronoiLoss,
    exponent: float,
    n: Any,
    init: Tensor | None,
    method: str,
    seed: int | None,
    steps: int,
    gtol: float,
    progress: bool | None,
    callback: Callback | None,
) -> Sample:
    assert loss_fn.density is not None
    measure = loss_fn.density()
    if init is not None:
        _checks.check_points_shape("init", init, measure.dimension)
        n = len(init) if n is None else n
        if init.shape[:-1] != (n,):
            raise ValueError(f"init must be one cloud of n={n} points, got {list(init.shape)}")
    _checks.check_count("n", n, most=_checks.MAX_POINTS)
    _checks.check_count("steps", steps, least=0)
    _checks.check_choice("method", method, METHODS)
    if seed is not None:
        _checks.check_count("seed", seed, least=0)
    if not gtol >= 0:
        raise ValueError(f"gtol must not be negative, got {gtol}")
    history: list[Sample.Record] = []
    bar = tqdm(
        total=steps, unit="step", disable=None if progress is None else not progress, leave=False
    )
    with bar, torch.inference_mode(False), torch.enable_grad():
        first = stratified_points(measure, exponent, n, seed) if init is None else to_array(init)
        points = torch.from_numpy(first.copy())
        advance = _stepper(method, loss_fn, points.requires_grad_())
        started = time.perf_counter()
        for step in range(steps + 1):
            before = points.detach().clone()
            if step:
                advance()
                bar.update()
            loss = loss_fn(points)
            gradient_norm = torch.autograd.grad(loss, points)[0].norm().item()
            history.append(Sample.Record(loss.item(), gradient_norm, time.perf_counter() - started))
            bar.set_postfix(loss=history[-1].loss, refresh=False)
            if callback and (plan := loss_fn.plan):
                callback(step, plan)
            converged = gradient_norm <= gtol * history[0].gradient_norm
            if converged or (step and torch.equal(points, before)):
                break
    return Sample(measure.wrap(points.detach()), history, converged)


def _stepper(method: str, loss_fn: W2Loss | VoronoiLoss, points: Tensor) -> Callable[[], object]:
    if method != "lbfgs":
        optimizer = Lloyd([points]) if method == "lloyd" else NewtonCG([points])
        return lambda: optimizer.step(lambda: loss_fn(points))

    # torch's L-BFGS has absolute thresholds, and a first step of fixed length. So it gets the loss
    # magnified far beyond them, and a Lloyd step to measure that length by.
    start = points.detach().clone()
    magnification = 1e20 / (loss_fn(points).item() or 1)
    assert loss_fn.plan is not None
    unit = (loss_fn.plan.barycenters - start).abs().sum()
    moves = torch.zeros_like(start, requires_grad=True)
    lbfgs = torch.optim.LBFGS(
        [moves],
        max_iter=1,
        max_eval=25,
        history_size=8,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        lbfgs.zero_grad()
        loss = magnification * loss_fn(start + unit * moves)
        loss.backward()
        return loss

    def advance() -> None:
        lbfgs.step(closure)
        with torch.no_grad():
            points.copy_(start + unit * moves)

    return advance
