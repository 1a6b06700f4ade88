import math
import os
import pickle
import signal
import threading

import numpy as np
import pytest
import torch

import torch_sdot as ts
from problems import workloads
from support import close_to, mass_error, rand

POINTS, IMAGE = torch.linspace(0, 1, 12).view(6, 2) ** 2, torch.ones(4, 5)


def spoilt(tensor, index, value):
    tensor = tensor.clone()
    tensor[index] = value
    return tensor


BAD_CALLS = [
    (ValueError, r"points\[3\] is \[nan", (spoilt(POINTS, ([3, 5], 0), math.nan),)),
    (ValueError, r"points\[1, 2\] is .*inf", (spoilt(POINTS.repeat(2, 1, 1), (1, 2), math.inf),)),
    (ValueError, "points must be finite and within", (1e200 * POINTS.double(),)),
    (ValueError, "points is empty", (POINTS[:0],)),
    (ValueError, r"got \[2, 6\]; pass points.mT", (POINTS.T,)),
    (ValueError, r"got \[4, 3\]", (POINTS.view(4, 3),)),
    (ValueError, "limit of 20,000,000 points", (POINTS[:1].expand(10**10, 2),)),
    (TypeError, "points must be a torch.Tensor, got ndarray", (POINTS.numpy(),)),
    (TypeError, "points must be real", (POINTS.cfloat(),)),
    (ValueError, r"masses\[2\] is -1", (POINTS, spoilt(torch.ones(6), 2, -1))),
    (ValueError, r"masses\[0\] is -1", (POINTS, -torch.ones(6))),
    (ValueError, r"masses\[4\] is nan", (POINTS, spoilt(torch.ones(6), 4, math.nan))),
    (ValueError, "masses is all zero", (POINTS, torch.zeros(6))),
    (ValueError, "sum of masses overflows", (POINTS, 1e308 * torch.ones(6).double())),
    (ValueError, r"masses has shape \[5\]", (POINTS, torch.ones(5))),
    (ValueError, r"masses has shape \[3, 6\]", (POINTS.repeat(2, 1, 1), torch.ones(3, 6))),
    (TypeError, "masses must be a torch.Tensor", (POINTS, [1] * 6)),
]


@pytest.mark.parametrize(("error", "message", "arguments"), BAD_CALLS)
def test_bad_call_leaves_the_module_usable(error, message, arguments):
    loss_fn = ts.W2Loss(IMAGE)
    before = loss_fn(POINTS)
    with pytest.raises(error, match=message):
        loss_fn(*arguments)
    assert loss_fn(POINTS) == before


BAD_DENSITIES = [
    (ValueError, r"image\[1, 2\] is -1", (spoilt(IMAGE, (1, 2), -1),)),
    (ValueError, r"image\[0, 0\] is nan", (spoilt(IMAGE, (0, 0), math.nan),)),
    (ValueError, "image is all zero.*invert", (0 * IMAGE,)),
    (ValueError, r"image\[1\] is all zero", (torch.stack([IMAGE, 0 * IMAGE]),)),
    (ValueError, "image is empty", (IMAGE[:0],)),
    (ValueError, "limit of 268,435,456 pixels", (IMAGE[:1, :1].expand(10**6, 10**6),)),
    (ValueError, "limit of", (np.broadcast_to(1.0, (10**6, 10**6)),)),
    (ValueError, "average its channels", (torch.ones(8, 8, 3),)),
    (ValueError, "average its channels", (torch.ones(2, 8, 8, 3),)),
    (TypeError, "from_file", ("cat.png",)),
    (TypeError, "real numbers", (np.ones((2, 2), complex),)),
    (ValueError, "extent .* is empty", (IMAGE, (0, 1, 2, 2))),
    (ValueError, "extent must be finite", (IMAGE, (0, math.nan, 0, 1))),
    (ValueError, "extent must be four numbers", (IMAGE, (0, 1))),
    (ValueError, "interpolation must be one of", (IMAGE, None, "cubic")),
]


@pytest.mark.parametrize(("error", "message", "arguments"), BAD_DENSITIES)
def test_bad_density(error, message, arguments):
    with pytest.raises(error, match=message):
        ts.ImageDensity(*arguments)


BAD_OTHERS = {
    "tol must lie between": lambda: ts.W2Loss(IMAGE, tol=0),
    "tol must be a number": lambda: ts.w2_squared(POINTS, IMAGE, tol="tight"),
    "on_failure must be": lambda: ts.w2_squared(POINTS, IMAGE, on_failure="ignore"),
    "reduction must be": lambda: ts.VoronoiLoss(IMAGE, reduction="max"),
    "periodic must be": lambda: ts.ImageDensity(IMAGE, periodic="x"),
    "pass target=": lambda: ts.W2Loss()(POINTS),
    "a batch of 2": lambda: ts.w2_squared(POINTS.repeat(5, 1, 1), IMAGE.repeat(2, 1, 1)),
    "a batch of 3.*average its channels": lambda: ts.w2_squared(POINTS, IMAGE.repeat(3, 1, 1)),
    r"potentials\[0\] is inf": lambda: ts.dual_objective(POINTS, torch.ones(6) / 0, IMAGE),
    "v must have the shape": lambda: ts.transport(POINTS, IMAGE).hvp(POINTS.T),
    "x must have shape": lambda: ts.transport(POINTS, IMAGE).assign(POINTS.T),
    "x must be finite": lambda: ts.transport(POINTS, IMAGE).assign(POINTS / 0),
    "n must be at least 1": lambda: ts.blue_noise(IMAGE, 0),
    "a batch of 2 by 3.*average its channels": lambda: ts.w2_squared(
        POINTS.repeat(2, 1, 1), torch.ones(2, 3, 8, 8)
    ),
    "masses has shape.*as target=": lambda: ts.W2Loss(IMAGE)(POINTS, IMAGE),
    "is a ImageDensity.*as target=": lambda: ts.W2Loss(IMAGE)(POINTS, ts.ImageDensity(IMAGE)),
    "must be a torch.Tensor.*as target=": lambda: ts.W2Loss(IMAGE)(POINTS, IMAGE.numpy()),
    "without a density; pass target=": lambda: ts.W2Loss()(POINTS, IMAGE),
    "^image is all zero, so there is no mass; on_empty='skip'": lambda: ts.w2_squared(
        POINTS, 0 * IMAGE
    ),
    "^image is all zero, so there is no mass; if that": lambda: ts.ImageDensity(
        torch.zeros(2, 2, requires_grad=True)
    ),
    "is nan; check what produced it": lambda: ts.ImageDensity(IMAGE * math.nan),
    "is -1.0; clamp it": lambda: ts.ImageDensity(-IMAGE),
    r"points\[1\]\[0\] is \[nan": lambda: ts.w2_squared([POINTS, POINTS * math.nan], IMAGE),
    r"target\[1\]: image is all zero": lambda: ts.w2_squared(POINTS, [IMAGE, 0 * IMAGE]),
    "masses must be a list of as many": lambda: ts.w2_squared(
        [POINTS] * 3, IMAGE, [POINTS[:, 0]] * 2
    ),
    "points is an empty list": lambda: ts.w2_squared([], IMAGE),
    "extent must be four numbers.*or 'pixels'": lambda: ts.w2_squared(POINTS, IMAGE, extent="1234"),
    "on_empty must be": lambda: ts.W2Loss(on_empty="zero"),
    "warm_start must be a Plan": lambda: ts.transport(POINTS, IMAGE, warm_start=True),
    "method must be": lambda: ts.stipple(IMAGE, 5, "adam"),
}


@pytest.mark.parametrize("message", BAD_OTHERS)
def test_other_bad_arguments(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD_OTHERS[message]()


def test_a_bad_budget_that_is_set_later():
    loss_fn = ts.W2Loss(IMAGE)
    loss_fn.max_key_bytes = -1
    with pytest.raises(ValueError, match="max_key_bytes must be at least 0"):
        loss_fn(POINTS, keys=0)


def test_missed_tolerance_raises_with_the_best_plan(image):
    points = rand(100, 2)
    with pytest.raises(ts.ConvergenceError, match="float64 can resolve no more") as caught:
        ts.w2_squared(points, image, tol=1e-30)
    error = caught.value
    assert not error.plan.info.converged
    assert 1e-30 < error.residual < 1e-11 and mass_error(error.plan) < 1e-11
    assert pickle.loads(pickle.dumps(error)).residual == error.residual


def test_warning_lets_the_run_go_on(image):
    points = rand(100, 2).requires_grad_()
    with pytest.warns(RuntimeWarning, match="above tol=1e-30"):
        loss = ts.W2Loss(image, 1e-30, on_failure="warn")(points)
    loss.backward()
    assert loss.item() == close_to(ts.w2_squared(points, image).item(), 1e-12)
    assert points.grad.any()


@pytest.mark.parametrize("shape", [(400_000, 2), (4, 100_000, 2)])
def test_ctrl_c_ends_a_solve_from_within(shape, request):
    """If the solve ran to its end instead, the interrupt would come from outside the backend."""
    loss_fn, points = ts.W2Loss(workloads.image("text")), rand(*shape)
    # A job in the background inherits a SIGINT that is ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        loss_fn(points)
    timer.join()
    assert not caught.traceback[-1].locals["self"].solutions
    assert loss_fn(rand(10, 2)) > 0
