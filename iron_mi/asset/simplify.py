"""Fewer triangles with the same topology."""

from __future__ import annotations

import fast_simplification
import numpy as np

GROWTH = 1.3
"""How many more faces the next attempt keeps when one has pinched the surface."""


def is_closed(faces: np.ndarray) -> bool:
    """Whether every edge is used once in each direction."""
    start, end = faces.astype(np.int64).ravel(), np.roll(faces, -1, 1).astype(np.int64).ravel()
    forward, backward = np.sort(start << 32 | end), np.sort(end << 32 | start)
    return bool((forward == backward).all() and (np.diff(forward) > 0).all() and (start != end).all())


def euler_number(vertices: np.ndarray, faces: np.ndarray) -> int:
    """Of a closed mesh."""
    return len(vertices) - len(faces) // 2


def _without_flaps(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the pairs of back-to-back faces that collapsing an edge of a tetrahedral bump leaves."""
    _, twin, count = np.unique(np.sort(faces, 1), axis=0, return_inverse=True, return_counts=True)
    used, faces = np.unique(faces[count[twin.ravel()] == 1], return_inverse=True)
    return vertices[used], faces.reshape(-1, 3)


def simplify(vertices: np.ndarray, faces: np.ndarray, target: int) -> tuple[np.ndarray, np.ndarray]:
    """About `target` faces, or as many more as it takes to keep a closed mesh closed and its genus."""
    centre, size = vertices.mean(0), np.ptp(vertices, axis=0).max()
    normalised = (vertices - centre) * (4 / size)  # the library's thresholds are absolute
    while target < len(faces):
        for aggression in 7, 4:
            fewer = fast_simplification.simplify(normalised, faces, target_count=target, agg=aggression)
            points, triangles = _without_flaps(*fewer)
            if (
                len(triangles)
                and is_closed(triangles)
                and euler_number(points, triangles) == euler_number(vertices, faces)
            ):
                return points * (size / 4) + centre, triangles
        target = int(target * GROWTH) + 1
    return vertices, faces
