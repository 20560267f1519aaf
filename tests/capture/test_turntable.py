"""Circular motion from made-up matches, and the signs of a folded model."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from iron_mi.capture.solving.circular_motion import Matches, angle_errors, wrapped
from iron_mi.capture.solving.folds import folded_views, is_split
from iron_mi.capture.solving.rounds import UNKNOWN, find_rounds, within_reach
from iron_mi.capture.solving.turning import complete_motion

NOISE = 6e-4


def poses_at(azimuths, elevations):
    """Camera to world, 3 from the origin, with Z up. Both in degrees."""
    angles = np.column_stack(np.broadcast_arrays(np.add(azimuths, 90), -90 - np.asarray(elevations)))
    turns = Rotation.from_euler("ZX", angles, degrees=True).as_matrix()
    return np.dstack([turns, -3 * turns[..., 2]])


class Bottle:
    """Two printed faces, in which most points have a twin, and plain sides with few points or none."""

    def __init__(self, azimuths, elevations, side_points, shake=0.0):
        self.rng, self.azimuths, self.poses = np.random.default_rng(0), azimuths, poses_at(azimuths, elevations)
        half = np.concatenate([self.rng.uniform(-20, 20, 80), self.rng.uniform(60, 120, side_points)])
        self.facing = np.radians([*half, *half + 180])
        radii, heights = np.tile(self.rng.uniform([0.3, -0.7], [0.6, 0.7], (len(half), 2)), (2, 1)).T
        self.points = np.column_stack([radii * np.cos(self.facing), radii * np.sin(self.facing), heights])
        self.seen = np.cos(self.facing - np.radians(azimuths)[:, None]) > np.cos(np.radians(50))
        local = (self.points - self.poses[:, None, :, 3]) @ self.poses[..., :3]
        self.rays = local[..., :2] / local[..., 2:] + self.rng.normal(0, NOISE / 3, local[..., :2].shape)
        self.rays += self.rng.normal(0, shake, (len(azimuths), 1, 2))
        views = range(len(azimuths))
        self.inliers = np.array([[len(self.matched(i, j)[0]) * (i != j) for j in views] for i in views])

    def matched(self, first, second):
        same = np.arange(len(self.points))
        twin = np.where(same % 4, np.roll(same, len(same) // 2), same)
        theirs = np.where(self.seen[second], same, twin)
        ours = np.flatnonzero(self.seen[first] & self.seen[second, theirs])
        return self.rays[first, ours], self.rays[second, theirs[ours]]

    def matches_of(self, pairs):
        false = self.rng.uniform(-0.2, 0.2, (2, 40, 2))
        return Matches.of({pair: np.concatenate([self.matched(*pair), false], 1) for pair in pairs})

    def solve(self, views, poses):
        """From a rough model in a frame of its own. Returns the motion, its matches, and the errors in degrees of
        the views that are not blank."""
        rough = Rotation.from_rotvec([1, 2, 3]).as_matrix() @ poses
        rough[..., 3] = 5 * rough[..., 3] + self.rng.normal(7, 0.03, (len(views), 3))
        start = find_rounds(views, rough, np.zeros(len(self.poses), int))
        motion, matches = complete_motion(start, self.inliers, self.matches_of, NOISE)
        turns = Rotation.from_matrix(motion.poses()[..., :3] @ self.poses[..., :3].mT)[self.seen.sum(1) > 15]
        return motion, matches, np.degrees((turns * turns.mean().inv()).magnitude())

    def solve_from_the_front(self):
        views = np.flatnonzero(np.cos(np.radians(self.azimuths)) > 0.5)
        return self.solve(views, self.poses[views])


TWO_ROUNDS = np.repeat([20, 45], 18)
UNEVEN = -np.cumsum(np.random.default_rng(1).uniform(13, 27, 36))


@pytest.mark.parametrize(
    ("azimuths", "elevations", "side_points", "shake"),
    [
        pytest.param(20.2 * np.arange(36), TWO_ROUNDS, 0, 0, id="equal steps and blank sides"),
        pytest.param(UNEVEN, TWO_ROUNDS, 20, 0, id="uneven steps"),
        pytest.param(np.delete(15.0 * np.arange(26), 2), 30, 10, 0, id="one round that lacks a photograph"),
        pytest.param(8.1 * np.arange(90), np.repeat([15, 50], 45), 10, 0, id="close steps"),
        pytest.param(20.2 * np.arange(36), TWO_ROUNDS, 10, 1.5 * NOISE, id="a shaking tripod"),
    ],
)
def test_one_face_and_the_order_place_all_photographs(azimuths, elevations, side_points, shake):
    errors = Bottle(azimuths, elevations, side_points, shake).solve_from_the_front()[2]
    assert errors.max() < 0.2


def test_a_folded_model_is_unfolded():
    azimuths = 20.2 * np.arange(36)
    folded = poses_at((azimuths + 90) % 180 - 90, TWO_ROUNDS)
    motion, _, errors = Bottle(azimuths, TWO_ROUNDS, 10).solve(np.arange(36), folded)
    assert errors.max() < 0.2
    assert motion.rounds.tolist() == [0] * 18 + [1] * 18


@pytest.mark.parametrize(("side_points", "least", "most"), [(0, 1, 20), (20, 0, 0.3)])
def test_uneven_steps_across_blank_sides_are_known_to_be_a_guess(side_points, least, most):
    motion, matches, _ = Bottle(UNEVEN, TWO_ROUNDS, side_points).solve_from_the_front()
    assert least < np.degrees(np.quantile(angle_errors(motion, matches, NOISE, range(36)), 0.8)) < most


def test_a_walk_round_a_table_is_no_turntable():
    rng = np.random.default_rng(0)
    poses = poses_at(20 * np.arange(36), TWO_ROUNDS + rng.normal(0, 3, 36))
    poses[..., 3] *= rng.uniform(0.9, 1.1, (36, 1))
    assert find_rounds(np.arange(36), poses, np.zeros(36, int)) is None


def test_three_steady_shots_among_five_are_no_turntable():
    poses = poses_at(20 * np.arange(5), 20)
    assert find_rounds(np.arange(5), poses, np.zeros(10, int)) is not None
    poses[3:, :, 3] *= [[1.1], [0.9]]
    assert find_rounds(np.arange(5), poses, np.zeros(10, int)) is None


def test_a_round_with_no_camera_at_all_is_out_of_reach():
    views = np.array([0, 1, 2, 3, 14, 15, 16, 17])
    motion = find_rounds(views, poses_at(20 * views, 20), np.zeros(36, int))
    assert np.flatnonzero(motion.rounds != UNKNOWN).tolist() == views.tolist()
    assert within_reach(motion) == 18


def shared_patches(azimuths):
    """Two views share the fewer, the further apart they are."""
    apart = np.abs(wrapped(np.radians(azimuths[:, None] - azimuths)))
    return (200 * (1 - apart / np.radians(60))).clip(0)


@pytest.mark.parametrize("blurred", [False, True])
def test_a_sound_model_is_neither_folded_nor_split(blurred):
    azimuths = 20.2 * np.arange(36)
    shared = shared_patches(azimuths)
    if blurred:
        shared[5] = shared[:, 5] = 3
    assert folded_views(poses_at(azimuths, 30), np.zeros(3), shared, np.full(35, 100)) == []
    assert not is_split(shared)


def test_unlike_views_from_one_place_show_a_fold():
    azimuths = 20.2 * np.arange(18)
    assert len(folded_views(poses_at(azimuths % 180, 30), np.zeros(3), shared_patches(azimuths), np.zeros(17))) == 18


def test_the_order_shows_a_fold_of_sides_that_are_exactly_alike():
    azimuths = 20.2 * np.arange(18) % 180
    assert folded_views(poses_at(azimuths, 30), np.zeros(3), shared_patches(azimuths), np.full(17, 100)) == [9]


def test_faces_that_share_few_patches_are_split():
    front = np.arange(18) < 9
    assert is_split(np.where(front[:, None] == front, 100, 20))
