"""Modules that remember their last call, and keys by which a compiled graph finds them."""

import secrets
import weakref
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ._torch_private import in_full_graph, outside_compiler

_keyed: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def key_to(thing: object, keep_alive: bool = False) -> Tensor:
    """The key is a tensor, since a graph that took a number would be compiled anew for each."""
    number = np.array(secrets.randbits(63))  # a graph saved by another process finds nothing
    _keyed[int(number)] = thing
    if keep_alive:
        weakref.finalize(number, id, thing)
    return torch.from_numpy(number)


def find(key: Tensor) -> Any:
    return _keyed.get(int(key))


class Remembering(nn.Module):
    """Copies and pickles start without the memory."""

    _last: Any = None
    _key: Tensor | None = None
    _transient: ClassVar[tuple[str, ...]] = ("_last", "_key")

    def __init__(self) -> None:
        super().__init__()
        if not in_full_graph():
            self._key = outside_compiler(key_to)(self)

    def _remember(self, last: object) -> None:
        self.__dict__["_last"] = last  # Module.__setattr__ is slow

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k not in self._transient}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._key = key_to(self)
