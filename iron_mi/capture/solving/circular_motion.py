"""Circular motion: the cameras of a turntable, with one pose for each round and one angle for each photograph.

With so few unknowns, a handful of matches places a photograph, even among many false ones.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from iron_mi.capture.solving.pairs import MIN_MATCHES, Pair

__all__ = ["ANGLES", "CircularMotion", "Matches", "angle_errors", "fit_motion", "support", "sweep", "wrapped"]

_MOST_MATCHES = 150  # of a pair
_DEPTHS = 0.5, 1.5  # of a point on the turntable, in distances between the camera and the axis along its ray
ANGLES = np.radians(np.arange(-179.5, 180))
_ITERATIONS = 8  # at most, for each tolerance
_STRIDES = 0, 1, 3, 9
_NUDGE = 1e-7  # for finite differences
_DAMPING = 100  # also fixes the gauge
_LEAST_SHAKE = 0.05  # of the noise
_ONE_STEP = 0.7  # how far a poorly matched step may be from the usual one, as a share of it
_CHANCE = 5  # so many of a pair's false matches may fit
_FINEST_STEP = np.radians(0.01)


class CircularMotion(NamedTuple):
    """The table turns about Z."""

    stands: np.ndarray
    """R×5, for each round's camera at angle 0: its camera-to-world rotation vector, X and Z."""
    rounds: np.ndarray
    """N: the round of each photograph."""
    angles: np.ndarray
    """N: its azimuth."""
    lenses: np.ndarray
    """N: its lens."""
    zooms: np.ndarray
    """For each lens, the focal length as a multiple of the one that gave the rays."""
    shakes: np.ndarray
    """N×2: how far the tripod's shake moves each picture's rays in the plane z = 1."""

    def poses(self) -> np.ndarray:
        """N×3×4, camera to world."""
        poses, (x, y) = _turns(self.angles) @ _rest_poses(self.stands[self.rounds]), self.shakes.T
        poses[..., :3] = poses[..., :3] @ Rotation.from_rotvec(np.column_stack([-y, x, 0 * x])).as_matrix()
        return poses

    def unknowns(self) -> list[np.ndarray]:
        return [self.angles, self.shakes, self.stands, self.zooms]

    def step_misses(self) -> tuple[np.ndarray, np.ndarray]:
        """Each of the N − 1 steps as a multiple of its round's median and a remainder; both 0 between rounds.

        The multiple is 2 where a photograph is missing.
        """
        steps, (multiples, misses) = wrapped(np.diff(self.angles)), np.zeros((2, len(self.angles) - 1))
        for number in range(len(self.stands)):
            own = (self.rounds[1:] == number) & (self.rounds[:-1] == number)
            usual = np.median(steps[own]) or _FINEST_STEP
            ratios = steps[own] / usual
            multiples[own] = np.where(np.abs(ratios - 1) < _ONE_STEP, 1, ratios.round())
            misses[own] = steps[own] - multiples[own] * usual
        return multiples, misses


class Matches(NamedTuple):
    """Of P pairs of photographs, padded to one length."""

    pairs: np.ndarray
    rays: np.ndarray
    """2×P×M×2: where the rays meet the plane z = 1 of each camera."""
    used: np.ndarray
    """P×M."""

    @classmethod
    def of(cls, rays: Mapping[Pair, np.ndarray]) -> Matches:
        """From 2×M×2 rays for each pair. A pair that has many keeps an even share."""
        padded, used = np.zeros((2, len(rays), _MOST_MATCHES, 2)), np.zeros((len(rays), _MOST_MATCHES), bool)
        for row, found in enumerate(rays.values()):
            count = min(found.shape[1], _MOST_MATCHES)
            padded[:, row, :count] = found[:, np.linspace(0, found.shape[1] - 1, count).astype(int)]
            used[row, :count] = True
        return cls(np.reshape(list(rays), (-1, 2)), padded, used)

    def take(self, which: np.ndarray) -> Matches:
        return Matches(self.pairs[which], self.rays[:, which], self.used[which])


def wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def support(motion: CircularMotion, matches: Matches, noise: float) -> np.ndarray:
    """P×M, from 0 to 1: how well each match fits. `noise` is in radians."""
    return _support(_unknowns(motion, matches.pairs)[0], matches, noise)


def sweep(motion: CircularMotion, matches: Matches, noise: float) -> np.ndarray:
    """P×360: how many matches fit each of `ANGLES`, as the turn from a pair's first photograph to its second."""
    local, votes = _unknowns(motion, matches.pairs)[0], []
    for angle in ANGLES:
        local[:, -1] = angle
        votes.append(_support(local, matches, noise).sum(1))
    return np.transpose(votes)


def fit_motion(motion: CircularMotion, matches: Matches, tolerances: np.ndarray, even: bool) -> CircularMotion:
    """Minimise the Sampson errors by reweighted Gauss-Newton steps, under each of the falling `tolerances`.

    If `even`, a round's steps are drawn towards their median, as firmly as its well-matched steps agree.
    """
    for noise in tolerances:
        for _ in range(_ITERATIONS):
            data, prior = _data_term(motion, matches, noise), _prior_term(motion, matches, noise, even)
            normal = data.normal + prior.normal + _DAMPING * np.eye(len(data.normal))
            step = -np.linalg.solve(normal, data.gradient + prior.gradient)
            # False matches that fit by chance make such steps far too short, so longer ones are tried.
            trials = np.outer(_STRIDES, step)
            costs = [_cost(_moved(motion, trial), matches, noise) + prior.change(trial) for trial in trials]
            step = trials[np.argmin(costs)]
            motion = _moved(motion, step)
            if np.abs(step[: len(motion.angles)]).max() < _FINEST_STEP:
                break
    return motion


def angle_errors(motion: CircularMotion, matches: Matches, noise: float, views: Sequence[int]) -> np.ndarray:
    """The standard deviations of some views' fitted angles, measured from the view that is the surest of them."""
    matches = matches.take(support(motion, matches, noise).sum(1) > _CHANCE)
    normal = _data_term(motion, matches, noise).normal + _prior_term(motion, matches, noise, even=True).normal
    covariance = np.linalg.inv(normal + np.eye(len(normal)))[np.ix_(views, views)]
    between = np.sqrt((np.diag(covariance)[:, None] + np.diag(covariance) - 2 * covariance).clip(0))
    return between[between.sum(1).argmin()]


class _Quadratic(NamedTuple):
    """A cost near the present unknowns."""

    normal: np.ndarray
    gradient: np.ndarray

    @classmethod
    def zero(cls, motion: CircularMotion) -> _Quadratic:
        size = sum(values.size for values in motion.unknowns())
        return cls(np.zeros((size, size)), np.zeros(size))

    def change(self, step: np.ndarray) -> float:
        return float(step @ (self.gradient + self.normal @ step / 2))


def _cost(motion: CircularMotion, matches: Matches, noise: float) -> float:
    return -float(np.sqrt(support(motion, matches, noise)).sum()) / 2


def _data_term(motion: CircularMotion, matches: Matches, noise: float) -> _Quadratic:
    (local, columns), term = _unknowns(motion, matches.pairs), _Quadratic.zero(motion)
    errors, weights = _sampson(local, matches), _support(local, matches, noise) / noise**2
    slopes = np.stack([_sampson(local + step, matches) - errors for step in _NUDGE * np.eye(local.shape[1])], 1)
    slopes = np.concatenate([slopes, -slopes[:, -1:]], 1) / _NUDGE
    np.add.at(term.normal, (columns[:, :, None], columns[:, None]), (slopes * weights[:, None]) @ slopes.mT)
    np.add.at(term.gradient, columns, np.einsum("pkm,pm->pk", slopes, weights * errors))
    return term


def _prior_term(motion: CircularMotion, matches: Matches, noise: float, even: bool) -> _Quadratic:
    """The shakes are drawn towards zero, as firmly as they are small."""
    term, shakes, count = _Quadratic.zero(motion), _places(motion)[1].ravel(), len(motion.angles)
    firmness = 1 / max(np.square(motion.shakes).mean(0).max(), (_LEAST_SHAKE * noise) ** 2)
    term.normal[shakes, shakes], term.gradient[shakes] = firmness, firmness * motion.shakes.ravel()
    if even:
        next_ones, votes = matches.take(np.diff(matches.pairs)[:, 0] == 1), np.zeros(count - 1)
        votes[next_ones.pairs[:, 0]] = support(motion, next_ones, noise).sum(1)
        rows, misses = _step_prior(motion, votes)
        term.normal[:count, :count], term.gradient[:count] = rows.T @ rows, rows.T @ misses
    return term


def _step_prior(motion: CircularMotion, votes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian in the angles, and the residuals. Only a step with many `votes` can be an outlier."""
    (multiples, misses), within = motion.step_misses(), np.diff(motion.rounds) == 0
    spread = max(1.5 * np.median(np.abs(misses[within & (votes >= np.median(votes[within]))])), _FINEST_STEP)
    weights = within / np.hypot(spread, misses / 2 * (votes > 2 * MIN_MATCHES))
    # Each round's own step is unknown too, and is projected out.
    usual = (weights * multiples)[:, None] * (motion.rounds[1:, None] == range(len(motion.stands)))
    rest = (np.eye(len(weights)) - usual @ np.linalg.pinv(usual)) * weights
    return rest @ np.diff(np.eye(len(motion.angles)), axis=0), rest @ misses


def _moved(motion: CircularMotion, step: np.ndarray) -> CircularMotion:
    parts = zip(motion.unknowns(), _places(motion), strict=True)
    angles, shakes, stands, zooms = (values + step[places] for values, places in parts)
    return motion._replace(angles=angles, shakes=shakes, stands=stands, zooms=zooms)


def _places(motion: CircularMotion) -> list[np.ndarray]:
    """Of the motion's unknowns in one vector."""
    parts = motion.unknowns()
    ends = np.cumsum([part.size for part in parts])
    return [np.arange(end - part.size, end).reshape(part.shape) for part, end in zip(parts, ends, strict=True)]


def _unknowns(motion: CircularMotion, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each pair depends on, P×17: two stands, two zooms, two shakes and the turn.

    Also their P×18 places among all the unknowns, where the turn is the second angle less the first.
    """

    def gathered(_: np.ndarray, shakes: np.ndarray, stands: np.ndarray, zooms: np.ndarray) -> list[np.ndarray]:
        own = stands[motion.rounds[pairs]].reshape(-1, 10)
        return [own, zooms[motion.lenses[pairs]], shakes[pairs].reshape(-1, 4)]

    local = np.hstack([*gathered(*motion.unknowns()), np.diff(motion.angles[pairs])])
    return local, np.hstack([*gathered(*_places(motion)), pairs[:, ::-1]])


def _turns(angles: np.ndarray) -> np.ndarray:
    return Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()


def _rest_poses(stands: np.ndarray) -> np.ndarray:
    eyes = np.insert(stands[:, 3:], 1, 0, axis=1)
    return np.dstack([Rotation.from_rotvec(stands[:, :3]).as_matrix(), eyes])


def _geometry(local: np.ndarray, matches: Matches) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """For both sides of each pair: the eye, the picture's two axes, and the rays, P×M×3."""
    poses = _rest_poses(local[:, :5]), _turns(local[:, -1]) @ _rest_poses(local[:, 5:10])
    axes = [pose[..., :2] / zoom[:, None, None] for pose, zoom in zip(poses, local.T[10:12], strict=True)]
    shakes = local[:, 12:14, None], local[:, 14:16, None]
    middles = [pose[..., 2:3] + pose[..., :2] @ shake for pose, shake in zip(poses, shakes, strict=True)]
    rays = [flat @ axis.mT + middle.mT for flat, axis, middle in zip(matches.rays, axes, middles, strict=True)]
    return [pose[..., 3] for pose in poses], axes, rays


def _sampson(local: np.ndarray, matches: Matches) -> np.ndarray:
    eyes, axes, rays = _geometry(local, matches)
    across = np.cross(np.eye(3), (eyes[1] - eyes[0])[:, None])
    normals = rays[1] @ across, rays[0] @ across
    slopes = sum(_dot(line, line) for line in (normals[0] @ axes[0], normals[1] @ axes[1]))
    return _dot(rays[0], normals[0]) / np.sqrt(slopes + 1e-30)


def _support(local: np.ndarray, matches: Matches, noise: float) -> np.ndarray:
    """Geman-McClure weights, of matches whose rays meet over the turntable."""
    eyes, _, (first, second) = _geometry(local, matches)
    baseline, both, length = (eyes[1] - eyes[0])[:, None], _dot(first, second), _dot(second, second)
    depth = (_dot(baseline, first) * length - _dot(baseline, second) * both) / (
        _dot(first, first) * length - both**2 + 1e-30
    )
    distance = np.linalg.norm(eyes[0], axis=1, keepdims=True)
    near = (depth > _DEPTHS[0] * distance) & (depth < _DEPTHS[1] * distance)
    return (matches.used & near) / (1 + (_sampson(local, matches) / noise) ** 2) ** 2


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)
