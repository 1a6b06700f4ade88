"""Every public route gives on another device what it gives on the CPU."""

import contextlib

import pytest
import torch
from matplotlib.figure import Figure
from torch import nn
from torch.autograd import grad

import torch_sdot as ts
from mock_device import DEVICE, Rules
from support import OPTIMIZERS, scalars


def derivatives(z, m, image, _):
    w = (0.01 * m).detach().requires_grad_()
    value = (
        ts.w2_squared(z, image, m) + ts.dual_objective(z, w, image, m) + ts.voronoi_energy(z, image)
    )
    return value, *grad(value, (z, m, w, image))


def products(z, m, image, _):
    value = ts.w2_squared(z, image.detach(), m) + ts.W2Loss(image.detach())(z)
    first = grad(value, (z, m), create_graph=True)
    first += grad(ts.wasserstein(z, image), z, create_graph=True)  # which has none in the target
    return grad(sum(g.square().sum() for g in first), (z, m))


def plan(z, m, image, _):
    found = ts.transport(z, image.detach(), m)
    outputs = found.cost, found.potentials, found.barycenters, found.cell_masses
    gradients = grad(sum(t.square().sum() for t in outputs), (z, m))
    return *outputs, *gradients, found.points, found.hvp(z), found.assign(z), *found.cells()


def batches(z, m, image, _):
    loss_fn = ts.W2Loss(on_empty="skip")
    value = loss_fn([z, z[:3], z[:0]], [m, m[:3], m[:0]], target=[image, image[1:], image])
    return value, *grad(value, (z, m, image)), *loss_fn.plan.barycenters


def parameter(z, _, image, __):
    loss_fn, other = ts.W2Loss(nn.Parameter(image.detach())), ts.W2Loss()
    other.load_state_dict(loss_fn.state_dict())
    return other(z), *grad(loss_fn(z), list(loss_fn.parameters()))


def mesh(z, m, _, __):
    faces = torch.tensor([[0, 1, 2], [2, 3, 4]]).to(z.device)
    value = ts.w2_squared(z.flip(1), ts.MeshDensity(z, faces, vertex_values=m))
    return value, *grad(value, (z, m))


def optimisers(z, _, image, __):
    loss_fn = ts.W2Loss(image.detach())
    return *(make([z]).step(lambda: loss_fn(z)) for make in OPTIMIZERS.values()), z, z.grad


def viewing(z, _, image, folder):
    found = ts.transport(z, image)
    with ts.TensorBoardLogger(folder, eigenvalues_every=1) as logger:
        logger.log(0, found)
    dots = ts.plot_plan(found, Figure().subplots(), arrows=True).collections[-1].get_offsets()
    logged = scalars(folder, "train/gradient_norm") + scalars(folder, "hessian/smallest")
    sample = ts.blue_noise(image, 5, steps=2).points
    return [t.float().to(z.device) for t in (torch.tensor(dots.data), torch.tensor(logged), sample)]


def forward_mode(z, m, image, _):
    """Torch uses the meta device for zero tangents, so the simulated device cannot run this."""

    def results(z, m, image):
        found = ts.transport(z, image, m)
        return found.cost, found.barycenters

    inputs = z.detach(), m.detach(), image.detach()
    return torch.func.jvp(results, inputs, tuple(t.square() for t in inputs))[1]


def in_autocast(z, m, image, _):
    """The layer runs in half precision, and the loss must not."""
    with torch.autocast("cuda" if z.is_cuda else "cpu", torch.bfloat16):
        points = nn.functional.linear(z.bfloat16(), torch.eye(2).to(z.device))
        value = ts.w2_squared(points, image, m)
    assert value.dtype == torch.float32
    return value, *grad(value, (z, m, image))


def newton(z, m, image, _):
    loss_fn, optimizer = ts.W2Loss(image.detach()), ts.optim.NewtonCG([z, m])
    losses = [optimizer.step(lambda: loss_fn(z, m.softmax(0))) for _ in range(2)]
    assert losses[1] < losses[0]
    return losses[:1]  # the later steps magnify the device's own rounding


def compiled(z, m, image, _):
    loss_fn, found = ts.W2Loss(image.detach()), []
    for fullgraph in (False, True):
        torch.compiler.reset()
        value = torch.compile(lambda z, m: 2 * loss_fn(z + 0.5, m), fullgraph=fullgraph)(z, m)
        found += [value, *grad(value, (z, m))]
    return found


def from_pinned_memory(z, _, image, __):
    data_set = [(z.detach().cpu() + k, ts.ImageDensity(image.detach())) for k in range(2)]
    ((points, targets),) = torch.utils.data.DataLoader(data_set, 2, pin_memory=z.is_cuda)
    assert points.is_pinned() or not z.is_cuda
    points = points.to(z.device, non_blocking=True).requires_grad_()
    value = ts.W2Loss()(points, target=targets)
    return value, *grad(value, points)


ROUTES = [derivatives, products, plan, batches, parameter, mesh, optimisers, viewing, newton]
ROUTES += [from_pinned_memory]
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def compare(route, device, rules, folder, rtol):
    inputs = torch.rand(7, 2), 0.5 + torch.rand(7), 0.1 + torch.rand(5, 6)
    expected = route(*(t.clone().requires_grad_() for t in inputs), folder / "cpu")
    with rules:
        results = route(*(t.to(device).requires_grad_() for t in inputs), folder / "device")
        assert all(result.device == device for result in results)
        results = [result.detach().cpu() for result in results]
    expected = [t.detach() for t in expected]
    torch.testing.assert_close(results, expected, rtol=rtol, atol=1e-3 * rtol)


@pytest.mark.parametrize("rules", ["cuda", "mps"])
@pytest.mark.parametrize("route", ROUTES)
def test_a_simulated_device_matches_the_cpu(route, rules, tmp_path):
    compare(route, DEVICE, Rules(rules), tmp_path, 1e-6)


@needs_gpu
@pytest.mark.parametrize("route", [*ROUTES, forward_mode, in_autocast, compiled])
def test_a_gpu_matches_the_cpu(route, tmp_path):
    """A GPU sums float32 in another order."""
    compare(route, torch.device("cuda", 0), contextlib.nullcontext(), tmp_path, 1e-4)


@pytest.mark.parametrize("route", [in_autocast, compiled])
def test_the_routes_that_only_a_gpu_can_compare_run_on_the_cpu(route):
    z, m, image = (t.requires_grad_() for t in (torch.rand(7, 2), torch.rand(7), torch.rand(5, 6)))
    points = z.bfloat16().float() if route is in_autocast else z + 0.5
    expected = ts.w2_squared(points, image, m) * (1 if route is in_autocast else 2)
    torch.testing.assert_close(route(z, m, image, None)[0], expected)


def test_the_route_in_forward_mode_runs_on_the_cpu():
    z, m, image = inputs = [torch.rand(*shape).requires_grad_() for shape in ((7, 2), (7,), (5, 6))]
    gradients = grad(ts.w2_squared(z, image, m), inputs)
    expected = sum((g * t.square()).sum() for g, t in zip(gradients, inputs, strict=True))
    torch.testing.assert_close(forward_mode(z, m, image, None)[0], expected)


def learning_meshes(clouds):
    return [ts.MeshDensity(cloud[:3] + 0.1, torch.tensor([[0, 1, 2]])) for cloud in clouds]


TARGETS = {
    "one image": lambda clouds: ts.ImageDensity(torch.ones(2, 2)),
    "images that learn": lambda clouds: [cloud[:2].exp() for cloud in clouds],
    "meshes that learn": learning_meshes,
}


@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.parametrize("name", TARGETS)
def test_a_batch_crosses_once_in_each_direction(name, ragged):
    with Rules("cuda") as rules:
        clouds = [torch.rand(4 + k * ragged, 2).to(DEVICE).requires_grad_() for k in range(5)]
        points, masses = clouds, [cloud.sum(1) for cloud in clouds]
        if not ragged:
            points, masses = torch.stack(points), torch.stack(masses)
        target = TARGETS[name](clouds)
        rules.crossings.clear()
        value = ts.W2Loss()(points, masses, target=target)
        inputs = 1 + name.endswith("learn")  # the variables, and the targets
        assert rules.crossings == {"host": inputs, "device": 1}
        value.backward()
        assert rules.crossings == {"host": inputs + 1, "device": 1 + inputs}


def test_the_crossings_of_a_plan_do_not_grow_with_the_batch():
    def crossings(items):
        with Rules("cuda") as rules:
            clouds = [torch.rand(4 + k, 2).to(DEVICE) for k in range(items)]
            images = [cloud[:2].exp() for cloud in clouds]
            rules.crossings.clear()
            found = ts.transport(clouds, images)
            found.cells(), found.assign(clouds), found.hvp(clouds), found.average(images)
            ts.transport(clouds, images, warm_start=found.potentials)
        return rules.crossings

    assert crossings(2) == crossings(6)
