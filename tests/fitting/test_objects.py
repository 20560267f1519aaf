"""Whole fits of objects and places that are not bright plastic in a black room."""

import json
import subprocess
import sys

import imageio.v3 as iio
import mitsuba as mi
import numpy as np
import pytest
import torch
import trimesh
from scipy.ndimage import gaussian_filter

import iron_mi
from iron_mi.capture import View, load_photographs, write_iron_layout
from iron_mi.evaluation.distance import nearest
from iron_mi.evaluation.gltf_model import read_gltf
from iron_mi.evaluation.simulate import photograph_scene
from iron_mi.fields.lattice import sample_field
from iron_mi.pictures import to_srgb
from iron_mi.rendering import turntable
from iron_mi.training.edits.ground_contact import GroundContact
from iron_mi.training.init.shape import fit_to_lattice
from iron_mi.training.optim.optimiser import Optimiser
from iron_mi.training.preparation import prepare
from iron_mi.training.presets import PRESETS
from iron_mi.training.scene.scene import TrainingScene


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
def test_metal_black_thin_and_matte_parts_keep_their_shape(photographed, shrink, tmp_path, name, has_metal):
    shrink(300 if name == "urchin" else 40, 120, cells=64)  # it fills the frame, and so starts as a sphere
    capture = photographed(name)
    result = iron_mi.fit(capture / "train", tmp_path / "run", progress=False)
    model = read_gltf(capture / "truth/model.glb")
    truth, found = model.moved(model.normalising()).mesh(), trimesh.load_mesh(result.asset_folder / "mesh.obj")
    assert nearest(truth, np.array(found.vertices))[0].mean() < 0.01  # half a pixel
    assert found.extents[1] == pytest.approx(truth.extents[1], rel=0.06)
    assert metal_share(result) > 0.2 if has_metal else metal_share(result) < 0.02


def test_no_metals(photographed, shrink, tmp_path):
    shrink(20, 20)
    assert (
        metal_share(iron_mi.fit(photographed("flask") / "train", tmp_path / "run", metals=False, progress=False)) == 0
    )


def on_a_table(folder, moving_light=True):
    """A patterned ball of radius 0.4 on the plane y = −0.4, in a grey room, through a lens that vignettes."""
    rng = np.random.default_rng(0)

    def pattern(colour):
        values = np.exp(3 * gaussian_filter(rng.normal(size=(128, 128)), 1.5))[..., None] * colour
        return {
            "type": "diffuse",
            "reflectance": {"type": "bitmap", "data": mi.TensorXf(np.float32(values.clip(0, 1))), "raw": True},
        }

    table = mi.ScalarTransform4f().translate([0, -0.4, 0]).rotate([1, 0, 0], -90).scale(2.5)
    scene = mi.load_dict({
        "type": "scene", "integrator": {"type": "path", "max_depth": 3}, "room": {"type": "constant", "radiance": 0.03},
        "ball": {"type": "sphere", "radius": 0.4, "bsdf": pattern([0.1, 0.2, 0.5])},
        "table": {"type": "rectangle", "to_world": table, "bsdf": pattern([0.35, 0.25, 0.15])},
        "flash": {"type": "point", "intensity": 10.0, "position": [0, 3, 0]},
    })  # fmt: skip
    params, views = mi.traverse(scene), []
    (folder / "image").mkdir(parents=True)
    for number, camera in enumerate(turntable(np.zeros(3), 0.8, np.array([0, 1, 0]), 30, 96)):
        pose = camera.camera_to_world
        lift = trimesh.transformations.rotation_matrix(-np.radians(18 * (number % 3)), pose[:3, 0])
        views.append(View(f"{number}.png", iron_mi.Camera(96, 96, camera.K, lift @ pose)))
        if moving_light:
            params["flash.position"] = mi.Point3f((lift @ pose)[:3, 3].tolist())
            params.update()
        picture = np.array(
            mi.render(scene, sensor=mi.load_dict(iron_mi.sensor_dict(views[-1].camera)), spp=16, seed=number)
        )
        picture *= 1 - 0.8 * np.square(np.indices((96, 96)) / 96 - 0.5).sum(0)[..., None]
        iio.imwrite(folder / "image" / views[-1].name, (255 * to_srgb(picture)).round().astype(np.uint8))
    write_iron_layout(folder, views)
    return folder


@pytest.mark.parametrize("keep", [False, True])
def test_the_table_is_modelled_and_left_out_unless_it_is_kept(variant, shrink, tmp_path, keep):
    shrink(400, 100)
    result = iron_mi.fit(on_a_table(tmp_path / "table"), tmp_path / "run", keep_support=keep, progress=False)
    vertices, metrics = (
        trimesh.load_mesh(result.asset_folder / "mesh.obj").vertices,
        json.loads((tmp_path / "run/metrics.json").read_text()),
    )
    radii = np.linalg.norm(vertices, axis=1)
    assert np.abs(radii[vertices[:, 1] > -0.25] - 0.4).mean() < 0.012  # three quarters of a pixel
    if keep:
        assert vertices[np.hypot(*vertices[:, ::2].T) > 0.6, 1].max() == pytest.approx(-0.4, abs=0.02)
    else:
        assert radii.max() < 0.52
    assert metrics["verdict"] == "good" and "underside" in metrics["unseen"]
    assert not any("move with the camera" in warning for warning in metrics["warnings"])
    assert result.model.lighting.log_falloff()[4] < -0.04  # truly −0.18


@pytest.mark.parametrize(("length", "width", "filled"), [(0.15, 0.15, True), (1.0, 0.25, False)])
def test_a_closed_gap_under_the_object_is_filled_and_an_arch_is_not(variant, shrink, tmp_path, length, width, filled):
    shrink(0, 0, cells=64)
    capture = iron_mi.read_capture(on_a_table(tmp_path / "table"))
    problem = prepare(capture, load_photographs(capture, iron_mi.CaptureOptions()), range(30), PRESETS["default"])
    sdf = problem.model.sdf
    foot = sdf.floor[:3, None] * sdf.floor[3]

    def dome(points):
        x, y, z = points - foot
        return torch.maximum(
            (points - foot).norm(dim=0) - 0.45, torch.stack([length - x.abs(), 0.1 - y, width - z.abs()]).amin(0)
        )

    fit_to_lattice(sdf, sample_field(dome, foot.device, 64))
    under = foot + 0.04 * sdf.floor[:3, None]
    assert sdf.distance(under) > 0
    GroundContact().apply(TrainingScene(problem, 128), Optimiser(problem))
    assert (sdf.distance(under) < 0) == filled


def test_a_light_that_stands_still_is_noticed(variant, shrink, tmp_path):
    shrink(200, 20)
    iron_mi.fit(on_a_table(tmp_path / "table", moving_light=False), tmp_path / "run", progress=False)
    assert "does not seem to move with the camera" in (tmp_path / "run/report.html").read_text()
