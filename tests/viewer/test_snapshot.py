import io
import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import iron_mi
from iron_mi import InputError
from iron_mi.cli.main import COMMANDS, main
from iron_mi.cli.parsing import parse
from iron_mi.viewer import layers
from iron_mi.viewer.snapshot import WatchedRun


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(layers, "RESOLUTION", 32)


def mesh_of(layer):
    return trimesh.load_mesh(io.BytesIO(layer()), file_type="glb", process=False)


def test_a_fit_is_followed_from_its_start_to_its_asset(sphere, stored, checkpoint, tmp_path):
    sphere.centre, sphere.radius = np.array([10.0, 0, 0]), 4.0
    checkpoint(sphere)
    (tmp_path / "checkpoint.safetensors").unlink()
    run = WatchedRun(tmp_path)
    assert run.changed() and not run.changed()
    assert not run.read().layers

    checkpoint(sphere)
    assert run.changed()
    for layer in run.read().layers.values():
        np.testing.assert_allclose(np.linalg.norm(mesh_of(layer).vertices - [10, 0, 0], axis=1), 2, atol=0.02)

    shutil.copy(stored, tmp_path / "reconstruction.safetensors")
    assert run.changed()
    result, snapshot = iron_mi.load(tmp_path), run.read()
    assert mesh_of(snapshot.layers["Lit"]).euler_number == 0
    assert [view.name for view in snapshot.views] == [view["name"] for view in result.model.notes["views"]]
    assert {view.picture for view in snapshot.views} == {None}

    result.export()
    assert run.changed()
    for path in tmp_path, tmp_path / "asset", result.path:
        shown = WatchedRun(path).read().layers
        assert shown["Lit"]() == (tmp_path / "asset/model.glb").read_bytes()
    assert {"Normals", "Diffuse albedo", "Specular albedo", "Roughness", "Metallic", "Normal map"} < set(shown)


def test_an_unfinished_run_of_the_first_release_is_shown(stored, tmp_path):
    with safe_open(stored, "pt") as file:
        record = {"bounds": [0, 0, 0, 1], "settings": {"fields": json.loads(file.metadata()["config"])}}
    (tmp_path / "fit.json").write_text(json.dumps(record))
    weights = {f"weights.model.{name}": tensor for name, tensor in load_file(stored).items()}
    save_file(weights, tmp_path / "checkpoint.safetensors")
    shown = WatchedRun(tmp_path).read().layers
    assert mesh_of(shown["Lit"]).euler_number == mesh_of(shown["Metallic"]).euler_number == 0


def test_the_cameras_go_with_an_upright_and_sized_asset(stored, tmp_path):
    result = iron_mi.load(stored)
    result.notes = replace(result.notes, up=np.array([1.0, 0, 0]))
    gaps = []
    for placing in {}, {"upright": True, "size": 0.1}:
        snapshot = WatchedRun(result.export(tmp_path, faces=300, texture_size=64, **placing)).read()
        places = snapshot.centre, snapshot.views[0].camera.camera_to_world[:3, 3]
        gaps.append(
            np.linalg.norm(mesh_of(snapshot.layers["Lit"]).vertices[:, None] - places, axis=2) / snapshot.radius
        )
    np.testing.assert_allclose(*gaps, atol=1e-5)
    np.testing.assert_allclose(snapshot.up, [0, 1, 0], atol=1e-9)


@pytest.mark.parametrize("name", ["fit.json", "checkpoint.safetensors", "thumbnails.json"])
def test_a_damaged_file_is_named(sphere, checkpoint, tmp_path, name):
    checkpoint(sphere)
    (tmp_path / name).write_text("[1]")
    with pytest.raises(InputError, match=name):
        WatchedRun(tmp_path).read()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [("{tmp}/nowhere", "no run to view"), ("{stored} --port 70000", "--port"), ("{stored} --host :::", "--host")],
)
def test_bad_input_gets_one_line_and_status_2(arguments, said, stored, tmp_path, capsys):
    assert main(["view", *(word.format(tmp=tmp_path, stored=stored) for word in arguments.split())]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert said in line
    assert not any(tmp_path.iterdir())


def test_without_viser_the_extra_is_named(stored, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "viser", None)
    assert main(["view", str(stored)]) == 2
    assert "[view]" in capsys.readouterr().err


def test_it_listens_only_on_this_machine_by_default():
    assert parse(COMMANDS, ["view", "run"]).keywords["host"] == "127.0.0.1"
