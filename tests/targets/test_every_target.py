"""What every target must do, at every power and with every kind of trimming that it takes.

A new target needs one entry in `TARGETS`.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ot
import pytest
import torch
from scipy.ndimage import map_coordinates
from torch import nn
from torch.autograd import grad

import torch_sdot as ts
from support import (
    assert_close,
    check_as_a_module,
    close_to,
    offsets,
    quadrature,
    rand,
    value_and_gradient,
)

SHEARED = [[0.1, 0.05, -0.2, 0.7], [0.3, -0.1, 0.05, 0.2], [0.05, 0.2, 0.1, -0.1], [0, 0, 0, 1]]
CORNERS = torch.rand(8, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(2))
VALUES = 0.3 + CORNERS.flip(0)[:, 0]


class Target(NamedTuple):
    make: Callable  # from the tensor that can be learnt
    learnt: torch.Tensor
    is_solid: bool = False
    takes_balls: bool = True


def image(*arguments, periodic=False):
    def make(pixels):
        return ts.ImageDensity(pixels, *arguments, periodic=periodic)

    return Target(make, 0.2 + CORNERS.view(4, 6))


def volume(interpolation, shape):
    def make(voxels):
        return ts.VolumeDensity(voxels, None, interpolation, affine=SHEARED)

    return Target(make, 0.2 + CORNERS.flatten()[: np.prod(shape)].view(shape), is_solid=True)


def periodic_volume(interpolation, periodic):
    def make(voxels):
        return ts.VolumeDensity(voxels, (0, 1, 0.9, 0, 0, 0.7), interpolation, periodic=periodic)

    return Target(make, 0.2 + CORNERS.flatten()[:12].view(2, 2, 3), is_solid=True)


def box(periodic):
    d = len(periodic)
    return Target(
        lambda high: ts.Box([0.1] * d, high, periodic=periodic), 0.7 + CORNERS[0, :d] / 3, d == 3
    )


def extent(interpolation, periodic=False):
    def make(sides):
        return ts.ImageDensity(0.2 + CORNERS.view(4, 6), sides, interpolation, periodic=periodic)

    return Target(make, torch.tensor([0.9, 0.1, 0.05, 0.8]).double())


def affine():
    def make(matrix):
        return ts.VolumeDensity(0.2 + CORNERS.view(2, 3, 4), affine=matrix)

    return Target(make, torch.tensor(SHEARED, dtype=torch.float64), is_solid=True)


def mesh(corners, d, learnt="vertices"):
    """A strip of faces that may overlap, and one apart from it."""
    faces = torch.tensor([0, 1, 2, 8 - corners])[:, None] + torch.arange(corners)
    given = {"vertices": CORNERS[:, :d].clone()}
    given |= {"face_values": VALUES[:4]} if learnt == "face_values" else {"vertex_values": VALUES}

    def make(tensor):
        return ts.MeshDensity(faces=faces, **given | {learnt: tensor})

    return Target(make, given[learnt], is_solid=corners == 4, takes_balls=corners < 4)


def cloud(d):
    return Target(lambda a: ts.MeshDensity.from_points(CORNERS[:, :d], masses=a), VALUES)


TARGETS = {
    "image": image((0, 1, 0.7, 0)),
    "pixels": image((1.1, -0.1, 0, 0.8), "nearest"),
    "torus": image((0, 1, 0.7, 0), periodic=True),
    "cylinder": image((0, 1, 0, 1), "nearest", periodic=(False, True)),
    "extent": extent("bilinear"),
    "periods": extent("nearest", periodic=True),
    "plane curve": mesh(2, 2),
    "space curve": mesh(2, 3, "vertex_values"),
    "plane mesh": mesh(3, 2),
    "surface": mesh(3, 3),
    "vertex values": mesh(3, 3, "vertex_values"),
    "face values": mesh(3, 3, "face_values"),
    "plane cloud": cloud(2),
    "cloud": cloud(3),
    "tetrahedra": mesh(4, 3),
    "tetrahedra's values": mesh(4, 3, "face_values"),
    "volume": volume("trilinear", (3, 2, 3)),
    "column": volume("trilinear", (1, 3, 1)),
    "voxels": volume("nearest", (3, 2, 3)),
    "affine": affine(),
    "periodic volume": periodic_volume("trilinear", True),
    "slab": periodic_volume("nearest", (False, True, True)),
    "rectangle": box((True, False)),
    "box": box((False, False, False)),
    "periodic box": box((True, True, True)),
}
STEP = 1e-6  # of finite differences
POWERS = [2, 1, 1.5, 3]
TRIMS = [(0, 0), (0.3, 0), (0, 0.4), (0.3, 0.6)]


def is_refused(target, p, trim_target):
    return (target.is_solid and p != 2) or (trim_target and not target.takes_balls)


def cases(powers=POWERS, trims=TRIMS, refused=False):
    found = [
        pytest.param(target, {"p": p, "trim_points": a, "trim_target": b}, id=f"{name}-{p}-{a}-{b}")
        for (name, target), p, (a, b) in itertools.product(TARGETS.items(), powers, trims)
        if bool(is_refused(target, p, b)) == refused
    ]
    return pytest.mark.parametrize(("target", "options"), found)


def problem(target, n):
    density = target.make(target.learnt)
    return density, 1.2 * rand(n, density().dimension) - 0.1, 0.5 + rand(n)


def as_grid(density):
    """A box as an image or a volume of a few equal values."""
    if not isinstance(density, ts.Box):
        return density
    d, extent = len(density.low), torch.stack([density.low, density.high], 1).flatten()
    kind = ts.ImageDensity if d == 2 else ts.VolumeDensity
    return kind(torch.ones([5 - d] * d), extent, "nearest", periodic=density.periodic)


def discretised(density, points):
    """Masses at places that stand for the target, and their distances to the points."""
    density = as_grid(density)
    if isinstance(density, ts.ImageDensity):
        places, weights = quadrature(density, 12)
        return places, weights, offsets(places, points, density).norm(dim=-1)
    if isinstance(density, ts.VolumeDensity):
        shape = torch.tensor(density.volume.shape)
        fine = (6 * shape).clamp(min=12)
        indices = (torch.cartesian_prod(*map(torch.arange, fine)).double() + 0.5) * shape / fine
        values = density.volume.numpy()
        for axis, wraps in enumerate(density.periodic[::-1]):
            widths = [(k == axis,) * 2 for k in range(3)]
            values = np.pad(values, np.array(widths, int), "wrap" if wraps else "edge")
        order = int(density.interpolation == "trilinear")
        weights = torch.tensor(map_coordinates(values, indices.T + 0.5, order=order))
        places = nn.functional.pad(indices - 0.5, (0, 1), value=1) @ density.affine[:3].T
        periods, ways = (density.affine[:3, :3] * shape).sum(1), places[:, None] - points
        ways -= torch.tensor(density.periodic) * periods * (ways / periods).round()
        return places, weights / weights.sum(), ways.norm(dim=-1)
    else:
        faces, sides = density.faces, density.faces.shape[1] - 1
        cuts = (
            torch.quasirandom.SobolEngine(sides, True, 0)
            .draw(1024, dtype=torch.float64)
            .sort()
            .values
        )
        shares = nn.functional.pad(nn.functional.pad(cuts, (1, 0)), (0, 1), value=1).diff()
        corners = density.vertices[faces]
        places = (shares @ corners).flatten(0, 1)
        weights = torch.linalg.svdvals(corners[:, 1:] - corners[:, :1]).prod(-1)[:, None]
        if density.vertex_values is None:
            weights = (weights * density.face_values[:, None]).expand(-1, 1024)
        else:
            weights = weights * density.vertex_values[faces] @ shares.T
    return places, weights.flatten() / weights.sum(), torch.cdist(places, points)


@cases()
def test_against_pot(target, options):
    density, points, masses = problem(target, 7)
    places, weights, distances = discretised(density, points)
    costs, (a, b) = (
        distances.numpy().T ** options["p"],
        (options["trim_points"], options["trim_target"]),
    )
    bounds = (masses / masses.sum()).numpy() / (1 - a), weights.numpy() / (1 - b)
    pairs = ot.partial.partial_wasserstein(*bounds, costs, m=1 - 1e-12, numItermax=10**7)
    plan = ts.transport(points, density, masses, **options)
    assert plan.cost.item() == close_to((pairs * costs).sum(), 8e-3)
    assert_close(plan.cell_masses.numpy(), pairs.sum(1), 0.01)
    held = torch.bincount(1 + plan.assign(places), weights, 8)
    assert_close(held, torch.cat([torch.tensor([b]), (1 - b) * plan.cell_masses]), 0.015)


@cases(refused=True)
def test_refusals(target, options):
    with pytest.raises(ValueError, match="not available for"):
        ts.transport(*problem(target, 4)[1::-1], **options)


def derivatives(target, options, tensors, directions):
    """The cost, its gradient, and its Hessian product in the tensors that have a direction."""
    z, m, learnt = tensors = [tensor.clone().requires_grad_() for tensor in tensors]
    value = ts.wasserstein(z, target.make(learnt), m, 1e-11, **options)
    gradients = grad(value, tensors, create_graph=True)
    return (
        value,
        gradients,
        grad(gradients[: len(directions)], tensors[: len(directions)], directions),
    )


@cases()
def test_derivatives_against_differences(target, options):
    tensors, step = [*problem(target, 7)[1:], target.learnt], STEP
    directions = [torch.randn_like(tensor) for tensor in tensors]
    twice = range(3 if options["p"] == 2 else 2)

    def at(moved, length):
        pairs = enumerate(zip(tensors, directions, strict=True))
        there = [tensor + length * way * (k in moved) for k, (tensor, way) in pairs]
        return derivatives(target, options, there, directions[: len(twice)])

    _, gradients, products = at([], 0)
    for k in range(3):
        slope = (at([k], step)[0] - at([k], -step)[0]) / (2 * step)
        scale = gradients[k].norm() * directions[k].norm()
        assert abs(slope - (gradients[k] * directions[k]).sum()) <= 1e-6 * scale + 1e-9
    scale = torch.cat([product.flatten() for product in products]).norm()
    ahead, behind = at(twice, step)[1], at(twice, -step)[1]
    for k, product in enumerate(products):
        assert ((ahead[k] - behind[k]) / (2 * step) - product).norm() < 1e-4 * scale


@cases()
def test_the_plan_has_derivatives(target, options):
    _, points, masses = problem(target, 7)
    tensors = [points, masses, target.learnt][: 3 if options["p"] == 2 else 2]
    ways, weights = [torch.randn_like(tensor) for tensor in tensors], rand(4, *points.shape)

    def outputs(z, m, learnt=target.learnt):
        plan = ts.transport(z, target.make(learnt), m, 1e-11, **options)
        held = plan.cell_masses[:, None]
        radii = plan.radii.clamp(max=10)[:, None]
        fields = held * plan.barycenters, held, plan.potentials[:, None], radii
        return torch.stack([(a * b).sum() for a, b in zip(fields, weights, strict=True)])

    ahead, behind = (
        outputs(*(t + h * way for t, way in zip(tensors, ways, strict=True))) for h in (STEP, -STEP)
    )
    tensors = [tensor.clone().requires_grad_() for tensor in tensors]
    for output, expected in zip(outputs(*tensors), (ahead - behind) / (2 * STEP), strict=True):
        slopes = grad(output, tensors, retain_graph=True, materialize_grads=True)
        slope = sum((a * b).sum() for a, b in zip(slopes, ways, strict=True))
        assert slope.item() == pytest.approx(expected.item(), rel=1e-4, abs=1e-5)


def field_for(density):
    """Its name, a field with two channels, and a target whose values are times the first."""
    if isinstance(density, ts.ImageDensity):
        field = 0.1 + rand(*density.image.shape, 2)
        same = density.extent, density.interpolation
        return (
            "values",
            field,
            ts.ImageDensity(density.image * field[..., 0], *same, periodic=density.periodic),
        )
    if isinstance(density, ts.VolumeDensity):
        field = 0.1 + rand(*density.volume.shape, 2)
        values = density.volume * field[..., 0]
        same = {"affine": density.affine, "periodic": density.periodic}
        return "values", field, ts.VolumeDensity(values, None, density.interpolation, **same)
    name = "face_values" if density.vertex_values is None else "vertex_values"
    field = 0.1 + rand(len(getattr(density, name)), 2)
    values = {name: getattr(density, name) * field[:, 0]}
    return name, field, ts.MeshDensity(density.vertices, density.faces, **values)


@cases([2])
def test_averages(target, options):
    density, points, masses = problem(target, 7)
    density = as_grid(density)
    name, field, product = field_for(density)
    plan = ts.transport(points, density, masses, **options)
    places, _, _ = discretised(density, points)
    owners, held = 1 + plan.assign(places), plan.cell_masses
    expected = torch.bincount(owners, discretised(product, points)[1], 8)
    found = held * plan.average(**{name: field})[:, 0]
    assert_close(found / found.sum(), expected[1:] / expected[1:].sum(), 0.025)
    assert_close(plan.average(**{name: 0 * field[..., 0] - 3}), -3.0 * (held > 0), 1e-14)

    def means(z, m, f):
        return ts.transport(z, density, m, 1e-11, **options).average(**{name: f})

    inputs = [tensor.requires_grad_() for tensor in (points, masses, field - 0.5)]
    assert torch.autograd.gradcheck(
        means, inputs, atol=1e-5, rtol=1e-4, fast_mode=True, check_forward_ad=True
    )


@cases([2], [(0, 0)])
def test_every_objective_by_every_route(target, options):
    def total(z, m, learnt=target.learnt):
        density = target.make(learnt)
        dual = ts.dual_objective(z, m / 50, density, m)
        return torch.stack([ts.w2_squared(z, density, m), ts.voronoi_energy(z, density), dual])

    inputs = [t.clone().requires_grad_() for t in (*problem(target, 5)[1:], target.learnt)]
    assert torch.autograd.gradcheck(total, inputs, atol=1e-7, rtol=1e-5, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(
        total, inputs, atol=1e-6, rtol=1e-5, check_fwd_over_rev=True, check_batched_grad=True
    )


@cases([1.5], [(0, 0)])
def test_other_powers_refuse_the_second_order_in_the_target(target, options):
    z, learnt = (t.clone().requires_grad_() for t in (problem(target, 5)[1], target.learnt))
    plan = ts.transport(z, target.make(learnt), **options)
    gradients = grad(plan.cost, (z, learnt), create_graph=True)
    for k, tensor in [(0, learnt), (1, z), (1, learnt)]:
        with pytest.raises(NotImplementedError, match="for p other than 2"):
            grad(gradients[k].square().sum(), tensor, retain_graph=True)
    with pytest.raises(NotImplementedError, match="only available for p = 2"):
        plan.average(learnt)


@cases([2 + 1e-15])
def test_curved_cells_agree_with_straight_ones(target, options):
    tensors = [*problem(target, 30)[1:], target.learnt]
    directions = [torch.randn_like(tensor) for tensor in tensors[:2]]
    curved, straight = (
        derivatives(target, options | {"p": p}, tensors, directions) for p in (options["p"], 2)
    )
    assert curved[0].item() == close_to(straight[0].item(), 1e-10)
    for ours, expected in zip([*curved[1], *curved[2]], [*straight[1], *straight[2]], strict=True):
        assert (ours - expected).norm() <= 1e-6 * expected.norm()


@cases(trims=TRIMS[:2])
def test_a_point_without_mass_has_the_one_sided_derivative(target, options):
    density, points, masses = problem(target, 8)
    masses[0] = 0

    def value_at(m):
        return ts.wasserstein(points, density, m, **options)

    value, gradient = value_and_gradient(value_at, masses)
    masses[0] = step = 1e-9 if target.is_solid else 1e-5  # the slope changes as a root of it
    assert (value_at(masses) - value).item() / step == pytest.approx(gradient[0].item(), abs=2e-4)


@cases([2, 1, 3], TRIMS[::3])
def test_warm_starts_agree_with_cold_ones(target, options):
    density, points, masses = problem(target, 60)
    first, moved = ts.transport(points, density, masses, **options), points + 1e-4 * points.flip(0)
    warm, cold = (
        ts.transport(moved, density, masses, warm_start=s, **options) for s in (first, None)
    )
    assert warm.info.warm_started and warm.info.diagrams < cold.info.diagrams
    assert warm.cost.item() == close_to(cold.cost.item(), 1e-9)


@cases([2, 1], TRIMS[:1])
def test_no_bit_depends_on_threads_or_on_what_the_target_has_served(target, options):
    _, points, masses = problem(target, 500 if options["p"] == 2 else 100)
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        learnt = target.learnt.clone().requires_grad_()
        density = target.make(learnt)
        for size, p in [(700, 2), (5, options["p"])] if threads > 1 else []:
            ts.wasserstein(rand(size, points.shape[1]), density, p=p)
        loss_fn = ts.WassersteinLoss(density, **options)
        values = [loss_fn(points, masses), loss_fn(points + 1e-4 * points.flip(0), masses)]
        plan = loss_fn.plan
        results.append([*values, plan.barycenters, plan.hvp(points), *grad(values[1], learnt)])
    assert all(map(torch.equal, *results))


@cases([2], TRIMS[:1])
def test_as_a_module(target, options):
    check_as_a_module(target.make(nn.Parameter(target.learnt.clone())), problem(target, 9)[1])
