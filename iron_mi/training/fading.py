"""Stage 2's biases and priors keep a rough start from going astray, but also pull a true shape away.

So a refinement weakens them, as far as the model explains the photographs' shading.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from iron_mi.training.stages.surface import SurfaceOptions

ERRORS = 0.02, 0.06
"""The relative errors of shading up to which it is trusted in full, and from which not at all."""
SMOOTHNESS = 0.3
"""At full trust, the factor on smoothness."""
FINE_RATE, COARSE_CELLS = 5.0, 4.0
"""Likewise on the finest level's learning rate, so that it can cut steps, and on the cells below which that falls."""


def trust_in(shading_error: float) -> float:
    """From 0 to 1."""
    return float(np.interp(math.log(shading_error), np.log(ERRORS), (1, 0)))


def faded(options: SurfaceOptions, trust: float) -> SurfaceOptions:
    first, last = options.shape_rate
    return replace(
        options,
        smoothness=options.smoothness * SMOOTHNESS**trust,
        black=options.black * (1 - trust),
        shape_rate=(first * FINE_RATE**trust, last * FINE_RATE**trust),
        full_rate_cells=options.full_rate_cells * COARSE_CELLS**trust,
    )
