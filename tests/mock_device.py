"""A second device that holds real data, for machines without a GPU. "meta" stands in for it.

    with Rules("mps"):
        loss_fn(points.to(DEVICE))

"cuda": mixing devices raises. "mps": also, the device has no float64, and a copy to the CPU that
casts to float64 in the same call gives zeros, as torch 2.14.0 does.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
COPIES = (torch.ops.aten._to_copy.default, torch.ops.aten.copy_.default)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            held.shape,
            strides=held.stride(),
            storage_offset=held.storage_offset(),
            dtype=held.dtype,
            device=DEVICE,
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return Rules.current.__torch_dispatch__(func, types, args, kwargs)

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert a device tensor to numpy")
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"OnDevice({self.held})"


def held(value):
    return value.held if isinstance(value, OnDevice) else value


class Rules(TorchDispatchMode):
    def __init__(self, name):
        super().__init__()
        self.has_float64 = {"cuda": True, "mps": False}[name]
        self.crossings = Counter()  # of copies to the host, and to the device
        Rules.current = self

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        leaves_device = any(isinstance(t, OnDevice) for t in tensors)
        ends_on_device = (
            leaves_device if kwargs.get("device") is None else kwargs["device"] == DEVICE
        )
        if not (leaves_device or ends_on_device):
            return func(*args, **kwargs)
        if (
            func not in COPIES
            and leaves_device
            and any(not isinstance(t, OnDevice) and t.dim() for t in tensors)
        ):
            raise RuntimeError(f"Expected all tensors to be on the same device ({func})")
        kwargs = tree_map(held, kwargs) | (
            {"device": torch.device("cpu")} if "device" in kwargs else {}
        )
        out = func(*tree_map(held, args), **kwargs)
        if func is COPIES[1]:
            ends_on_device = isinstance(args[0], OnDevice)
        if func in COPIES and isinstance(args[func is COPIES[1]], OnDevice) != ends_on_device:
            self.crossings["device" if ends_on_device else "host"] += 1
        if (
            not self.has_float64
            and not ends_on_device
            and getattr(out, "dtype", None) == torch.float64
        ):
            out.zero_()
        if func._schema.is_mutable and args and out is held(args[0]):
            return args[0]
        return tree_map(self.place, out) if ends_on_device else out

    def place(self, value):
        if not isinstance(value, torch.Tensor):
            return value
        if value.dtype == torch.float64 and not self.has_float64:
            raise TypeError("the device has no float64")
        return OnDevice(value)
