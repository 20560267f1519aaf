"""A turntable's rounds, from a rough model that may lack most photographs or be folded."""

from __future__ import annotations

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from iron_mi.capture.geometry import plane_axes
from iron_mi.capture.solving.circular_motion import CircularMotion, wrapped

__all__ = ["UNKNOWN", "find_rounds", "usual_step", "within_reach"]

UNKNOWN = -1
_FEWEST_STEPS = 4
_FEWEST_IN_A_ROUND = 3
# In radians and in viewing distances: from one view to the next, and between parts of the model that hardly meet.
_STEADY, _SAME_STAND = 0.05, 0.12
_FULL_CIRCLE = np.radians(320)
_ON_STANDS = 0.6  # the least share of the placed photographs


def find_rounds(views: np.ndarray, poses: np.ndarray, lenses: np.ndarray) -> CircularMotion | None:
    """`poses`, N×3×4 and camera to world, are those of the rising `views` among photographs with these `lenses`.

    The origin is where the cameras aim, and they are about 1 from it. The round of a photograph that is not placed,
    or placed off the circles, is UNKNOWN. None if this is no turntable.
    """
    steps = np.flatnonzero(np.diff(views) == 1)
    if len(steps) < _FEWEST_STEPS:
        return None
    local = _about_axis(poses, steps)
    angles = np.arctan2(local[:, 1, 3], local[:, 0, 3])
    at_rest = Rotation.from_rotvec(np.outer(-angles, [0, 0, 1])).as_matrix() @ local
    runs = [run for run in _runs(at_rest, np.arange(len(views)), _STEADY) if len(run) >= _FEWEST_IN_A_ROUND]
    if sum(map(len, runs)) < max(_ON_STANDS * len(views), _FEWEST_STEPS + 1):  # a hand can hold a few on a circle
        return None
    runs = _runs(at_rest, np.concatenate(runs), _SAME_STAND)
    count, stands, zooms = len(lenses), np.zeros((len(runs), 5)), np.ones(lenses.max() + 1)
    motion = CircularMotion(stands, np.full(count, UNKNOWN), np.zeros(count), lenses, zooms, np.zeros((count, 2)))
    motion.angles[views] = angles
    for number, run in enumerate(runs):
        motion.rounds[views[run]] = number
        motion.stands[number, :3] = Rotation.from_matrix(at_rest[run, :, :3]).mean().as_rotvec()
        motion.stands[number, 3:] = at_rest[run, ::2, 3].mean(0)
    return motion


def usual_step(motion: CircularMotion) -> float:
    known = np.flatnonzero(motion.rounds != UNKNOWN)
    return float(np.median(np.abs(wrapped(np.diff(motion.angles[known]))) / np.diff(known)))


def within_reach(motion: CircularMotion) -> int:
    """How many photographs may belong to the known rounds. A run of unknown ones that goes full circle is another."""
    gaps = np.diff([-1, *np.flatnonzero(motion.rounds != UNKNOWN), len(motion.rounds)]) - 1
    return len(motion.rounds) - int(gaps[gaps * usual_step(motion) > _FULL_CIRCLE].sum())


def _about_axis(poses: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The poses in a frame whose Z is the axis of most steps, from each of `steps` to the next pose."""
    turns = poses[steps + 1, :, :3] @ poses[steps, :, :3].mT
    axes = Rotation.from_matrix(turns).as_rotvec()
    axes /= np.linalg.norm(axes, axis=1, keepdims=True) + 1e-12
    sines = np.sqrt((1 - (axes @ axes.T) ** 2).clip(0))
    apart = sines[np.median(sines, axis=1).argmin()]
    typical = apart <= 2 * np.median(apart)
    axis = np.linalg.eigh(axes[typical].T @ axes[typical])[1][:, 2]
    local = np.roll(plane_axes(axis), 1, axis=0) @ poses

    # The axis is the line that a step leaves in place.
    before, after = local[steps[typical]], local[steps[typical] + 1]
    turns = (after[..., :3] @ before[..., :3].mT)[:, :2, :2]
    shifts = after[:, :2, 3] - np.einsum("nij,nj->ni", turns, before[:, :2, 3])
    system, scale = (np.eye(2) - turns).reshape(-1, 2), np.std(local[..., 3], axis=0).sum() + 1e-12
    start = np.linalg.lstsq(system, shifts.ravel())[0]
    local[:, :2, 3] -= least_squares(lambda x: system @ x - shifts.ravel(), start, loss="cauchy", f_scale=scale / 100).x

    eyes, looks = local[..., 3], local[..., 2]
    reach = -np.einsum("ni,ni->n", eyes[:, :2], looks[:, :2]) / (np.square(looks[:, :2]).sum(1) + 1e-12)
    eyes[:, 2] -= np.median(eyes[:, 2] + reach * looks[:, 2])
    eyes /= np.median(np.linalg.norm(eyes, axis=1)) + 1e-12
    return local


def _runs(at_rest: np.ndarray, which: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """Split `which` wherever the tripod was moved."""
    changes = np.linalg.norm(np.diff(at_rest[which], axis=0), axis=1).max(1)
    return np.split(which, np.flatnonzero(changes > tolerance) + 1)
