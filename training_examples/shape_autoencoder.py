"""Trains a point-cloud autoencoder on real shapes with W2², and with Chamfer for comparison.

Chamfer runs twice: for as many steps as W2² took, and for as much time. The data set holds
stretched and bent copies of some meshes, and the unseen shapes are further copies. No score comes
from torch_sdot. The meshes' credits are in problems/meshes/README.md.
"""

import argparse
import itertools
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
from torch.utils.data import DataLoader, Dataset

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="*", type=Path, help="meshes, in place of the built-in ones")
parser.add_argument("--steps", type=int, default=1000)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--points", type=int, default=1024)
parser.add_argument("--shapes", type=int, default=48, help="a quarter as many more are unseen")
parser.add_argument("--clouds", action="store_true", help="give W2² only samples of the meshes")
parser.add_argument("--logdir", type=Path, default=Path("runs/shapes"))
args = parser.parse_args()
BATCH, INPUT_POINTS, DENSE_POINTS = 8, 512, 15_000
LEARNING_RATE = 3e-3  # the best for Chamfer of 3e-4, 1e-3, 3e-3 and 1e-2


def originals():
    if args.files:
        meshes = map(ts.MeshDensity.from_file, args.files)
        return [(mesh.vertices.numpy(), mesh.faces.numpy()) for mesh in meshes]
    folder = Path(__file__).parents[1] / "problems/meshes"
    files = [np.load(folder / f"{name}.npz") for name in ("spot", "scorpion", "cad_base", "castle")]
    return [(file["vertices"], file["faces"]) for file in files]


class Shapes(Dataset):
    """Each item is its index, a few samples for the encoder, and the target of the loss."""

    def __init__(self, count, seed):
        rng, self.meshes = np.random.default_rng(seed), []
        for vertices, faces in itertools.islice(itertools.cycle(originals()), count):
            low, high = vertices.min(0), vertices.max(0)
            vertices = (vertices - (low + high) / 2) / (high - low).max() * rng.uniform(0.6, 1, 3)
            vertices[:, 1] += rng.uniform(-0.3, 0.3) * vertices[:, 2] ** 2
            self.meshes.append(trimesh.Trimesh(vertices, faces, process=False))
        samples = [trimesh.sample.sample_surface(m, DENSE_POINTS, seed=rng)[0] for m in self.meshes]
        self.samples = torch.tensor(np.stack(samples)).float()
        self.targets = [
            ts.MeshDensity.from_points(cloud)
            if args.clouds
            else ts.MeshDensity(m.vertices, m.faces)
            for m, cloud in zip(self.meshes, self.samples, strict=True)
        ]

    def __len__(self):
        return len(self.meshes)

    def __getitem__(self, index):
        return index, self.samples[index, :INPUT_POINTS], self.targets[index]


class Autoencoder(nn.Module):
    """A small PointNet (Qi et al. 2017) and a fully connected decoder (Achlioptas et al. 2018)."""

    def __init__(self):
        super().__init__()
        self.encode = nn.Sequential(nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 128))
        self.decode = nn.Sequential(
            *(nn.LayerNorm(128), nn.Linear(128, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU()),
            *(nn.Linear(256, 3 * args.points), nn.Unflatten(1, (args.points, 3))),
        )

    def forward(self, clouds):
        return self.decode(self.encode(4 * clouds).max(1).values)


class Chamfer:
    """Squared distances both ways by k-d trees, with the items of a batch in parallel.

    The trees of the shapes are built once. The way back starts from fresh samples in each step.
    """

    def __init__(self, samples):
        self.samples, self.trees = samples, [KDTree(cloud) for cloud in samples]
        self.threads = ThreadPoolExecutor(torch.get_num_threads())

    def __call__(self, points, target, keys):
        fresh = self.samples[keys[:, None], torch.randint(DENSE_POINTS, points.shape[:2])]
        found = self.threads.map(
            self.nearest, points.detach().numpy(), fresh.numpy(), keys.tolist()
        )
        out, back = torch.tensor(np.array(list(found))).unbind(1)
        to_shape = points - self.samples[keys[:, None], out]
        to_points = fresh - points.take_along_dim(back[..., None], 1)
        return to_shape.square().sum(2).mean() + to_points.square().sum(2).mean()

    def nearest(self, cloud, fresh, key):
        tree = KDTree(cloud, balanced_tree=False, compact_nodes=False)
        return self.trees[key].query(cloud)[1], tree.query(fresh)[1]


class Run(NamedTuple):
    network: nn.Module
    steps: int
    seconds: float


def train(loss_fn, seed, logdir, steps=np.inf, seconds=np.inf):
    torch.manual_seed(seed)
    network = Autoencoder()
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    epochs = itertools.repeat(DataLoader(training, BATCH, shuffle=True))
    with ts.TensorBoardLogger(logdir, picture_every=0) as logger:
        started = time.perf_counter()
        for step, (indices, samples, targets) in enumerate(itertools.chain.from_iterable(epochs)):
            elapsed = time.perf_counter() - started
            if (done := max(step / steps, elapsed / seconds)) >= 1:
                return Run(network, step, elapsed)
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - done)
            optimizer.zero_grad()
            loss = loss_fn(network(samples), target=targets, keys=indices)
            loss.backward()
            optimizer.step()
            logger.writer.add_scalar("train/loss", loss.item(), step)


def is_clumped(cloud, mesh):
    """Whether a point's nearest neighbour is within a quarter of the spacing of an even cloud."""
    return KDTree(cloud).query(cloud, 2)[0][:, 1] < np.sqrt(mesh.area / len(cloud)) / 4


def reconstruct(network, shapes):
    return network(shapes.samples[:, :INPUT_POINTS]).detach().double().numpy()


def score(network, shapes):
    """The means of EMD (POT's, unsquared), Chamfer, the F-score at 0.02, and the clumped share."""
    rows, clouds = [], reconstruct(network, shapes)
    for cloud, mesh, dense in zip(clouds, shapes.meshes, shapes.samples.numpy(), strict=True):
        out, back = KDTree(dense).query(cloud)[0], KDTree(cloud).query(dense)[0]
        precision, recall = np.mean(out < 0.02), np.mean(back < 0.02)
        distances = ot.dist(cloud, dense[-2 * len(cloud) :].astype(float), "euclidean")
        rows.append(
            [
                ot.emd2([], [], distances, numItermax=10**8),
                1e4 * (np.mean(out**2) + np.mean(back**2)),
                2 * precision * recall / max(precision + recall, 1e-12),
                100 * is_clumped(cloud, mesh).mean(),
            ]
        )
    return np.mean(rows, 0)


def draw(networks):
    """Shows some unseen shapes as each network makes them, with the clumped points in red."""
    figure, axes = plt.subplots(len(networks), 4, figsize=(13, 8), layout="constrained")
    for row, (name, network) in zip(axes, networks.items(), strict=True):
        for ax, cloud, mesh in zip(row, reconstruct(network, unseen), unseen.meshes, strict=False):
            clumped, longest = is_clumped(cloud, mesh), np.argsort(-mesh.extents)[:2]
            ax.scatter(*cloud[~clumped].T[longest], s=4, color="0.3", linewidths=0)
            ax.scatter(*cloud[clumped].T[longest], s=9, color="tab:red", linewidths=0)
        row[0].set_title(name, loc="left")
    for ax in axes.flat:
        ax.set_aspect("equal", "datalim")
        ax.set_axis_off()
    figure.savefig(args.logdir / "final.png", dpi=80)


training, unseen = Shapes(args.shapes, seed=0), Shapes(args.shapes // 4, seed=1)
runs = {"W2²": [], "Chamfer, equal steps": [], "Chamfer, equal time": []}
for seed in range(args.seeds):
    ours, same_steps, same_time = runs.values()
    logdir = args.logdir / f"seed {seed}"
    ours.append(train(ts.W2Loss(tol=0.1), seed, logdir / "W2", steps=args.steps))
    chamfer, seconds = Chamfer(training.samples), ours[-1].seconds
    same_steps.append(train(chamfer, seed, logdir / "Chamfer, equal steps", steps=args.steps))
    same_time.append(train(chamfer, seed, logdir / "Chamfer, equal time", seconds=seconds))

scores = {}
print("| shapes | trained with | steps | seconds | EMD | Chamfer ×1e4 | F-score | clumped, % |")
for part, shapes in {"training": training, "unseen": unseen}.items():
    for name, trained in runs.items():
        scores[part, name] = each = np.array([score(run.network, shapes) for run in trained])
        steps, seconds = np.mean([(run.steps, run.seconds) for run in trained], 0)
        cells = map("{:.3g} ± {:.1g}".format, each.mean(0), np.ptp(each, 0) / 2)
        print(f"| {part} | {name} | {steps:.0f} | {seconds:.0f} | {' | '.join(cells)} |")
draw({name: trained[0].network for name, trained in runs.items()})
