"""Join two placings by the object's silhouettes, where it has too little texture.

A plane through two cameras that touches the object does so in both pictures (epipolar tangency). The two outermost
such planes depend only on the silhouettes' convex hulls, so no surface is needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_opening
from scipy.spatial.transform import Rotation

from iron_mi.capture.geometry import farthest_first
from iron_mi.capture.model import Camera
from iron_mi.capture.placings.motions import apart, improved, moved, rotation_of

__all__ = ["Outlines", "fits", "fitting_motions", "outlines_of"]

_CORNERS = 48
_FEWEST_VIEWS, _SEARCHED_VIEWS = 6, 8
_STARTS, _POLISHED = 60, 8
_CLEAR = 1.2  # in radii: how far from the object's middle the line through two cameras must pass
_NOISE = 0.01  # radii
_FITS, _TIED = 2.0, 1.6  # errors, beside those within a placing and beside the best one
_WORST = 0.04  # radii: beyond this error the silhouettes are too rough to tell
_DISTINCT = 0.15  # radii


class Outlines(NamedTuple):
    eyes: np.ndarray
    """V×3, of which any first few surround the object."""
    rays: np.ndarray
    """V×K×3, through the corners of each silhouette's convex hull."""
    middle: np.ndarray
    radius: float

    def first(self, count: int | None) -> Outlines:
        return self._replace(eyes=self.eyes[:count], rays=self.rays[:count])


def outlines_of(cameras: Sequence[Camera], masks: Sequence[np.ndarray], hull: np.ndarray) -> Outlines | None:
    """None if too few pictures show the object whole. `hull` holds it roughly."""
    angles = np.linspace(0, 2 * np.pi, _CORNERS, endpoint=False)
    eyes, rays = [], []
    for camera, mask in zip(cameras, map(binary_opening, masks), strict=True):
        if mask.any() and mask.sum() == mask[2:-2, 2:-2].sum():
            pixels = np.argwhere(mask)[:, ::-1] + 0.5
            corners = pixels[(pixels @ [np.cos(angles), np.sin(angles)]).argmax(0)]
            eyes.append(camera.camera_to_world[:3, 3])
            to_ray = camera.camera_to_world[:3, :3] @ np.linalg.inv(camera.K)
            rays.append(np.column_stack([corners, np.ones(_CORNERS)]) @ to_ray.T)
    if len(eyes) < _FEWEST_VIEWS:
        return None
    order, middle = farthest_first(np.array(eyes), len(eyes)), (hull.min(0) + hull.max(0)) / 2
    return Outlines(np.array(eyes)[order], np.array(rays)[order], middle, np.linalg.norm(hull - middle, axis=1).max())


def fitting_motions(fixed: Outlines, moving: Outlines, rigid: bool) -> list[np.ndarray]:
    """The distinct motions under which the silhouettes are one object's. A symmetric one has several."""
    corners = moving.middle + moving.radius * np.vstack([np.eye(3), -np.eye(3)])

    def best_from(starts: Sequence[np.ndarray], views: int | None) -> list[tuple[float, np.ndarray]]:
        misses = partial(_misses, fixed.first(views), moving.first(views))
        found = (improved(start, misses, fixed.middle, 2 * _NOISE if views else _NOISE, rigid) for start in starts)
        kept: list[tuple[float, np.ndarray]] = []
        for error, motion in sorted(((_error(misses(motion)), motion) for motion in found), key=lambda pair: pair[0]):
            if all(apart(motion, other, corners) > _DISTINCT * fixed.radius for _, other in kept):
                kept.append((error, motion))
        return kept

    starts = np.tile(np.eye(4), (_STARTS, 1, 1))
    starts[:, :3, :3] = Rotation.create_group("I").as_matrix() * (1 if rigid else fixed.radius / moving.radius)
    starts[:, :3, 3] = fixed.middle - starts[:, :3, :3] @ moving.middle
    found = best_from([motion for _, motion in best_from(list(starts), _SEARCHED_VIEWS)[:_POLISHED]], None)
    tied = [motion for error, motion in found if error <= _TIED * found[0][0]]
    return tied if fits(fixed, moving, tied[0]) else []


def fits(fixed: Outlines, moving: Outlines, motion: np.ndarray) -> bool:
    """Whether the two sets of silhouettes agree about as well with each other as each does with itself."""
    within = max(_error(_misses(side, side, np.eye(4))) for side in (fixed, moving))
    return _error(_misses(fixed, moving, motion)) < min(_FITS * within, _WORST)


def _misses(fixed: Outlines, moving: Outlines, motion: np.ndarray) -> np.ndarray:
    """2×V×W, in radii: the gaps between each pair's outer tangent planes, or zero if the pair has none."""
    along = moved(motion, moving.eyes)[None] - fixed.eyes[:, None]
    along /= np.linalg.norm(along, axis=2, keepdims=True) + 1e-30
    across = np.cross(along, (fixed.middle - fixed.eyes)[:, None])
    clearance = np.linalg.norm(across, axis=2) / fixed.radius
    axes = np.stack([across, np.cross(across, along)], 3)
    ours, theirs = fixed.rays[:, None] @ axes, (moving.rays @ rotation_of(motion).T)[None] @ axes
    ours, theirs = (np.arctan2(rays[..., 0], rays[..., 1]) for rays in (ours, theirs))
    gaps = np.array([ours.max(2) - theirs.max(2), ours.min(2) - theirs.min(2)])
    return gaps * clearance * (clearance > _CLEAR)


def _error(misses: np.ndarray) -> float:
    """The upper quartile: a near symmetry fits half of the pairs."""
    return float(np.quantile(np.abs(misses[misses != 0]), 0.75)) if misses.any() else np.inf
