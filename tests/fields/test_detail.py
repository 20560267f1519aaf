"""The materials' finest level: its nodes, its file, and everything that reads it."""

import mitsuba as mi
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import iron_mi
from iron_mi.fields.detail import STEPS, Detail
from iron_mi.fields.sparse import NodeSet, keys_of, nodes_of, place_of
from iron_mi.fields.storage import load_model, save_model
from iron_mi.kernels.fields import FusedFields
from iron_mi.kernels.memory import Memory
from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.plugins.material_volume import baked_materials
from iron_mi.training.detail.nodes import BAND, surface_keys

CELLS = 150


def on_ball(model, count, radius=0.5):
    return radius * torch.nn.functional.normalize(torch.randn(3, count, device=model.device), dim=0)


@pytest.fixture
def keys(sphere):
    with torch.no_grad():
        return surface_keys(sphere.sdf, on_ball(sphere, 20_000), 0.05, CELLS)


@pytest.fixture
def painted(sphere, keys):
    """Each node has a colour and a normal of its own."""
    codes = torch.randint(-20, 20, (len(keys), len(STEPS)), dtype=torch.int8, device=keys.device)
    sphere.set_detail(Detail.of(NodeSet.of(keys, CELLS), codes))
    return sphere


def test_the_nodes_are_those_of_a_band_round_the_surface(keys):
    nodes = torch.cartesian_prod(*[torch.arange(CELLS + 1, device=keys.device)] * 3).T
    cells_away = ((nodes * (2 / CELLS) - 1).norm(dim=0) - 0.5).abs() * (CELLS / 2)
    assert nodes_of(keys_of(nodes, CELLS), CELLS).equal(nodes)
    chosen = torch.isin(keys_of(nodes, CELLS), keys)
    assert chosen.sum() == len(keys)
    assert chosen[cells_away < 0.95 * BAND].all() and not chosen[cells_away > 1.05 * BAND].any()


def test_each_node_reads_its_own_row_and_nothing_lies_off_the_band(painted, keys):
    detail, places = painted.detail, place_of(keys, CELLS)
    assert torch.cat([*detail.nodes.places()], 1).equal(places)
    # A rounded position leaks a share of the neighbours' codes, so the bound is in codes: 1e-4 over a colour's step.
    torch.testing.assert_close(detail(places).T / places.new_tensor(STEPS), detail.codes.float(), atol=0.0032, rtol=0)
    elsewhere = torch.cat([on_ball(painted, 99, radius) for radius in (0.45, 0.55, 9, torch.nan)], 1)
    assert not detail(elsewhere).any()


@torch.no_grad()
def test_fused_kernels_and_stock_integrators_see_all_of_it(painted):
    points = on_ball(painted, 2000)
    wanted, point = painted.materials_at(points), mi.Point3f(*from_torch(points))
    fields = FusedFields(painted, Memory(), learns=False)
    fields.leaf.refresh()
    fused = fields.volume(point, None, True)[-1]
    baked, baked_normal = baked_materials(painted).eval(point)
    assert wanted.diffuse.std() > 0.03 and wanted.normal_map.std() > 0.03
    torch.testing.assert_close(to_torch(fused.diffuse), wanted.diffuse, atol=1e-4, rtol=0)
    torch.testing.assert_close(to_torch(fused.normal_map), wanted.normal_map, atol=1e-4, rtol=0)
    # The voxels interpolate values, not features, and round a slope to 0.004.
    assert (to_torch(baked.diffuse) - wanted.diffuse).abs().mean() < 0.1 * wanted.diffuse.std()
    torch.testing.assert_close(to_torch(baked_normal), wanted.normal_map, atol=0.004, rtol=0)


def test_it_is_stored_exactly(painted, tmp_path):
    save_model(painted, tmp_path / "file")
    loaded, points = load_model(tmp_path / "file").to(painted.device), on_ball(painted, 500)
    assert loaded.config == painted.config and loaded.detail(points).equal(painted.detail(points))


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("blocks", lambda blocks: blocks.flip(0), "out of order"),
        ("blocks", lambda blocks: blocks + 10**6, "out of order"),
        ("bits", lambda bits: bits | 1, "do not match its bits"),
        ("codes", lambda codes: codes[1:], "sizes that it declares"),
    ],
)
def test_a_file_that_would_lead_a_kernel_astray_is_refused(painted, tmp_path, name, damage, cause):
    save_model(painted, tmp_path / "file")
    tensors, key = load_file(tmp_path / "file"), f"materials.detail.{name}"
    with safe_open(tmp_path / "file", "pt") as file:
        save_file(tensors | {key: damage(tensors[key])}, tmp_path / "damaged", file.metadata())
    with pytest.raises(iron_mi.InputError, match=cause):
        load_model(tmp_path / "damaged")
