"""The backend against other libraries and plain quadrature."""

import itertools
import sys

import pytest
import torch

import torch_sdot as ts
from support import (
    DOMAINS,
    INTERPOLATIONS,
    assert_close,
    close_to,
    discrete_cost,
    offsets,
    quadrature,
    rand,
)

EXTENT = (1.2, -0.2, 0.1, 0.9)


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the bindings have no wheel for it")
def test_adjacency_matches_the_cgal_bindings(image):
    from CGAL.CGAL_Kernel import Point_2, Weighted_point_2
    from CGAL.CGAL_Triangulation_2 import Regular_triangulation_2

    points = rand(150, 2)
    plan = ts.transport(points, ts.ImageDensity(image, (0, 1, 0, 1)), 0.2 + rand(150))
    index = {tuple(point): i for i, point in enumerate(points.tolist())}
    regular = Regular_triangulation_2()
    for point, weight in zip(points.tolist(), plan.potentials.tolist(), strict=True):
        regular.insert(Weighted_point_2(Point_2(*point), weight))
    assert regular.number_of_hidden_vertices() == 0

    def is_inside(x, y):
        return 1e-9 < x < 1 - 1e-9 and 1e-9 < y < 1 - 1e-9

    theirs = set()
    for face in regular.finite_faces():
        centre, sites = regular.dual(face), [face.vertex(k).point() for k in range(3)]
        if is_inside(centre.x(), centre.y()):
            theirs.add(frozenset(index[site.x(), site.y()] for site in sites))
    corners = [(i, c) for i, cell in enumerate(plan.cells()) for c in cell if is_inside(*c)]
    owners, places = torch.tensor([i for i, _ in corners]), torch.stack([c for _, c in corners])
    ours = {frozenset(owners[(places - c).norm(dim=1) < 1e-10].tolist()) for c in places}
    assert len(theirs) > 200
    assert ours == theirs


@pytest.mark.parametrize(
    ("interpolation", "periodic"), list(itertools.product(INTERPOLATIONS, DOMAINS))
)
class TestAgainstGrids:
    @pytest.fixture
    def density(self, image, interpolation, periodic):
        return ts.ImageDensity(image, EXTENT, interpolation, periodic=periodic)

    def test_cell_integrals(self, density):
        points, masses = 1.4 * rand(9, 2) - 0.2, 0.5 + rand(9)
        plan = ts.transport(points, density, masses)
        places, weights = quadrature(density, 100)
        arms = offsets(places, points, density)
        owners = (arms.square().sum(-1) - plan.potentials).argmin(1)
        arms = arms[torch.arange(len(places)), owners]
        cell_masses = torch.bincount(owners, weights)
        pulls = torch.zeros_like(points).index_add(0, owners, weights[:, None] * arms)

        assert torch.equal(plan.assign(places), owners)
        assert_close(cell_masses, masses / masses.sum(), 3e-4)
        assert_close(points + pulls / cell_masses[:, None], plan.barycenters, 1e-3)
        assert plan.cost.item() == close_to(weights @ arms.square().sum(-1), 1e-3)

    @pytest.mark.parametrize("spread", [0, 0.05, 3])
    def test_dual_objective_with_hidden_points(self, density, spread):
        points, potentials, masses = 3 * rand(40, 2) - 1, spread * rand(40), rand(40)
        points[1] = points[0]
        places, weights = quadrature(density, 40)
        powers = offsets(places, points, density).square().sum(-1) - potentials
        expected = weights @ powers.min(1).values + masses @ potentials / masses.sum()
        assert_close(ts.dual_objective(points, potentials, density, masses), expected, 1e-5)

    @pytest.mark.parametrize("n", [1, 2, 12])
    def test_cost_against_pot(self, density, n):
        points, masses = rand(n, 2), 0.5 + rand(n)
        expected = discrete_cost(points, density, masses, 16)
        assert ts.w2_squared(points, density, masses).item() == close_to(expected, 2e-3)

    def test_cells_tile_the_extent_counter_clockwise(self, density):
        cells = ts.transport(rand(20, 2), density).cells()
        areas = [torch.linalg.det(torch.stack([c, c.roll(-1, 0)], 1)).sum() / 2 for c in cells]
        assert min(areas) > 0
        assert sum(areas).item() == close_to(1.4 * 0.8, 1e-12)
