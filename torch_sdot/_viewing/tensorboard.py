"""Logging a run to TensorBoard."""

import io
import os
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .. import _checks
from .._objectives.losses import VoronoiLoss, W2Loss
from .._objectives.plan import Plan
from .._targets.image import ImageMeasure
from .._targets.volume import VolumeMeasure
from .images import sketch_image
from .mesh_sketch import sketch_mesh
from .mesh_tab import shown_cells, shown_points, write_shown
from .plots import plot_plan

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_MAX_CELLS_DRAWN = 5000
_USUAL_PICTURE_EVERY = 50
# Flat pictures and the mesh tab may each take so much, so that the slower cannot stop the other.
_PICTURE_SHARE, _PICTURE_SECONDS_FREE = 0.045, 2.0

_View = Callable[[Plan, int, int], None]  # writes an item of a plan, for a step


class TensorBoardLogger:
    """Writes the loss, the solver's report and pictures of the plan. Use it as a context manager.

    Args:
        logdir: Where the event files go, or a `SummaryWriter` of yours, which stays open.
        picture_every: Steps between pictures; 0 for none. By default it is 50, but slow
            pictures are skipped as needed to keep them under a tenth of a long run. `close`
            draws the last step that was logged.
        eigenvalues_every: Steps between the Hessian's extreme eigenvalues; 0 for none. They cost
            hundreds of Hessian-vector products.

    Attributes:
        writer: The `SummaryWriter`, for anything else that the run should record.
    """

    def __init__(
        self,
        logdir: "str | os.PathLike[str] | SummaryWriter",
        *,
        picture_every: int | None = None,
        eigenvalues_every: int = 0,
    ) -> None:
        from torch.utils.tensorboard import SummaryWriter  # slow to import

        self._paced = picture_every is None
        self._seconds: dict[str, float] = {}  # that each view has taken
        self._undrawn: dict[str, tuple[Plan, int, int]] = {}  # the last that each view has skipped
        picture_every = _USUAL_PICTURE_EVERY if picture_every is None else picture_every
        _checks.check_count("picture_every", picture_every, least=0)
        _checks.check_count("eigenvalues_every", eigenvalues_every, least=0)
        if isinstance(logdir, str | os.PathLike):
            self.writer, self._owns_writer = SummaryWriter(os.fspath(logdir), flush_secs=5), True
        elif hasattr(logdir, "add_scalar"):
            self.writer, self._owns_writer = logdir, False
        else:
            raise TypeError(
                f"logdir must be a path or a SummaryWriter, got {type(logdir).__name__}"
            )
        self._picture_every, self._eigenvalues_every = picture_every, eigenvalues_every
        self._started = time.perf_counter()

    def log(
        self,
        step: int,
        source: W2Loss | VoronoiLoss | Plan,
        *,
        loss: Tensor | float | None = None,
        parameters: Iterable[Tensor] | None = None,
    ) -> None:
        """Logs a plan, or the last call of a loss module. It also serves as a sampler's callback.

        The loss is the plan's mean cost unless given. The gradient norm is that of the cost in the
        points, or that of the `.grad` of `parameters` if they are given.
        """
        plan = source if isinstance(source, Plan) else source.plan
        if plan is None:
            raise ValueError("the loss module has not been called yet; log after the forward pass")
        solved = plan._solved_items()
        with torch.no_grad():
            if parameters is None:
                gradients = [torch.from_numpy(plan._gradient())]
            else:
                gradients = [p.grad for p in parameters if p.grad is not None]
            scalars = {
                "train/loss": float(
                    plan.cost.sum() / max(len(solved), 1) if loss is None else loss
                ),
                "train/gradient_norm": float(torch.nn.utils.get_total_norm(gradients)),
                "train/seconds": time.perf_counter() - self._started,
                "solver/iterations": plan.info.iterations,
                "solver/mass_error": plan.info.mass_error,
                "solver/seconds": plan.info.seconds,
                "solver/warm_start_dropped": float(plan.info.warm_start_dropped),
                "solver/used_fallback": float(plan.info.used_fallback),
            }
        if solved and self._eigenvalues_every and step % self._eigenvalues_every == 0:
            scalars["hessian/smallest"], scalars["hessian/largest"] = _extreme_eigenvalues(plan)
        for tag, value in scalars.items():
            self.writer.add_scalar(tag, value, step)
        if solved and self._picture_every:
            self._draw(plan, solved[0], step)

    def _views(self) -> dict[str, _View]:
        return {"picture": self._log_picture, "space": self._log_in_space}

    def _draw(self, plan: Plan, item: int, step: int) -> None:
        for name, view in self._views().items():
            now, taken = time.perf_counter(), self._seconds.get(name, 0)
            allowed = max(_PICTURE_SECONDS_FREE, _PICTURE_SHARE * (now - self._started))
            if step % self._picture_every or (self._paced and taken > allowed):
                self._undrawn[name] = plan, item, step
                continue
            self._undrawn.pop(name, None)
            view(plan, item, step)
            self.writer.flush()  # its thread would take that time from the steps that follow
            self._seconds[name] = taken + time.perf_counter() - now

    def _log_picture(self, plan: Plan, item: int, step: int) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary
        from torch.utils.tensorboard import SummaryWriter

        picture = _picture(plan, item)
        if type(self.writer) is not SummaryWriter or self.writer.file_writer is None:
            self.writer.add_image("plan", np.asarray(picture), step, dataformats="HWC")
            return
        # `add_image` packs full colour, slowly, and the writer then checksums each byte in Python.
        packed = io.BytesIO()
        picture.quantize(128, Image.Quantize.FASTOCTREE).save(packed, "PNG", compress_level=2)
        image = Summary.Image(
            height=picture.height,
            width=picture.width,
            colorspace=3,
            encoded_image_string=packed.getvalue(),
        )
        summary = Summary(value=[Summary.Value(tag="plan", image=image)])
        self.writer.file_writer.add_summary(summary, step)

    def _log_in_space(self, plan: Plan, item: int, step: int) -> None:
        """For TensorBoard's mesh tab, where it can be turned."""
        if plan._evaluation.batch.dimension != 3:
            return
        chosen = plan._item(item)
        write_shown(self.writer, "points", shown_points(chosen), step)
        if not isinstance(chosen.measure, VolumeMeasure):  # its cells would hide each other
            cells = shown_cells(chosen, partial(plan._outlines, item), partial(plan._owners, item))
            write_shown(self.writer, "cells", cells, step)

    def close(self) -> None:
        """Draws the last step, if that has not been done, and writes all that is waiting."""
        while self._undrawn:
            name, skipped = self._undrawn.popitem()
            self._views()[name](*skipped)
        self.writer.flush()
        if self._owns_writer:
            self.writer.close()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _extreme_eigenvalues(plan: Plan) -> tuple[float, float]:
    from scipy.sparse.linalg import ArpackError, eigsh

    hessian = plan.hessian_operator()
    size = hessian.shape[0]
    if size <= 200:
        values = np.linalg.eigvalsh(hessian @ np.eye(size))
        return float(values[0]), float(values[-1])
    start = np.random.default_rng(0).standard_normal(size)

    # One end at a time: the largest is a repeated eigenvalue, on which which="BE" can break down.
    def extreme(end: str) -> float:
        try:
            values, _ = eigsh(hessian, 1, which=end, ncv=40, maxiter=200, tol=1e-3, v0=start)
            return float(values[0])
        except ArpackError:  # a diagnostic must not end the run
            return np.nan

    return extreme("SA"), extreme("LA")


def _picture(plan: Plan, item: int) -> Image.Image:
    """The points over the target, and beside them the cells."""
    chosen = plan._item(item)
    measure, few = chosen.measure, len(chosen.points) <= _MAX_CELLS_DRAWN
    if isinstance(measure, ImageMeasure):
        return sketch_image(chosen, plan._outlines(item) if few else None)
    if not isinstance(measure, VolumeMeasure):
        return sketch_mesh(chosen, partial(plan._owners, item) if few else None)

    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5), dpi=100)
    figure.subplots_adjust(0.01, 0.01, 0.99, 0.99)
    plot_plan(plan, figure.subplots(), item=item).set_axis_off()
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
