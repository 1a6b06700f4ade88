"""Arguments that could be dropped or taken for something else give the right value, or raise."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from torch import func

import torch_sdot as ts
from support import close_to, rand

ROUTES = {
    "function": lambda z, target, **options: ts.w2_squared(z, target, **options),
    "plan": lambda z, target, **options: ts.transport(z, target, **options).cost,
    "module": lambda z, target, **options: ts.W2Loss(target, **options)(z),
    "target=": lambda z, target, **options: ts.W2Loss(**options)(z, target=target),
    "list": lambda z, target, **options: ts.VoronoiLoss(**options)(z, target=[target]),
}
each_route = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
each_grid = pytest.mark.parametrize(("kind", "d"), [(ts.ImageDensity, 2), (ts.VolumeDensity, 3)])


@each_route
@each_grid
def test_an_extent_applies_or_is_refused(route, kind, d):
    values, extent, centre = torch.ones([2] * d), (-1, 1) * d, torch.zeros(1, d).double()
    for target in (values, kind(values, extent)):
        assert route(centre, target, extent=extent).item() == close_to(d / 3, 1e-12)
    for target in (kind(values), ts.MeshDensity(rand(2, d), [[0, 1]])):
        for wrong in (extent, "pixels", "junk"):
            with pytest.raises(ValueError, match="extent"):
                route(centre, target, extent=wrong)


def test_an_extent_is_refused_in_a_full_graph(image):
    compiled = torch.compile(ts.W2Loss(extent="pixels"), fullgraph=True, backend="aot_eager")
    for target in (ts.ImageDensity(image), [ts.ImageDensity(image)]):
        with pytest.raises(ValueError, match="extent='pixels' cannot apply"):
            compiled(rand(3, 2), target=target)


@each_route
@each_grid
def test_an_extent_gets_its_gradient_or_is_refused(route, kind, d):
    values, origin = torch.ones([2] * d), torch.zeros(1, d).double()
    side = torch.tensor(2.0, requires_grad=True)
    for extent in ((0, side) * d, side * torch.tensor([0, 1] * d)):
        value = route(origin, values, extent=extent)
        assert torch.autograd.grad(value, side)[0].item() == close_to(4 * d / 3, 1e-6)
        with pytest.raises(ValueError, match="cannot apply"):
            route(origin, kind(values, (0, 2) * d), extent=extent)
    for function in (
        lambda s: route(origin, kind(values, (0, s) * d)),
        lambda s: route(origin, values, extent=(0, s) * d),
    ):
        assert func.jvp(function, (side,), (side,))[1].item() == close_to(8 * d / 3, 1e-6)
    with pytest.raises(ValueError, match="extent must be"):
        route(origin, values, extent=(0, side, 1))


@each_grid
@pytest.mark.parametrize("as_parameter", [False, True])
def test_a_module_follows_its_extent(kind, d, as_parameter):
    sides = torch.nn.Parameter(torch.tensor([0.0, 2] * d).double())
    extent = (
        sides
        if as_parameter
        else (*sides.detach()[:-1], last := sides.detach()[-1].requires_grad_())
    )
    losses = [
        ts.W2Loss(torch.ones([2] * d), extent=extent),
        ts.W2Loss(kind(torch.ones([2] * d), extent)),
    ]
    (sides if as_parameter else last).data.view(-1)[-1] = 3
    origin, plain = torch.zeros(1, d).double(), ts.W2Loss(kind(torch.ones([2] * d)))
    plain.load_state_dict(losses[1].state_dict())
    for loss_fn in (*losses, plain):
        assert loss_fn(origin).item() == close_to((4 * d + 5) / 3, 1e-12)
    assert len(list(losses[0].parameters())) == len(list(losses[1].parameters())) == as_parameter


def test_other_settings_have_no_derivative():
    number, values = torch.tensor(0.5, requires_grad=True), torch.ones(2, 2, 2)
    with pytest.raises(TypeError, match=r"join them with torch\.stack"):
        ts.VolumeDensity(values, affine=[[number, 0, 0, 0], *np.eye(4)[1:].tolist()])
    with pytest.raises(NotImplementedError, match="no derivative in trim_points"):
        ts.w2_squared(rand(4, 3), values, trim_points=[number])


@pytest.mark.parametrize("max_size", [None, 256, 7])
@pytest.mark.parametrize(("extent", "unit"), [("pixels", 1), (None, 1 / 512)])
def test_shrinking_leaves_a_picture_where_it_is(max_size, extent, unit):
    Image.new("L", (512, 300), 200).save(file := io.BytesIO(), "PNG")
    density = ts.ImageDensity.from_file(io.BytesIO(file.getvalue()), False, max_size, extent=extent)
    value = ts.w2_squared(unit * torch.tensor([[256, 150]]).double(), density)
    assert value.item() == close_to(unit**2 * (512**2 + 300**2) / 12, 1e-12)


@each_route
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("batch", [(), (2,), (8,)])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("draw", [torch.rand, torch.randn, lambda *shape: np.ones(shape)])
def test_a_bare_cloud_is_refused(route, d, batch, transposed, draw):
    cloud = draw(*batch, d, 40) if transposed else draw(*batch, 40, d)
    with pytest.raises(ValueError, match=rf"from_points\(cloud{'.mT' * transposed}\)"):
        route(rand(*batch, 40, d), cloud)


def test_the_samplers_refuse_a_bare_cloud():
    with pytest.raises(ValueError, match="from_points"):
        ts.blue_noise(rand(100, 3), 10)


@each_grid
def test_a_grid_as_thin_as_a_cloud_can_be_wrapped(kind, d):
    strip = kind(torch.ones(*[1] * (d - 2), 40, d), (0, 1) * d)
    assert ts.w2_squared(torch.full((1, d), 0.5), strip).item() == close_to(d / 12, 1e-6)


@pytest.mark.parametrize("channels", [3, 4])
def test_a_colour_picture_beside_one_cloud_is_refused(channels):
    picture = rand(channels, 6, 7)
    for points in (rand(5, 2), rand(1, 5, 2), [rand(5, 2)]):
        with pytest.raises(ValueError, match="for a colour picture"):
            ts.w2_squared(points, picture)
    for batch in (picture[:, None], list(picture)):
        assert ts.w2_squared(rand(1, 5, 2), batch).shape == (channels,)


@each_route
@pytest.mark.parametrize(("d", "grid"), [(1, (50,)), (1, (1, 50)), (4, (5, 5, 5, 5))])
def test_other_dimensions_are_refused(route, d, grid):
    with pytest.raises(ValueError, match="in the plane and in space"):
        route(rand(9, d), torch.ones(grid))
