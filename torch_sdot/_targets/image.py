"""The target: an image, read as a probability density over a rectangle."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .. import _checks, _core
from .._checks import MAX_COORDINATE, MIN_SIDE
from .._devices import to_cpu
from .._files.pictures import mass_of_picture, read_picture
from .._files.streams import Source, name_of
from .._torch_private import in_full_graph
from .base import Target, adopt
from .grid import MAX_ASPECT, GridMeasure, checked_periodic, live_sides
from .measure import holds_live

ImageLike = Tensor | np.ndarray | Image.Image
Extent = tuple[float, float, float, float]

_INTERPOLATIONS = ("bilinear", "nearest")
_SIDES = "four numbers (left, right, bottom, top) or 'pixels'"
_COLOUR_REMEDY = (
    "for a colour picture, average its channels to [H, W] or use ImageDensity.from_file; "
    "for a batch, a list of images or the shape [B, 1, H, W] leaves no doubt"
)


class ImageMeasure(GridMeasure):
    names = ("image", "extent", "bilinear", "periodic")
    ranks = (2, 1, 0, 1)
    dimension = 2
    element = "pixel"
    accepted = "a tensor, a NumPy array or a PIL image"

    @classmethod
    def of_array(cls, image: ImageLike, extent: Sequence[float] | str | None) -> "ImageMeasure":
        pixels = _adopt(image, bare=True)
        sides = _checked_extent(extent, *pixels.shape[-2:])
        measure = cls([pixels, *_settings(sides, True, (False, False))])
        measure.bare_default = extent is None
        return measure

    def check_shapes(self, copies: int = 1) -> None:
        _check_image_shape(list(self.tensors[0].shape), copies)
        if [list(tensor.shape) for tensor in self.tensors[1:]] != [[4], [], [2]]:
            raise ValueError("extent, bilinear and periodic must have the shapes [4], [] and [2]")

    def check_values(self, arrays: Sequence[np.ndarray]) -> None:
        _checks.check_weights("image", arrays[0], 2)
        for sides in arrays[1].reshape(-1, 4).tolist():
            _check_sides(sides)

    def build(self, items: Sequence[Sequence[np.ndarray]]) -> list[_core.Target | None]:
        images = [
            (np.ascontiguousarray(pixels, float), box.tolist(), bool(linear), (wraps != 0).tolist())
            for pixels, box, linear, wraps in items
        ]
        return _core.make_images(images, torch.get_num_threads())

    def batch_for(self, clouds: tuple[int, ...]) -> tuple[int, ...]:
        shape, batch = list(self.tensors[0].shape), self.batch_shape()
        if len(batch) == 2 and batch[1] == 1 and len(clouds) < 2:
            return batch[:1]
        might_be_colour = len(batch) in (1, 2) and batch[-1] in (3, 4)
        if might_be_colour and (len(clouds) < len(batch) or math.prod(clouds) == 1):
            raise ValueError(
                f"image has shape {shape}, a batch of {' by '.join(map(str, batch))}, but the "
                f"clouds are a batch of shape {list(clouds)}; {_COLOUR_REMEDY}"
            )
        if batch == (3,):
            _checks.warn(f"image {shape} is read as a batch of 3; {_COLOUR_REMEDY}")
        return batch

    def draw(self, count: int, exponent: float, rng: np.random.Generator) -> np.ndarray:
        return self.draw_in_grid(count, exponent, rng)[:, ::-1] / self.item_shape(0)[::-1]

    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        left, right, bottom, top = self.tensors[1].tolist()
        return np.array([left, top]), np.array([right - left, bottom - top])

    def edges(self, placement: Tensor | None = None) -> tuple[Tensor, Tensor]:
        left, right, bottom, top = to_cpu(self.tensors[1] if placement is None else placement)
        return torch.stack([left, top]), torch.stack([right - left, bottom - top]).diag().flip(1)


class ImageDensity(Target):
    """A non-negative image, or a batch of them, normalised to unit mass.

    Args:
        image: ``[H, W]``, a batch ``[..., H, W]``, or a PIL image. Larger means more mass, and
            masked means none. A parameter, or a tensor that takes part in autograd, is kept by
            reference and gets gradients. Anything else is copied.
        extent: ``(left, right, bottom, top)``, as for matplotlib's ``imshow``: row 0 lies at
            ``top``. By default the longer side has length one and y runs down the rows.
            ``"pixels"`` makes each pixel one unit wide. Tensors that require grad are kept by
            reference here too.
        interpolation: ``"bilinear"`` between pixel centres, or ``"nearest"``.
        periodic: Whether the domain wraps around: one flag, or one each for x and y.
    """

    image: Tensor
    _kind = ImageMeasure
    _settings = ImageMeasure.names[1:]
    _spare = ("low", "high")

    def __init__(
        self,
        image: ImageLike,
        extent: Sequence[float] | str | None = None,
        interpolation: str = "bilinear",
        *,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        super().__init__()
        _checks.check_choice("interpolation", interpolation, _INTERPOLATIONS)
        self._interpolation = interpolation
        self._periodic = checked_periodic(periodic, 2)
        self.image = _adopt(image)
        self._default_extent = extent is None
        if holds_live(extent):
            self._place("extent", extent)
        else:
            self._extent = _checked_extent(extent, *self.image.shape[-2:])
        self._check()

    @classmethod
    def from_file(
        cls,
        path: Source,
        invert: bool = False,
        max_size: int | None = None,
        *,
        extent: Sequence[float] | str | None = None,
        interpolation: str = "bilinear",
        periodic: bool | Sequence[bool] = False,
    ) -> "ImageDensity":
        """Read a picture or a `.npy` array, from a path or an open file.

        Bright means more mass, or dark does with `invert`; clear or missing means none.
        `max_size` shrinks the longer side to at most that many pixels, by averaging. That does not
        move the picture: ``extent="pixels"`` still means the pixels of the file.
        """
        if max_size is not None:
            _checks.check_count("max_size", max_size)
        mass, width, height = read_picture(path, invert, max_size)
        if not mass.any():
            raise ValueError(
                f"{name_of(path)} has no mass: it is all {'white' if invert else 'black'} "
                f"or transparent or without data; try invert={not invert}"
            )
        sides: Any = extent if holds_live(extent) else _checked_extent(extent, height, width)
        density = cls(mass, sides, interpolation, periodic=periodic)
        density._default_extent = extent is None
        return density

    @property
    def extent(self) -> Extent:
        """``(left, right, bottom, top)``, for matplotlib's ``imshow``."""
        return tuple(self._tensors()[1].tolist())

    @property
    def interpolation(self) -> str:
        given = self._buffers["bilinear"]
        return self._interpolation if given is None else _INTERPOLATIONS[not given]

    @property
    def periodic(self) -> tuple[bool, ...]:
        given = self._buffers["periodic"]
        return self._periodic if given is None else tuple(given.bool().tolist())

    def extra_repr(self) -> str:
        return (
            f"shape={list(self.image.shape)}, extent={self.extent}, "
            f"interpolation={self.interpolation!r}, periodic={self.periodic}"
        )

    def _tensors(self) -> list[Tensor]:
        live = self._placement("extent")
        sides = self._extent if live is None else _checked_extent(live, 1, 1)
        own = _settings(sides, self._interpolation == "bilinear", self._periodic)
        return [self.image, *self._overridden(own)]

    def _hold(self, tensors: dict[str, Tensor]) -> None:
        if "image" in tensors:
            self.image = tensors["image"]
        if "extent" in tensors:
            self._extent = tuple(tensors["extent"].reshape(-1, 4)[0].tolist())
            self._default_extent, self._live_placement = False, Target._live_placement
        if "bilinear" in tensors:
            self._interpolation = _INTERPOLATIONS[not tensors["bilinear"].reshape(-1)[0]]
        if "periodic" in tensors:
            self._periodic = tuple(tensors["periodic"].reshape(-1, 2)[0].bool().tolist())


def _settings(extent: Extent | Tensor, bilinear: bool, periodic: tuple[bool, ...]) -> list[Tensor]:
    def tensor(value: Any, dtype: torch.dtype) -> Tensor:
        if isinstance(value, Tensor):
            return value
        if in_full_graph():
            return torch.tensor(value, dtype=dtype, device="cpu")
        return torch.from_numpy(np.array(value))

    return [
        tensor(extent, torch.float64),
        tensor(bilinear, torch.bool),
        tensor(periodic, torch.bool),
    ]


def _adopt(image: ImageLike, bare: bool = False) -> Tensor:
    if isinstance(image, Image.Image):
        _check_image_shape([image.height, image.width])
        image = mass_of_picture(image)
    ImageMeasure.check_array(image)
    _check_image_shape(list(image.shape))
    return adopt("image", image, copy=not bare)


def _check_image_shape(shape: list[int], copies: int = 1) -> None:
    channels_last = len(shape) > 2 and shape[-1] <= 4 < min(shape[-3:-1])
    if channels_last or len(shape) < 2:
        remedy = _COLOUR_REMEDY if channels_last else _checks.DIMENSIONS
        raise ValueError(f"image must be [H, W] or a batch of such, got {shape}; {remedy}")
    if 0 in shape:
        raise ValueError(f"image is empty, with shape {shape}; give at least one pixel")
    ImageMeasure.check_size(shape, copies)


def _checked_extent(extent: Any, height: int, width: int) -> Extent | Tensor:
    if holds_live(extent):
        return live_sides(extent, 4, _SIDES)
    if extent is None or (isinstance(extent, str) and extent == "pixels"):
        length = max(height, width) if extent is None else 1
        return (0.0, width / length, height / length, 0.0)
    try:
        left, right, bottom, top = map(float, () if isinstance(extent, str) else extent)
    except (TypeError, ValueError):
        raise ValueError(f"extent must be {_SIDES}, got {extent!r}") from None
    return left, right, bottom, top


def _check_sides(sides: Sequence[float]) -> None:
    left, right, bottom, top = sides
    if not all(abs(side) <= MAX_COORDINATE for side in sides):
        raise ValueError(f"extent must be finite and within ±{MAX_COORDINATE:g}, got {sides}")
    short, long = sorted((abs(right - left), abs(top - bottom)))
    if short < MIN_SIDE or long > MAX_ASPECT * short:
        raise ValueError(
            f"extent {sides} is empty or nearly so; give (left, right, bottom, top) with "
            f"left != right and bottom != top, and sides within {MAX_ASPECT:g} times each other"
        )
