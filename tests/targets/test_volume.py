"""Volumes and tetrahedra, against closed forms, images, quadrature and finite differences."""

import numpy as np
import pytest
import torch
from scipy.spatial import ConvexHull
from torch import func, nn
from torch.autograd import grad

import torch_sdot as ts
from problems import runs, shapes
from support import OPTIMIZERS, assert_close, close_to, rand, value_and_gradient

FLAT = torch.ones(1, 1, 1)
SHEARED = [[0.1, 0.05, -0.2, 0.7], [0.3, -0.1, 0.05, 0.2], [0.05, 0.2, 0.1, -0.1], [0, 0, 0, 1]]
INTERPOLATIONS = ["trilinear", "nearest"]


def grid(side):
    return (torch.cartesian_prod(*[torch.arange(side).double()] * 3) + 0.5) / side


@pytest.mark.parametrize(
    ("name", "value"), [("mri_head", 0.02374489686744999), ("shell", 0.032593837148310226)]
)
def test_matches_the_package_sdot(name, value):
    shape = shapes.target(name)
    points = torch.from_numpy(shapes.cloud("uniform", 200, shape))
    assert ts.w2_squared(points, shape.density()).item() == close_to(value, 1e-10)


@pytest.mark.parametrize("volume", [FLAT, torch.ones(6, 12, 5)], ids=["one", "many"])
@pytest.mark.parametrize("side", [1, 2, 6])
def test_a_grid_in_the_cube(side, volume):
    plan = ts.transport(grid(side), volume, extent=(0, 1, 0, 1, 0, 1))
    assert plan.cost.item() == close_to(1 / (4 * side**2), 1e-12)
    assert_close(plan.barycenters, grid(side), 1e-12)


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("axis", range(3))
def test_an_extruded_image_adds_its_depth(image, interpolation, axis):
    points, masses, v = rand(60, 2), 0.5 + rand(60), rand(60, 2)
    flat = ts.transport(
        points, ts.ImageDensity(image, (0, 1, 1, 0), interpolation.replace("tri", "bi")), masses
    )

    def lifted(rows, height):
        return torch.cat([rows[:, :axis], 0 * rows[:, :1] + height, rows[:, axis:]], 1)

    volume = ts.VolumeDensity(image.expand(3, 5, 7).movedim(0, 2 - axis), (0, 1) * 3, interpolation)
    plan = ts.transport(lifted(points, 0.2), volume, masses)
    assert plan.cost.item() == close_to(flat.cost + 0.3**2 + 1 / 12, 1e-12)
    assert_close(plan.barycenters, lifted(flat.barycenters, 0.5), 1e-10)
    assert_close(plan.hvp(lifted(v, 0)), lifted(flat.hvp(v), 0), 1e-10)


@pytest.mark.parametrize("side", [1, 4])
@pytest.mark.parametrize("cloud", [lambda: rand(200, 3), lambda: grid(4), lambda: grid(2)[[1, 2]]])
def test_a_cube_of_tetrahedra_matches_the_flat_volume(cloud, side):
    """The last two clouds have facets along the sides of tetrahedra."""
    points, cube = cloud(), shapes.tetrahedral_cube(side).density()
    mesh, volume = (ts.transport(points, target) for target in (cube, FLAT))
    for name in ("cost", "barycenters", "potentials"):
        assert_close(getattr(mesh, name), getattr(volume, name), 1e-10)
    v = rand(points.shape)
    assert_close(mesh.hvp(v), volume.hvp(v), 1e-10)


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
def test_closed_forms_for_a_constant_density_match_the_quadrature(interpolation):
    points, v, found = rand(100, 3), rand(100, 3), []
    for bump in (0, 1e-13):
        values = torch.ones(4, 3, 5, dtype=torch.float64)
        values[1, 1, 1] += bump
        volume = ts.VolumeDensity(values, interpolation=interpolation, affine=SHEARED)
        plan = ts.transport(points, volume)
        found.append((plan.cost, plan.barycenters, plan.potentials, plan.hvp(v)))
    for constant, bumped in zip(*found, strict=True):
        assert_close(constant, bumped, 1e-9)


@pytest.mark.parametrize("side", [1, 2, 3, 4])
def test_grids_cut_a_cube_of_tetrahedra_into_cubes(side):
    """Eight cells meet at each corner, so rounding leaves facets without area."""
    cube = shapes.tetrahedral_cube(side).density()
    for across in range(2, 7):
        for shift in (0, 0.1, 0.25, 1, 3):
            plan = ts.transport(grid(across) + shift, cube)
            assert plan.cost.item() == close_to(3 * shift**2 + 1 / (4 * across**2), 1e-12)
            assert_close(plan.barycenters, grid(across), 1e-10)


def test_light_slabs_between_nearly_parallel_facets_converge():
    """Points near a line, with masses over six orders: all is decided at the level of rounding."""
    solves = runs.hard_volume(504, 1500)
    assert all(next(solves).converged for _ in range(2))


def test_steps_do_not_undo_each_other():
    """A lattice in thin plates, where the error and the dual objective can take turns to gain."""
    assert all(info.converged and info.iterations < 500 for info in runs.hard_volume(795, 1500))


def test_a_sheared_volume_matches_its_voxels_as_tetrahedra():
    values, points, cube = rand(3, 3, 3) ** 3, rand(50, 3), shapes.tetrahedral_cube(3)
    affine = np.array(SHEARED)
    vertices = (3 * cube.vertices - 0.5) @ affine[:3, :3].T + affine[:3, 3]
    mesh = ts.MeshDensity(vertices, cube.faces, face_values=values.repeat_interleave(6))
    volume = ts.VolumeDensity(values, interpolation="nearest", affine=affine)
    for objective in (ts.w2_squared, ts.voronoi_energy):
        found = [
            value_and_gradient(lambda z, t=t, f=objective: f(z, t), points) for t in (mesh, volume)
        ]
        assert_close(*found, 1e-12)


def test_extents_and_affines_agree():
    values, points = rand(3, 4, 5), rand(20, 3)
    expected = ts.w2_squared(points, values)
    by_index = np.diag([0.2, 0.2, 0.2, 1])
    by_index[:3, 3] = 0.1
    for volume in (
        ts.VolumeDensity(values, (0, 1, 0, 0.8, 0, 0.6)),
        ts.VolumeDensity(values.flip(0, 2), (1, 0, 0, 0.8, 0.6, 0)),
        ts.VolumeDensity(values.permute(2, 1, 0), affine=by_index),
    ):
        assert ts.w2_squared(points, volume).item() == close_to(expected, 1e-12)
    assert ts.w2_squared(5 * points, values, extent="pixels").item() == close_to(
        25 * expected, 1e-12
    )
    with pytest.warns(UserWarning, match="voxel coordinates"):
        ts.w2_squared(2 + points, values)


def test_gradients_in_empty_voxels_and_zero_masses():
    values, points, masses = rand(20, 6, 6) * (rand(20, 6, 6) < 0.5), rand(80, 3), 0.5 + rand(80)
    masses[0], more = 0, rand(values.shape)
    value, slopes = value_and_gradient(lambda a: ts.w2_squared(points, a, masses), values)
    assert_close(
        (slopes * more).sum(),
        (ts.w2_squared(points, values + 1e-7 * more, masses) - value) / 1e-7,
        1e-7,
    )
    slope = value_and_gradient(lambda m: ts.w2_squared(points, FLAT, m), masses)
    masses[0] = 1e-7
    assert_close(slope[1][0], (ts.w2_squared(points, FLAT, masses) - slope[0]) / 1e-7, 1e-5)


@pytest.mark.parametrize("cloud", shapes.CLOUDS)
@pytest.mark.parametrize("name", ["mri_head", "shell"])
def test_plans_pass_a_check_by_sampling(name, cloud):
    shape, masses = shapes.target(name), np.full(100, 0.01)
    points = shapes.cloud(cloud, 100, shape)
    shapes.certify(
        ts.transport(torch.from_numpy(points), shape.density()), shape, points, masses, 60_000
    )


@pytest.mark.parametrize("first", range(0, 100, 20))
def test_random_hard_volumes(first):
    for seed in range(first, first + 20):
        assert all(info.converged for info in runs.hard_volume(seed, 150))


@pytest.mark.parametrize("gap", [1, 0])
def test_products_for_too_many_cells_to_factor(gap):
    """With the gap, each side holds a whole number of cells."""
    volume = ts.VolumeDensity(torch.tensor([[[1, gap, 1]]]), (0, 1) * 3, "nearest")
    points, v = rand(4000, 3), rand(4000, 3) - 0.5
    plan = ts.transport(points, volume)
    ahead, behind = (
        ts.transport(points + h * v, volume, warm_start=plan).barycenters for h in (1e-7, -1e-7)
    )
    assert_close(2000 * plan.hvp(v), v - (ahead - behind) / 2e-7, 1e-4)


def test_equal_points_part_in_all_directions():
    centres = ts.transport(torch.zeros(200, 3), FLAT).barycenters
    assert centres.std(0).min() > 0.25  # that of the cube is 0.29


def test_cells_are_closed_and_face_outwards():
    masses = 0.5 + rand(40)
    plan = ts.transport(rand(40, 3), ts.VolumeDensity(FLAT, (1, 0, 0, 1, 0, 1)), masses)
    for cell, share in zip(plan.cells(), masses / masses.sum(), strict=True):
        assert_close(torch.linalg.det(cell).sum() / 6, share, 1e-12)
        assert ConvexHull(cell.reshape(-1, 3)).volume == close_to(share, 1e-9)


def test_batches_and_lists():
    values, points = rand(2, 3, 4, 5).requires_grad_(), rand(2, 9, 3)
    expected = torch.stack(list(map(ts.w2_squared, points, values)))
    for found in (
        ts.w2_squared(points, values[:, None]),
        ts.w2_squared(list(points), [values[0], ts.VolumeDensity(values[1])]),
        func.vmap(ts.w2_squared)(points, values),
    ):
        assert_close(
            *[(v, grad(v.prod(), values, retain_graph=True)) for v in (found, expected)], 1e-14
        )
    assert ts.W2Loss(on_empty="skip")(points, target=[values[0], 0 * FLAT]) == expected[0]


@pytest.mark.parametrize("extent", [None, "pixels", (0, 1, 0, 2, 0, 3)])
def test_a_module_reads_a_bare_array_by_its_points(extent):
    values, points = rand(3, 6, 5), rand(9, 3)
    values[0] = 0
    expected = ts.w2_squared(points, ts.VolumeDensity(values, extent))
    used, compiled = (ts.W2Loss(nn.Parameter(values), extent=extent) for _ in range(2))
    assert used(points) == expected and isinstance(used.density, ts.VolumeDensity)
    assert torch.compile(compiled, fullgraph=True, backend="aot_eager")(points) == expected
    fresh = ts.W2Loss(rand(3, 6, 5), extent=extent)
    fresh.load_state_dict(used.state_dict())
    assert fresh(points) == expected and len(list(used.parameters())) == 1


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimisers_find_the_grid(name):
    points = (grid(2) + 0.05 * rand(8, 3)).requires_grad_()
    optimizer = OPTIMIZERS[name]([points])
    for _ in range(40):
        loss = optimizer.step(lambda: ts.w2_squared(points, FLAT))
    assert loss.item() == close_to(1 / 16, 1e-4)


@pytest.mark.parametrize("method", ["lbfgs", "lloyd", "newton"])
@pytest.mark.parametrize("sampler", [ts.blue_noise, ts.stipple])
def test_samplers(sampler, method):
    upper_half = ts.VolumeDensity(torch.tensor([[[0]], [[1]]]), (3, 2, 0, 1, -1, 1), "nearest")
    points = sampler(upper_half, 100, method, steps=30).points
    assert (points - torch.tensor([2.5, 0.5, 0.5])).abs().max() < 0.45
    assert torch.pdist(points).min() > 0.15  # a grid would have 0.215


BAD = {
    r"volume must be \[D, H, W\]": lambda: ts.VolumeDensity(torch.ones(4, 4)),
    "not empty": lambda: ts.VolumeDensity(torch.ones(0, 4, 4)),
    "volume is all zero": lambda: ts.VolumeDensity(0 * FLAT),
    r"volume\[0, 0, 0\] is -1": lambda: ts.VolumeDensity(-FLAT),
    r"volume\[0, 0, 0\] is inf": lambda: ts.VolumeDensity(FLAT / 0),
    "limit of 268,435,456 voxels": lambda: ts.VolumeDensity(FLAT.expand(9999, 9999, 9999)),
    r"must be \(x0, x1": lambda: ts.VolumeDensity(FLAT, (0, 1, 0, 1)),
    "flat or nearly so": lambda: ts.VolumeDensity(FLAT, (0, 1, 0, 1, 2, 2)),
    "must be finite": lambda: ts.VolumeDensity(FLAT, (0, 1, 0, 1, 0, np.nan)),
    "last row": lambda: ts.VolumeDensity(FLAT, affine=np.transpose(SHEARED)),
    r"shape \[4, 4\]": lambda: ts.VolumeDensity(FLAT, affine=np.eye(3)),
    "not both": lambda: ts.VolumeDensity(FLAT, "pixels", affine=SHEARED),
    "trilinear": lambda: ts.VolumeDensity(FLAT, None, "bilinear"),
    "use VolumeDensity.from_file": lambda: ts.VolumeDensity("brain.nii"),
    "the target has 3 dimensions": lambda: ts.w2_squared(rand(5, 2), ts.VolumeDensity(FLAT)),
    "wrap a volume in VolumeDensity": lambda: ts.blue_noise(rand(5, 5, 5), 9),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        BAD[message]()
