"""The modules as citizens of a PyTorch project."""

import copy
import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.autograd import grad
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torch_sdot as ts
from support import assert_close, close_to, rand, value_and_gradient


@pytest.fixture
def density(image):
    return ts.ImageDensity(image, (2, 0, 0, 1), "nearest", periodic=(True, False))


@pytest.fixture(params=[ts.W2Loss, ts.VoronoiLoss])
def loss_fn(request, density):
    return request.param(density)


def saved_and_loaded(thing):
    file = io.BytesIO()
    torch.save(thing, file)
    return torch.load(io.BytesIO(file.getvalue()))


def test_state_dict_restores_the_density(loss_fn):
    points, other = rand(20, 2), type(loss_fn)(torch.ones(2, 2))
    other(points)
    other.load_state_dict(saved_and_loaded(loss_fn.state_dict()))
    assert other(points).item() == close_to(loss_fn(points), 1e-12)


def test_bad_state_dict_changes_nothing(loss_fn):
    points, state = rand(20, 2), loss_fn.state_dict()
    before = loss_fn(points)
    with pytest.raises(RuntimeError, match="non-negative"):
        loss_fn.load_state_dict({**state, "density.image": -state["density.image"]})
    with pytest.raises(RuntimeError, match="Missing key"):
        loss_fn.load_state_dict({})
    assert loss_fn(points) == before


def test_checkpoint_of_format_1_opens():
    """tests/formats holds what released versions stored. Those files never change."""
    path = Path(__file__).parents[1] / "formats"
    state = torch.load(path / "state_1.pt")
    restored = ts.W2Loss(torch.ones(1, 1))
    restored.load_state_dict(state["loss"])
    w2, voronoi = torch.load(path / "modules_1.pt", weights_only=False)
    assert voronoi(state["points"]).item() == close_to(state["energy"], 1e-12)
    for module in (restored, w2):
        assert module(state["points"]).item() == close_to(state["value"], 1e-12)
    points = state["points"].requires_grad_()
    optimizer = ts.optim.NewtonCG([points])
    optimizer.load_state_dict(state["optimizer"])
    assert optimizer.state[points] == state["optimizer"]["state"][0]
    assert optimizer.step(lambda: restored(points)) > restored(points)


def test_checkpoint_of_format_2_opens():
    path = Path(__file__).parents[1] / "formats"
    state, restored = torch.load(path / "state_2.pt"), ts.W2Loss()
    restored.load_state_dict(state["loss"])
    on_mesh, in_pixels = torch.load(path / "modules_2.pt", weights_only=False)
    for module in (restored, on_mesh):
        assert module(state["points"]).item() == close_to(state["value"], 1e-12)
    for target in (None, in_pixels.density.image):
        value = in_pixels([state["heads"], state["heads"][:0]], target=target)
        assert value.item() == close_to(state["in pixels"], 1e-12)
    optimizer = ts.optim.NewtonCG([state["points"]])
    optimizer.load_state_dict(state["optimizer"])
    assert optimizer.state[state["points"]] == state["optimizer"]["state"][0]


def test_checkpoint_of_format_3_opens():
    path = Path(__file__).parents[1] / "formats"
    state, restored = torch.load(path / "state_3.pt"), ts.W2Loss(trim_points=0.25)
    restored.load_state_dict(state["loss"])
    trimmed, bare = torch.load(path / "modules_3.pt", weights_only=False)
    for module in (restored, trimmed):
        assert module(state["points"]).item() == close_to(state["value"], 1e-12)
    assert bare(state["points"]).item() == close_to(state["bare"], 1e-12)
    assert trimmed.max_iterations == ts.W2Loss().max_iterations
    assert not pickle.loads((path / "info_3.pickle").read_bytes()).used_fallback


def test_checkpoint_of_format_4_opens():
    stored = torch.load(Path(__file__).parents[1] / "formats" / "modules_4.pt", weights_only=False)
    loss_fn, points, info = stored["loss"], stored["points"], stored["info"]
    assert info.warm_start_dropped and not info.used_fallback
    assert math.isnan(info.value_error) and loss_fn.value_tol is None
    with pytest.raises(ts.ConvergenceError, match="reached max_iterations=2 "):
        loss_fn(points)
    loss_fn.max_iterations = 1000
    assert loss_fn(points).item() == close_to(stored["value"], 1e-12)


def test_wasserstein_loss_of_format_4_opens():
    stored = torch.load(Path(__file__).parents[1] / "formats" / "power_4.pt", weights_only=False)
    loaded = ts.WassersteinLoss(p=1.5)
    loaded.load_state_dict(stored["state"])
    for loss_fn in (stored["loss"], loaded):
        assert loss_fn(stored["points"]).item() == close_to(stored["value"], 1e-8)


def test_cloud_of_format_4_opens():
    stored = torch.load(Path(__file__).parents[1] / "formats" / "cloud_4.pt", weights_only=False)
    pickled, loaded = stored["loss"], ts.W2Loss()
    loaded.load_state_dict(stored["state"])
    assert pickled.max_key_bytes == 1000 and list(pickled.parameters()) == [pickled.density.samples]
    for loss_fn in (pickled, loaded):
        assert loss_fn(stored["points"], keys=0).item() == close_to(stored["value"], 1e-12)


def test_checkpoint_of_format_5_opens():
    stored = torch.load(Path(__file__).parents[1] / "formats" / "loose_5.pt", weights_only=False)
    loss_fn, info = stored["loss"], stored["info"]
    assert loss_fn.value_tol == 1e-3 and 0 < info.value_error <= 1e-3
    assert loss_fn(stored["points"]).item() == close_to(stored["value"], 2e-3)


def test_a_stored_extent_or_affine_goes_on_learning():
    for stored in torch.load(
        Path(__file__).parents[1] / "formats" / "placed_5.pt", weights_only=False
    ):
        loss_fn, plain = stored["loss"], ts.W2Loss()
        plain.load_state_dict(stored["state"]), loss_fn.load_state_dict(stored["state"])
        for value in (plain(stored["points"]), loss_fn(stored["points"])):
            assert value.item() == close_to(stored["value"], 1e-12)
        assert_close(torch.autograd.grad(value, [*loss_fn.parameters()]), stored["gradient"], 1e-12)


def test_the_patches_of_a_stored_cloud_follow_its_samples():
    path = Path(__file__).parents[1] / "formats"
    old, new = (torch.load(path / f"cloud_{k}.pt", weights_only=False) for k in (4, 5))
    assert new["loss"](new["points"]).item() == close_to(new["value"], 1e-12)
    for stored in (old, new):
        cloud = stored["loss"].density
        cloud.samples.data.mul_(0.1)
        fresh = ts.MeshDensity.from_points(cloud.samples, stored.get("normals"), cloud.masses)
        assert torch.equal(cloud.vertices, fresh.vertices)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies(loss_fn, clone):
    points = rand(20, 2).requires_grad_()
    value = loss_fn(points)
    assert clone(loss_fn)(points) == value


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_of_a_compiled_module_has_its_own_target(loss_fn, clone):
    points, other = rand(20, 2), rand(5, 7)
    loss_fn.compile(backend="eager")
    before, twin = loss_fn(points), clone(loss_fn)
    twin.density.image.copy_(other)
    assert twin(points).item() == close_to(type(loss_fn)(twin.density)(points), 1e-12)
    assert twin(points) != before == loss_fn(points)


def test_pickles_name_public_paths(loss_fn, density):
    things = loss_fn, ts.optim.NewtonCG([rand(3, 2)]), ts.blue_noise(density, 3), ts.w2_squared
    pickled = pickle.dumps(things)
    assert b"torch_sdot._" not in pickled and b"optim._" not in pickled
    assert pickle.loads(pickled)[2].history == things[2].history


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("_functional\nw2_squared", ts.w2_squared),
        ("_plan\nSolveInfo", ts.SolveInfo),
        ("_sampling\nRecord", ts.Sample.Record),
        ("optim._newton_cg\nNewtonCG", ts.optim.NewtonCG),
    ],
)
def test_paths_in_pickles_of_format_1_resolve(path, expected):
    assert pickle.loads(f"ctorch_sdot.{path}\n.".encode()) is expected


def test_a_plan_is_copied_but_not_pickled(density):
    plan, v = ts.transport(rand(20, 2), density), rand(20, 2)
    assert torch.equal(copy.deepcopy(plan).hvp(v), plan.hvp(v))
    with pytest.raises(TypeError, match="store its tensors"):
        pickle.dumps(plan)


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("cast", ["half", "float", "bfloat16", "to"])
def test_casts_leave_the_target_alone(image, cast, learnable):
    model = nn.ModuleList([ts.W2Loss(nn.Parameter(image.clone()) if learnable else image)])
    model.to("cpu", torch.float16) if cast == "to" else getattr(model, cast)()
    assert torch.equal(model[0].density.image, image)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(image, mode):
    points = rand(20, 2).requires_grad_()
    with mode():
        loss_fn = ts.W2Loss(image.clone())
        value = loss_fn(points)
    assert not value.requires_grad
    expected = value_and_gradient(ts.W2Loss(image), points)
    assert_close((value, value_and_gradient(loss_fn, points)[1]), expected, 1e-14)


def test_bfloat16_autocast(loss_fn):
    layer, noise = nn.Linear(2, 2), torch.randn(30, 2)
    with torch.autocast("cpu", torch.bfloat16):
        points = layer(noise)
        value = loss_fn(points)
    assert (points.dtype, value.dtype) == (torch.bfloat16, torch.float32)
    expected, in_points = value_and_gradient(loss_fn, points.double())
    assert value.item() == close_to(expected, 1e-6)
    assert_close(grad(value, layer.bias)[0], in_points.sum(0), 1e-2)


def test_non_contiguous_input(image):
    points, masses, pixels = rand(2, 40).T[::2], torch.arange(1.0, 41)[::2], image.T.contiguous().T
    expected = value_and_gradient(
        lambda z: ts.w2_squared(z, image, masses.contiguous()), points.contiguous()
    )
    assert_close(
        value_and_gradient(lambda z: ts.w2_squared(z, pixels, masses), points), expected, 0
    )


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(loss_fn, reentrant):
    points = rand(20, 2).requires_grad_()
    value = checkpoint(lambda z: loss_fn(z.sin()), points, use_reentrant=reentrant)
    loss_fn(rand(20, 2))
    value.backward()
    assert_close(points.grad, value_and_gradient(lambda z: loss_fn(z.sin()), points)[1], 1e-12)


def test_inside_a_compiled_model(loss_fn, density):
    def model(z):
        spread = ts.transport(z, density).barycenters.square().sum()
        return loss_fn(z.sin()) ** 2 + ts.w2_squared(z.cos(), density) + spread

    compiled = torch.compile(model)
    for points in (rand(20, 2), rand(20, 2)):
        assert_close(value_and_gradient(compiled, points), value_and_gradient(model, points), 1e-10)


def test_two_forwards_before_one_backward(loss_fn):
    clouds = [rand(20, 2).requires_grad_(), rand(30, 2).requires_grad_()]
    sum(map(loss_fn, clouds)).backward()
    for points in clouds:
        assert_close(points.grad, value_and_gradient(loss_fn, points)[1], 1e-12)


def test_several_threads(loss_fn):
    clouds = rand(300, 2) + 0.01 * rand(16, 300, 2)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda z: value_and_gradient(loss_fn, z), clouds))
    assert_close(results, [value_and_gradient(loss_fn, z) for z in clouds], 1e-12)


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_data_loader_workers(density, context):
    loss_fn, clouds = ts.W2Loss(density), rand(3, 2000, 2)
    expected = [loss_fn(points) for points in clouds]  # the parent has used its threads
    options = {"num_workers": 1, "multiprocessing_context": context, "timeout": 120}
    loader = DataLoader(clouds, batch_size=None, collate_fn=loss_fn, **options)
    assert_close(list(loader), expected, 1e-12)


def test_parameter_is_registered_and_never_stale(image):
    target, points = nn.Parameter(image.clone()), rand(20, 2)
    loss_fn = ts.W2Loss(target)
    assert list(loss_fn.parameters()) == [target]
    optimizer = torch.optim.SGD(loss_fn.parameters(), lr=1)
    loss_fn(points).backward()
    updates = [
        optimizer.step,
        lambda: target.data[0].mul_(5),
        lambda: loss_fn.load_state_dict(ts.W2Loss(image.flip(0)).state_dict()),
    ]
    for update in updates:
        before = loss_fn(points)
        update()
        assert loss_fn(points) != before
        assert loss_fn(points).item() == close_to(ts.w2_squared(points, target.detach()), 1e-12)
    assert loss_fn.density.image is target


def test_a_bare_target_of_a_call_is_read_as_it_is_then(image):
    loss_fn, points = ts.W2Loss(), rand(20, 2)
    loss_fn(points, target=image)
    image[0] = 9
    assert loss_fn(points, target=image).item() == close_to(ts.w2_squared(points, image), 1e-12)


def test_constant_image_is_copied(image):
    loss_fn, points = ts.W2Loss(image), rand(20, 2)
    before = loss_fn(points)
    image[0] = 9
    assert loss_fn(points) == before
    loss_fn.density.image[0] = 9
    assert loss_fn(points).item() == close_to(ts.w2_squared(points, image), 1e-12)
