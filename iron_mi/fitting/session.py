"""Training in a run folder: from a first problem to a saved reconstruction, with checkpoints and previews."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch

from iron_mi.backend import serial_drjit, serial_torch
from iron_mi.capture import Capture, Photographs, up_direction
from iron_mi.capture.pictures.frames import in_frame_of, in_window_of
from iron_mi.errors import InputError
from iron_mi.evaluation.review import Findings, review
from iron_mi.fields.storage import save_model
from iron_mi.fitting.choices import Choices
from iron_mi.notes import FittedView, Notes, Training
from iron_mi.pictures import write_png
from iron_mi.progress import Reporter
from iron_mi.reconstruction import Reconstruction
from iron_mi.runs.checkpoint import CheckpointFile
from iron_mi.runs.folder import RunFolder
from iron_mi.runs.preview import preview
from iron_mi.silhouettes.model import Silhouettes
from iron_mi.training.alignment import align
from iron_mi.training.asset_sizes import asset_sizes
from iron_mi.training.preparation import prepare
from iron_mi.training.presets import Settings
from iron_mi.training.randomness import seeded
from iron_mi.training.refinement import continued
from iron_mi.training.scene.outliers import ViewErrors
from iron_mi.training.scene.problem import Problem
from iron_mi.training.stages.base import Stage
from iron_mi.training.stages.surface import SurfaceStage
from iron_mi.training.trainer import Trainer

PREVIEW_SECONDS = 20.0
MLP_PREVIEW_STEPS = 400
"""The fewest between previews of MLPs. One costs some forty steps of stage 1, which for `paper` is minutes of a CPU."""
MIN_TRAINING = 0.3
"""The share of a time limit that training gets even if solving the cameras has used it all."""


@dataclass(frozen=True)
class Session:
    folder: RunFolder
    capture: Capture
    photographs: Photographs
    silhouettes: Silhouettes
    settings: Settings
    choices: Choices
    keep_support: bool
    started: float
    """When the whole job began, by `time.monotonic`."""
    report: Reporter
    warnings: list[str]
    """About the input."""
    start: Path | None = None
    """The reconstruction that is refined."""

    @property
    def views(self) -> list[int]:
        return self.choices.split(len(self.capture.views))[0]

    def reviewed(self) -> Findings:
        """After training, unless that is over."""
        with serial_torch(self.settings.fields.kind == "grid"):
            stage, errors = self._trained() if self.folder.reconstruction.exists() else self.train()
            self.report("Scoring", 0)
            result, held = Reconstruction(self.folder.reconstruction), self.choices.split(len(self.capture.views))[1]
            pictures = self.capture, self.photographs, self.silhouettes
            return review(result, stage, errors, *pictures, held, self.settings, self.warnings)

    def _trained(self) -> tuple[SurfaceStage, ViewErrors]:
        result = Reconstruction(self.folder.reconstruction)
        flash = [view.flash for view in result.notes.views]
        stage = align(result.model, self.capture, self.photographs, self.silhouettes, self.views, self.settings, flash)
        stage.problem.trusted[[place for place, view in enumerate(result.notes.views) if view.left_out]] = False
        stage.problem.flash_share.fill_(result.notes.flash_share)
        return stage, stage.view_errors()

    def _first_problem(self) -> Problem:
        given = self.capture, self.photographs, self.silhouettes, self.views, self.settings
        if self.start is None:
            return prepare(*given)
        start = Reconstruction(self.start)
        notes = start.notes
        fitted = zip(self.views, notes.views, strict=True)
        cameras = [in_window_of(self.photographs, index, view.camera) for index, view in fitted]
        rows = ((view.gain, not view.left_out, view.flash) for view in notes.views)
        gains, trusted, fired = (torch.tensor(column, device=start.model.device) for column in zip(*rows, strict=True))
        return continued(start.model, cameras, gains, trusted, fired, notes.flash_share, *given)

    def train(self) -> tuple[SurfaceStage, ViewErrors]:
        self.report("Preparing", 0)
        with seeded(self.choices.seed):
            problem = self._first_problem()
            trainer = Trainer(problem, self.settings, self.choices.seed, CheckpointFile(self.folder.checkpoint))
        if trainer.fraction_done:
            self.report(f"Resuming at {trainer.fraction_done:.0%}.")
        shown, shown_step = -math.inf, sum(trainer.position.steps)
        has_mlps = self.settings.fields.kind == "paper"

        def show(stage: Stage) -> None:
            with suppress(InputError, OSError):  # a picture viewer may be holding it
                write_png(self.folder.preview, preview(stage))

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
        model.notes = self._notes(trainer, errors).to_json()
        if problem.support is not None:
            model = deepcopy(model)
            model.lighting.set_room(problem.support.in_room(model))  # for renders, which lack the support
            if self.keep_support:
                problem.support.join(model)
        save_model(model, self.folder.reconstruction)
        show(stage)
        return stage, errors

    def _notes(self, trainer: Trainer, errors: ViewErrors) -> Notes:
        capture, problem, settings, position = self.capture, trainer.problem, self.settings, trainer.position
        names, refined = [capture.views[index].name for index in problem.pixels.views], problem.rig.refined()
        cameras = list(map(partial(in_frame_of, self.photographs), problem.pixels.views, refined))
        columns = problem.rig.gains().T, errors.error, errors.uncovered, ~problem.trusted, problem.rig.fired > 0
        views = tuple(map(FittedView, names, cameras, *(column.tolist() for column in columns)))
        sizes = settings.surface.max_depth, *asset_sizes(problem.model.detail, settings)
        training = Training(position.steps, position.seconds, position.losses, position.recoveries)
        up = np.asarray(up_direction(capture), float)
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
