"""One small fit through the paths that only `default` has, from JPEGs, and all that can be asked of it."""

import shutil
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import imageio.v3 as iio
import mitsuba as mi
import numpy as np
import pytest
import torch

import iron_mi
from iron_mi.backend import available_variants
from iron_mi.capture import View, write_iron_layout
from iron_mi.evaluation.gltf_model import read_gltf
from iron_mi.evaluation.gltf_scores import _first_hits
from iron_mi.evaluation.metrics import best_scale
from iron_mi.evaluation.simulate import photograph_scene
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.lattice import value_at
from iron_mi.training.presets import PRESETS
from iron_mi.training.trainer import Trainer


def as_jpegs(source, folder):
    """With the contrast that a camera adds."""
    views = iron_mi.read_capture(source).views
    (folder / "image").mkdir(parents=True)
    for view in views:
        code = iio.imread(view.photo) / 255
        code += 0.3 * (code * code * (3 - 2 * code) - code)
        iio.imwrite(folder / "image" / f"{view.photo.stem}.jpg", (255 * code).round().astype(np.uint8), quality=95)
    write_iron_layout(folder, [View(f"{view.photo.stem}.jpg", view.camera) for view in views])
    return [view.camera for view in views]


@pytest.fixture(scope="module", params=available_variants())
def dish(request, root, small_report, tmp_path_factory):
    mi.set_variant(request.param)
    folder, default, trainers = tmp_path_factory.mktemp("dish"), PRESETS["default"], []
    subprocess.run([sys.executable, root / "scenes/make_objects.py", "dish", folder], check=True)
    # At 128 pixels a level of 200 cells learns, which is the coarsest that holds a normal map.
    photograph_scene(folder / "model.glb", folder / "capture", views=30, test_views=1, size=128, spp=9)
    cameras = as_jpegs(folder / "capture/train", folder / "jpegs")
    small = replace(
        default,
        fields=FieldConfig(sdf_levels=(8, 16, 32, 64), material_levels=(16, 48, 200)),
        volume=replace(default.volume, steps=200, rays=1024, stereo_blocks=4000),
        surface=replace(PRESETS["draft"].surface, steps=400, tiles=16, concavity_share=0.65, proxy_lifetime=24),
        mesh_resolution=128,
        faces=8000,
        texture_size=512,
    )
    with pytest.MonkeyPatch.context() as patch:
        run = Trainer.run
        small_report(patch)
        patch.setitem(PRESETS, "default", small)
        patch.setattr(Trainer, "run", lambda trainer, *rest: trainers.append(trainer) or run(trainer, *rest))
        result = iron_mi.fit(folder / "jpegs", folder / "run", progress=False)
    fitted = compared(result, folder, cameras)
    return SimpleNamespace(problem=trainers[0].problem, folder=folder, cameras=cameras, settings=small, **vars(fitted))


def compared(result, folder, cameras):
    models = read_gltf(result.asset_folder / "model.glb"), read_gltf(folder / "capture/truth/model.glb")
    (on_found, found), (on_truth, truth) = (_first_hits(model, cameras[::3]) for model in models)
    found, truth = ({name: values[on_found & on_truth] for name, values in maps.items()} for maps in (found, truth))
    return SimpleNamespace(result=result, mesh=models[1].mesh(), found=found, truth=truth)


def degrees_off(fit):
    return np.degrees(np.arccos(np.vecdot(fit.found["normal"], fit.truth["normal"]).clip(-1, 1)))


def colour_error(fit):
    found, truth = fit.found["base_color"], fit.truth["base_color"]
    return np.abs(best_scale(found, truth) * found - truth).mean() / truth.mean()


def test_a_dish_from_jpegs_has_its_concavity_albedo_roughness_and_ribs(dish):
    problem, model, found, truth = dish.problem, dish.result.model, dish.found, dish.truth
    grid = model.materials.grid
    assert not model.lighting.has_room  # a JPEG's noise is no light
    assert problem.kind.tone_curve and problem.concavity_velocity.any()
    assert grid.layout[-1, -1] > 0 and grid.table[grid.starts[-2] :, 5:].any()  # a hashed level, with a normal map

    vertices, normals = dish.mesh.vertices, dish.mesh.vertex_normals
    inside = vertices[(np.hypot(*vertices[:, ::2].T) < 0.4) & (normals[:, 1] > 0)]
    points = torch.tensor((inside - model.centre).T / model.radius, dtype=torch.float32, device=model.device)
    hull, fitted = value_at(problem.evidence.hull.values, points), model.sdf.distance(points)
    # The hull is a lid over these points, which lie 0.1 to 0.2 below the rim, in bounds whose radius is under 0.9.
    assert hull.abs().mean() > 0.11
    assert fitted.abs().mean() < 0.08

    assert 0.8 < best_scale(found["base_color"], truth["base_color"]) < 1.3
    assert colour_error(dish) < 0.1
    for roughness in 0.35, 0.55, 0.7:
        zone = np.abs(truth["roughness"][:, 0] - roughness) < 0.02
        assert np.median(found["roughness"][zone, 0]) == pytest.approx(roughness, abs=0.09)
    # The ribs tilt the normal by 15° on average, over half of the outside, which is the last zone.
    assert degrees_off(dish)[zone].mean() < 6


def test_fine_improves_its_normals_and_colours(dish, small_report, tmp_path, monkeypatch):
    small, fine = dish.settings, PRESETS["fine"]
    surface = replace(fine.surface, steps=200, tiles=16, proxy_resolution=small.surface.proxy_resolution)
    fine = replace(small, volume=replace(small.volume, steps=0), surface=surface, refines="default", detail=True)
    small_report(monkeypatch)
    monkeypatch.setitem(PRESETS, "default", small)
    monkeypatch.setitem(PRESETS, "fine", fine)
    run = shutil.copytree(dish.folder / "run", tmp_path / "run")
    refined = compared(
        iron_mi.fit(dish.folder / "jpegs", run, preset="fine", progress=False), dish.folder, dish.cameras
    )
    assert iron_mi.load(run).model.detail.cells > 128
    assert degrees_off(refined).mean() < degrees_off(dish).mean()
    assert colour_error(refined) < colour_error(dish)
