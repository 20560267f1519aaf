"""Adding the parts that a mask lacks.

The model may take a toy's wings for the whole in one view, and all of the toy in the next. So the masks together give
the colours of the object and of its surroundings, and a patch of the object's colours beside a mask is asked about.
A patch that looks as the support does in the other views is the support, whatever its colours.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, binary_opening

from iron_mi.capture.geometry import pixel_index
from iron_mi.capture.model import Plane
from iron_mi.silhouettes.crops import COLOURS, MASK_SIDE, Crop, deep_points
from iron_mi.silhouettes.voxels import Body

RARE = 2e-4
"""Added to each colour's share, so that one which hardly occurs says nothing."""
CLEAR_ODDS, PART_ODDS = 2.0, 0.7
"""Logarithms of the odds for the object: of a pixel that is worth a prompt, and on average of a part that is added."""
MIN_CONFIDENCE, ROUNDS = 0.3, 3
WITNESSES, SAME_COLOUR = 10, 0.2
"""The views that a patch is compared with, and by what share of their sum two colours of the support may differ."""


def _log_odds(crops: Sequence[Crop], logits: Sequence[np.ndarray]) -> np.ndarray:
    """For each colour. No single pixel counts for more than `CLEAR_ODDS`."""
    counts = np.zeros((2, COLOURS))
    for crop, own in zip(crops, logits, strict=True):
        for row, chosen in zip(counts, (own > 0, ~binary_dilation(own > 0) & crop.recorded), strict=True):
            row += np.bincount(crop.colours[chosen], minlength=COLOURS)
    inside, outside = np.log(counts / counts.sum(1, keepdims=True).clip(1) + RARE)
    return (inside - outside).clip(-CLEAR_ODDS, CLEAR_ODDS)


def shows_support(crop: Crop, others: Sequence[tuple[Crop, np.ndarray]], floor: Plane) -> np.ndarray:
    """The pixels whose place on the floor has their colour in most of the `others` that show it outside their masks."""
    pose, pixels = crop.camera.camera_to_world, np.indices((MASK_SIDE, MASK_SIDE))[::-1].reshape(2, -1) + 0.5
    rays = (pose[:3, :3] @ np.linalg.solve(crop.camera.K, np.vstack([pixels, np.ones_like(pixels[0])]))).T
    descent, own = -rays @ floor.normal, crop.picture.reshape(-1, 3)
    points = pose[:3, 3] + rays * ((pose[:3, 3] @ floor.normal - floor.height) / descent.clip(1e-6))[:, None]
    votes = np.zeros(len(points))
    for other, mask in others:
        index = pixel_index(other.camera, points)
        theirs, shown = other.picture.reshape(-1, 3)[index], np.append(other.recorded & ~mask, False)[index]
        votes += shown * np.where((np.abs(own - theirs) < SAME_COLOUR * (own + theirs + 0.2) / 2).all(1), 1, -1)
    return ((votes > 0) & (descent > 0)).reshape(MASK_SIDE, MASK_SIDE)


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


def completed(
    crops: Sequence[Crop], logits: Sequence[np.ndarray], floor: Plane | None, body: Body | None = None
) -> list[np.ndarray]:
    """The logits of each crop's mask, with the parts that it lacked. A place in `body` raises the odds."""
    by_colour, found = _log_odds(crops, logits), []
    witnesses = [(crop, own > 0) for crop, own in zip(crops[:WITNESSES], logits, strict=False)]
    for crop, own in zip(crops, logits, strict=True):
        odds = by_colour[crop.colours]
        if floor is not None:
            odds[shows_support(crop, [pair for pair in witnesses if pair[0] is not crop], floor)] = -CLEAR_ODDS
        expected = body is not None and binary_erosion(body.footprint(crop.camera))
        found.append(_with_parts(crop, own, odds + CLEAR_ODDS * expected))
    return found
