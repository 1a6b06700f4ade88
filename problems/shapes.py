"""Named volumes, meshes and curves, and clouds for them. `workloads.py` has the images.

Each target is scaled so that its box starts at the origin and its longest side is 1.
`samples` is a plain quadrature of a target, for checks that share nothing with the solver.
"""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

VOLUMES = ("mri_head", "mri_t1", "shell")
MESHES = ("spot", "cad_base", "castle", "cube", "knot", "dashes", "star")
CLOUDS = ("uniform", "matched", "normal", "cluster", "far", "grid", "line", "plane", "duplicates")
COLLAPSED_CLOUDS = ("nearly_line", "piles", "float16")  # as a network gives them


@dataclass
class Volume:
    """Trilinear values [D, H, W], in a box whose sides are (x, y, z)."""

    values: np.ndarray
    box: np.ndarray

    def density(self):
        import torch_sdot as ts

        return ts.VolumeDensity(self.values, [end for side in self.box for end in (0, side)])

    def samples(self, count, rng):
        sides = np.array(self.values.shape)
        index = np.unravel_index(systematic(self.values.ravel(), count, rng), sides)
        # Each voxel spreads its mass as a tent, which the walls reflect.
        places = np.stack(index, 1) + rng.triangular(-0.5, 0.5, 1.5, (count, 3))
        return (1 - np.abs(1 - np.abs(places) / sides))[:, ::-1] * self.box


@dataclass
class Mesh:
    """Uniform mass on segments, triangles or tetrahedra."""

    vertices: np.ndarray
    faces: np.ndarray

    @property
    def box(self):
        return self.vertices.max(0)

    def density(self):
        import torch_sdot as ts  # the peers of the race have no torch

        return ts.MeshDensity(self.vertices, self.faces)

    def samples(self, count, rng):
        corners = self.vertices[self.faces]
        sizes = np.linalg.svd(corners[:, 1:] - corners[:, :1], compute_uv=False).prod(1)
        shares = rng.dirichlet(np.ones(self.faces.shape[1]), count)
        return np.einsum("nk,nkd->nd", shares, corners[systematic(sizes, count, rng)])


def systematic(weights, count, rng):
    cdf = np.cumsum(weights)
    return np.searchsorted(cdf, (np.arange(count) + rng.random(count)) / count * cdf[-1])


def mesh(vertices, faces):
    vertices = np.asarray(vertices, float) - np.min(vertices, 0)
    return Mesh(vertices / vertices.max(), np.asarray(faces, np.int64))


def volume(values, spacing=1.0):
    sides = np.multiply(values.shape, spacing, dtype=float)[::-1]
    return Volume(values.astype(float), sides / sides.max())


def tetrahedral_cube(side):
    """Six tetrahedra in each of side³ cubes."""
    strides = (side + 1) ** np.arange(3)[::-1]
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    starts = strides @ np.indices((side,) * 3).reshape(3, -1)
    return mesh(
        np.indices((side + 1,) * 3).reshape(3, -1).T, (starts[:, None, None] + paths).reshape(-1, 4)
    )


def target(name):
    if name == "flat":
        return volume(np.ones((1, 1, 1)))
    if name == "shell":
        radii = np.linalg.norm((np.indices((48,) * 3) + 0.5) / 48 - 0.5, axis=0)
        return volume(np.abs(radii - 0.4) < 0.015)
    if name in VOLUMES:
        data = np.load(Path(__file__).parent / "volumes" / f"{name}.npz")
        return volume(data["volume"], data["spacing"])
    if name == "cube":  # grid points stack up along the normal of every face
        quads = np.array(
            [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
        )
        return mesh(
            np.indices((2, 2, 2)).reshape(3, -1).T, np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])
        )
    if name == "feet":  # small boxes at the corners of a table
        box = target("cube")
        places = np.array([[x, y, 0] for y in (0, 0.26) for x in (0, 0.6)])
        vertices = places[:, None] + box.vertices * [0.04, 0.04, 0.013]
        faces = box.faces + 8 * np.arange(4)[:, None, None]
        return mesh(vertices.reshape(-1, 3), faces.reshape(-1, 3))
    if name == "knot":  # a closed curve in space
        k = np.arange(600)
        t = k * 2 * np.pi / 600
        curve = [np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)]
        return mesh(np.stack(curve, 1), np.stack([k, (k + 1) % 600], 1))
    if name == "dashes":  # loose segments in the plane, some crossing
        rng = np.random.default_rng(1)
        ends = rng.random((80, 1, 2)) + 0.06 * rng.standard_normal((80, 2, 2))
        return mesh(ends.reshape(-1, 2), np.arange(160).reshape(-1, 2))
    if name == "star":  # a filled polygon that is not convex
        k = np.arange(14)
        rim = np.where(k % 2, 0.25, 1)[:, None] * np.stack(
            [np.cos(k * np.pi / 7), np.sin(k * np.pi / 7)], 1
        )
        return mesh(np.vstack([rim, [0, 0]]), np.stack([k, (k + 1) % 14, np.full(14, 14)], 1))
    data = np.load(Path(__file__).parent / "meshes" / f"{name}.npz")
    return mesh(data["vertices"], data["faces"])


def cloud(name, n, shape, seed=0):
    """`n` points in the space of `shape`."""
    rng, box = np.random.default_rng(seed), shape.box
    d = len(box)
    if name == "uniform":
        return rng.random((n, d)) * box
    if name == "matched":  # near the target, as a trained network's output is
        near = shape.samples(50 * n, rng)[rng.choice(50 * n, n, replace=False)]
        return near + 0.005 * rng.standard_normal((n, d))
    if name == "normal":
        return rng.standard_normal((n, d))
    if name == "cluster":
        return 0.03 + 1e-3 * rng.standard_normal((n, d))
    if name == "far":
        return 100 + rng.random((n, d))
    if name == "grid":
        side = int(np.ceil(n ** (1 / d)))
        return (np.stack(np.unravel_index(np.arange(n), (side,) * d), 1) + 0.5) / side * box
    if name in ("line", "plane"):  # the other coordinates are all equal
        points, free = np.full((n, d), 0.5), 1 if name == "line" else d - 1
        points[:, :free] = rng.random((n, free))
        return points * box
    if name == "duplicates":
        return np.clip(0.5 + 0.7 * rng.standard_normal((n, d)), 0, 1) * box
    if name == "nearly_line":  # from a decoder of rank one, in float32
        line = 0.3 + np.outer(rng.standard_normal(n), rng.standard_normal(d))
        return line.astype(np.float32).astype(float)
    if name == "piles":
        return np.resize(cloud("matched", 8, shape, seed), (n, d))
    if name == "float16":  # small outputs under autocast
        return rng.normal(0.5, 2e-3, (n, d)).astype(np.float16).astype(float)
    raise ValueError(f"unknown cloud {name!r}")


def certify(plan, shape, points, masses, count=300_000, p=2):
    """Checks a plan by sampling alone: it is feasible, its potentials make it optimal, and its
    cost and barycenters are its own. The bounds are those of the sampling noise."""
    import torch

    x = shape.samples(count, np.random.default_rng(11))
    owner = plan.assign(torch.from_numpy(x)).numpy()
    potentials = plan.potentials.detach().numpy()
    costs = ((x - points[owner]) ** 2).sum(1) ** (p / 2)
    some = slice(None, None, 30)
    powers = ((x[some, None] - points) ** 2).sum(2) ** (p / 2) - potentials
    slack = (costs[some] - potentials[owner[some]] - powers.min(1)).max()
    assert slack < 1e-7 * np.ptp(points, axis=0).max(), (
        f"a sample is {slack:.0e} from its best point"
    )
    counts = np.bincount(owner, minlength=len(points))
    sigmas = (np.abs(counts - count * masses) / np.sqrt(count * masses + 5)).max()
    assert sigmas < 6, f"a cell's mass is off by {sigmas:.0f} sigma"
    sigmas = abs(costs.mean() - plan.cost.item()) / (costs.std() / np.sqrt(count))
    assert sigmas < 5, f"the cost is off by {sigmas:.0f} sigma"
    offsets = x - plan.barycenters.detach().numpy()[owner]
    drift = np.linalg.norm([np.bincount(owner, column) for column in offsets.T])
    assert drift < 2 * np.linalg.norm(offsets), "the barycenters are off"
