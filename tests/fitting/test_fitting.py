import contextlib
import errno
import gc
import itertools
import json
import re
import shutil
from dataclasses import replace

import drjit as dr
import imageio.v3 as iio
import mitsuba as mi
import numpy as np
import pytest
import torch
import trimesh
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import iron_mi
from iron_mi.capture import View, load_photographs, write_iron_layout
from iron_mi.evaluation import review
from iron_mi.fitting import session
from iron_mi.kernels.memory import plain
from iron_mi.plugins import plastic
from iron_mi.rendering import Renderer
from iron_mi.runs import checkpoint
from iron_mi.runs.folder import locked
from iron_mi.silhouettes.find import find_silhouettes
from iron_mi.silhouettes.model import Silhouettes
from iron_mi.training import trainer
from iron_mi.training.preparation import prepare
from iron_mi.training.presets import PRESETS
from iron_mi.viewer.snapshot import _checkpointed_model

STAGES = trainer.VolumeStage, trainer.SurfaceStage
CENTRE, SCALE = np.array([100.0, -20, 5]), 30


@pytest.fixture
def brief(monkeypatch, shrink):
    shrink(60, 12)
    monkeypatch.setattr(trainer, "CHECKPOINT_SECONDS", 0.05)


def at_step(monkeypatch, stage, number, action):
    """Run `action(stage)` once, before that step."""
    step, pending = stage.round, [action]

    def wrapped(self, current, progress):
        if current == number and pending:
            pending.pop()(self)
        return step(self, current, progress)

    monkeypatch.setattr(stage, "round", wrapped)


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_a_bagel_is_found_in_the_inputs_frame(variant, bagel, tmp_path, monkeypatch, shrink):
    shrink(200, 60)
    result = iron_mi.fit(bagel / "train", tmp_path, holdout=10, progress=False)
    scores, metrics = iron_mi.evaluate(result, bagel), json.loads((tmp_path / "metrics.json").read_text())
    assert (scores["euler"], scores["bodies"], scores["watertight"]) == (0, 1, True)
    assert scores["chamfer"] < 0.006 * SCALE
    assert scores["flash_psnr"] > 33
    assert metrics["holdout_psnr_object"] > 28
    assert (metrics["verdict"], [view["left_out"] for view in metrics["views"]]) == ("good", [False] * 18)
    assert "<h1>iron-mi: &lt;b&gt;capture</h1>" in (tmp_path / "report.html").read_text()
    assert [view["name"] for view in result.model.notes["views"]] == [f"{n}.png" for n in range(20) if n % 10]
    np.testing.assert_allclose(trimesh.load_mesh(tmp_path / "asset/mesh.obj").bounds.mean(0), CENTRE, atol=0.05 * SCALE)
    assert not re.search(r'(src|href)="(?!data:|asset/)', (tmp_path / "report.html").read_text())
    assert (tmp_path / "preview.png").exists()
    assert not (tmp_path / "checkpoint.safetensors").exists()
    before = result.path.read_bytes()
    with pytest.raises(iron_mi.InputError, match="holds a finished fit"):
        iron_mi.fit(bagel / "train", tmp_path)
    with pytest.raises(iron_mi.InputError):
        iron_mi.fit(bagel / "truth", tmp_path, overwrite=True)
    assert result.path.read_bytes() == before


def test_masks_separate_the_object_from_a_bright_room(variant, bagel, tmp_path, monkeypatch, shrink):
    shrink(200, 30)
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


@pytest.fixture
def one_thread():
    """Several add gradients in varying order."""
    before = dr.thread_count()
    dr.set_thread_count(1)
    yield
    dr.set_thread_count(before)


def test_an_interrupted_fit_resumes_to_the_same_result(variant, bagel, tmp_path, monkeypatch, brief, one_thread):
    def fit(name, **options):
        return iron_mi.fit(bagel / "train", tmp_path / name, progress=False, **options)

    whole = fit("whole")
    monkeypatch.setattr(trainer, "CHECKPOINT_SECONDS", 0)
    at_step(monkeypatch, trainer.VolumeStage, 32, interrupt)  # where the cached grid is renewed anyway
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
    assert (found - wanted).abs().mean() < (1e-6 if variant.startswith("llvm") else 0.002)  # a GPU adds in any order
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


def test_neither_a_breakdown_nor_a_preview_that_cannot_be_replaced_ends_the_fit(
    variant, bagel, tmp_path, monkeypatch, brief
):
    at_step(
        monkeypatch,
        trainer.SurfaceStage,
        4,
        lambda stage: stage.problem.rig.log_exposure.data.fill_(torch.nan),
    )
    at_step(monkeypatch, trainer.VolumeStage, 0, lambda _: (tmp_path / "preview.png" / "held").mkdir(parents=True))
    result = iron_mi.fit(bagel / "train", tmp_path, progress=False)
    assert result.model.notes["training"]["recoveries"] == 1
    assert (result.asset_folder / "model.glb").exists()


def test_a_surface_that_stays_vanished_stops_the_fit(variant, bagel, tmp_path, monkeypatch, brief):
    monkeypatch.setitem(PRESETS, "default", replace(PRESETS["default"], silhouettes=False))
    at_step(monkeypatch, trainer.VolumeStage, 56, lambda stage: stage.problem.model.sdf.grid.table.data.fill_(5))
    with pytest.raises(iron_mi.FitError, match=r"surface vanished.*cameras"):
        iron_mi.fit(bagel / "train", tmp_path, progress=False)
    assert not (tmp_path / "asset").exists()


def test_cameras_that_belong_to_other_photographs_are_no_success(variant, bagel, tmp_path, brief, few_views):
    views = iron_mi.read_capture(bagel / "train").views
    shutil.copytree(bagel / "train" / "image", tmp_path / "mixed" / "image")
    write_iron_layout(tmp_path / "mixed", [View(view.name, views[7 * n % 20].camera) for n, view in enumerate(views)])
    with contextlib.suppress(iron_mi.FitError):
        iron_mi.fit(tmp_path / "mixed", tmp_path / "run", progress=False)
    assert re.search("poor fit|fit failed", (tmp_path / "run" / "metrics.json").read_text())


def test_two_fits_cannot_share_a_folder(variant, bagel, tmp_path):
    with locked(tmp_path), pytest.raises(iron_mi.InputError, match="another iron-mi"):
        iron_mi.fit(bagel / "train", tmp_path)


def silhouettes_for(settings, capture, photographs):
    if not settings.silhouettes:
        return Silhouettes()
    return find_silhouettes(capture, photographs, range(20), iron_mi.CaptureOptions(), None, None)


def stage_of(kind, bagel, settings):
    capture = iron_mi.read_capture(bagel / "train")
    photographs = load_photographs(capture, iron_mi.CaptureOptions())
    torch.manual_seed(0)
    found = silhouettes_for(settings, capture, photographs)
    return trainer.Trainer(prepare(capture, photographs, found, range(20), settings), settings).new_stage(
        STAGES.index(kind)
    )


@pytest.mark.parametrize("kind", STAGES)
def test_a_steady_step_is_neither_traced_nor_compiled_and_its_gradients_are_finite(
    variant, bagel, kind, monkeypatch, brief
):
    gc.collect()  # Dr.Jit traces anew once any Mitsuba scene is freed, so earlier tests' must go now
    stage, traces, kernels = stage_of(kind, bagel, PRESETS["default"]), [], []
    losses, step_grids = stage.losses, stage.optimiser.step_grids

    def checked():
        assert all(grid.grid.table.grad.isfinite().all() for grid in stage.optimiser.grids.values())
        assert all(leaf.gradient.tensor.isfinite().all() for leaf in stage.scene.leaves)
        step_grids()

    monkeypatch.setattr(stage, "losses", lambda *arguments: traces.append(len(kernels)) or losses(*arguments))
    monkeypatch.setattr(stage.optimiser, "step_grids", checked)
    with dr.scoped_set_flag(dr.JitFlag.KernelHistory):
        for number in range(4, 148, 4):
            stage.scene.shape.remesh() if number in (40, 100) else None
            stage.round(number, 0.7)
            kernels.append({kernel["hash"] for kernel in dr.kernel_history([dr.KernelType.JIT])})
    # By hash, since the cache on disk would hide a fault. By step 64 all periodic work has run once.
    assert set().union(*kernels[16:]) <= set().union(*kernels[:16])
    assert max(traces) < 16


@pytest.mark.parametrize("kind", STAGES)
def test_no_nan_reaches_the_coats_tables_even_in_idle_lanes(variant, bagel, kind, monkeypatch, brief):
    stage, guarded = stage_of(kind, bagel, PRESETS["default"]), plastic._cell
    counts = stage.scene.memory.share(torch.zeros(2, device=stage.problem.model.device))

    def counting(position, count):
        dr.scatter_add(counts.target, 1.0, plain(mi.UInt32(dr.isnan(position))), mode=dr.ReduceMode.Direct)
        return guarded(position, count)

    monkeypatch.setattr(plastic, "_cell", counting)
    stage.round(0, 0.7)
    numbers, nans = counts.tensor.tolist()
    assert numbers > 0 and nans == 0


@pytest.mark.parametrize("kind", STAGES)
def test_the_paper_preset_trains_its_networks_through_the_same_code(variant, bagel, kind):
    paper = PRESETS["paper"]
    surface = replace(paper.surface, tile_pixels=32, proxy_resolution=32, probes=64)
    stage = stage_of(kind, bagel, replace(paper, volume=replace(paper.volume, rays=16, probes=64), surface=surface))
    networks = stage.problem.model.sdf.mlp, stage.problem.model.materials.diffuse
    before = [network.hidden[0].weight.detach().clone() for network in networks]
    assert all(np.isfinite(stage.round(number, 0.0)) for number in range(2))
    assert not any(torch.equal(network.hidden[0].weight, old) for network, old in zip(networks, before, strict=True))


def test_the_gamma_offset_rises_with_the_objects_brightness_only_under_a_tone_curve(variant, bagel, brief):
    stage, offsets = stage_of(trainer.SurfaceStage, bagel, PRESETS["default"]), []
    for tone_curve, brightness in itertools.product((False, True), (0.2, 0.4)):
        stage.problem.kind = replace(stage.problem.kind, tone_curve=tone_curve)
        stage.problem.median_pixel.fill_(brightness)
        stage.set_weights(1.0)
        offsets.append(stage.weights.get().gamma_offset[0])
    assert offsets[0] == offsets[1] < offsets[2] < offsets[3]


def test_a_checkpoint_leaves_out_empty_rows_and_still_holds_everything(variant, bagel, brief, tmp_path):
    stage, path = stage_of(trainer.SurfaceStage, bagel, PRESETS["default"]), tmp_path / "checkpoint.safetensors"
    for number in 0, 4:
        stage.round(number, 0.0)
    model = stage.problem.model
    saved = {name: tensor.clone() for name, tensor in checkpoint._live_tensors(stage.optimiser).items()}
    checkpoint.CheckpointFile(path).save(stage.optimiser, trainer.Position())
    assert 0 < load_file(path)["weights.model.materials.grid.table"].numel() < model.materials.grid.table.numel() / 2
    assert torch.equal(_checkpointed_model(path, model.config)[0].materials.grid.table, model.materials.grid.table)
    for tensor in checkpoint._live_tensors(stage.optimiser).values():
        tensor.data.fill_(1)
    checkpoint.CheckpointFile(path).load(stage.optimiser)
    assert all(torch.equal(saved[name], tensor) for name, tensor in checkpoint._live_tensors(stage.optimiser).items())


@pytest.mark.parametrize(
    ("stored", "wanted"), [((1, 3), (4, 3)), ((1 << 16, 1), (1 << 17, 1)), ((1 << 16, 2), (1 << 17, 1))]
)
def test_a_checkpoint_never_fills_a_tensor_of_another_shape(tmp_path, stored, wanted):
    save_file(checkpoint._stored("table", torch.ones(stored)), tmp_path / "checkpoint")
    with safe_open(tmp_path / "checkpoint", "pt") as file, pytest.raises(ValueError, match="table has the shape"):
        checkpoint._read_into(torch.zeros(wanted), file, "table")


def test_the_proxy_is_renewed_less_often_as_the_shape_comes_to_rest(variant, bagel, brief, monkeypatch):
    stage, renewed = stage_of(trainer.SurfaceStage, bagel, PRESETS["default"]), []
    monkeypatch.setattr(stage, "follow_surface", lambda: renewed.append(progress))
    for progress, turn in itertools.product((0.0, 1.0), range(1, 13)):
        stage._update_surface(turn, progress)
    assert renewed.count(0) == 12 > 2 * renewed.count(1) > 0


def test_a_held_out_view_is_the_same_in_tiles(variant, bagel, brief, monkeypatch):
    stage = stage_of(trainer.SurfaceStage, bagel, PRESETS["default"])
    stage.follow_surface()
    monkeypatch.setattr(review, "SIDE_STEP", 96)
    whole = review._compare(stage, 3, "", whole=True)
    monkeypatch.setattr(review, "SIDE_STEP", 48)
    monkeypatch.setattr(review, "MAX_TILE", 48)
    tiled = review._compare(stage, 3, "", whole=True)
    np.testing.assert_array_equal(tiled.photograph, whole.photograph)
    assert whole.on_object.any() and (tiled.on_object != whole.on_object).mean() < 1e-3


def test_a_stock_render_of_another_scene_bakes_next_to_nothing_of_a_fit(variant, bagel):
    scene = stage_of(trainer.VolumeStage, bagel, PRESETS["draft"]).scene
    Renderer({"type": "sphere"}, np.array([0, 1, 0])).relit(scene.problem.rig.cameras[0], "studio", False, 1)
    assert dr.width(scene.shape.materials._volume.words) < 4096


def test_photographs_that_disagree_are_named_and_left_out(variant, bagel, tmp_path, monkeypatch, shrink):
    shrink(100, 100)
    capture, views = shutil.copytree(bagel / "train", tmp_path / "capture"), iron_mi.read_capture(bagel / "train").views
    swapped = {2: 9, 9: 2}
    write_iron_layout(capture, [View(view.name, views[swapped.get(n, n)].camera) for n, view in enumerate(views)])
    iio.imwrite(capture / "image" / views[5].name, np.zeros((64, 64, 3), np.uint8))
    result = iron_mi.fit(capture, tmp_path / "run", progress=False)
    assert {view.name for view in result.notes.views if view.left_out} == {views[n].name for n in (2, 5, 9)}
    assert f"the flash did not fire: {views[5].name}." in (tmp_path / "run/report.html").read_text()
    assert iron_mi.evaluate(result, bagel)["chamfer"] < 0.006 * SCALE


def test_the_last_preview_is_of_the_finished_fit(variant, bagel, tmp_path, monkeypatch, brief):
    def finished(*_):
        return np.full((2, 2, 3), float((tmp_path / "reconstruction.safetensors").exists()))

    monkeypatch.setattr(session, "preview", finished)
    monkeypatch.setattr(iron_mi.Reconstruction, "export", interrupt)
    with pytest.raises(KeyboardInterrupt):
        iron_mi.fit(bagel / "train", tmp_path, progress=False)
    assert iio.imread(tmp_path / "preview.png").all()


def test_an_unfinished_run_of_version_1_continues_from_its_weights(variant, root, tmp_path, monkeypatch, brief):
    old = shutil.copytree(root / "tests/data/unfinished1", tmp_path / "old")
    weights = load_file(old / "run/checkpoint.safetensors")["weights.model.sdf.grid.table"]
    started = []
    at_step(
        monkeypatch, trainer.SurfaceStage, 0, lambda stage: started.append(stage.problem.model.sdf.grid.table.clone())
    )
    result = iron_mi.fit(old / "train", old / "run", preset="draft", minutes=0.1, progress=False)
    assert torch.equal(started[0].cpu(), weights)
    assert (result.model.config.materials, result.model.config.sdf_levels) == ("plastic", (8, 16))
    hole, ring = result.model.sdf.distance(weights.new_tensor([[0, 0, 0], [0.5, 0, 0]]).T.to(result.model.device))
    assert ring < 0 < hole


def test_an_unfinished_run_of_version_2_continues_from_its_weights(variant, root, tmp_path, monkeypatch):
    run = shutil.copytree(root / "tests/data/unfinished2", tmp_path / "run")
    stored = load_file(run / "checkpoint.safetensors")

    def compare(stage):
        model, name = stage.problem.model, "weights.model.materials.grid.table"
        assert model.sdf.grid.table.cpu().equal(stored["weights.model.sdf.grid.table"])
        assert model.materials.grid.table.cpu().view(-1, 16)[stored[f"{name}.rows"]].equal(stored[name])
        interrupt()

    monkeypatch.setattr(
        trainer, "initialise_materials", lambda *_, **__: None
    )  # which would replace the BRDF parameters
    monkeypatch.setattr(trainer.Snapping, "apply", lambda *_: False)  # which would move the surface on from there
    at_step(monkeypatch, trainer.SurfaceStage, 0, compare)
    with pytest.raises(KeyboardInterrupt):
        iron_mi.fit(root / "tests/data/unfinished1/train", run, preset="draft", progress=False)


def test_a_fit_that_leaves_lit_pixels_uncovered_is_poor(variant, bagel, tmp_path, monkeypatch, shrink):
    shrink(60, 40)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(session, "review", interrupt)
        iron_mi.fit(bagel / "train", tmp_path, progress=False)
    result = iron_mi.load(tmp_path)
    result.model.sdf.floor.copy_(torch.tensor([1, 0, 0, -0.45, 0]))
    result.save()
    iron_mi.fit(bagel / "train", tmp_path, progress=False)
    assert re.search(r"poor fit:.* pixels uncovered", (tmp_path / "report.html").read_text())
