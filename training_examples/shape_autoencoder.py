"""Trains a point-cloud autoencoder on real shapes with W2², and with Chamfer for comparison.

Chamfer runs twice: for as many steps as W2² took, and for as much time. Each item is one of some
meshes, stretched and bent anew, so that no shape comes twice. The clock leaves out that
augmentation, but counts the making of targets and trees. No score comes from torch_sdot. The
meshes' credits are in problems/meshes/README.md.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import ot
import torch
import trimesh
from scipy.spatial import KDTree
from torch import nn

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="*", type=Path, help="meshes, in place of the built-in ones")
parser.add_argument("--steps", type=int, default=600)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--points", type=int, default=1024)
parser.add_argument("--shapes", type=int, default=16, help="on which the networks are scored")
parser.add_argument("--lr", type=float, default=3e-3, help="by default, the best for Chamfer")
parser.add_argument("--clouds", action="store_true", help="give W2² only samples of the meshes")
parser.add_argument(
    "--device", default="cpu", help="of the networks; both losses search on the CPU"
)
parser.add_argument("--logdir", type=Path, default=Path("runs/shapes"))
args = parser.parse_args()
BATCH, INPUT_POINTS, DENSE_POINTS = 8, 512, 15_000


def originals():
    if args.files:
        meshes = map(ts.MeshDensity.from_file, args.files)
        return [(mesh.vertices.numpy(), mesh.faces.numpy()) for mesh in meshes]
    folder = Path(__file__).parents[1] / "problems/meshes"
    files = [np.load(folder / f"{name}.npz") for name in ("spot", "scorpion", "cad_base", "castle")]
    return [(file["vertices"], file["faces"]) for file in files]


class Shape(NamedTuple):
    vertices: np.ndarray
    faces: np.ndarray
    samples: torch.Tensor


class Original:
    """A mesh of size one, with samples from which those of a deformed copy are picked."""

    def __init__(self, vertices, faces):
        low, high = vertices.min(0), vertices.max(0)
        vertices = (vertices - (low + high) / 2) / (high - low).max()
        mesh = trimesh.Trimesh(vertices, faces, process=False)
        samples, on_faces = trimesh.sample.sample_surface(mesh, 4 * DENSE_POINTS, seed=0)
        self.vertices, self.faces = vertices, faces
        self.samples, self.normals = np.asarray(samples), mesh.face_normals[on_faces]

    def deformed(self, count, rng):
        stretch, bend = rng.uniform(0.6, 1, 3), rng.uniform(-0.3, 0.3)

        def move(places):
            moved = places * stretch
            moved[:, 1] += bend * moved[:, 2] ** 2
            return moved

        # A sample is kept in proportion to how much the surface has grown there.
        drawn = rng.choice(len(self.samples), 4 * count, replace=False)
        samples, normals = move(self.samples[drawn]), self.normals[drawn] / stretch
        normals[:, 2] -= 2 * bend * samples[:, 2] * normals[:, 1]
        growth = np.linalg.norm(normals, axis=1)
        kept = samples[growth.max() * rng.random(len(drawn)) < growth][:count]
        return Shape(move(self.vertices), self.faces, torch.tensor(kept).float())


class Autoencoder(nn.Module):
    """A small PointNet (Qi et al. 2017) and a fully connected decoder (Achlioptas et al. 2018)."""

    def __init__(self):
        super().__init__()
        self.encode = nn.Sequential(nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 128))
        self.decode = nn.Sequential(
            *(nn.LayerNorm(128), nn.Linear(128, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU()),
            *(nn.Linear(256, 3 * args.points), nn.Unflatten(1, (args.points, 3))),
        )

    def forward(self, shapes):
        clouds = torch.stack([shape.samples[:INPUT_POINTS] for shape in shapes])
        return self.decode(self.encode(4 * clouds.to(args.device)).max(1).values)


class W2:
    def __init__(self):
        self.loss_fn = ts.W2Loss(value_tol=1e-2)

    def __call__(self, points, shapes):
        targets = [
            ts.MeshDensity.from_points(samples) if args.clouds else ts.MeshDensity(vertices, faces)
            for vertices, faces, samples in shapes
        ]
        return self.loss_fn(points, target=targets)


class Chamfer:
    """Squared distances both ways by k-d trees, with the searches of a batch in parallel."""

    def __init__(self):
        self.threads = ThreadPoolExecutor(torch.get_num_threads())

    def __call__(self, points, shapes):
        points, samples = points.cpu(), torch.stack([shape.samples for shape in shapes])
        return self.one_way(points, samples) + self.one_way(samples, points)

    def one_way(self, clouds, others):
        def nearest(cloud, other):
            return KDTree(other, balanced_tree=False, compact_nodes=False).query(cloud)[1]

        found = self.threads.map(nearest, clouds.detach().numpy(), others.detach().numpy())
        partners = others.take_along_dim(torch.tensor(np.array(list(found)))[..., None], 1)
        return (clouds - partners).square().sum(2).mean()


class Run(NamedTuple):
    network: nn.Module
    steps: int
    seconds: float


def train(loss_fn, seed, logdir, steps=np.inf, seconds=np.inf):
    torch.manual_seed(seed)
    network = Autoencoder().to(args.device)
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    rng, step, elapsed = np.random.default_rng([seed, 1]), 0, 0.0
    with ts.TensorBoardLogger(logdir, picture_every=0) as logger:
        while (done := max(step / steps, elapsed / seconds)) < 1:
            chosen = rng.integers(len(meshes), size=BATCH)
            shapes = [meshes[k].deformed(max(2 * args.points, INPUT_POINTS), rng) for k in chosen]
            started = time.perf_counter()
            optimizer.param_groups[0]["lr"] = args.lr * (1 - done)
            optimizer.zero_grad()
            loss = loss_fn(network(shapes), shapes)
            loss.backward()
            optimizer.step()
            step, elapsed = step + 1, elapsed + time.perf_counter() - started
            logger.writer.add_scalar("train/loss", loss.item(), step)
    return Run(network, step, elapsed)


def is_clumped(cloud, shape):
    """Whether a point's nearest neighbour is within a quarter of the spacing of an even cloud."""
    area = trimesh.triangles.area(shape.vertices[shape.faces]).sum()
    return KDTree(cloud).query(cloud, 2)[0][:, 1] < np.sqrt(area / len(cloud)) / 4


def reconstruct(network):
    return network(unseen).detach().cpu().double().numpy()


def score(network):
    """The means of EMD (POT's, unsquared), Chamfer, the F-score at 0.02, and the clumped share."""
    rows = []
    for cloud, shape in zip(reconstruct(network), unseen, strict=True):
        dense = shape.samples.double().numpy()
        out, back = KDTree(dense).query(cloud)[0], KDTree(cloud).query(dense)[0]
        precision, recall = np.mean(out < 0.02), np.mean(back < 0.02)
        distances = ot.dist(cloud, dense[-2 * len(cloud) :], "euclidean")
        rows.append(
            [
                ot.emd2([], [], distances, numItermax=10**8),
                1e4 * (np.mean(out**2) + np.mean(back**2)),
                2 * precision * recall / max(precision + recall, 1e-12),
                100 * is_clumped(cloud, shape).mean(),
            ]
        )
    return np.mean(rows, 0)


def draw(networks):
    """Shows some unseen shapes as each network makes them, with the clumped points in red."""
    figure, axes = plt.subplots(len(networks), 4, figsize=(13, 8), layout="constrained")
    for row, (name, network) in zip(axes, networks.items(), strict=True):
        for ax, cloud, shape in zip(row, reconstruct(network), unseen, strict=False):
            clumped, longest = (
                is_clumped(cloud, shape),
                np.argsort(-np.ptp(shape.vertices, axis=0))[:2],
            )
            ax.scatter(*cloud[~clumped].T[longest], s=4, color="0.3", linewidths=0)
            ax.scatter(*cloud[clumped].T[longest], s=9, color="tab:red", linewidths=0)
        row[0].set_title(name, loc="left")
    for ax in axes.flat:
        ax.set_aspect("equal", "datalim")
        ax.set_axis_off()
    figure.savefig(args.logdir / "final.png", dpi=80)


meshes, rng = [Original(*arrays) for arrays in originals()], np.random.default_rng(0)
unseen = [meshes[k % len(meshes)].deformed(DENSE_POINTS, rng) for k in range(args.shapes)]
runs = {"W2²": [], "Chamfer, equal steps": [], "Chamfer, equal time": []}
for seed in range(args.seeds):
    ours, same_steps, same_time = runs.values()
    logdir = args.logdir / f"seed {seed}"
    ours.append(train(W2(), seed, logdir / "W2", steps=args.steps))
    chamfer, seconds = Chamfer(), ours[-1].seconds
    same_steps.append(train(chamfer, seed, logdir / "Chamfer, equal steps", steps=args.steps))
    same_time.append(train(chamfer, seed, logdir / "Chamfer, equal time", seconds=seconds))

scores = {}
print("| trained with | steps | seconds | EMD | Chamfer ×1e4 | F-score | clumped, % |")
for name, trained in runs.items():
    scores[name] = each = np.array([score(run.network) for run in trained])
    steps, seconds = np.mean([(run.steps, run.seconds) for run in trained], 0)
    cells = map("{:.3g} ± {:.1g}".format, each.mean(0), np.ptp(each, 0) / 2)
    print(f"| {name} | {steps:.0f} | {seconds:.0f} | {' | '.join(cells)} |")
draw({name: trained[0].network for name, trained in runs.items()})
