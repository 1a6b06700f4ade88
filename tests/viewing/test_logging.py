import io
import types

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from torch.utils.tensorboard import SummaryWriter

import torch_sdot as ts
from problems import shapes
from support import logged, rand, scalars
from torch_sdot._viewing import tensorboard


def decoded(picture):
    return np.asarray(Image.open(io.BytesIO(picture.encoded_image_string)).convert("RGB"), int)


@pytest.mark.parametrize("module", [ts.W2Loss, ts.VoronoiLoss])
@pytest.mark.parametrize("n", [5, 120])
def test_events_read_back(tmp_path, image, module, n):
    loss_fn, points = module(image), rand(n, 2).requires_grad_()
    loss = loss_fn(points)
    loss.backward()
    with ts.TensorBoardLogger(tmp_path, picture_every=2, eigenvalues_every=2) as logger:
        logger.log(0, loss_fn)
        logger.log(1, loss_fn.plan, loss=3 * loss, parameters=[points])
    plan = loss_fn.plan
    eigenvalues = np.linalg.eigvalsh(plan.hessian_operator() @ np.eye(2 * n))
    expected = {
        "train/loss": [loss.item(), 3 * loss.item()],
        "train/gradient_norm": [points.grad.norm().item()] * 2,
        "solver/iterations": [plan.info.iterations] * 2,
        "solver/mass_error": [plan.info.mass_error] * 2,
        "solver/seconds": [plan.info.seconds] * 2,
        "solver/warm_start_dropped": [0, 0],
        "solver/used_fallback": [0, 0],
        "hessian/smallest": eigenvalues[:1],
        "hessian/largest": eigenvalues[-1:],
    }
    for tag, values in expected.items():
        np.testing.assert_allclose(scalars(tmp_path, tag), values, rtol=2e-3, err_msg=tag)
    first, last = logged(tmp_path).Images("plan")
    assert (first.step, last.step) == (0, 1) and decoded(first).std() > 10


@pytest.mark.parametrize("extent", [None, (0, 4, 0, 3), (4, 0, 3, 0)])
def test_plot_lines_up_with_the_image(extent):
    """The top left pixel is lit, so its point and its ink are both drawn at the top left."""
    image = torch.zeros(3, 4)
    image[0, 0] = 1
    density = ts.ImageDensity(image, extent, "nearest")
    plan = ts.transport(ts.blue_noise(density, 1).points, density)
    canvas = FigureCanvasAgg(Figure(figsize=(4, 3), dpi=50))
    ax = ts.plot_plan(plan, canvas.figure.add_axes((0, 0, 1, 1)), arrows=True)
    canvas.draw()
    drawn = np.asarray(canvas.buffer_rgba())[..., 0]
    np.testing.assert_allclose(ax.transData.transform(plan.points[0]), (25, 125), atol=0.5)
    assert drawn[10, 10] < 200 and drawn[10, 190] == drawn[140, 10] == 255


@pytest.mark.parametrize("extent", [None, (0, 4, 0, 3), (4, 0, 3, 0)])
@pytest.mark.parametrize("writer", [SummaryWriter, type("Own", (SummaryWriter,), {})])
def test_the_logged_picture_lines_up_with_the_image(tmp_path, extent, writer):
    image = torch.zeros(3, 4)
    image[0, 0] = image[2, 3] = 1
    density = ts.ImageDensity(image, extent, "nearest")
    with writer(tmp_path) as events:
        ts.TensorBoardLogger(events).log(0, ts.transport(ts.blue_noise(density, 2).points, density))
    (picture,) = logged(tmp_path).Images("plan")
    drawn = decoded(picture)
    left, right = drawn[:, :448], drawn[:, -448:]
    dots = np.argwhere(left[..., 0] - left[..., 1] > 100)
    np.testing.assert_allclose(dots[dots[:, 0] < 168].mean(0) + 0.5, (56, 56), atol=1)
    np.testing.assert_allclose(dots[dots[:, 0] > 168].mean(0) + 0.5, (280, 392), atol=1)
    assert left[10, 10].max() < 130 and left[10, 440].min() > 245
    border = np.argwhere((right[..., 2] - right[..., 0] > 30)[5:-5, 5:-5]) + 5.5
    assert len(border) > 200 and np.ptp(border @ (2, 3)) < 7  # square to the line between them


@pytest.mark.parametrize(("every", "pictures"), [(None, 6), (50, 20)])
def test_slow_pictures_are_thinned_unless_asked_for(tmp_path, monkeypatch, image, every, pictures):
    """Fifty steps take five seconds by this clock, and a picture takes one."""
    clock = types.SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)

    def slow_picture(*_):
        clock.now += 1
        return Image.new("RGB", (2, 2))

    monkeypatch.setattr(tensorboard, "time", clock)
    monkeypatch.setattr(tensorboard, "_picture", slow_picture)
    plan = ts.transport(rand(3, 2), image)
    with ts.TensorBoardLogger(tmp_path, picture_every=every) as logger:
        for step in range(0, 1000, 50):
            logger.log(step, plan)
            clock.now += 5
    assert clock.now == 100 + pictures and logged(tmp_path).Images("plan")[-1].step == 950


def test_plot_of_a_batch_item(image):
    plan = ts.transport(rand(2, 6, 2), image)
    ax = ts.plot_plan(plan, Figure().subplots(), item=1)
    outlines, dots = ax.collections
    np.testing.assert_array_equal(dots.get_offsets(), plan.points[1])
    np.testing.assert_array_equal(outlines.get_paths()[3].vertices[:-1], plan.cells()[1][3])


def test_a_ragged_batch_in_a_writer_of_ones_own(tmp_path, image):
    loss_fn, writer = ts.W2Loss(on_empty="skip"), SummaryWriter(tmp_path)
    loss = loss_fn([rand(0, 2), rand(4, 2), rand(6, 2)], target=[image, image.T, image])
    with ts.TensorBoardLogger(writer, eigenvalues_every=1) as logger:
        logger.log(0, loss_fn)
    assert writer.file_writer is not None  # still open
    assert scalars(tmp_path, "train/loss") == [pytest.approx(loss.item())]
    (drawn,) = ts.plot_plan(loss_fn.plan, Figure().subplots(), item=1).images
    np.testing.assert_array_equal(drawn.get_array(), image.T)


@pytest.mark.parametrize("name", ["cube", "knot", "dashes", "star"])
def test_meshes_are_drawn_and_logged(tmp_path, name):
    shape = shapes.target(name)
    spatial = len(shape.box) == 3
    plan = ts.transport(torch.from_numpy(shapes.cloud("matched", 30, shape)), shape.density())
    ax = ts.plot_plan(plan, Figure().add_subplot(projection="3d" if spatial else None), arrows=True)
    assert len(ax.collections) == 3 and ax.get_xlim()[0] < 0 < shape.box[0] < ax.get_xlim()[1]
    with pytest.raises(ValueError, match="projection='3d'"):
        ts.plot_plan(plan, Figure().add_subplot(projection=None if spatial else "3d"))
    with ts.TensorBoardLogger(tmp_path) as logger:
        logger.log(0, plan)
    events = logged(tmp_path)
    assert events.Images("plan") and ("cells_VERTEX" in events.Tags()["tensors"]) == spatial


def test_a_flipped_volume_is_seen_from_three_sides(tmp_path):
    values = torch.zeros(4, 5, 6)
    values[1, 3, 2] = 1
    volume = ts.VolumeDensity(values, (12, 0, 0, 5, 0, 4), "nearest")
    plan = ts.transport(torch.tensor([[7, 3.5, 1.5]]), volume)
    ax = ts.plot_plan(plan, Figure().subplots())
    assert len(ax.images) == 3
    for view, dots in zip(ax.images, ax.collections, strict=True):
        (left, right, bottom, top), ((x, y),) = view.get_extent(), dots.get_offsets()
        rows, columns = view.get_array().shape
        assert (
            view.get_array()[
                int(rows * (y - bottom) / (top - bottom)),
                int(columns * (x - left) / (right - left)),
            ]
            == 1
        )
    with ts.TensorBoardLogger(tmp_path, picture_every=50) as logger:
        logger.log(0, plan)
        logger.log(50, ts.transport(torch.rand(9, 3), shapes.tetrahedral_cube(2).density()))
    assert len(logged(tmp_path).Images("plan")) == 2


def test_names_keep_losses_and_items_apart(tmp_path, image):
    points = rand(2, 6, 2)
    batch, alone = ts.transport(points, image), ts.transport(points[1], image)
    with ts.TensorBoardLogger(tmp_path) as logger:
        for step in range(3):
            logger.log(step, batch, name="first")
            logger.log(step, batch, name="second", item=1)
            logger.log(step, alone, name="alone")
        for message, options in {"item must be": {"item": 2}, "name must be": {"name": ""}}.items():
            with pytest.raises(ValueError, match=message):
                logger.log(3, batch, **options)
    assert scalars(tmp_path, "alone/train/loss") == [pytest.approx(alone.cost.item())] * 3
    events = logged(tmp_path)
    assert {tag.split("/")[0] for tag in events.Tags()["scalars"]} == {"first", "second", "alone"}
    first, second, own = (events.Images(f"{name}/plan") for name in ("first", "second", "alone"))
    assert [[picture.step for picture in each] for each in (first, second, own)] == [[0, 2]] * 3
    assert first[1].encoded_image_string != second[1].encoded_image_string
    assert second[1].encoded_image_string == own[1].encoded_image_string


@pytest.mark.parametrize("size", [2, 120])
def test_eigenvalues_are_those_of_the_parameters(tmp_path, image, size):
    mixing, weights = rand(30, size) * 2 / size, rand(size, 2).requires_grad_()
    loss_fn = ts.W2Loss(image)

    def objective(w):
        return loss_fn(mixing @ w) + 0.01 * w.square().sum()

    hessian = torch.func.hessian(objective)(weights.detach()).view(2 * size, -1)
    with ts.TensorBoardLogger(tmp_path, eigenvalues_every=1) as logger:
        (loss := objective(weights)).backward(retain_graph=True)
        gradient = weights.grad.clone()
        logger.log(0, loss_fn, loss=loss, parameters=iter([weights]))
        assert torch.equal(weights.grad, gradient)
        loss.backward()
        for given in (loss, None):
            with pytest.warns(UserWarning, match="retain_graph=True"):
                logger.log(1, loss_fn, loss=given, parameters=[weights])
    found = scalars(tmp_path, "hessian/smallest") + scalars(tmp_path, "hessian/largest")
    np.testing.assert_allclose(found, torch.linalg.eigvalsh(hessian)[[0, -1]], rtol=2e-3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_points_as_parameters_need_no_graph(tmp_path, image):
    loss_fn, points = ts.W2Loss(image), torch.rand(5, 2, requires_grad=True)
    loss_fn(points).backward()
    with ts.TensorBoardLogger(tmp_path, eigenvalues_every=1) as logger:
        logger.log(0, loss_fn)
        logger.log(1, loss_fn, parameters=[points])
    first, second = scalars(tmp_path, "hessian/largest")
    assert first == second == pytest.approx(2 / 5)


def test_the_area_of_a_dot_follows_its_mass(tmp_path, image):
    points = torch.tensor([[0.2, 0.2], [0.8, 0.5], [0.5, 0.5]])
    plan = ts.transport(points, image, torch.tensor([1.0, 9, 0]))
    areas = ts.plot_plan(plan, Figure().subplots()).collections[1].get_sizes()
    np.testing.assert_allclose(areas / areas[0], [1, 9, 0])
    with ts.TensorBoardLogger(tmp_path) as logger:
        logger.log(0, plan)
    left = decoded(logged(tmp_path).Images("plan")[0])[:, :448]
    is_red = left[..., 0] - left[..., 1] > 70
    assert is_red[:, 224:].sum() > 5 * is_red[:, :224].sum() > 0
