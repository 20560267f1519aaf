"""Fitting only the poses, exposures and surroundings of photographs to a finished object."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from iron_mi.capture.model import Capture, Photographs
from iron_mi.fields.model import Model
from iron_mi.training.optim.optimiser import Optimiser
from iron_mi.training.randomness import seeded
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.scene import Studio
from iron_mi.training.stages.surface import SurfaceStage
from iron_mi.training.tuning import schedule as tuning
from iron_mi.training.tuning.settings import Settings


def align(
    model: Model, capture: Capture, photographs: Photographs, views: Sequence[int], settings: Settings,
    fitted: Problem | None = None,
) -> SurfaceStage:  # fmt: skip
    """A stage that renders `views`. The model does not change, and the surroundings start as `fitted` has them."""
    surface = replace(settings.surface, edge_gain=1.0, carving_share=0.0)  # texture places a camera best
    problem = Problem(capture, photographs, views, replace(settings, surface=surface, round_steps=1), frozen=model)
    if fitted is not None:
        problem.room.with_camera.load_state_dict(fitted.room.with_camera.state_dict())
        if problem.support is not None and fitted.support is not None:
            problem.support.load_state_dict(fitted.support.state_dict())
    optimiser = Optimiser(problem)
    stage = SurfaceStage(Studio(problem), optimiser)
    with seeded(0):
        for number in range(tuning.ROUNDS):
            stage.calibrate(number, number / tuning.ROUNDS)
    return stage
