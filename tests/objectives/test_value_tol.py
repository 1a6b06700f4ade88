"""A tolerance on the value, against the exact solve."""

import functools

import numpy as np
import pytest
import torch
from torch.autograd import grad

import torch_sdot as ts
from problems import runs, shapes, workloads
from support import assert_close, close_to, mass_error, placed, rand, value_and_gradient


@functools.cache
def target_of(name):
    """With the shape that gives its clouds."""
    if name in workloads.IMAGES:
        return placed(workloads.image(name)), None
    shape = shapes.target(name.removesuffix(" cloud"))
    if name.endswith("cloud"):
        samples = shape.samples(20_000, np.random.default_rng(0))[::41]
        return ts.MeshDensity.from_points(samples), shape
    return shape.density(), shape


def problem(name, cloud, n):
    target, shape = target_of(name)
    if shape is None:
        return torch.from_numpy(workloads.cloud(cloud, n, workloads.image(name))), target
    return torch.from_numpy(shapes.cloud(cloud, n, shape)), target


def check(points, target, has_ties=False, masses=None, p=2, **trims):
    """Where points tie, several plans are optimal, and their gradients differ somewhat."""
    points = points.clone().requires_grad_()
    exact = ts.wasserstein(points, target, masses, 1e-6, p=p, **trims)
    (slope,) = grad(exact, points)
    weights = (torch.ones(len(points)) if masses is None else masses).rsqrt()[:, None]
    for value_tol in (1e-2, 1e-4):
        plan = ts.transport(points, target, masses, value_tol=value_tol, p=p, **trims)
        assert plan.info.converged and plan.info.value_error <= value_tol
        assert plan.cost.item() == close_to(exact.item(), 2 * value_tol)
        error = (weights * (grad(plan.cost, points)[0] - slope)).norm() / (weights * slope).norm()
        assert p != 2 or error <= 2 * (1e-2 if has_ties else value_tol) ** 0.5


@pytest.mark.parametrize("cloud", shapes.CLOUDS + shapes.COLLAPSED_CLOUDS)
@pytest.mark.parametrize("name", ["castle", "feet", "feet cloud", "dashes", "spot cloud"])
def test_hard_clouds_on_meshes(name, cloud):
    check(*problem(name, cloud, 343 if cloud == "grid" else 250), has_ties=cloud == "piles")


@pytest.mark.parametrize("cloud", ["uniform", "matched", "cluster", "grid"])
@pytest.mark.parametrize("name", ["text", "horse", "shell"])
def test_images_and_volumes(name, cloud):
    check(*problem(name, cloud, 200))


@pytest.mark.parametrize("trims", [(0.2, 0), (0, 0.3), (0.2, 0.3)])
@pytest.mark.parametrize("cloud", ["uniform", "matched"])
@pytest.mark.parametrize("name", ["text", "feet", "spot cloud"])
def test_trimming(name, cloud, trims):
    check(*problem(name, cloud, 150), trim_points=trims[0], trim_target=trims[1])


@pytest.mark.parametrize(("seed", "max_points"), [(359, 100), (108, 400), (298, 400), (372, 400)])
def test_a_few_trimmed_points_that_start_far_off_their_masses(seed, max_points):
    """In all but the last, some points are equal or nearly so. Each run checks its own values."""
    infos = list(runs.hard_problem(seed, max_points, trimmed=True, value_tol=1e-2))
    assert all(info.value_error <= 1e-2 for info in infos)


@pytest.mark.parametrize(("seed", "trimmed"), [(128, False), (545, True)])
def test_a_handful_of_facets_on_an_uneven_image(seed, trimmed):
    infos = list(runs.hard_problem(seed, 30, trimmed=trimmed, value_tol=1e-2))
    assert all(info.value_error <= 1e-2 for info in infos)


def test_a_ball_that_must_shrink_across_a_gap():
    infos = list(runs.hard_mesh(324, 300, trimmed=True, value_tol=1e-2))
    assert all(info.value_error <= 1e-2 for info in infos)


@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize("name", ["digit", "cube", "feet"])
def test_other_powers(name, p):
    check(*problem(name, "uniform", 40), p=p)


def test_uneven_masses_periodic_images_and_tetrahedra(image):
    for name in ("castle", "text"):
        check(*problem(name, "uniform", 200), masses=10 ** (-5 * rand(200)))
    check(rand(200, 2), ts.ImageDensity(image**4, periodic=True))
    check(rand(60, 3), shapes.tetrahedral_cube(2).density())


@pytest.mark.parametrize("extra", [1, 3])
def test_a_piece_that_is_cut_off_does_not_pass(extra):
    """Each square's cells can be even among themselves, and some points must still cross."""
    square = torch.tensor([[0.0, 0], [1, 0], [1, 1], [0, 1]]).double()
    faces = torch.tensor([[0, 1, 2], [0, 2, 3], [4, 5, 6], [4, 6, 7]])
    away = torch.tensor([50.0, 0])
    target = ts.MeshDensity(torch.cat([square, square + away]), faces)
    points = rand(400, 2)
    loss_fn = ts.W2Loss(target, value_tol=1e-2)
    for crossing in (0, extra):  # the second starts from cells that need no crossing
        cloud = points + away * (torch.arange(400) < 200 + crossing)[:, None]
        assert loss_fn(cloud).item() == close_to(ts.w2_squared(cloud, target), 2e-2)
    check(cloud, target)


def test_it_takes_one_diagram_whose_cells_give_the_value():
    points, target = problem("spot", "matched", 1000)
    plan = ts.transport(points, target, value_tol=1e-2)
    assert plan.info.diagrams == 1 and plan.info.mass_error > 0.1 and plan.cell_masses.min() > 0
    assert plan.cost.item() == close_to(ts.dual_objective(points, plan.potentials, target), 1e-7)
    error = 1 - plan.cost / ts.w2_squared(points, target)
    assert error < plan.info.value_error < 2 * error


@pytest.mark.parametrize("name", ["spot", "text"])
def test_both_tolerances_hold(name):
    points, target = problem(name, "matched", 300)
    exact = ts.transport(points, target)
    assert exact.info.value_error < 1e-9
    assert mass_error(ts.transport(points, target, tol=1e-5, value_tol=0.1)) <= 1e-5
    plan = ts.transport(points, target, tol=0.9, value_tol=1e-7)
    assert plan.cost.item() == close_to(exact.cost, 2e-7)
    with pytest.raises(ts.ConvergenceError, match=r"above tol=1e-30 and value_tol=0\.1"):
        ts.transport(points, target, tol=1e-30, value_tol=0.1)
    with pytest.raises(ts.ConvergenceError, match="before it met value_tol=1e-06"):
        ts.transport(points, target, value_tol=1e-6, max_iterations=1)


def test_a_tolerance_on_the_masses_reports_the_error_in_the_value():
    points, target = problem("horse", "matched", 300)
    plan = ts.transport(points, target, tol=0.3)
    error = 1 - plan.cost / ts.w2_squared(points, target)
    assert error / 2 < plan.info.value_error < 3 * error


def test_each_item_has_its_report():
    (points, spot), cube = problem("spot", "matched", 300), target_of("cube")[0]
    loss_fn = ts.W2Loss(value_tol=1e-2, on_empty="skip")
    loss_fn([points, points[:0], points[:1]], target=[spot, spot, cube])
    first, skipped, single = loss_fn.plan.infos
    alone = ts.transport(points, spot, value_tol=1e-2).info
    assert (first.value_error, first.iterations) == (alone.value_error, alone.iterations)
    assert skipped.converged and skipped.diagrams == 0 and single.value_error < 1e-9
    assert loss_fn.plan.info.value_error == first.value_error > 0


def test_other_derivatives():
    shape = shapes.target("scorpion")
    points, way = problem("scorpion", "uniform", 300)[0], rand(300, 3)
    inputs = [t.requires_grad_() for t in (points, 0.5 + rand(300), torch.tensor(shape.vertices))]
    found = []
    for value_tol in (None, 1e-3):
        target = ts.MeshDensity(inputs[2], shape.faces)
        value = ts.w2_squared(points, target, inputs[1], value_tol=value_tol)
        gradients = grad(value, inputs, create_graph=True)
        found.append((gradients, grad(gradients[0], inputs[:2], way)))
    for exact, loose in zip(found[0][0], found[1][0], strict=True):
        assert (loose - exact).norm() < 0.1 * exact.norm()
    assert_close(found[0][1], found[1][1], 1e-9)  # the solve is finished for these


def test_a_hessian_product_reports_a_solve_that_it_cannot_finish(monkeypatch):
    monkeypatch.setattr("torch_sdot._autograd.evaluation.MAX_ITERATIONS", 1)
    points, target = problem("spot", "matched", 300)
    for on_failure, report in [
        ("raise", pytest.raises(ts.ConvergenceError, match="needs the exact plan")),
        ("warn", pytest.warns(RuntimeWarning, match="needs the exact plan")),
    ]:
        value = ts.w2_squared(points.requires_grad_(), target, value_tol=0.1, on_failure=on_failure)
        (gradient,) = grad(value, points, create_graph=True)
        with report:
            grad(gradient.sum(), points)


@pytest.mark.parametrize("fullgraph", [False, True])
def test_keys_and_compilation(fullgraph):
    torch.compiler.reset()
    points, target = problem("spot", "matched", 300)
    loss_fn = ts.W2Loss(value_tol=1e-2, max_key_bytes=100_000)
    compiled = torch.compile(loss_fn, fullgraph=fullgraph, backend="aot_eager")
    exact, slope = value_and_gradient(ts.W2Loss(target), points)
    for key in (0, 1, 0):
        cloud = (points + 1e-5 * rand(300, 3)).requires_grad_()
        value = compiled(cloud, target=[target], keys=[key])
        assert value.item() == close_to(exact, 2e-2) and loss_fn.plan.info.mass_error > 0.01
        assert (grad(value, cloud)[0] - slope).norm() < 0.2 * slope.norm()
    assert loss_fn.plan.info.warm_started


@pytest.mark.parametrize("name", ["text", "feet"])
def test_errors_do_not_pile_up_over_warm_starts(name):
    points, target = problem(name, "uniform", 300)
    points = (0.3 * points).requires_grad_()
    loose, exact = ts.W2Loss(target, value_tol=1e-2), ts.W2Loss(target, 1e-4)
    optimizer = torch.optim.Adam([points], lr=0.02)
    for _ in range(120):
        optimizer.zero_grad()
        value = loose(points)
        assert value.item() == close_to(exact(points).item(), 2e-2)
        value.backward()
        optimizer.step()


def test_newton_descends(image):
    points, loss_fn = rand(100, 2).requires_grad_(), ts.W2Loss(image, value_tol=1e-3)
    optimizer = ts.optim.NewtonCG([points])
    for _ in range(6):
        optimizer.step(lambda: loss_fn(points))
    best = ts.w2_squared(ts.blue_noise(image, 100).points, image)
    assert ts.w2_squared(points, image) < 1.1 * best


def test_threads_change_no_bit():
    points, found = problem("castle", "uniform", 2100)[0], []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        loss_fn = ts.W2Loss(shapes.target("castle").density(), value_tol=1e-2)
        found.append(value_and_gradient(loss_fn, points))
    assert all(map(torch.equal, *found))


@pytest.mark.parametrize("value_tol", [0, 1, -1e-2, float("nan"), "loose", torch.tensor(0.1)])
def test_bad_tolerances(image, value_tol):
    with pytest.raises((ValueError, TypeError), match="value_tol must"):
        ts.W2Loss(value_tol=value_tol)
    with pytest.raises((ValueError, TypeError), match="value_tol must"):
        ts.wasserstein(rand(3, 2), image, value_tol=value_tol)
