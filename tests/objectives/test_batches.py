import warnings

import pytest
import torch
from torch import nn

import torch_sdot as ts
from support import assert_close, on_two_ranks, rand


@pytest.mark.parametrize("shared", [False, True])
def test_items_match_single_solves(shared):
    points, masses, images = rand(5, 30, 2), rand(5, 30), rand(5, 6, 7)
    images = images[0] if shared else images
    batch, places = ts.transport(points, images, masses), rand(9, 2)
    for b in range(5):
        image = images if shared else images[b]
        single = ts.transport(points[b], image, masses[b])
        for name in ("cost", "potentials", "barycenters", "cell_masses"):
            assert torch.equal(getattr(batch, name)[b], getattr(single, name))
        assert torch.equal(batch.assign(places)[b], single.assign(places))
        assert torch.equal(batch.assign(points)[b], single.assign(points[b]))
        assert torch.equal(batch.hvp(points)[b], single.hvp(points[b]))
        assert_close(batch.cells()[b], single.cells(), 0)
        assert ts.voronoi_energy(points, images)[b] == ts.voronoi_energy(points[b], image)


@pytest.mark.parametrize(
    ("module", "function"), [(ts.W2Loss, ts.w2_squared), (ts.VoronoiLoss, ts.voronoi_energy)]
)
def test_reductions_and_targets(module, function):
    points, images = rand(5, 10, 2), rand(5, 6, 7)
    values = function(points, images)
    assert values.shape == (5,)
    assert module(images)(points) == values.mean()
    assert module(reduction="sum")(points, target=images) == values.sum()
    assert torch.equal(module(images[0], reduction="none")(points, target=images), values)


def test_ragged_clouds(image):
    clouds = [rand(n, 2) for n in (1, 7, 20)]
    points = nn.utils.rnn.pad_sequence(clouds, batch_first=True)
    present = torch.arange(20) < torch.tensor([[1], [7], [20]])
    expected = torch.stack([ts.w2_squared(cloud, image) for cloud in clouds])
    assert_close(ts.w2_squared(points, image, present), expected, 1e-14)


def test_each_item_has_its_own_warm_start():
    loss_fn, points = ts.W2Loss(0.1 + rand(5, 6, 7)), rand(5, 100, 2)
    loss_fn(points)
    loss_fn(points + 1e-3 * rand(5, 100, 2))
    assert loss_fn.plan.info.warm_started


def test_three_images_might_be_colour():
    points, images = rand(3, 10, 2), rand(3, 6, 7)
    with pytest.warns(UserWarning, match="read as a batch of 3"):
        values = ts.w2_squared(points, images)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert torch.equal(ts.w2_squared(points, images[:, None]), values)


class Model(nn.Module):
    """The loss lives inside the wrapped module, with a learnable target."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer = nn.Linear(2, 2).double()
        self.fixed, self.learnt = ts.W2Loss(rand(4, 5)), ts.W2Loss(nn.Parameter(0.5 + rand(4, 5)))
        self.noise = rand(2, 4, 20, 2)

    def forward(self, step, items):
        points = self.layer(self.noise[step, items])
        return self.fixed(points) + self.learnt(points)


def gradients_after_two_steps(model, items):
    for step in range(2):
        model(step, items).backward()
    return [p.grad for p in model.parameters()]


def gradients_of_rank(rank):
    model = nn.parallel.DistributedDataParallel(Model())
    return gradients_after_two_steps(model, slice(rank, None, 2))


def test_two_ranks_get_the_gradients_of_one(tmp_path):
    expected = gradients_after_two_steps(Model(), slice(None))
    for gradients in on_two_ranks(gradients_of_rank, tmp_path):
        assert_close(gradients, expected, 1e-12)
