"""The plan of given potentials, and the geometry of cells."""

import itertools
import math

import numpy as np
import pytest
import pyvista
import torch
from scipy.spatial import ConvexHull
from torch import func
from torch.autograd import grad, gradcheck

import torch_sdot as ts
from problems import shapes
from support import assert_close, close_to, lattice, quadrature, rand

TORUS = ts.Box((0, 0, 0), (1, 1, 1), periodic=True)
CUBE = ts.Box((0, 0, 0), (1, 1, 1))
SHEARED = [[0.1, 0.05, -0.2, 0.7], [0.3, -0.1, 0.05, 0.2], [0.05, 0.2, 0.1, -0.1], [0, 0, 0, 1]]
GRIDS = {
    "rectangle": lambda: ts.Box((0, -1), (2, 1)),
    "cylinder": lambda: ts.ImageDensity(0.2 + rand(3, 4), (1, 0, 0.8, 0), periodic=(True, False)),
    "flat torus": lambda: ts.Box((0, 0), (1, 0.7), periodic=True),
    "cube": lambda: CUBE,
    "torus": lambda: TORUS,
    "slab": lambda: ts.VolumeDensity(0.2 + rand(2, 3, 4), periodic=(True, False, True)),
    "sheared": lambda: ts.VolumeDensity(0.2 + rand(2, 3, 4), affine=SHEARED),
}
each_grid = pytest.mark.parametrize("make", GRIDS.values(), ids=GRIDS)


def volume_of(target):
    return target().edges()[1].det().abs().item()


@pytest.mark.parametrize("p", [2, 1, 1.5])
@pytest.mark.parametrize("name", ["image", "torus", "knot", "cube", "mri_head"])
def test_laguerre_gives_back_the_plan_of_its_potentials(image, name, p):
    if name in ("torus", "mri_head") and p != 2:
        with pytest.raises(ValueError, match="not available for volumes"):
            ts.laguerre(rand(3, 3), rand(3), TORUS, p=p)
        return
    target = {"image": image, "torus": TORUS}.get(name)
    target = shapes.target(name).density() if target is None else target
    points, masses = rand(12, 2 if name == "image" else 3), 0.5 + rand(12)
    solved = ts.transport(points, target, masses, p=p)
    given = ts.laguerre(points, solved.potentials + 3, target, p=p)
    assert given.cost.item() == close_to(solved.cost.item(), 1e-6)
    assert_close(given.potentials, solved.potentials + 3, 0)
    assert_close(
        [given.cell_masses, given.barycenters], [solved.cell_masses, solved.barycenters], 1e-5
    )


@pytest.mark.parametrize(
    ("name", "p"), [("cylinder", 2), ("cylinder", 1.5), ("slab", 2), ("cube", 2)]
)
def test_laguerre_is_differentiable(name, p):
    target = GRIDS[name]()

    def outputs(z, w):
        plan = ts.laguerre(z, w, target, p=p)
        return plan.cost, plan.cell_masses, plan.barycenters, plan.potentials

    inputs = rand(5, target().dimension).requires_grad_(), (0.02 * rand(5)).requires_grad_()
    assert gradcheck(outputs, inputs, atol=1e-6, check_forward_ad=True)
    with pytest.raises(NotImplementedError, match="dual_objective has one"):
        ts.laguerre(*inputs, target).hvp(inputs[0])


def test_a_hidden_point_has_no_cell(tmp_path):
    plan = ts.laguerre(rand(5, 3), torch.tensor([0, 0, -9.0, 0, 0]), CUBE)
    cells = plan.tessellation()
    assert plan.cell_masses[2] == cells.sizes[2] == 0 and not (cells.pairs == 2).any()
    cells.save(tmp_path / "cells.vtu")
    assert_close(
        torch.tensor(pyvista.read(tmp_path / "cells.vtu").compute_cell_sizes()["Volume"]),
        cells.sizes,
        1e-9,
    )


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("n", [1, 2, 60])
def test_neighbours_on_a_torus_against_qhull(d, n):
    points, weights = rand(n, d), 0.1 * n ** (-2 / d) * rand(n)
    unwrapped = torch.randint(-2, 3, (n, d))
    torus = ts.Box([0] * d, [1] * d, periodic=True)
    cells = ts.laguerre(points + unwrapped, weights, torus).tessellation()
    shifts = torch.tensor([*itertools.product(range(-2, 3), repeat=d)])
    copies = (points + shifts[:, None]).flatten(0, 1)
    heights = copies.square().sum(1) - weights.repeat(len(shifts))
    hull = ConvexHull(torch.cat([copies, heights[:, None]], 1))
    lower, home = hull.simplices[hull.equations[:, d] < 0], len(shifts) // 2
    expected = {
        (a % n, b % n, *shifts[b // n].tolist())
        for simplex in lower.tolist()
        for a, b in itertools.permutations(simplex, 2)
        if a // n == home
    }
    i, j = cells.pairs.T
    rows = torch.cat([cells.pairs, cells.shifts + unwrapped[j] - unwrapped[i]], 1).tolist()
    found = {(a, b, *s) for a, b, *s in rows} | {(b, a, *(-x for x in s)) for a, b, *s in rows}
    assert len(found) == 2 * len(rows)
    # A point's own copies tie, and Qhull breaks the ties by facets without size.
    assert found <= expected and all(a == b or n < 3 for a, b, *_ in expected - found)
    assert cells.sizes.sum().item() == close_to(1, 1e-12)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize(
    ("name", "facets", "area"),
    [("cubic", 6, 6), ("bcc", 14, 3 / 4 * (1 + 2 * math.sqrt(3))), ("fcc", 12, 3 / math.sqrt(2))],
)
def test_the_cells_of_crystals(name, facets, area, repeats, dtype):
    """That of the body-centred lattice is Kelvin's, with flat faces."""
    points = lattice(name, repeats).to(dtype)
    cells = ts.transport(points, TORUS).tessellation()
    assert len(cells.pairs) == len(points) * facets / 2
    assert 2 * cells.facet_sizes.sum().item() == close_to(len(points) * area / repeats**2, 1e-6)
    assert set(cells.offsets.diff().tolist()) == ({4, 6} if name == "bcc" else {4})


def test_a_cubic_lattice_shares_its_vertices_and_has_no_empty_triangles():
    points = (lattice("cubic", 12) + 1 / 24).requires_grad_()
    plan = ts.transport(points, CUBE)
    cells, triangles = plan.tessellation(), torch.stack(plan.cells())
    assert (len(cells.vertices), len(cells.pairs)) == (13**3, 3 * 13 * 12**2)
    normals = torch.linalg.cross(*(triangles[:, :, 1:] - triangles[:, :, :1]).unbind(2))
    heights = (normals * (triangles[:, :, 0] - points[:, None])).sum(-1)
    assert_close(heights, torch.full((12**3, 12), 1 / 12**3 / 2, dtype=torch.float64), 1e-12)
    assert grad(cells.sizes @ rand(12**3), points)[0].abs().max() < 1e-12  # the masses fix them


@each_grid
def test_facets_lie_between_their_cells(make):
    target = make()
    d, periods = target().dimension, target().edges()[1].abs().sum(1)
    plan = ts.transport(3 * rand(25, d) - 1, target)
    cells, z, w = plan.tessellation(), plan.points, plan.potentials
    assert cells.sizes.sum().item() == close_to(volume_of(target), 1e-11)
    low, high = target().frame()[0] + np.sort([[0] * d, target().frame()[1]], 0)
    for f, ((i, j), shift) in enumerate(zip(cells.pairs.tolist(), cells.shifts, strict=True)):
        corners = cells.vertices[cells.corners[cells.offsets[f] : cells.offsets[f + 1]]]
        arms = corners - cells.facet_centroids[f]
        outwards = (
            (arms[1] - arms[0]).flip(0) * torch.tensor([1, -1])
            if d == 2
            else torch.linalg.cross(arms, arms.roll(-1, 0)).sum(0) / 2
        )
        assert outwards.norm().item() == pytest.approx(cells.facet_sizes[f].item(), abs=1e-12)
        assert outwards @ (cells.facet_centroids[f] - plan.barycenters[i]) > 0
        if j >= 0:
            other = z[j] + shift * periods
            assert_close(
                (corners - z[i]).square().sum(1) - w[i],
                (corners - other).square().sum(1) - w[j],
                1e-9,
            )
        elif make is not GRIDS["sheared"]:
            axis, side = divmod(-1 - j, 2)
            assert_close(
                corners[:, axis],
                torch.full((len(corners),), (low, high)[side][axis], dtype=torch.float64),
                1e-12,
            )
    assert len(set(cells.pairs[cells.pairs < 0].tolist())) == 2 * target.periodic.count(False)


@each_grid
@pytest.mark.parametrize("solves", [False, True])
def test_sizes_centroids_and_vertices_are_differentiable(make, solves):
    target = make()

    def outputs(z, w):
        plan = ts.transport(z, target, 1 + w) if solves else ts.laguerre(z, w / 50, target)
        cells = plan.tessellation()
        return cells.sizes, cells.facet_sizes, cells.facet_centroids, cells.vertices

    inputs = rand(4, target().dimension).requires_grad_(), rand(4).requires_grad_()
    assert gradcheck(outputs, inputs, atol=1e-6, fast_mode=True, check_forward_ad=True)
    (gradient,) = grad(outputs(*inputs)[1].sum(), inputs[0], create_graph=True)
    assert_close(func.grad(lambda z: outputs(z, inputs[1])[1].sum())(inputs[0]), gradient, 1e-12)
    with pytest.raises(NotImplementedError, match="tessellation"):
        grad(gradient.square().sum(), inputs[0])


@pytest.mark.parametrize("d", [2, 3])
def test_the_cells_follow_a_box_that_learns(d):
    points = rand(4, d) + torch.tensor([2] + [0] * (d - 1))

    def outputs(low, high):
        box = ts.Box(low, high, periodic=[True] + [False] * (d - 1))
        cells = ts.transport(points, box).tessellation()
        return cells.sizes, cells.facet_sizes, cells.vertices

    assert gradcheck(outputs, [(k + 0.1 * rand(d)).requires_grad_() for k in (0, 1)], atol=1e-6)


@pytest.mark.parametrize("d", [2, 3])
def test_the_free_surface_of_two_bubbles(d):
    def measures(gap):
        points = 0.5 + gap * torch.eye(d).double()[0] * torch.tensor([[-1], [1]])
        plan = ts.transport(points, ts.Box([0] * d, [1] * d), trim_target=0.9)
        cells, radius = plan.tessellation(), plan.radii[0]
        is_free = cells.pairs[:, 1] == -7
        assert cells.pairs[~is_free].tolist() == [[0, 1]]
        if d == 2:
            exact = 4 * radius * (math.pi - (gap / radius).acos()), 2 * (radius**2 - gap**2).sqrt()
        else:
            exact = 4 * math.pi * radius * (radius + gap), math.pi * (radius**2 - gap**2)
        found = (
            cells.facet_sizes[is_free].sum(),
            cells.facet_sizes[~is_free].sum(),
            cells.sizes.sum(),
        )
        return torch.stack(found), torch.stack([*exact, 0.1 + 0 * gap])

    gap = torch.tensor(0.1, dtype=torch.float64)
    torch.testing.assert_close(*measures(gap), rtol=0.012, atol=0)
    torch.testing.assert_close(
        *torch.autograd.functional.jacobian(measures, gap), rtol=0.03, atol=0.005
    )


@each_grid
@pytest.mark.parametrize("trim", [0, 0.5])
def test_pyvista_reads_the_right_volumes(tmp_path, make, trim):
    target = make()
    d = target().dimension
    plan = ts.transport(rand(15, d), target, trim_target=trim)
    cells, name = plan.tessellation(), 'a <b> & "größe"'
    cells.save(
        tmp_path / "cells.vtu", {name: plan.barycenters, "id": np.arange(15), "on": plan.radii > 1}
    )
    grid = pyvista.read(tmp_path / "cells.vtu")
    sizes = grid.compute_cell_sizes()["Area" if d == 2 else "Volume"]
    if d == 3:  # VTK's own volumes come from a Delaunay mesh, which may lack some slivers
        np.testing.assert_allclose(sizes, cells.sizes, rtol=0.03)
        surfaces = [grid.extract_cells(k).extract_surface(algorithm=None) for k in range(15)]
        assert [surface.n_open_edges for surface in surfaces] == [0] * 15
        sizes = [surface.volume for surface in surfaces]
    np.testing.assert_allclose(sizes, cells.sizes, rtol=1e-6)
    np.testing.assert_array_equal(grid.cell_data["size"], cells.sizes)
    np.testing.assert_array_equal(grid.cell_data[name], plan.barycenters)
    assert grid.cell_data["id"].tolist() == list(range(15))
    if isinstance(target, ts.Box):
        np.testing.assert_allclose(
            sizes, (1 - trim) * volume_of(target) / 15, rtol=0.015 if trim else 1e-6
        )


def test_labels_and_second_moments_against_a_fine_grid():
    pixels = 0.2 + rand(3, 4)
    pixels[0, 1] = 0
    image = ts.ImageDensity(pixels, (1, 0, 0, 0.8), "nearest")
    plan = ts.transport(rand(6, 2), image, trim_target=0.2)
    labels, (places, weights) = plan.tessellation().labels((300, 400)), quadrature(image, 100)
    assert torch.equal(labels.flatten(), plan.assign(places).where(weights > 0, -1))
    for i, found in enumerate(plan.second_moments):
        own = labels.flatten() == i
        assert_close(found, places[own].T.cov(correction=0, aweights=weights[own]), 1e-4)


def test_second_moments_add_up_to_the_cost():
    for make, trim in itertools.product(GRIDS.values(), (0, 0.4)):
        plan = ts.transport(rand(2, 7, (target := make())().dimension), target, trim_target=trim)
        each = plan.second_moments.diagonal(0, -1, -2) + (plan.points - plan.barycenters) ** 2
        assert_close(each.sum(-1).mean(-1), plan.cost, 1e-11)
    (found,) = ts.transport(
        rand(1, 3), ts.VolumeDensity(torch.ones(1, 1, 1), affine=SHEARED)
    ).second_moments
    edges = torch.tensor(SHEARED, dtype=torch.float64)[:3, :3]
    assert_close(found, edges @ edges.T / 12, 1e-14)


def test_labels_in_space():
    plan = ts.transport(rand(30, 3), TORUS)
    labels = plan.tessellation().labels((30, 40, 50))
    assert_close(labels.flatten().bincount() / labels.numel(), plan.cell_masses, 1e-3)
    assert labels[3, 5, 7] == plan.assign(torch.tensor([7.5 / 50, 5.5 / 40, 3.5 / 30]))


def test_batches_lists_and_detached_plans():
    clouds = [rand(3, 2).requires_grad_(), rand(0, 2), rand(5, 2).requires_grad_()]
    images = [(0.1 + rand(2, 2)).requires_grad_() for _ in clouds]
    first, none, last = ts.transport(clouds, images, on_empty="skip").tessellation()
    alone = ts.transport(clouds[2], images[2]).tessellation()
    assert none is None and len(first.sizes) == 3
    assert_close(
        *(grad(each.facet_sizes.sum(), (clouds[2], images[2])) for each in (last, alone)), 1e-12
    )
    (loss_fn := ts.W2Loss(images[2]))(clouds[2])
    assert torch.equal(loss_fn.plan.tessellation().vertices, alone.vertices)
    assert not loss_fn.plan.average(images[2].detach()).requires_grad


def test_what_is_refused(tmp_path, image):
    mesh = ts.transport(rand(3, 3), shapes.tetrahedral_cube(1).density())
    for plan in (mesh, ts.transport(rand(3, 2), image, p=1)):
        for attempt in (plan.tessellation, lambda plan=plan: plan.second_moments):
            with pytest.raises(NotImplementedError, match="images, volumes and boxes"):
                attempt()
    plan = ts.transport(rand(3, 2).requires_grad_(), image)
    with pytest.raises(NotImplementedError, match="second_moments"):
        plan.second_moments.sum().backward()
    cells, path = plan.tessellation(), tmp_path / "cells.vtu"
    attempts = {
        "end in .vtu": lambda: cells.save(tmp_path / "cells.obj"),
        "each of the 3 points": lambda: cells.save(path, {"a": rand(4)}),
        "printable": lambda: cells.save(path, {"\0": rand(3)}),
        "2 numbers": lambda: cells.labels((4, 4, 4)),
        "past the limit": lambda: cells.labels((10**6, 10**6)),
    }
    for message, attempt in attempts.items():
        with pytest.raises(ValueError, match=message):
            attempt()
    assert not path.exists()
