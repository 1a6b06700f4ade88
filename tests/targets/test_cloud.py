"""`MeshDensity.from_points`, against POT's exact transport to the samples themselves."""

import numpy as np
import ot
import pytest
import torch
from torch import func, nn

import torch_sdot as ts
from problems import shapes
from support import assert_close, check_as_a_module, close_to, rand, value_and_gradient

from_points = ts.MeshDensity.from_points


def on_sphere(count, d=3):
    return nn.functional.normalize(torch.randn(count, d, dtype=torch.float64), dim=1)


def corners_of(cloud):
    return cloud.vertices.detach()[cloud.faces]


def radii_of(cloud):
    """The root-mean-square radius of each patch."""
    corners = corners_of(cloud)
    reach = (corners - corners.mean(1, keepdim=True)).norm(dim=-1).mean(1)
    return reach / (2 if corners.shape[1] == 3 else 3**0.5)


def discrete(points, samples, masses=()):
    """W2² to the samples, and its gradient in the points."""
    z, x = points.numpy(), samples.numpy()
    costs = ((z[:, None] - x) ** 2).sum(-1)
    plan = ot.emd([], np.array(masses), costs / costs.max(), numItermax=10**8)
    return (plan * costs).sum(), torch.tensor(2 * (z / len(z) - plan @ x))


def test_agrees_with_the_discrete_problem():
    spot = shapes.target("spot")
    samples = torch.tensor(spot.samples(4096, np.random.default_rng(0)))
    points = torch.tensor(shapes.cloud("matched", 256, spot))
    value, gradient = value_and_gradient(ts.W2Loss(from_points(samples)), points)
    expected, slope = discrete(points, samples)
    assert value.item() == close_to(expected, 0.006)
    assert torch.cosine_similarity(gradient.flatten(), slope.flatten(), 0) > 0.99


def scan_lines():
    """A spinning scanner's rings on the ground, whose spacing grows a hundredfold."""
    radii, angles = torch.logspace(0, 2, 8).double(), torch.linspace(0, 6.2, 60).double()
    rings = radii[:, None, None] * torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)
    return rings.reshape(-1, 3)


CLOUDS = {
    "sphere": lambda: on_sphere(400),
    "circle": lambda: on_sphere(200, 2),
    "area": lambda: rand(300, 2),
    "solid": lambda: rand(300, 3),
    "noisy": lambda: on_sphere(400) + 0.1 * torch.randn(400, 3),
    "padded": lambda: on_sphere(100)[torch.arange(400).clamp(max=99)],
    "repeated": lambda: on_sphere(100).repeat(4, 1),
    "nearly repeated": lambda: on_sphere(20).repeat(20, 1) + 1e-15 * torch.randn(400, 3),
    "outliers": lambda: torch.cat([on_sphere(300), 1e3 * on_sphere(3)]),
    "line": lambda: rand(200, 1) * torch.tensor([1.0, 2, 3]),
    "line along an axis": lambda: torch.arange(50).double()[:, None] * torch.tensor([1.0, 0, 0]),
    "grid": lambda: torch.cartesian_prod(*[torch.arange(n).double() for n in (12, 12, 1)]),
    "scan lines": scan_lines,
    "map coordinates": lambda: on_sphere(300) + torch.tensor([5e5, 5e6, 100]),
    "tiny": lambda: 1e-20 * on_sphere(100),
    **{f"{count} in space": lambda count=count: rand(count, 3) for count in (1, 2, 3, 9)},
    **{f"{count} in the plane": lambda count=count: rand(count, 2) for count in (1, 2, 5)},
    "all zero": lambda: torch.zeros(5, 3, dtype=torch.float64),
}


@pytest.mark.parametrize("name", CLOUDS)
def test_the_distance_is_within_the_radius_of_the_patches(name):
    samples = CLOUDS[name]()
    cloud, spread = (
        from_points(samples),
        (samples - samples.quantile(0.5, 0)).norm(dim=1).quantile(0.5),
    )
    size = spread.item() or 1
    points = (
        samples[torch.randint(len(samples), (60,))]
        + 0.1 * size * (rand(60, 3) - 0.5)[:, : samples.shape[1]]
    )
    assert_close(corners_of(cloud).mean(1), samples, 1e-15 * samples.abs().max().item() + 1e-24)
    radius = radii_of(cloud).square().mean().sqrt().item()
    assert 0 < radius < 0.05 * size
    distance = ts.w2_squared(points, cloud).sqrt().item()
    assert abs(distance - discrete(points, samples)[0] ** 0.5) <= radius + 1e-7 * size


@pytest.mark.parametrize("d", [2, 3])
def test_patches_lie_in_the_tangent_plane(d):
    samples = on_sphere(3000, d)
    arms = nn.functional.normalize(corners_of(from_points(samples)) - samples[:, None], dim=-1)
    assert (arms * samples[:, None]).sum(-1).abs().max() < 0.12


@pytest.mark.parametrize("d", [2, 3])
def test_normals_are_followed_unless_they_are_zero(d):
    samples, normals = on_sphere(200, d), 10 ** (20 * rand(200, 1) - 10) * on_sphere(200, d)
    normals[:50] = 0
    corners = corners_of(from_points(samples, normals))
    arms = corners - samples[:, None]
    assert_close(
        (arms[50:] * nn.functional.normalize(normals[50:, None], dim=-1, eps=0)).sum(-1),
        torch.zeros(150, d),
        1e-14,
    )
    assert_close(corners[:50], corners_of(from_points(samples))[:50], 1e-12)


@pytest.mark.parametrize("d", [2, 3])
def test_a_patch_reaches_half_way_to_its_last_neighbour(d):
    samples = on_sphere(3001, d)
    nearest = torch.cdist(samples, samples, compute_mode="donot_use_mm_for_euclid_dist")
    distances, neighbours = nearest.topk(4 * d - 3, largest=False)
    reaches = distances[:, -1] / 2
    expected = reaches.minimum(2 * reaches[neighbours].median(1).values)
    found = (corners_of(from_points(samples))[:, 0] - samples).norm(dim=1)
    usual = expected < 0.045  # a twentieth of the cloud's radius is the most
    assert usual.sum() > 500
    assert_close(found[usual], expected[usual], 1e-12)


def test_an_outlier_gets_a_patch_like_the_others():
    radii = radii_of(from_points(torch.cat([on_sphere(20_000), 30 * on_sphere(1)])))
    assert radii[-1] < 3 * radii.median()


@pytest.mark.parametrize("d", [2, 3])
def test_each_patch_has_the_mass_of_its_sample(d):
    samples, masses = 10 * torch.cartesian_prod(*[torch.arange(3).double()] * d), rand(3**d)
    loss_fn = ts.VoronoiLoss(from_points(samples, masses=masses))
    loss_fn(samples)
    assert_close(loss_fn.plan.cell_masses, masses / masses.sum(), 1e-13)


def test_samples_without_mass_are_padding():
    samples, points = on_sphere(100), rand(20, 3)
    padded = torch.cat([samples, samples[:30] + 1e-3, torch.full((30, 3), 1e30)])
    masses = torch.arange(160) < 100
    expected = ts.w2_squared(points, from_points(samples))
    assert ts.w2_squared(points, from_points(padded, masses=masses)).item() == close_to(
        expected, 1e-12
    )


@pytest.mark.parametrize("far", [1e6, -1e6])
def test_distant_padding_leaves_the_value_its_digits_where_masses_learn(far):
    """Each sample then needs a patch, for the gradient in its mass."""
    samples, points = on_sphere(100), rand(20, 3)
    padded = torch.cat([samples, torch.full((9, 3), far)])
    masses = (torch.arange(109) < 100).double().requires_grad_()
    expected = ts.w2_squared(points, from_points(samples))
    assert ts.w2_squared(points, from_points(padded, None, masses)).item() == close_to(
        expected, 1e-8
    )


def test_a_batch_is_its_clouds():
    samples, masses, points = rand(3, 80, 3), rand(3, 80), rand(3, 10, 3)
    masses[1, 40:] = 0
    each = [
        ts.w2_squared(z, from_points(x, None, m))
        for z, x, m in zip(points, samples, masses, strict=True)
    ]
    assert_close(
        ts.w2_squared(points, from_points(samples, None, masses)), torch.stack(each), 1e-14
    )
    mapped = func.vmap(lambda z, x: ts.w2_squared(z, from_points(x)))(points, samples)
    assert_close(mapped, ts.w2_squared(points, from_points(samples.numpy())), 1e-14)


@pytest.mark.parametrize("d", [2, 3])
def test_gradients_move_the_patches_rigidly(d):
    samples, masses = on_sphere(30, d).requires_grad_(), (0.5 + rand(30)).requires_grad_()
    loss_fn, points = ts.W2Loss(from_points(samples, None, masses)), rand(7, d)
    # The tensors are kept by reference, and gradcheck changes them in place.
    assert torch.autograd.gradcheck(lambda x, m: loss_fn(points), (samples, masses), atol=1e-8)


@pytest.mark.parametrize(("d", "p"), [(2, 2), (3, 2), (3, 1)])
def test_equal_samples_share_one_patch_and_its_gradient(d, p):
    samples, points, masses = on_sphere(20, d), rand(7, d), 0.5 + rand(26)
    source = torch.arange(26).clamp(max=19)
    totals = torch.zeros(20).double().index_add(0, source, masses)
    found = []
    for tensors in ([samples[source], masses], [samples, totals]):
        x, m = (tensor.clone().requires_grad_() for tensor in tensors)
        value = ts.wasserstein(points, from_points(x, None, m), p=p)
        found.append((value, *torch.autograd.grad(value, (x, m))))
    value, in_samples, in_masses = found[1]
    shares = (masses / totals[source])[:, None]
    assert_close(found[0], (value, shares * in_samples[source], in_masses[source]), 1e-9)


def test_the_gradient_is_the_same_by_every_route():
    samples, points = on_sphere(40), rand(9, 3)

    def loss(x):
        return ts.w2_squared(points, from_points(x))

    expected = value_and_gradient(loss, samples)[1]
    assert_close(func.grad(loss)(samples), expected, 1e-14)
    for fullgraph in (False, True):
        torch.compiler.reset()
        compiled = torch.compile(loss, fullgraph=fullgraph, backend="aot_eager")
        assert_close(value_and_gradient(compiled, samples)[1], expected, 1e-14)


def test_samples_that_learn_reach_the_points():
    points, samples = on_sphere(30), nn.Parameter(0.2 * on_sphere(30).float())
    loss_fn = ts.W2Loss(from_points(samples), 1e-6)
    optimizer = torch.optim.SGD(loss_fn.parameters(), lr=10)
    for _ in range(30):
        optimizer.zero_grad()
        loss_fn(points).backward()
        optimizer.step()
    assert torch.cdist(points.float(), samples).min(1).values.max() < 1e-2
    assert_close(corners_of(loss_fn.density).mean(1), samples.detach(), 1e-12)


def test_a_cloud_that_learns_trains_as_one_that_is_made_at_each_step():
    points, start, ends = 0.1 * on_sphere(100), torch.randn(100, 3).double(), []
    for is_kept in (True, False):
        samples = nn.Parameter(start.clone())
        cloud, loss_fn = from_points(samples), ts.W2Loss(tol=1e-4)
        optimizer = torch.optim.SGD([samples], lr=20)
        for _ in range(25):
            optimizer.zero_grad()
            loss = loss_fn(points, target=cloud if is_kept else from_points(samples))
            loss.backward()
            optimizer.step()
        ends.append(loss.item())
    assert ends[0] == close_to(ends[1], 0.02) and ends[0] < 1e-4


def test_patches_are_fitted_anew_by_every_route():
    samples, normals, masses = nn.Parameter(on_sphere(40)), on_sphere(40), nn.Parameter(rand(40))
    loss_fn, points = ts.W2Loss(from_points(samples, normals, masses)), 0.1 * on_sphere(9)

    def called_with(x):
        return func.functional_call(loss_fn, {"density.samples": x}, points)

    small = 0.1 * samples.detach()
    expected = ts.w2_squared(points, from_points(small, normals, masses))
    assert_close(func.grad_and_value(called_with)(small)[1], expected, 1e-14)
    samples.data.copy_(small)
    assert_close(torch.compile(loss_fn, fullgraph=True, backend="eager")(points), expected, 1e-14)
    assert_close(loss_fn(points), expected, 1e-14)
    masses.data[:20] = 0
    assert torch.equal(loss_fn.density.vertices, from_points(samples, normals, masses).vertices)


def test_normals_have_no_derivative():
    samples, normals = on_sphere(9), on_sphere(9)
    with pytest.raises(NotImplementedError, match="no derivative in a cloud's normals"):
        from_points(samples, normals.clone().requires_grad_())
    with pytest.raises(NotImplementedError, match="no derivative in a cloud's normals"):
        func.jvp(lambda n: from_points(samples, n).vertices, (normals,), (normals,))
    mapped = func.vmap(lambda n: from_points(samples, n).vertices)(normals[None])
    assert_close(mapped[0], from_points(samples, normals).vertices, 0)


@pytest.mark.parametrize("scale", [2.0**1016, 2.0**-1064])
def test_masses_of_any_scale(scale):
    samples, masses, points = on_sphere(30), torch.randint(1, 5, (30,)).double(), rand(5, 3)
    expected = ts.w2_squared(points, from_points(samples, None, masses))
    assert ts.w2_squared(points, from_points(samples, None, scale * masses)) == expected


@pytest.mark.parametrize("name", ["samples", "masses"])
def test_a_list_of_tensors_that_learn(name):
    given = {"samples": rand(2, 5, 3), "masses": rand(2, 5)}
    with pytest.raises(TypeError, match=f"{name} is a list of tensors; .*torch.stack"):
        from_points(**given | {name: list(given[name].requires_grad_())})


@pytest.mark.parametrize("learnt", ["samples", "masses"])
def test_as_a_module(learnt):
    def cloud():
        tensors = {"samples": on_sphere(30), "masses": 0.5 + rand(30)}
        return from_points(**tensors | {learnt: nn.Parameter(tensors[learnt])})

    first, second, points = cloud(), cloud(), rand(6, 3)
    check_as_a_module(first, points)
    second.load_state_dict(first.state_dict())
    assert ts.w2_squared(points, second).item() == close_to(
        ts.w2_squared(points, first).item(), 1e-12
    )
    assert ts.w2_squared(points, second).requires_grad


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        (r"pass samples\.mT", [rand(3, 50)]),
        ("pass only the coordinates", [rand(50, 6)]),
        ("in the plane and in space", [rand(50, 1)]),
        ("samples must span at least 1e-60", [1e-100 * rand(50, 3)]),
        ("samples must leave room", [1e60 * rand(50, 3).round()]),
        ("the sum of masses overflows", [rand(500, 3), None, 1e306 * rand(500)]),
        ("samples is empty", [rand(0, 3)]),
        (r"samples\[1\] is \[nan", [torch.tensor([[0.0, 0], [torch.nan, 0]])]),
        ("pass them as a list", [[np.zeros((2, 3)), np.zeros((3, 3))]]),
        ("normals has shape", [rand(5, 3), rand(4, 3)]),
        ("normals must be finite", [rand(5, 3), rand(5, 3) / 0]),
        ("masses has shape", [rand(5, 3), None, rand(4)]),
        ("masses must be finite and non-negative", [rand(5, 3), None, -rand(5)]),
        ("masses is all zero", [rand(5, 3), None, torch.zeros(5)]),
        ("past the limit", [torch.zeros(3).expand(10**14, 3)]),  # no memory could hold a copy
        ("normals has shape", [rand(5, 3), np.broadcast_to(1.0, (10**14, 3))]),
    ],
)
def test_bad_input(message, arguments):
    with pytest.raises(ValueError, match=message):
        from_points(*arguments)
