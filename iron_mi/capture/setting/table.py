"""The plane that the object stands on, from structure-from-motion points."""

from __future__ import annotations

import numpy as np

from iron_mi.capture.geometry import plane_axes
from iron_mi.capture.model import Plane

__all__ = ["THICKNESS", "could_support", "is_table", "likeliest_plane", "plane_of_points"]

THICKNESS = 0.01
"""How far a plane's points may scatter, as a share of the radius that the pictures frame."""
_TRIALS = 2000
_VOTERS = 2000
_FEWEST = 30
_MOST_BENEATH = 0.15  # of the points on it; reflections in a polished table lie there
_SECTORS, _FEWEST_SECTORS = 8, 5
_STEEPEST = np.cos(np.radians(40))


def could_support(
    normals: np.ndarray, heights: np.ndarray, eyes: np.ndarray, up: np.ndarray, focus: np.ndarray, radius: float
) -> np.ndarray:
    """Which planes are about level, beneath the cameras, and near enough to hold up what those aim at."""
    clearance = (normals @ focus - heights) / radius
    above = np.mean(eyes @ normals.T > heights, axis=0)
    return (normals @ up > _STEEPEST) & (above > 0.9) & (clearance > -0.3) & (clearance < 1)


def likeliest_plane(
    points: np.ndarray, eyes: np.ndarray, up: np.ndarray, focus: np.ndarray, radius: float
) -> Plane | None:
    """The plane with the most points on it and the fewest beneath. Without a support, it is the object's foot."""
    points = points[np.linalg.norm(points - focus, axis=1) < 2 * radius]
    if len(points) < _FEWEST:
        return None
    rng, thickness = np.random.default_rng(0), THICKNESS * radius
    # Where most points are the object's, the table's are still the lowest.
    lowest = points[np.argsort(points @ up)[: max(_FEWEST, len(points) // 8)]]
    a, b, c = np.concatenate([rng.choice(pool, (3, _TRIALS // 2)) for pool in (points, lowest)], axis=1)
    normals = np.cross(b - a, c - a)
    normals *= np.sign(normals @ up)[:, None] / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
    heights = np.einsum("ni,ni->n", normals, a)
    possible = could_support(normals, heights, eyes, up, focus, radius)
    if not possible.any():
        return None
    normals, heights = normals[possible], heights[possible]
    gaps = (points[:: len(points) // _VOTERS + 1] @ normals.T - heights) / thickness
    best = ((np.abs(gaps) < 1).sum(0) - (gaps < -3).sum(0)).argmax()
    return _refitted(Plane(normals[best], heights[best]), points, thickness)


def plane_of_points(
    points: np.ndarray, eyes: np.ndarray, up: np.ndarray, focus: np.ndarray, radius: float
) -> Plane | None:
    """The likeliest plane, if that is a table."""
    plane = likeliest_plane(points, eyes, up, focus, radius)
    return plane if plane and is_table(plane, points, focus, radius) else None


def is_table(plane: Plane, points: np.ndarray, focus: np.ndarray, radius: float) -> bool:
    """Whether the plane's points lie all round the object, with few just above or beneath it."""
    points = points[np.linalg.norm(points - focus, axis=1) < 2 * radius]
    gaps = (points @ plane.normal - plane.height) / (THICKNESS * radius)
    on = points[np.abs(gaps) < 1]
    x, _, z = plane_axes(plane.normal) @ (on - focus).T
    counts = np.histogram(np.arctan2(z, x), _SECTORS, (-np.pi, np.pi))[0]
    # A slice through the foot of an object has as many points just above it as on it.
    distinct = len(on) > 3 * np.sum((gaps > 1) & (gaps < 3))
    surrounds = np.sum(counts > 0.01 * len(on)) >= _FEWEST_SECTORS
    return bool(len(on) >= _FEWEST and distinct and surrounds and np.sum(gaps < -3) < _MOST_BENEATH * len(on))


def _refitted(plane: Plane, points: np.ndarray, thickness: float) -> Plane:
    for _ in range(5):
        gaps = points @ plane.normal - plane.height
        weights = (np.abs(gaps) < thickness) / (1 + np.square(4 * gaps / thickness))
        middle = np.average(points, axis=0, weights=weights + 1e-12)
        normal = np.linalg.eigh((points - middle).T * weights @ (points - middle))[1][:, 0]
        normal = normal if normal @ plane.normal > 0 else -normal
        plane = Plane(normal, float(normal @ middle))
    return plane
