"""Tell a folded model, in which one side of a symmetric object was taken for another."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from iron_mi.capture.solving.pairs import MIN_MATCHES, STRONG

__all__ = ["folded_views", "is_split"]

_NEAR = 0.3  # viewing distances between two cameras
_MISSING = 0.3  # of the points that two such cameras should share
_PART = 0.15  # the least share of the views that counts; a few may just be blurred or lit differently
_JUMP = np.cos(np.radians(45))


def folded_views(poses: np.ndarray, middle: np.ndarray, shared: np.ndarray, ties: np.ndarray) -> list[int]:
    """The views that show a fold, if there is one.

    `poses` are N×3×4, camera to world, in shooting order, round the point `middle`. `shared`, N×N, counts the patches
    that two views have in common, each having been sought wherever the model expects it. `ties` counts each view's
    matches with the next.
    """
    eyes, looks = poses[..., 3], poses[..., 2]
    distance = np.median(np.linalg.norm(eyes - middle, axis=1))
    unlike = _unlike_neighbours(shared, np.linalg.norm(eyes[:, None] - eyes, axis=2) / distance)
    # Where the sides are exactly alike, only the order shows it: well-matched neighbours end up far apart.
    torn = (ties >= STRONG) & (np.diag(shared, 1) < MIN_MATCHES) & ((looks[1:] * looks[:-1]).sum(1) < _JUMP)
    return np.flatnonzero(unlike & (unlike.mean() > _PART) | np.append(False, torn)).tolist()


def is_split(shared: np.ndarray) -> bool:
    """Whether the views fall into large groups that no strong pair joins, and whose angle is therefore in doubt."""
    sizes = np.bincount(connected_components(shared >= STRONG)[1])
    return bool(np.sum(sizes >= max(_PART * len(shared), 2)) > 1)


def _unlike_neighbours(shared: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Missing correspondences: two views from nearly one place share far less than each does with further ones."""
    order = np.argsort(-apart, axis=1)
    further = np.empty_like(shared)
    np.put_along_axis(further, order, np.maximum.accumulate(np.take_along_axis(shared, order, 1), axis=1), 1)
    expected = np.minimum(further, further.T)
    return ((apart < _NEAR) & (expected > 2 * MIN_MATCHES) & (shared < _MISSING * expected)).any(1)
