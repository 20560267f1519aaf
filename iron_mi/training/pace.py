"""How many steps stage 2 takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from iron_mi.training.schedules import between

CURVE_POINTS = 100
"""Of a stage's curve of errors."""
USUAL_PIXELS = 50_000_000
PLATEAU_POINTS, PLATEAU_SLOPE, PLATEAU_STEPS = 20, 0.25, 500
"""A plateau is where the logarithm of so many points falls by less than this a stage, after so many steps."""
SMALL_ERROR = 0.03, 0.011
"""From the start to the end of the stage, the error at which little is left to gain."""


@dataclass(frozen=True)
class Pace:
    max_stretch: float = 1.4
    """The steps grow with the photographs' pixels beyond `USUAL_PIXELS`, by up to this factor."""
    on_plateau: float = 3.0
    on_small_error: float = 1.4
    """How much faster the schedule advances."""

    def stretched(self, steps: int, pixels: int) -> int:
        return round(steps * min(max(pixels / USUAL_PIXELS, 1), self.max_stretch))

    def speed(self, errors: Sequence[float], step: int, progress: float) -> float:
        """`errors` is the stage's curve so far."""
        curve = np.maximum(errors[-PLATEAU_POINTS:], 1e-9)
        if not len(curve):
            return 1.0
        if len(curve) == PLATEAU_POINTS and step >= PLATEAU_STEPS:
            slope = np.polyfit(np.arange(len(curve)) / CURVE_POINTS, np.log(curve), 1)[0]
            if -slope < PLATEAU_SLOPE:
                return self.on_plateau
        smallness = between(SMALL_ERROR, progress) / curve[-1]
        return float(np.clip(self.on_small_error * smallness, 1, self.on_small_error))
