"""Meshes and curves, against closed forms, images, sampling and finite differences."""

import numpy as np
import pytest
import torch
import trimesh
from torch import func, nn
from torch.autograd import grad, gradcheck

import torch_sdot as ts
from problems import hard_meshes, runs, shapes
from support import (
    OPTIMIZERS,
    assert_close,
    close_to,
    mass_error,
    rand,
    value_and_gradient,
)

SQUARE = (
    torch.tensor([[0.0, 0], [1, 0], [1, 1], [0, 1]]).double(),
    torch.tensor([[0, 1, 2], [0, 2, 3]]),
)
KINDS = [(2, 2), (2, 3), (3, 2), (3, 3), (4, 3)]


def small_mesh(corners, d):
    return rand(6, d), torch.arange(7 - corners)[:, None] + torch.arange(corners)


@pytest.mark.parametrize(
    ("name", "value"), [("cube", 0.049180095823336836), ("star", 0.043991728619833456)]
)
def test_matches_the_package_sdot(name, value):
    shape = shapes.target(name)
    points = torch.from_numpy(shapes.cloud("uniform", 200, shape))
    assert ts.w2_squared(points, shape.density()).item() == close_to(value, 1e-11)


@pytest.mark.parametrize("d", [2, 3])
def test_a_segment_sorts_its_points(d):
    points = rand(30, d)
    middles = (points[:, 0].argsort().argsort().double() + 0.5) / 30
    expected = ((points[:, 0] - middles) ** 2 + points[:, 1:].square().sum(1)).mean() + 1 / (
        12 * 900
    )
    segment = ts.MeshDensity(torch.eye(2, d).flip(0) * torch.tensor([[0], [1]]), [[0, 1]])
    assert ts.w2_squared(points, segment).item() == close_to(expected, 1e-12)


def test_values_weigh_the_faces():
    ends, origin = torch.tensor([[0.0, 0], [1, 0], [2, 0]]), torch.zeros(1, 2).double()
    ramp = ts.MeshDensity(ends, [[0, 1]], vertex_values=[0, 5, 9])
    assert ts.w2_squared(origin, ramp).item() == close_to(1 / 2, 1e-14)  # ∫ x² 2x
    for steps in (
        ts.MeshDensity(ends, [[0, 1], [1, 2]], face_values=[2, 1]),
        ts.MeshDensity(ends, [[0, 1], [1, 0], [1, 2]]),
    ):
        assert ts.w2_squared(origin, steps).item() == close_to(2 / 9 + 7 / 9, 1e-14)


GRID = (torch.cartesian_prod(*[torch.arange(4).double()] * 2) + 0.5) / 4


@pytest.mark.parametrize("cloud", [lambda: rand(300, 2), lambda: GRID, lambda: GRID[[1, 4]]])
def test_a_rectangle_matches_the_flat_image(cloud):
    """The last two clouds have facets along the mesh's own edges."""
    points = cloud()
    mesh, image = (ts.transport(points, t) for t in (ts.MeshDensity(*SQUARE), torch.ones(1, 1)))
    v = rand(points.shape)
    for name in ("cost", "barycenters", "potentials"):
        assert_close(getattr(mesh, name), getattr(image, name), 1e-10)
    assert_close(mesh.hvp(v), image.hvp(v), 1e-10)
    assert_close(
        *(
            value_and_gradient(lambda z, t=p.density: ts.voronoi_energy(z, t), points)
            for p in (mesh, image)
        ),
        1e-12,
    )


@pytest.mark.parametrize("stacked", [1, 7])
def test_points_above_a_flat_mesh_add_their_heights(stacked):
    below = rand(20, 2).repeat(stacked, 1)
    points, turn = torch.cat([below, rand(len(below), 1)], 1), torch.linalg.qr(rand(3, 3))[0]
    plan = ts.transport(
        points @ turn, ts.MeshDensity(nn.functional.pad(SQUARE[0], (0, 1)) @ turn, SQUARE[1])
    )
    expected = ts.w2_squared(below, torch.ones(1, 1)) + points[:, 2].square().mean()
    assert plan.cost.item() == close_to(expected, 1e-10) and mass_error(plan) < 1e-7


def test_subdividing_and_moving_change_nothing():
    ball, points, turn = (
        trimesh.creation.icosphere(1),
        rand(200, 3) - 0.5,
        torch.linalg.qr(rand(3, 3))[0],
    )
    finer = ball.subdivide().subdivide()
    plan = ts.transport(points, ts.MeshDensity(ball.vertices, ball.faces))
    moved = ts.transport(
        points @ turn + 1000,
        ts.MeshDensity(torch.tensor(finer.vertices) @ turn + 1000, finer.faces),
    )
    assert moved.cost.item() == close_to(plan.cost, 1e-11)
    assert_close(moved.barycenters, plan.barycenters @ turn + 1000, 1e-7)


@pytest.mark.parametrize(("corners", "d"), KINDS)
def test_the_gradient_in_large_faces_and_zero_masses(corners, d):
    """With many cells to a face, which is then split."""
    (vertices, faces), points, masses = (
        small_mesh(corners, d),
        rand(300, d),
        (torch.arange(300) > 0).double(),
    )
    assert gradcheck(
        lambda v, a: ts.w2_squared(points, ts.MeshDensity(v, faces, vertex_values=a), masses),
        (vertices.requires_grad_(), (0.5 + rand(6)).requires_grad_()),
        fast_mode=True,
        atol=1e-8,
        rtol=1e-5,
    )
    mesh = ts.MeshDensity(vertices.detach(), faces)
    value, slopes = value_and_gradient(lambda m: ts.w2_squared(points, mesh, m), masses)
    masses[0] = 1e-7
    assert_close(slopes[0], (ts.w2_squared(points, mesh, masses) - value) / 1e-7, 1e-6)


@pytest.mark.parametrize("cloud", shapes.CLOUDS + shapes.COLLAPSED_CLOUDS)
@pytest.mark.parametrize("name", ["castle", "cube", "feet", "knot", "dashes", "star"])
def test_plans_pass_a_check_by_sampling(name, cloud):
    shape, masses = shapes.target(name), np.full(100, 0.01)
    points = shapes.cloud(cloud, 100, shape)
    shapes.certify(
        ts.transport(torch.from_numpy(points), shape.density()), shape, points, masses, 60_000
    )


@pytest.mark.parametrize("first", range(0, 100, 20))
def test_random_hard_meshes(first):
    for seed in range(first, first + 20):
        assert all(info.converged for info in runs.hard_mesh(seed, 150))


@pytest.mark.parametrize(("corners", "d"), KINDS)
def test_cells_tile_the_mesh(corners, d):
    (vertices, faces), masses = small_mesh(corners, d), 0.5 + rand(40)
    plan = ts.transport(rand(40, d), ts.MeshDensity(vertices, faces), masses)

    def sizes(pieces):
        return torch.linalg.svdvals(pieces[:, 1:] - pieces[:, :1]).prod(-1)

    for cell, share, centre in zip(
        plan.cells(), masses / masses.sum(), plan.barycenters, strict=True
    ):
        assert cell.shape[1:] == (corners, d)
        assert_close(sizes(cell).sum() / sizes(vertices[faces]).sum(), share, 1e-10)
        assert_close(sizes(cell) @ cell.mean(1) / sizes(cell).sum(), centre, 1e-10)


def test_batches_padding_and_lists():
    (first, faces), second, points = small_mesh(3, 3), rand(6, 3), rand(2, 9, 3)
    vertices = torch.stack([first, second]).requires_grad_()
    padded = torch.stack([faces, faces.where(torch.arange(4)[:, None] < 2, -1)])
    singles = [
        ts.MeshDensity(vertices[0], faces),
        ts.MeshDensity(vertices[1], faces[:2].numpy().astype("u4")),
    ]
    expected = torch.stack(list(map(ts.w2_squared, points, singles)))
    for values in (
        ts.w2_squared(points, ts.MeshDensity(vertices, padded)),
        ts.w2_squared(list(points), singles),
    ):
        assert_close(
            *[(v, grad(v.prod(), vertices, retain_graph=True)) for v in (values, expected)], 1e-14
        )
    mapped = func.vmap(lambda z, v: ts.w2_squared(z, ts.MeshDensity(v, faces)))(points, vertices)
    assert_close(mapped, ts.w2_squared(points, ts.MeshDensity(vertices, faces)), 0)
    hollow = ts.MeshDensity(vertices, torch.stack([faces, 0 * faces - 1]))
    assert ts.W2Loss(hollow, on_empty="skip")(points) == expected[0]


@pytest.mark.parametrize("seed", [745, 1259])
def test_one_pile_that_needs_a_larger_perturbation(seed):
    problem = hard_meshes.problem(seed)
    points, masses = torch.tensor(problem.points), torch.tensor(problem.masses)
    assert (points == points[0]).all()
    vertices = torch.tensor(problem.vertices)
    a, b = (vertices[problem.faces] - points[0]).unbind(1)
    lengths = (b - a).norm(dim=1)
    expected = lengths @ (a * a + a * b + b * b).sum(1) / (3 * lengths.sum())
    plan = ts.transport(points, ts.MeshDensity(vertices, problem.faces), masses)
    assert plan.cost.item() == close_to(expected.item(), 1e-12)


@pytest.mark.parametrize(
    ("seed", "cloud"),
    [(1106, "all equal"), (6156, "coarse lattice"), (1592, "line"), (6931, "line")],
)
def test_points_that_tie_and_have_very_uneven_masses(seed, cloud):
    """The first two are on curves. The lines stand on a face of a cube."""
    assert f"{cloud}, softmax" in hard_meshes.problem(seed).name
    assert all(info.converged for info in runs.hard_mesh(seed, 500))


@pytest.mark.parametrize("side", [4, 7])
@pytest.mark.parametrize("d", [2, 3])
def test_the_hessian_has_each_facet_of_a_grid_once(d, side):
    """There the facets of many pairs lie on one line."""
    points = torch.cartesian_prod(*[(torch.arange(side).double() + 0.5) / side] * d)
    for _ in range(10):
        mesh, way = (
            ts.MeshDensity(rand(30, d), torch.arange(30).view(-1, 3)),
            rand(*points.shape) - 0.5,
        )
        gradient = torch.func.grad(lambda z, mesh=mesh: ts.voronoi_energy(z, mesh))
        expected = (gradient(points + 1e-8 * way) - gradient(points - 1e-8 * way)) / 2e-8
        product = torch.func.jvp(gradient, (points,), (way,))[1]
        assert (product - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("seed", [246, 764, 852, 2451])
def test_piles_on_curves_with_masses_over_twenty_orders_of_magnitude(seed):
    problem = hard_meshes.problem(seed, 500, 30)
    masses = np.exp(10 * np.random.default_rng(seed).normal(size=len(problem.points)))
    curve = ts.MeshDensity(torch.tensor(problem.vertices), problem.faces, **problem.values)
    plan = ts.transport(torch.tensor(problem.points), curve, torch.tensor(masses))
    # The points of a pile cost as much as one point with all their mass.
    places, pile = np.unique(problem.points, axis=0, return_inverse=True)
    assert len(places) < len(masses)
    merged = ts.w2_squared(torch.tensor(places), curve, torch.tensor(np.bincount(pile, masses)))
    assert plan.cost.item() == close_to(merged.item(), 1e-9)


def test_outliers_do_not_make_the_other_points_seem_to_tie():
    assert "heavy tails" in hard_meshes.problem(1485).name
    assert next(runs.hard_mesh(1485, 500)).diagrams < 50


@pytest.mark.parametrize("imbalance", [1e-6, 1e-9, 1e-11])
def test_distant_pieces_that_are_nearly_balanced(imbalance):
    """Slivers of the cells must cross the gaps, which adds a cost in proportion to them."""
    ends = rand(20, 1, 2) + 1e-3 * rand(20, 2, 2)
    points, lengths = ends.mean(1), (ends[:, 1] - ends[:, 0]).norm(dim=1)
    curve = ts.MeshDensity(ends.view(40, 2), torch.arange(40).view(20, 2))
    masses, balanced = lengths * (1 + imbalance * rand(20)), lengths.pow(3).sum() / lengths.sum()
    plan = ts.transport(points, curve, masses)
    assert balanced / 12 < plan.cost < balanced / 12 + 40 * imbalance
    assert mass_error(plan, masses) < 1e-11


@pytest.mark.parametrize("name", shapes.MESHES)
def test_warm_agrees_with_cold(name):
    shape = shapes.target(name)
    density, points = shape.density(), torch.from_numpy(shapes.cloud("matched", 200, shape))
    first = ts.transport(points, density)
    moved = points + 0.01 * (first.barycenters - points)
    warm, cold = ts.transport(moved, density, warm_start=first), ts.transport(moved, density)
    assert warm.info.warm_started and warm.cost.item() == close_to(cold.cost.item(), 1e-12)
    assert (warm.barycenters - cold.barycenters).abs().max() < 1e-9


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimisers_space_points_evenly_on_a_segment(name):
    points, segment = rand(8, 3).requires_grad_(), ts.MeshDensity([[0, 0, 0], [1, 0, 0]], [[0, 1]])
    optimizer = OPTIMIZERS[name]([points])
    for _ in range(6):
        loss = optimizer.step(lambda: ts.w2_squared(points, segment))
    assert loss.item() == close_to(1 / (12 * 64), 1e-9)


@pytest.mark.parametrize("method", ["lbfgs", "lloyd", "newton"])
@pytest.mark.parametrize("sampler", [ts.blue_noise, ts.stipple])
def test_samplers(sampler, method):
    ball = trimesh.creation.icosphere(2)
    sample = sampler(ts.MeshDensity(ball.vertices, ball.faces), 100, method, steps=30)
    assert (sample.points.norm(dim=1) - 0.98).abs().max() < 0.02
    assert torch.pdist(sample.points).min() > 0.25  # the best packing has 0.37


V, F = SQUARE
BAD = {
    r"faces\[1\] is \[0, 2, 4\], but there are 4": lambda: ts.MeshDensity(
        V, [[0, 1, 2], [0, 2, 4]]
    ),
    r"faces\[0\] is \[0, 1, -1\]": lambda: ts.MeshDensity(V, [[0, 1, -1]]),
    "faces must hold integers": lambda: ts.MeshDensity(V, F.float()),
    "split polygons": lambda: ts.MeshDensity(V, [[0, 1, 2, 3]]),
    "faces is ragged": lambda: ts.MeshDensity(V, [[0, 1, 2], [0, 1]]),
    r"vertices must be finite.*vertices\[0\] is \[nan": lambda: ts.MeshDensity(V / 0, F),
    r"vertices\[0\] is \[inf": lambda: ts.MeshDensity(1 / V.float(), F),
    "vertices must have shape": lambda: ts.MeshDensity(V.T, F),
    "has no area": lambda: ts.MeshDensity(V * torch.tensor([1, 0]), F),
    "no volume.*split quadrilaterals": lambda: ts.MeshDensity(
        nn.functional.pad(V, (0, 1)), [[0, 1, 2, 3]]
    ),
    "has no faces": lambda: ts.MeshDensity(V, F[:0]),
    "with a positive value": lambda: ts.MeshDensity(V, F, face_values=[0, 0]),
    r"face_values\[1\] is -1": lambda: ts.MeshDensity(V, F, face_values=[1, -1]),
    r"vertex_values must have shape \[..., 4\]": lambda: ts.MeshDensity(V, F, vertex_values=[1]),
    "not both": lambda: ts.MeshDensity(V, F, face_values=[1, 1], vertex_values=[1] * 4),
    "one batch shape": lambda: ts.MeshDensity(V.repeat(2, 1, 1), F.repeat(3, 1, 1)),
    "limit of 10,000,000 faces": lambda: ts.MeshDensity(V, F[:1].expand(10**10, 3)),
    "use MeshDensity.from_file": lambda: ts.MeshDensity("spot.obj", F),
    "the target has 2 dimensions": lambda: ts.w2_squared(rand(5, 3), ts.MeshDensity(V, F)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
