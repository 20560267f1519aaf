"""Grow a few matches between two pictures into many, across a step too wide for SIFT.

A match whose patches can be aligned gives an affine warp, which predicts where the patches round it lie in the other
picture, and how they are distorted. Each patch that is found there predicts for the next ones, as in Kannala and
Brandt's quasi-dense matching. So one true match is enough, and from false ones nothing grows.
"""

from __future__ import annotations

import numpy as np

from iron_mi.capture.solving.patches import align, cut_templates, spacing_of

__all__ = ["fine_texture", "grow"]

_NOISE, _SHADING = 0.7, 2.5  # pixels: the band that is compared
_ROUNDS = 12
_REACH, _MAX_SLIDE, _APART = 30, 6, 4  # pixels
_ALIKE = 0.8
_LOOSEST = 3.0  # a looser patch is little more than an edge, and any two edges are alike
_TILT = 1.5  # of the warps that a seed is tried with: a turn of about 45°


def fine_texture(grey: np.ndarray) -> np.ndarray:
    """An affine warp can make any two patches of smooth shading alike."""
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(grey, _NOISE, output=np.float32) - gaussian_filter(grey, _SHADING, output=np.float32)


def grow(here: np.ndarray, there: np.ndarray, places: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the N×4 `places` of features `here` are found `there`, and their places there.

    The pictures are as `fine_texture` gives them. `seeds` is M×2×4: a place in each picture, which may well not match.
    Of near twins, the last is sought.
    """
    from scipy.spatial import KDTree

    own = len(places) - 1 - np.unique((places[::-1, :2] / _APART).round(), axis=0, return_index=True)[1]
    pixels, spacing = places[own, :2], spacing_of(places[own])
    templates = cut_templates(here, np.dstack([spacing * np.eye(2), pixels]))
    is_firm = templates.looseness() < _LOOSEST
    warps, is_found = np.zeros((len(own), 2, 3)), np.zeros(len(own), bool)
    sources, parents = _aligned(here, there, seeds)
    for _ in range(_ROUNDS):
        if not len(sources):
            break
        distances, nearest = KDTree(sources).query(pixels)
        sought = np.flatnonzero(is_firm & ~is_found & (distances < _REACH))
        guesses = parents[nearest[sought]]
        guesses[..., 2] += np.einsum("nij,nj->ni", guesses[..., :2], pixels[sought] - sources[nearest[sought]])
        guesses[..., :2] *= spacing[sought]
        found, likeness = align(there, templates.take(sought), guesses)
        found[..., :2] /= spacing[sought]
        good = (likeness > _ALIKE) & (np.linalg.norm(found[..., 2] - guesses[..., 2], axis=1) < _MAX_SLIDE)
        sources, parents = pixels[sought[good]], found[good]
        is_found[sought[good]], warps[sought[good]] = True, parents
    return own[is_found], _carried(places[own[is_found]], warps[is_found])


def _aligned(here: np.ndarray, there: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixels of the seeds whose patches are alike, and the 2×3 warps from an offset at each to `there`."""
    ours, theirs = seeds[:, 0], seeds[:, 1]
    spacing, axes = spacing_of(ours), _rotations(np.arange(4) * np.pi / 4)
    templates = cut_templates(here, np.dstack([spacing * np.eye(2), ours[:, :2]]))
    similar = (theirs[:, 2] / ours[:, 2])[:, None, None] * _rotations(theirs[:, 3] - ours[:, 3])
    tilts = [np.eye(2), *(axes @ np.diag([_TILT**0.5, _TILT**-0.5]) @ axes.mT)]
    trials = [align(there, templates, np.dstack([spacing * similar @ tilt, theirs[:, :2]])) for tilt in tilts]
    warps, likeness = map(np.array, zip(*trials, strict=True))
    best, good = warps[likeness.argmax(0), np.arange(len(seeds))], likeness.max(0) > _ALIKE
    best[..., :2] /= spacing
    return ours[good, :2], best[good]


def _carried(places: np.ndarray, warps: np.ndarray) -> np.ndarray:
    turns = np.arctan2(warps[:, 1, 0] - warps[:, 0, 1], warps[:, 0, 0] + warps[:, 1, 1])
    zooms = np.sqrt(np.abs(np.linalg.det(warps[..., :2])))
    return np.column_stack([warps[..., 2], places[:, 2] * zooms, places[:, 3] + turns])


def _rotations(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angles), -np.sin(angles), np.sin(angles), np.cos(angles)], 1).reshape(-1, 2, 2)
