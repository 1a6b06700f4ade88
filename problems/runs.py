"""Runs of solves that check themselves as they go."""

from collections.abc import Iterator

import torch
from torch import nn

import torch_sdot as ts
from problems import hard, hard_meshes, hard_volumes, workloads


def hard_problem(seed: int, max_points: int, min_points: int = 1) -> Iterator[ts.SolveInfo]:
    problem = hard.problem(seed, max_points, min_points)
    image = torch.from_numpy(problem.image).requires_grad_(seed % 8 == 0)
    density = ts.ImageDensity(image, **problem.options)
    return descend(problem, density)


def hard_mesh(
    seed: int, max_points: int, min_points: int = 1, solid: bool = False
) -> Iterator[ts.SolveInfo]:
    problem = hard_meshes.problem(seed, max_points, min_points, solid)
    vertices = torch.tensor(problem.vertices, requires_grad=seed % 8 == 0)
    return descend(problem, ts.MeshDensity(vertices, problem.faces, **problem.values))


def hard_volume(seed: int, max_points: int, min_points: int = 1) -> Iterator[ts.SolveInfo]:
    """Every fourth is made of tetrahedra."""
    if seed % 4 == 3:
        return hard_mesh(seed // 4, max_points, min_points, solid=True)
    problem = hard_volumes.problem(seed, max_points, min_points)
    volume = torch.tensor(problem.volume, requires_grad=seed % 8 == 0)
    return descend(problem, ts.VolumeDensity(volume, **problem.options))


def descend(problem, density) -> Iterator[ts.SolveInfo]:
    """A cold solve, three warm ones as the points descend, and all that can be read off them."""
    points, masses = (torch.tensor(a, requires_grad=True) for a in (problem.points, problem.masses))
    loss_fn = ts.W2Loss(density)
    for rate in (1e-3, 0.05, 0.5, 0):
        loss = loss_fn(points, masses)
        plan = loss_fn.plan
        gradients = torch.autograd.grad(loss, (points, masses), create_graph=True)
        assert (plan.cell_masses - masses / masses.sum()).abs().max() < 1e-6, problem.name
        assert loss >= 0 and all(g.isfinite().all() for g in gradients), problem.name
        yield plan.info
        points = (points + rate * (plan.barycenters - points)).detach().requires_grad_()
    assert plan.hvp(torch.ones_like(points)).isfinite().all(), problem.name
    assert (masses[plan.assign(plan.barycenters)] > 0).all(), problem.name
    assert len(plan.cells()) == len(points)
    energy = ts.voronoi_energy(points, density)
    assert energy <= loss * (1 + 1e-5), problem.name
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
