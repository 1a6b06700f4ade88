"""Writing a stipple drawing as SVG, PNG, CSV or NPY."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._devices import Array
from .clouds import CLOUD_WRITERS
from .streams import replacing


@dataclass(frozen=True)
class Drawing:
    """Dots on a sheet, with y running down."""

    dots: Array
    width: float
    height: float
    radius: float
    periodic: bool
    light_on_dark: bool
    background: bool = True
    unit: str = ""  # pixels, or "mm"
    pen: float = 0  # the width of the stroke that a plotter draws each dot with

    def on_page(self, page: tuple[float, float], margin: float) -> "Drawing":
        """Centred on a page of that size in millimetres, as large as the margin allows."""
        size = np.array([self.width, self.height])
        zoom = ((np.array(page) - 2 * margin) / size).min()
        dots = zoom * self.dots + (page - zoom * size) / 2
        return replace(
            self,
            dots=dots,
            width=page[0],
            height=page[1],
            radius=zoom * self.radius,
            periodic=False,
            unit="mm",
        )

    @property
    def ink_and_paper(self) -> tuple[str, str]:
        return ("white", "black") if self.light_on_dark else ("black", "white")

    def visible_dots(self) -> Array:
        """On a periodic sheet, a dot over one edge shows at the opposite edge too."""
        if not self.periodic:
            return self.dots
        size = np.array([self.width, self.height])
        copies = np.concatenate([self.dots + size * (x, y) for x in (0, -1, 1) for y in (0, -1, 1)])
        return copies[((copies > -self.radius) & (copies < size + self.radius)).all(1)]


def _write_svg(drawing: Drawing, file: BinaryIO) -> None:
    ink, paper = drawing.ink_and_paper
    size = f'width="{drawing.width:g}{drawing.unit}" height="{drawing.height:g}{drawing.unit}"'
    sheet = f'<rect width="{drawing.width:g}" height="{drawing.height:g}" fill="{paper}"/>'
    stroke = f' stroke="{ink}" stroke-width="{drawing.pen:g}"' if drawing.pen else ""
    # The pen adds half its width. Plotters skip a circle without any size.
    radius = max(drawing.radius - drawing.pen / 2, drawing.pen / 50)
    circles = (
        f'<circle cx="{x:.6g}" cy="{y:.6g}" r="{radius:.4g}"/>' for x, y in drawing.visible_dots()
    )
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} '
        f'viewBox="0 0 {drawing.width:g} {drawing.height:g}">',
        *[sheet] * drawing.background,
        f'<g fill="{ink}"{stroke}>',
        *circles,
        "</g>\n</svg>\n",
    ]
    file.write("\n".join(lines).encode())


def _write_png(drawing: Drawing, file: BinaryIO) -> None:
    from matplotlib.figure import Figure

    ink, paper = drawing.ink_and_paper
    longer = max(drawing.width, drawing.height)
    zoom = min(max(3 / drawing.radius, 1000 / longer), 8000 / longer)  # round dots, within reason
    inches = [max(math.ceil(side * zoom), 1) / 72 for side in (drawing.width, drawing.height)]
    figure = Figure(figsize=(inches[0], inches[1]), dpi=72)
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, drawing.width), ylim=(drawing.height, 0))
    ax.set_axis_off()
    x, y = drawing.visible_dots().T
    # A list of sizes keeps matplotlib from snapping the dots to whole pixels.
    ax.scatter(x, y, s=np.full(len(x), (2 * drawing.radius * zoom) ** 2), c=ink, linewidths=0)
    # A page is tagged with the resolution at which it prints in its true size.
    sides = zip(inches, (drawing.width, drawing.height), strict=True)
    resolution = [72 * drawn / (side / 25.4) if drawing.unit else 72 for drawn, side in sides]
    paper = paper if drawing.background else "none"
    figure.savefig(file, format="png", facecolor=paper, dpi=72, pil_kwargs={"dpi": resolution})


WRITERS: dict[str, Callable[[Drawing, BinaryIO], None]] = {
    ".svg": _write_svg,
    ".png": _write_png,
    ".csv": lambda drawing, file: CLOUD_WRITERS[".csv"](drawing.dots, file),
    ".npy": lambda drawing, file: CLOUD_WRITERS[".npy"](drawing.dots, file),
}


def write_drawing(drawing: Drawing, path: Path) -> None:
    """Either `path` gets the whole drawing, or it stays as it was."""
    with replacing(path) as file:
        WRITERS[path.suffix.lower()](drawing, file)
