"""How many steps stage 2 takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

CURVE_POINTS = 100
"""Of a stage's curve of errors."""
USUAL_PIXELS = 20_000_000
PLATEAU_POINTS, PLATEAU_SLOPE, PLATEAU_STEPS = 20, 0.25, 500
"""A plateau is where the logarithm of so many points falls by less than this a stage, after so many steps."""


@dataclass(frozen=True)
class Pace:
    max_stretch: float = 2.3
    """The steps grow with the root of the photographs' pixels beyond `USUAL_PIXELS`, by up to this factor."""
    on_plateau: float = 3.0
    """How much faster the schedule advances."""

    def stretched(self, steps: int, pixels: int) -> int:
        return round(steps * min(max(pixels / USUAL_PIXELS, 1) ** 0.5, self.max_stretch))

    def speed(self, errors: Sequence[float], step: int) -> float:
        """`errors` is the stage's curve so far."""
        if len(errors) < PLATEAU_POINTS or step < PLATEAU_STEPS:
            return 1.0
        curve = np.log(np.maximum(errors[-PLATEAU_POINTS:], 1e-9))
        slope = np.polyfit(np.arange(PLATEAU_POINTS) / CURVE_POINTS, curve, 1)[0]
        return self.on_plateau if -slope < PLATEAU_SLOPE else 1.0
