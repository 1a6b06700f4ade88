"""The shapes that `Plan.average` takes, and its derivatives. `test_every_target.py` checks its
values on each kind of target."""

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import grad, gradcheck

import torch_sdot as ts
from support import assert_close, rand


def test_the_mean_of_the_place_is_the_barycenter():
    for corners, d in [(2, 2), (3, 3), (4, 3)]:
        vertices, faces = rand(12, d), torch.arange(12).view(-1, corners)
        mesh = ts.MeshDensity(vertices, faces, face_values=0.1 + rand(len(faces)))
        plan = ts.transport(rand(9, d), mesh)
        assert_close(plan.average(vertex_values=vertices), plan.barycenters, 1e-12)


@pytest.mark.parametrize(
    ("kind", "shape"), [(ts.ImageDensity, (30, 40)), (ts.VolumeDensity, (9, 10, 20))]
)
def test_cells_that_are_blocks_of_pixels(kind, shape):
    d, values, colours = len(shape), torch.ones(shape).double(), rand(*shape, 3)
    points = torch.full((2, d), 0.5).double()
    points[:, 0] = torch.tensor([0.25, 0.75])
    values[..., : shape[-1] // 2] = rand(*shape[:-1], shape[-1] // 2)
    halves = [
        (v[..., None] * c).flatten(0, -2).sum(0) / v.sum()
        for v, c in zip(values.chunk(2, -1), colours.chunk(2, -2), strict=True)
    ]
    masses = torch.stack([half.sum() for half in values.chunk(2, -1)])
    plan = ts.transport(points, kind(values, None, "nearest"), masses)
    assert_close(plan.average(colours), torch.stack(halves), 1e-11)


def test_fields_as_people_have_them(image):
    image[:2] = 0
    plan, colours = ts.transport(torch.rand(6, 2), image), torch.randint(256, (*image.shape, 3))
    expected = plan.average(colours.double())
    assert expected.dtype == torch.float32
    with_gaps = colours.double().where(image[..., None] > 0, torch.nan)
    for field in (colours.to(torch.uint8), colours.numpy(), with_gaps):
        assert torch.equal(plan.average(field), expected)
    assert torch.equal(plan.average(colours[..., 1]), expected[:, 1])


def test_a_point_without_a_cell_gets_zero(image):
    plan = ts.transport(rand(3, 2), image, torch.tensor([1.0, 0, 1]))
    assert_close(plan.average(torch.ones_like(image)), torch.tensor([1, 0, 1]), 1e-14)


def test_batches_and_lists():
    points, images, fields = rand(2, 5, 2), 0.1 + rand(2, 6, 7), rand(2, 6, 7, 3)
    alone = [[ts.transport(points[k], images[k]).average(f) for f in fields] for k in (0, 1)]
    batch, listed = ts.transport(points, images), ts.transport(list(points), list(images))
    assert_close(batch.average(fields), torch.stack([alone[0][0], alone[1][1]]), 1e-14)
    assert_close(batch.average(fields[0]), torch.stack([alone[0][0], alone[1][0]]), 1e-14)
    assert_close(listed.average(list(fields)), [alone[0][0], alone[1][1]], 1e-14)
    assert_close(listed.average(fields), [alone[0][0], alone[1][1]], 1e-14)
    assert_close(listed.average(fields[1]), [alone[0][1], alone[1][1]], 1e-14)
    shared = ts.transport(points[:1].expand(2, -1, -1), images[0])
    assert_close(list(shared.average(list(fields))), alone[0], 1e-14)
    mapped = func.vmap(lambda z, p, f: ts.transport(z, p).average(f))(points, images, fields)
    assert_close(mapped, batch.average(fields), 1e-14)


def test_a_batch_of_meshes_with_padding():
    vertices, faces = (
        rand(2, 4, 3),
        torch.tensor([[[0, 1, 2], [-1, -1, -1]], [[0, 1, 3], [1, 2, 3]]]),
    )
    plan = ts.transport(rand(2, 5, 3), ts.MeshDensity(vertices, faces))
    assert_close(plan.average(vertex_values=vertices), plan.barycenters, 1e-12)
    assert_close(plan.average(face_values=torch.tensor([7.0, 1]))[0], torch.full((5,), 7), 1e-12)


def test_every_route_in_a_ragged_batch():
    images = [0.1 + rand(3, 4), 0.1 + rand(4, 5)]

    def means(first, second, *fields):
        return torch.cat(ts.transport([first, second], images).average(fields))

    inputs = [t.requires_grad_() for t in (rand(3, 2), rand(4, 2), rand(3, 4, 2), rand(4, 5, 2))]
    assert gradcheck(means, inputs, check_forward_ad=True, check_batched_grad=True)
    everything = (0, 1, 2, 3)
    assert_close(*(f(means, everything)(*inputs) for f in (func.jacrev, func.jacfwd)), 1e-12)


def test_a_distant_cloud_and_a_loose_plan(image):
    field, points = rand(*image.shape, 2), rand(6, 2).requires_grad_()
    assert gradcheck(lambda z: ts.transport(20 * z + 50, image).average(field), points)
    plans = [ts.transport(points, image, value_tol=tol) for tol in (None, 1e-2)]
    assert_close(*(grad(plan.average(field).sum(), points) for plan in plans), 1e-9)


def test_derivatives_that_it_lacks_raise(image):
    points, field = rand(5, 2).requires_grad_(), rand(*image.shape, 1).requires_grad_()
    total = ts.transport(points, image.requires_grad_()).average(field).square().sum()
    with pytest.raises(NotImplementedError, match="average in the target"):
        grad(total, image, retain_graph=True)
    for gradient in grad(total, (points, field), create_graph=True):
        with pytest.raises(NotImplementedError, match="averages"):
            grad(gradient.square().sum(), points, retain_graph=True)


def test_bad_fields(image):
    on_image = ts.transport(rand(4, 2), image)
    on_mesh = ts.transport(rand(4, 2), ts.MeshDensity(rand(3, 2), [[0, 1], [1, 2]]))
    attempts = {
        "channels last": lambda: on_image.average(rand(3, *image.shape)),
        r"the plan is a batch of \[\]": lambda: on_image.average(rand(2, *image.shape, 3)),
        "got a list of 1": lambda: on_image.average([image]),
        "takes one field": on_image.average,
        "is for meshes": lambda: on_image.average(face_values=image),
        "real numbers": lambda: on_image.average(np.ones(image.shape, complex)),
        "got str": lambda: on_image.average("colours.png"),
        "vertex_values= or face_values=": lambda: on_mesh.average(rand(3, 1)),
        r"\[2, C\]": lambda: on_mesh.average(face_values=rand(3, 1)),
    }
    for message, attempt in attempts.items():
        with pytest.raises((ValueError, TypeError), match=message):
            attempt()
