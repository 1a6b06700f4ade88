"""Logging a run to TensorBoard."""

import io
import os
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .. import _checks
from .._objectives.losses import VoronoiLoss, W2Loss
from .._objectives.plan import Plan
from .._targets.image import ImageMeasure
from .._targets.volume import VolumeMeasure
from . import eigenvalues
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


class _Scene(NamedTuple):
    """What to draw, and where to write it."""

    plan: Plan
    item: int
    step: int
    prefix: str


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
        self._undrawn: dict[tuple[str, str], _Scene] = {}  # the last skipped, by view and prefix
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
        name: str | None = None,
        item: int | None = None,
    ) -> None:
        """Logs a plan, or the last call of a loss module. It also serves as a sampler's callback.

        Args:
            loss: By default, the plan's mean cost.
            parameters: The variables of the gradient norm and of the eigenvalues, in place of the
                points. The norm is that of their `.grad`. The eigenvalues need a `loss` that still
                has its graph.
            name: Goes before each tag, so that several losses can share a logger.
            item: The one of a batch to picture, counted in row-major order. By default it is the
                first that was not skipped.
        """
        plan = source if isinstance(source, Plan) else source.plan
        if plan is None:
            raise ValueError("the loss module has not been called yet; log after the forward pass")
        if not (name is None or (isinstance(name, str) and name.strip("/ "))):
            raise ValueError(f"name must be a string that is not empty, or None, got {name!r}")
        if item is not None:
            _checks.check_count("item", item, least=0, most=plan._index.numel() - 1)
        prefix, solved = "" if name is None else f"{name}/", plan._solved_items()
        variables = None if parameters is None else _as_list(parameters)
        if loss is None:
            with torch.enable_grad():
                loss = plan.cost.sum() / max(len(solved), 1)
        with torch.no_grad():
            if variables is None:
                gradients = [torch.from_numpy(plan._gradient())]
            else:
                gradients = [p.grad for p in variables if p.grad is not None]
            scalars = {
                "train/loss": float(loss),
                "train/gradient_norm": float(torch.nn.utils.get_total_norm(gradients)),
                "train/seconds": time.perf_counter() - self._started,
                "solver/iterations": plan.info.iterations,
                "solver/mass_error": plan.info.mass_error,
                "solver/seconds": plan.info.seconds,
                "solver/warm_start_dropped": float(plan.info.warm_start_dropped),
                "solver/used_fallback": float(plan.info.used_fallback),
            }
        if solved and self._eigenvalues_every and step % self._eigenvalues_every == 0:
            if variables is None:
                ends: tuple[float, float] | None = eigenvalues.in_points(plan)
            else:
                ends = eigenvalues.in_parameters(plan, torch.as_tensor(loss), variables)
            scalars.update(zip(("hessian/smallest", "hessian/largest"), ends or (), strict=False))
        for tag, value in scalars.items():
            self.writer.add_scalar(prefix + tag, value, step)
        if solved and self._picture_every and item in (None, *solved):
            self._draw(_Scene(plan, solved[0] if item is None else item, step, prefix))

    def _views(self) -> dict[str, Callable[[_Scene], None]]:
        return {"picture": self._log_picture, "space": self._log_in_space}

    def _draw(self, scene: _Scene) -> None:
        for name, view in self._views().items():
            now, taken = time.perf_counter(), self._seconds.get(name, 0)
            allowed = max(_PICTURE_SECONDS_FREE, _PICTURE_SHARE * (now - self._started))
            if scene.step % self._picture_every or (self._paced and taken > allowed):
                self._undrawn[name, scene.prefix] = scene
                continue
            self._undrawn.pop((name, scene.prefix), None)
            view(scene)
            self.writer.flush()  # its thread would take that time from the steps that follow
            self._seconds[name] = taken + time.perf_counter() - now

    def _log_picture(self, scene: _Scene) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary
        from torch.utils.tensorboard import SummaryWriter

        picture, tag, step = _picture(scene.plan, scene.item), f"{scene.prefix}plan", scene.step
        if type(self.writer) is not SummaryWriter or self.writer.file_writer is None:
            self.writer.add_image(tag, np.asarray(picture), step, dataformats="HWC")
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
        summary = Summary(value=[Summary.Value(tag=tag, image=image)])
        self.writer.file_writer.add_summary(summary, step)

    def _log_in_space(self, scene: _Scene) -> None:
        """For TensorBoard's mesh tab, where it can be turned."""
        plan, item, step, prefix = scene
        if plan._evaluation.batch.dimension != 3:
            return
        chosen = plan._item(item)
        write_shown(self.writer, f"{prefix}points", shown_points(chosen), step)
        if not isinstance(chosen.measure, VolumeMeasure):  # its cells would hide each other
            cells = shown_cells(chosen, partial(plan._outlines, item), partial(plan._owners, item))
            write_shown(self.writer, f"{prefix}cells", cells, step)

    def close(self) -> None:
        """Draws the last step, if that has not been done, and writes all that is waiting."""
        while self._undrawn:
            (name, _), skipped = self._undrawn.popitem()
            self._views()[name](skipped)
        self.writer.flush()
        if self._owns_writer:
            self.writer.close()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _as_list(parameters: Iterable[Tensor]) -> list[Tensor]:
    return [parameters] if isinstance(parameters, Tensor) else list(dict.fromkeys(parameters))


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
