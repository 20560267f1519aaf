"""The main job: photographs in, and a reconstruction, an asset and a report out."""

from __future__ import annotations

import math
import os
import shutil
import time
from contextlib import suppress
from copy import deepcopy
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from iron_mi import capture as captures
from iron_mi.backend import activate, serial_drjit, serial_torch, torch_device
from iron_mi.capture import Capture, CaptureOptions, Photographs
from iron_mi.capture.inputs import Inputs, as_paths
from iron_mi.capture.options import DEFAULT_SEGMENTER
from iron_mi.capture.pictures.frames import in_frame_of
from iron_mi.errors import FitError, InputError
from iron_mi.evaluation.review import Findings, review
from iron_mi.evaluation.scores import evaluate
from iron_mi.evaluation.simulate import photograph_scene
from iron_mi.fields.storage import save_model
from iron_mi.notes import FittedView, Notes, Training
from iron_mi.pictures import write_png
from iron_mi.progress import Reporter, reporting
from iron_mi.reconstruction import Reconstruction
from iron_mi.runs.checkpoint import CheckpointFile
from iron_mi.runs.folder import RunFolder, locked
from iron_mi.runs.identity import digest, input_identity
from iron_mi.runs.preview import preview
from iron_mi.runs.reading import Reading
from iron_mi.runs.thumbnails import write_thumbnails
from iron_mi.silhouettes.find import find_silhouettes
from iron_mi.silhouettes.model import Silhouettes
from iron_mi.silhouettes.overview import write_overview
from iron_mi.training.alignment import align
from iron_mi.training.duration import paper_on_cpu
from iron_mi.training.preparation import prepare
from iron_mi.training.presets import PRESETS, Preset, Settings
from iron_mi.training.randomness import seeded
from iron_mi.training.scene.outliers import ViewErrors
from iron_mi.training.stages.base import Stage
from iron_mi.training.stages.surface import SurfaceStage
from iron_mi.training.trainer import Trainer

PREVIEW_SECONDS = 20.0
MLP_PREVIEW_STEPS = 400
"""The fewest between previews of MLPs. One costs some forty steps of stage 1, which for `paper` is minutes of a CPU."""
MIN_TRAINING = 0.3
"""The share of a time limit that training gets even if solving the cameras has used it all."""


def fit(
    input: Inputs,
    output: str | os.PathLike[str] = "run",
    *,
    preset: Preset = "default",
    minutes: float | None = None,
    seed: int = 0,
    holdout: int = 0,
    edges: bool = True,
    direct_only: bool = False,
    overwrite: bool = False,
    options: CaptureOptions | None = None,
    progress: bool = True,
    metals: bool = True,
    keep_support: bool = False,
) -> Reconstruction:
    """Fit a capture folder, a camera file or a Mitsuba scene, or resume doing so, in the folder `output`.

    Args:
        input: May also be a list of videos, photographs and folders of them, in shooting order.
        preset: `draft` is quick. `paper` is the paper's networks and schedule, for a GPU, and `mlp` is that method
            scaled to a CPU.
        minutes: Fit the whole job into about this long, instead of taking the preset's steps.
        holdout: Keep every K-th photograph out of the fit, and score against those.
        edges: Edge sampling; off is the paper's ablation.
        direct_only: The paper's light model, without inter-reflection.
        overwrite: Discard what `output` holds of an earlier fit.
        options: How to read the cameras and photographs.
        progress: Show progress on standard error.
        metals: Let parts of the object be metal.
        keep_support: Keep what the object stands on, as far as the bounds reach.
    """
    if preset not in PRESETS:
        raise InputError("--preset", f"there is no preset {preset!r}", f"Choose from {', '.join(PRESETS)}.")
    settings = PRESETS[preset]
    max_depth = 2 if direct_only else settings.surface.max_depth
    surface = replace(settings.surface, edges=edges, max_depth=max_depth)
    settings = replace(settings, surface=surface, fields=replace(settings.fields, metals=metals))
    with reporting(progress) as report:
        job = Job(
            input,
            options or CaptureOptions(),
            settings,
            Choices(preset, minutes, seed, holdout),
            keep_support,
            report,
        )
        return job.run(Path(output).absolute(), overwrite)


class Choices(NamedTuple):
    """What a resumed fit must be told again."""

    preset: Preset
    minutes: float | None
    seed: int
    holdout: int


def _bounds_of(capture: Capture) -> list[float]:
    return [*map(float, capture.centre), float(capture.radius)]


class Job:
    def __init__(
        self, inputs: Inputs, options: CaptureOptions, settings: Settings, choices: Choices, keep_support: bool,
        report: Reporter,
    ) -> None:  # fmt: skip
        self.started = time.monotonic()
        if choices.minutes is not None and not 0 < choices.minutes < math.inf:
            raise InputError("--minutes", f"{choices.minutes} is not a duration", "Give a positive number.")
        if choices.holdout < 0 or choices.holdout == 1:
            raise InputError("--holdout", f"{choices.holdout} leaves nothing to fit", "Give 2 or more, or 0 for none.")
        self.inputs = as_paths(inputs)
        if missing := next((path for path in self.inputs if not path.exists()), None):
            raise InputError(missing, "there is no such file or folder", "Give a capture, a camera file or a scene.")
        self.options, self.settings, self.choices = options, settings, choices
        self.keep_support, self.report = keep_support, report

    def run(self, output: Path, overwrite: bool) -> Reconstruction:
        activate()
        with locked(output):
            folder = RunFolder(output, overwrite)
            if self.choices.preset == "paper" and torch_device().type == "cpu":
                self.report(f"Warning: {paper_on_cpu()}")
            simulated = len(self.inputs) == 1 and captures.is_synthetic_scene(self.inputs[0])
            source = self._photograph(folder) / "train" if simulated else self.inputs
            capture = self._as_begun(
                folder,
                captures.read_capture(source, self.options, workspace=output, log=self.report, progress=self.report),
            )
            earlier, max_pixels = folder.earlier(), self.options.max_pixels or self.settings.max_pixels
            may_crop = self.settings.silhouettes and (earlier is None or earlier.boxes is not None)
            reading = Reading(capture, self.options, max_pixels, may_crop)
            captures.check_fit_ready(capture, reading.whole)
            warnings = captures.diagnose(capture, reading.whole)
            if self.keep_support and capture.support is None:
                warnings.append("There is no support to keep: none was found under the object.")
            for warning in warnings:
                self.report(f"Warning: {warning}")
            identity = self._identity(capture, reading.whole) | {"max_pixels": max_pixels if reading.crops else None}
            if caveat := folder.begin(identity):
                self.report(f"Warning: {caveat}")
            write_thumbnails(folder.thumbnails, capture, reading.whole)
            capture = self._find_object(folder, capture, reading)
            photographs, silhouettes = reading.load(max_pixels)

            with serial_torch(self.settings.fields.kind == "grid"):
                findings = self._reconstruct(folder, capture, photographs, silhouettes, warnings)
            if findings.verdict.failure is None:
                findings.result.export(folder.asset, progress=self.report)
                if simulated:
                    findings.metrics |= evaluate(findings.result, folder.capture)
            findings.write(folder, seconds=time.monotonic() - self.started)
            for warning in findings.warnings[len(warnings) :]:
                if warning != findings.verdict.sentence:
                    self.report(f"Warning: {warning}")
            if findings.verdict.failure is not None:
                raise FitError(f"{findings.verdict.failure} No asset was exported; see {folder.report}.")
            folder.finish()
            self.report(findings.verdict.sentence)
        return findings.result

    def _as_begun(self, folder: RunFolder, capture: Capture) -> Capture:
        """An unfinished fit keeps its bounds and its fields, which another release may have chosen."""
        if (earlier := folder.earlier()) is None:
            return capture
        self.settings = replace(self.settings, fields=replace(earlier.fields, metals=self.settings.fields.metals))
        centre = earlier.centre if self.options.centre is None else capture.centre
        radius = earlier.radius if self.options.radius is None else capture.radius
        support = capture.support if earlier.fields.materials == "general" else None
        return replace(capture, centre=centre, radius=radius, support=support)

    def _split(self, capture: Capture) -> tuple[list[int], list[int]]:
        """The views that are fitted, and those that are held out."""
        everything, holdout = range(len(capture.views)), self.choices.holdout
        held = list(everything[::holdout]) if holdout else []
        return [index for index in everything if index not in held], held

    def _find_object(self, folder: RunFolder, capture: Capture, reading: Reading) -> Capture:
        """The capture in the bounds that its silhouettes give, unless those are the user's or an unfinished fit's."""
        if not self.settings.silhouettes:
            return capture
        views, _ = self._split(capture)
        found = find_silhouettes(capture, reading.whole, views, self.options, folder.masks, self.report)
        folder.silhouettes.unlink(missing_ok=True)
        write_overview(folder.silhouettes, capture, reading.whole, found, views)
        if found.bounds and not folder.is_resumed and self.options.centre is None and self.options.radius is None:
            radius = max(found.bounds.radius, capture.radius * self.keep_support)  # which needs room round the foot
            capture = replace(capture, centre=found.bounds.centre, radius=radius, bounds_from="the silhouettes")
            folder.note(bounds=_bounds_of(capture))
        reading.frame(folder, capture, found, views, self.report)
        return capture

    def _reconstruct(
        self, folder: RunFolder, capture: Capture, photographs: Photographs, silhouettes: Silhouettes,
        warnings: list[str],
    ) -> Findings:  # fmt: skip
        views, held = self._split(capture)
        if folder.reconstruction.exists():
            result = Reconstruction(folder.reconstruction)
            flash = [view.flash for view in result.notes.views]
            stage = align(result.model, capture, photographs, silhouettes, views, self.settings, flash)
            stage.problem.trusted[[place for place, view in enumerate(result.notes.views) if view.left_out]] = False
            stage.problem.flash_share.fill_(result.notes.flash_share)
            errors = stage.view_errors()
        else:
            stage, errors = self._train(folder, capture, photographs, silhouettes, views)
        self.report("Scoring", 0)
        return review(
            Reconstruction(folder.reconstruction),
            stage,
            errors,
            capture,
            photographs,
            silhouettes,
            held,
            self.settings,
            warnings,
        )

    def _photograph(self, folder: RunFolder) -> Path:
        """Simulate a capture of the scene, or find the one that an interrupted fit made of it."""
        (scene,) = self.inputs
        stamp, wanted = folder.capture / "scene.sha256", digest(scene.read_bytes())
        if stamp.exists() and stamp.read_text() == wanted and not folder.overwrite:
            return folder.capture
        if folder.capture.exists() and not (stamp.exists() and folder.overwrite):
            cause = "it is not a simulated capture of this scene"
            raise InputError(folder.capture, cause, "Choose another folder with -o, or use --overwrite.")
        fresh = folder.path / ".partial-capture"
        shutil.rmtree(fresh, ignore_errors=True)
        photograph_scene(scene, fresh, progress=lambda fraction: self.report("Photographing", fraction))
        (fresh / stamp.name).write_text(wanted)
        shutil.rmtree(folder.capture, ignore_errors=True)
        return fresh.rename(folder.capture)

    def _identity(self, capture: Capture, photographs: Photographs) -> dict[str, Any]:
        chosen: dict[str, Any] = {
            "bounds": _bounds_of(capture),
            "settings": asdict(self.settings),
        } | self.choices._asdict()
        segmenter = None if self.options.segmenter == DEFAULT_SEGMENTER else self.options.segmenter
        return chosen | {"segmenter": segmenter, "object": self.options.object} | input_identity(photographs)

    def _train(
        self, folder: RunFolder, capture: Capture, photographs: Photographs, silhouettes: Silhouettes, views: list[int]
    ) -> tuple[SurfaceStage, ViewErrors]:
        self.report("Preparing", 0)
        with seeded(self.choices.seed):
            problem = prepare(capture, photographs, silhouettes, views, self.settings)
            trainer = Trainer(problem, self.settings, self.choices.seed, CheckpointFile(folder.checkpoint))
        if trainer.fraction_done:
            self.report(f"Resuming at {trainer.fraction_done:.0%}.")
        shown, shown_step = -math.inf, sum(trainer.position.steps)
        has_mlps = self.settings.fields.kind == "paper"

        def show(stage: Stage) -> None:
            with suppress(InputError, OSError):  # a picture viewer may be holding it
                write_png(folder.preview, preview(stage))

        def after_round(stage: Stage) -> None:
            nonlocal shown, shown_step
            self.report("Fitting", trainer.fraction_done)
            step = sum(trainer.position.steps)
            if time.monotonic() - shown > PREVIEW_SECONDS and abs(step - shown_step) >= MLP_PREVIEW_STEPS * has_mlps:
                show(stage)
                shown, shown_step = time.monotonic(), step

        with serial_drjit(has_mlps):
            trainer.run(self._training_seconds(trainer), after_round)
        stage = trainer.surface_stage()
        errors, model = stage.view_errors(), problem.model
        model.notes = self._notes(capture, trainer, errors).to_json()
        if problem.support is not None:
            model = deepcopy(model)
            model.lighting.set_room(problem.support.in_room(model))  # for renders, which lack the support
            if self.keep_support:
                problem.support.join(model)
        save_model(model, folder.reconstruction)
        show(stage)
        return stage, errors

    def _notes(self, capture: Capture, trainer: Trainer, errors: ViewErrors) -> Notes:
        problem, settings, position = trainer.problem, self.settings, trainer.position
        names, refined = [capture.views[index].name for index in problem.pixels.views], problem.rig.refined()
        cameras = list(map(partial(in_frame_of, problem.pixels.photographs), problem.pixels.views, refined))
        columns = problem.rig.gains().T, errors.error, errors.uncovered, ~problem.trusted, problem.rig.fired > 0
        views = tuple(map(FittedView, names, cameras, *(column.tolist() for column in columns)))
        sizes = settings.surface.max_depth, settings.mesh_resolution, settings.faces, settings.texture_size
        training = Training(position.steps, position.seconds, position.losses, position.recoveries)
        up = np.asarray(captures.up_direction(capture), float)
        setting = capture.support, self.keep_support, capture.origin, problem.flash_share.item()
        return Notes(up, cameras[0], *sizes, views, training, *setting)

    def _training_seconds(self, trainer: Trainer) -> float | None:
        """What `minutes` leaves after the work already done, here or before an interruption, and the export."""
        if self.choices.minutes is None:
            return None
        total = 60 * self.choices.minutes
        spent = time.monotonic() - self.started + sum(trainer.position.seconds)
        least = MIN_TRAINING * total * (1 - trainer.fraction_done)
        return max(total - spent - self.settings.finishing_seconds, least)
