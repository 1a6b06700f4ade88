"""One scale for each parameter, so that parameters of unlike scale can share a trust region.

The scales equilibrate the Hessian: in their units, its rows are equally long on average in each
parameter. Products with random signs estimate those lengths (Bradley and Murray 2011; Dauphin, de
Vries and Bengio 2015). Points are left out, since their cells give them a better metric.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ._problem import Problem

_PROBES = 3  # in each round
_MAX_ROUNDS = 12  # each about halves the error in the logarithm of a scale
_TOLERANCE = 3  # a scale that is off by less than this factor is good enough
_PERIOD = 5  # the steps for which scales are kept
# Points that are far from their cells would rather shed their mass than move, and never get it
# back. So doubling another parameter counts as this many times the gain of Lloyd's step.
_PATIENCE = 10


def equilibrate(problem: Problem, states: Mapping[Tensor, dict[str, Any]]) -> None:
    """Puts the scales into the problem's metric. They are kept in the optimiser's state."""
    if not problem.others or len(problem.points) + len(problem.others) < 2:
        return
    own = [states[problem.parameters[k]] for k in problem.others]
    scales = torch.tensor(
        [state.get("scale", 1) for state in own], dtype=torch.float64, device="cpu"
    )
    age = min(state.get("scale_age", 0) for state in own) % _PERIOD
    least, generator = _least_scales(problem), torch.Generator().manual_seed(0)

    def adopt(wanted: Tensor) -> Tensor:
        found, parts = torch.maximum(wanted, least), problem.split(problem.metric)
        for k, scale in zip(problem.others, found, strict=True):
            parts[k].fill_(scale)
        return found

    scales = adopt(scales)
    for _ in range(0 if age else _MAX_ROUNDS):
        before, scales = scales, adopt(scales * _row_lengths(problem, generator))
        if max((scales / before).max(), (before / scales).max()) < _TOLERANCE:
            break
    for state, scale in zip(own, scales.tolist(), strict=True):
        state["scale"], state["scale_age"] = scale, age + 1


def _row_lengths(problem: Problem, generator: torch.Generator) -> Tensor:
    """Their root mean square in each parameter that is not points, in the units of the metric."""
    roots = problem.metric.sqrt()
    squares = torch.zeros_like(roots)
    for _ in range(_PROBES):
        signs = 2 * torch.randint(2, roots.shape, generator=generator, device="cpu") - 1
        squares += (problem.hessian_product(signs / roots) / roots).square() / _PROBES
    parts = problem.split(squares)
    return torch.stack([parts[k].mean().sqrt() for k in problem.others]).nan_to_num(1, 1)


def _least_scales(problem: Problem) -> Tensor:
    """A flat parameter has a gradient that is all rounding, which must not send it far. So doubling
    it, or changing its entries by one, counts as at least a change that the loss shows clearly."""
    starts, least = problem.split(problem.start), []
    counts = {starts[k].shape[-2:-1] for k in problem.points}
    for k in problem.others:
        size = starts[k].square().sum().item()
        could_be_masses = starts[k].shape[-1:] in counts and size > 0 and starts[k].min() >= 0
        clear = torch.finfo(problem.parameters[k].dtype).eps ** 0.25 * (abs(problem.loss) or 1)
        change = max(clear, _PATIENCE * problem.pull)
        least.append(change / (size if could_be_masses else max(size, starts[k].numel())))
    return torch.tensor(least, dtype=torch.float64, device="cpu")
