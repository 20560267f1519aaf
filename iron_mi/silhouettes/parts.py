"""Adding the parts that a mask lacks.

The model may take a toy's wings for the whole in one view, and all of the toy in the next. So the masks together give
the colours of the object and of its surroundings, and a patch of the object's colours beside a mask is asked about.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, binary_opening

from iron_mi.silhouettes.crops import COLOURS, Crop, deep_points
from iron_mi.silhouettes.voxels import Body

RARE = 2e-4
"""Added to each colour's share, so that one which hardly occurs says nothing."""
CLEAR_ODDS, PART_ODDS = 2.0, 0.7
"""Logarithms of the odds for the object: of a pixel that is worth a prompt, and on average of a part that is added."""
MIN_CONFIDENCE, ROUNDS = 0.3, 3


def _log_odds(crops: Sequence[Crop], logits: Sequence[np.ndarray]) -> np.ndarray:
    """For each colour. No single pixel counts for more than `CLEAR_ODDS`."""
    counts = np.zeros((2, COLOURS))
    for crop, own in zip(crops, logits, strict=True):
        for row, chosen in zip(counts, (own > 0, ~binary_dilation(own > 0) & crop.recorded), strict=True):
            row += np.bincount(crop.colours[chosen], minlength=COLOURS)
    inside, outside = np.log(counts / counts.sum(1, keepdims=True).clip(1) + RARE)
    return (inside - outside).clip(-CLEAR_ODDS, CLEAR_ODDS)


def _with_parts(crop: Crop, logits: np.ndarray, odds: np.ndarray) -> np.ndarray:
    unasked = (odds >= CLEAR_ODDS) & crop.recorded
    for _ in range(ROUNDS):
        if not (missed := binary_opening(unasked & ~binary_dilation(logits > 0), np.ones((2, 2)))).any():
            break
        before, points = logits, deep_points(missed)
        for part, confidence in zip(*crop.ask(points=points[:, None]), strict=True):
            added, touches = (part > 0) & (logits <= 0), binary_dilation(logits > 0, iterations=2)[part > 0].any()
            if confidence > MIN_CONFIDENCE and touches and added.any() and odds[added].mean() > PART_ODDS:
                logits = np.maximum(logits, part)
        if logits is before:
            break
    return logits


def completed(crops: Sequence[Crop], logits: Sequence[np.ndarray], body: Body | None = None) -> list[np.ndarray]:
    """The logits of each crop's mask, with the parts that it lacked. A place in `body` raises the odds."""
    by_colour, found = _log_odds(crops, logits), []
    for crop, own in zip(crops, logits, strict=True):
        expected = body is not None and binary_erosion(body.footprint(crop.camera))
        found.append(_with_parts(crop, own, by_colour[crop.colours] + CLEAR_ODDS * expected))
    return found
