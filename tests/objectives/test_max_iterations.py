"""A solve that is cut short, and what a solve reports of its starts."""

import pytest
import torch
from scipy.spatial.transform import Rotation

import torch_sdot as ts
from problems import hard, hard_meshes, hard_volumes, runs, shapes, workloads
from support import close_to, mass_error, rand, scalars, value_and_gradient

TEXT = workloads.image("text")


@pytest.mark.parametrize("name", ["text", "castle", "knot", "shell"])
@pytest.mark.parametrize("trim_points", [0, 0.2])
def test_the_limit_counts_the_steps_of_all_levels(name, trim_points):
    target = TEXT if name == "text" else shapes.target(name).density()
    points = rand(150, 2 if name == "text" else 3)
    free = ts.transport(points, target, trim_points=trim_points)
    steps = free.info.iterations
    assert ts.w2_squared(points, target, trim_points=trim_points, max_iterations=steps) == free.cost
    for limit in (1, steps // 2, steps - 2):
        with pytest.raises(ts.ConvergenceError, match=f"reached max_iterations={limit} ") as caught:
            ts.transport(points, target, trim_points=trim_points, max_iterations=limit)
        info = caught.value.plan.info
        assert info.iterations == limit and not info.converged
        assert info.mass_error == caught.value.residual > 1e-12


def test_the_reported_error_is_that_of_the_cells():
    with pytest.warns(RuntimeWarning, match="reached max_iterations=6 "):
        plan = ts.transport(rand(300, 2), TEXT, max_iterations=6, on_failure="warn")
    assert plan.info.mass_error == close_to(mass_error(plan), 1e-12)
    assert plan.cell_masses.sum().item() == close_to(1, 1e-12)


def hard_case(seed):
    if seed % 3 == 0:
        problem = hard.problem(seed, 200)
        return problem, ts.ImageDensity(problem.image, **problem.options)
    if seed % 3 == 1:
        problem = hard_meshes.problem(seed, 200)
        return problem, ts.MeshDensity(problem.vertices, problem.faces, **problem.values)
    problem = hard_volumes.problem(seed, 60)
    return problem, ts.VolumeDensity(problem.volume, **problem.options)


@pytest.mark.filterwarnings("ignore:the solve reached max_iterations")
@pytest.mark.parametrize("limit", [1, 4])
@pytest.mark.parametrize("trimmed", [False, True])
def test_the_best_plan_is_finite(limit, trimmed):
    stopped = 0
    for seed in range(90):
        problem, target = hard_case(seed)
        shares = runs.shares(seed, trimmed, of_target=seed % 3 == 1)
        points, masses = torch.tensor(problem.points), torch.tensor(problem.masses)
        loss_fn = ts.W2Loss(
            target,
            max_iterations=limit,
            on_failure="warn",
            trim_points=shares[0],
            trim_target=shares[1],
        )
        for cloud in (points, points + 0.01 * torch.randn_like(points)):
            value, gradient = value_and_gradient(lambda z, f=loss_fn, m=masses: f(z, m), cloud)
            assert 0 <= value < torch.inf and gradient.isfinite().all(), problem.name
            assert loss_fn.plan.info.iterations <= limit
            stopped += not loss_fn.plan.info.converged
    assert stopped > 50


def test_a_module_goes_on_from_its_best_plan():
    points, loss_fn = rand(300, 2), ts.W2Loss(TEXT, max_iterations=8, on_failure="warn")
    with pytest.warns(RuntimeWarning, match="reached max_iterations=8 "):
        values = [loss_fn(points + 1e-6 * k) for k in reversed(range(8))]
    assert loss_fn.plan.info.converged
    assert values[-1].item() == close_to(ts.w2_squared(points, TEXT), 1e-12)


@pytest.mark.filterwarnings("ignore:the solve reached max_iterations")
@pytest.mark.parametrize(
    ("name", "cloud", "limit", "keyed"),
    [
        *[("text", "uniform", 3, keyed) for keyed in (False, True)],
        *[("castle", "uniform", 3, keyed) for keyed in (False, True)],
        *[("shell", "cluster", 1, keyed) for keyed in (False, True)],
        ("castle", "grid", 30, False),  # what a key keeps is too coarse for points that tie
    ],
)
def test_calls_on_the_same_points_finish_the_solve(name, cloud, limit, keyed):
    target = TEXT if name == "text" else shapes.target(name).density()
    points = rand(300, 2)
    if name != "text":
        points = torch.from_numpy(shapes.cloud(cloud, 300, shapes.target(name)))
    tol = 1e-3 if keyed else None  # what a key keeps is in single precision
    loss_fn, reports = ts.W2Loss(target, tol, max_iterations=limit, on_failure="warn"), []
    while len(reports) < 60 and not any(reports):
        if keyed:
            loss_fn(points[:1], keys="another")
        value = loss_fn(points, keys="this" if keyed else None)
        reports.append(loss_fn.plan.info.converged)
    assert reports[-1] and not reports[0]
    assert value.item() == close_to(ts.w2_squared(points, target), 1e-5 if keyed else 1e-9)


def test_a_plan_that_was_cut_short_is_not_taken_for_the_answer():
    points, loss_fn = rand(300, 2), ts.W2Loss(TEXT, max_iterations=2, on_failure="warn")
    with pytest.warns(RuntimeWarning):
        loss_fn(points)
    loss_fn.max_iterations = 1000
    assert loss_fn(points).item() == close_to(ts.w2_squared(points, TEXT), 1e-12)


def test_the_limit_holds_when_compiled():
    loss_fn = ts.W2Loss(TEXT, max_iterations=3)
    with pytest.raises(ts.ConvergenceError, match="reached max_iterations=3 "):
        torch.compile(loss_fn, fullgraph=True, backend="aot_eager")(rand(300, 2))


def test_a_huge_limit_is_no_limit():
    points = rand(50, 2)
    assert ts.w2_squared(points, TEXT, max_iterations=10**30) == ts.w2_squared(points, TEXT)


@pytest.mark.parametrize("limit", [0, -1, 2.5, None, "10"])
def test_bad_limits(limit):
    with pytest.raises((ValueError, TypeError), match="max_iterations must be"):
        ts.W2Loss(TEXT, max_iterations=limit)
    with pytest.raises((ValueError, TypeError), match="max_iterations must be"):
        ts.transport(rand(5, 2), TEXT, max_iterations=limit)


def test_a_dropped_warm_start_is_reported(tmp_path):
    points, loss_fn, reports = rand(300, 2), ts.W2Loss(TEXT), []
    clouds = points, points + 1e-4 * rand(300, 2), points.flip(0), points[:100]
    with ts.TensorBoardLogger(tmp_path) as logger:
        for step, cloud in enumerate(clouds):
            loss_fn(cloud)
            logger.log(step, loss_fn)
            reports.append((loss_fn.plan.info.warm_started, loss_fn.plan.info.warm_start_dropped))
            assert not loss_fn.plan.info.used_fallback
    assert reports == [(False, False), (True, False), (False, True), (False, False)]
    assert list(scalars(tmp_path, "solver/warm_start_dropped")) == [0, 0, 1, 0]


def test_a_fallback_is_reported(tmp_path):
    """Ties are foreseen along the axes only, so the turned problem has to start again."""
    shape, plans = shapes.target("castle"), []
    points = shapes.cloud("grid", 216, shape)
    with ts.TensorBoardLogger(tmp_path) as logger:
        for step, angles in enumerate([(0, 0, 0), (0.3, 0.5, 0.7)]):
            turn = Rotation.from_rotvec(angles).as_matrix()
            target = ts.MeshDensity(shape.vertices @ turn, shape.faces)
            plans.append(ts.transport(torch.from_numpy(points @ turn), target))
            logger.log(step, plans[-1])
    assert [plan.info.used_fallback for plan in plans] == [False, True]
    assert list(scalars(tmp_path, "solver/used_fallback")) == [0, 1]
    assert plans[1].cost.item() == close_to(plans[0].cost, 1e-9)
