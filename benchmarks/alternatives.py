"""What a user might pick instead: its time, cold, and its error on the same problem.

Needs the `compare` extra. The density is constant per pixel, which is all that pysdot takes.
"""

from functools import partial

import numpy as np
import ot
import torch
from geomloss import SamplesLoss
from pysdot import OptimalTransport
from pysdot.domain_types import ScaledImage

import torch_sdot as ts
from problems import workloads
from timing import best_times


def ours(image, z, tol=1e-6):
    points = torch.tensor(z, requires_grad=True)
    cost = ts.w2_squared(points, ts.ImageDensity(image, None, "nearest"), tol=tol)
    cost.backward()
    return cost.item(), points.grad.numpy()


def on_a_grid(image, side):
    """The centres and masses of the lit cells of a square image, averaged down to `side`."""
    block = len(image) // side
    masses = image.reshape(side, block, side, block).sum((1, 3))
    rows, columns = masses.nonzero()
    return (np.stack([columns, rows], 1) + 0.5) / side, masses[rows, columns] / masses.sum()


def pot(image, z, side):
    places, masses = on_a_grid(image, side)
    shares = np.full(len(z), 1 / len(z))
    cost, log = ot.emd2(shares, masses, ot.dist(z, places), numItermax=10**8, return_matrix=True)
    return cost, 2 * (z / len(z) - log["G"] @ places)


def geomloss(image, z, side):
    places, masses = (torch.tensor(a, dtype=torch.float32) for a in on_a_grid(image, side))
    points = torch.tensor(z, dtype=torch.float32, requires_grad=True)
    sinkhorn = SamplesLoss(blur=0.01, scaling=0.9, debias=False, backend="tensorized")
    cost = 2 * sinkhorn(torch.full((len(z),), 1 / len(z)), points, masses, places)
    cost.backward()
    return cost.item(), points.grad.numpy()


def pysdot(image, z):
    domain = ScaledImage([0.0, 0.0], [1.0, 1.0], image / image.mean())
    options = {"obj_max_dw": 0, "obj_max_dm": 1e-6 / len(z), "linear_solver": "Scipy"}
    solver = OptimalTransport(z, np.zeros(len(z)), domain, **options)
    solver.adjust_weights()
    return solver.pd.second_order_moments().sum(), 2 / len(z) * (z - solver.get_centroids())


PROBLEMS = [
    ("camera", "uniform", 1000, (64, 128)),
    ("camera", "matched", 1000, (128,)),
    ("digit", "uniform", 256, (28,)),
    ("digit", "uniform", 16, (28,)),
    ("flat", "uniform", 10_000, ()),
]

if __name__ == "__main__":
    print("| problem | solver | seconds | error in the value | error in the gradient |")
    for name, cloud, n, sides in PROBLEMS:
        image = workloads.image(name)
        z = workloads.cloud(cloud, n, image)
        cost, gradient = ours(image, z, tol=None)
        solvers = {"torch_sdot": ours, "pysdot": pysdot}
        for side in sides:
            solvers[f"POT, {side}² grid"] = partial(pot, side=side)
            solvers[f"GeomLoss, {side}² grid"] = partial(geomloss, side=side)
        for label, solver in solvers.items():
            row = f"| {name}, {n} {cloud} | {label} |"
            try:
                their_cost, their_gradient = solver(image, z)
            except Exception as error:
                print(row, f"fails: {type(error).__name__} | | |", flush=True)
                continue
            (seconds,) = best_times(partial(solver, image, z), repeats=30 if n < 1000 else 3)
            miss = np.linalg.norm(their_gradient - gradient) / np.linalg.norm(gradient)
            print(
                row, f"{seconds:.2g} | {abs(their_cost / cost - 1):.0e} | {miss:.0e} |", flush=True
            )
