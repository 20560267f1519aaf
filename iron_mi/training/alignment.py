"""Fitting only the poses, exposures and surroundings of photographs to a finished object."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from iron_mi.capture.model import Capture, Photographs
from iron_mi.fields.model import Model
from iron_mi.silhouettes.model import Silhouettes
from iron_mi.training.optim.optimiser import LearningRates, Optimiser
from iron_mi.training.preparation import prepare
from iron_mi.training.presets import Settings
from iron_mi.training.randomness import seeded
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.scene import TrainingScene
from iron_mi.training.schedules import between
from iron_mi.training.stages.base import BACKGROUND_RATE
from iron_mi.training.stages.surface import SUPPORT_RATE, SurfaceStage

ROUNDS = 100
RATES, RATE_DECAY = LearningRates(pose=5e-4, exposure=0.04), (1, 0.1)
BACKGROUND_SPEED = 4
"""The factor on the background's learning rate, since there are few rounds to learn it in."""


def align(
    model: Model, capture: Capture, photographs: Photographs, silhouettes: Silhouettes, views: Sequence[int],
    settings: Settings, flash: Collection[bool], fitted: Problem | None = None,
) -> SurfaceStage:  # fmt: skip
    """A stage that renders `views`. The model does not change, and the surroundings start as `fitted` has them.

    `flash` says of the fitted views whether they had it. If they differ, each view takes what matches it better.
    """
    problem = prepare(capture, photographs, silhouettes, views, settings, frozen=model)
    if fitted is not None:
        problem.rig.log_zoom.data.copy_(fitted.rig.log_zoom)
        problem.background.shared.load_state_dict(fitted.background.shared.state_dict())
        if problem.support is not None and fitted.support is not None:
            problem.support.load_state_dict(fitted.support.state_dict())
    options = replace(settings.surface, edge_gain=1.0, concavity_share=0.0)  # texture places a camera best
    scene, optimiser = TrainingScene(problem, options.proxy_resolution), Optimiser(problem)
    stage = SurfaceStage(scene, optimiser, replace(settings.descent, round_steps=1), options)
    stage.set_weights(1.0)
    problem.rig.fired.fill_(any(flash) or not flash)
    if any(flash) and not all(flash):
        lit = stage.view_errors().error
        problem.rig.fired.zero_()
        problem.rig.fired.copy_(lit < stage.view_errors().error)
    with seeded(0):
        for number in range(ROUNDS):
            decay = between(RATE_DECAY, number / ROUNDS)
            optimiser.set_surroundings(BACKGROUND_SPEED * BACKGROUND_RATE, SUPPORT_RATE[0] * decay)
            stage.take_steps(number, stage.covered, stage.draw_probes)
            optimiser.step(RATES * decay, shrinkage=0.0)
    return stage
