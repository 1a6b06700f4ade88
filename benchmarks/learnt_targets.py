"""Races NewtonCG, L-BFGS and Adam on the problems of the two examples that learn a target."""

import argparse
import runpy
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import torch_sdot as ts

EXAMPLES = Path(__file__).parents[1] / "training_examples"
RATES = (0.01, 0.03, 0.1, 0.3, 1)  # Adam gets the best of these for each budget


def example(name):
    with tempfile.TemporaryDirectory() as folder:
        sys.argv[1:] = ["--steps", "1", "--logdir", folder]
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def fit_density():
    points = example("fit_density")["points"].double()
    return torch.zeros(48, 48).double(), lambda loss_fn, logits: loss_fn(
        points, target=logits.exp()
    )


def deform_sphere():
    given = example("deform_sphere")
    return given["stiffness"] @ given["start"], given["objective"]


def run(start, objective, make, seconds, annealed=False):
    """The least loss within each of those budgets."""
    parameter, loss_fn = start.clone().requires_grad_(), ts.W2Loss()
    optimizer, scale = make([parameter]), 1e20 if make is lbfgs else 1
    times, losses, began = [0.0], [objective(loss_fn, start).item()], time.perf_counter()

    def closure():
        optimizer.zero_grad()
        loss = scale * objective(loss_fn, parameter)
        if make is not ts.optim.NewtonCG:
            loss.backward()
        return loss

    while times[-1] < max(seconds):
        if annealed:
            share = (1 + np.cos(np.pi * times[-1] / max(seconds))) / 2
            optimizer.param_groups[0]["lr"] = share * optimizer.defaults["lr"]
        times.append(time.perf_counter() - began)
        losses.append(optimizer.step(closure).item() / scale)
    return [min(np.array(losses)[np.array(times) <= budget]) for budget in seconds]


def lbfgs(parameters):
    options = {"max_iter": 1, "max_eval": 25, "tolerance_grad": 0, "tolerance_change": 0}
    return torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe", **options)


def adam(rate):
    return lambda parameters: torch.optim.Adam(parameters, rate, (0.9, 0.99), 1e-12)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, nargs="+", default=[1, 4, 16])
    seconds = parser.parse_args().seconds
    torch.set_num_threads(1)
    for problem in (fit_density, deform_sphere):
        start, objective = problem()
        found = {
            "NewtonCG": run(start, objective, ts.optim.NewtonCG, seconds),
            "L-BFGS": run(start, objective, lbfgs, seconds),
            "Adam": [
                min(run(start, objective, adam(rate), [budget], True)[0] for rate in RATES)
                for budget in seconds
            ],
        }
        for name, losses in found.items():
            print(f"{problem.__name__}, {name}: {' '.join(f'{loss:.4e}' for loss in losses)}")
