import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import iron_mi
from iron_mi.fields import storage
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.model import Model
from iron_mi.fields.storage import load_model, save_model


def rewritten(source, target, weights=None, **changes):
    with safe_open(source, "pt") as file:
        metadata, tensors = file.metadata(), {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    for key, value in changes.items():
        metadata[key] = json.dumps(json.loads(metadata[key]) | value) if isinstance(value, dict) else value
    save_file({name: x for name, x in (tensors | (weights or {})).items() if x is not None}, target, metadata)
    return target


def test_version_1_loads_and_renders_as_it_always_has(stored):
    result = iron_mi.load(stored)
    pose = np.array([[1, 0, 0, 0], [0, -0.6, -0.8, 2.0], [0, 0.8, -0.6, 1.5], [0, 0, 0, 1]])
    camera = iron_mi.Camera(32, 32, np.array([[45.0, 0, 16], [0, 45, 16], [0, 0, 1]]), pose)
    wanted = np.load(stored.with_name("version1_render.npy"))
    np.testing.assert_allclose(result.render(camera, direct_only=True), wanted, atol=2e-3)


def test_version_2_with_a_packed_table_loads_and_renders_as_it_always_has(stored):
    result = iron_mi.load(stored.with_name("version2.safetensors"))
    found = result.render(result.notes.camera.resized(32, 32), direct_only=True, spp=4)
    assert found.max() > 0.1
    np.testing.assert_allclose(found, np.load(stored.with_name("version2_render.npy")), atol=2e-3)


def test_round_trip(stored, tmp_path):
    model = load_model(stored)
    save_model(model, tmp_path / "copy")
    copy = load_model(tmp_path / "copy")
    torch.testing.assert_close(copy.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert (copy.config, copy.notes, copy.radius) == (model.config, model.notes, model.radius)


def test_only_version_1_may_lack_a_light(stored, tmp_path):
    lacking = {"lighting.log_power": None}
    model = load_model(rewritten(stored, tmp_path / "old", lacking))
    assert model.lighting.log_power == Model(model.config).lighting.log_power != load_model(stored).lighting.log_power
    save_model(model, tmp_path / "new")
    for source, weights in (tmp_path / "new", lacking), (stored, {"materials.log_specular": None}):
        with pytest.raises(iron_mi.InputError, match="sizes that it declares"):
            load_model(rewritten(source, tmp_path / "bad", weights))


@pytest.fixture
def large():
    """A model whose last levels are too large to be stored exactly. A third of its rows are zero."""
    torch.manual_seed(0)
    model = Model(FieldConfig(sdf_levels=(8, 64), material_levels=(4, 44)))
    for grid in model.sdf.grid, model.materials.grid:
        grid.table.data.normal_(0, 0.1)[::3] = 0
    return model


def test_large_tables_are_rounded_once_and_take_a_fifth_of_the_room(large, tmp_path):
    large.materials.grid.table.data[-1, :2] = torch.tensor([-1000, 127.99])  # the second takes all 16 bits
    save_model(large, tmp_path / "first")
    copy = load_model(tmp_path / "first")
    for part, steps in ("sdf", [2**-10]), ("materials", [2**-5] + [2**-8] * (large.materials.grid.features - 1)):
        before, after = (getattr(model, part).grid for model in (large, copy))
        error = (after.table - before.table).detach().abs()
        assert not error[: before.starts[1]].any()
        np.testing.assert_allclose(error.amax(0), np.array(steps) / 2, rtol=0.01)
    assert (tmp_path / "first").stat().st_size < sum(weights.nbytes for weights in large.parameters()) / 5
    save_model(copy, tmp_path / "second")
    torch.testing.assert_close(load_model(tmp_path / "second").state_dict(), copy.state_dict(), rtol=0, atol=0)


def test_steps_widen_to_keep_a_file_within_its_size(large, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "PACKED_BYTES", 0)
    save_model(large, tmp_path / "small")
    stored = load_file(tmp_path / "small")
    assert 2**-10 < stored["sdf.grid.table.steps"] <= 2**-8
    packed = sum(tensor.nbytes for name, tensor in stored.items() if ".table." in name)
    assert packed <= 0.6 * (large.sdf.grid.table.numel() + large.materials.grid.table.numel())


def test_empty_tables_survive(tmp_path):
    model = Model(FieldConfig(sdf_levels=(64,), material_levels=(44,)))
    save_model(model, tmp_path / "empty")
    torch.testing.assert_close(load_model(tmp_path / "empty").state_dict(), model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("part", "spoil", "cause"),
    [
        ("codes", lambda codes: codes[:-9], "cannot be decompressed"),
        ("mask", torch.zeros_like, "cannot be decompressed"),
        ("mask", lambda mask: mask | 255, "do not match its mask"),
        ("mask", lambda mask: mask[1:], "sizes that it declares"),
        ("mask", lambda mask: mask.float(), "not a whole"),
        ("steps", lambda steps: steps * torch.nan, "not finite"),
        ("exact", lambda exact: None, "sizes that it declares"),
    ],
)
def test_damaged_tables_are_refused(large, tmp_path, part, spoil, cause):
    save_model(large, tmp_path / "good")
    name = f"sdf.grid.table.{part}"
    with pytest.raises(iron_mi.InputError, match=cause):
        load_model(rewritten(tmp_path / "good", tmp_path / "bad", {name: spoil(load_file(tmp_path / "good")[name])}))


def test_a_small_file_may_not_unpack_beyond_the_limit(large, tmp_path, monkeypatch):
    save_model(large, tmp_path / "small")
    monkeypatch.setattr(storage, "MAX_BYTES", 2 * (tmp_path / "small").stat().st_size)
    with pytest.raises(iron_mi.InputError, match="would take more than the limit"):
        load_model(tmp_path / "small")


def test_a_broken_model_does_not_replace_a_file(large, tmp_path):
    (tmp_path / "kept").write_text("work")
    large.sdf.grid.table.data[-1] = torch.nan
    with pytest.raises(iron_mi.InputError, match="not finite"):
        save_model(large, tmp_path / "kept")
    assert (tmp_path / "kept").read_text() == "work"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": "4"}, "format version 4"),
        ({"format": "other"}, "did not write it"),
        ({"config": "[1"}, "not a whole"),
        ({"config": {"sdf_levels": [10**9]}}, "1000000000 cells"),
        ({"config": {"sdf_rows": 1000}}, "power of two"),
        ({"config": {"hidden": 5}}, "sizes that it declares"),
        ({"config": {"hidden": -1}}, "-1 hidden units"),
        ({"config": {"mlp_width": 10**6}}, "1000000 units a layer"),
        ({"config": {"mlp_depth": 1}}, "1 layers"),
        ({"config": {"materials": "wood"}}, "materials cannot be 'wood'"),
        ({"config": {"metals": "no"}}, "metals cannot be 'no'"),
        ({"weights": {"stranger": torch.zeros(1)}}, "sizes that it declares"),
        ({"notes": {"views": [{"name": "0.png"}]}}, "notes are damaged"),
        ({"notes": {"support": {"normal": [0, 0, 0], "height": 0}}}, "notes are damaged"),
        ({"frame": {"radius": -1}}, "not a sphere"),
        ({"notes": {"texture_size": 10**6}}, "notes are damaged"),
        ({"notes": {"camera": None}}, "notes are damaged"),
        ({"weights": {"lighting.log_power": torch.tensor(torch.nan)}}, "not finite"),
    ],
)
def test_refusals(stored, tmp_path, changes, cause):
    with pytest.raises(iron_mi.InputError, match=rf"bad\.safetensors: .*{cause}"):
        iron_mi.load(rewritten(stored, tmp_path / "bad.safetensors", **changes))


@pytest.mark.parametrize("keep", [0, 5, 100, 0.5, 0.999])
def test_truncated_files_are_refused(stored, tmp_path, keep):
    content = stored.read_bytes()
    (tmp_path / "cut").write_bytes(content[: keep if isinstance(keep, int) else int(keep * len(content))])
    with pytest.raises(iron_mi.InputError, match="not a whole reconstruction"):
        load_model(tmp_path / "cut")


def test_a_file_that_states_no_size_holds_the_papers_networks(tmp_path):
    save_model(Model(FieldConfig(kind="paper")), tmp_path / "paper")
    config = load_model(rewritten(tmp_path / "paper", tmp_path / "old", config='{"kind": "paper"}')).config
    assert (config.mlp_width, config.mlp_depth) == (256, 8)


@pytest.mark.parametrize("sizes", [{}, {"mlp_width": 24, "mlp_depth": 3}])
def test_the_networks_of_the_paper_are_stored_exactly(tmp_path, sizes):
    model = Model(FieldConfig(kind="paper", **sizes))
    save_model(model, tmp_path / "paper")
    torch.testing.assert_close(load_model(tmp_path / "paper").state_dict(), model.state_dict(), rtol=0, atol=0)


LOAD_BOTH = """
import sys, iron_mi
iron_mi.load(sys.argv[1])
print("torch._dynamo" in sys.modules)
if sys.platform == "linux":
    import resource
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30,) * 2)
iron_mi.load(sys.argv[2])
"""


def test_loading_imports_no_compiler_and_refuses_huge_declared_tables_under_a_memory_cap(stored, tmp_path):
    huge = rewritten(stored, tmp_path / "huge", config={"material_levels": [4096] * 16, "material_rows": 1 << 25})
    done = subprocess.run([sys.executable, "-P", "-c", LOAD_BOTH, stored, huge], capture_output=True, text=True)
    assert done.stdout.split() == ["False"]
    assert "sizes that it declares" in done.stderr
