"""The loop that runs the two stages, keeps checkpoints and recovers from breakdowns."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from iron_mi.errors import FitError
from iron_mi.runs.checkpoint import load_checkpoint, save_checkpoint
from iron_mi.training.edits.ground_contact import mend_footing
from iron_mi.training.init.materials import adopt_survey
from iron_mi.training.optim.optimiser import Optimiser
from iron_mi.training.randomness import seeded
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.scene import Studio
from iron_mi.training.stages.surface import SurfaceStage
from iron_mi.training.stages.volume import VolumeStage
from iron_mi.training.tuning import schedule as tuning
from iron_mi.training.tuning.settings import between

CHECKPOINT_SECONDS = 60.0
MAX_RECOVERIES = 2
STAGES = VolumeStage, SurfaceStage


@dataclass
class Position:
    """How far a fit has come."""

    stage: int = 0
    step: int = 0
    progress: float = 0.0
    """Through the stage, from 0 to 1."""
    seconds: list[float] = field(default_factory=lambda: [0.0, 0.0])
    steps: list[int] = field(default_factory=lambda: [0, 0])
    losses: list[list[float]] = field(default_factory=lambda: [[], []])
    """Per stage, a running mean at each hundredth of it."""
    recoveries: int = 0
    stocktaking: float = -1.0
    """The stage plus the progress up to which surveys and audits have run."""


class Trainer:
    stage: VolumeStage | SurfaceStage

    def __init__(self, problem: Problem, seed: int = 0, checkpoint: Path | None = None) -> None:
        self.problem, self.seed, self.checkpoint = problem, seed, checkpoint
        self.optimiser, self.position = Optimiser(problem), Position()
        if checkpoint is not None and checkpoint.exists():
            self.position = Position(**load_checkpoint(checkpoint, self.optimiser))
        else:
            problem.guess()
        self.studio = Studio(problem)
        pixels = int(problem.pixels.size.prod(0).sum())
        volume = problem.settings.volume
        self.planned = (
            round(volume.steps * (volume.hull_share if problem.outlined else 1)),
            problem.settings.surface.steps_for(pixels),
        )
        first = tuning.VOLUME_SHARE if all(self.planned) else float(not self.planned[1])
        self.shares = first, 1 - first
        """Of the time."""

    @property
    def fraction_done(self) -> float:
        stage = min(self.position.stage, 1)
        return sum(self.shares[:stage]) + self.shares[stage] * self.position.progress

    def run(self, seconds: float | None = None, after_step: Callable[[Trainer], None] | None = None) -> None:
        """Train to the end: for the planned steps, or for as many as fit in `seconds` from now."""
        deadline = None if seconds is None else time.monotonic() + seconds
        while self.position.stage < len(STAGES):
            try:
                self._run_stage(deadline, after_step)
            except FitError as error:
                self._recover(error)

    def surface_stage(self) -> SurfaceStage:
        """To render the finished fit with, even if that stage took no steps."""
        if not isinstance(stage := getattr(self, "stage", None), SurfaceStage):
            stage = SurfaceStage(self.studio, self.optimiser)
        stage.follow_surface()
        return stage

    def _check(self) -> None:
        if not all(math.isfinite(weights.detach().sum()) for weights in self.problem.parameters()):
            raise FitError("the weights are no longer finite")

    def save(self) -> None:
        if self.checkpoint is not None:
            self._check()
            save_checkpoint(self.checkpoint, self.optimiser, asdict(self.position))

    def _run_stage(self, deadline: float | None, after_step: Callable[[Trainer], None] | None) -> None:
        position = self.position
        index, clock, saved = position.stage, time.monotonic(), time.monotonic()
        if self.planned[index]:
            self.stage = STAGES[index](self.studio, self.optimiser)
        mean = None
        while self.planned[index] and position.progress < 1 - 1e-9:
            with seeded(hash((self.seed, position.recoveries, index, position.step))):
                self._take_stock()
                loss = self.stage.round(position.step, position.progress)
            if not math.isfinite(loss):
                raise FitError("the loss is not finite")
            mean = loss if mean is None else mean + (1 - tuning.CURVE_MEMORY) * (loss - mean)
            now = time.monotonic()
            spent, clock = now - clock, now
            position.step += self.problem.settings.round_steps
            position.steps[index], position.seconds[index] = position.step, position.seconds[index] + spent
            advance = self.problem.settings.round_steps / self.planned[index] * self._pace()
            if deadline is not None:
                advance = (1 - self.fraction_done) * spent / max(deadline - now + spent, spent) / self.shares[index]
            position.progress = min(position.progress + advance, 1.0)
            curve = position.losses[index]
            curve += [mean] * (int(position.progress * tuning.CURVE_POINTS) - len(curve))
            if now - saved > CHECKPOINT_SECONDS:
                self.save()
                saved = now
            if after_step is not None:
                after_step(self)
        if index == 0 and self.planned[0]:
            self.problem.rig.forget_small_moves(self.problem.settings.volume.pose_noise)
            self.problem.return_to_hull()
            mend_footing(self.studio)
            self.problem.confine()
        position.stage, position.step, position.progress = index + 1, 0, float(index + 1 == len(STAGES))
        if position.stage < len(STAGES):
            self.save()
        else:
            self._check()

    def _pace(self) -> float:
        """Stage 2 hurries through its rates while the error is small, and once it has stopped falling."""
        position, settings = self.position, self.problem.settings.surface
        curve = np.maximum(position.losses[1][-tuning.CONVERGENCE_POINTS :], 1e-9)
        if position.stage == 0 or not len(curve):
            return 1.0
        if len(curve) == tuning.CONVERGENCE_POINTS and position.step >= settings.fewest_steps:
            slope = np.polyfit(np.arange(len(curve)) / tuning.CURVE_POINTS, np.log(curve), 1)[0]
            if -slope < settings.least_gain:
                return settings.hurry
        smallness = between(settings.small_error, position.progress) / curve[-1]
        return float(np.clip(settings.ease * smallness, 1, settings.ease))

    def _take_stock(self) -> None:
        """Run the surveys and audits that have come due."""
        problem, position = self.problem, self.position
        now = position.stage + position.progress

        def is_due(marks: tuple[float, ...]) -> bool:
            return any(position.stocktaking < mark <= now for mark in marks)

        if is_due(tuning.FOOTINGS) and mend_footing(self.studio):
            self.stage.follow_surface()
        if is_due(tuning.SURVEYS[problem.outlined]):
            self.studio.follow_surface()
            adopt_survey(self.studio, repaint=position.stocktaking < 1)
        if problem.settings.audit and is_due(tuning.AUDITS):
            problem.trusted.copy_(~self.stage.audit().disagreeing())
        if isinstance(self.stage, VolumeStage) and is_due(tuning.SEARCHES[problem.outlined]):
            self.stage.search()
        position.stocktaking = now

    def _recover(self, error: FitError) -> None:
        """Go back to the last checkpoint and try other random numbers."""
        recoveries = self.position.recoveries + 1
        if self.checkpoint is None or not self.checkpoint.exists() or recoveries > MAX_RECOVERIES:
            raise FitError(
                f"The fit broke down: {error}. Most likely the cameras do not match the photographs, or the "
                "object is outside the bounds. Check both with `iron-mi inspect`."
            ) from error
        self.position = Position(**load_checkpoint(self.checkpoint, self.optimiser) | {"recoveries": recoveries})
        self.studio.shape.forget_grid()
