"""Each of PyTorch's routes to a second derivative is right, and each to a third raises."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
import torch
import torchmin
from torch import func, nn
from torch.autograd import forward_ad, functional, grad

import torch_sdot as ts
from support import assert_close, rand

N = 4


def objective(kind, image):
    """Of one flat vector. The nonlinear maps keep the graph connected if a term is dropped."""
    density = ts.ImageDensity(image)

    def function(x):
        z, m, w = x[: 2 * N].sin().view(N, 2), x[2 * N : 3 * N].exp(), 0.05 * x[3 * N :]
        if kind == "target":
            pixels, sides = image[:2, :2] * x[3 * N :].view(2, 2).exp(), (w[0], 1, 1 + w[1], 0)
            return (1 + ts.w2_squared(z, pixels, m, extent=sides)) ** 2
        if kind == "dual":
            return (1 + ts.dual_objective(z, w, density, m)) ** 2
        if kind == "w1":
            return (1 + ts.wasserstein(z, density, m, 1e-12)) ** 2
        value = ts.w2_squared(z, density, m) if kind == "w2" else ts.voronoi_energy(z, density)
        return (1 + value) ** 2

    return function


def differences(function, x, step):
    moves = step * torch.eye(len(x), dtype=x.dtype)
    return torch.stack([(function(x + h) - function(x - h)) / (2 * step) for h in moves])


def reverse(f, x, v, order):
    x = x.clone().requires_grad_()
    y = f(x)
    for _ in range(order - 1):
        y = grad(y, x, create_graph=True)[0] @ v
    y.backward()
    return x.grad


def dual_numbers(f, x, v, over_reverse):
    with forward_ad.dual_level():
        x = forward_ad.make_dual(x.clone().requires_grad_(), v)
        y = grad(f(x), x, create_graph=True)[0] if over_reverse else f(x)
        return forward_ad.unpack_dual(y).tangent


def through_batched_product(f, x, v):
    x, directions = x.clone().requires_grad_(), torch.stack([x, v]).requires_grad_()
    (gradient,) = grad(f(x), x, create_graph=True)
    (products,) = grad(gradient, x, directions, create_graph=True, is_grads_batched=True)
    return grad(products[0] @ v, directions)[0][0]


def through_vectorized_hessian(f, x, v):
    x = x.clone().requires_grad_()
    return grad(functional.hessian(f, x, vectorize=True, create_graph=True).sum(), x)


def beside_another(transform, x):
    return func.vmap(transform)(torch.stack([x.flip(0), x]))[1]


SLOPES = {
    "backward": lambda f, x, v: reverse(f, x, v, 1) @ v,
    "forward mode": lambda f, x, v: dual_numbers(f, x, v, False),
    "func.grad": lambda f, x, v: func.grad(f)(x) @ v,
    "func.jvp": lambda f, x, v: func.jvp(f, (x,), (v,))[1],
    "vmap(grad)": lambda f, x, v: beside_another(func.grad(f), x) @ v,
    "grad(vmap)": lambda f, x, v: func.grad(lambda x: beside_another(f, x))(x) @ v,
}
PRODUCTS = {
    "double backward": lambda f, x, v: reverse(f, x, v, 2),
    "hvp": lambda f, x, v: functional.hvp(f, x, v)[1],
    "vhp": lambda f, x, v: functional.vhp(f, x, v)[1],
    "hessian": lambda f, x, v: functional.hessian(f, x) @ v,
    "vectorized": lambda f, x, v: functional.hessian(f, x, vectorize=True) @ v,
    "vectorized forward": lambda f, x, v: (
        functional.hessian(f, x, vectorize=True, outer_jacobian_strategy="forward-mode") @ v
    ),
    "through a batched product": through_batched_product,
    "forward over reverse": lambda f, x, v: dual_numbers(f, x, v, True),
    "jvp(grad)": lambda f, x, v: func.jvp(func.grad(f), (x,), (v,))[1],
    "func.hessian": lambda f, x, v: func.hessian(f)(x) @ v,
    "jacrev(jacrev)": lambda f, x, v: func.jacrev(func.jacrev(f))(x) @ v,
    "jacrev(jacfwd)": lambda f, x, v: func.jacrev(func.jacfwd(f))(x) @ v,
    "jacfwd(jacfwd)": lambda f, x, v: func.jacfwd(func.jacfwd(f))(x) @ v,
    "vmap(hessian)": lambda f, x, v: beside_another(func.hessian(f), x) @ v,
}
THIRDS = {
    "backward": lambda f, x, v: reverse(f, x, v, 3),
    "vectorized": through_vectorized_hessian,
    "jacrev x3": lambda f, x, v: func.jacrev(func.jacrev(func.jacrev(f)))(x),
    "jacrev(hessian)": lambda f, x, v: func.jacrev(func.hessian(f))(x),
    "jacfwd(hessian)": lambda f, x, v: func.jacfwd(func.hessian(f))(x),
    "jacfwd(jacrev x2)": lambda f, x, v: func.jacfwd(func.jacrev(func.jacrev(f)))(x),
    "jacfwd x3": lambda f, x, v: func.jacfwd(func.jacfwd(func.jacfwd(f)))(x),
}


@pytest.mark.parametrize("kind", ["w2", "w1", "voronoi", "dual", "target"])
class TestRoutes:
    @pytest.fixture
    def case(self, kind, image):
        return objective(kind, image), 0.8 * rand(4 * N), rand(4 * N) - 0.5

    @pytest.mark.parametrize("route", SLOPES)
    def test_first(self, case, route):
        f, x, v = case
        assert_close(SLOPES[route](*case), differences(f, x, 1e-6) @ v, 1e-8)

    @pytest.mark.parametrize("route", PRODUCTS)
    def test_second(self, case, route):
        f, x, v = case
        expected = differences(lambda y: (f(y + 1e-4 * v) - f(y - 1e-4 * v)) / 2e-4, x, 1e-4)
        assert_close(PRODUCTS[route](*case), expected, 1e-5)

    @pytest.mark.parametrize("route", THIRDS)
    def test_third(self, case, route):
        with pytest.raises(NotImplementedError, match="no third derivatives"):
            THIRDS[route](*case)


def test_vmap_over_images_and_plans():
    points, images = rand(2, 6, 2), 0.1 + rand(2, 5, 6)
    expected = ts.transport(points, images.requires_grad_())
    barycenters = func.vmap(lambda z, p: ts.transport(z, p).barycenters)(points, images.detach())
    assert_close(barycenters, expected.barycenters, 1e-14)
    gradients = func.vmap(func.grad(ts.w2_squared, 1))(points, images.detach())
    assert_close(gradients, grad(expected.cost.sum(), images)[0], 1e-14)


def test_through_a_network(image):
    network = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2)).double()
    noise, loss_fn = rand(8, 2), ts.W2Loss(image)

    def loss(weight):
        return loss_fn(func.functional_call(network, {"0.weight": weight.view(3, 2)}, noise))

    weight = rand(6)
    assert_close(func.hessian(loss)(weight), differences(func.grad(loss), weight, 1e-6), 1e-6)


def test_hessian_operator(image):
    points = ts.blue_noise(image, 12, "newton", gtol=1e-6).points
    hessian = differences(
        func.grad(lambda x: ts.w2_squared(x.view(-1, 2), image)), points.flatten(), 1e-6
    ).numpy()
    operator, b = ts.transport(points, image).hessian_operator(), np.arange(24.0)
    extremes = [
        scipy.sparse.linalg.eigsh(operator, 1, which=end, v0=np.sin(b))[0][0]
        for end in ("SA", "LA")
    ]
    np.testing.assert_allclose(extremes, np.linalg.eigvalsh(hessian)[[0, -1]], atol=1e-6)
    solution, failed = scipy.sparse.linalg.cg(operator, b, atol=1e-9)
    assert not failed
    np.testing.assert_allclose(hessian @ solution, b, atol=1e-2)
    wave = np.exp(1j * b)
    np.testing.assert_allclose(operator @ wave, hessian @ wave, atol=1e-6)


@pytest.mark.parametrize("masses", [None, 0.5 + torch.arange(4.0).double()])
def test_hessian_operator_with_masses(image, masses):
    points = rand(2, 4, 2)
    shares = (torch.ones(4).double() if masses is None else masses).expand(2, 4)
    shares = shares / shares.sum(1, keepdim=True)

    def total(x):
        changes = x[16:].view(2, 4)
        moved = shares + changes - changes.mean(1, keepdim=True)
        return ts.w2_squared(points + x[:16].view(2, 4, 2), image, moved).sum()

    loss_fn = ts.W2Loss(image)
    loss_fn(points, masses)
    expected = differences(func.grad(total), torch.zeros(24).double(), 1e-6)
    for plan in (loss_fn.plan, ts.transport(points, image, masses)):
        assert_close(plan.hessian_operator(masses=True) @ np.eye(24), expected.numpy(), 1e-7)
    voronoi = ts.VoronoiLoss(image)
    voronoi(points)
    with pytest.raises(ValueError, match="has no masses"):
        voronoi.plan.hessian_operator(masses=True)


def distance_to_barycenters(points, image):
    plan = ts.transport(torch.as_tensor(points).view(-1, 2), image)
    return (plan.points - plan.barycenters).abs().max()


@pytest.mark.parametrize(
    ("method", "options"), [("newton-cg", {"xtol": 1e-10}), ("trust-ncg", {"gtol": 1e-8})]
)
def test_pytorch_minimize(image, method, options):
    loss_fn = ts.W2Loss(image)  # the start is flat, since newton-cg takes a matrix for a batch
    result = torchmin.minimize(lambda x: loss_fn(x.view(-1, 2)), rand(40), method, options=options)
    assert distance_to_barycenters(result.x, image) < 1e-6


def test_scipy_minimize(image):
    def solve(x):
        return ts.transport(torch.tensor(x).view(-1, 2), image)

    def value_and_gradient(x):
        plan = solve(x)
        return plan.cost.item(), (2 / 20 * (plan.points - plan.barycenters)).flatten().numpy()

    result = scipy.optimize.minimize(
        value_and_gradient,
        rand(40).numpy(),
        jac=True,
        hessp=lambda x, v: solve(x).hessian_operator() @ v,
        method="trust-ncg",
        options={"gtol": 1e-8},
    )
    assert distance_to_barycenters(result.x, image) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(5, 2), (3, 5, 2)])
def test_points_alone_agree_with_equal_masses(image, shape, dtype):
    """Without masses, the points are the variables as they stand, in their own dtype."""
    points, v = rand(2, *shape).to(dtype)
    scale, results = rand(shape[:-2]).to(dtype), []
    for masses in (None, torch.ones(5)):
        z = points.clone().requires_grad_()
        value = ts.w2_squared(z, image, masses)
        (plain,) = grad(value, z, scale, retain_graph=True)
        (gradient,) = grad(value, z, scale, create_graph=True)
        results.append((value, plain, gradient, grad(gradient, z, v)[0]))
    torch.testing.assert_close(*results)
