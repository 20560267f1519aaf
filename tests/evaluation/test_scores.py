import json
import shutil
from dataclasses import replace

import imageio.v3 as iio
import mitsuba as mi
import numpy as np
import pytest
import trimesh
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import iron_mi
from iron_mi import InputError
from iron_mi.capture import View, write_iron_layout
from iron_mi.evaluation import gltf_scores, metrics, registration, true_materials
from iron_mi.evaluation.distance import nearest
from iron_mi.evaluation.gltf_model import GltfModel, read_gltf
from iron_mi.evaluation.simulate import photograph_scene
from iron_mi.evaluation.tracing import photographed
from iron_mi.evaluation.true_materials import read_materials
from iron_mi.rendering import studio_map, turntable

CAMERAS = turntable(np.zeros(3), 1.0, np.array([0, 1, 0]), 12, 32)


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr(metrics, "CHAMFER_SAMPLES", 2000)
    monkeypatch.setattr(true_materials, "SAMPLES", 8000)
    monkeypatch.setattr(gltf_scores, "SIDE", 48)
    monkeypatch.setattr(gltf_scores, "VIEWS", 2)
    monkeypatch.setattr(gltf_scores, "SPP", 4)


@pytest.fixture
def result(stored, coarse, tmp_path):
    """The stored bagel, exported, as if it had been fitted to `CAMERAS`."""
    with safe_open(stored, "np") as file:
        metadata = file.metadata()
    notes = json.loads(metadata["notes"])
    notes["views"] = [
        notes["views"][0] | {"name": f"{number}.png", "camera_to_world": camera.camera_to_world.tolist()}
        for number, camera in enumerate(CAMERAS)
    ]
    (tmp_path / "run").mkdir()
    save_file(load_file(stored), tmp_path / "run/reconstruction.safetensors", metadata | {"notes": json.dumps(notes)})
    loaded = iron_mi.load(tmp_path / "run")
    loaded.export()
    return loaded


def test_plastic_is_scored_alike_from_either_kind_of_truth(root, result, tmp_path):
    capture = tmp_path / "capture"
    photograph_scene(root / "scenes/bagel.xml", capture, views=12, test_views=1, size=48, spp=1)
    recorded = iron_mi.evaluate(result, capture)
    assert recorded["chamfer_seen"] == pytest.approx(recorded["chamfer"], rel=0.1)
    # The room is black in both pictures, so leaving it out scales the error by the object's share of the pixels.
    share = (iio.imread(capture / "test/image/0.png").max(-1) > 5).mean()
    assert recorded["flash_psnr_object"] == pytest.approx(recorded["flash_psnr"] + 10 * np.log10(share), abs=0.2)

    (capture / "truth/materials.npz").unlink()
    shutil.copytree(root / "scenes/bagel", capture / "truth", dirs_exist_ok=True)
    (capture / "truth/setup.json").write_text(json.dumps({"zone_normal": [1, 0, 0], "zone_roughness": [0.25, 0.25]}))
    textured = iron_mi.evaluate(result, capture)
    for key in "albedo_psnr", "albedo_scale", "roughness_mae":
        assert textured[key] == pytest.approx(recorded[key], rel=0.02)
    assert recorded["albedo_psnr"] > 20

    shutil.rmtree(result.asset_folder)
    assert iron_mi.evaluate(result, capture)["materials"] == "unavailable"


def test_zones_of_roughness_lie_either_side_of_their_plane(root, tmp_path):
    shutil.copy(root / "scenes/bagel/diffuse.png", tmp_path)
    (tmp_path / "setup.json").write_text(json.dumps({"zone_normal": [1, 0, 0], "zone_roughness": [0.1, 0.4]}))
    mesh = trimesh.load_mesh(root / "scenes/bagel/mesh.obj", process=False)
    points, _, alpha = read_materials(tmp_path, mesh)
    assert set(alpha[points[:, 0] > 0.1]) == {0.4} and set(alpha[points[:, 0] < -0.1]) == {0.1}
    (tmp_path / "setup.json").write_text("{")
    with pytest.raises(InputError, match=r"setup\.json"):
        read_materials(tmp_path, mesh)


def test_only_what_three_cameras_see_counts(variant):
    points = np.array([[0.5, 0, 0], [-0.5, 0, 0], [0, 0.5, 0]])
    eyes = np.array([[3, 1, 0], [3, 1, 1], [3, -1, 0]])
    assert photographed(trimesh.creation.box(), points, eyes).tolist() == [True, False, False]


def test_the_nearest_point_lies_on_the_face_that_is_named():
    mesh, points = trimesh.creation.cylinder(1, 4), np.random.default_rng(0).normal(size=(200, 3))
    distance, face, foot = nearest(mesh, points)
    np.testing.assert_allclose(np.linalg.norm(foot - points, axis=1), distance)
    np.testing.assert_allclose(trimesh.triangles.closest_point(mesh.triangles[face], points), foot, atol=1e-9)


def test_each_change_to_a_model_shows_in_its_own_score(variant, make_model):
    (part,) = read_gltf(make_model("cushion")).parts
    flat = np.broadcast_to(np.float32([0.5, 0.5, 1]), (2, 2, 3))
    part = replace(part, maps=part.maps | {"normal": flat})

    def compare(**maps):
        found = GltfModel((replace(part, maps=part.maps | maps),))
        return gltf_scores.compare_models(found, GltfModel((part,)), mi.Bitmap(studio_map()))

    darker = compare(base_color=part.maps["base_color"] / 2)
    assert darker["base_colour_scale"] == pytest.approx(2)
    assert min(darker["base_colour_psnr"], darker["model_relit_psnr"]) > 60
    assert max(darker["normal_degrees"], darker["roughness_error"], darker["metallic_error"]) < 0.03
    other = compare(
        base_color=part.maps["base_color"][..., ::-1],
        roughness=part.maps["roughness"] - 0.3,
        metallic=part.maps["metallic"] + 0.5,
        normal=flat + np.float32([np.sin(0.2), 0, np.cos(0.2) - 1]) / 2,
    )
    assert [other["roughness_error"], other["metallic_error"]] == pytest.approx([0.3, 0.5], abs=1e-4)
    assert other["normal_degrees"] == pytest.approx(np.degrees(0.2), abs=0.01)
    assert max(other["base_colour_psnr"], other["model_relit_psnr"]) < 25


def test_a_run_with_solved_cameras_is_placed_on_a_gltf_truth(result, tmp_path):
    truth = tmp_path / "capture/truth"
    truth.mkdir(parents=True)
    tilt = trimesh.transformations.rotation_matrix(np.radians(30), [1, 0, 0])
    exported = result.asset_folder / "model.glb"
    trimesh.load_scene(exported, process=False).apply_transform(tilt).apply_scale(9).export(truth / "model.glb")
    to_truth = read_gltf(exported).moved(tilt).normalising() @ tilt
    views = []
    for number, camera in enumerate(CAMERAS):
        pose = tilt @ camera.camera_to_world
        pose[:, 3] = to_truth @ camera.camera_to_world[:, 3] + [0.01, 0, 0, 0]  # an error for the surface to mend
        views.append(View(f"{number}.png", replace(camera, camera_to_world=pose)))
    write_iron_layout(truth, views)

    apart = iron_mi.evaluate(result, truth.parent)
    assert apart["chamfer_seen"] > 0.03 and apart["stray"] > 0.5
    (result.path.parent / "sfm").mkdir()
    placed = iron_mi.evaluate(result, truth.parent)
    assert placed["tilt_degrees"] == pytest.approx(30, abs=0.01)
    assert placed["chamfer_seen"] < 1e-4 and placed["stray"] == 0
    assert placed["normal_degrees"] < 0.5 and placed["model_relit_psnr"] > 40

    write_iron_layout(truth, [replace(view, name=f"other{view.name}") for view in views])
    with pytest.raises(InputError, match="not named as the run's photographs"):
        iron_mi.evaluate(result, truth.parent)


def test_a_table_does_not_pull_the_registration():
    box, table = trimesh.creation.box([1, 2, 3]), trimesh.creation.box([9, 0.1, 9]).apply_translation([0, -1.5, 0])
    wrong = trimesh.transformations.compose_matrix([1.01] * 3, angles=[0.01, 0.02, 0], translate=[0.01, 0, -0.02])
    found = registration.by_surface(box + table, metrics.surface_points(box), wrong)
    np.testing.assert_allclose(found, np.eye(4), atol=1e-6)
