import contextlib
import errno
import json
import re
import shutil
from dataclasses import replace

import drjit as dr
import imageio.v3 as iio
import numpy as np
import pytest
import torch
import trimesh

import iron_mi
from iron_mi import fitting
from iron_mi.backend import activate
from iron_mi.capture import View, write_iron_layout
from iron_mi.evaluation.simulate import photograph_scene
from iron_mi.fields.config import FieldConfig
from iron_mi.rendering import Renderer
from iron_mi.training import checkpoint, trainer
from iron_mi.training.run_folder import locked
from iron_mi.training.settings import PRESETS

CENTRE, SCALE = np.array([100.0, -20, 5]), 30


@pytest.fixture(scope="module")
def bagel(root, tmp_path_factory):
    """A capture far from the origin and far from unit size."""
    activate()
    folder = tmp_path_factory.mktemp("bagel")
    shutil.copytree(root / "scenes" / "bagel", folder / "bagel")
    place = f'<transform name="to_world"><scale value="{SCALE}"/><translate value="100, -20, 5"/></transform>'
    (folder / "scene.xml").write_text(
        (root / "scenes" / "bagel.xml").read_text().replace("</shape>", place + "</shape>")
    )
    photograph_scene(folder / "scene.xml", folder / "<b>capture", views=20, test_views=2, size=64)
    return folder / "<b>capture"


def shrink(monkeypatch, volume_steps, surface_steps):
    draft = PRESETS["draft"]
    small = replace(
        draft,
        fields=FieldConfig(sdf_levels=(8, 16, 32), material_levels=(16, 48)),
        volume=replace(draft.volume, steps=volume_steps, rays=1024),
        surface=replace(draft.surface, steps=surface_steps, tiles=12, proxy_resolution=64),
        mesh_resolution=64,
        faces=3000,
        texture_size=128,
    )
    monkeypatch.setitem(PRESETS, "default", small)


@pytest.fixture
def brief(monkeypatch):
    shrink(monkeypatch, 60, 6)
    monkeypatch.setattr(trainer, "CHECKPOINT_SECONDS", 0.2)


def at_step(monkeypatch, stage, number, action):
    """Run `action(stage)` once, before that step."""
    step, pending = stage.step, [action]

    def wrapped(self, current, progress):
        if current == number and pending:
            pending.pop()(self)
        return step(self, current, progress)

    monkeypatch.setattr(stage, "step", wrapped)


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_a_sphere_becomes_a_bagel_in_the_inputs_frame(variant, bagel, tmp_path, monkeypatch):
    shrink(monkeypatch, 200, 60)
    result = iron_mi.fit(bagel / "train", tmp_path, holdout=10, progress=False)
    scores, metrics = iron_mi.evaluate(result, bagel), json.loads((tmp_path / "metrics.json").read_text())
    assert (scores["euler"], scores["bodies"], scores["watertight"]) == (0, 1, True)
    assert scores["chamfer"] < 0.006 * SCALE
    assert scores["flash_psnr"] > 33
    assert metrics["holdout_psnr_object"] > 28
    assert [view["name"] for view in result.model.notes["views"]] == [f"{n}.png" for n in range(20) if n % 10]
    np.testing.assert_allclose(trimesh.load_mesh(tmp_path / "asset/mesh.obj").bounds.mean(0), CENTRE, atol=0.05 * SCALE)
    assert not re.search(r'(src|href)="(?!data:)', (tmp_path / "report.html").read_text())
    assert (tmp_path / "preview.png").exists()
    assert not (tmp_path / "checkpoint.safetensors").exists()
    before = result.path.read_bytes()
    with pytest.raises(iron_mi.InputError, match="holds a finished fit"):
        iron_mi.fit(bagel / "train", tmp_path)
    with pytest.raises(iron_mi.InputError):
        iron_mi.fit(bagel / "truth", tmp_path, overwrite=True)
    assert result.path.read_bytes() == before


def test_masks_separate_the_object_from_a_bright_room(variant, bagel, tmp_path, monkeypatch):
    shrink(monkeypatch, 200, 30)
    capture = shutil.copytree(bagel / "train", tmp_path / "capture")
    (capture / "masks").mkdir()
    truth = Renderer({"type": "obj", "filename": str(bagel / "truth/mesh.obj")}, np.array([0, 1, 0]))
    for view in iron_mi.read_capture(capture).views:
        path, picture = view.photo, iio.imread(view.photo)
        mask = truth.flash(view.camera, 2, 4, alpha=True)[..., 3] > 0.5
        iio.imwrite(capture / "masks" / path.name, mask.astype(np.uint8) * 255)
        iio.imwrite(path, np.where(mask[..., None], picture, np.uint8(200)))
    scores = iron_mi.evaluate(iron_mi.fit(capture, tmp_path / "run", progress=False), bagel)
    assert (scores["euler"], scores["bodies"]) == (0, 1)
    assert scores["chamfer"] < 0.012 * SCALE
    assert json.loads((tmp_path / "run/metrics.json").read_text())["fitted_psnr_object"] > 24


def test_an_interrupted_fit_resumes_to_the_same_result(variant, bagel, tmp_path, monkeypatch, brief):
    def fit(name, **options):
        return iron_mi.fit(bagel / "train", tmp_path / name, progress=False, **options)

    whole = fit("whole")
    at_step(monkeypatch, trainer.VolumeStage, 40, interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit("broken")
    with pytest.raises(iron_mi.InputError, match="other seed"):
        fit("broken", seed=1)
    with pytest.raises(iron_mi.InputError, match="other photographs"):
        fit("broken", options=iron_mi.CaptureOptions(transfer="linear"))
    at_step(monkeypatch, trainer.VolumeStage, 0, lambda _: pytest.fail("it started again"))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(iron_mi.Reconstruction, "export", interrupt)
        fit("broken")
    resumed = fit("broken")
    points = torch.tensor((trimesh.load_mesh(whole.asset_folder / "mesh.obj").vertices - whole.centre).T / whole.radius)
    found, wanted = (run.model.sdf.distance(points.float().to(run.model.device)) for run in (resumed, whole))
    assert (found - wanted).abs().mean() < 0.005
    assert (resumed.asset_folder / "mesh.obj").exists()


def test_a_full_disk_leaves_the_last_checkpoint_whole(variant, bagel, tmp_path, monkeypatch, brief):
    kept = []

    def half_written(tensors, path, metadata):
        kept.append((tmp_path / "checkpoint.safetensors").read_bytes())
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    at_step(
        monkeypatch,
        trainer.SurfaceStage,
        0,
        lambda _: monkeypatch.setattr(checkpoint, "save_file", half_written),
    )
    with pytest.raises(iron_mi.InputError, match="No space left"):
        iron_mi.fit(bagel / "train", tmp_path, progress=False)
    assert (tmp_path / "checkpoint.safetensors").read_bytes() == kept[0]
    assert not list(tmp_path.glob(".partial*"))


def test_a_breakdown_is_recovered_from(variant, bagel, tmp_path, monkeypatch, brief):
    at_step(
        monkeypatch,
        trainer.SurfaceStage,
        2,
        lambda stage: stage.problem.rig.log_exposure.data.fill_(torch.nan),
    )
    result = iron_mi.fit(bagel / "train", tmp_path, progress=False)
    assert result.model.notes["training"]["recoveries"] == 1


def test_a_surface_that_stays_vanished_stops_the_fit(variant, bagel, tmp_path, monkeypatch, brief):
    at_step(monkeypatch, trainer.VolumeStage, 59, lambda stage: stage.problem.model.sdf.grid.table.data.fill_(5))
    with pytest.raises(iron_mi.FitError, match=r"surface vanished.*cameras"):
        iron_mi.fit(bagel / "train", tmp_path, progress=False)
    assert not (tmp_path / "asset").exists()


def test_cameras_that_belong_to_other_photographs_are_no_success(variant, bagel, tmp_path, brief):
    views = iron_mi.read_capture(bagel / "train").views
    shutil.copytree(bagel / "train" / "image", tmp_path / "mixed" / "image")
    write_iron_layout(tmp_path / "mixed", [View(view.name, views[7 * n % 20].camera) for n, view in enumerate(views)])
    with contextlib.suppress(iron_mi.FitError):
        iron_mi.fit(tmp_path / "mixed", tmp_path / "run", progress=False)
    assert re.search("poor fit|fit failed", (tmp_path / "run" / "metrics.json").read_text())


def test_two_fits_cannot_share_a_folder(variant, bagel, tmp_path):
    with locked(tmp_path), pytest.raises(iron_mi.InputError, match="another iron-mi"):
        iron_mi.fit(bagel / "train", tmp_path)


def problem_of(bagel, settings):
    capture = iron_mi.read_capture(bagel / "train")
    photographs = fitting.captures.load_photographs(capture, iron_mi.CaptureOptions())
    torch.manual_seed(0)
    return fitting.Problem(capture, photographs, range(20), settings)


@pytest.mark.parametrize("stage", trainer.STAGES)
def test_a_steady_step_compiles_no_kernel(variant, bagel, stage):
    stage = stage(problem_of(bagel, PRESETS["draft"]))
    kernels = []
    with dr.scoped_set_flag(dr.JitFlag.KernelHistory):
        for number in range(20, 66):  # the proxy is rebuilt twice
            stage.step(number, 0.6)
            kernels.append({kernel["hash"] for kernel in dr.kernel_history([dr.KernelType.JIT])})
    # By hash, since the cache on disk would hide a fault. A rare branch, such as a single lane, is new once.
    compiling = [n for n in range(14, len(kernels)) if kernels[n].difference(*kernels[:n])]
    assert len(compiling) <= 3


@pytest.mark.parametrize("stage", trainer.STAGES)
def test_the_paper_preset_trains_its_networks_through_the_same_code(variant, bagel, stage):
    paper = PRESETS["paper"]
    surface = replace(paper.surface, tile_pixels=32, proxy_resolution=32)
    problem = problem_of(bagel, replace(paper, volume=replace(paper.volume, rays=16), surface=surface))
    networks = problem.model.sdf.mlp, problem.model.materials.diffuse
    before = [network.hidden[0].weight.detach().clone() for network in networks]
    stage = stage(problem)
    assert all(np.isfinite(stage.step(number, 0.0)) for number in range(2))
    assert not any(torch.equal(network.hidden[0].weight, old) for network, old in zip(networks, before, strict=True))
