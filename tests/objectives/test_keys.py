"""Warm starts that follow the items of a data set."""

import copy
import pickle
import tracemalloc
import weakref

import lightning
import numpy as np
import pytest
import torch
from torch import func, nn
from torch.utils.data import DataLoader

import torch_sdot as ts
from problems import shapes
from support import assert_close, on_two_ranks, placed, rand, value_and_gradient

TOL = 1e-9
SPOT = shapes.target("spot")
# With this budget the facets of no item are kept, as for most items of a large data set.
BUDGETS = {"with facets": {}, "sites only": {"max_key_bytes": 200_000}}
each_budget = pytest.mark.parametrize("budget", BUDGETS.values(), ids=BUDGETS)

TARGETS = {
    "image": lambda: (placed(0.1 + rand(9, 9)), 2),
    "periodic": lambda: (placed(0.1 + rand(9, 9), periodic=True), 2),
    "curve": lambda: (shapes.target("dashes").density(), 2),
    "surface": lambda: (shapes.target("castle").density(), 3),
    "cloud": lambda: (ts.MeshDensity.from_points(rand(900, 3)), 3),
    "volume": lambda: (ts.VolumeDensity(0.1 + rand(4, 4, 4)), 3),
}


def visit(loss_fn, points, target, key=0, masses=None):
    """Solves for a key after a call for another. Checks the result, and returns two reports: its
    own and a cold solve's."""
    loss_fn(rand(1, points.shape[-1]), target=target, keys="another")
    found = value_and_gradient(lambda z: loss_fn(z, masses, target=target, keys=key), points)
    cold = ts.W2Loss(tol=TOL, trim_points=loss_fn.trim_points, trim_target=loss_fn.trim_target)
    expected = value_and_gradient(lambda z: cold(z, masses, target=target), points)
    assert_close(found, expected, 1e-8 * max(1, points.abs().max().item()) ** 2)
    return loss_fn.plan.info, cold.plan.info


def near_spot(count=200):
    return torch.tensor(shapes.cloud("matched", count, SPOT))


@each_budget
@pytest.mark.parametrize("kind", TARGETS)
def test_every_target_starts_warm(kind, budget):
    (target, d), loss_fn = TARGETS[kind](), ts.W2Loss(tol=TOL, **budget)
    points = rand(150, d)
    assert not visit(loss_fn, points, target)[0].warm_started
    warm, cold = visit(loss_fn, points + 1e-4 * rand(150, d), target)
    assert warm.warm_started and warm.diagrams < 0.7 * cold.diagrams


def test_facets_spare_a_diagram():
    points, target, diagrams = near_spot(), SPOT.density(), []
    for budget in BUDGETS.values():
        loss_fn = ts.W2Loss(target, 1e-2, **budget)
        for key in (0, 1, 0):
            loss_fn(points + 1e-6 * rand(200, 3), keys=key)
        diagrams.append(loss_fn.plan.info.diagrams)
    assert diagrams == [1, 2]


@each_budget
@pytest.mark.parametrize("trims", [(0.2, 0), (0, 0.2), (0.2, 0.2)])
def test_trimming_starts_warm(trims, budget):
    loss_fn = ts.W2Loss(tol=TOL, trim_points=trims[0], trim_target=trims[1], **budget)
    points, target = near_spot(), SPOT.density()
    visit(loss_fn, points, target)
    warm, cold = visit(loss_fn, points + 1e-4 * rand(200, 3), target)
    assert warm.warm_started and warm.diagrams < cold.diagrams
    loss_fn.trim_points, loss_fn.trim_target = 0.0, 0.0
    assert visit(loss_fn, points, target)[0].warm_start_dropped


def test_a_start_follows_its_item_through_the_batch():
    targets = [shapes.target(name).density() for name in ("spot", "cube", "castle")]
    points, loss_fn = rand(3, 100, 3), ts.W2Loss(tol=TOL, reduction="none")
    expected = loss_fn(points, target=targets, keys=["a", 7, "7"])
    for order, keys in (
        ([2, 0], ["7", "a"]),
        ([1], torch.tensor([7])),
        ([0, 1, 0], ("a", np.int64(7), "a")),
    ):
        values = loss_fn(points[order], target=[targets[k] for k in order], keys=keys)
        assert loss_fn.plan.info.warm_started
        assert_close(values, expected[order], 1e-12)


def turn(matrix):
    return torch.linalg.qr(matrix).Q


@each_budget
@pytest.mark.parametrize(
    "change",
    [
        lambda: torch.eye(3).double(),
        lambda: 30 * turn(torch.randn(3, 3).double()),
        lambda: 0.1 * turn(torch.eye(3) + 0.02 * torch.randn(3, 3).double()),
        lambda: torch.diag(torch.tensor([-1.0, 1, 1])).double(),
    ],
    ids=["shifted", "turned", "slightly turned", "mirrored"],
)
def test_augmentation_keeps_the_start(change, budget):
    loss_fn, points, matrix = ts.W2Loss(tol=TOL, **budget), near_spot(), change()
    visit(loss_fn, points, SPOT.density())
    moved = ts.MeshDensity(torch.tensor(SPOT.vertices) @ matrix + 5, SPOT.faces)
    warm, cold = visit(loss_fn, (points + 1e-4 * rand(200, 3)) @ matrix + 5, moved)
    assert warm.warm_started and warm.iterations <= cold.iterations / 2


def test_resampling_keeps_the_start():
    loss_fn, points, rng = ts.W2Loss(tol=TOL), near_spot(), np.random.default_rng(0)
    for _ in range(2):
        warm, cold = visit(loss_fn, points, ts.MeshDensity.from_points(SPOT.samples(4000, rng)))
    assert warm.warm_started and warm.iterations < 0.7 * cold.iterations


WRONG = {
    "shuffled": lambda z: (z[torch.randperm(len(z))], SPOT),
    "another target": lambda z: (z, shapes.target("castle")),
    "another size": lambda z: (z[:150], SPOT),
    "another dimension": lambda z: (z[:, :2], shapes.target("star")),
    "collapsed": lambda z: (z[:1].expand(len(z), 3), SPOT),
}


@each_budget
@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_key_is_dropped_early(name, budget):
    loss_fn = ts.W2Loss(tol=TOL, **budget)
    visit(loss_fn, near_spot(), SPOT.density())
    points, shape = WRONG[name](near_spot())
    wrong, cold = visit(loss_fn, points, shape.density())
    assert wrong.warm_start_dropped and wrong.diagrams <= cold.diagrams + 1


@each_budget
@pytest.mark.parametrize("kind", TARGETS)
def test_no_history_changes_a_result(kind, budget):
    (target, d), loss_fn = TARGETS[kind](), ts.W2Loss(tol=TOL, **budget)
    points, masses = rand(40, d), rand(40)
    far = torch.cat([points[1:], torch.full((1, d), 1e3)])
    for cloud in (points, points, points[torch.arange(40) // 2], points, far, far, 1e-9 * points):
        visit(loss_fn, cloud, target, masses=masses * (rand(40) > 0.05))


def test_memory_is_a_few_floats_for_each_point_and_keeps_to_its_budget(image):
    loss_fn, points = ts.W2Loss(image, 0.1, max_key_bytes=10**6), rand(500, 2)
    loss_fn(points, keys=0)
    tracemalloc.start()
    for key in range(1, 400):
        loss_fn(points, keys=key)
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 0.9e6 < used < 1.1e6
    for key, is_kept in (100, True), (200, False):  # 150 keys at 6,700 bytes would fill it
        loss_fn(points + 1e-4 * rand(500, 2), keys=key)
        assert loss_fn.plan.info.warm_started == is_kept


def test_starts_hold_no_target_and_are_never_stored():
    loss_fn, points, target = ts.W2Loss(), rand(30, 3), SPOT.density()
    loss_fn(points, target=target, keys=0)
    tables = weakref.ref(target._last)
    del target
    loss_fn(points, target=shapes.target("cube").density(), keys=1)
    assert tables() is None
    assert loss_fn.state_dict() == {} and len(pickle.dumps(loss_fn)) == len(
        pickle.dumps(ts.W2Loss())
    )
    twin = copy.deepcopy(loss_fn)
    twin(points, target=SPOT.density(), keys=0)
    assert not twin.plan.info.warm_started


def test_ragged_and_empty_items(image):
    loss_fn = ts.W2Loss(image, TOL, on_empty="skip", reduction="none")
    clouds = [rand(n, 2) for n in (30, 0, 8)]
    expected = loss_fn(clouds, keys=range(3))
    assert_close(loss_fn(clouds[::-1], keys=[2, 1, 0]), expected.flip(0), 1e-13)
    assert loss_fn.plan.info.warm_started


def test_transforms(image):
    loss_fn, points, keys = ts.W2Loss(image, TOL), rand(3, 10, 2), torch.arange(3)
    expected = value_and_gradient(ts.W2Loss(image, TOL), points)[1]
    assert_close(func.grad(lambda z, k: loss_fn(z, keys=k))(points, keys), expected, 1e-8)
    each = func.vmap(func.grad(lambda z, k: loss_fn(z, keys=k)))(points, keys)
    assert_close(each, 3 * expected, 1e-8)
    assert_close(func.vmap(func.grad(lambda z: loss_fn(z, keys=1)))(points), each, 1e-8)


@pytest.mark.parametrize(
    ("error", "message", "keys"),
    [
        (ValueError, r"keys has shape \[3\], but the batch has shape \[2\]", [0, 1, 2]),
        (ValueError, "one key for each item", "name"),
        (TypeError, "integers or strings, got 0.5", torch.tensor([0.5, 1])),
        (TypeError, "integers or strings, got None", [None, 1]),
        (TypeError, "integers or strings, got True", [True, False]),
    ],
)
def test_bad_keys(image, error, message, keys):
    with pytest.raises(error, match=message):
        ts.W2Loss(image)(rand(2, 5, 2), keys=keys)


@pytest.mark.parametrize(
    ("fullgraph", "form"),
    [
        (False, torch.tensor),
        (False, list),
        (False, lambda keys: list(map(str, keys))),
        (True, torch.tensor),
        (True, list),
    ],
)
def test_compiled(fullgraph, form):
    torch.compiler.reset()
    loss_fn, points = ts.W2Loss(tol=TOL), rand(12, 20, 3)
    box = shapes.target("cube")
    compiled = torch.compile(
        lambda z, target, keys: loss_fn(z.sin(), target=target, keys=keys),
        fullgraph=fullgraph,
        backend="aot_eager",
    )
    for step in range(12):  # more batches than it would compile anew for
        items = [2 * step % 12, 2 * step % 12 + 1]
        targets = [box.density(), box.density()]
        value = compiled(points[items], targets, form(items))
        assert_close(value, ts.w2_squared(points[items].sin(), targets).mean(), 1e-12)
        assert loss_fn.plan.info.warm_started == (step >= 6)


class Boxes(torch.utils.data.Dataset):
    """Each is made anew whenever it is asked for."""

    def __len__(self):
        return 4

    def __getitem__(self, index):
        cube = shapes.target("cube")
        vertices = cube.vertices * [1, 1, 1 + index]
        samples = shapes.mesh(vertices, cube.faces).samples(300, np.random.default_rng(index))
        target = (
            ts.MeshDensity.from_points(samples)
            if index % 2
            else ts.MeshDensity(vertices, cube.faces)
        )
        return {"index": index, "name": f"box {index}", "target": target}


class Clouds(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        seeded = torch.Generator().manual_seed(0)
        self.points = nn.Parameter(torch.rand(4, 30, 3, dtype=torch.float64, generator=seeded))
        self.loss_fn, self.warm = ts.W2Loss(tol=TOL), []

    def forward(self, batch):
        value = self.loss_fn(
            self.points[batch["index"]], target=batch["target"], keys=batch["name"]
        )
        self.warm.append(self.loss_fn.plan.info.warm_started)
        return value

    def training_step(self, batch):
        return self(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def gradient_of_all():
    targets = [item["target"] for item in map(Boxes().__getitem__, range(4))]
    return value_and_gradient(lambda z: ts.w2_squared(z, targets).mean(), Clouds().points)[1]


@pytest.mark.filterwarnings("ignore:.*(pin_memory|worker processes|fork)")
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_targets_come_from_workers(context):
    model = Clouds()
    loader = DataLoader(
        Boxes(),
        2,
        shuffle=True,
        num_workers=1,
        pin_memory=True,
        multiprocessing_context=context,
        persistent_workers=True,
        timeout=120,
    )
    for batch in [*loader, *loader]:
        model(batch).backward()
    assert model.warm == [False, False, True, True]
    assert_close(model.points.grad / 4, gradient_of_all(), 1e-8)


@pytest.mark.filterwarnings("ignore")
def test_lightning():
    model = Clouds()
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", barebones=True)
    trainer.fit(model, DataLoader(Boxes(), 2, shuffle=True))
    assert model.warm == [False, False, True, True]


def two_epochs_of_rank(rank):
    model = nn.parallel.DistributedDataParallel(Clouds())
    for order in ([rank, rank + 2], [rank + 2, rank]):
        model.zero_grad()
        (batch,) = DataLoader(Boxes(), 2, sampler=order)
        model(batch).backward()
    return model.module.points.grad, model.module.warm


def test_each_rank_keeps_its_own_starts(tmp_path):
    for gradient, warm in on_two_ranks(two_epochs_of_rank, tmp_path):
        assert warm == [False, True]
        assert_close(gradient, gradient_of_all(), 1e-8)
