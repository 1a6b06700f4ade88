"""The distance to a power other than two, whose cells are curved."""

import numpy as np
import pytest
import scipy.integrate
import torch
import trimesh
from matplotlib.figure import Figure
from matplotlib.path import Path

import torch_sdot as ts
from problems import runs, shapes, workloads
from support import (
    OPTIMIZERS,
    assert_close,
    close_to,
    logged,
    mass_error,
    placed,
    rand,
    scalars,
    value_and_gradient,
)

POWERS = [1, 1.5, 3]
FLAT = torch.ones(1, 1)
SQUARE = ts.MeshDensity([[0, 0], [1, 0], [1, 1], [0, 1.0]], [[0, 1, 2], [0, 2, 3]])
CENTRE = (2**0.5 + np.arcsinh(1)) / 6  # the mean distance to the centre of the unit square


@pytest.mark.parametrize("target", [FLAT, torch.ones(40, 40), SQUARE])
@pytest.mark.parametrize("side", [1, 4])
def test_a_grid_on_the_unit_square(target, side):
    centres = (torch.cartesian_prod(*[torch.arange(side).double()] * 2) + 0.5) / side
    value, gradient = value_and_gradient(lambda z: ts.wasserstein(z, target), centres)
    assert value.item() == close_to(CENTRE / side, 1e-9) and gradient.abs().max() < 1e-8


@pytest.mark.parametrize("p", [1, 1.2, 2.5, 4, 9, 50])
@pytest.mark.parametrize("point", [(0.3, 0.6, 0), (0, 0, 0), (0.2, 0.9, 1e-3), (3, -1, 2)])
def test_one_point_against_adaptive_quadrature(p, point):
    x, y, z = point
    expected = sum(
        scipy.integrate.dblquad(
            lambda v, u: ((u - x) ** 2 + (v - y) ** 2 + z**2) ** (p / 2),
            *across,
            *up,
            (),
            1e-13,
            1e-12,
        )[0]
        for across in ((0, min(x, 1)), (min(x, 1), 1))
        for up in ((0, max(y, 0)), (max(y, 0), 1))
    )
    square = ts.MeshDensity(torch.nn.functional.pad(SQUARE.vertices, (0, 1)), SQUARE.faces)
    value = ts.wasserstein(torch.tensor([point], dtype=torch.float64), square, p=p)
    assert value.item() == close_to(expected, 1e-8)


@pytest.mark.parametrize("target", [FLAT, torch.ones(40, 40), SQUARE])
@pytest.mark.parametrize("columns", [1, 2])
def test_the_largest_power_keeps_its_digits(target, columns):
    """Each point holds a rectangle, over which a Gauss rule is exact for this polynomial."""
    points = torch.tensor([[[0.4, 0.55]], [[0.2, 0.55], [0.8, 0.55]]][columns - 1], dtype=float)
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(26))
    places = torch.cartesian_prod((nodes + 1) / 2 / columns, (nodes + 1) / 2)
    corners = torch.tensor([[k / columns, 0] for k in range(columns)])

    def exact(z):
        costs = (places + (corners - z)[:, None]).square().sum(-1) ** 25
        return costs.mean(0) @ weights.outer(weights).flatten() / 4

    value, gradient = value_and_gradient(lambda z: ts.wasserstein(z, target, p=50), points)
    expected, slope = value_and_gradient(exact, points)
    assert value.item() == close_to(expected, 1e-8)
    assert (gradient - slope).norm() < 1e-6 * slope.norm()


def test_a_facet_along_the_side_of_a_face_has_its_curvature():
    points = torch.tensor([[0.7, 0.3], [0.3, 0.7]], dtype=torch.float64)
    on_mesh, on_image = (ts.transport(points, target, p=1) for target in (SQUARE, FLAT))
    direction = rand(2, 2)
    assert_close(on_mesh.hvp(direction), on_image.hvp(direction), 1e-7)


@pytest.mark.parametrize("p", POWERS)
@pytest.mark.parametrize("name", ["digit", "cube"])
def test_the_default_tolerance_gives_the_promised_digits(name, p):
    target = placed(workloads.image(name)) if name == "digit" else shapes.target(name).density()
    points = rand(60, 2 if name == "digit" else 3)
    value, gradient = value_and_gradient(lambda z: ts.wasserstein(z, target, p=p), points)
    finer = value_and_gradient(lambda z: ts.wasserstein(z, target, tol=1e-11, p=p), points)
    assert value.item() == close_to(finer[0], 1e-8)
    assert (gradient - finer[1]).norm() < 1e-6 * gradient.norm()


@pytest.mark.parametrize("p", POWERS)
@pytest.mark.parametrize("cloud", shapes.CLOUDS)
@pytest.mark.parametrize("name", ["cube", "star"])
def test_plans_on_meshes_pass_the_sampling_certificate(name, cloud, p):
    shape = shapes.target(name)
    points = shapes.cloud(cloud, 30, shape)
    plan = ts.transport(torch.from_numpy(points), shape.density(), p=p)
    shapes.certify(plan, shape, points, np.full(30, 1 / 30), 30_000, p)


@pytest.mark.parametrize("p", POWERS)
@pytest.mark.parametrize("cloud", workloads.CLOUDS)
def test_every_kind_of_cloud_converges_on_an_image(cloud, p):
    image = workloads.image("digit")
    plan = ts.transport(torch.from_numpy(workloads.cloud(cloud, 40, image)), placed(image), p=p)
    assert mass_error(plan) < 1e-7


def test_a_point_above_another_cell_gets_an_island():
    square = ts.MeshDensity(torch.nn.functional.pad(SQUARE.vertices, (0, 1)), SQUARE.faces)
    points = torch.tensor([[0.7, 0.25, 0.01], [0.7, 0.25, 0.8]], dtype=torch.float64)
    island = ts.transport(points, square, torch.tensor([0.02, 0.98]), p=1).cells()[0]
    radius = (island[..., :2] - points[0, :2]).norm(dim=-1).max()
    assert radius.item() == close_to((0.02 / np.pi) ** 0.5, 1e-6)


@pytest.mark.parametrize("p", POWERS)
def test_cells_are_polylines_around_what_is_assigned(image, p):
    plan, places = ts.transport(rand(25, 2), image, p=p), rand(4000, 2) * torch.tensor([1, 5 / 7])
    inside = np.array([Path(cell.numpy()).contains_points(places.numpy()) for cell in plan.cells()])
    assert (inside == (plan.assign(places).numpy() == np.arange(25)[:, None])).all(0).mean() > 0.995
    cube = shapes.target("cube").density()
    cells = ts.transport(rand(25, 3), cube, p=p).cells()
    areas = [trimesh.triangles.area(cell.numpy()).sum() for cell in cells]
    np.testing.assert_allclose(areas, 6 / 25, 2e-3)


@pytest.mark.parametrize("p", POWERS)
def test_masses_of_all_sizes(image, p):
    points, masses = rand(24, 2), 10 ** -torch.linspace(0, 16, 24).double()
    large = masses > 1e-5
    value, gradient = value_and_gradient(lambda z: ts.wasserstein(z, image, masses, p=p), points)
    # Moving the small masses to other points changes the cost by no more than their sum.
    assert (
        abs(value - ts.wasserstein(points[large], image, masses[large], p=p)) < masses[~large].sum()
    )
    assert (gradient.norm(dim=1) <= 1.3 ** (p - 1) * p * masses / masses.sum() * (1 + 1e-9)).all()


def test_masses_that_w1_leaves_out_count_against_a_given_tolerance(image):
    points, masses = rand(3, 2), torch.tensor([0.5, 0.5 - 5e-8, 5e-8], dtype=torch.float64)
    with pytest.raises(ts.ConvergenceError, match="a mass below 1e-7") as caught:
        ts.transport(points, image, masses, 1e-9, p=1)
    assert caught.value.residual == close_to(5e-8, 1e-6) and not caught.value.plan.info.converged
    assert ts.transport(points, image, masses, 1e-6, p=1).info.mass_error < 1e-6
    # The value is concave in this mass, and as good as linear over so short a range.
    ends = [ts.wasserstein(points, image, masses.new_tensor([0.5, 0.5 - m, m])) for m in (0, 2e-7)]
    assert ts.wasserstein(points, image, masses).item() == close_to(torch.lerp(*ends, 0.25), 1e-8)


@pytest.mark.parametrize("p", [1, 3])
def test_distant_padding_ragged_batches_and_single_precision(image, p):
    points, density = rand(10, 2), placed(image)
    expected = ts.wasserstein(points, density, p=p).item()
    padded = torch.cat([points, torch.full((3, 2), 1e9)]).float().requires_grad_()
    masses = (torch.arange(13) < 10).float().requires_grad_()
    value = ts.wasserstein(padded, density, masses, p=p)
    assert value.dtype == torch.float32 and value.item() == close_to(expected, 1e-6)
    assert all(each.isfinite().all() for each in torch.autograd.grad(value, (padded, masses)))
    ragged = ts.wasserstein([points, points[:0], points[:4]], density, p=p, on_empty="skip")
    assert ragged[0].item() == close_to(expected, 1e-12) and ragged[1] == 0


@pytest.mark.parametrize("p", [1, 1.5, 10])
def test_the_value_scales_as_the_power_of_the_length(image, p):
    points = rand(15, 2)
    large = ts.ImageDensity(image, (5000, 5700, 500, 0))
    value = ts.wasserstein(700 * points + torch.tensor([5000, 0]), large, p=p)
    assert value.item() == close_to(700.0**p * ts.wasserstein(points, image, p=p), 1e-8)


def test_batches_warm_starts_and_keys(image):
    loss_fn, points = ts.WassersteinLoss(image, reduction="none"), rand(3, 50, 2)
    loss_fn(points, keys=[4, 5, 6])
    cold = loss_fn.plan.info.iterations
    loss_fn(rand(1, 5, 2), keys=[7])
    moved = (points + 1e-3 * torch.randn_like(points)).flip(0)
    values = loss_fn(moved, keys=[6, 5, 4])
    assert loss_fn.plan.info.warm_started and loss_fn.plan.info.iterations < cold / 2
    assert_close(values, torch.stack([ts.wasserstein(cloud, image) for cloud in moved]), 1e-10)
    plan = ts.transport(points.flip(0), image, p=1, warm_start=loss_fn.plan)
    assert plan.info.warm_started and plan.info.iterations < cold / 2


def test_a_change_of_p_never_reuses_a_value():
    cube, points = shapes.target("cube").density(), rand(20, 3)
    loss_fn = ts.WassersteinLoss(cube, 1e-8)
    for loss_fn.p in (1, 2, 3, 1.5, 2):
        assert loss_fn(points).item() == close_to(ts.wasserstein(points, cube, p=loss_fn.p), 1e-8)


@pytest.mark.parametrize("first", range(0, 60, 20))
@pytest.mark.parametrize("trimmed", [False, True])
def test_random_hard_problems(first, trimmed):
    for seed in range(first, first + 20):
        assert all(info.converged for info in runs.hard_power(seed, 40, trimmed=trimmed))


@pytest.mark.parametrize("seed", [720392, 34])
def test_points_along_one_sliver_and_a_tiny_cell_within_another(seed):
    assert all(info.converged for info in runs.hard_power(seed, 60))


@pytest.mark.parametrize("seed", [6, 39])
def test_a_distant_cloud_whose_powers_overflow_single_precision(seed):
    assert all(info.converged for info in runs.hard_power(seed, 20, p=16))


@pytest.mark.parametrize("n", [2, 30, 400])
@pytest.mark.parametrize("d", [2, 3])
def test_w1_on_a_line_is_the_area_between_the_distribution_functions(n, d):
    """Every plan that moves mass the same way is optimal."""
    along, way = 1.5 * rand(n) ** 2, torch.tensor([0.6, 0.8, 0], dtype=torch.float64)[:d]
    ends = torch.arange(n + 1).double() / n
    before, after = ends[:-1] - along.sort().values, ends[1:] - along.sort().values
    expected = (after * after.abs() - before * before.abs()).sum() / 2
    segment = ts.MeshDensity(torch.stack([0 * way, way]), [[0, 1]])
    assert ts.wasserstein(along[:, None] * way, segment).item() == close_to(expected, 1e-8)


def test_in_a_full_graph(image):
    loss_fn, points = ts.WassersteinLoss(image, p=1.5), rand(6, 2)
    compiled = torch.compile(loss_fn, fullgraph=True, backend="aot_eager")
    expected = value_and_gradient(lambda z: ts.wasserstein(z, image, p=1.5), points)
    assert_close(value_and_gradient(compiled, points), expected, 1e-9)


@pytest.mark.parametrize("name", ["trust region", "line search"])
def test_newton_finds_the_four_medians(name):
    points = (
        torch.tensor([[0.2, 0.3], [0.8, 0.2], [0.3, 0.7], [0.7, 0.9]]).double()
    ).requires_grad_()
    optimizer, loss_fn = OPTIMIZERS[name]([points]), ts.WassersteinLoss(FLAT)
    for _ in range(12):
        optimizer.step(lambda: loss_fn(points))
    assert loss_fn(points).item() == close_to(CENTRE / 2, 1e-9)


@pytest.mark.parametrize("spatial", [False, True])
def test_plots_and_tensorboard(tmp_path, image, spatial):
    loss_fn = ts.WassersteinLoss(shapes.target("cube").density() if spatial else image)
    _, gradient = value_and_gradient(loss_fn, rand(20, 2 + spatial))
    with ts.TensorBoardLogger(tmp_path, eigenvalues_every=1) as logger:
        logger.log(0, loss_fn)
    assert scalars(tmp_path, "train/gradient_norm") == [close_to(gradient.norm(), 1e-6)]
    assert logged(tmp_path).Images("plan")
    ax = Figure().add_subplot(projection="3d" if spatial else None)
    assert len(ts.plot_plan(loss_fn.plan, ax).collections) == 2


@pytest.mark.parametrize(
    ("message", "target", "options"),
    [
        ("not available for volumes", ts.VolumeDensity(torch.ones(2, 2, 2)), {}),
        ("tetrahedra", shapes.tetrahedral_cube(1).density(), {}),
        ("at least 1", SQUARE, {"p": 0.5}),
        ("finite", SQUARE, {"p": np.nan}),
        ("at most 50", SQUARE, {"p": 51}),
        ("do not fit in float64", ts.ImageDensity(FLAT, (0, 1e9, 0, 1e9)), {"p": 50}),
    ],
)
def test_refusals(message, target, options):
    with pytest.raises(ValueError, match=message):
        ts.wasserstein(rand(4, target().dimension), target, **options)


def test_lloyd_refuses(image):
    points = rand(4, 2).requires_grad_()
    with pytest.raises(ValueError, match="only for p = 2"):
        ts.optim.Lloyd([points]).step(lambda: ts.wasserstein(points, image))


@pytest.mark.parametrize("p", [12, 20])
def test_a_large_power_gives_each_cell_its_mass(image, p):
    plan = ts.transport(rand(25, 2) * torch.tensor([1, 0.7]), image, p=p)
    assert (25 * plan.cell_masses - 1).abs().max() < 1e-8
