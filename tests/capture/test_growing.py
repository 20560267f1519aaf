"""Matches that are grown across a wide step."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

from iron_mi.capture.solving.growing import fine_texture, grow
from iron_mi.capture.solving.pairs import bridges, onward

RNG = np.random.default_rng(0)
PAINT = gaussian_filter(RNG.normal(size=(2, 240, 240)), (0, 1.5, 1.5))
PLACES = np.column_stack([RNG.uniform(30, 210, (300, 2)), np.full(300, 3), np.zeros(300)])
SHADING = 0.5 * np.indices((240, 240))[1]


def bent(pixels):
    """From the first picture to the second: foreshortened, and curved."""
    x, y = np.moveaxis(pixels, -1, 0)
    return np.stack([0.7 * x + 20 + 0.001 * (y - 120) ** 2, y + 0.1 * (x - 120)], -1)


def pictures(first, second):
    x, y = np.moveaxis(bent(np.dstack(np.indices((240, 240))[::-1]) + 0.5) - 0.5, 2, 0)
    here = 100 * map_coordinates(PAINT[first], [y, x], order=3, mode="nearest")
    return fine_texture(here + SHADING), fine_texture(100 * PAINT[second] + SHADING[:, ::-1])


def seeds(turn=0):
    """One true match, as rough as SIFT's, among a hundred false ones."""
    false = np.random.default_rng(2).uniform([30, 30, 2, 0], [210, 210, 4, 6], (100, 2, 4))
    x, y = bent(np.array([120, 120])) + 0.5
    return np.vstack([[[[120, 120, 3, 0], [240 - y, x, 2.6, turn] if turn else [x, y, 2.6, 0]]], false])


@pytest.mark.parametrize("turn", [0, np.pi / 2])
def test_one_true_match_grows_over_a_curved_surface(turn):
    here, there = pictures(0, 0)
    found, where = grow(here, np.rot90(there, -1) if turn else there, PLACES, seeds(turn))
    x, y = bent(PLACES[found, :2]).T
    assert len(found) > 0.8 * len(PLACES)
    assert np.quantile(np.linalg.norm(where[:, :2].T - ([240 - y, x] if turn else [x, y]), axis=0), 0.95) < 0.5
    assert np.median(where[:, 2:], axis=0) == pytest.approx([3 * 0.7**0.5, turn], abs=0.15)


def test_nothing_grows_on_another_texture_or_without_seeds():
    assert len(grow(*pictures(0, 1), PLACES, seeds())[0]) < 5
    assert not len(grow(*pictures(0, 0), PLACES, seeds()[:0])[0])


def test_nothing_grows_along_edges():
    stripes = np.tile(PAINT[0, :1], (240, 1))
    here, there = (fine_texture(100 * stripes + 3 * paint) for paint in PAINT)
    assert len(grow(here, there, PLACES, np.stack([PLACES, np.add(PLACES, [0, 7, 0, 0])], 1))[0]) < 5


def test_bridges_join_groups_and_a_weak_one_is_continued_on_both_sides():
    inliers = 300 * np.kron(np.eye(2, dtype=int), np.eye(4, k=1, dtype=int) + np.eye(4, k=-1, dtype=int))
    likeness = np.ones((8, 8))
    likeness[0, 7] = likeness[7, 0] = 5
    assert bridges(likeness, inliers, range(4))[:2] == [(3, 4), (0, 7)]
    assert len(bridges(likeness, inliers, range(4))) == 3
    inliers[3, 4] = inliers[4, 3] = 70
    assert onward(inliers, [(3, 4)]) == [(2, 3), (4, 5)]
