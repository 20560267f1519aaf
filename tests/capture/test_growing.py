"""Matches that are grown across a wide step."""

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from iron_mi.capture.solving.growing import coherent, fine_texture, grow
from iron_mi.capture.solving.pairs import bridges, onward

RNG = np.random.default_rng(0)
PAINT = gaussian_filter(RNG.normal(size=(2, 240, 240)), (0, 1.5, 1.5))
PLACES = np.column_stack([RNG.uniform(30, 210, (300, 2)), np.full(300, 3)])
SHADING = 0.5 * np.indices((240, 240))[1]


def bent(pixels):
    """From the first picture to the second: foreshortened, and curved."""
    x, y = np.moveaxis(pixels, -1, 0)
    return np.stack([0.7 * x + 20 + 0.001 * (y - 120) ** 2, y + 0.1 * (x - 120)], -1)


def pictures(first, second):
    x, y = np.moveaxis(bent(np.dstack(np.indices((240, 240))[::-1]) + 0.5) - 0.5, 2, 0)
    here = 100 * map_coordinates(PAINT[first], [y, x], order=3, mode="nearest")
    return fine_texture(here + SHADING), fine_texture(100 * PAINT[second] + SHADING[:, ::-1])


def seeds():
    own = PLACES[np.argsort(np.linalg.norm(PLACES[:, :2] - 120, axis=1))[:6], :2]
    return np.stack([own, bent(own) + np.random.default_rng(1).normal(0, 0.3, own.shape)], 1)


def test_six_matches_grow_over_a_curved_surface():
    found, where = grow(*pictures(0, 0), PLACES, seeds())
    assert len(found) > 0.8 * len(PLACES)
    assert np.quantile(np.linalg.norm(where - bent(PLACES[found, :2]), axis=1), 0.95) < 0.5


def test_nothing_grows_on_another_texture():
    assert len(grow(*pictures(0, 1), PLACES, seeds())[0]) < 5


def test_true_matches_are_told_from_many_false_ones_by_their_neighbours():
    matches = np.vstack([seeds(), np.random.default_rng(2).uniform(0, 1000, (100, 2, 2))])
    kept = coherent(matches)
    assert kept[:6].sum() >= 5 and kept[6:].mean() < 0.1
    assert not len(coherent(matches[:0]))


def test_bridges_join_groups_and_a_weak_one_is_continued_on_both_sides():
    inliers = 300 * np.kron(np.eye(2, dtype=int), np.eye(4, k=1, dtype=int) + np.eye(4, k=-1, dtype=int))
    likeness = np.ones((8, 8))
    likeness[0, 7] = likeness[7, 0] = 5
    assert bridges(likeness, inliers, range(4))[:2] == [(3, 4), (0, 7)]
    assert len(bridges(likeness, inliers, range(4))) == 3
    inliers[3, 4] = inliers[4, 3] = 70
    assert onward(inliers, [(3, 4)]) == [(2, 3), (4, 5)]
