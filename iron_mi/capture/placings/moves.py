"""Tell when the object was moved. A placing is a run of photographs in shooting order."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from iron_mi.capture.bounds import framed_sphere
from iron_mi.capture.geometry import in_frame, is_level, level_up, positions
from iron_mi.capture.model import View
from iron_mi.capture.placings.likeness import move_evidence
from iron_mi.capture.setting.table import THICKNESS, is_table, likeliest_plane

__all__ = ["runs_by_horizon", "runs_on_one_table"]

_NEAR = np.radians(25)  # between two views that should show the same points
_CENTRAL = 0.7  # the share of the points that is tested; clutter on the table lies further out
_SURE, _DOUBT = 2.0, 0.1  # in `move_evidence`, summed over pairs
_FEWEST_EXPECTED = 40
_LOST = 0.15  # of the rate at which points are found again within a run
_FEWEST_SIGHTINGS = 2
_JUMP, _FEWEST_VIEWS = np.radians(40), 6


def runs_on_one_table(
    views: Sequence[View], points: np.ndarray, seen: np.ndarray, grey: Callable[[int], np.ndarray]
) -> list[np.ndarray]:
    """The views of each placing, where the cameras were solved by the table. A view of neither placing is in none.

    `seen`, V×N, says in which views each point's patch was found, and `grey` reads a view's picture. A turn shows in
    the pictures. After a mere nudge they look alike, but the points above the table are not found again.
    """
    cameras = [view.camera for view in views]
    eyes, up, (focus, radius, _) = positions(cameras), level_up(views), framed_sphere(views, points)
    distances = np.linalg.norm(points - focus, axis=1)
    own = distances < radius
    if floor := likeliest_plane(points, eyes, up, focus, radius):
        own &= points @ floor.normal - floor.height > 3 * THICKNESS * radius
    central = own & (distances <= np.quantile(distances[own], _CENTRAL)) if own.any() else own
    found = seen[:, central].astype(np.float32)
    framed = np.array([in_frame(camera, points[central]) for camera in cameras], np.float32)
    directions = (eyes - focus) / np.linalg.norm(eyes - focus, axis=1, keepdims=True)
    angles = np.arccos((directions @ directions.T).clip(-1, 1))
    near = (angles < max(_NEAR, 1.25 * np.median(np.diag(angles, 1)))) & ~np.eye(len(views), dtype=bool)
    sure = seen[:, own].sum(1) >= _FEWEST_SIGHTINGS
    near &= sure & sure[:, None]  # a blurred photograph loses the points too
    common = found @ found.T
    shared, expected = common * near, found @ framed.T * near

    def split(run: np.ndarray) -> list[np.ndarray]:
        """Next to a move, a view that says nothing may be of either side, or show the hand at work."""
        if not (cut := _cut(shared[np.ix_(run, run)], expected[np.ix_(run, run)])):
            return [run]
        end, start = np.flatnonzero(sure[run[:cut]])[-1] + 1, cut + np.flatnonzero(sure[run[cut:]])[0]
        return split(run[:end]) + split(run[start:])

    runs = [np.arange(len(views))]
    if floor and is_table(floor, points, focus, radius):  # without one, unlike pictures mean a fold
        evidence = move_evidence(cameras, grey, angles, common > _FEWEST_SIGHTINGS, focus, radius)
        on_table = np.abs(points @ floor.normal - floor.height) < THICKNESS * radius
        by_table = np.flatnonzero(seen[:, on_table].sum(1) > _FEWEST_SIGHTINGS)
        if len(turned := _runs_by_evidence(evidence, by_table)) > 1:
            runs = _completed(evidence, turned)
    return [part for run in runs for part in split(run)]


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


def _runs_by_evidence(evidence: np.ndarray, run: np.ndarray) -> list[np.ndarray]:
    """`evidence`, V×V, is positive for two views between which the object was moved."""
    own, cuts = evidence[np.ix_(run, run)], np.arange(1, len(run))
    across = np.array([own[:cut, cut:].sum() for cut in cuts])
    if across.max(initial=0) < _SURE:
        return [run]
    end = start = int(across.argmax())
    while end and across[end - 1] > across.max() - _DOUBT:
        end -= 1
    while start + 1 < len(cuts) and across[start + 1] > across.max() - _DOUBT:
        start += 1
    return _runs_by_evidence(evidence, run[: cuts[end]]) + _runs_by_evidence(evidence, run[cuts[start] :])


def _completed(evidence: np.ndarray, runs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """With the other views that fit a run best, and were taken at its time.

    The camera of one that shows no table may have been solved by the object as it lay at another time.
    """
    totals, order = np.array([evidence[:, run].sum(1) for run in runs]), np.arange(len(evidence))
    best, second = np.sort(totals, axis=0)[:2]
    fitted = np.where(best < np.minimum(second, 0) - _DOUBT, totals.argmin(0), -1)
    starts, ends = [0, *(run[-1] + 1 for run in runs[:-1])], [*(run[0] for run in runs[1:]), len(order)]
    return [
        np.union1d(run, order[start:end][fitted[start:end] == index])
        for index, (run, start, end) in enumerate(zip(runs, starts, ends, strict=True))
    ]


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
