import gc
import json
import runpy
import shutil
from dataclasses import replace

import mitsuba as mi
import numpy as np
import pytest
import trimesh

import iron_mi
from iron_mi.capture.model import Plane
from iron_mi.pictures import write_png


@pytest.fixture
def result(stored, tmp_path, monkeypatch):
    """The bagel, as a run of its own, with a coarse mesh to render."""
    shape = iron_mi.Reconstruction.shape
    monkeypatch.setattr(iron_mi.Reconstruction, "shape", lambda self: shape(self, resolution=48))
    return iron_mi.load(shutil.copy(stored, tmp_path / "reconstruction.safetensors"))


def test_every_method_follows_an_edit_and_only_save_changes_the_file(result, stored, tmp_path):
    camera, sky = result.notes.camera.resized(16, 16), tmp_path / "sky.png"
    write_png(sky, np.ones((4, 8, 3)))

    def sizes():
        mesh = trimesh.load_mesh(result.export(faces=500, texture_size=64) / "mesh.obj")
        flash = result.render(camera, direct_only=True, spp=1)
        relit = result.relight(camera, sky, spp=1, hide_envmap=True)
        return np.array([mesh.area, mi.load_dict(result.shape()).surface_area()[0], flash.sum(), relit.sum()])

    before, grid = sizes(), result.model.sdf.grid
    assert (result.asset_folder / "reconstruction.safetensors").read_bytes() == stored.read_bytes()
    grid.table.data[: grid.starts[1]] -= 0.4  # through `.data`, of which torch keeps no count
    assert (sizes() > 1.15 * before).all()
    assert result.path.read_bytes() == stored.read_bytes()
    for path in result.asset_folder, result.save(tmp_path / "new/run"), result.save(tmp_path / "a.st"), result.save():
        assert iron_mi.load(path).model.sdf.grid.table.equal(grid.table)
    assert (tmp_path / "new/run/reconstruction.safetensors").is_file() and (tmp_path / "a.st").is_file()


def test_a_rewritten_map_or_asset_is_read_again(result, tmp_path):
    camera, sky = result.notes.camera.resized(16, 16), tmp_path / "sky.png"

    def brightness(level):
        write_png(sky, np.full((4, 8, 3), level))
        return result.relight(camera, sky, spp=1, baked=True, hide_envmap=True).sum()

    result.export(faces=500, texture_size=64)
    full = brightness(1.0)
    assert brightness(0.25) == pytest.approx(full / 4, rel=0.02)
    other = iron_mi.load(result.path)
    other.model.lighting.log_albedo_scale.data -= 1
    other.export(faces=500, texture_size=64)
    assert brightness(1.0) < 0.6 * full


def test_a_shape_outlives_its_reconstruction(stored):
    shape = {**iron_mi.load(stored).shape(resolution=16)}
    gc.collect()
    assert mi.load_dict(shape).model.config.sdf_levels == (8, 16)


def test_notes_are_typed_and_survive_a_save(result):
    notes = result.notes
    assert (notes.training.steps, notes.support, notes.keep_support) == ([150, 40], None, False)
    assert (notes.views[0].name, notes.views[0].error, notes.views[0].left_out) == ("0.png", None, False)
    view = replace(notes.views[0], error=np.float32(0.25), uncovered=0.0, left_out=np.True_)
    result.notes = replace(notes, views=(view,), support=Plane(np.array([0.0, 0, 1]), -0.5), keep_support=True)
    copy = iron_mi.load(result.save()).notes
    assert [(view.error, view.uncovered, view.left_out) for view in copy.views] == [(0.25, 0, True)]
    assert (copy.support.normal.tolist(), copy.support.height, copy.keep_support) == ([0, 0, 1], -0.5, True)
    assert copy.training == notes.training
    np.testing.assert_array_equal(copy.views[0].camera.camera_to_world, view.camera.camera_to_world)


@pytest.fixture
def own_photograph(result, tmp_path):
    """A capture of one view that `result` matches."""
    camera, capture = result.notes.camera.resized(24, 24), tmp_path / "capture"
    result.notes = replace(result.notes, max_depth=2)
    (capture / "image").mkdir(parents=True)
    write_png(capture / "image/0.png", result.render(camera, spp=1))
    intrinsics = np.eye(4)
    intrinsics[:3, :3] = camera.K
    matrices = {"K": intrinsics.ravel().tolist(), "W2C": np.linalg.inv(camera.camera_to_world).ravel().tolist()}
    (capture / "cam_dict_norm.json").write_text(json.dumps({"0.png": matrices | {"img_size": [24, 24]}}))
    return capture


@pytest.fixture
def example(root):
    return runpy.run_path(str(root / "examples/fine_tune.py"))


def test_the_example_trains_the_model_back_towards_its_photograph(result, own_photograph, example):
    result.model.materials.grid.table.data[:, :3] -= 0.05
    losses = example["fine_tune"](result, own_photograph, 6, 0.008)
    assert losses[-1] < 0.25 * losses[0], losses


def test_the_examples_own_rate_improves_a_fit_that_is_nearly_right(result, own_photograph, example):
    result.model.materials.grid.table.data[:, :3] -= 0.004
    losses = example["fine_tune"](result, own_photograph, 6, example["RATE"])
    # Ten times the rate overshoots within four steps, and a tenth of it gains about 1%.
    assert (np.diff(losses) < 0).all() and losses[-1] < 0.95 * losses[0], losses
