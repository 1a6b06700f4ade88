"""The mesh tab and the picture show all of a mesh, whatever its size."""

import io

import numpy as np
import pytest
import torch
import trimesh
from PIL import Image
from tensorboard.util.tensor_util import make_ndarray

import torch_sdot as ts
from problems import shapes
from support import logged, rand


def log(logdir, points, target, **options):
    with ts.TensorBoardLogger(logdir) as logger:
        logger.log(0, ts.transport(points, target, tol=0.1, **options))
    return logged(logdir)


def shown(events, part):
    (event,) = events.Tensors(f"cells_{part}")
    return make_ndarray(event.tensor_proto)[0]


def sphere(subdivisions):
    mesh = trimesh.creation.icosphere(subdivisions)
    return ts.MeshDensity(mesh.vertices, mesh.faces)


@pytest.mark.parametrize(("subdivisions", "count"), [(5, 1000), (2, 12_000), (7, 50)])
def test_the_mesh_tab_gets_the_whole_surface_with_16_bit_indices(tmp_path, subdivisions, count):
    points = torch.nn.functional.normalize(torch.randn(count, 3).double())
    events = log(tmp_path, points, target := sphere(subdivisions))
    faces = shown(events, "FACE").astype(np.uint16)  # as the viewer does
    area = trimesh.Trimesh(shown(events, "VERTEX"), faces, process=False).area
    assert area == pytest.approx(trimesh.Trimesh(target.vertices / 2, target.faces).area, rel=0.02)
    assert len(np.unique(shown(events, "COLOR"), axis=0)) > 0.95 * count


def test_a_large_cloud_is_shown_as_dots(tmp_path):
    samples = torch.nn.functional.normalize(torch.randn(110_000, 3))
    events = log(tmp_path, rand(20, 3), ts.MeshDensity.from_points(samples))
    vertices = shown(events, "VERTEX")
    assert 30_000 < len(vertices) < 2**16 and np.abs(vertices.mean(0)).max() < 0.02
    assert len(np.unique(shown(events, "COLOR"), axis=0)) == 20


def panels(events):
    (picture,) = events.Images("plan")
    pixels = np.asarray(Image.open(io.BytesIO(picture.encoded_image_string)).convert("RGB"), int)
    width = (pixels.shape[1] - 8) // 2
    return pixels[:, :width], pixels[:, -width:]


def test_the_picture_has_each_cell_where_it_lies(tmp_path):
    square = ts.MeshDensity([[0, 0], [1, 0], [1, 1], [0, 1.0]], [[0, 1, 2], [0, 2, 3]])
    points = torch.tensor([[0.5, 0.1], [0.5, 0.6]])
    left, right = panels(log(tmp_path, points, square, masses=torch.tensor([0.25, 0.75])))
    inside = right[6:-6, 6:-6]
    is_lower = (inside == inside[-1, 0]).all(-1)
    assert (right.min(-1) < 245).sum() == is_lower.size == 436**2
    assert is_lower[-95:].all() and not is_lower[:-125].any()
    rows = np.argwhere(left[..., 0] - left[..., 1] > 100)[:, 0]
    assert rows[rows > 300].mean() == pytest.approx(6 + 0.9 * 436, abs=1)


def test_the_picture_shows_the_near_side(tmp_path):
    towards = torch.tensor([0.433, -0.75, 0.5]).double()
    _, right = panels(log(tmp_path, torch.stack([towards, -towards]), sphere(4)))
    near, far = 0.45 + 0.5 * np.random.default_rng(0).random((2, 3))
    centre = right[224, 224]
    assert np.ptp(centre / near) < 0.2 * np.ptp(centre / far)
    assert (right.min(-1) < 245).sum() == pytest.approx(np.pi * 218**2, rel=0.01)


def test_the_last_state_of_a_mesh_that_learns_is_written(tmp_path):
    shape = shapes.target("cube")
    vertices = torch.tensor(shape.vertices, requires_grad=True)
    loss_fn, points = ts.W2Loss(ts.MeshDensity(vertices, shape.faces)), rand(30, 3)
    optimizer = torch.optim.SGD([vertices], 0.1)
    with ts.TensorBoardLogger(tmp_path) as logger:
        for step in range(3):
            loss_fn(points).backward()
            logger.log(step, loss_fn)
            optimizer.step()
    events = logged(tmp_path)
    for written in (events.Images("plan"), events.Tensors("cells_VERTEX")):
        assert [event.step for event in written] == [0, 2]


def test_the_settings_of_the_first_step_suit_the_last(tmp_path):
    target = ts.MeshDensity(0.01 * rand(3, 3), [[0, 1, 2]])
    with ts.TensorBoardLogger(tmp_path, picture_every=1) as logger:
        for step, size in enumerate([10, 0.01]):
            logger.log(step, ts.transport(size * rand(30, 3), target), name="dots")
    events = logged(tmp_path).Tensors("dots/points_VERTEX")
    sizes = [np.ptp(make_ndarray(event.tensor_proto)[0], axis=0).max() for event in events]
    assert sizes == pytest.approx([1, 1])
