"""Tell when a plain object was moved, from which of the table's points it hides."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iron_mi.capture.geometry import in_frame, positions
from iron_mi.capture.model import Camera, Plane
from iron_mi.capture.setting.table import THICKNESS

__all__ = ["Crossings", "crossings_of"]

_CELLS, _REACH = 14, 0.9  # across the framed sphere, and the share of its radius that they fill
_NEAR = np.cos(np.radians(35))  # between two views that may find the same points
_FEWEST_LINES = 8
_HIDDEN, _OPEN = 0.1, 0.6  # the shares of the expected lines that pass through a cell
_FEWEST_CELLS = 8
_DOUBT = 10.0  # a log-likelihood; each line counts in some three cells


class Crossings(NamedTuple):
    """V×C: how many lines of sight to the table's points pass through each cell of the space above it."""

    found: np.ndarray
    expected: np.ndarray
    """If nothing were in the way."""

    def move(self, run: np.ndarray) -> tuple[int, int] | None:
        """Where in a run of views one placing ends, and the next begins.

        A move fills some cells and empties others. A change of height only shows more, or less.
        """
        found, expected = (np.cumsum(counts[run], axis=0) for counts in self)
        sides = (found[:-1], expected[:-1]), (found[-1] - found[:-1], expected[-1] - expected[:-1])
        full = [(lines > _FEWEST_LINES) & (passed < _HIDDEN * lines) for passed, lines in sides]
        empty = [(passed > _FEWEST_LINES) & (passed > _OPEN * lines) for passed, lines in sides]
        emptied, filled = full[0] & empty[1], empty[0] & full[1]
        changed = np.minimum(emptied.sum(1), filled.sum(1))
        if changed.max(initial=0) < _FEWEST_CELLS:
            return None
        # The Poisson log-likelihood of each cut, given the cells that changed.
        is_empty = -np.log(_HIDDEN) * found[:-1] - (1 - _HIDDEN) * expected[:-1]
        likelihood = is_empty @ (filled[changed.argmax()].astype(float) - emptied[changed.argmax()])
        likely = np.flatnonzero(likelihood > likelihood.max() - _DOUBT) + 1
        return int(likely[0]), int(likely[-1])


def crossings_of(
    cameras: Sequence[Camera], points: np.ndarray, seen: np.ndarray, floor: Plane, focus: np.ndarray, radius: float
) -> Crossings:
    """`seen`, V×N, says which views show each point. The pictures frame `radius` round `focus`."""
    on_floor = np.abs(points @ floor.normal - floor.height) < THICKNESS * radius
    points, seen, eyes, step = points[on_floor], seen[:, on_floor], positions(cameras), 2 * radius / _CELLS
    cells = (np.indices([_CELLS] * 3).reshape(3, -1).T + 0.5) * step - radius
    cells = focus + cells[np.linalg.norm(cells, axis=1) < _REACH * radius]
    cells = cells[cells @ floor.normal - floor.height > step / 3]
    directions = (eyes - focus) / np.linalg.norm(eyes - focus, axis=1, keepdims=True)
    near = (directions @ directions.T > _NEAR) & ~np.eye(len(eyes), dtype=bool)
    chances = near.astype(np.float32) @ seen * np.array([in_frame(camera, points) for camera in cameras])
    chances *= (seen.sum(1) / chances.sum(1).clip(1))[:, None]
    counts = []
    for eye, found, chance in zip(eyes, seen, chances, strict=True):
        rays = points[own := found | (chance > 0)] - eye
        along = rays / np.linalg.norm(rays, axis=1, keepdims=True) @ (cells - eye).T
        crosses = np.square(cells - eye).sum(1) - along**2 < (0.6 * step) ** 2
        counts.append(np.array([found[own], chance[own]]) @ crosses)
    return Crossings(*np.swapaxes(counts, 0, 1))
