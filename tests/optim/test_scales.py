"""Parameters of unlike scale in one NewtonCG."""

import io
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_sdot as ts
from problems import workloads
from support import OPTIMIZERS, close_to, rand

NEWTONS = ["trust region", "line search"]


def minimum(parameters, closure, steps, name="trust region"):
    optimizer = OPTIMIZERS[name]([p.requires_grad_() for p in parameters])
    for _ in range(steps):
        optimizer.step(closure)
    return closure().item()


def test_softmax_masses_come_as_low_as_stippling():
    loss_fn = ts.W2Loss(workloads.image("camera"))
    points, logits = rand(1000, 2), torch.zeros(1000).double()
    loss = minimum([points, logits], lambda: loss_fn(points, logits.softmax(0)), 100)
    assert loss < 1.02 * ts.stipple(loss_fn.density, 1000).history[-1].loss


@pytest.mark.parametrize("name", NEWTONS)
@pytest.mark.parametrize("image_name", ["camera", "horse"])
@pytest.mark.parametrize("first", [torch.full((150,), 1 / 150), torch.linspace(0.01, 1, 150)])
def test_plain_masses_end_no_worse_than_frozen_ones(name, image_name, first):
    loss_fn, masses = ts.W2Loss(workloads.image(image_name)[::4, ::4]), first.double()
    frozen, points = rand(150, 2).repeat(2, 1).chunk(2)
    frozen, points = frozen.clone(), points.clone()
    expected = minimum([frozen], lambda: loss_fn(frozen, first.double()), 40, name)
    assert minimum([points, masses], lambda: loss_fn(points, masses), 40, name) < expected
    assert masses.min() > 0.1 * masses.mean()


@pytest.mark.parametrize("name", NEWTONS)
@pytest.mark.parametrize("units", [(1, 1), (1e-2, 1e3), (1e3, 1e-1)])
def test_a_pose_and_a_shape_in_any_units(name, units):
    """The best shape for four points in the unit square is known."""
    start = 0.2 * torch.tensor([[0, 0], [0, 1], [1.1, 0], [1, 0.9]]).double()
    shape, shift = torch.zeros(4, 2).double(), torch.zeros(2).double()

    def closure():
        own = start + units[0] * shape
        return ts.w2_squared(own - own.mean(0) + units[1] * shift, torch.ones(1, 1))

    assert minimum([shape, shift], closure, 15, name) == close_to(1 / 24, 1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_parameter_without_effect_stays(image, dtype):
    network = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 2)).to(
        dtype
    )
    bias, noise = network[0].bias.detach().clone(), torch.randn(30, 2, dtype=dtype)
    minimum(list(network.parameters()), lambda: ts.w2_squared(network(noise), image), 20)
    assert (network[0].bias - bias).abs().max() < 0.1


def test_state_dict_keeps_the_scales(image):
    def advance(optimizer, points, logits):
        for _ in range(7):
            optimizer.step(lambda: ts.w2_squared(points, image, logits.exp()))

    first, file = [rand(20, 2).requires_grad_(), rand(20).requires_grad_()], io.BytesIO()
    advance(optimizer := ts.optim.NewtonCG(first), *first)
    torch.save(optimizer.state_dict(), file)
    second = [p.detach().clone().requires_grad_() for p in first]
    (resumed := ts.optim.NewtonCG(second)).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    advance(optimizer, *first), advance(resumed, *second)
    assert all(map(torch.equal, first, second))


def test_the_scales_of_format_5_open():
    stored = torch.load(Path(__file__).parents[1] / "formats" / "newton_5.pt")
    points, logits = stored["points"], stored["logits"]
    (optimizer := ts.optim.NewtonCG([points, logits])).load_state_dict(stored["optimizer"])
    assert optimizer.state[logits] == stored["optimizer"]["state"][1]

    def closure():
        return ts.w2_squared(points, stored["image"], logits.exp())

    assert optimizer.step(closure) > closure()
