import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file

import iron_mi
from iron_mi.fields.storage import load_model, save_model


def rewritten(source, target, weights=None, **changes):
    with safe_open(source, "pt") as file:
        metadata, tensors = file.metadata(), {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    for key, value in changes.items():
        metadata[key] = json.dumps(json.loads(metadata[key]) | value) if isinstance(value, dict) else value
    save_file(tensors | (weights or {}), target, metadata)
    return target


def test_version_1_loads_and_renders_as_it_always_has(stored):
    result = iron_mi.load(stored)
    pose = np.array([[1, 0, 0, 0], [0, -0.6, -0.8, 2.0], [0, 0.8, -0.6, 1.5], [0, 0, 0, 1]])
    camera = iron_mi.Camera(32, 32, np.array([[45.0, 0, 16], [0, 45, 16], [0, 0, 1]]), pose)
    wanted = np.load(stored.with_name("version1_render.npy"))
    np.testing.assert_allclose(result.render(camera, direct_only=True), wanted, atol=2e-3)


def test_round_trip(stored, tmp_path):
    model = load_model(stored)
    save_model(model, tmp_path / "copy")
    copy = load_model(tmp_path / "copy")
    torch.testing.assert_close(copy.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert (copy.config, copy.notes, copy.radius) == (model.config, model.notes, model.radius)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": "2"}, "format version 2"),
        ({"format": "other"}, "did not write it"),
        ({"config": "[1"}, "not a whole"),
        ({"config": {"sdf_levels": [10**9]}}, "1000000000 cells"),
        ({"config": {"sdf_rows": 1000}}, "power of two"),
        ({"config": {"hidden": 5}}, "sizes that it declares"),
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


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_DATA")
def test_a_small_file_that_declares_huge_tables_is_refused_under_a_memory_cap(stored, tmp_path):
    path = rewritten(stored, tmp_path / "huge", config={"material_levels": [4096] * 16, "material_rows": 1 << 25})
    script = "import resource as r, sys, iron_mi; r.setrlimit(r.RLIMIT_DATA, (2 << 30,) * 2); iron_mi.load(sys.argv[1])"
    done = subprocess.run([sys.executable, "-P", "-c", script, path], capture_output=True, text=True)
    assert "sizes that it declares" in done.stderr
