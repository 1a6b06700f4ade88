"""What an image means, and `nn.Module`'s contract."""

import copy

import numpy as np
import pytest
import torch
from torch import func, nn
from torch.nn.utils import parametrize, prune

import torch_sdot as ts
from support import assert_close, close_to, rand


def test_masked_pixels_have_no_mass():
    image = np.ma.masked_equal([[1, 255], [1, 255]], 255)
    density, point = ts.ImageDensity(image, None, "nearest"), torch.tensor([[0.25, 0.5]]).double()
    assert ts.w2_squared(point, density).item() == close_to(5 / 48, 1e-14)
    holes = np.ma.masked_invalid([[1, np.nan], [2, 3]])
    assert ts.w2_squared(point, holes) == ts.w2_squared(point, np.array([[1, 0], [2, 3]]))


@pytest.mark.filterwarnings("ignore:.*MaskedTensor")
def test_masked_tensors_are_refused(image):
    with pytest.raises(TypeError, match="mask would be lost"):
        ts.w2_squared(rand(3, 2), torch.masked.masked_tensor(image, image > 0.5))


@pytest.mark.filterwarnings("error")
def test_pixel_coordinates():
    head, heat = torch.tensor([[8.5, 20.5]]).double(), torch.zeros(32, 40)
    heat[20, 8] = 1
    for loss in (
        ts.w2_squared(head, heat, extent="pixels"),
        ts.W2Loss(heat, extent="pixels")(head),
        ts.VoronoiLoss(extent=(0, 40, 32, 0))(head, target=heat),
        ts.W2Loss(extent="pixels")([head], target=[heat]),
        ts.w2_squared(head, ts.ImageDensity(heat, "pixels")),
    ):
        assert loss.item() == close_to(1 / 3, 1e-12)  # the variance of a tent, twice
    for target in (heat, ts.ImageDensity(heat), [heat, heat[1:]]):
        with pytest.warns(UserWarning, match="look like pixel coordinates") as caught:
            ts.w2_squared(head, target)
        assert caught[0].filename == __file__
    ts.w2_squared(head, heat, extent=(0, 1, 0.8, 0))
    ts.w2_squared(3 * torch.randn(50, 2), heat)


WRITES = {
    "data": lambda image, new: image.data.copy_(new),
    "numpy": lambda image, new: np.copyto(image.numpy(), new.numpy()),
    "rebinding data": lambda image, new: setattr(image, "data", new),
}


@pytest.mark.parametrize("write", WRITES)
def test_the_loss_follows_the_image(image, write):
    loss_fn, points, new = ts.W2Loss(image), rand(9, 2), rand(5, 7)
    loss_fn(points)
    WRITES[write](loss_fn.density.image, new)
    assert loss_fn(points).item() == close_to(ts.w2_squared(points, new), 1e-12)


def test_functional_call(image):
    loss_fn, points = ts.W2Loss(image), rand(9, 2)
    other = ts.W2Loss(ts.ImageDensity(rand(3, 3), (2, 0, 0, 1), "nearest", periodic=True))
    before = loss_fn(points)
    assert func.functional_call(loss_fn, loss_fn.state_dict(), points) == before
    assert_close(func.functional_call(loss_fn, other.state_dict(), points), other(points), 1e-14)
    assert_close(loss_fn.plan.density.state_dict(), other.density.state_dict(), 0)
    assert_close(loss_fn(points), before, 1e-14)
    assert loss_fn.plan.density is loss_fn.density

    states = [
        module.state_dict() for module in (loss_fn, ts.W2Loss(image.flip(0), extent=(0, 3, 0, 1)))
    ]
    stacked = {key: torch.stack([state[key] for state in states]) for key in states[0]}
    values = [func.functional_call(loss_fn, state, points) for state in states]
    assert_close(
        func.vmap(lambda s: func.functional_call(loss_fn, s, points))(stacked),
        torch.stack(values),
        1e-14,
    )


def test_the_extent_of_a_functional_call_gets_its_gradient(image):
    loss_fn, points = ts.W2Loss(image), rand(3, 2)
    assert torch.autograd.gradcheck(
        lambda sides: func.functional_call(loss_fn, {"density.extent": sides}, points),
        torch.tensor([0.0, 1, 1, 0], dtype=torch.float64, requires_grad=True),
    )


REPARAMETRISE = {
    "softplus": lambda density: parametrize.register_parametrization(
        density, "image", nn.Softplus()
    ),
    "pruned": lambda density: prune.l1_unstructured(density, "image", 0.3),
}


@pytest.mark.parametrize("kind", REPARAMETRISE)
def test_reparametrised_images(image, kind):
    (saved, loaded), points = [ts.W2Loss(nn.Parameter(t)) for t in (image, rand(5, 7))], rand(9, 2)
    for module in (saved, loaded):
        REPARAMETRISE[kind](module.density)
    before = saved(points)
    before.backward()
    torch.optim.SGD(saved.parameters(), lr=1).step()
    assert saved(points) < before
    loaded.load_state_dict(saved.state_dict())
    assert_close(loaded(points), ts.w2_squared(points, saved.density.image), 1e-14)
    if kind == "softplus":
        assert_close(copy.deepcopy(saved)(points), saved(points), 1e-14)


def test_loading(image):
    state, points = ts.W2Loss(image, extent="pixels").state_dict(), rand(9, 2)
    with torch.device("meta"):
        waiting = ts.W2Loss(nn.Parameter(torch.ones(5, 7)))
    for loss_fn in (ts.W2Loss(), waiting):
        loss_fn.load_state_dict(state, assign=True)
        assert loss_fn(points) == ts.w2_squared(points, image, extent="pixels")
    assert isinstance(waiting.density.image, nn.Parameter)

    missing, unexpected = waiting.load_state_dict(
        {"density.image": 2 * image, "density.x": image}, strict=False
    )
    assert (len(missing), unexpected) == (3, ["density.x"])
    with pytest.raises(RuntimeError, match="non-negative"):
        waiting.load_state_dict({**state, "density.image": -image})
    assert torch.equal(waiting.density.image, 2 * image)


def test_the_plan_after_a_transform(image):
    loss_fn, points, images = ts.W2Loss(), rand(3, 6, 2), rand(3, 5, 7)
    func.vmap(func.grad(lambda z, p: loss_fn(z, target=p), (0, 1)))(points, images)
    plan, expected = loss_fn.plan, ts.transport(points, images[:, None])
    for name in ("cost", "points", "barycenters", "potentials"):
        assert_close(getattr(plan, name), getattr(expected, name), 1e-14)
    assert torch.equal(plan.assign(points), expected.assign(points))
    assert torch.equal(plan.density.image, images)
    func.hessian(lambda z: loss_fn(z, target=image))(points[0])
    assert loss_fn.plan.points.shape == (6, 2) and torch.equal(loss_fn.plan.density.image, image)
