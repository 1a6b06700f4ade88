"""The module that users hold. Calling it gives the `Measure` that the core works with."""

import pickle
from collections.abc import Callable, Sequence
from multiprocessing.reduction import ForkingPickler
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .. import _checks
from .._devices import as_stored, to_cpu
from .._memory import Remembering
from .._torch_private import collate_as_list, in_full_graph, outside_compiler
from .measure import Measure, Tables, holds_live, is_live, is_placeholder, is_transformed


def _reduce_for_process(target: "Target") -> Any:
    """Sends it as plain bytes. As shared tensors it would hold several open files, and a batch from
    a `DataLoader` would run out of those. One that learns or is in shared memory stays shared."""
    tensors = [value for value in vars(target).values() if isinstance(value, Tensor)]
    if holds_live([*tensors, *target.parameters()]) or any(t.is_shared() for t in tensors):
        return target.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    return pickle.loads, (pickle.dumps(target),)


class Target(Remembering):
    """Holds a measure's tensors, and remembers the tables last made from them.

    Tensors that do not learn are not registered as buffers. If they were, `.half()` would round
    them, and DistributedDataParallel would overwrite each rank's with those of the first rank. So
    saving, loading and moving are spelled out here.
    """

    _kind: ClassVar[type[Measure]]
    _default_extent = False
    _live_placement: tuple[str, Any] = ("", None)
    _settings: ClassVar[tuple[str, ...]] = ()
    """Tensors of the `state_dict` that are not attributes. Each has an empty buffer, into which
    `functional_call` can put a replacement."""
    _spare: ClassVar[tuple[str, ...]] = ()
    """Parameters that a `state_dict` may have besides the tensors that were made from them."""

    def __init_subclass__(cls) -> None:
        ForkingPickler.register(cls, _reduce_for_process)

    def __init__(self) -> None:
        super().__init__()
        self._add_settings()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._add_settings()

    def _add_settings(self) -> None:
        for name in self._settings:
            if name not in self._parameters:
                self._buffers[name] = None

    def _place(self, name: str, given: Any) -> None:
        """Keeps an extent or an affine that autograd follows, by reference."""
        if isinstance(given, nn.Parameter):
            self._buffers.pop(name, None)
            self._parameters[name] = given
        else:
            self._live_placement = name, given
        self._default_extent = False

    def _placement(self, name: str) -> Any:
        """What `_place` has kept under that name, or None."""
        kept, given = self._live_placement
        return self._parameters.get(name, given if kept == name else None)

    def _overridden(self, settings: Sequence[Tensor]) -> list[Tensor]:
        given = [self._buffers.get(name) for name in self._settings]
        return [own if new is None else new for own, new in zip(settings, given, strict=True)]

    def forward(self) -> Measure:
        return self._kind(self._tensors(), self)

    @property
    def _key_if_plain(self) -> np.ndarray | None:
        """Its key, if it is one target that does not learn. A compiled graph needs no more."""
        measure = self.forward()
        if self._key is None or measure.batch_shape() or holds_live(measure.tensors):
            return None
        return self._key.numpy().copy()  # the compiler would note which tensors are the same

    def _tensors(self) -> list[Tensor]:
        raise NotImplementedError

    def _hold(self, tensors: dict[str, Tensor]) -> None:
        """Takes over some of its tensors, by name."""
        raise NotImplementedError

    def _check(self) -> None:
        if not in_full_graph():  # there the call checks it
            outside_compiler(self.forward().check)()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Target":
        def keeping_dtype(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        super()._apply(keeping_dtype, recurse)
        return self

    def _plain_names(self) -> list[str]:
        """Those that `nn.Module` does not save and load by itself."""
        return [
            name
            for name in self._kind.names
            if name not in self._parameters and not parametrize.is_parametrized(self, name)
        ]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        tensors = dict(zip(self._kind.names, self._tensors(), strict=True))
        for name in self._plain_names():
            destination[prefix + name] = tensors[name] if keep_vars else tensors[name].detach()

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, strict: bool,
        missing_keys: list[str], unexpected_keys: list[str], error_msgs: list[str],
    ) -> None:  # fmt: skip
        spare = {prefix + name for name in self._spare if name not in self._parameters}
        state_dict = self._kind.completed(state_dict, prefix)
        state_dict = {key: value for key, value in state_dict.items() if key not in spare}
        before = [(name, p, p.detach().clone()) for name, p in self.named_parameters(recurse=False)]
        errors, names = len(error_msgs), self._kind.names
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
        unexpected_keys[:] = [
            key for key in unexpected_keys if key not in [prefix + n for n in names]
        ]
        missing_keys += [prefix + n for n in self._plain_names() if prefix + n not in state_dict]
        try:
            stored = {
                name: constant(prefix + name, state_dict[prefix + name])
                for name in self._plain_names()
                if prefix + name in state_dict
            }
            own = self._tensors()
            self._kind([stored.get(n, t) for n, t in zip(names, own, strict=True)]).check(
                allow_empty=True
            )
        except (ValueError, TypeError) as error:
            error_msgs.append(f"while loading {prefix}{names[0]}: {error}")
        if len(error_msgs) == errors:
            self._hold(stored)
            return
        for name, parameter, values in before:  # a bad checkpoint leaves this module as it was
            parameter.data.copy_(values)
            self._parameters[name] = parameter


collate_as_list(Target)


def module_of(measure: Measure) -> Target:
    """A new module that holds the measure's tensors, unchecked."""
    (kind,) = (kind for kind in Target.__subclasses__() if kind._kind is type(measure))
    module = kind.__new__(kind)
    Target.__init__(module)
    module._hold(dict(zip(measure.names, measure.tensors, strict=True)))
    return module


def module_as_solved(measure: Measure, tables: Tables) -> Target:
    """The measure's module, or a stand-in where there is none or that now holds something else."""
    if isinstance(measure.module, Target):
        now = measure.module().tensors
        compared = enumerate(zip(now, measure.tensors, tables.arrays, strict=True))
        if all(
            (new is old and k < measure.learnable)
            or (not is_transformed(new) and np.array_equal(as_stored(new), array))
            for k, (new, old, array) in compared
        ):
            return measure.module
    tensors = []
    for tensor, array in zip(measure.tensors, tables.arrays, strict=True):
        if not tensor.requires_grad or is_transformed(tensor):
            shape = tensor.shape if array.size == tensor.numel() else array.shape
            tensor = torch.tensor(array.reshape(shape), device="cpu")
        tensors.append(tensor)
    return module_of(type(measure)(tensors))


def adopt(name: str, values: Tensor | np.ndarray, copy: bool = True) -> Tensor:
    """The tensor to keep: the caller's if it is live, else a copy on the CPU."""
    if isinstance(values, Tensor):
        if in_full_graph():
            return values
        _checks.check_tensor(name, values)
        return values if not copy or is_live(values) else constant(name, values)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must hold real numbers, got {values.dtype}; convert it with astype"
        )
    with torch.inference_mode(False):  # autograd cannot save an inference tensor
        return torch.from_numpy(np.array(np.ma.filled(values, 0), np.float64, order="C"))


def constant(name: str, tensor: Tensor) -> Tensor:
    _checks.check_tensor(name, tensor)
    if is_placeholder(tensor):
        return tensor
    dtype = (
        tensor.dtype if tensor.dtype == torch.float32 or name.endswith("faces") else torch.float64
    )
    with torch.inference_mode(False):
        return to_cpu(tensor.detach(), dtype).clone(memory_format=torch.contiguous_format)
