"""Trimmed transport, against closed forms, POT, Chamfer and finite differences."""

import math

import numpy as np
import ot
import pytest
import torch
from matplotlib.figure import Figure
from torch import func
from torch.autograd import gradcheck, gradgradcheck

import torch_sdot as ts
from problems import hard, hard_meshes, runs, shapes, workloads
from support import assert_close, close_to, quadrature, rand, value_and_gradient

FLAT, SQUARE = torch.ones(1, 1), ([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
CENTRE = torch.full((1, 2), 0.5).double()
TRIMS = [(0.3, 0), (0, 0.4), (0.3, 0.6)]


def trims(a, b):
    return {"trim_points": a, "trim_target": b}


@pytest.mark.parametrize("target", [FLAT, torch.ones(9, 9), ts.MeshDensity(*SQUARE)])
def test_one_point_takes_a_disc(target):
    plan = ts.transport(CENTRE, target, trim_target=0.75)
    assert plan.cost.item() == close_to(1 / (8 * math.pi), 1e-13)
    radius = 1 / math.sqrt(4 * math.pi)
    assert plan.assign(CENTRE + radius * torch.tensor([[0.999, 0], [0, -1.001]])).tolist() == [
        0,
        -1,
    ]
    assert_close((plan.cells()[0].reshape(-1, 2) - 0.5).norm(dim=1).max().item(), radius, 1e-12)
    quarter = ts.w2_squared(0 * CENTRE, target, trim_target=0.75)
    assert quarter.item() == close_to(1 / (2 * math.pi), 1e-13)


def test_a_point_above_a_segment_takes_an_interval():
    segment = ts.MeshDensity([[0, 0, 0], [1, 0, 0]], [[0, 1]])
    plan = ts.transport(torch.tensor([[0.5, 3, 0]]).double(), segment, trim_target=0.6)
    assert plan.cost.item() == close_to(9 + 0.4**2 / 12, 1e-13)
    assert_close((cell := plan.cells()[0]).diff(dim=1).abs().sum().item(), 0.4, 1e-12)
    assert_close((cell[..., 0] - 0.5).abs().max().item(), 0.2, 1e-9)  # the point is perturbed


@pytest.mark.parametrize(("a", "b"), TRIMS)
def test_a_rectangle_matches_the_flat_image(a, b):
    points, v = 1.4 * rand(200, 2) - 0.2, rand(200, 2)
    mesh, image = (ts.transport(points, t, **trims(a, b)) for t in (ts.MeshDensity(*SQUARE), FLAT))
    assert_close(*[(p.cost, p.cell_masses, p.potentials, p.hvp(v)) for p in (mesh, image)], 1e-10)


def sampled(kind, image):
    if kind in ("bilinear", "nearest"):
        target = ts.ImageDensity(image, None, kind)
        return target, *(part.numpy() for part in quadrature(target, 12))
    shape = shapes.target(kind)
    return shape.density(), shape.samples(6000, np.random.default_rng(0)), np.full(6000, 1 / 6000)


@pytest.mark.parametrize(
    ("kind", "a", "b", "error"),
    [
        (kind, *t, error)
        for kind, error in [("bilinear", 4e-3), ("nearest", 4e-3), ("spot", 0.03), ("knot", 4e-3)]
        for t in TRIMS
    ]
    + [("mri_head", 0.3, 0, 0.02)],
)
def test_matches_pot_on_fine_samples(image, kind, a, b, error):
    target, places, weights = sampled(kind, image)
    points, masses = 1.4 * rand(12, places.shape[1]) - 0.2, 0.5 + rand(12)
    bounds = (masses / masses.sum()).numpy() / (1 - a), weights / (1 - b)
    pairs = ot.partial.partial_wasserstein(
        *bounds, ot.dist(points.numpy(), places), m=1 - 1e-12, numItermax=10**7
    )
    plan = ts.transport(points, target, masses, **trims(a, b))
    assert plan.cost.item() == close_to((pairs * ot.dist(points.numpy(), places)).sum(), error)
    assert_close(plan.cell_masses.numpy(), pairs.sum(1), 0.015)
    left_out = plan.assign(torch.from_numpy(places)).numpy() < 0
    assert abs(weights[left_out].sum() - b) < 0.02


def test_the_limits_are_the_halves_of_chamfer():
    points, segment = 2 * rand(20, 2) - 0.5, ts.MeshDensity([[0, 0], [1, 0]], [[0, 1]])
    for target, nearest in (
        (FLAT, points.clamp(0, 1)),
        (segment, points.clamp(0, 1) * torch.tensor([1, 0])),
    ):
        assert ts.w2_squared(points, target, trim_points=0.99).item() == close_to(
            ts.voronoi_energy(points, target), 1e-12
        )
        chamfer = (points - nearest).square().sum(1).mean()
        gaps = [
            ts.w2_squared(points, target, trim_target=1 - kept) / chamfer - 1
            for kept in (1e-2, 1e-4, 1e-6)
        ]
        assert 0 < gaps[2] < gaps[1] / 5 < gaps[0] / 25 and gaps[2] < 1e-3


@pytest.mark.parametrize(
    "target", [FLAT, torch.ones(1, 1, 1), ts.ImageDensity(FLAT, periodic=(True, False))]
)
@pytest.mark.parametrize("distance", [10, 1e30])
def test_outliers_change_nothing(target, distance):
    points = rand(50, 3 if getattr(target, "ndim", 2) == 3 else 2)
    points[40:] += distance
    plan = ts.transport(points, target, trim_points=0.2)
    assert plan.cost.item() == close_to(ts.w2_squared(points[:40], target), 1e-10)
    assert_close(plan.cell_masses, (torch.arange(50) < 40).double() / 40, 1e-12)


def make(kind, values):
    if kind == "triangles" or kind == "segments":
        faces = torch.arange(4)[:, None] + torch.arange(3 if kind == "triangles" else 2)
        return ts.MeshDensity(values[:, :3], faces, vertex_values=values[:, 3])
    return (
        ts.VolumeDensity(values.view(2, 3, 4))
        if kind == "volume"
        else ts.ImageDensity(values, None, kind)
    )


CASES = [(kind, *t) for kind in ("bilinear", "nearest", "triangles", "segments") for t in TRIMS]


@pytest.mark.parametrize(("kind", "a", "b"), [*CASES, ("volume", 0.3, 0)])
def test_derivatives(kind, a, b):
    values = 0.2 + rand(6, 4)
    target = make(kind, values)
    points, masses = rand(7, target().dimension).requires_grad_(), (0.5 + rand(7)).requires_grad_()

    def fields(z, m):
        plan = ts.transport(z, target, m, **trims(a, b))
        return plan.cell_masses, plan.potentials, plan.cell_masses[:, None] * plan.barycenters

    inputs = points, masses, values.clone().requires_grad_()
    assert gradcheck(
        lambda z, m, t: ts.w2_squared(z, make(kind, t), m, **trims(a, b)),
        inputs,
        atol=1e-7,
        rtol=1e-5,
    )
    assert gradgradcheck(
        lambda z, m: ts.w2_squared(z, target, m, **trims(a, b)), inputs[:2], atol=1e-6, rtol=1e-5
    )
    assert gradcheck(fields, inputs[:2], atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize(("a", "b"), TRIMS)
@pytest.mark.parametrize("target", [FLAT, ts.MeshDensity(*SQUARE)], ids=["image", "mesh"])
def test_the_gradient_in_a_mass_of_zero(target, a, b):
    points, masses = 1.6 * rand(12, 2) - 0.3, (torch.arange(12) > 3).double()
    value, slopes = value_and_gradient(
        lambda m: ts.w2_squared(points, target, m, **trims(a, b)), masses
    )
    for k, more in enumerate(1e-8 * torch.eye(4, 12).double()):
        assert_close(
            slopes[k],
            (ts.w2_squared(points, target, masses + more, **trims(a, b)) - value) / 1e-8,
            2e-5,
        )


def test_each_item_has_its_own_shares(image):
    points, a, b = rand(3, 9, 2), torch.tensor([0, 0.25, 0.5]), [0, 0, 0.5]
    expected = torch.stack(
        [ts.w2_squared(z, image, **trims(*t)) for z, *t in zip(points, a, b, strict=True)]
    )
    loss_fn = ts.W2Loss(image, reduction="none", **trims(a, b))
    compiled = torch.compile(
        ts.W2Loss(image, reduction="none", **trims(a, b)), fullgraph=True, backend="aot_eager"
    )
    for found in (
        loss_fn(points),
        compiled(points),
        ts.transport(list(points), image, **trims(a, b)).cost,
    ):
        assert torch.equal(found, expected)
    assert expected[0] == ts.w2_squared(points[0], image)
    loss_fn.trim_points = loss_fn.trim_target = 0.5
    assert_close(
        loss_fn(points),
        func.vmap(lambda z: ts.w2_squared(z, image, **trims(0.5, 0.5)))(points),
        1e-14,
    )


@pytest.mark.parametrize(("a", "b"), TRIMS)
@pytest.mark.parametrize("name", ["camera", "spot"])
def test_warm_starts_and_threads(name, a, b):
    target = (
        shapes.target(name).density() if name == "spot" else ts.ImageDensity(workloads.image(name))
    )
    points, results = rand(1200, target().dimension), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        loss_fn = ts.W2Loss(target, tol=1e-6, **trims(a, b))
        results.append(
            [loss_fn(points), loss_fn(points + 3e-4 * points.flip(0)), loss_fn.plan.hvp(points)]
        )
        assert loss_fn.plan.info.warm_started and loss_fn.plan.info.diagrams < 9
    assert all(map(torch.equal, *results))


@pytest.mark.parametrize("run", [runs.hard_problem, runs.hard_mesh, runs.hard_volume])
def test_random_hard_problems(run):
    for seed in range(40):
        assert all(info.converged for info in run(seed, 100, trimmed=True))


def test_steps_that_empty_the_last_ball_do_not_go_round_in_a_cycle():
    """One point is to send a fifth of its mass, and each full step takes all of that away."""
    assert runs.shares(781, True, True) == (0.9, 0.9)
    assert all(info.iterations < 100 for info in runs.hard_mesh(781, 500, trimmed=True))


@pytest.mark.parametrize("seed", [1098, 1254, 3531, 3833, 6477])
def test_the_final_integrals_keep_tiny_cells_in_balls(seed):
    problem = hard.problem(seed, 1000)
    assert problem.masses.min() < 1e-13 * problem.masses.sum()
    assert runs.shares(seed, True, True)[1] > 0
    assert all(info.converged for info in runs.hard_problem(seed, 1000, trimmed=True))


def test_the_masses_of_a_distant_cloud_follow_its_weights_to_the_last_digit():
    """The cloud is over a hundred sizes of the mesh away, and its weights are large."""
    assert all(info.iterations < 100 for info in runs.hard_mesh(359, 500, trimmed=True))


@pytest.mark.parametrize("seed", [745, 964, 1186])
def test_the_final_integrals_keep_cells_on_a_mesh_that_are_as_thin_as_rounding(seed):
    assert all(info.converged for info in runs.hard_mesh(seed, 500, trimmed=True))


def test_two_groups_of_cells_that_share_no_facet_are_predicted_in_step():
    """A line stands on two close sheets, and each end of it takes one."""
    cold = next(runs.hard_mesh(2284, 500, trimmed=True))
    assert cold.converged and cold.iterations < 50


@pytest.mark.parametrize(
    ("run", "seed", "max_points"), [(runs.hard_mesh, 4019, 500), (runs.hard_problem, 5731, 1000)]
)
def test_one_pile_takes_few_steps(run, seed, max_points):
    assert next(run(seed, max_points, trimmed=True)).iterations < 60


def test_a_poor_prediction_shortens_the_move_along_the_perturbation_path():
    """A pile on a curve, and one point in line with it, so that the cloud is perturbed."""
    problem = hard_meshes.problem(3168)
    points = torch.tensor(problem.points)
    points[0, 0] += 0.1
    curve = ts.MeshDensity(torch.tensor(problem.vertices), problem.faces, **problem.values)
    assert ts.transport(points, curve, trim_points=0.01, max_iterations=400).info.converged


def test_the_rounding_in_distant_balls_does_not_hide_the_progress_of_other_cells():
    assert "heavy tails" in hard.problem(4403, 1000).name
    assert all(info.iterations < 200 for info in runs.hard_problem(4403, 1000, trimmed=True))


def test_two_distant_points_of_which_the_nearer_may_send_nearly_all():
    points, trim = torch.tensor([[-165.5, 0.5], [338.5, 0.5]], dtype=torch.float64), 0.49
    plan = ts.transport(points, FLAT, trim_points=trim)
    assert plan.cell_masses[0].item() == close_to(0.5 / (1 - trim), 1e-10)


def test_plots_cross_out_the_outliers():
    points = torch.cat([rand(8, 2), 1.2 + rand(2, 2) / 9])
    ax = ts.plot_plan(ts.transport(points, FLAT, **trims(0.2, 0.1)), Figure().subplots())
    assert_close(torch.tensor(ax.collections[-1].get_offsets().data), points[8:], 0)
    assert ax.get_xlim()[1] > 1.2


@pytest.mark.parametrize(
    ("message", "target", "options"),
    [
        ("trim_points is a share", FLAT, trims(1, 0)),
        ("trim_target is a share", FLAT, trims(0, math.nan)),
        ("must be a number", FLAT, trims(None, 0)),
        ("one for each item", FLAT, trims([0.1, 0.2], 0)),
        ("no derivative", FLAT, trims(torch.tensor(0.1, requires_grad=True), 0)),
        ("1e6 times", ts.ImageDensity(FLAT, (0, 1e-9, 0, 1e-9)), trims(0.5, 0.1)),
        ("not available", shapes.tetrahedral_cube(1).density(), trims(0, 0.1)),
    ],
)
def test_refusals(message, target, options):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        ts.w2_squared(rand(5, target().dimension if callable(target) else 2), target, **options)


def test_points_that_are_all_too_light_for_their_distance_are_refused():
    with pytest.raises(ValueError, match="too far from the target"):
        ts.w2_squared(9e5 + rand(1_200_000, 2), FLAT, trim_target=0.1)
