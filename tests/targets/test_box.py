"""Boxes, periodic volumes and balls. `test_every_target.py` has POT and the derivatives."""

import math
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_sdot as ts
from problems import runs, shapes
from support import assert_close, close_to, lattice, mass_error, rand

TORUS = ts.Box((0, 0, 0), (1, 1, 1), periodic=True)
CUBE = ts.Box((0, 0, 0), (1, 1, 1))


@pytest.mark.parametrize(("name", "cost"), [("cubic", 1 / 4), ("bcc", 19 / 128), ("fcc", 3 / 32)])
@pytest.mark.parametrize("repeats", [1, 2, 7])
@pytest.mark.parametrize("shift", [0, 0.3, -5.5])
def test_crystals_on_the_torus(name, cost, repeats, shift):
    points = (lattice(name, repeats) + shift).requires_grad_()
    plan = ts.transport(points, TORUS)
    assert plan.cost.item() == close_to(cost / repeats**2, 1e-11) and mass_error(plan) < 1e-11
    assert_close(plan.barycenters, points, 1e-11)
    assert_close(plan.hvp(torch.ones_like(points)), torch.zeros_like(points), 1e-10)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("periodic", [False, True])
def test_balls_that_do_not_touch(d, periodic):
    """In a periodic box, they straddle its corner and its side."""
    box = ts.Box([0] * d, [2] * d, periodic=periodic)
    points = torch.tensor([[0.5] * d, [1.4] * d]).double() - 0.45 * periodic
    masses, unit = torch.tensor([1.0, 2]).double() / 3, math.pi * (1 if d == 2 else 4 / 3)
    plan = ts.transport(points, box, masses, trim_target=0.95)
    radii = (0.05 * 2**d * masses / unit) ** (1 / d)
    assert_close(plan.radii, radii, 1e-12)
    assert plan.cost.item() == close_to(d / (d + 2) * masses @ radii**2, 1e-11)
    assert_close(plan.second_moments, radii[:, None, None] ** 2 / (d + 2) * torch.eye(d), 1e-11)
    assert ts.transport(points, box).radii.tolist() == [math.inf] * 2


@pytest.mark.parametrize(("zeros", "share"), [(1, 1 / 2), (2, 1 / 4), (3, 1 / 8)])
def test_a_ball_on_a_side_an_edge_or_a_corner(zeros, share):
    point = torch.tensor([[0.0] * zeros + [0.5] * (3 - zeros)]).double()
    plan = ts.transport(point, CUBE, trim_target=1 - share * 4 / 3 * math.pi * 0.4**3)
    assert plan.radii.item() == close_to(0.4, 1e-12)
    assert_close(plan.barycenters, point.where(point > 0, 3 / 8 * 0.4), 1e-12)


@pytest.mark.parametrize("distance", [0.1, 3, 100])
def test_a_ball_that_reaches_in_from_outside(distance):
    depth = 1e-3
    radius = distance + depth
    cap = math.pi * depth**2 * (3 * radius - depth) / 3
    plan = ts.transport(
        torch.tensor([[0.5, -distance, 0.5]], dtype=torch.float64), CUBE, trim_target=1 - cap
    )
    assert plan.radii.item() == pytest.approx(radius, abs=1e-10)


@pytest.mark.parametrize("periodic", [False, True, (True, False, False)])
def test_closed_forms_agree_with_quadrature(periodic):
    values = torch.ones(3, 4, 5).double()
    values[0, 0, 0] += 1e-14
    points, v = rand(2, 40, 3)
    exact, other = (
        ts.transport(points, ts.VolumeDensity(each, (0, 1) * 3, periodic=periodic), trim_target=0.6)
        for each in (values.round(), values)
    )
    assert_close(
        [exact.cost, exact.radii, exact.barycenters],
        [other.cost, other.radii, other.barycenters],
        1e-11,
    )
    assert_close(exact.hvp(v), other.hvp(v), 1e-10)


@pytest.mark.parametrize("trim", [0, 0.5])
@pytest.mark.parametrize("interpolation", ["trilinear", "nearest"])
def test_rolling_a_periodic_volume_moves_its_plan(interpolation, trim):
    values, points = 0.05 + rand(3, 4, 5), rand(12, 3)
    shift = torch.tensor([2 / 5, 1 / 4, -1 / 3], dtype=torch.float64)
    plans = [
        ts.transport(
            z, ts.VolumeDensity(v, (0, 1) * 3, interpolation, periodic=True), trim_target=trim
        )
        for z, v in ((points, values), (points + shift, values.roll((-1, 1, 2), (0, 1, 2))))
    ]
    assert plans[1].cost.item() == close_to(plans[0].cost.item(), 1e-11)
    assert_close(plans[1].barycenters - shift, plans[0].barycenters, 1e-10)
    places = 3 * rand(500, 3) - 1
    assert torch.equal(plans[1].assign(places + shift), plans[0].assign(places))


@pytest.mark.parametrize("cloud", [*shapes.CLOUDS, *shapes.COLLAPSED_CLOUDS])
@pytest.mark.parametrize("periodic", [False, True, (True, True, False)], ids=str)
@pytest.mark.parametrize("trim", [0, 0.7])
def test_every_cloud(cloud, periodic, trim):
    points = torch.from_numpy(shapes.cloud(cloud, 150, shapes.target("flat"))).double()
    loss_fn = ts.W2Loss(ts.Box((0, 0, 0), (1, 1, 1), periodic=periodic), 1e-6, trim_target=trim)
    before = loss_fn(points)
    assert mass_error(plan := loss_fn.plan) < 1e-6
    assert loss_fn(points + 0.01 * (plan.barycenters - points)) < before * (1 + 1e-9)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(
    "trims",
    [{}, {"trim_target": 0.6}, {"trim_points": 0.2}, {"trim_points": 0.2, "trim_target": 0.6}],
    ids=str,
)
def test_stored_potentials_resume_a_solve(d, trims):
    box, points = ts.Box([0] * d, [3] * d, periodic=[True] + [False] * (d - 1)), 3 * rand(2, 300, d)
    first = ts.transport(points, box, **trims)
    for stored in (first.potentials.clone(), first.potentials + 5):
        again = ts.transport(points, box, warm_start=stored, **trims)
        assert again.info.warm_started and again.info.iterations <= 2
        assert_close(again.cost, first.cost, 1e-12)
    listed = ts.transport(list(points), box, warm_start=list(first.potentials), **trims)
    assert listed.info.warm_started
    assert_close(ts.transport(points, box, warm_start=rand(300), **trims).cost, first.cost, 1e-12)


@pytest.mark.parametrize("trimmed", [False, True])
@pytest.mark.parametrize("first", [1, 11, 41])
def test_random_hard_boxes(first, trimmed):
    for seed in range(first, first + 10):
        assert all(info.converged for info in runs.hard_box(seed, 150, trimmed=trimmed))


def test_balls_keep_their_digits_in_flat_voxels():
    assert all(info.mass_error < 1e-10 for info in runs.hard_volume(24, 100, trimmed=True))


def test_bad_potentials_as_a_start():
    for message, given in {"warm_start has shape": rand(4), "must be finite": rand(5) / 0}.items():
        with pytest.raises(ValueError, match=message):
            ts.transport(rand(5, 3), CUBE, warm_start=given)


@pytest.mark.parametrize(
    "target", [CUBE, TORUS, ts.Box((0, 0), (1, 1)), shapes.target("cube").density()]
)
@pytest.mark.parametrize("trim", [0, 0.5])
def test_a_point_that_loses_or_gains_its_mass_keeps_the_warm_start(target, trim):
    points, masses = rand(1000, target().dimension), torch.ones(1000).double()
    plan = cold = ts.transport(points, target, masses, trim_target=trim)
    for mass in (0, 1):
        masses[17] = mass
        plan = ts.transport(points, target, masses, warm_start=plan, trim_target=trim)
        assert plan.info.warm_started and plan.info.iterations < min(12, cold.info.iterations)
        assert mass_error(plan, masses) < 1e-9


def test_checkpoints():
    stored = torch.load(Path(__file__).parents[1] / "formats" / "boxes_5.pt", weights_only=False)
    for each in stored:
        bare, box = ts.W2Loss(), ts.W2Loss(ts.Box([0] * (d := each["points"].shape[1]), [1] * d))
        bare.load_state_dict(each["state"])
        if isinstance(each["loss"].density, ts.Box):
            box.load_state_dict(each["state"])
            assert repr(box) == repr(each["loss"])
        else:
            with pytest.raises(RuntimeError, match="is no Box"):
                box.load_state_dict(each["state"])
        for loss_fn in (bare, each["loss"]):
            assert loss_fn(each["points"]).item() == close_to(each["value"], 1e-12)


def test_a_box_learns_its_size():
    box = ts.Box((0, 0, 0), nn.Parameter(torch.ones(3).double()))
    optimizer, points = ts.optim.NewtonCG(box.parameters()), 3 * lattice("cubic", 3) + 0.5
    for _ in range(8):
        optimizer.step(lambda: ts.w2_squared(points, box))
    # With t the side, each axis adds the mean of (t (k + 1/2) / 3 − k − 1/2)², and t² / 108.
    assert_close(box.high, torch.full((3,), 35 / 12), 1e-7)


BAD = {
    "two coordinates each": lambda: ts.Box((0, 0), (1, 1, 1)),
    "below high": lambda: ts.Box((0, 1), (1, 1)),
    "both finite": lambda: ts.Box((0, 0), (1, math.inf)),
    "two or three numbers": lambda: ts.Box(0, 1),
    "x, y and z": lambda: ts.Box((0, 0, 0), (1, 1, 1), periodic=(True, False)),
    "torch.stack": lambda: ts.Box((0, 0), (1, torch.ones((), requires_grad=True))),
    "turns or shears": lambda: ts.VolumeDensity(
        rand(2, 2, 2), affine=torch.ones(4, 4).triu(), periodic=True
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


@pytest.mark.parametrize("periodic", [(True, False, False), (True, True, False)], ids=str)
@pytest.mark.parametrize("distance", [1e4, 1e9, 1e15])
def test_distant_outliers_where_the_cloud_cannot_be_rescaled(periodic, distance):
    """The outlier's cell is the top layer of the box."""
    points = torch.cat([rand(99, 3), torch.tensor([[0.3, 0.6, distance]]).double()])
    plan = ts.transport(points, ts.Box((0, 0, 0), (1, 1, 1), periodic=periodic))
    assert mass_error(plan) < 1e-10
    assert plan.barycenters[-1, 2].item() == close_to(0.995, 1e-5)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("share", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize(("distance", "width"), [(0.3, 1), (5, 1), (50, 1), (50, 0.02)])
def test_the_tessellation_follows_a_shallow_cap(d, share, distance, width):
    box = ts.Box([0] * d, [1] * (d - 1) + [width])
    points = torch.tensor([[-distance, 0.4, 0.3 * width][:d]]).double()
    sizes = ts.transport(points, box, trim_target=1 - share).tessellation().sizes
    assert sizes.item() / (share * width) == close_to(1, 0.02)
