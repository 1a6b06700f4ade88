import pytest
import torch
from torch import func
from torch.autograd import grad

import torch_sdot as ts
from support import assert_close, rand, value_and_gradient

FLAT = torch.ones(1, 1)


@pytest.mark.parametrize("padding", [1e20, -3e38])
@pytest.mark.parametrize("route", [ts.w2_squared, lambda *args: ts.transport(*args).cost])
def test_distant_padding_in_float32(image, padding, route):
    real, logits = torch.rand(5, 2), torch.randn(7)
    points, present = torch.cat([real, torch.full((2, 2), padding)]), torch.arange(7) < 5
    expected = value_and_gradient(lambda x: route(real, image, x[:5].softmax(0)), logits)
    for masses_of in (
        lambda x: x.where(present, -torch.inf).softmax(0),
        lambda x: x.exp() * present,
    ):
        assert_close(
            value_and_gradient(lambda x, f=masses_of: route(points, image, f(x)), logits),
            expected,
            1e-7,
        )


def gradient_beside_outliers(ordinary, outliers, x):
    points = torch.cat(
        [
            ordinary,
            x * (1 + torch.arange(outliers).double()[:, None]) * ordinary.new_tensor([[1, 0]]),
        ]
    )
    return grad(ts.w2_squared(points.requires_grad_(), FLAT), points)[0][: len(ordinary)]


@pytest.mark.parametrize("x", [1e12, 1e14, 1e16, 1e20, 1e30, 1e50])
@pytest.mark.parametrize(("n", "outliers"), [(4, 1), (2, 1), (3, 3), (4, 9), (50, 2)])
def test_outliers_are_right_or_refused(n, outliers, x):
    ordinary = rand(n, 2)
    try:
        gradient = gradient_beside_outliers(ordinary, outliers, x)
    except ts.ConvergenceError:
        assert x > 1e16 or outliers >= n
    else:
        assert_close(gradient, gradient_beside_outliers(ordinary, outliers, 1e8), 1e-7)


def test_vmap_keeps_to_the_limits():
    points, masses = rand(1000, 2), rand(1000)
    with pytest.raises(ValueError, match="limit of 20,000,000 points"):
        func.vmap(lambda z: ts.w2_squared(z, FLAT, masses))(points.expand(10**9, -1, -1))
    with pytest.raises(ValueError, match="limit of 20,000,000 points"):
        inner = func.vmap(lambda z, m: ts.w2_squared(z, FLAT, m), (None, 0))
        func.vmap(inner, (0, None))(points.expand(10**4, -1, -1), masses.expand(10**4, -1))
    with pytest.raises(ValueError, match="limit of 268,435,456 pixels"):
        func.vmap(lambda p: ts.w2_squared(points, p))(FLAT.expand(10**4, 10**4, 10**4))
