"""Warm starts that follow the items of a data set, wherever they stand in a batch."""

import numbers
import threading
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _core
from .._torch_private import is_transforming

Key = int | str
KeysLike = Key | Sequence[Key] | Tensor | np.ndarray
Stored = tuple[bytes, bytes]  # the sites, and the facets or nothing
MAX_KEY_BYTES = 2**31
KEY_MODULUS = 10**18 + 9  # a prime, by which any integer fits the operator of a compiled graph
_SHARE_FOR_FACETS = 1 / 128  # they spare one diagram, which matters most in a small data set
_BYTES_PER_KEY = 200  # beside its start: the key itself, and its entry in the dictionary
_MISFITS_PER_ENTRY = 32  # with fewer, more of the starts are lost before their next visit


def _as_list(keys: Tensor) -> Any:
    if not is_transforming():  # inside a transform, older versions of torch refuse `tolist`
        return keys.tolist()
    return [_as_list(row) for row in keys] if keys.dim() else keys.item()


def keys_by_item(keys: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """The keys in the shape of the batch. None if `vmap` maps over them, and so hides them."""
    if isinstance(keys, Tensor):
        plain = torch.func.debug_unwrap(keys)
        if plain.dim() != keys.dim():
            return None
        keys = _as_list(plain)
    if isinstance(keys, list | tuple):  # the rows of a tensor, perhaps
        keys = [_as_list(key) if isinstance(key, Tensor) else key for key in keys]
    found = np.array(keys, object)
    for key in found.flat:
        if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
            raise TypeError(
                f"keys must hold integers or strings, got {key!r}; give each item's index in "
                "the data set, or its name"
            )
    if found.shape != shape and not (found.size == 1 == np.prod(shape)):
        raise ValueError(
            f"keys has shape {list(found.shape)}, but the batch has shape {list(shape)}; "
            "give one key for each item"
        )
    reduced = [key if isinstance(key, str) else int(key) % KEY_MODULUS for key in found.flat]
    return np.array(reduced, object).reshape(shape)


class _Cache:
    """Bytes for each key, within a budget.

    If each new key pushed out the oldest, a data set that does not fit and is visited in order
    would never find a start. So once it is full, few new keys get in. This is the bimodal insertion
    of Qureshi, Jaleel, Patt, Steely and Emer (2007).
    """

    def __init__(self) -> None:
        self.entries: OrderedDict[Key, bytes] = OrderedDict()
        self.size = self.misfits = 0

    def put(self, key: Key, data: bytes, budget: float) -> None:
        is_new, needed = key not in self.entries, len(data) + _BYTES_PER_KEY
        if not is_new:
            self.size -= len(self.entries.pop(key)) + _BYTES_PER_KEY
        is_misfit = is_new and self.size + needed > budget
        self.misfits += is_misfit
        if not is_misfit or self.misfits % _MISFITS_PER_ENTRY == 0:
            self.entries[key] = data
            self.size += needed
        while self.size > budget:
            self.size -= len(self.entries.popitem(last=False)[1]) + _BYTES_PER_KEY


class StoredStarts:
    """The last sites for each key, and for a few also their facets."""

    def __init__(self) -> None:
        self.sites, self.facets = _Cache(), _Cache()
        self._lock = threading.Lock()  # the two must come from the same solution

    def get(self, key: Key) -> Stored | None:
        with self._lock:
            sites = self.sites.entries.get(key)
            return (sites, self.facets.entries.get(key, b"")) if sites else None

    def put(self, key: Key, solution: _core.Solution, budget: int) -> None:
        sites, facets = solution.stored_start()
        with self._lock:
            self.sites.put(key, sites, (1 - _SHARE_FOR_FACETS) * budget)
            self.facets.put(key, facets, _SHARE_FOR_FACETS * budget)
