"""The features of a picture, and which of them move from photograph to photograph."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iron_mi.capture.threads import in_threads

__all__ = ["BACKGROUND", "OBJECT", "Features", "still_radius", "without_still"]

BACKGROUND, OBJECT = 1, 2
"""What a grey copy's second channel says of a pixel. One that may not be used is 0."""
# Not the very next photographs: a few in a row may have been taken without turning anything.
_WITNESSES = (-5, -4, -3, 3, 4, 5)
_ALIKE = 0.9  # the cosine between two descriptors of one spot
_VOTERS = 9


class Features(NamedTuple):
    """Of one picture, largest first."""

    size: tuple[int, int]
    places: np.ndarray
    """N×4: x, y and scale, in pixels, and orientation, in radians."""
    descriptors: np.ndarray
    """N×128 bytes, of length 512."""

    def take(self, which: np.ndarray | slice) -> Features:
        return Features(self.size, self.places[which], self.descriptors[which])

    def joined(self, more: Features) -> Features:
        return Features(
            self.size, np.vstack([self.places, more.places]), np.vstack([self.descriptors, more.descriptors])
        )

    def unit_descriptors(self) -> np.ndarray:
        return self.descriptors * np.float32(1 / 512)


def still_radius(size: tuple[int, int]) -> float:
    """How far a tripod's shake moves the backdrop, in pixels."""
    return 0.003 * math.hypot(*size)


def without_still(features: Sequence[Features]) -> list[Features]:
    """A backdrop stays put while a turntable turns, and would say that the camera never moved."""
    from scipy.spatial import KDTree

    trees = [KDTree(found.places[:, :2]) for found in features]

    def moving(index: int) -> Features:
        found, sightings = features[index], np.zeros(len(features[index].places), int)
        if len(sightings) < _VOTERS:
            return found
        for other in (index + step for step in _WITNESSES if 0 <= index + step < len(features)):
            near = trees[index].sparse_distance_matrix(trees[other], still_radius(found.size), output_type="ndarray")
            ours, theirs = found.take(near["i"]), features[other].take(near["j"])
            alike = np.einsum("nk,nk->n", ours.unit_descriptors(), theirs.unit_descriptors()) > _ALIKE
            sightings[np.unique(near["i"][alike])] += 1
        still = sightings >= 2
        # Noise keeps some of a backdrop's features from being found again, but they lie among those that are.
        among_still = still[trees[index].query(found.places[:, :2], _VOTERS)[1]].mean(1) > 0.5
        return found.take(~(still | among_still))

    return in_threads(moving, range(len(features)))
