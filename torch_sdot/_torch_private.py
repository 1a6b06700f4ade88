"""The only uses of torch's private API. The tests fail if one stops working."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


@contextlib.contextmanager
def saved_for_jvp(ctx: Any) -> Iterator[list[Any]]:
    """The saved tensors of a jvp rule, such that an outer jvp can differentiate the rule."""
    with forward_ad._set_fwd_grad_enabled(True):  # torch turns it off inside the rule
        yield [t if t is None else forward_ad.unpack_dual(t).primal for t in ctx.saved_tensors]


def is_transforming() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is under way."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_legacy_batched(tensor: Tensor) -> bool:
    """Whether `vectorize=True` or `is_grads_batched=True` made this tensor."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)
