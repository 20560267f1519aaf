"""Whether two nearby views show the object lying the same way, by a coarse plane sweep.

At this scale its outline and its shading match as texture does, so the object may be plain.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from PIL import Image
from scipy.ndimage import map_coordinates, uniform_filter

from iron_mi.capture.geometry import project
from iron_mi.capture.model import Camera

__all__ = ["move_evidence"]

_COMPARED, _UNRELATED = np.radians([28, 40])  # at the second, one placing's pictures are no more alike than two's
_LEAST = 0.1  # the mismatch of two pictures from one spot
_PARTNERS = 8
_SWEPT = 0.7  # of the framed radius
_SAMPLES, _PLANES, _WINDOW = 32, 12, 5
_NOISE, _CONTRAST = 2.0, 10.0  # of 255: a window's deviation that is no pattern, and that at which it counts by half

_mean = partial(uniform_filter, size=_WINDOW, axes=(-2, -1))


def move_evidence(
    cameras: Sequence[Camera], grey: Callable[[int], np.ndarray], angles: np.ndarray, alike: np.ndarray,
    focus: np.ndarray, radius: float,
) -> np.ndarray:  # fmt: skip
    """V×V: up to about 1 if the object was moved between two views, negative if not, and 0 if they are far apart.

    `grey` reads a view's 8-bit picture, which frames `radius` round `focus`. The `angles` between the views, and those
    that are known to be `alike`, are V×V.
    """
    pairs, evidence = _pairs(angles), np.zeros_like(angles)
    mismatch = np.zeros(len(pairs))
    if (unknown := ~alike[*pairs.T]).any():
        mismatch[unknown] = _mismatches(cameras, grey, pairs[unknown], focus, _SWEPT * radius)
    # After a move the mismatch is about 1. Errors in it are relative, so the balance lies at the geometric mean.
    unmoved = (angles[*pairs.T] / _UNRELATED).clip(_LEAST)
    evidence[*pairs.T] = (1 - unmoved) * (mismatch - np.sqrt(unmoved))
    return (evidence + evidence.T) / 2


def _pairs(angles: np.ndarray) -> np.ndarray:
    """N×2: for each view, a few near ones from all through the shooting order."""
    pairs = []
    for view, row in enumerate(angles):
        near = np.setdiff1d(np.flatnonzero(row < _COMPARED), view)
        pairs += [(view, part[row[part].argmin()]) for part in np.array_split(near, _PARTNERS) if len(part)]
    return np.array(pairs, int).reshape(-1, 2)


def _mismatches(
    cameras: Sequence[Camera], grey: Callable[[int], np.ndarray], pairs: np.ndarray, focus: np.ndarray, radius: float
) -> np.ndarray:
    """Within a sphere: 0 if a pair's second view shows all that its first does, and about 1 if they are unrelated."""

    @cache
    def reduced(view: int) -> np.ndarray:
        camera = cameras[view]
        step = 2 * radius / _SAMPLES * camera.K[0, 0] / np.linalg.norm(camera.camera_to_world[:3, 3] - focus)
        size = np.ceil(np.array([camera.width, camera.height]) / max(step / 2, 1)).astype(int).tolist()
        picture = np.array(Image.fromarray(grey(view)).resize(size, Image.Resampling.BOX), np.float32)
        return uniform_filter(picture, 3)

    def sampled(view: int, points: np.ndarray) -> np.ndarray:
        camera, picture = cameras[view], reduced(view)
        at = project(camera, points.reshape(-1, 3))[:, ::-1] * picture.shape / (camera.height, camera.width) - 0.5
        return map_coordinates(picture, at.T, order=1, mode="nearest").reshape(points.shape[:-1])

    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, _SAMPLES)] * 2), -1)
    central, costs = (1 - np.square(grid).sum(2)).clip(0), []
    for first, second in pairs.tolist():
        eye, axes = cameras[first].camera_to_world[:3, 3], cameras[first].camera_to_world[:3, :2]
        rays = focus - eye + radius * grid @ axes.T
        depths = 1 + np.linspace(-1, 1, _PLANES) * radius / np.linalg.norm(focus - eye)
        ours, theirs = sampled(first, eye + rays), sampled(second, eye + np.multiply.outer(depths, rays))
        costs.append([_cost(each, theirs, central) for each in (ours, ours[::-1, ::-1])])
    # The best of many depths matches anything a little. The pictures upside down tell how much.
    found, chance = np.transpose(costs)
    return found / np.median(chance)


def _cost(ours: np.ndarray, theirs: np.ndarray, weights: np.ndarray) -> float:
    """One less the correlation at each window's best depth, averaged over those that have contrast."""
    our_mean, their_mean = _mean(ours), _mean(theirs)
    our_variance, their_variance = (_mean(ours**2) - our_mean**2).clip(0), _mean(theirs**2) - their_mean**2
    spread = np.sqrt((our_variance + _NOISE**2) * (their_variance + _NOISE**2))
    best = ((_mean(ours * theirs) - our_mean * their_mean) / spread).max(0)
    return float(np.average(1 - best, weights=weights * our_variance / (our_variance + _CONTRAST**2) + 1e-9))
