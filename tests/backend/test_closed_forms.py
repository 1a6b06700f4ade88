import math

import pytest
import torch

import torch_sdot as ts
from support import INTERPOLATIONS, assert_close, close_to, rand

FLAT = torch.ones(3, 3)


def grid(k):
    ticks = (torch.arange(k, dtype=torch.float64) + 0.5) / k
    return torch.cartesian_prod(ticks, ticks)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("k", [1, 2, 3, 10, 32])
def test_grid_on_a_flat_square(k, interpolation, periodic):
    density = ts.ImageDensity(FLAT, interpolation=interpolation, periodic=periodic)
    assert ts.w2_squared(grid(k), density).item() == close_to(1 / (6 * k * k), 1e-12)
    assert ts.voronoi_energy(grid(k), density).item() == close_to(1 / (6 * k * k), 1e-12)


@pytest.mark.parametrize("shift", [(0.3, -0.2), (1e4, 7.0)])
def test_shifted_cloud(image, shift):
    points, shift = rand(40, 2), torch.tensor(shift, dtype=torch.float64)
    plan = ts.transport(points, image)
    expected = plan.cost + 2 * shift @ (points - plan.barycenters).mean(0) + shift @ shift
    assert ts.w2_squared(points + shift, image).item() == close_to(expected, 1e-12)


def test_two_points_with_unequal_masses():
    """The cells are the strips either side of x = 1/4."""
    points = torch.tensor([[0.0, 0.5], [1.0, 0.5]], dtype=torch.float64)
    plan = ts.transport(points, FLAT, torch.tensor([1.0, 3.0]))
    assert plan.cost.item() == close_to((0.25**3 + 0.75**3) / 3 + 1 / 12, 1e-12)
    assert_close(plan.barycenters, torch.tensor([[0.125, 0.5], [0.625, 0.5]]), 1e-12)
    assert_close(plan.potentials, torch.tensor([-0.375, 0.125]), 1e-12)


@pytest.mark.parametrize("n", [2, 3, 200])
def test_collinear_points_get_strips(n):
    points = torch.stack([rand(n).sort().values, torch.full((n,), 0.2, dtype=torch.float64)], 1)
    centres = (torch.arange(n, dtype=torch.float64) + 0.5) / n
    expected = (points[:, 0] - centres).square().mean() + 1 / (12 * n * n) + 1 / 12 + 0.3**2
    assert ts.w2_squared(points, FLAT).item() == close_to(expected, 1e-12)


def test_cocircular_points_get_the_four_triangles():
    angles = torch.arange(4, dtype=torch.float64) * math.pi / 2
    points = 0.5 + 0.2 * torch.stack([angles.cos(), angles.sin()], 1)
    assert ts.w2_squared(points, FLAT).item() == close_to(1 / 6 - 0.4 / 3 + 0.04, 1e-12)


@pytest.mark.parametrize(("interpolation", "variance"), [("bilinear", 1 / 6), ("nearest", 1 / 12)])
@pytest.mark.parametrize(
    ("extent", "centre", "pixel"),
    [
        (None, (3.5 / 6, 1.5 / 6), (1 / 6, 1 / 6)),
        ((0, 6, 0, 8), (3.5, 5), (1, 2)),
        ((6, 0, 8, 0), (2.5, 3), (1, 2)),
    ],
)
def test_row_zero_lies_at_the_top(extent, centre, pixel, interpolation, variance):
    image = torch.zeros(4, 6)
    image[1, 3] = 1
    point = torch.tensor([centre], dtype=torch.float64)
    plan = ts.transport(point, ts.ImageDensity(image, extent, interpolation))
    assert_close(plan.barycenters, point, 1e-13)
    assert plan.cost.item() == close_to(variance * (pixel[0] ** 2 + pixel[1] ** 2), 1e-12)


@pytest.mark.parametrize("n", [1, 2, 3, 300])
def test_shifts_leave_the_flat_torus_alone(n):
    torus, points = ts.ImageDensity(FLAT, periodic=True), rand(n, 2)
    cost = ts.w2_squared(points, torus)
    for shift in (rand(2), rand(2) - 50, torch.randint(-9, 9, (n, 2))):
        assert ts.w2_squared(points + shift, torus).item() == close_to(cost, 1e-10)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_row_of_points_cuts_a_flat_torus_into_bands(axis):
    """Each two neighbours and their copies are the corners of a rectangle, a degenerate case."""
    masses = torch.tensor([1.0, 3] * 20).double() / 80
    points = torch.full((40, 2), 0.1, dtype=torch.float64)
    points[:, axis] = torch.arange(40).double() / 40
    cost = ts.w2_squared(points, ts.ImageDensity(FLAT, periodic=True), masses)
    assert cost.item() == close_to((1 + masses.pow(3).sum()) / 12, 1e-12)


def test_rolling_a_periodic_image_is_shifting_the_points(image):
    points, rolled = rand(30, 2), image.roll((2, 3), (0, 1))
    expected = ts.w2_squared(points, ts.ImageDensity(image, periodic=True))
    shifted = points + points.new_tensor([3, 2]) / 7
    cost = ts.w2_squared(shifted, ts.ImageDensity(rolled, periodic=True))
    assert cost.item() == close_to(expected, 1e-12)
