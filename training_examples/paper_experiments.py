"""Reproduces the three figures of de Gournay, Kahn and Lebrat, on a public-domain photograph.

Each method starts from the same uniform random points, and runs until the gradient norm has
fallen by 1e8 or its time is up.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.cbook import get_sample_data
from scipy.sparse.linalg import eigsh
from torch import Tensor

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="few points, for seconds")
parser.add_argument("--logdir", type=Path, default=Path("runs/paper"))
args = parser.parse_args()

SIZES, SECONDS = ((20, 40), (0.3, 0.3)) if args.quick else ((1000, 10_000), (20, 100))
GOAL = 1e-8
PROBLEMS = {"stippling": ts.VoronoiLoss, "blue noise": ts.W2Loss}
METHODS = ("Lloyd", "L-BFGS", "Newton (paper)", "Newton (trust region)")

# Grace Hopper, by James S. Davis for the US Navy.
photograph = get_sample_data("grace_hopper.jpg", asfileobj=False)
density = ts.ImageDensity.from_file(photograph, invert=True)
box = torch.tensor(density.extent[1:3], dtype=torch.float64)


def stepper(method: str, points: Tensor, loss: Callable[[], Tensor]) -> Callable[[], object]:
    if method == "Lloyd":
        optimizer = ts.optim.Lloyd([points])
    elif method.startswith("Newton"):
        strategy = "line_search" if "paper" in method else "trust_region"
        optimizer = ts.optim.NewtonCG([points], strategy=strategy)
    else:
        tolerances = {"tolerance_grad": 0, "tolerance_change": 0}
        optimizer = torch.optim.LBFGS(
            [points], 1, 1, 25, history_size=8, line_search_fn="strong_wolfe", **tolerances
        )

        def closure() -> Tensor:
            optimizer.zero_grad()
            magnified = 1e20 * loss()  # out of reach of L-BFGS's absolute thresholds
            magnified.backward()
            return magnified

        return lambda: optimizer.step(closure)
    return lambda: optimizer.step(loss)


def run(name: str, problem: str, method: str, start: Tensor, seconds: float):
    """The final points, and a row of (seconds, loss, gradient norm) for each iteration."""
    points, loss_fn = start.clone().requires_grad_(), PROBLEMS[problem](density)
    advance = stepper(method, points, lambda: loss_fn(points))
    rows, spent, moved = [], 0.0, True
    with ts.TensorBoardLogger(args.logdir / problem / name / method, picture_every=0) as logger:
        while True:
            loss = loss_fn(points)
            rows.append((spent, loss.item(), torch.autograd.grad(loss, points)[0].norm().item()))
            logger.log(len(rows) - 1, loss_fn)
            converged = rows[-1][2] <= GOAL * rows[0][2]
            if converged or spent > seconds or not moved:
                break
            before, began = points.detach().clone(), time.perf_counter()
            advance()
            spent += time.perf_counter() - began
            moved = not torch.equal(points, before)
    cut = rows[-1][2] / rows[0][2]
    line = f"{problem}, {name}, {method}: {len(rows) - 1} steps, {spent:.1f} s, "
    line += f"loss {rows[-1][1]:.5e}, gradient cut to {cut:.0e}"
    if converged:
        hessian = loss_fn.plan.hessian_operator() * len(points)
        smallest = eigsh(hessian, 1, which="SA", ncv=min(40, len(points)), tol=1e-3)[0][0]
        line += f", smallest eigenvalue {smallest:.2g} / n"
    print(line, flush=True)
    return points.detach(), np.array(rows)


def plot(name: str, histories: dict[str, dict[str, np.ndarray]]) -> None:
    figure, axes = plt.subplots(2, 4, figsize=(14, 6.5), layout="constrained")
    for row, (title, runs) in zip(axes, histories.items(), strict=True):
        best = min(history[:, 1].min() for history in runs.values())
        for method, history in runs.items():
            seconds, loss, gradient = history[1:].T
            steps, style = np.arange(1, len(history)), {"c": f"C{METHODS.index(method)}"}
            for (by_gradient, by_loss), x in ((row[::2], steps), (row[1::2], seconds)):
                by_gradient.loglog(x, gradient, label=method, **style)
                by_loss.semilogx(x, 100 * (loss / best - 1), **style)
        for k, ax in enumerate(row):
            quantity = "gradient norm" if k < 2 else "loss above the best, %"
            ax.set(title=f"{title}: {quantity}", xlabel="seconds" if k % 2 else "iterations")
            if k >= 2:
                ax.set_yscale("symlog", linthresh=0.01)
                ax.set_ylim(bottom=0)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(args.logdir / f"{name.replace(' ', '_')}.png", dpi=80)


generator = torch.Generator().manual_seed(0)
starts = {n: box * torch.rand(n, 2, generator=generator, dtype=torch.float64) for n in SIZES}
newcomer = box * torch.rand(1, 2, generator=generator, dtype=torch.float64)
added = {}
for problem in PROBLEMS:
    results = {
        n: {method: run(f"{n} points", problem, method, starts[n], seconds) for method in METHODS}
        for n, seconds in zip(SIZES, SECONDS, strict=True)
    }
    plot(problem, {f"{n} points": {m: results[n][m][1] for m in METHODS} for n in SIZES})
    start = torch.cat([results[SIZES[0]][METHODS[-1]][0], newcomer])
    added[problem] = {
        method: run("one point added", problem, method, start, SECONDS[0])[1]
        for method in METHODS
        if method != "L-BFGS"
    }
plot("adding a point", added)
print(f"Wrote the plots to {args.logdir}")
