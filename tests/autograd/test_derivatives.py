"""Every derivative against finite differences."""

import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck

import torch_sdot as ts
from support import DOMAINS, INTERPOLATIONS, assert_close, rand

FLIPPED = (1.1, -0.1, 0.0, 0.8)


def leaves(n=5, batch=()):
    values = rand(*batch, n, 2), 0.5 + rand(*batch, n), 0.05 * rand(*batch, n)
    return [value.requires_grad_() for value in values]


def check_twice(function, inputs):
    assert gradcheck(function, inputs, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(function, inputs, check_fwd_over_rev=True, check_batched_grad=True)


def plan_outputs(points, density, masses):
    plan = ts.transport(points, density, masses)
    return plan.cost, plan.barycenters, plan.potentials, plan.cell_masses


@pytest.mark.parametrize("periodic", DOMAINS, ids=str)
@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
class TestAllDensities:
    @pytest.fixture
    def density_of(self, interpolation, periodic):
        return lambda pixels: ts.ImageDensity(pixels, FLIPPED, interpolation, periodic=periodic)

    @pytest.mark.parametrize("n", [1, 2, 6])
    def test_w2(self, image, density_of, n):
        density = density_of(image)
        check_twice(lambda z, m: ts.w2_squared(z, density, m), leaves(n)[:2])

    def test_voronoi(self, image, density_of):
        density = density_of(image)
        check_twice(lambda z: ts.voronoi_energy(z, density), leaves()[:1])

    def test_dual(self, image, density_of):
        density = density_of(image)
        check_twice(lambda z, m, w: ts.dual_objective(z, w, density, m), leaves())

    def test_plan(self, image, density_of):
        density, inputs = density_of(image), leaves()[:2]
        assert all(output.requires_grad for output in plan_outputs(inputs[0], density, inputs[1]))
        assert gradcheck(lambda z, m: plan_outputs(z, density, m), inputs, check_forward_ad=True)

    def test_image(self, image, density_of):
        z, m, w = leaves()

        def objectives(pixels):
            d = density_of(pixels)
            return ts.w2_squared(z, d, m), ts.voronoi_energy(z, d), ts.dual_objective(z, w, d, m)

        assert gradcheck(objectives, image.requires_grad_(), atol=1e-8, check_forward_ad=True)

    def test_zero_pixels_are_one_sided(self, image, density_of):
        image[:, :2] = 0
        points, direction = rand(6, 2), rand(5, 7) * (image == 0)
        value = ts.w2_squared(points, density_of(image.requires_grad_()))
        moved = ts.w2_squared(points, density_of(image + 1e-7 * direction))
        assert_close((grad(value, image)[0] * direction).sum(), (moved - value) / 1e-7, 1e-7)


def test_default_extent_and_a_distant_cloud(image):
    check_twice(lambda z, m: ts.w2_squared(30 * z + 5, image, m), leaves()[:2])


def test_a_warm_module(image):
    check_twice(ts.W2Loss(image), leaves()[:2])


def test_dual_with_a_hidden_and_a_distant_point(image):
    z, m, w = leaves()
    with torch.no_grad():
        w[0], z[1] = -1, 50
    check_twice(lambda z, m, w: ts.dual_objective(z, w, image, m), (z, m, w))


@pytest.mark.parametrize("shape", [(4, 5), (2, 4, 5)])
def test_batches_with_a_learnable_image(shape):
    z, m, _ = leaves(4, batch=(2,))
    assert gradcheck(ts.w2_squared, (z, (0.1 + rand(*shape)).requires_grad_(), m))


def test_hessian_product_on_a_thousand_points(image):
    points, direction = rand(1000, 2), rand(1000, 2) - 0.5

    def gradient(at):
        return grad(ts.w2_squared(at.requires_grad_(), image), at)[0]

    expected = (gradient(points + 1e-7 * direction) - gradient(points - 1e-7 * direction)) / 2e-7
    product = ts.transport(points, image).hvp(direction)
    assert (product - expected).norm() < 1e-5 * expected.norm()


def test_float32_agrees_with_float64(image):
    single = torch.rand(50, 2, requires_grad=True)
    double = single.detach().double().requires_grad_()
    results = []
    for points in (single, double):
        value = ts.w2_squared(points, image)
        (gradient,) = grad(value, points, create_graph=True)
        results.append((value, gradient, grad(gradient.square().sum(), points)[0]))
    for low, high in zip(*results, strict=True):
        assert low.dtype == torch.float32
        assert (low - high).norm() < 1e-6 * high.norm()


def test_second_derivatives_of_a_plan_raise(image):
    points = rand(5, 2).requires_grad_()
    spread = ts.transport(points, image).barycenters.square().sum()
    (gradient,) = grad(spread, points, create_graph=True)
    with pytest.raises(NotImplementedError, match="barycenters"):
        gradient.square().sum().backward()
