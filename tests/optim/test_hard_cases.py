"""Kinks, flat directions, saddles and the edge of the domain."""

import numpy as np
import pytest
import torch

import torch_sdot as ts
from problems import hard
from support import OPTIMIZERS, close_to, rand

FLAT = torch.ones(1, 1)
NEWTONS = ["trust region", "line search"]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def minimise(name, parameter, closure, steps):
    optimizer = OPTIMIZERS[name]([parameter.requires_grad_()])
    losses = [optimizer.step(closure).item() for _ in range(steps)] + [closure().item()]
    assert (np.diff(losses) <= 1e-10 * np.abs(losses[:-1])).all()
    return losses[-1]


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_equal_points_part(name):
    points = torch.tensor([[0.3, 0.4]] * 2, dtype=torch.float64)
    loss = minimise(
        name, points, lambda: ts.w2_squared(points, FLAT), 80 if name == "lloyd" else 20
    )
    assert loss == close_to(5 / 48, 1e-9)


@pytest.mark.parametrize("name", NEWTONS)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", [3, 100])
def test_the_dual_reaches_its_maximum_and_stays(name, n, seed):
    torch.manual_seed(seed)
    points, w = rand(n, 2), torch.zeros(n, dtype=torch.float64)
    loss = minimise(name, w, lambda: -ts.dual_objective(points, w, FLAT), 25)
    assert -loss == close_to(ts.w2_squared(points, FLAT), 1e-12)
    assert w.abs().max() < 1


def test_a_constant_in_the_potentials_changes_nothing(image):
    points, w = rand(20, 2), torch.randint(8, (20,)).double() / 64
    assert ts.dual_objective(points, w + 2.0**45, image) == ts.dual_objective(points, w, image)


@pytest.mark.parametrize("name", NEWTONS)
@pytest.mark.parametrize("seed", range(8))
def test_steps_back_from_negative_masses(name, seed):
    torch.manual_seed(seed)
    points, masses = rand(10, 2), rand(10)
    loss = minimise(name, masses, lambda: ts.w2_squared(points, FLAT, masses), 50)
    assert loss == close_to(ts.voronoi_energy(points, FLAT), 1e-10)


@pytest.mark.parametrize("name", NEWTONS)
def test_steps_back_from_nan(name):
    x = torch.tensor([5.0, 0.1], dtype=torch.float64)
    assert minimise(name, x, lambda: (x - x.log()).sum(), 20) == close_to(2, 1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("objective", [ts.w2_squared, ts.voronoi_energy])
def test_the_trust_region_leaves_a_saddle(objective, dtype):
    points = ((torch.cartesian_prod(*[torch.arange(6).double()] * 2) + 0.5) / 6).to(dtype)
    assert minimise("trust region", points, lambda: objective(points, FLAT), 30) < 0.999 / 216


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_stall_is_reported(name):
    points = rand(10, 2).requires_grad_()
    start = points.detach().clone()

    def misleading():
        return ts.w2_squared(points, FLAT) + (points.detach() - start).abs().sum()

    with pytest.warns(RuntimeWarning, match="can make no progress"):
        OPTIMIZERS[name]([points]).step(misleading)
    assert torch.equal(points, start)


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("seed", range(40))
def test_hard_clouds_neither_rise_nor_stall(name, seed):
    problem = hard.problem(seed, 60)
    points, masses = torch.tensor(problem.points, requires_grad=True), torch.tensor(problem.masses)
    loss_fn = ts.W2Loss(ts.ImageDensity(problem.image, **problem.options))
    optimizer = OPTIMIZERS[name]([points])
    for _ in range(5):
        before = loss_fn(points, masses).item()
        plan = loss_fn.plan
        optimizer.step(lambda: loss_fn(points, masses))
        after = loss_fn(points, masses).item()
        within_reach = (plan.cell_masses[:, None] * (plan.points - plan.barycenters) ** 2).sum()
        assert after <= before * (1 + 1e-10), problem.name
        assert after < before or within_reach < 1e-5 * before, problem.name


@pytest.mark.parametrize("name", NEWTONS)
@pytest.mark.parametrize(("scale", "longest"), [(1, 1), (0.5, 3)])  # only 1 makes them points
def test_no_step_leaps_where_curvature_is_nearly_zero(name, scale, longest):
    torus = ts.ImageDensity(FLAT, periodic=True)
    for seed in range(30):
        torch.manual_seed(seed)
        parameter = rand(3, 2)
        minimise(name, parameter, lambda p=parameter: ts.w2_squared(scale * p, torus), 8)
        assert (scale * parameter - 0.5).abs().max() < 0.5 + longest
