"""The target: an image, read as a probability density over a rectangle."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.autograd import forward_ad

from . import _checks, _core
from ._image_files import mass_of_picture, read_picture
from ._torch_private import is_transforming

ImageLike = Tensor | np.ndarray | Image.Image

_COLOUR_REMEDY = (
    "for a colour picture, average its channels to [H, W] or use ImageDensity.from_file; "
    "for a batch, the shape [B, 1, H, W] leaves no doubt"
)


class _Tables(NamedTuple):
    source: Any  # what they were made from: the pixels of a live image, else a version number
    densities: list[_core.Density]


class ImageDensity(nn.Module):
    """A non-negative image, or a batch of them, normalised to unit mass.

    Args:
        image: ``[H, W]``, or a batch ``[B, H, W]`` or ``[B, 1, H, W]``; or a PIL image. Larger
            means more mass. A parameter, or a tensor that takes part in autograd, is kept by
            reference and gets gradients. Anything else is copied.
        extent: ``(left, right, bottom, top)``, as for matplotlib's ``imshow``: row 0 lies at
            ``top``. By default the longer side has length one and y runs down the rows.
        interpolation: ``"bilinear"`` between pixel centres, or ``"nearest"``.
        periodic: Whether the domain wraps around: one flag, or one each for x and y.
    """

    image: Tensor

    def __init__(
        self,
        image: ImageLike,
        extent: Sequence[float] | None = None,
        interpolation: str = "bilinear",
        *,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        super().__init__()
        _checks.check_choice("interpolation", interpolation, ("bilinear", "nearest"))
        self._interpolation = interpolation
        self._periodic = _checked_periodic(periodic)
        self._tables: _Tables | None = None
        self.image = _adopt(image)
        self._extent = _checks.checked_extent(extent, *self.image.shape[-2:])
        if not _is_transformed(self.image):
            self._densities(self._batch() if self._is_live() else None)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        invert: bool = False,
        max_size: int | None = None,
        *,
        extent: Sequence[float] | None = None,
        interpolation: str = "bilinear",
        periodic: bool | Sequence[bool] = False,
    ) -> "ImageDensity":
        """Read a picture. Bright means more mass, or dark does with `invert`; clear means none.

        `max_size` shrinks the longer side to at most that many pixels, by averaging.
        """
        if max_size is not None:
            _checks.check_count("max_size", max_size)
        mass = mass_of_picture(read_picture(path), invert, max_size)
        if not mass.any():
            raise ValueError(
                f"{os.fspath(path)!r} has no mass: it is all {'white' if invert else 'black'} "
                f"or transparent; try invert={not invert}"
            )
        return cls(mass, extent, interpolation, periodic=periodic)

    @property
    def extent(self) -> _checks.Extent:
        return self._extent

    @property
    def interpolation(self) -> str:
        return self._interpolation

    @property
    def periodic(self) -> tuple[bool, bool]:
        return self._periodic

    def extra_repr(self) -> str:
        return (
            f"shape={list(self.image.shape)}, extent={self.extent}, "
            f"interpolation={self.interpolation!r}, periodic={self.periodic}"
        )

    def _batch(self) -> Tensor:
        return self.image.reshape(-1, *self.image.shape[-2:])

    def _is_live(self) -> bool:
        return _is_live(self.image)

    def _wrap(self, points: Tensor) -> Tensor:
        """The points, moved into the extent along periodic axes."""
        sides = points.new_tensor(self.extent).view(2, 2).sort().values
        low, size = sides[:, 0], sides[:, 1] - sides[:, 0]
        periodic = torch.tensor(self.periodic, device=points.device)
        return torch.where(periodic, low + (points - low) % size, points)

    def _check_batch_size(self, points: Tensor) -> None:
        shape = list(self.image.shape)
        if len(shape) == 2 or shape[0] == 1:
            return
        might_be_colour = len(shape) == 3 and shape[0] in (3, 4)
        if points.dim() == 2 or len(points) != shape[0]:
            raise ValueError(
                f"image has shape {shape}, a batch of {shape[0]}, but points has shape "
                f"{list(points.shape)}; give one cloud per image, with shape [{shape[0]}, n, 2]"
                + (f"; {_COLOUR_REMEDY}" if might_be_colour else "")
            )
        if might_be_colour and shape[0] == 3:
            warnings.warn(f"image {shape} is read as a batch of 3; {_COLOUR_REMEDY}", stacklevel=2)

    def _densities(self, live_images: Tensor | None) -> list[_core.Density]:
        """The backend's tables for this image, or for `live_images` as autograd passes them on."""
        tables = self._tables
        if live_images is None:
            source: Any = (self.image, self.image._version)
            if tables and tables.source[0] is source[0] and tables.source[1] == source[1]:
                return tables.densities
            pixels = _checks.to_array(self._batch())
        else:
            # Writes through `.data` leave the version number alone, so compare the pixels.
            pixels = _checks.to_array(
                live_images[:1] if live_images.stride(0) == 0 else live_images
            )
            known = tables.source if tables else None
            if tables and isinstance(known, np.ndarray) and np.array_equal(known, pixels):
                return tables.densities
            source = pixels.copy()
        _checks.check_weights(
            "image",
            pixels,
            batched=self.image.dim() > 2,
            if_zero="larger values mean more mass, so invert it (from_file has invert=True)",
        )
        bilinear = self.interpolation == "bilinear"
        densities = _core.make_densities(
            pixels, self.extent, bilinear, self.periodic, torch.get_num_threads()
        )
        self._tables = _Tables(source, densities)
        return densities

    # The image is no buffer: `.half()` would round it, and DistributedDataParallel would
    # broadcast it on each step. So saving, loading and moving are spelled out here.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "ImageDensity":
        def keeping_dtype(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        super()._apply(keeping_dtype, recurse)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tables": None}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[prefix + "image"] = self.image if keep_vars else self.image.detach()
        destination[prefix + "extent"] = torch.tensor(self.extent, dtype=torch.float64)
        destination[prefix + "bilinear"] = torch.tensor(self.interpolation == "bilinear")
        destination[prefix + "periodic"] = torch.tensor(self.periodic)

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        keys = [prefix + name for name in ("image", "extent", "bilinear", "periodic")]
        unexpected_keys += [key for key in state_dict if key.startswith(prefix) and key not in keys]
        if missing := [key for key in keys if key not in state_dict]:
            missing_keys += missing
            return
        image, extent, bilinear, periodic = (state_dict[key] for key in keys)
        try:  # a bad checkpoint must leave this module as it was
            interpolation = "bilinear" if bilinear else "nearest"
            loaded = ImageDensity(
                image.detach(), extent.tolist(), interpolation, periodic=periodic.bool().tolist()
            )
            if isinstance(self.image, nn.Parameter) and self.image.shape != image.shape:
                raise ValueError(f"shape {list(image.shape)} is not {list(self.image.shape)}")
        except ValueError as error:
            error_msgs.append(f"while loading {prefix}image: {error}")
            return
        if isinstance(self.image, nn.Parameter):
            with torch.no_grad():
                self.image.copy_(image)
        else:
            self.image = loaded.image
        self._extent, self._periodic = loaded.extent, loaded.periodic
        self._interpolation, self._tables = interpolation, loaded._tables


def as_density(target: ImageDensity | ImageLike) -> ImageDensity:
    return target if isinstance(target, ImageDensity) else ImageDensity(target)


def _is_transformed(tensor: Tensor) -> bool:
    """Whether a `torch.func` transform wraps the tensor, which then has no data to read."""
    return torch.func.debug_unwrap(tensor) is not tensor


def _is_live(image: Tensor) -> bool:
    if image.requires_grad or isinstance(image, nn.Parameter):
        return True
    return is_transforming() and (
        _is_transformed(image) or forward_ad.unpack_dual(image).tangent is not None
    )


def _adopt(image: ImageLike) -> Tensor:
    """The tensor to keep: the image itself if it is live, else a copy on the CPU."""
    if isinstance(image, Image.Image):
        _check_image_shape([image.height, image.width])
        image = mass_of_picture(image)
    if not isinstance(image, Tensor | np.ndarray):
        remedy = (
            "use ImageDensity.from_file" if isinstance(image, str | os.PathLike) else "convert it"
        )
        raise TypeError(
            f"image must be a tensor, a NumPy array or a PIL image, got {type(image).__name__}; "
            + remedy
        )
    _check_image_shape(list(image.shape))
    if isinstance(image, Tensor):
        _checks.check_tensor("image", image)
        if _is_live(image):
            return image
    elif image.dtype.kind not in "biuf":
        raise TypeError(f"image must hold real numbers, got {image.dtype}; convert it with astype")
    with torch.inference_mode(False):  # an inference tensor would have no version number
        if isinstance(image, np.ndarray):
            return torch.from_numpy(np.array(image, dtype=np.float64, order="C"))
        dtype = torch.float32 if image.dtype == torch.float32 else torch.float64
        return image.to("cpu", dtype, copy=True, memory_format=torch.contiguous_format)


def _check_image_shape(shape: list[int]) -> None:
    channels_last = len(shape) == 3 and shape[2] <= 4 < min(shape[:2])
    if channels_last or not (len(shape) in (2, 3) or (len(shape) == 4 and shape[1] == 1)):
        raise ValueError(f"image must be [H, W] or a batch of such, got {shape}; {_COLOUR_REMEDY}")
    if 0 in shape:
        raise ValueError(f"image is empty, with shape {shape}; give at least one pixel")
    if math.prod(shape) > _checks.MAX_PIXELS:
        raise ValueError(
            f"image has shape {shape}, past the limit of {_checks.MAX_PIXELS:,} pixels; shrink it"
        )


def _checked_periodic(periodic: bool | Sequence[bool]) -> tuple[bool, bool]:
    flags = np.asarray(periodic)
    if flags.dtype != bool or flags.shape not in ((), (2,)):
        raise TypeError(f"periodic must be a bool, or one each for x and y, got {periodic!r}")
    x, y = np.broadcast_to(flags, 2).tolist()
    return x, y
