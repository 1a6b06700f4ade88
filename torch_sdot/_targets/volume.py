"""A volume, read as a probability density over a box that may be turned and sheared."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _core
from .._checks import MAX_COORDINATE, MIN_SIDE
from .._devices import Array, to_array, to_cpu
from .._files.streams import Source, name_of
from .._files.volumes.reading import read_volume
from .base import Target, adopt
from .grid import MAX_ASPECT, GridMeasure, checked_periodic, live_sides
from .measure import holds_live, is_live

_INTERPOLATIONS = ("trilinear", "nearest")
_BOUNDED = (False, False, False)
_SIDES = "(x0, x1, y0, y1, z0, z1) or 'pixels'"


class VolumeMeasure(GridMeasure):
    names = ("volume", "affine", "trilinear", "periodic")
    ranks = (3, 2, 0, 1)
    dimension = 3
    element = "voxel"

    @classmethod
    def of_array(cls, volume: Any, extent: Sequence[float] | str | None) -> "VolumeMeasure":
        voxels = _adopt(volume, bare=True)
        measure = cls([voxels, *_settings(_affine_of(extent, voxels), True, _BOUNDED)])
        measure.bare_default = extent is None
        return measure

    @classmethod
    def completed(cls, state_dict: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
        if f"{prefix}volume" not in state_dict:
            return state_dict
        return {f"{prefix}periodic": torch.tensor(_BOUNDED, device="cpu"), **state_dict}

    @property
    def outline_shape(self) -> tuple[int, ...]:
        return 3, 3

    def check_shapes(self, copies: int = 1) -> None:
        _check_volume_shape(list(self.tensors[0].shape), copies)
        if [list(tensor.shape) for tensor in self.tensors[1:]] != [[4, 4], [], [3]]:
            raise ValueError(
                "affine, trilinear and periodic must have the shapes [4, 4], [] and [3]"
            )

    def check_values(self, arrays: Sequence[np.ndarray]) -> None:
        _checks.check_weights("volume", arrays[0], 3)
        for affine in arrays[1].reshape(-1, 4, 4):
            _check_affine(affine.astype(float), self.item_shape(0))
            if arrays[3].any() and np.count_nonzero(affine[:3, :3]) > 3:
                raise ValueError(
                    "a periodic volume must run along x, y and z, but its affine turns or shears "
                    f"it: {affine.tolist()}"
                )

    def build(self, items: Sequence[Sequence[np.ndarray]]) -> list[_core.Target | None]:
        volumes: Any = [
            (*(np.ascontiguousarray(a, float) for a in arrays), bool(linear), (wraps != 0).tolist())
            for *arrays, linear, wraps in items
        ]
        return _core.make_volumes(volumes, torch.get_num_threads())

    def edges(self, placement: Tensor | None = None) -> tuple[Tensor, Tensor]:
        affine = to_cpu(self.tensors[1] if placement is None else placement)
        steps = affine[:3, :3]
        return affine[:3, 3] - steps.sum(1) / 2, steps * steps.new_tensor(self.item_shape(0))

    def batch_for(self, clouds: tuple[int, ...]) -> tuple[int, ...]:
        batch = self.batch_shape()
        one_channel = len(batch) == 2 and batch[1] == 1 and len(clouds) < 2
        return batch[:1] if one_channel else batch

    def placed(self, index: Array) -> Array:
        """Array indices, counted from the outer corner, as points."""
        affine = to_array(self.tensors[1])
        return (index - 0.5) @ affine[:3, :3].T + affine[:3, 3]

    def draw(self, count: int, exponent: float, rng: np.random.Generator) -> np.ndarray:
        low, span = self.frame()
        return (self.placed(self.draw_in_grid(count, exponent, rng)) - low) / span

    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        corners = self.placed(np.indices((2, 2, 2), float).reshape(3, -1).T * self.item_shape(0))
        return corners.min(0), np.ptp(corners, axis=0)


class VolumeDensity(Target):
    """A non-negative volume, or a batch of them, normalised to unit mass.

    Args:
        volume: ``[D, H, W]`` or a batch ``[..., D, H, W]``. Points are (x, y, z), with x along the
            last axis. A parameter, or a tensor that takes part in autograd, is kept by reference
            and gets gradients. Anything else is copied.
        extent: ``(x0, x1, y0, y1, z0, z1)``, the outer faces, with index 0 at the first of each
            pair. By default the longest side has length one. ``"pixels"`` makes each voxel one
            unit wide.
        interpolation: ``"trilinear"`` between voxel centres, or ``"nearest"``.
        affine: Instead of `extent`, a 4×4 matrix from a voxel's array index to its centre, as in
            nibabel. It, or the extent, is kept by reference if it requires grad.
        periodic: Whether the domain wraps around: one flag, or one each for x, y and z.
    """

    volume: Tensor
    _kind = VolumeMeasure
    _settings = VolumeMeasure.names[1:]
    _spare = ("extent", "low", "high")
    _periodic: tuple[bool, ...] = _BOUNDED  # for pickles that predate it

    def __init__(
        self,
        volume: Tensor | np.ndarray,
        extent: Sequence[float] | str | None = None,
        interpolation: str = "trilinear",
        *,
        affine: Any = None,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        super().__init__()
        _checks.check_choice("interpolation", interpolation, _INTERPOLATIONS)
        if extent is not None and affine is not None:
            raise ValueError("give extent or affine, not both")
        self._interpolation, self._periodic = interpolation, checked_periodic(periodic, 3)
        self.volume = _adopt(volume)
        self._default_extent = extent is None and affine is None
        if holds_live(extent):
            self._place("extent", extent)
        elif isinstance(affine, Tensor) and is_live(affine):
            self._place("affine", affine)
        else:
            self._affine = _affine_of(extent, self.volume) if affine is None else _rows_of(affine)
        self._check()

    @classmethod
    def from_file(
        cls,
        path: Source,
        threshold: float | None = None,
        *,
        interpolation: str = "trilinear",
        periodic: bool | Sequence[bool] = False,
    ) -> "VolumeDensity":
        """Read NIfTI, Analyze, MGH, MRC, a TIFF stack or `.npy`, in the file's own coordinates.

        With a `threshold`, the mass is what each value exceeds it by. NaN means no mass.
        """
        _checks.check_choice("interpolation", interpolation, _INTERPOLATIONS)
        if not (
            threshold is None or (isinstance(threshold, numbers.Real) and math.isfinite(threshold))
        ):
            raise ValueError(f"threshold must be a finite number or None, got {threshold!r}")
        values, affine = read_volume(path)
        low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
        found = f"{name_of(path)} has values from {low:g} to {high:g}"
        if low < 0 and threshold is None:
            raise ValueError(
                f"{found}, but mass cannot be negative; give a threshold, such as the level of "
                "the background, and the mass is what exceeds it"
            )
        if not high > (threshold or 0):
            raise ValueError(
                f"{found}, so there is no mass above the threshold of {threshold or 0:g}"
            )
        values -= threshold or 0
        try:
            mass = np.fmax(values, 0, out=values)
            return cls(mass, None, interpolation, affine=affine, periodic=periodic)
        except ValueError as error:
            raise ValueError(f"in {name_of(path)}, {error}") from None

    @property
    def affine(self) -> Tensor:
        """The 4×4 matrix from a voxel's array index to its centre."""
        return self._tensors()[1]

    @property
    def interpolation(self) -> str:
        return _INTERPOLATIONS[not self._tensors()[2]]

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(self._tensors()[3].bool().tolist())

    def extra_repr(self) -> str:
        return (
            f"shape={list(self.volume.shape)}, interpolation={self.interpolation!r}, "
            f"periodic={self.periodic}"
        )

    def _tensors(self) -> list[Tensor]:
        affine, extent = self._placement("affine"), self._placement("extent")
        if affine is None:
            affine = self._affine if extent is None else _affine_of(extent, self.volume)
        own = _settings(affine, self._interpolation == "trilinear", self._periodic)
        return [self.volume, *self._overridden(own)]

    def _hold(self, tensors: dict[str, Tensor]) -> None:
        if "volume" in tensors:
            self.volume = tensors["volume"]
        if "affine" in tensors:
            self._affine = tensors["affine"].reshape(-1, 4, 4)[0].tolist()
            self._default_extent, self._live_placement = False, Target._live_placement
        if "trilinear" in tensors:
            self._interpolation = _INTERPOLATIONS[not tensors["trilinear"].reshape(-1)[0]]
        if "periodic" in tensors:
            self._periodic = tuple(tensors["periodic"].reshape(-1, 3)[0].bool().tolist())


def _settings(
    affine: list[list[float]] | Tensor, trilinear: bool, periodic: tuple[bool, ...]
) -> list[Tensor]:
    if not isinstance(affine, Tensor):
        affine = torch.tensor(affine, dtype=torch.float64, device="cpu")
    return [affine, torch.tensor(trilinear, device="cpu"), torch.tensor(periodic, device="cpu")]


def _adopt(volume: Any, bare: bool = False) -> Tensor:
    VolumeMeasure.check_array(volume)
    _check_volume_shape(list(volume.shape))
    return adopt("volume", volume, copy=not bare)


def _check_volume_shape(shape: list[int], copies: int = 1) -> None:
    if len(shape) < 3 or 0 in shape:
        raise ValueError(f"volume must be [D, H, W] or a batch of such, and not empty, got {shape}")
    VolumeMeasure.check_size(shape, copies)


def affine_between(low: Tensor, high: Tensor, sizes: Sequence[int]) -> Tensor:
    """For so many voxels along x, y and z between those outer corners."""
    steps = (high - low) / low.new_tensor(sizes)
    rows = torch.cat([steps.diag().flip(1), (low + steps / 2)[:, None]], 1)
    return torch.cat([rows, low.new_tensor([[0, 0, 0, 1]])])


def _affine_of(extent: Any, volume: Tensor) -> list[list[float]] | Tensor:
    sizes = volume.shape[-1], volume.shape[-2], volume.shape[-3]
    if extent is None or (isinstance(extent, str) and extent == "pixels"):
        length = max(sizes) if extent is None else 1
        extent = [side for size in sizes for side in (0, size / length)]
    if holds_live(extent):
        low, high = live_sides(extent, 6, _SIDES).view(3, 2).T
        return affine_between(low, high, sizes)
    try:
        x0, x1, y0, y1, z0, z1 = map(float, () if isinstance(extent, str) else extent)
    except (TypeError, ValueError):
        raise ValueError(f"a volume's extent must be {_SIDES}, got {extent!r}") from None
    x, y, z = (x1 - x0) / sizes[0], (y1 - y0) / sizes[1], (z1 - z0) / sizes[2]
    return [[0, 0, x, x0 + x / 2], [0, y, 0, y0 + y / 2], [z, 0, 0, z0 + z / 2], [0, 0, 0, 1]]


def _rows_of(affine: Any) -> list[list[float]]:
    if holds_live(affine):
        raise TypeError("affine is a list of tensors that require grad; join them with torch.stack")
    if isinstance(affine, Tensor):
        affine = to_array(affine)
    try:
        matrix = np.array(affine, float)
    except (TypeError, ValueError):
        raise TypeError(f"affine must be a 4×4 matrix, got {affine!r}") from None
    if matrix.shape != (4, 4):
        raise ValueError(f"affine must have shape [4, 4], got {list(matrix.shape)}")
    return matrix.tolist()


def _check_affine(affine: Array, shape: Sequence[int]) -> None:
    if not (np.abs(affine) <= MAX_COORDINATE).all():
        cause = f"must be finite and within ±{MAX_COORDINATE:g}"
    elif not np.allclose(affine[3], (0, 0, 0, 1), 0, 1e-5):  # room for `gradcheck`'s steps
        cause = "must have (0, 0, 0, 1) as its last row, not its last column"
    else:
        long, _, short = np.linalg.svd(affine[:3, :3] * shape, compute_uv=False)
        if short >= MIN_SIDE and long <= MAX_ASPECT * short:
            return
        cause = f"is flat or nearly so; sides must be within {MAX_ASPECT:g} times each other"
    raise ValueError(f"the volume's extent or affine {cause}, got {affine.tolist()}")
