"""Drawing a plan on an image: with matplotlib, or in a fifth of the time as a sketch."""

import itertools
from typing import Any

import numpy as np
import torch
from PIL import Image

from .._devices import to_array
from .._objectives.plan import Item
from .._targets.base import module_of
from .marks import (
    FINER,
    SKETCH_SIDE,
    draw_marks,
    fine_mask,
    in_view,
    paste_dots,
    side_by_side,
    spacing_of,
)

_PALENESS = 1.8  # keeps what is drawn on top legible


class _Scene:
    """Where things lie. On a periodic domain, points are moved into the box and cells repeat."""

    def __init__(self, item: Item) -> None:
        self.item = item
        self.density: Any = module_of(item.measure)
        self.sites = item.measure.wrap(torch.from_numpy(item.points)).numpy()

    def cells(self, polygons: list[np.ndarray]) -> list[np.ndarray]:
        if not any(self.density.periodic):
            return [polygon for polygon in polygons if len(polygon)]
        periods = zip(self.item.measure.frame()[1], self.density.periodic, strict=True)
        copies = list(itertools.product(*((-p, 0, p) if on else (0,) for p, on in periods)))
        return [
            polygon + wrap + copy
            for polygon, wrap in zip(polygons, self.sites - self.item.points, strict=True)
            for copy in copies
            if len(polygon)
        ]

    def limits(self, with_points: bool) -> np.ndarray:
        """``[[left, right], [bottom, top]]``."""
        box = np.reshape(self.density.extent, (2, 2))
        reach = np.vstack([box.T, self.sites[in_view(self.item) & with_points]])
        limits = np.stack([reach.min(0), reach.max(0)], 1)
        return np.where(box[:, :1] < box[:, 1:], limits, limits[:, ::-1])


def draw_image(
    ax: Any, item: Item, polygons: list[np.ndarray] | None, image: bool, points: bool, arrows: bool
) -> None:
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Rectangle

    scene = _Scene(item)
    if image:
        pixels = to_array(scene.density.image)
        ax.imshow(
            pixels,
            cmap="gray_r",
            vmin=0,
            vmax=(_PALENESS if points or polygons else 1) * pixels.max() or 1,
            extent=scene.density.extent,
            interpolation=scene.density.interpolation,
        )
    if polygons:
        outlines = PolyCollection(
            scene.cells(polygons),
            facecolors=(1, 0.8, 0.2, 0.3) if item.target_trimmed else "none",
            edgecolors="tab:blue",
            linewidths=0.7 * spacing_of(item),
        )
        ax.add_collection(outlines, autolim=False)
        corner, span = item.measure.frame()
        outlines.set_clip_path(Rectangle(tuple(corner), *span, transform=ax.transData))
    draw_marks(ax, item, scene.sites, item.barycenters - item.points, points, arrows)
    across, up = scene.limits(points or arrows)
    ax.set(xlim=across, ylim=up, aspect="equal")


def sketch_image(item: Item, polygons: list[np.ndarray] | None) -> Image.Image:
    """The points over the image. Beside them the cells or, without any, the points alone."""
    scene = _Scene(item)
    panels = [_Panel(scene, with_points=True), _Panel(scene, with_points=not polygons)]
    panels[0].draw_density()
    panels[0].draw_points()
    if polygons:
        panels[1].draw_density()
        panels[1].draw_cells(scene.cells(polygons))
    else:
        panels[1].draw_points()
    return side_by_side(panels[0].picture, panels[1].picture)


class _Panel:
    def __init__(self, scene: _Scene, with_points: bool) -> None:
        (left, right), (bottom, top) = scene.limits(with_points)
        span = np.array([right - left, bottom - top])
        size = np.maximum(np.rint(SKETCH_SIDE * np.abs(span) / np.abs(span).max()), 1)
        self._scene, self._corner, self._scale = scene, np.array([left, top]), size / span
        self.picture = Image.new("RGB", (int(size[0]), int(size[1])), "white")

    def draw_density(self) -> None:
        density = self._scene.density
        corner, span = self._scene.item.measure.frame()
        pixels = to_array(density.image)
        shares = Image.fromarray((pixels / (pixels.max() or 1)).astype(np.float32))
        width, height = (max(round(side), 1) for side in span * self._scale)
        blocky = density.interpolation == "nearest" and width > shares.width
        shares = shares.resize(
            (width, height), Image.Resampling.NEAREST if blocky else Image.Resampling.BILINEAR
        )
        greys = (255 - 255 / _PALENESS * np.asarray(shares)).astype(np.uint8)
        x, y = map(round, (corner - self._corner) * self._scale)
        self.picture.paste(Image.fromarray(greys), (x, y))

    def draw_points(self) -> None:
        paste_dots(self.picture, self._in_pixels(self._scene.sites), self._scene.item)

    def draw_cells(self, polygons: list[np.ndarray]) -> None:
        if not polygons:
            return
        numbers = (FINER * self._in_pixels(np.concatenate(polygons))).ravel().tolist()
        ends = itertools.accumulate((polygon.size for polygon in polygons), initial=0)
        cells = [numbers[start:end] for start, end in itertools.pairwise(ends) if end - start > 2]
        layers = [("#1f77b4", {"outline": 255})]
        if self._scene.item.target_trimmed:
            layers.insert(0, ("#ffcc33", {"fill": 77}))
        for colour, ink in layers:
            mask, pen = fine_mask(self.picture)
            for cell in cells:
                pen.polygon(cell, **ink)
            self.picture.paste(colour, mask=mask.reduce(FINER))

    def _in_pixels(self, places: np.ndarray) -> np.ndarray:
        return (places - self._corner) * self._scale
