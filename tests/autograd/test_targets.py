"""Second derivatives in the target, in batches and on hard problems. `test_every_target.py` has
each kind of target, and `test_routes.py` each route of autograd."""

import pytest
import torch
from torch import func, nn
from torch.autograd import grad, gradcheck, gradgradcheck

import torch_sdot as ts
from problems import shapes, workloads
from support import assert_close, rand


def leaves(*tensors):
    return [tensor.clone().requires_grad_() for tensor in tensors]


def check_product(function, tensors, step=1e-7, rel=1e-5):
    """In all the tensors at once, against differences of gradients."""
    ways = [torch.randn_like(tensor) * (tensor != 0) for tensor in tensors]

    def gradients(length):
        there = leaves(*(t + length * way for t, way in zip(tensors, ways, strict=True)))
        return there, grad(function(*there), there, create_graph=True)

    here, slopes = gradients(0)
    found = zip(grad(slopes, here, ways), gradients(step)[1], gradients(-step)[1], strict=True)
    for product, ahead, behind in found:
        assert ((ahead - behind) / (2 * step) - product).norm() <= rel * product.norm()


@pytest.mark.parametrize("shape", [(3, 4), (2, 1, 3, 4), (1, 2, 3, 4), (2, 2, 3, 4)])
def test_batches_that_share_images(shape):
    def values(z, pixels, sides):
        return ts.w2_squared(z, pixels, extent=sides).sqrt()

    inputs = leaves(rand(2, 2, 3, 2), 0.1 + rand(*shape), torch.tensor([0.1, 1, 1, 0.1]).double())
    assert gradgradcheck(values, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_lists_of_clouds_and_of_targets():
    def values(first, second, vertices, voxels):
        mesh = ts.MeshDensity(vertices, [[0, 1, 2], [1, 2, 3]])
        targets = [mesh, voxels, 0 * voxels.detach(), mesh]
        return ts.w2_squared([first, second, first, second], targets, on_empty="skip") ** 2

    inputs = leaves(rand(3, 3), rand(4, 3), rand(4, 3), 0.1 + rand(2, 2, 2))
    assert gradgradcheck(values, inputs, check_fwd_over_rev=True, check_batched_grad=True)


def test_vmap_over_targets_and_over_points():
    points, images = rand(2, 4, 2), 0.1 + rand(2, 2, 3)
    hessian = func.hessian(ts.w2_squared, (0, 1))
    for dims in [(0, 0), (0, None), (None, 0)]:
        given = [t if dim == 0 else t[1] for t, dim in zip((points, images), dims, strict=True)]
        found = func.vmap(hessian, dims)(*given)
        assert_close(
            [[block[1] for block in row] for row in found], hessian(points[1], images[1]), 1e-13
        )


def test_a_shared_target_in_several_parts(monkeypatch):
    monkeypatch.setattr("torch_sdot._autograd.gradients._NUMBERS_AT_ONCE", 1)
    check_product(lambda z, p: ts.w2_squared(z, p).prod(), [rand(5, 4, 2), 0.1 + rand(4, 5)])


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("trim", [0, 0.3])
def test_the_samples_of_a_cloud(d, trim):
    """Two of them are equal, and are one face to the backend."""
    samples = rand(12, d)
    samples[1] = samples[0]
    inputs = leaves(rand(4, d), samples, 0.5 + rand(12))
    cloud = ts.MeshDensity.from_points(inputs[1], masses=inputs[2])

    def value(z, *_):
        return ts.w2_squared(z, cloud, trim_target=trim)

    assert gradgradcheck(value, inputs, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("trims", [{}, {"trim_points": 0.2, "trim_target": 0.3}], ids=str)
@pytest.mark.parametrize("interpolation", ["bilinear", "nearest"])
def test_cells_of_many_pixels(interpolation, trims):
    def value(z, pixels, sides):
        return ts.w2_squared(z, ts.ImageDensity(pixels, sides, interpolation), **trims)

    pixels = 0.1 + torch.from_numpy(workloads.image("camera"))[::8, ::6]
    check_product(value, [rand(20, 2), pixels, torch.tensor([0.1, 1.2, 0.9, 0.05]).double()])


@pytest.mark.parametrize("interpolation", ["trilinear", "nearest"])
def test_cells_of_many_voxels(interpolation):
    def value(z, voxels, sides):
        return ts.w2_squared(z, ts.VolumeDensity(voxels, sides, interpolation))

    sides = torch.tensor([0.1, 1.2, 0.9, 0.05, 0.1, 1]).double()
    check_product(value, [rand(6, 3), 0.1 + rand(9, 12, 20), sides])


@pytest.mark.parametrize("name", ["cube", "knot", "star"])
@pytest.mark.parametrize("move", [lambda z: z, lambda z: 30 * z + 100, lambda z: z.repeat(2, 1)])
def test_large_faces_with_distant_and_with_equal_points(name, move):
    shape = shapes.target(name)
    vertices = 7 * torch.from_numpy(shape.vertices) + 0.1 * rand(*shape.vertices.shape)
    points = move(7 * rand(40, vertices.shape[1]))

    def value(x, values):
        return ts.w2_squared(points, ts.MeshDensity(x, shape.faces, vertex_values=values))

    check_product(value, [vertices, 0.5 + rand(len(vertices))], 1e-6, 1e-4)


def test_points_that_lie_periods_away():
    points, pixels = rand(5, 2) + torch.randint(-3, 4, (5, 2)), 0.1 + rand(3, 4)

    def value(sides, p=2):
        return ts.wasserstein(points, ts.ImageDensity(pixels, sides, periodic=True), p=p)

    (sides,) = leaves(torch.tensor([0.0, 1, 0.8, 0]).double())
    assert gradcheck(lambda sides: (value(sides), value(sides, 1.5)), sides, atol=1e-6)
    assert gradgradcheck(value, sides)


def test_a_product_in_the_points_does_not_touch_the_target(image, monkeypatch):
    points, pixels = leaves(rand(5, 2), image)
    (gradient,) = grad(ts.w2_squared(points, pixels), points, create_graph=True)
    asked, multiply = [], ts._core.hessian_products
    monkeypatch.setattr(ts._core, "hessian_products", lambda *a: asked.append(a[2]) or multiply(*a))
    grad(gradient.square().sum(), points)
    assert asked == [[]]


@pytest.mark.filterwarnings("error")
def test_newton_learns_a_target_with_exact_products():
    points, logits = rand(30, 2), nn.Parameter(torch.zeros(4, 4).double())
    optimizer = ts.optim.NewtonCG([logits])
    for _ in range(25):
        optimizer.step(lambda: ts.w2_squared(points, logits.exp()) + 1e-4 * logits.square().sum())
    assert logits.grad.abs().max() < 1e-11
