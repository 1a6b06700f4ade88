"""A tracer is right, or it raises."""

import gc
import weakref

import numpy as np
import pytest
import torch
from torch import func, nn
from torch.autograd import grad
from torch.fx.experimental.proxy_tensor import make_fx

import torch_sdot as ts
from support import assert_close, rand, value_and_gradient


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def test_full_graph_starts_warm(image):
    loss_fn, points = ts.W2Loss(image, 1e-10), rand(50, 2)
    compiled = torch.compile(lambda z: loss_fn(z.sin()) ** 2, fullgraph=True)
    for step in range(3):
        points = points + 1e-3 * rand(50, 2)
        expected = value_and_gradient(lambda z: ts.w2_squared(z.sin(), image) ** 2, points)
        assert_close(value_and_gradient(compiled, points), expected, 1e-11)
        assert loss_fn.plan.info.warm_started == (step > 0)


def test_full_graph_frees_old_solutions(image):
    loss_fn, solved = ts.W2Loss(image), []
    compiled = torch.compile(loss_fn, fullgraph=True, backend="aot_eager")
    for _ in range(4):
        value_and_gradient(compiled, rand(5, 2))
        solved.append(weakref.ref(loss_fn._last))
    gc.collect()
    assert [found() is None for found in solved] == [True, True, True, False]


FIXED, SKIPPING = (
    ts.ImageDensity(0.1 + rand(4, 5), periodic=True),
    ts.W2Loss(extent="pixels", on_empty="skip"),
)
CALLS = {
    "masses": lambda z, m, image: ts.w2_squared(z, FIXED, m, 1e-11),
    "voronoi": lambda z, m, image: ts.voronoi_energy(z, image, extent=(0, 2, 0, 1)),
    "dual": lambda z, m, image: ts.dual_objective(z, 0.01 * m, image, m),
    "ragged": lambda z, m, image: SKIPPING([z, z[:3], z], target=[image, image.T, 0 * image]),
    "batch": lambda z, m, image: ts.w2_squared(torch.stack([z, 1 - z]), image).prod(),
    "mesh": lambda z, m, image: ts.w2_squared(
        z.sin(), ts.MeshDensity(z, torch.tensor([[0, 1], [1, 2]]), vertex_values=m)
    ),
    "made inside": lambda z, m, image: ts.w2_squared(z, ts.ImageDensity(image, None, "nearest")),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
def test_full_graph_takes_every_argument(image, call, backend):
    compiled = torch.compile(CALLS[call], fullgraph=True, backend=backend)
    for n in (6, 9, 11):
        inputs = [t.requires_grad_() for t in (rand(n, 2), 0.5 + rand(n), image)]
        values = [f(*inputs) for f in (compiled, CALLS[call])]
        assert_close(*[(v, grad(v, inputs, materialize_grads=True)) for v in values], 1e-12)


@pytest.mark.parametrize("backend", ["eager", "inductor"])
def test_full_graph_under_hooks_that_copy_saved_tensors(image, backend):
    def loss(z):
        return ts.w2_squared(z.sin(), image) + ts.voronoi_energy(z, image) ** 2

    points = rand(8, 2).requires_grad_()
    with torch.autograd.graph.save_on_cpu(pin_memory=True):
        value = torch.compile(loss, fullgraph=True, backend=backend)(points)
    gc.collect()
    assert_close(grad(value, points)[0], value_and_gradient(loss, points)[1], 1e-12)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
@pytest.mark.parametrize(
    "keys_for",
    [
        lambda k: range(3 * k, 3 * k + 3),
        lambda k: [2**63 + k, 2**64 - 1 - k, k],
        lambda k: np.array([2**63 + k, 2**64 - 1 - k, k], np.uint64),
    ],
    ids=["range", "large", "unsigned"],
)
def test_full_graph_takes_any_integers_as_keys(image, keys_for, backend):
    loss_fn, points = ts.W2Loss(image), rand(12, 3, 20, 2)
    compiled = torch.compile(loss_fn, fullgraph=True, backend=backend)
    for epoch in range(2):
        for k, batch in enumerate(points):  # past the limit on recompilations
            value = compiled(batch, keys=keys_for(k))
            assert_close(value, ts.w2_squared(batch, image).mean(), 1e-12)
            assert loss_fn.plan.info.warm_started == (epoch > 0)


@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.parametrize("d", [2, 3])
def test_one_graph_serves_any_mix_of_targets(reduction, d):
    grid = ts.ImageDensity if d == 2 else ts.VolumeDensity
    shapes = [
        ts.MeshDensity(rand(4, d), [[0, 1, 2], [1, 2, 3]]),
        ts.MeshDensity.from_points(rand(30, d)),
        grid(rand(*[3] * d)),
    ]
    loss_fn, graphs = ts.W2Loss(reduction=reduction), []
    compiled = torch.compile(loss_fn, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    for indices in torch.randint(3, (12, 5)):
        points, targets = rand(5, 10, d).requires_grad_(), [shapes[k] for k in indices]
        values = [f(points, target=targets, keys=indices) for f in (compiled, loss_fn)]
        assert_close(*[(value, grad(value.sum(), points)) for value in values], 1e-10)
    assert len(graphs) == 1


def test_listed_targets_that_learn_or_change_in_the_graph(image):
    def loss(z, targets, change):
        if change:
            targets[1].image = targets[1].image.flip(0)
        return ts.w2_squared(z, targets).sum()

    compiled, points = torch.compile(loss, fullgraph=True, backend="aot_eager"), rand(2, 6, 2)
    targets = [ts.ImageDensity(image), ts.ImageDensity(image)]
    for change in (False, True):
        assert compiled(points, targets, change) == loss(points, targets, False)
    learnt = targets[0].image.requires_grad_()
    assert_close(*(grad(f(points, targets, False), learnt) for f in (compiled, loss)), 0)


def test_many_modules_share_one_graph(image):
    compiled = torch.compile(lambda f, z: f(z), fullgraph=True, backend="aot_eager")
    points = rand(5, 2)
    for k in range(12):  # past the limit on recompilations
        assert compiled(ts.W2Loss(image + k), points) == ts.w2_squared(points, image + k)


@pytest.mark.parametrize("backend", ["eager", "inductor"])
def test_second_derivatives_are_right_or_refused(image, backend):
    loss_fn, points = ts.W2Loss(image), rand(8, 2).requires_grad_()

    def product(f):
        (gradient,) = grad(f(points) + points.square().sum(), points, create_graph=True)
        return grad(gradient.square().sum(), points)

    assert_close(product(torch.compile(loss_fn, backend=backend)), product(loss_fn), 1e-12)
    torch.compiler.reset()
    with pytest.raises(NotImplementedError, match="torch_sdot has no second derivatives"):
        product(torch.compile(lambda z: loss_fn(z.sin()), fullgraph=True, backend=backend))


def trace_of(function, x):
    return make_fx(lambda v: function(v))(x)


TRACERS = {
    "make_fx": lambda f, z: make_fx(f)(z),
    "make_fx, fake": lambda f, z: make_fx(f, tracing_mode="symbolic")(z),
    "make_fx, before dispatch": lambda f, z: make_fx(f, pre_dispatch=True)(z),
    "make_fx(grad)": lambda f, z: make_fx(func.grad(f))(z),
    "make_fx of a product": lambda f, z: trace_of(func.vjp(func.grad(f), z)[1], z),
    "linearize(grad)": lambda f, z: func.linearize(func.grad(f), z),
    "export": lambda f, z: torch.export.export(f, (z,), strict=False),
    "jit.trace": lambda f, z: torch.jit.trace(f, z),
    "symbolic_trace": lambda f, z: torch.fx.symbolic_trace(f),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tracer", TRACERS)
def test_other_tracers_are_refused(image, tracer):
    with pytest.raises(NotImplementedError, match="torch_sdot cannot be traced"):
        TRACERS[tracer](nn.Sequential(ts.W2Loss(image)), rand(5, 2))


@pytest.mark.filterwarnings("ignore")
def test_tracers_that_are_right(image):
    model, (points, other) = nn.Sequential(ts.W2Loss(image)), rand(2, 5, 2)
    value, gradient = value_and_gradient(model, other)
    assert_close(torch.export.export(model, (points,), strict=True).module()(other), value, 1e-14)
    assert_close(func.linearize(model, other)[1](points), (gradient * points).sum(), 1e-14)
