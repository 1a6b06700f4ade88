"""Lists, more leading dimensions, and empty items."""

import pytest
import torch
from torch import func
from torch.autograd import grad, gradcheck, gradgradcheck

import torch_sdot as ts
from support import assert_close, rand

SIZES = (1, 7, 4)


def assert_same_function(values, expected, inputs):
    scale = rand(expected.shape)
    assert_close(values, expected, 1e-14)
    assert_close(
        *(grad(v, inputs, scale, materialize_grads=True) for v in (values, expected)), 1e-12
    )


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize("layout", [None, torch.jagged, torch.strided])
def test_lists_match_single_calls(layout):
    clouds, masses = ([rand(n, *tail).requires_grad_() for n in SIZES] for tail in ((2,), ()))
    images = [rand(shape).requires_grad_() for shape in ((3, 4), (6, 5))]
    targets = [images[0], ts.ImageDensity(images[1], periodic=True), images[0]]
    z, m = (
        torch.nested.as_nested_tensor(t, layout=layout) if layout else t for t in (clouds, masses)
    )
    expected = torch.stack(list(map(ts.w2_squared, clouds, targets, masses)))
    assert_same_function(ts.w2_squared(z, targets, m), expected, [*clouds, *masses, *images])


def test_ragged_derivatives_by_every_route(image):
    def value(z, m):
        clouds, masses = z.split(SIZES), m.split(SIZES)
        return ts.w2_squared(clouds, image, masses) + ts.dual_objective(
            clouds, (m / 50).split(SIZES), image, masses
        )

    inputs = rand(12, 2).requires_grad_(), (0.5 + rand(12)).requires_grad_()
    assert gradcheck(value, inputs, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(value, inputs, check_fwd_over_rev=True, check_batched_grad=True)
    many = rand(2, 12, 2)
    assert_close(func.vmap(value, (0, None))(many, inputs[1])[1], value(many[1], inputs[1]), 1e-14)


@pytest.mark.parametrize(
    ("clouds", "images"),
    [
        ((2, 3), (2, 3)),
        ((2, 3), (2, 1)),
        ((2, 1), (2, 3)),
        ((1, 3), (2, 1)),
        ((2, 3), ()),
        ((), (5,)),
        ((2, 1, 2), (2, 3, 2)),
    ],
)
def test_leading_dimensions_broadcast(clouds, images):
    points, pixels = rand(*clouds, 6, 2).requires_grad_(), rand(*images, 5, 7).requires_grad_()
    shape = torch.broadcast_shapes(clouds, images)
    pairs = (t.expand(*shape, -1, -1).flatten(0, -3) for t in (points, pixels))
    expected = torch.stack(list(map(ts.w2_squared, *pairs))).view(shape)
    assert_same_function(ts.w2_squared(points, pixels), expected, [points, pixels])
    assert gradcheck(
        lambda p: ts.w2_squared(points.detach(), p), pixels, check_forward_ad=True, fast_mode=True
    )
    plan = ts.transport(points, pixels)
    assert plan.barycenters.shape == (*shape, 6, 2) and len(plan.cells()) == shape[0]
    assert torch.equal(plan.assign(plan.barycenters), torch.arange(6).expand(*shape, 6))


def test_one_cloud_meets_a_list_and_channels_stay_a_batch():
    points, images = rand(6, 2).requires_grad_(), [rand(3, 4), rand(5, 5).numpy()]
    expected = torch.stack([ts.w2_squared(points, image) for image in images])
    assert_same_function(ts.w2_squared(points, images), expected, points)
    assert ts.w2_squared(rand(2, 6, 2), rand(2, 1, 5, 5)).shape == (2,)
    assert ts.w2_squared(rand(2, 4, 6, 2), [rand(4, 5, 5), rand(4, 6, 8)]).shape == (2, 4)


def test_a_ragged_plan(image):
    clouds, images = [rand(n, 2) for n in SIZES], [image, image.T, rand(4, 4)]
    plan = ts.transport(clouds, images)
    for b, single in enumerate(map(ts.transport, clouds, images)):
        for name in ("cost", "points", "potentials", "barycenters", "cell_masses"):
            assert_close(getattr(plan, name)[b], getattr(single, name), 1e-15)
        assert_close(
            (plan.cells()[b], plan.hvp(clouds)[b]), (single.cells(), single.hvp(clouds[b])), 0
        )
        assert torch.equal(plan.assign(clouds)[b], single.assign(clouds[b]))
        assert torch.equal(plan.density[b].image, images[b])


def test_ragged_items_and_plans_start_warm(image):
    clouds, loss_fn = [rand(n, 2) for n in (30, 50)], ts.W2Loss()
    moved = [cloud + 1e-3 * rand(len(cloud), 2) for cloud in clouds]
    for points in (clouds, moved):
        loss_fn(points, target=[image, image.T])
    plan = ts.transport(moved, image, warm_start=ts.transport(clouds, image))
    assert loss_fn.plan.info.warm_started and plan.info.warm_started
    assert_close(plan.cost, ts.w2_squared(moved, image), 1e-14)


@pytest.mark.parametrize("module", [ts.W2Loss, ts.VoronoiLoss])
@pytest.mark.parametrize("kept", [[0, 3], []])
def test_empty_items_are_skipped(module, kept):
    clouds = [rand(n, 2).requires_grad_() for n in (3, 0, 4, 5, 0)]
    images = (
        rand(5, 6, 7) * torch.tensor([k in [*kept, 1] for k in range(5)])[:, None, None]
    ).requires_grad_()
    with pytest.raises(ValueError, match="on_empty='skip'"):
        module()(clouds, target=images)
    loss_fn = module(on_empty="skip")
    expected = sum(
        (module()(clouds[k], target=images[k]) / len(kept) for k in kept), 0 * images.sum()
    )
    assert_same_function(loss_fn(clouds, target=images), expected, [*clouds, images])
    plan = loss_fn.plan
    assert plan.info.converged and not plan.cell_masses[2].any() and not plan.hvp(clouds)[2].any()
    assert (plan.assign(rand(3, 2))[2] == -1).all() and [len(c) for c in plan.cells()[2]] == [0] * 4


def test_zero_masses_are_skipped_under_vmap(image):
    points, masses = rand(3, 5, 2), rand(2, 3, 5) * torch.tensor([[1, 0, 1], [0, 0, 1]])[..., None]
    loss_fn = ts.W2Loss(image, on_empty="skip")
    gradients, values = func.vmap(func.grad_and_value(loss_fn, 1), (None, 0))(points, masses)
    assert_close(values[0], ts.w2_squared(points[::2], image, masses[0, ::2]).mean(), 1e-14)
    assert_close(values[1], ts.w2_squared(points[2], image, masses[1, 2]), 1e-14)
    assert gradients.isfinite().all() and not gradients[1, :2].any()


def test_a_shared_image_gets_its_gradient_a_few_items_at_a_time(monkeypatch):
    image, points = rand(300, 300).requires_grad_(), rand(64, 3, 2)
    expected = sum(grad(ts.w2_squared(cloud, image), image)[0] for cloud in points)
    sizes, fetch = [], ts._core.target_gradients
    monkeypatch.setattr(
        ts._core, "target_gradients", lambda s, *rest: sizes.append(len(s)) or fetch(s, *rest)
    )
    assert_close(grad(ts.w2_squared(points, image).sum(), image)[0], expected, 1e-16)
    assert sum(sizes) == 64 and max(sizes) <= 16
