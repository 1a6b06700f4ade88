"""Large batches and data sets, as they come."""

import resource
from multiprocessing.reduction import ForkingPickler

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torch_sdot as ts
from problems import shapes
from support import assert_close, rand
from torch_sdot._autograd import linear


class Targets(torch.utils.data.Dataset):
    def __len__(self):
        return 1024

    def __getitem__(self, index):
        corners = torch.eye(3) * (1 + index)
        if index % 3 == 0:
            return index, ts.VolumeDensity(corners[None], (0, 1 + index) * 3)
        if index % 3 == 1:
            return index, ts.MeshDensity.from_points(corners)
        return index, ts.MeshDensity(corners, [[0, 1, 2]])


def test_workers_send_large_batches_with_few_open_files(request):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    request.addfinalizer(lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard)))
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, hard))
    batches = list(DataLoader(Targets(), 256, num_workers=2, timeout=120))
    indices, targets = batches[-1]
    points, expected = rand(2, 3), [Targets()[k][1] for k in indices.tolist()]
    assert torch.equal(ts.voronoi_energy(points, targets), ts.voronoi_energy(points, expected))


def test_a_target_that_learns_is_shared_between_processes(image):
    target = ts.ImageDensity(nn.Parameter(image))
    sent = ForkingPickler.loads(ForkingPickler.dumps(target))
    target.image.data[0] = 7
    assert torch.equal(sent.image, target.image)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_data_set_four_times_the_budget_starts_a_quarter_warm(image, shuffled):
    points = rand(400, 50, 2)
    loss_fn = ts.W2Loss(image, 0.1, max_key_bytes=100 * 850)  # with the key, a start has 840 bytes
    for _ in range(3):
        warm = 0
        for keys in (torch.randperm(400) if shuffled else torch.arange(400)).view(-1, 20):
            loss_fn(points[keys], keys=keys)
            warm += sum(info.warm_started for info in loss_fn.plan.infos)
    assert 80 <= warm <= 110


def test_the_starts_follow_a_new_data_set(image):
    points, loss_fn = rand(10, 50, 2), ts.W2Loss(image, 0.1, max_key_bytes=10 * 850)
    loss_fn(points, keys=range(100, 110))
    for _ in range(100):
        for half in (range(5), range(5, 10)):
            loss_fn(points[half], keys=half)
    assert loss_fn.plan.info.warm_started


def test_a_result_does_not_depend_on_the_sizes_that_a_mesh_has_served():
    for name in ("spot", "castle"):
        used = shapes.target(name).density()
        for n in (60, 300, 60, 140, 300):
            points = rand(n, 3)
            fresh = shapes.target(name).density()
            assert ts.voronoi_energy(points, used) == ts.voronoi_energy(points, fresh)


@pytest.mark.parametrize("create_graph", [False, True])
def test_backward_visits_each_learnable_target_a_few_times(monkeypatch, create_graph):
    corners, points = rand(40, 3, 3), rand(40, 2, 3)
    listed = [each.clone().requires_grad_() for each in corners]
    value = ts.w2_squared(points, [ts.MeshDensity(each, [[0, 1, 2]]) for each in listed]).sum()
    visits, save = [], linear.save
    monkeypatch.setattr(
        linear, "save", lambda ctx, *saved: visits.extend(saved) or save(ctx, *saved)
    )
    gradients = torch.autograd.grad(value, listed, create_graph=create_graph)
    assert len(visits) < 100
    batch = ts.MeshDensity(corners.requires_grad_(), [[0, 1, 2]])
    expected = torch.autograd.grad(ts.w2_squared(points, batch).sum(), corners)[0]
    assert_close(torch.stack(gradients), expected, 1e-13)
