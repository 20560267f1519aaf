"""The loop that runs the two stages and the edits between their rounds, and recovers from breakdowns."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

from iron_mi.errors import FitError
from iron_mi.training.detail.evidence import shading_error
from iron_mi.training.detail.fit import add_detail
from iron_mi.training.edits.hull_restoration import HullRestoration, is_largely_metal
from iron_mi.training.edits.integration import Integration
from iron_mi.training.edits.snapping import Snapping
from iron_mi.training.edits.stereo_carving import StereoCarving
from iron_mi.training.fading import faded, trust_in
from iron_mi.training.init.lights import initialise_lights
from iron_mi.training.init.materials import initialise_materials
from iron_mi.training.optim.optimiser import Optimiser
from iron_mi.training.pace import CURVE_POINTS
from iron_mi.training.preparation import initialise
from iron_mi.training.presets import Settings
from iron_mi.training.randomness import seeded
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.scene import TrainingScene
from iron_mi.training.shortfall import want_of_steps
from iron_mi.training.stages.base import Stage
from iron_mi.training.stages.surface import SurfaceStage
from iron_mi.training.stages.volume import VolumeStage, plan_for

STAGES = 2
CHECKPOINT_SECONDS = 60.0
MAX_RECOVERIES = 2
VOLUME_SHARE, DETAIL_SHARE = 0.22, 0.25
"""Of a fit's time, for the progress bar and a time limit."""
CURVE_MOMENTUM = 0.9
"""Of the running mean in a stage's curve of errors. A single round's error depends on its tiles."""
MIRROR_RATE = 0.002
"""The most that the shape's learning rate starts at, for metal without a flash. The hull places that better."""
CHECK_INPUT = (
    "Most likely the cameras do not match the photographs, or the object is outside the bounds. "
    "Check both with `iron-mi inspect`."
)


@dataclass(frozen=True)
class Schedule:
    """When each task runs, as the stage's index plus its progress."""

    materials: tuple[float, ...] = 0.0, 1.0, 1.3
    """The last has the best normals, and keeps the colours."""
    outliers: tuple[float, ...] = 0.2, 0.6, 1.1, 1.5
    stereo: tuple[float, ...] = 0.0, 0.4
    anchors: tuple[float, ...] = 1.0, 1.15, 1.45
    snaps: tuple[float, ...] = 1.0, 1.45
    """Among the times of the anchors."""
    integration: tuple[float, ...] = ()
    """Early, since it finds large forms and descent the steps and creases. Only under a flash."""


WITHOUT_HULL = Schedule(materials=(0.25, 1.0, 1.3), stereo=(0.0, 0.5))
REFINING = Schedule(materials=(), outliers=(), stereo=(), anchors=(1.0, 1.15, 1.5), snaps=(), integration=(1.0, 1.15))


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
    scheduled: float = -1.0
    """The time up to which the tasks of the `Schedule` have run."""


class Checkpoint(Protocol):
    def save(self, optimiser: Optimiser, position: Position) -> None: ...

    def load(self, optimiser: Optimiser) -> Position | None:
        """Put the optimiser and its problem in the saved state. None if nothing has been saved."""


class Trainer:
    def __init__(
        self, problem: Problem, settings: Settings, seed: int = 0, checkpoint: Checkpoint | None = None
    ) -> None:
        self.problem, self.settings, self.seed, self.checkpoint = problem, settings, seed, checkpoint
        self.optimiser, self.schedule = Optimiser(problem), Schedule() if problem.kind.silhouettes else WITHOUT_HULL
        if settings.refines:
            self.schedule = REFINING
        if (saved := self._load()) is None and not settings.refines:
            initialise(problem)
        self.position = saved or Position()
        self.scene = TrainingScene(problem, settings.surface.proxy_resolution)
        self.stage: Stage | None = None
        self.planned = (
            plan_for(problem.kind, settings.volume, settings.descent).steps,
            settings.pace.stretched(settings.surface.steps, int(problem.pixels.size.prod(0).sum())),
        )
        first = VOLUME_SHARE if all(self.planned) else float(not self.planned[1])
        self.shares = first, 1 - first - DETAIL_SHARE * settings.detail
        """Of the time."""
        self._detail_done = 0.0

    @property
    def fraction_done(self) -> float:
        stage = min(self.position.stage, 1)
        return sum(self.shares[:stage]) + self.shares[stage] * self.position.progress + DETAIL_SHARE * self._detail_done

    def run(self, seconds: float | None = None, after_round: Callable[[Stage], None] | None = None) -> None:
        """Train to the end: for the planned steps, or for as many as fit in `seconds` from now."""
        deadline = None if seconds is None else time.monotonic() + seconds
        while (index := self.position.stage) < STAGES:
            try:
                if self.planned[index]:
                    self.stage = self.new_stage(index)
                    self._run_stage(self.stage, deadline, after_round)
                self._end_stage()
            except FitError as error:
                self._recover(error)
        if self.settings.detail:
            self._add_detail(after_round)

    def _add_detail(self, after_round: Callable[[Stage], None] | None) -> None:
        """No checkpoint holds it, so a fit that is interrupted meanwhile solves for it again."""
        self.save()
        stage = self.surface_stage()

        def progress(fraction: float) -> None:
            self._detail_done = fraction
            if after_round is not None:
                after_round(stage)

        with seeded(self.seed):
            if self.problem.flash_share:  # descent misplaces relief that is finer than the grids
                Integration(self.noise, shading=False).apply(self.scene, self.optimiser)
                stage.follow_surface()
            add_detail(self.scene, self.settings.surface.pixel_filter, progress)

    @cached_property
    def noise(self) -> float:
        """Of the shading, in a fit that goes on from a finished one. Only the flash's tells the normals."""
        self.scene.open_levels()
        self.scene.update_proxy()
        return shading_error(self.scene) if self.problem.flash_share else math.inf

    def new_stage(self, index: int) -> Stage:
        shared, options = (self.scene, self.optimiser, self.settings.descent), self.settings.surface
        if not index:
            return VolumeStage(*shared, self.settings.volume)
        if not self.problem.flash_share:
            self.scene.update_proxy()
            if is_largely_metal(self.scene):
                options = replace(options, shape_rate=(min(options.shape_rate[0], MIRROR_RATE), options.shape_rate[1]))
        return SurfaceStage(*shared, faded(options, trust_in(self.noise)) if self.settings.refines else options)

    def surface_stage(self) -> SurfaceStage:
        """To render the finished fit with, even if that stage took no steps."""
        stage = self.stage if isinstance(self.stage, SurfaceStage) else self.new_stage(1)
        assert isinstance(stage, SurfaceStage)
        stage.follow_surface()
        return stage

    def _check(self) -> None:
        if not all(math.isfinite(weights.detach().sum()) for weights in self.problem.parameters()):
            raise FitError("the weights are no longer finite")

    def save(self) -> None:
        if self.checkpoint is not None:
            self._check()
            self.checkpoint.save(self.optimiser, self.position)

    def _load(self) -> Position | None:
        position = self.checkpoint.load(self.optimiser) if self.checkpoint else None
        # Version 1 could stop within a round.
        return position and replace(position, step=position.step - position.step % self.settings.descent.round_steps)

    def _run_stage(self, stage: Stage, deadline: float | None, after_round: Callable[[Stage], None] | None) -> None:
        position, steps = self.position, self.settings.descent.round_steps
        index, clock, saved, mean = position.stage, time.monotonic(), time.monotonic(), None
        curve = position.losses[index]
        while position.progress < 1 - 1e-9:
            with seeded(hash((self.seed, position.recoveries, index, position.step))):
                self._run_due_tasks(stage)
                loss = stage.round(position.step, position.progress)
            if not math.isfinite(loss):
                raise FitError("the loss is not finite")
            mean = loss if mean is None else mean + (1 - CURVE_MOMENTUM) * (loss - mean)
            now = time.monotonic()
            spent, clock = now - clock, now
            position.step += steps
            position.steps[index], position.seconds[index] = position.step, position.seconds[index] + spent
            if deadline is None:
                speed = self.settings.pace.speed(curve, position.step) if index else 1.0
                advance = steps / self.planned[index] * speed
            else:
                advance = (1 - self.fraction_done) * spent / max(deadline - now + spent, spent) / self.shares[index]
            position.progress = min(position.progress + advance, 1.0)
            curve += [mean] * (int(position.progress * CURVE_POINTS) - len(curve))
            if now - saved > CHECKPOINT_SECONDS:
                self.save()
                saved = now
            if after_round is not None:
                after_round(stage)

    def _end_stage(self) -> None:
        problem, position, index = self.problem, self.position, self.position.stage
        if index == 0 and self.planned[0]:
            problem.rig.reset_small_moves()
            HullRestoration().apply(self.scene, self.optimiser)
        position.stage, position.step, position.progress = index + 1, 0, float(index + 1 == STAGES)
        if position.stage < STAGES:
            self.save()
        else:
            self._check()

    def _run_due_tasks(self, stage: Stage) -> None:
        scene, position, schedule = self.scene, self.position, self.schedule
        now = position.stage + position.progress

        def is_due(times: tuple[float, ...]) -> bool:
            return any(position.scheduled < moment <= now for moment in times)

        stereo = self.settings.volume.stereo_blocks
        if is_due(schedule.integration) and self.problem.flash_share:
            Integration(self.noise).apply(scene, self.optimiser)
            stage.follow_surface()
        # Anchors are not saved, so a resumed fit measures them at once.
        if isinstance(stage, SurfaceStage) and stereo and (is_due(schedule.anchors) or stage.anchors.sweep is None):
            stage.follow_surface()
            sweep = stage.anchors.measure()
            if is_due(schedule.snaps) and Snapping(sweep, everywhere=position.step == 0).apply(scene, self.optimiser):
                stage.follow_surface()
        # Without a flash, better normals tell the last search nothing new.
        if is_due(schedule.materials) and (position.scheduled < 1 or self.problem.flash_share):
            scene.update_proxy()
            afresh = position.scheduled < 1
            initialise_materials(scene, afresh, initialise_lights(scene) if afresh else None)
        if self.settings.reject_outliers and is_due(schedule.outliers):
            self.problem.trusted.copy_(~stage.view_errors().outliers())
        if position.stage == 0 and is_due(schedule.stereo):
            StereoCarving(stereo).apply(scene, self.optimiser)
            stage.follow_surface()
        position.scheduled = now

    def _recover(self, error: FitError) -> None:
        """Go back to the last checkpoint and try other random numbers."""
        recoveries = self.position.recoveries + 1
        if recoveries > MAX_RECOVERIES or (saved := self._load()) is None:
            stage, progress = self.position.stage, self.position.progress
            advice = want_of_steps(self.settings, self.position.steps, (1.0, progress) if stage else (progress, 0.0))
            raise FitError(f"The fit broke down: {error}. {advice or CHECK_INPUT}") from error
        self.position = replace(saved, recoveries=recoveries)
        self.scene.shape.forget_grid()
