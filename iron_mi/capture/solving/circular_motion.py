"""Circular motion: the cameras of a turntable, with one pose for each round and one angle for each photograph.

With so few unknowns, a handful of matches places a photograph, even among many false ones.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from iron_mi.capture.solving.pairs import Pair

__all__ = ["ANGLES", "CircularMotion", "Matches", "fit_motion", "support", "sweep", "wrapped"]

_MOST_MATCHES = 150  # of a pair
_DEPTHS = 0.5, 1.5  # of a point on the turntable, in distances between the camera and the axis along its ray
ANGLES = np.radians(np.arange(-179.5, 180))
_ITERATIONS = 6  # for each tolerance
_NUDGE = 1e-7  # for finite differences
_DAMPING = 500  # also fixes the gauge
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

    def poses(self) -> np.ndarray:
        """N×3×4, camera to world."""
        return _turns(self.angles) @ _rest_poses(self.stands[self.rounds])

    def step_misses(self) -> np.ndarray:
        """N − 1: by how much each step differs from its round's median; 0 between rounds."""
        steps, misses = wrapped(np.diff(self.angles)), np.zeros(len(self.angles) - 1)
        for number in np.unique(self.rounds):
            own = (self.rounds[1:] == number) & (self.rounds[:-1] == number)
            misses[own] = steps[own] - np.median(steps[own])
        return misses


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
    ends = np.cumsum([len(motion.angles), motion.stands.size, len(motion.zooms)])
    for noise in np.repeat(tolerances, _ITERATIONS):
        local, columns = _unknowns(motion, matches.pairs)
        errors, weights = _sampson(local, matches), _support(local, matches, noise) / noise**2
        slopes = np.stack([_sampson(local + step, matches) - errors for step in _NUDGE * np.eye(13)], 1) / _NUDGE
        slopes = np.concatenate([slopes, -slopes[:, -1:]], 1)
        normal, gradient = _DAMPING * np.eye(ends[-1]), np.zeros(ends[-1])
        np.add.at(normal, (columns[:, :, None], columns[:, None]), (slopes * weights[:, None]) @ slopes.mT)
        np.add.at(gradient, columns, np.einsum("pkm,pm->pk", slopes, weights * errors))
        if even:
            rows, misses = _step_prior(motion, matches.pairs, weights.sum(1))
            normal[: ends[0], : ends[0]] += rows.T @ rows
            gradient[: ends[0]] += rows.T @ misses
        angles, stands, zooms = np.split(np.linalg.solve(normal, gradient), ends[:2])
        motion = motion._replace(
            angles=motion.angles - angles, stands=motion.stands - stands.reshape(-1, 5), zooms=motion.zooms - zooms
        )
    return motion


def _step_prior(motion: CircularMotion, pairs: np.ndarray, votes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian and the residuals of a Cauchy prior, whose tails let a step be skipped or repeated."""
    steps, within = wrapped(np.diff(motion.angles)), np.diff(motion.rounds) == 0
    evidence, next_ones = np.zeros(len(steps)), pairs[:, 1] == pairs[:, 0] + 1
    evidence[pairs[next_ones, 0]] = votes[next_ones]
    same = within & within[:, None] & (motion.rounds[1:] == motion.rounds[1:, None])
    misses = motion.step_misses()
    spread = max(1.5 * np.median(np.abs(misses[within & (evidence >= np.median(evidence))])), _FINEST_STEP)
    weights = within / np.hypot(spread, misses / 2)
    shares = same * weights**2
    centred = weights[:, None] * (np.eye(len(steps)) - shares / (shares.sum(1, keepdims=True) + 1e-30))
    return centred @ np.diff(np.eye(len(motion.angles)), axis=0), centred @ steps


def _unknowns(motion: CircularMotion, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each pair depends on, P×13: two stands, two zooms and the turn.

    Also their P×14 places among all the unknowns, where the turn is the second angle less the first.
    """
    stands = (5 * motion.rounds[pairs][..., None] + np.arange(5)).reshape(-1, 10)
    lenses, count = motion.lenses[pairs], len(motion.angles)
    local = np.hstack([motion.stands.ravel()[stands], motion.zooms[lenses], np.diff(motion.angles[pairs])])
    return local, np.hstack([count + stands, count + motion.stands.size + lenses, pairs[:, ::-1]])


def _turns(angles: np.ndarray) -> np.ndarray:
    return Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()


def _rest_poses(stands: np.ndarray) -> np.ndarray:
    eyes = np.insert(stands[:, 3:], 1, 0, axis=1)
    return np.dstack([Rotation.from_rotvec(stands[:, :3]).as_matrix(), eyes])


def _geometry(local: np.ndarray, matches: Matches) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """For both sides of each pair: the eye, the picture's two axes, and the rays, P×M×3."""
    poses = _rest_poses(local[:, :5]), _turns(local[:, 12]) @ _rest_poses(local[:, 5:10])
    axes = [pose[..., :2] / zoom[:, None, None] for pose, zoom in zip(poses, local.T[10:12], strict=True)]
    rays = [flat @ axis.mT + pose[:, None, :, 2] for flat, axis, pose in zip(matches.rays, axes, poses, strict=True)]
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
