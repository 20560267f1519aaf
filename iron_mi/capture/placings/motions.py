"""Similarity transforms between placings, as 4×4 matrices."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

__all__ = ["apart", "consensus_motions", "improved", "moved", "rotation_of", "scale_of"]

_TRIALS, _VOTERS, _SCORED = 200_000, 16_000, 2000
_SAME_SHAPE = 0.06  # how far the sides of two triangles may disagree
_SHORTEST = 2  # a triangle's height, in tolerances
_FEWEST_PLACES = 5
_DISTINCT = 5  # in tolerances


def moved(motion: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ motion[..., :3, :3].mT + motion[..., None, :3, 3]


def scale_of(motion: np.ndarray) -> float:
    return float(np.linalg.norm(motion[:3, 0]))


def rotation_of(motion: np.ndarray) -> np.ndarray:
    return motion[:3, :3] / scale_of(motion)


def apart(first: np.ndarray, second: np.ndarray, points: np.ndarray) -> float:
    """The furthest that two motions put one of the points from each other."""
    return float(np.linalg.norm(moved(first, points) - moved(second, points), axis=1).max())


def improved(
    motion: np.ndarray, misses: Callable[[np.ndarray], np.ndarray], middle: np.ndarray, noise: float, rigid: bool,
    steps: int = 20,
) -> np.ndarray:  # fmt: skip
    """The nearby motion with the least `misses`, under a Cauchy loss. `middle` is where it puts the object."""
    from scipy.optimize import least_squares
    from scipy.spatial.transform import Rotation

    def changed(change: np.ndarray) -> np.ndarray:
        step = np.eye(4)
        step[:3, :3] = Rotation.from_rotvec(change[:3]).as_matrix() * np.exp(change[6:].sum())
        step[:3, 3] = middle - step[:3, :3] @ middle + change[3:6]
        return step @ motion

    options = {"loss": "cauchy", "f_scale": noise, "x_scale": "jac", "max_nfev": steps, "ftol": 1e-4}
    return changed(least_squares(lambda change: misses(changed(change)).ravel(), np.zeros(7 - rigid), **options).x)


def consensus_motions(
    source: np.ndarray, target: np.ndarray, batch: np.ndarray, tolerance: float, rigid: bool, most: int
) -> list[np.ndarray]:
    """By RANSAC, distinct motions that take many of N×3 points to their matches, the best first.

    `batch` is sorted, and numbers the pair of pictures that each match comes from. Most pairs have no true match and a
    few have many, so a sample is drawn from one pair.
    """
    if len(source) < _FEWEST_PLACES:
        return []
    rng = np.random.default_rng(0)
    pair = batch[rng.integers(len(batch), size=_TRIALS)]
    first, end = (np.searchsorted(batch, pair, side)[:, None] for side in ("left", "right"))
    samples = np.unique(np.sort(rng.integers(first, end, (_TRIALS, 3))), axis=0)
    samples = rng.permutation(samples[_alike(source[samples], target[samples], tolerance, rigid)])[:_SCORED]
    voters = rng.permutation(len(source))[:_VOTERS]
    # One spot that is matched in many pairs of pictures counts once.
    places = np.unique(target[voters] // (2 * tolerance), axis=0, return_inverse=True)[1]

    def inliers(motion: np.ndarray) -> np.ndarray:
        return np.square(moved(motion, source[voters]) - target[voters]).sum(1) < tolerance**2

    def votes(motion: np.ndarray) -> int:
        return len(np.unique(places[inliers(motion)]))

    found: list[np.ndarray] = []
    for motion in sorted(_fitted(source[samples], target[samples], rigid), key=votes, reverse=True)[: 20 * most]:
        if votes(motion) < _FEWEST_PLACES:
            break
        for _ in range(3):
            if len(own := voters[inliers(motion)]) >= 3:
                motion = _fitted(source[None, own], target[None, own], rigid)[0]
        if all(apart(motion, other, source[voters]) > _DISTINCT * tolerance for other in found):
            found.append(motion)
    return sorted(found, key=votes, reverse=True)[:most]


def _alike(source: np.ndarray, target: np.ndarray, tolerance: float, rigid: bool) -> np.ndarray:
    """Which of N×3×3 triangles are similar to their matches, and large enough to fix a rotation."""
    ours, theirs = (corners - np.roll(corners, 1, axis=1) for corners in (source, target))
    lengths = np.linalg.norm(theirs, axis=2) + 1e-30
    scales = np.log(lengths / (np.linalg.norm(ours, axis=2) + 1e-30))
    error = np.abs(scales - (0 if rigid else scales.mean(1, keepdims=True))).max(1)
    height = np.linalg.norm(np.cross(theirs[:, 0], theirs[:, 1]), axis=1) / lengths.max(1)
    return (error < _SAME_SHAPE) & (height > _SHORTEST * tolerance)


def _fitted(source: np.ndarray, target: np.ndarray, rigid: bool) -> np.ndarray:
    """Umeyama's least squares, for B sets of N×3 points at once."""
    ours, theirs = source.mean(1, keepdims=True), target.mean(1, keepdims=True)
    left, spread, right = np.linalg.svd((target - theirs).mT @ (source - ours))
    signs = np.ones_like(spread)
    signs[:, 2] = np.sign(np.linalg.det(left @ right))
    if not rigid:
        signs *= ((spread * signs).sum(1) / np.square(source - ours).sum((1, 2)))[:, None]
    motions = np.tile(np.eye(4), (len(source), 1, 1))
    motions[:, :3, :3] = left * signs[:, None] @ right
    motions[:, :3, 3] = (theirs - ours @ motions[:, :3, :3].mT)[:, 0]
    return motions
