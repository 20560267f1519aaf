"""Grow a few matches between two pictures into many, across a step too wide for SIFT.

The nearest matches predict where a patch lies in the other picture, and how it is distorted. Each patch that is found
there predicts for the next ones. From false matches nothing grows.
"""

from __future__ import annotations

import numpy as np

from iron_mi.capture.solving.patches import align, cut_templates

__all__ = ["coherent", "fine_texture", "grow"]

_NOISE, _SHADING = 0.7, 2.5  # pixels: the band that is compared
_ROUNDS, _NEIGHBOURS = 5, 10
_REACH, _NEAR, _MISS, _MAX_SLIDE, _APART = 40, 15, 4, 6, 4  # pixels
_ALIKE = 0.8
_COMPARED, _SHARED = 8, 3


def coherent(matches: np.ndarray) -> np.ndarray:
    """Which of N×2×2 matches have the same neighbours in both pictures, as false ones seldom do."""
    apart = np.linalg.norm(matches[:, None] - matches, axis=3)
    apart[(apart < _APART).any(2)] = np.inf  # SIFT describes one spot several times
    return ((apart.argsort(1).argsort(1) < _COMPARED) & np.isfinite(apart)).all(2).sum(1) >= _SHARED


def fine_texture(grey: np.ndarray) -> np.ndarray:
    """An affine warp can make any two patches of smooth shading alike."""
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(grey, _NOISE, output=np.float32) - gaussian_filter(grey, _SHADING, output=np.float32)


def grow(here: np.ndarray, there: np.ndarray, places: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the N×3 `places` of features `here` are found `there`, and where. Of near twins, the last is sought.

    The pictures are as `fine_texture` gives them. `seeds` is M×2×2: a pixel of each picture.
    """
    from scipy.spatial import KDTree

    own = len(places) - 1 - np.unique((places[::-1, :2] / _APART).round(), axis=0, return_index=True)[1]
    pixels, spacing = places[own, :2], np.clip(places[own, 2] / 2, 1, 2.5)[:, None, None]
    templates = cut_templates(here, np.dstack([spacing * np.eye(2), pixels]))
    matches, is_found = np.stack([pixels, pixels], 1), np.zeros(len(own), bool)
    for _ in range(_ROUNDS):
        known = np.vstack([seeds, matches[is_found]])
        distances, nearest = KDTree(known[:, 0]).query(pixels, min(_NEIGHBOURS, len(known)))
        sought = np.flatnonzero(~is_found & (distances[:, 0] < _REACH))
        guesses = _local_warps(pixels[sought], known[nearest[sought]], (distances[sought] + _NEAR) ** -2.0)
        guesses[..., :2] *= spacing[sought]
        warps, likeness = align(there, templates.take(sought), guesses)
        good = (likeness > _ALIKE) & (np.linalg.norm(warps[..., 2] - guesses[..., 2], axis=1) < _MAX_SLIDE)
        if not good.any():
            break
        is_found[sought[good]], matches[sought[good], 1] = True, warps[good, :, 2]
    return own[is_found], matches[is_found, 1]


def _local_warps(pixels: np.ndarray, matches: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """N×2×3, from an offset at each pixel to the other picture: a Cauchy fit to its N×K×2×2 `matches`."""
    source, target = np.dstack([matches[:, :, 0] - pixels[:, None], np.ones_like(weights)]), matches[:, :, 1]
    misses = np.zeros_like(weights)
    for _ in range(3):
        weighted = (source * (weights / (1 + misses / _MISS**2))[..., None]).mT
        warps = np.linalg.solve(weighted @ source + 1e-9 * np.eye(3), weighted @ target)
        misses = np.square(source @ warps - target).sum(2)
    return warps.mT.copy()
