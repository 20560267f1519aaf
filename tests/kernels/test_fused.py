"""Each fused path against the plain torch one, forward and backward."""

import drjit as dr
import mitsuba as mi
import pytest
import torch

from iron_mi.backend import torch_device
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.model import Model
from iron_mi.integrators.film import develop, filter_matrix, gaussian
from iron_mi.kernels.fields import FusedFields
from iron_mi.kernels.filters import Filter
from iron_mi.kernels.memory import Memory
from iron_mi.plugins.crossing import from_torch, new_anchor, to_torch
from iron_mi.plugins.torch_fields import TorchFields


@pytest.fixture
def model(variant):
    """With private, direct and hashed levels, and a floor that cuts some of the points."""
    torch.manual_seed(0)
    model = Model(FieldConfig(sdf_levels=(4, 16, 48, 70), sdf_rows=1 << 18, material_levels=(4, 24))).to(torch_device())
    for weights in model.parameters():
        weights.data += torch.randn_like(weights) * 0.05
    model.materials.grid.table.data[:, 4] += 3.5  # half metal
    model.materials.unlit.fill_(0.5)  # so that both terms count
    model.sdf.floor.copy_(torch.tensor([0, 1, 0, -0.4, 0]))
    return model


def flat(value):
    return [value] if isinstance(value, mi.Float) else [row for part in value for row in flat(part)]


def surface(fields, point, direction):
    point, gradient, materials = fields.surface(point, direction, 1, True)
    return point, dr.normalize(gradient), materials


QUERIES = {
    "project": lambda fields, point, _: fields.project(point, True),
    "volume": lambda fields, point, _: fields.volume(point, None, True),
    "surface": surface,
}


def differentiate(query, fields, points):
    point = mi.Point3f(*from_torch(points))
    dr.enable_grad(point)
    rows = flat(QUERIES[query](fields, point, dr.detach(dr.normalize(mi.Vector3f(0.1) - point))))
    dr.backward(sum(row * (1 + 0.3 * index) for index, row in enumerate(rows)))
    return to_torch(rows), to_torch(dr.grad(point))


def assert_close(found, wanted, share):
    assert (found - wanted).abs().sum() <= share * wanted.abs().sum()


@pytest.mark.parametrize("query", QUERIES)
def test_fused_fields_agree_with_torch(model, query):
    points = 0.5 * torch.nn.functional.normalize(torch.randn(3, 500, device=model.device), dim=0)
    with torch.no_grad():
        points = model.surface(points, steps=8).position + 1e-4
    wanted = differentiate(query, TorchFields(model, new_anchor()), points)
    gradients = {name: weights.grad for name, weights in model.named_parameters() if weights.grad is not None}
    model.zero_grad()

    grids = model.sdf.grid, model.materials.grid, model.materials.palette, model.lighting.fill
    fields = FusedFields(model, Memory(), learns=True)
    fields.leaf.refresh()
    for part in *fields.tables, fields.leaf:
        part.track()
    found = differentiate(query, fields, points)
    for part in *fields.tables, fields.leaf:
        part.flush()
    dr.eval()
    for table in fields.tables:
        table.merge()
    dr.eval()
    dr.sync_thread()
    fields.leaf.backward()

    assert_close(found[0], wanted[0], 1e-3)
    assert_close(found[1], wanted[1], 1e-2)
    assert gradients["sdf.grid.table"].any()
    for name, gradient in gradients.items():
        assert_close(model.get_parameter(name).grad, gradient, 1e-2)
    for grid in grids:
        assert grid.touched[(grid.table.grad.view(-1, 8) != 0).any(1).nonzero()].all()


def test_the_filter_agrees_with_torch(variant):
    matrix = filter_matrix(gaussian(0.8), 6, 2, 1).to(torch_device())
    samples = torch.rand(5, 3 * 10 * 10, device=torch_device(), requires_grad=True)
    wanted = develop(samples, matrix).flatten(1)
    seed = torch.randn_like(wanted)
    wanted.backward(seed)
    planes = from_torch(samples)
    dr.enable_grad(planes)
    found = Filter(matrix, Memory())(planes)
    dr.backward(sum(plane * weight for plane, weight in zip(found, from_torch(seed), strict=True)))
    # Dropped weights are under 0.002 of the largest.
    torch.testing.assert_close(to_torch(found), wanted.detach(), atol=2e-3, rtol=0)
    torch.testing.assert_close(to_torch(dr.grad(planes)), samples.grad, atol=5e-3, rtol=0)


def test_a_replay_reads_and_writes_tensors_in_place_without_a_new_trace(variant):
    memory, traces = Memory(), []
    source, total = (memory.share(torch.zeros(4, device=torch_device())) for _ in range(2))

    def add():
        traces.append(1)
        lane = dr.arange(mi.UInt32, 4)
        total.add(2 * source[lane], lane)

    replay = memory.replayed(add)
    for value in 1, 10, 100:
        source.tensor.fill_(value)
        replay()
    assert (total.tensor.tolist(), traces) == ([222] * 4, [1])
