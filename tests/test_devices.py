"""Every public route gives on another device what it gives on the CPU."""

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


@pytest.mark.parametrize("rules", ["cuda", "mps"])
@pytest.mark.parametrize(
    "route", [derivatives, products, plan, batches, parameter, mesh, optimisers, viewing]
)
def test_matches_the_cpu(route, rules, tmp_path):
    inputs = torch.rand(7, 2), 0.5 + torch.rand(7), 0.1 + torch.rand(5, 6)
    expected = route(*(t.clone().requires_grad_() for t in inputs), tmp_path / "cpu")
    with Rules(rules):
        results = route(*(t.to(DEVICE).requires_grad_() for t in inputs), tmp_path / "device")
        assert all(result.device == DEVICE for result in results)
        results = [result.detach().cpu() for result in results]
    torch.testing.assert_close(results, [t.detach() for t in expected], rtol=1e-6, atol=1e-9)
