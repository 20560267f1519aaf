"""Whole fits of objects that are not bright plastic."""

import subprocess
import sys
from dataclasses import replace

import imageio.v3 as iio
import numpy as np
import pytest
import trimesh

import iron_mi
from iron_mi.evaluation.distance import nearest
from iron_mi.evaluation.gltf_model import read_gltf
from iron_mi.evaluation.simulate import photograph_scene
from iron_mi.training.presets import PRESETS


@pytest.fixture
def photographed(variant, root, tmp_path):
    def photograph(name):
        subprocess.run([sys.executable, root / "scenes/make_objects.py", name, tmp_path / name], check=True)
        photograph_scene(tmp_path / name / "model.glb", tmp_path / "capture", views=40, test_views=1, size=96, spp=4)
        return tmp_path / "capture"

    return photograph


def metal_share(result):
    return np.mean(iio.imread(result.asset_folder / "metallic.png") > 128)


@pytest.mark.parametrize(("name", "has_metal"), [("flask", True), ("top", False), ("urchin", False)])
def test_metal_black_thin_and_matte_parts_keep_their_shape(
    photographed, shrink, tmp_path, name, has_metal, monkeypatch
):
    shrink(300 if name == "urchin" else 40, 120, cells=64)
    if name == "urchin":  # as when no silhouettes can be had, so that it starts as a sphere
        monkeypatch.setitem(PRESETS, "default", replace(PRESETS["default"], silhouettes=False))
    capture = photographed(name)
    result = iron_mi.fit(capture / "train", tmp_path / "run", progress=False)
    model = read_gltf(capture / "truth/model.glb")
    truth, found = model.moved(model.normalising()).mesh(), trimesh.load_mesh(result.asset_folder / "mesh.obj")
    assert nearest(truth, np.array(found.vertices))[0].mean() < 0.01  # half a pixel
    assert found.extents[1] == pytest.approx(truth.extents[1], rel=0.06)
    assert metal_share(result) > 0.2 if has_metal else metal_share(result) < 0.02
    if has_metal:
        shrink(20, 20, cells=64)
        assert metal_share(iron_mi.fit(capture / "train", tmp_path / "plastic", metals=False, progress=False)) == 0
