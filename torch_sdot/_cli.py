"""The `torch-sdot` command."""

import argparse
import contextlib
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from . import __version__, _checks
from ._files.drawings import WRITERS, Drawing, write_drawing
from ._files.pictures import mass_of_picture, read_picture
from ._objectives.plan import ConvergenceError
from ._sampling.samplers import METHODS, blue_noise, stipple
from ._targets.image import ImageDensity
from ._viewing.tensorboard import TensorBoardLogger

_INK_COVERAGE = 0.75  # of the darkest tone; more makes the dots run together


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-sdot: error: {message} (see --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-sdot", description="Exact semi-discrete optimal transport.")
    parser.add_argument("--version", action="version", version=__version__)
    summary = "draw a picture in dots: the darker, the more dots"
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser("stipple", help=summary, description=summary).add_argument
    add("picture", type=Path, help="any image file that Pillow reads")
    add("-o", "--output", type=Path, required=True, help=f"ending in {', '.join(WRITERS)}")
    add("-n", type=int, default=10_000, help="the number of dots (default: %(default)s)")
    add(
        "--objective",
        choices=("blue-noise", "voronoi"),
        default="blue-noise",
        help="dots of equal mass, or the faster Voronoi stippling (default: %(default)s)",
    )
    add("--method", choices=METHODS, default="lbfgs", help="the optimiser (default: %(default)s)")
    add("--steps", type=int, default=30, help="the most optimiser steps (default: %(default)s)")
    add("--seed", type=int, default=0, help="of the random start (default: %(default)s)")
    add("--invert", action="store_true", help="white dots on black: the brighter, the more dots")
    add("--periodic", action="store_true", help="make a drawing that tiles")
    add(
        "--max-size",
        type=int,
        default=1024,
        metavar="PIXELS",
        help="shrink the longer side to this while solving (default: %(default)s)",
    )
    add("--logdir", type=Path, help="log the run for TensorBoard")
    add("-q", "--quiet", action="store_true", help="show no progress bar")
    return parser


def _check_output(output: Path, picture: Path) -> None:
    """Fails before the work rather than after it."""
    if output.suffix.lower() not in WRITERS:
        raise ValueError(f"the output must end in one of {', '.join(WRITERS)}, got '{output}'")
    if output.is_dir() or not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise ValueError(f"cannot write '{output}'; name a file in a folder that can be written")
    if output.exists() and output.samefile(picture):
        raise ValueError(f"the output '{output}' would replace the picture; give another name")


def _stipple(args: argparse.Namespace) -> None:
    _check_output(args.output, args.picture)
    _checks.check_count("--max-size", args.max_size)
    picture = read_picture(args.picture)
    ink = mass_of_picture(picture, invert=not args.invert, max_size=args.max_size)
    if not ink.any():
        blank, remedy = ("black", "leave out") if args.invert else ("white", "try")
        raise ValueError(f"'{args.picture}' is all {blank} or transparent; {remedy} --invert")

    # Voronoi dots follow the square root of their density, so squaring it keeps the tones.
    sample, exponent = (stipple, 2) if args.objective == "voronoi" else (blue_noise, 1)
    width, height = picture.size
    density = ImageDensity(ink**exponent, (0, width, height, 0), periodic=args.periodic)
    with TensorBoardLogger(args.logdir) if args.logdir else contextlib.nullcontext() as logger:
        dots = sample(
            density,
            args.n,
            args.method,
            args.seed,
            steps=args.steps,
            progress=False if args.quiet else None,
            callback=logger.log if logger else None,
        ).points.numpy()
    dot_area = _INK_COVERAGE * ink.mean() * width * height / args.n
    drawing = Drawing(
        dots, width, height, math.sqrt(dot_area / math.pi), args.periodic, args.invert
    )
    write_drawing(drawing, args.output)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        _stipple(args)
    except (ValueError, OSError, MemoryError, ConvergenceError) as error:
        print(f"torch-sdot: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torch-sdot: interrupted", file=sys.stderr)
        return 130
    return 0
