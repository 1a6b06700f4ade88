"""The `torch-sdot` command."""

import argparse
import contextlib
import math
import os
import sys
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from . import __version__, _checks
from ._autograd.failures import ConvergenceError
from ._files.clouds import CLOUD_WRITERS
from ._files.drawings import WRITERS, Drawing, write_drawing
from ._files.geometry.reading import MESH_FORMATS
from ._files.pictures import read_picture, shrunk
from ._files.streams import replacing
from ._files.volumes.reading import VOLUME_FORMATS
from ._objectives.plan import Plan
from ._sampling.ink import onto_ink, toned
from ._sampling.samplers import METHODS, blue_noise, stipple
from ._sampling.surface import onto_mesh
from ._targets.image import ImageDensity
from ._targets.mesh import MeshDensity
from ._targets.volume import VolumeDensity
from ._viewing.tensorboard import TensorBoardLogger

MESH_SUFFIXES, VOLUME_SUFFIXES = (
    " ".join(each.suffixes for each in formats).split()
    for formats in (MESH_FORMATS, VOLUME_FORMATS)
)

_INK_COVERAGE = 0.75  # of the darkest tone; more makes the dots run together
_MARGIN = 10
_PAGES = {
    "a5": "148x210",
    "a4": "210x297",
    "a3": "297x420",
    "a2": "420x594",
    "letter": "215.9x279.4",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-sdot: error: {message} (see --help)\n")


def _positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")


def _page(text: str) -> tuple[float, float]:
    sides = _PAGES.get(text.lower(), text.lower()).removesuffix("mm").split("x")
    if len(sides) != 2:
        raise argparse.ArgumentTypeError(
            f"expected {', '.join(_PAGES)} or WIDTHxHEIGHT, got {text!r}"
        )
    return _positive(sides[0]), _positive(sides[1])


def _add_sampler_options(add: Any, suffixes: Collection[str], n: int) -> None:
    add("-o", "--output", type=Path, required=True, help=f"ending in {', '.join(suffixes)}")
    add("-n", type=int, default=n, help="the number of points (default: %(default)s)")
    add("--method", choices=METHODS, default="lbfgs", help="the optimiser (default: %(default)s)")
    add("--steps", type=int, default=30, help="the most optimiser steps (default: %(default)s)")
    add("--seed", type=int, default=0, help="of the random start (default: %(default)s)")
    add("--logdir", type=Path, help="log the run for TensorBoard")
    add("-q", "--quiet", action="store_true", help="show no progress bar")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-sdot", description="Exact semi-discrete optimal transport.")
    parser.add_argument("--version", action="version", version=__version__)
    summary = "draw a picture in dots: the darker, the more dots"
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser("stipple", help=summary, description=summary).add_argument
    add("picture", type=Path, help="an image file")
    _add_sampler_options(add, WRITERS, 10_000)
    add(
        "--objective",
        choices=("blue-noise", "voronoi"),
        default="blue-noise",
        help="dots of equal mass, or the faster Voronoi stippling (default: %(default)s)",
    )
    add("--invert", action="store_true", help="white dots on black: the brighter, the more dots")
    add("--periodic", action="store_true", help="make a drawing that tiles")
    add(
        "--max-size",
        type=int,
        default=1024,
        metavar="PIXELS",
        help="shrink the longer side to this while solving (default: %(default)s)",
    )
    add("--gamma", type=_positive, default=1.0, help="above 1 gives light tones fewer dots")
    add("--white", type=_positive, default=255.0, help="greys from this, of 255, get no dots")
    add("--radius", type=_positive, help="of the dots: in pixels, or with --page in millimetres")
    add("--page", type=_page, help=f"{', '.join(_PAGES)} or WIDTHxHEIGHT in millimetres")
    add("--margin", type=float, help=f"of the page, in millimetres (default: {_MARGIN})")
    add("--pen-width", type=_positive, help="in millimetres; implies --no-background")
    add("--no-background", action="store_true", help="leave the paper out of an SVG or PNG")

    summary = "spread points evenly over a mesh or through a volume"
    add = commands.add_parser("sample", help=summary, description=summary).add_argument
    add("model", type=Path, help="OBJ, STL, PLY, OFF or glTF; or NIfTI, MRC, TIFF or NPY")
    _add_sampler_options(add, CLOUD_WRITERS, 2048)
    add("--threshold", type=float, help="in a volume, the mass is what exceeds this")
    return parser


def _check_output(output: Path, suffixes: Collection[str], source: Path, noun: str) -> None:
    """Fails before the work rather than after it."""
    if output.suffix.lower() not in suffixes:
        raise ValueError(f"the output must end in one of {', '.join(suffixes)}, got '{output}'")
    if output.is_dir() or not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise ValueError(f"cannot write '{output}'; name a file in a folder that can be written")
    if output.exists() and output.samefile(source):
        raise ValueError(f"the output '{output}' would replace the {noun}; give another name")


def _run(sampler: Any, density: Any, args: argparse.Namespace) -> tuple[Any, Plan]:
    """The sampler's points, and its last plan."""
    plans: list[Plan] = []
    with TensorBoardLogger(args.logdir) if args.logdir else contextlib.nullcontext() as logger:

        def watch(step: int, plan: Plan) -> None:
            plans[:] = [plan]
            if logger:
                logger.log(step, plan)

        progress = False if args.quiet else None
        options = {"steps": args.steps, "progress": progress, "callback": watch}
        return sampler(density, args.n, args.method, args.seed, **options).points.numpy(), plans[0]


def _is_volume(path: Path) -> bool:
    if path.suffix.lower() in (".gz", ".bz2"):
        return Path(path.stem).suffix.lower() not in MESH_SUFFIXES
    return path.suffix.lower() in VOLUME_SUFFIXES


def _sample(args: argparse.Namespace) -> None:
    _check_output(args.output, CLOUD_WRITERS, args.model, "model")
    if _is_volume(args.model):
        points = _run(blue_noise, VolumeDensity.from_file(args.model, args.threshold), args)[0]
    elif args.threshold is not None:
        raise ValueError(f"--threshold is for volumes, which end in {', '.join(VOLUME_SUFFIXES)}")
    else:
        points = onto_mesh(_run(blue_noise, MeshDensity.from_file(args.model), args)[1])
    with replacing(args.output) as file:
        CLOUD_WRITERS[args.output.suffix.lower()](points, file)


def _stipple(args: argparse.Namespace) -> None:
    _check_output(args.output, WRITERS, args.picture, "picture")
    _checks.check_count("--max-size", args.max_size)
    if args.white > 255:
        raise ValueError(f"--white is a grey from 0 to 255, got {args.white:g}")
    for option, length in (("--pen-width", args.pen_width), ("--margin", args.margin)):
        if length is not None and not args.page:
            raise ValueError(f"{option} is in millimetres, so it needs --page")
    margin = _MARGIN if args.margin is None else args.margin
    if args.page and not 0 <= 2 * margin < min(args.page):
        raise ValueError(f"--margin must be at least 0 and leave some of the page, got {margin:g}")
    # Finer than the solver sees it, to put the dots on thin lines.
    ink, width, height = read_picture(args.picture, not args.invert, 4 * args.max_size)
    if not ink.any():
        blank, remedy = ("black", "leave out") if args.invert else ("white", "try")
        raise ValueError(f"'{args.picture}' is all {blank} or transparent; {remedy} --invert")
    if not (ink := toned(ink, args.white, args.gamma)).any():
        raise ValueError(f"--white {args.white:g}, of 255, and --gamma {args.gamma:g} leave no ink")

    # Voronoi dots follow the square root of their density, so squaring it keeps the tones.
    sample, exponent = (stipple, 2) if args.objective == "voronoi" else (blue_noise, 1)
    density = ImageDensity(
        shrunk(ink, args.max_size) ** exponent, (0, width, height, 0), periodic=args.periodic
    )
    dots, plan = _run(sample, density, args)
    dots = onto_ink(dots, plan, ink, (width, height))
    dot_area = _INK_COVERAGE * ink.mean() * width * height / args.n
    drawing = Drawing(
        dots, width, height, math.sqrt(dot_area / math.pi), args.periodic, args.invert
    )
    if args.page:
        drawing = drawing.on_page(args.page, margin)
    pen = args.pen_width or 0
    radius = max(args.radius or pen / 2 or drawing.radius, pen / 2)
    drawing = replace(drawing, radius=radius, pen=pen, background=not (args.no_background or pen))
    write_drawing(drawing, args.output)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        {"stipple": _stipple, "sample": _sample}[args.command](args)
    except (ValueError, OSError, MemoryError, ConvergenceError) as error:
        print(f"torch-sdot: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torch-sdot: interrupted", file=sys.stderr)
        return 130
    return 0
