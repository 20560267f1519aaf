"""Tell when the object was moved. A placing is a run of photographs in shooting order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from iron_mi.capture.bounds import framed_sphere
from iron_mi.capture.geometry import in_frame, is_level, level_up, positions
from iron_mi.capture.model import View
from iron_mi.capture.placings.occlusion import crossings_of
from iron_mi.capture.setting.table import THICKNESS, likeliest_plane

__all__ = ["runs_by_horizon", "runs_on_one_table"]

_NEAR = np.radians(25)  # between two views that should show the same points
_CENTRAL = 0.7  # the share of the points that is tested; clutter on the table lies further out
_FEWEST_EXPECTED = 40
_PLAIN = 10  # an object with fewer expected sightings for each view
_LOST = 0.15  # of the rate at which points are found again within a run
_FEWEST_SIGHTINGS = 2
_JUMP, _FEWEST_VIEWS = np.radians(40), 6


def runs_on_one_table(views: Sequence[View], points: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
    """The views of each placing, where the cameras were solved by the table. A view of neither placing is in none.

    `seen`, V×N, says in which views each point's patch was found. After a move the table's points are found again, but
    not those above it.
    """
    cameras = [view.camera for view in views]
    eyes, (focus, radius, _) = positions(cameras), framed_sphere(views, points)
    distances = np.linalg.norm(points - focus, axis=1)
    own = distances < radius
    if floor := likeliest_plane(points, eyes, level_up(views), focus, radius):
        own &= points @ floor.normal - floor.height > 3 * THICKNESS * radius
    central = own & (distances <= np.quantile(distances[own], _CENTRAL)) if own.any() else own
    found = seen[:, central].astype(np.float32)
    framed = np.array([in_frame(camera, points[central]) for camera in cameras], np.float32)
    directions = (eyes - focus) / np.linalg.norm(eyes - focus, axis=1, keepdims=True)
    angles = np.arccos((directions @ directions.T).clip(-1, 1))
    near = (angles < max(_NEAR, 1.25 * np.median(np.diag(angles, 1)))) & ~np.eye(len(views), dtype=bool)
    sure = seen[:, own].sum(1) >= _FEWEST_SIGHTINGS
    near &= sure & sure[:, None]  # a blurred photograph loses the points too
    shared, expected = found @ found.T * near, found @ framed.T * near

    # Where the object has too few points to tell, what it hides of the table does.
    is_plain = expected.sum() < _PLAIN * len(views)
    crossings = crossings_of(cameras, points, seen, floor, focus, radius) if floor and is_plain else None

    def split(run: np.ndarray) -> list[np.ndarray]:
        """Next to a move, a view that says nothing may be of either side, or show the hand at work."""
        gap: tuple[int, int] | None
        if cut := _cut(shared[np.ix_(run, run)], expected[np.ix_(run, run)]):
            gap = np.flatnonzero(sure[run[:cut]])[-1] + 1, cut + np.flatnonzero(sure[run[cut:]])[0]
        elif not (gap := crossings and crossings.move(run)):
            return [run]
        return split(run[: gap[0]]) + split(run[gap[1] :])

    return split(np.arange(len(views)))


def runs_by_horizon(views: Sequence[View]) -> list[np.ndarray]:
    """The views of each placing, where the cameras were solved by the object. At a turn they seem to tip over."""
    turns = Rotation.from_matrix([view.camera.camera_to_world[:3, :3] for view in views])
    jumps = np.flatnonzero((turns[1:] * turns[:-1].inv()).magnitude() > _JUMP) + 1
    runs: list[np.ndarray] = []
    for run in np.split(np.arange(len(views)), jumps):
        before, after = [views[index] for index in (runs[-1] if runs else [])], [views[index] for index in run]
        tipped = min(len(before), len(after)) >= _FEWEST_VIEWS and is_level(before) and is_level(after)
        runs.append(run if not runs or (tipped and not is_level(before + after)) else np.append(runs.pop(), run))
    return runs


def _cut(shared: np.ndarray, expected: np.ndarray) -> int | None:
    """The first view after a move. Of one view's points, another should show `expected`, and does show `shared`."""
    shortfalls = np.zeros(len(shared))
    for cut in range(1, len(shared)):
        onward, back = expected[:cut, cut:].sum(), expected[cut:, :cut].sum()
        across = 2 * shared[:cut, cut:].sum()
        if min(onward, back) >= _FEWEST_EXPECTED and (within := shared.sum() - across):
            shortfalls[cut] = _LOST * (onward + back) * within / (expected.sum() - onward - back) - across
    # Not the lowest rate: a cut at a gap within one placing also loses all the points, but of fewer pairs.
    return int(shortfalls.argmax()) or None
