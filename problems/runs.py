"""Runs of solves that check themselves as they go."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import nn

import torch_sdot as ts
from problems import hard, hard_meshes, hard_volumes, workloads


def hard_problem(
    seed: int, max_points: int, min_points: int = 1, trimmed: bool = False, **options
) -> Iterator[ts.SolveInfo]:
    problem = hard.problem(seed, max_points, min_points)
    image = torch.from_numpy(problem.image).requires_grad_(seed % 8 == 0)
    density = ts.ImageDensity(image, **problem.options)
    return descend(problem, density, *shares(seed, trimmed, True), **options)


def hard_mesh(
    seed: int,
    max_points: int,
    min_points: int = 1,
    trimmed: bool = False,
    solid: bool = False,
    **options,
) -> Iterator[ts.SolveInfo]:
    problem = hard_meshes.problem(seed, max_points, min_points, solid)
    vertices = torch.tensor(problem.vertices, requires_grad=seed % 8 == 0)
    return descend(
        problem,
        ts.MeshDensity(vertices, problem.faces, **problem.values),
        *shares(seed, trimmed, not solid),
        **options,
    )


def hard_volume(
    seed: int, max_points: int, min_points: int = 1, trimmed: bool = False, **options
) -> Iterator[ts.SolveInfo]:
    """Every fourth is made of tetrahedra."""
    if seed % 4 == 3:
        return hard_mesh(seed // 4, max_points, min_points, trimmed, solid=True, **options)
    problem = hard_volumes.problem(seed, max_points, min_points)
    volume = torch.tensor(problem.volume, requires_grad=seed % 8 == 0)
    return descend(
        problem,
        ts.VolumeDensity(volume, **problem.options),
        *shares(seed, trimmed, True),
        **options,
    )


def hard_box(
    seed: int, max_points: int, min_points: int = 1, trimmed: bool = False, **options
) -> Iterator[ts.SolveInfo]:
    """Any of its axes may be periodic. Every fourth is a volume, and the others are uniform."""
    problem = hard_volumes.problem(seed, max_points, min_points, is_straight=True)
    periodic = (np.random.default_rng([seed, 2]).random(3) < 0.7).tolist()
    density = ts.VolumeDensity(problem.volume, **problem.options, periodic=periodic)
    if seed % 4:
        low, span = density().frame()
        density = ts.Box(low, low + span, periodic=periodic)
    return descend(problem, density, *shares(seed, trimmed, True), **options)


def hard_power(
    seed: int, max_points: int, min_points: int = 1, trimmed: bool = False, **options
) -> Iterator[ts.SolveInfo]:
    """Powers other than two: on an image for odd seeds, and else on triangles or segments."""
    if seed % 2:
        problem = hard.problem(seed // 2, max_points, min_points)
        density = ts.ImageDensity(problem.image, **problem.options)
    else:
        corners = 2 if seed % 6 == 4 else 3
        meshes = (
            hard_meshes.problem(k, max_points, min_points) for k in itertools.count(10 * seed)
        )
        problem = next(each for each in meshes if each.faces.shape[1] == corners)
        density = ts.MeshDensity(problem.vertices, problem.faces, **problem.values)
    options.setdefault("p", (1, 1.5, 1, 3, 1.1)[seed % 5])
    return descend(problem, density, *shares(seed, trimmed, True), **options)


def shares(seed: int, trimmed: bool, of_target: bool) -> tuple[float, float]:
    rng = np.random.default_rng([seed, 1])
    a, b = (rng.choice([0.01, 0.2, 0.5, 0.9, 0.9 * rng.random()]) for _ in range(2))
    both = [(a, 0), (0, b), (a, b)][rng.integers(3) if of_target else 0]
    return both if trimmed else (0, 0)


def descend(
    problem, density, trim_points=0, trim_target=0, p=2, value_tol=None
) -> Iterator[ts.SolveInfo]:
    """A cold solve, three warm ones as the points descend, and all that can be read off them."""
    points, masses = (torch.tensor(a, requires_grad=True) for a in (problem.points, problem.masses))
    middle = float(np.mean(density().frame()[0]))
    distant = masses[(points - middle).abs().amax(1) > 1e5].sum() / masses.sum()
    if (trim_points or trim_target) and distant >= trim_points:  # past the stated limit
        points = points.clamp(middle - 1e5, middle + 1e5)
    if p != 2:  # the masses of more distant points lose digits, as docs/limits.md says
        points = middle + (points - middle) / (
            (points - middle).norm(dim=1, keepdim=True) / 1e3
        ).clamp(min=1)
    options = {"p": p, "trim_points": trim_points, "trim_target": trim_target}
    loss_fn = ts.WassersteinLoss(density, value_tol=value_tol, **options)
    exact_fn, slack = ts.WassersteinLoss(density, **options), 2 * (value_tol or 5e-6)
    for rate in (1e-3, 0.05, 0.5, 0):
        loss = loss_fn(points, masses)
        plan = loss_fn.plan
        gradients = torch.autograd.grad(loss, (points, masses), create_graph=True)
        if value_tol:
            error = abs(loss / exact_fn(points, masses) - 1).item()
            assert error <= slack, f"{problem.name}: off by {error:.2g}, {plan.info}"
        else:
            excess = plan.cell_masses - masses / masses.sum() / (1 - trim_points)
            assert excess.max() < 1e-6 and abs(plan.cell_masses.sum() - 1) < 1e-6, problem.name
        assert loss >= 0 and all(g.isfinite().all() for g in gradients), problem.name
        yield plan.info
        points = (points + rate * (plan.barycenters - points)).detach().requires_grad_()
    assert plan.hvp(torch.ones_like(points)).isfinite().all(), problem.name
    owners = plan.assign(plan.barycenters)
    assert (masses[owners[owners >= 0]] > 0).all(), problem.name
    assert len(plan.cells()) == len(points)
    if isinstance(density, ts.Box):
        shares_of_box = plan.tessellation().sizes / (density.high - density.low).prod()
        lack = ((1 - trim_target) * plan.cell_masses - shares_of_box).abs().sum()
        assert lack < (0.05 if trim_target else 1e-4), problem.name
    energy = ts.voronoi_energy(points, density)
    assert trim_target or p != 2 or energy <= loss * (1 + slack), problem.name
    (loss + energy).backward()


def training_run(seed: int, steps: int) -> Iterator[ts.SolveInfo]:
    """An untrained MLP in float32. Odd seeds draw fresh noise each step; some run a batch."""
    torch.manual_seed(seed)
    loss_fn = ts.W2Loss(workloads.image(workloads.IMAGES[seed // 2 % len(workloads.IMAGES)]))
    network = nn.Sequential(
        nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 2)
    )
    optimizer = torch.optim.Adam(network.parameters(), lr=10 ** -(2 + seed % 3 / 2))
    noise = torch.randn((4, 64, 2) if seed % 5 == 4 else (256, 2))
    for _ in range(steps):
        points = network(torch.randn_like(noise) if seed % 2 else noise)
        optimizer.zero_grad()
        loss_fn(points.clamp(0, 1) if seed % 7 == 6 else points).backward()
        optimizer.step()
        yield loss_fn.plan.info
