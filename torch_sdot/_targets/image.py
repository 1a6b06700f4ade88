"""The target: an image, read as a probability density over a rectangle."""

import math
import os
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .. import _checks, _core
from .._checks import MAX_COORDINATE
from .._devices import to_array, to_cpu
from .._files.pictures import mass_of_picture, read_picture
from .base import Measure, Target, is_live

ImageLike = Tensor | np.ndarray | Image.Image
Extent = tuple[float, float, float, float]

MAX_PIXELS = 2**28
MIN_SIDE = 1e-60
MAX_ASPECT = 1e9

_COLOUR_REMEDY = (
    "for a colour picture, average its channels to [H, W] or use ImageDensity.from_file; "
    "for a batch, the shape [B, 1, H, W] leaves no doubt"
)


class ImageMeasure(Measure):
    ranks = (2, 1, 0, 1)
    dimension = 2

    def check_values(self, arrays: Sequence[np.ndarray]) -> None:
        advice = "larger values mean more mass, so invert it (from_file has invert=True)"
        _checks.check_weights("image", arrays[0], 2, advice)

    def build(self, items: Sequence[Sequence[np.ndarray]]) -> list[_core.Target]:
        images = [
            (
                np.ascontiguousarray(pixels, float),
                extent.tolist(),
                bool(bilinear),
                (periodic != 0).tolist(),
            )
            for pixels, extent, bilinear, periodic in items
        ]
        return _core.make_images(images, torch.get_num_threads())

    def make_module(self) -> "ImageDensity":
        image, extent, bilinear, periodic = self.tensors
        interpolation = "bilinear" if bilinear else "nearest"
        return ImageDensity(
            image, extent.tolist(), interpolation, periodic=periodic.bool().tolist()
        )

    def draw(self, count: int, exponent: float, rng: np.random.Generator) -> np.ndarray:
        pixels = to_array(self.tensors[0]).reshape(self.item_shape(0)) ** exponent
        cumulative = np.cumsum(pixels)
        levels = (np.arange(count) + rng.random(count)) / count * cumulative[-1]
        row, column = np.divmod(np.searchsorted(cumulative[:-1], levels, "right"), pixels.shape[1])
        return (np.stack([column, row], 1) + rng.random((count, 2))) / pixels.shape[::-1]

    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        left, right, bottom, top = self.tensors[1].tolist()
        return np.array([left, top]), np.array([right - left, bottom - top])

    def wrap(self, points: Tensor) -> Tensor:
        low, high = self.tensors[1].view(2, 2).sort().values.T
        return torch.where(self.tensors[3], low + (points - low) % (high - low), points)

    def batch_for(self, points: Sequence[int]) -> tuple[int, ...]:
        shape = list(self.tensors[0].shape)
        if len(shape) == 2 or shape[0] == 1:
            return (1,) * (len(points) - 2)
        might_be_colour = len(shape) == 3 and shape[0] in (3, 4)
        if len(points) == 2 or points[0] != shape[0]:
            raise ValueError(
                f"image has shape {shape}, a batch of {shape[0]}, but points has shape "
                f"{list(points)}; give one cloud per image, with shape [{shape[0]}, n, 2]"
                + (f"; {_COLOUR_REMEDY}" if might_be_colour else "")
            )
        if might_be_colour and shape[0] == 3:
            warnings.warn(f"image {shape} is read as a batch of 3; {_COLOUR_REMEDY}", stacklevel=2)
        return (shape[0],)


class ImageDensity(Target):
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
    _kind = ImageMeasure
    _names = ("image", "extent", "bilinear", "periodic")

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
        self.image = _adopt(image)
        self._extent = _checked_extent(extent, *self.image.shape[-2:])
        self._prepare()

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
    def extent(self) -> Extent:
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

    def _tensors(self) -> list[Tensor]:
        settings = (self._extent, self._interpolation == "bilinear", self._periodic)
        return [self.image, *(torch.from_numpy(np.array(value)) for value in settings)]

    def _take(self, other: "ImageDensity") -> None:
        self._extent, self._periodic = other.extent, other.periodic
        self._interpolation = other.interpolation


def as_target(target: Target | ImageLike) -> Target:
    return target if isinstance(target, Target) else ImageDensity(target)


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
        if is_live(image):
            return image
    elif image.dtype.kind not in "biuf":
        raise TypeError(f"image must hold real numbers, got {image.dtype}; convert it with astype")
    with torch.inference_mode(False):  # an inference tensor would have no version number
        if isinstance(image, np.ndarray):
            return torch.from_numpy(np.array(image, dtype=np.float64, order="C"))
        dtype = torch.float32 if image.dtype == torch.float32 else torch.float64
        return to_cpu(image, dtype).clone(memory_format=torch.contiguous_format)


def _check_image_shape(shape: list[int]) -> None:
    channels_last = len(shape) == 3 and shape[2] <= 4 < min(shape[:2])
    if channels_last or not (len(shape) in (2, 3) or (len(shape) == 4 and shape[1] == 1)):
        raise ValueError(f"image must be [H, W] or a batch of such, got {shape}; {_COLOUR_REMEDY}")
    if 0 in shape:
        raise ValueError(f"image is empty, with shape {shape}; give at least one pixel")
    if math.prod(shape) > MAX_PIXELS:
        raise ValueError(
            f"image has shape {shape}, past the limit of {MAX_PIXELS:,} pixels; shrink it"
        )


def _checked_periodic(periodic: bool | Sequence[bool]) -> tuple[bool, bool]:
    flags = np.asarray(periodic)
    if flags.dtype != bool or flags.shape not in ((), (2,)):
        raise TypeError(f"periodic must be a bool, or one each for x and y, got {periodic!r}")
    x, y = np.broadcast_to(flags, 2).tolist()
    return x, y


def _checked_extent(extent: Sequence[float] | None, height: int, width: int) -> Extent:
    if extent is None:
        return (0.0, width / max(height, width), height / max(height, width), 0.0)
    try:
        left, right, bottom, top = map(float, extent)
    except (TypeError, ValueError):
        raise ValueError(
            f"extent must be four numbers (left, right, bottom, top), got {extent!r}"
        ) from None
    sides = (left, right, bottom, top)
    if not all(abs(side) <= MAX_COORDINATE for side in sides):
        raise ValueError(f"extent must be finite and within ±{MAX_COORDINATE:g}, got {sides}")
    short, long = sorted((abs(right - left), abs(top - bottom)))
    if short < MIN_SIDE or long > MAX_ASPECT * short:
        raise ValueError(
            f"extent {sides} is empty or nearly so; give (left, right, bottom, top) with "
            f"left != right and bottom != top, and sides within {MAX_ASPECT:g} times each other"
        )
    return sides
