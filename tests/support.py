"""Independent ways to compute what the backend computes, and small helpers."""

import copy
import pickle
from functools import partial

import numpy as np
import ot
import pytest
import torch
import torch.distributed as dist
from scipy.ndimage import map_coordinates
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import torch_sdot as ts

OPTIMIZERS = {
    "lloyd": ts.optim.Lloyd,
    "trust region": ts.optim.NewtonCG,
    "line search": partial(ts.optim.NewtonCG, strategy="line_search"),
}
INTERPOLATIONS = ["bilinear", "nearest"]
DOMAINS = [False, True, (True, False), (False, True)]


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def placed(image, **options):
    """A density with the default extent spelled out, so that distant points cause no warning."""
    return ts.ImageDensity(image, ts.ImageDensity(image).extent, **options)


def close_to(value, rel):
    return pytest.approx(float(value), rel=rel, abs=0)


def assert_close(actual, expected, atol):
    torch.testing.assert_close(actual, expected, atol=atol, rtol=0, check_dtype=False)


def mass_error(plan, masses=None):
    masses = torch.ones_like(plan.cell_masses) if masses is None else masses.double()
    shares = masses / masses.sum(-1, keepdim=True)
    return (plan.cell_masses / shares - 1)[shares > 0].abs().max().item()


def quadrature(density, per_pixel):
    """Midpoints of a finer grid, and the mass at each, interpolated by SciPy."""
    pixels = density.image.detach().double().numpy()
    for axis, periodic in zip((1, 0), density.periodic, strict=True):
        widths = [(1, 1) if k == axis else (0, 0) for k in (0, 1)]
        pixels = np.pad(pixels, widths, mode="wrap" if periodic else "edge")
    height, width = density.image.shape
    rows, columns = (np.mgrid[: height * per_pixel, : width * per_pixel] + 0.5) / per_pixel
    order = int(density.interpolation == "bilinear")
    masses = map_coordinates(pixels, [rows + 0.5, columns + 0.5], order=order).ravel()
    left, right, bottom, top = density.extent
    x, y = left + (right - left) * columns / width, top + (bottom - top) * rows / height
    return torch.tensor(np.stack([x.ravel(), y.ravel()], 1)), torch.tensor(masses / masses.sum())


def offsets(places, points, density):
    """From each point to each place, by the shortest way: [places, points, 2]."""
    left, right, bottom, top = density.extent
    period = places.new_tensor([right - left, top - bottom])
    straight = places[:, None] - points
    return straight - torch.tensor(density.periodic) * period * (straight / period).round()


def discrete_cost(points, density, masses, per_pixel):
    """POT's exact cost to the grid's midpoints."""
    places, weights = quadrature(density, per_pixel)
    costs = offsets(places, points, density).square().sum(-1).numpy()
    return ot.emd2(weights.numpy(), (masses / masses.sum()).numpy(), costs, numItermax=10**7)


def logged(logdir):
    """What TensorBoard would show."""
    return EventAccumulator(str(logdir), {"images": 0, "scalars": 0}).Reload()


def scalars(logdir, tag):
    return [event.value for event in logged(logdir).Scalars(tag)]


def value_and_gradient(function, points):
    points = points.detach().requires_grad_()
    value = function(points)
    return value.detach(), torch.autograd.grad(value, points)[0]


def check_as_a_module(target, points):
    """A loss on a target with one parameter is the same when stored, copied, compiled or sent."""
    loss_fn, restored = ts.W2Loss(target), ts.W2Loss()
    (learnt,) = target.parameters()
    torch.compiler.reset()
    restored.load_state_dict(loss_fn.state_dict())
    compiled = torch.compile(loss_fn, fullgraph=True, backend="aot_eager")
    for twin in (
        restored,
        copy.deepcopy(loss_fn).half(),
        pickle.loads(pickle.dumps(loss_fn)),
        compiled,
    ):
        assert twin(points) == loss_fn(points)
    assert torch.func.functional_call(restored, loss_fn.state_dict(), points) == loss_fn(points)
    assert_close(*(torch.autograd.grad(f(points), learnt) for f in (compiled, loss_fn)), 0)
    (sent,) = DataLoader([restored.density], batch_size=None, num_workers=1, timeout=120)
    assert ts.w2_squared(points, sent) == loss_fn(points)


def _run_rank(rank, work, folder):
    dist.init_process_group("gloo", f"file://{folder}/meeting", world_size=2, rank=rank)
    torch.save(work(rank), folder / f"{rank}.pt")
    dist.destroy_process_group()


def on_two_ranks(work, folder):
    torch.multiprocessing.spawn(_run_rank, (work, folder), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


def lattice(name, repeats):
    """A crystal in the unit cube, with so many unit cells along each side."""
    halves = {"cubic": [], "bcc": [[1, 1, 1]], "fcc": [[0, 1, 1], [1, 0, 1], [1, 1, 0]]}[name]
    cells = torch.cartesian_prod(*[torch.arange(repeats).double()] * 3)
    return (cells[:, None] + torch.tensor([[0, 0, 0], *halves]) / 2).flatten(0, 1) / repeats
