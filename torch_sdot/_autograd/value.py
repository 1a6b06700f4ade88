"""The Function that solves."""

from typing import Any

import torch
from torch import Tensor

from .._devices import like
from .._torch_private import saved_for_jvp
from .gradients import Gradients
from .linear import Batched, save


class Value(Batched):
    """Takes the evaluation, the variables, the raw masses and the targets' live tensors. Returns
    the values, and the index of their solutions in the evaluation."""

    shared = 2

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        evaluation, variables, raw_masses, *live = inputs
        evaluation.run(variables, raw_masses, live)
        return like(variables, evaluation.values()), torch.from_numpy(evaluation.index)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.evaluation = inputs[0]
        save(ctx, output[1], inputs[1], *inputs[3:])

    @staticmethod
    def backward(ctx: Any, scale: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad
        wanted = [k for k, on in enumerate((needed[1], *needed[3:])) if on]
        if scale is None or not wanted:
            return (None,) * len(needed)
        index, *inputs = ctx.saved_tensors
        gradients = Gradients(ctx.evaluation, index, inputs, wanted)
        in_variables = None
        if needed[1]:
            in_variables = ctx.evaluation.batch.spread(scale) * gradients.in_variables
        in_live = [
            gradients.pull_back(scale, k) if on else None for k, on in enumerate(needed[3:], 1)
        ]
        return None, in_variables, None, *in_live

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Any, None]:
        given = {k: t for k, t in enumerate((tangents[1], *tangents[3:])) if t is not None}
        with saved_for_jvp(ctx) as (index, *inputs):
            gradients, total = (
                Gradients(ctx.evaluation, index, inputs, list(given)),
                ctx.evaluation.batch.total,
            )
            terms = [
                gradients.push(t, k) if k else total(gradients.in_variables * t)
                for k, t in given.items()
            ]
            return sum(terms), None
