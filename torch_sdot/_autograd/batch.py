"""How a call's clouds and targets pair up into items. This reads shapes only."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._devices import result_dtype, to_cpu, to_device, together_on_cpu
from .._targets.base import Target
from .._targets.kinds import ExtentLike, as_measure, width_of
from .._targets.measure import Measure
from .._torch_private import is_transforming, vmap_size

Ragged = Tensor | Sequence[Tensor]


class Share(NamedTuple):
    """A measure, and the items that it serves."""

    measure: Measure
    rows: list[int] | None  # along the batch's first dimension, if it came in a list
    shape: tuple[int, ...]  # of its own batch, to be broadcast over those items


class Batch:
    """
    Attributes:
        shape: Of the values.
        clouds: The caller's tensor of points or, for a ragged batch, each item's.
        lengths: Of the clouds of a ragged batch, whose rows follow each other; else None.
    """

    def __init__(self, points: Ragged, target: Any, extent: ExtentLike) -> None:
        listed = _as_list("points", points)
        self.clouds: list[Any] = [points] if listed is None else listed
        for cloud in self.clouds:
            _checks.check_tensor("points" if listed is None else "each cloud in points", cloud)
        _checks.check_is_cloud("points" if listed is None else "points[0]", self.clouds[0].shape)
        own = tuple(self.clouds[0].shape[:-2]) if listed is None else (len(listed),)
        self.shares, self.shape = _pair(own, target, extent, width_of(self.clouds))
        self.dimension = self.shares[0].measure.dimension
        for k, cloud in enumerate(self.clouds):
            _checks.check_points_shape(
                "points" if listed is None else f"points[{k}]", cloud, self.dimension
            )
        self.lengths = None
        if listed is not None:
            if any(cloud.dim() != 2 for cloud in listed) or len(self.shape) != 1:
                raise ValueError(
                    f"a list of clouds is a flat batch: each must be [n, {self.dimension}], "
                    "with one target for all or one for each"
                )
            self.clouds = listed * (self.shape[0] // len(listed))
            self.lengths = [cloud.shape[0] for cloud in self.clouds]
        elif 0 in self.shape:
            raise ValueError(
                f"points is empty, with shape {list(self.clouds[0].shape)}; give at least one cloud"
            )
        self.device = self.clouds[0].device
        self.dtype = (
            torch.float64 if torch.float64 in map(result_dtype, self.clouds) else torch.float32
        )

    @property
    def rows(self) -> tuple[int, ...]:
        """The shape of a tensor with one entry per point."""
        return (sum(self.lengths),) if self.lengths else (*self.shape, self.clouds[0].shape[-2])

    def check_size(self, *columns: Any) -> None:
        copies = 1
        if is_transforming():
            listed = [t for c in columns for t in (c if isinstance(c, list | tuple) else [c])]
            tensors = [t for t in listed if isinstance(t, Tensor)]
            targets = [t for share in self.shares for t in share.measure.tensors]
            copies = vmap_size([*self.clouds, *tensors, *targets])
            for share in self.shares:
                share.measure.check_shapes(vmap_size(share.measure.tensors))
        if (total := copies * math.prod(self.rows)) > _checks.MAX_POINTS:
            raise ValueError(
                f"this call has {total:,} points over all its items, past the limit of "
                f"{_checks.MAX_POINTS:,} points; use fewer points or smaller batches"
            )

    def variables(
        self, masses: Any, potentials: Any, with_masses: bool
    ) -> tuple[Tensor, Tensor | None]:
        """``[*rows, columns]`` on the CPU, and the masses before they were normalised.

        The columns are the coordinates, then the mass, then the potential, as far as there are any.
        """
        clouds, masses, potentials = together_on_cpu(
            self.clouds, _unbound(masses), _unbound(potentials)
        )
        if self.lengths is None:
            points = clouds[0]
            if points.shape[:-2] != self.shape:
                points = points.expand(*self.shape, -1, -1)
            return _pack(points, masses, potentials, with_masses)
        columns = [
            self._per_cloud(*named) for named in (("masses", masses), ("potentials", potentials))
        ]
        with_masses = with_masses or masses is not None
        parts = [
            _pack(to_cpu(z), m, w, with_masses) for z, m, w in zip(clouds, *columns, strict=True)
        ]
        raw = [raw for _, raw in parts if raw is not None]
        return torch.cat([packed for packed, _ in parts]), torch.cat(raw) if raw else None

    def column(self, name: str, values: Any) -> Tensor:
        """A number for each point, given as masses are, with the shape of `rows`."""
        (values,) = together_on_cpu(_unbound(values))
        if self.lengths is None:
            return _column(name, values, self.rows)
        pairs = zip(self._per_cloud(name, values), self.lengths, strict=True)
        return torch.cat([_column(name, own, (length,)) for own, length in pairs])

    def _per_cloud(self, name: str, values: Any) -> list[Any]:
        if values is None:
            return [None] * len(self.clouds)
        listed = _as_list(name, values)
        if listed is None and isinstance(values, Tensor) and values.dim() < 3:
            listed = list(values) if values.dim() == 2 else [values]
        if listed is None or len(listed) not in (1, len(self.clouds)):
            raise ValueError(
                f"points is a list of {len(self.clouds)} clouds, so {name} must be a list of as "
                f"many tensors. {_checks.TARGET_IS_NAMED}"
            )
        return listed * (len(self.clouds) // len(listed))

    def spread(self, values: Tensor) -> Tensor:
        """Makes a tensor with one entry per item broadcast against the variables."""
        if self.lengths is None:
            return values[..., None, None] if values.dim() else values
        return values.index_select(-1, self._item_of_row()).unsqueeze(-1)

    def total(self, rows: Tensor) -> Tensor:
        """Sums a tensor of the variables' shape over each item."""
        if self.lengths is None:
            return rows.sum((-2, -1))
        return torch.stack([part.sum((-2, -1)) for part in rows.split(self.lengths, -2)], -1)

    def _item_of_row(self) -> Tensor:
        return torch.repeat_interleave(torch.tensor(self.lengths, device="cpu"))

    def deliver(self, result: Tensor) -> Tensor:
        if result.dtype == self.dtype and result.device == self.device:
            return result
        return to_device(result, self.device, self.dtype)


def _unbound(values: Any) -> Any:
    return values.unbind() if isinstance(values, Tensor) and values.is_nested else values


def _as_list(name: str, values: Any) -> list[Any] | None:
    values = _unbound(values)
    if not isinstance(values, list | tuple):
        return None
    if not values:
        raise ValueError(f"{name} is an empty list; give at least one item")
    return list(values)


def _pair(
    clouds: tuple[int, ...], target: Any, extent: ExtentLike, width: int
) -> tuple[list[Share], tuple[int, ...]]:
    targets = _as_list("target", target)
    if targets is None:
        measure = as_measure(target, extent, width)
        own = measure.batch_for(clouds)
        if math.prod(own) == 1:
            return [Share(measure, None, (1,) * len(clouds))], clouds
        return [Share(measure, None, own)], _broadcast(clouds, own)

    rows: dict[int, list[int]] = {}  # a target that is listed twice is built once
    for k, each in enumerate(targets):
        rows.setdefault(id(each), []).append(k)
    shares = []
    for served in rows.values():
        measure = as_measure(targets[served[0]], extent, width)
        own = measure.batch_for(clouds[1:])
        own = (1,) * len(clouds[1:]) if math.prod(own) == 1 else own
        shares.append(Share(measure, served, (1, *own)))
    if len({(share.measure.dimension, share.shape) for share in shares}) > 1:
        raise ValueError("the targets in a list must have the same dimension and batch shape")
    shape = _broadcast(clouds, (len(targets), *shares[0].shape[1:]))
    if len(targets) == 1:
        shares = [shares[0]._replace(rows=None)]
    return shares, shape


def _broadcast(clouds: tuple[int, ...], targets: tuple[int, ...]) -> tuple[int, ...]:
    if not clouds:
        return targets
    pairs = list(zip(clouds, targets, strict=False))
    if len(clouds) != len(targets) or any(a != b and 1 not in (a, b) for a, b in pairs):
        raise ValueError(
            f"the target is a batch of {' by '.join(map(str, targets))}, but the clouds are a "
            f"batch of {' by '.join(map(str, clouds))}; give both the same leading dimensions, "
            "with a 1 where one serves many"
        )
    return tuple(b if a == 1 else a for a, b in pairs)


def _column(name: str, values: Any, shape: Sequence[int]) -> Tensor:
    if isinstance(values, Target):
        raise TypeError(f"{name} is a {type(values).__name__}. {_checks.TARGET_IS_NAMED}")
    if (listed := _as_list(name, values)) and all(isinstance(v, Tensor) for v in listed):
        if len({v.shape for v in listed}) > 1 or listed[0].dim() != 1:
            raise ValueError(f"{name} is ragged, but points is not. {_checks.TARGET_IS_NAMED}")
        values = torch.stack(listed)
    elif not isinstance(values, Tensor) and getattr(values, "ndim", 0) >= 2:
        raise TypeError(f"{name} must be a torch.Tensor. {_checks.TARGET_IS_NAMED}")
    _checks.check_per_point_shape(name, values, tuple(shape))
    return to_cpu(values).expand(shape)


def _pack(
    points: Tensor, masses: Any, potentials: Any, with_masses: bool
) -> tuple[Tensor, Tensor | None]:
    if masses is None and not with_masses:
        return points, None

    places = to_cpu(points)
    raw = (
        places.new_ones(points.shape[:-1])
        if masses is None
        else _column("masses", masses, points.shape[:-1])
    )
    total = raw.sum(-1, keepdim=True)
    columns = [raw / total.where(total != 0, 1)]
    if potentials is not None:
        columns.append(_column("potentials", potentials, points.shape[:-1]))
    return torch.cat([places, torch.stack(columns, -1)], -1), raw.detach()
