"""The run folder of `--preset fine`. Nothing here is trained for long enough to be judged."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

import iron_mi
from iron_mi.capture import write_iron_layout
from iron_mi.capture.kept_folder import keep_folder
from iron_mi.cli.run_summary import summarise_run
from iron_mi.fitting import job, session
from iron_mi.runs.folder import RunFolder
from iron_mi.training import trainer
from iron_mi.training.presets import PRESETS


def interrupt(*_, **__):
    raise KeyboardInterrupt


def contents(run):
    files = (path for path in run.rglob("*") if path.is_file() and "refinement" not in path.relative_to(run).parts)
    return {path: path.read_bytes() for path in files if path.name != ".lock"}


@pytest.fixture
def fit(variant, bagel, tmp_path, monkeypatch, shrink):
    shrink(0, 8)
    small, refines = PRESETS["default"], PRESETS["fine"].refines
    monkeypatch.setitem(PRESETS, "fine", replace(small, refines=refines, max_pixels=None))
    monkeypatch.setattr(trainer, "CHECKPOINT_SECONDS", 0)
    return lambda **flags: iron_mi.fit(bagel / "train", tmp_path, progress=False, **flags)


@pytest.fixture
def problems(monkeypatch):
    """The step at which each training began, with its photographs' size and its shape at that time."""
    begun, run = [], trainer.Trainer.run

    def noted(self, *arguments):
        points = torch.linspace(-0.8, 0.8, 16, device=self.problem.model.device).expand(3, -1)
        size, shape = int(self.problem.pixels.size.max()), self.problem.model.sdf.distance(points).detach()
        begun.append((sum(self.position.steps), size, shape))
        run(self, *arguments)

    monkeypatch.setattr(trainer.Trainer, "run", noted)
    return begun


def test_a_finished_fit_stays_whole_until_its_refinement_is(fit, problems, bagel, tmp_path, monkeypatch):
    first = fit(options=iron_mi.CaptureOptions(max_pixels=48 * 48))
    (tmp_path / "asset/mine.txt").write_text("kept")
    before = contents(tmp_path)
    with pytest.raises(iron_mi.InputError, match="a finished fit with other photographs"):
        fit(preset="fine", options=iron_mi.CaptureOptions(transfer="linear"))
    with pytest.raises(iron_mi.InputError, match="other holdout"):
        fit(preset="fine", holdout=4)
    assert not (tmp_path / "refinement").exists()

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(session, "preview", interrupt)  # after the first round
        fit(preset="fine", seed=1)
    with pytest.raises(iron_mi.InputError, match=r"other seed.*delete that folder"):
        fit(preset="fine")
    assert contents(tmp_path) == before and "unfinished refinement" in summarise_run(tmp_path).rows["Preset"]

    result = fit(preset="fine", seed=1)
    (_, small, _), (begun, large, shape), (resumed, *_) = problems
    points = torch.linspace(-0.8, 0.8, 16, device=shape.device).expand(3, -1)
    np.testing.assert_allclose(shape.cpu(), first.model.sdf.distance(points).detach().cpu(), atol=1e-3)
    assert small <= 48 < large and begun < resumed
    assert result.path == first.path and result.path.read_bytes() != before[first.path]
    assert iron_mi.load(tmp_path / "asset").notes.training == iron_mi.load(tmp_path).notes.training
    assert (tmp_path / "asset/mine.txt").exists() and not (tmp_path / "refinement").exists()
    assert all(path.read_bytes() != before[path] for path in (tmp_path / "report.html", tmp_path / "metrics.json"))
    with pytest.raises(iron_mi.InputError, match="it holds a finished fit\\."):
        fit(preset="fine", seed=1)


def test_in_a_fresh_folder_the_first_fit_is_neither_exported_nor_repeated(fit, problems, tmp_path, monkeypatch):
    """It is fitted on whole photographs, as by an earlier release."""
    given, options, small = [], iron_mi.CaptureOptions(max_pixels=48 * 48), PRESETS["default"]
    monkeypatch.setattr(session, "continued", lambda *arguments: interrupt(given.append(arguments[7])))
    monkeypatch.setitem(PRESETS, "default", replace(small, surface=replace(small.surface, steps=0)))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(job.Job, "_may_crop", lambda *_: False)
        fit(preset="fine", options=options)
    with pytest.raises(KeyboardInterrupt):
        fit(preset="fine", options=options)
    assert "windows" not in (tmp_path / "fit.json").read_text() and len(given[1].frames) == 20
    assert len(problems) == 1 and len(iron_mi.load(tmp_path).notes.views) == 20
    assert not (tmp_path / "asset").exists() and not (tmp_path / "report.html").exists()

    def other_shots(*_, workspace, **__):
        keep_folder(workspace / "sfm/stamp", b"other", "the solved cameras", lambda _: pytest.fail("solved anew"))

    keep_folder(tmp_path / "sfm/stamp", b"these", "the solved cameras", lambda _: None)
    monkeypatch.setattr(job.captures, "read_capture", other_shots)
    with pytest.raises(iron_mi.InputError, match="holds the solved cameras of a fit with other input"):
        fit(preset="fine")


def test_the_next_fit_completes_a_move_that_was_interrupted(tmp_path):
    (tmp_path / "refinement").mkdir()
    for folder, preset in (tmp_path, "default"), (tmp_path / "refinement", "fine"):
        (folder / "fit.json").write_text(json.dumps({"preset": preset, "finished": True}))
        (folder / "report.html").write_text(preset)
    with pytest.raises(iron_mi.InputError, match="finished fit"):
        RunFolder(tmp_path, overwrite=False)
    assert (tmp_path / "report.html").read_text() == json.loads((tmp_path / "fit.json").read_text())["preset"] == "fine"
    assert not (tmp_path / "refinement").exists()


def test_a_fit_of_format_version_1_is_not_refined(root):
    with pytest.raises(iron_mi.InputError, match="cannot be refined"):
        RunFolder(root / "tests/data/unfinished1/run", overwrite=False, refining=True)


@pytest.mark.parametrize(("error", "left"), [(1.0, 0.04), (1.15, 0.075)])
def test_a_wrong_focal_length_is_refined_and_a_right_one_kept(
    variant, bagel, tmp_path, monkeypatch, shrink, error, left
):
    """The cameras are as much too far away. Half of that moves the rim of these small pictures by half a pixel."""
    shrink(60, 400)
    small = PRESETS["default"]
    monkeypatch.setitem(PRESETS, "default", replace(small, surface=replace(small.surface, zoom_rate=6e-3)))
    capture = iron_mi.read_capture(bagel / "train")
    shutil.copytree(bagel / "train/image", tmp_path / "capture/image")
    views = []
    for view in capture.views:
        pose = view.camera.camera_to_world.copy()
        pose[:3, 3] -= pose[:3, 2] * ((capture.centre - pose[:3, 3]) @ pose[:3, 2]) * (error - 1)
        camera = replace(view.camera, K=view.camera.K * (error, error, 1), camera_to_world=pose)
        views.append(replace(view, camera=camera))
    write_iron_layout(tmp_path / "capture", views)
    fitted = iron_mi.fit(tmp_path / "capture", tmp_path / "run", progress=False).notes.views[0].camera
    assert fitted.K[0, 0] == pytest.approx(capture.views[0].camera.K[0, 0], rel=left)
