"""Place a turntable's photographs by their order, where structure from motion broke off or folded.

An object with plain sides, or with two alike, has stronger matches from front to back than from one photograph to
the next. The order tells these apart: the table turns by a small step each time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from iron_mi.capture.solving.circular_motion import ANGLES, CircularMotion, Matches, fit_motion, sweep, wrapped
from iron_mi.capture.solving.pairs import MIN_MATCHES, Pair
from iron_mi.capture.solving.rounds import UNKNOWN, usual_step

__all__ = ["complete_motion"]

_FAR_PARTNERS, _NEAREST = 3, 8  # partners of each photograph, beside the next two
_WIDEST = np.radians(50)  # between the views of a pair that may have true matches
_SPREAD = np.radians(4)  # of the turns that true matches give
_TOLERANCES = np.array([8, 4, 2, 1])  # in units of the noise


def complete_motion(
    motion: CircularMotion, inliers: np.ndarray, matches_of: Callable[[Sequence[Pair]], Matches], noise: float
) -> tuple[CircularMotion, Matches]:
    """Give every photograph a round and an angle. Also returns the matches of the pairs that are then close.

    `inliers`, N×N, counts the matches that two-view geometry accepted. `noise` is a true match's error in radians.
    """
    count = len(inliers)
    in_order = [(view, other) for view in range(count) for other in range(view + 1, min(view + 3, count))]
    # Only pairs that are far apart in the order close a round, or join it to another.
    far = np.abs(np.subtract.outer(range(count), range(count))) * usual_step(motion) > _WIDEST
    pairs = {*in_order, *_best_partners(inliers * far, _FAR_PARTNERS)}
    matches = matches_of(sorted(pairs))
    known = matches.take((motion.rounds[matches.pairs] != UNKNOWN).all(1))
    motion = fit_motion(motion, _close(motion, known), noise * _TOLERANCES, even=False)
    motion = _with_rounds(motion, matches, 2 * noise)
    motion = motion._replace(angles=_averaged(motion.rounds, matches.pairs, sweep(motion, matches, 2 * noise)))
    looks = motion.poses()[..., 2]
    nearness = looks @ looks.T - np.cos(_WIDEST) - np.eye(count)
    pairs |= _best_partners(nearness, _NEAREST) | _best_partners(nearness * far, _FAR_PARTNERS)
    matches = _close(motion, matches_of(sorted(pairs)))
    return fit_motion(motion, matches, noise * _TOLERANCES[1:], even=True), matches


def _best_partners(scores: np.ndarray, count: int) -> set[Pair]:
    best = np.argsort(-scores, axis=1, kind="stable")[:, :count].tolist()
    return {(min(i, j), max(i, j)) for i, row in enumerate(best) for j in row if scores[i, j] > 0}


def _close(motion: CircularMotion, matches: Matches) -> Matches:
    looks = motion.poses()[matches.pairs, :, 2]
    return matches.take(np.einsum("pi,pi->p", looks[:, 0], looks[:, 1]) > np.cos(_WIDEST))


def _with_rounds(motion: CircularMotion, matches: Matches, noise: float) -> CircularMotion:
    """Between two rounds, the tripod was moved where the matches in shooting order fit best."""
    known = np.flatnonzero(motion.rounds != UNKNOWN)
    rounds = motion.rounds[known[np.searchsorted(known, range(len(motion.rounds))).clip(max=len(known) - 1)]]
    for number in range(1, len(motion.stands)):
        first, last = known[rounds[known] < number][-1] + 1, known[rounds[known] == number][0]
        near = matches.take((np.diff(matches.pairs)[:, 0] <= 2) & (matches.pairs >= first - 2).all(1))
        near = near.take(near.pairs[:, 0] < last)
        # Each pair under each of the three ways in which the move may fall: after it, within it, before it.
        size, trial, before = len(near.pairs), motion._replace(rounds=rounds), first - 1
        ways = [np.tile(way, (size, 1)) for way in ([before, before], [before, last], [last, last])]
        votes = np.array([sweep(trial, near._replace(pairs=way), noise).max(1) for way in ways])
        totals = [votes[(near.pairs >= move).sum(1), range(size)].sum() for move in range(first, last + 1)]
        rounds[first : first + int(np.argmax(totals))] = number - 1
    return motion._replace(rounds=rounds)


def _averaged(rounds: np.ndarray, pairs: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Robust rotation averaging about one axis. It starts from the order, so a turn that defies that is an outlier."""
    count, (first, second) = len(rounds), pairs.T
    in_order = (second - first <= 2) & (rounds[first] == rounds[second])
    next_ones, (usual, scatter) = in_order & (second == first + 1), np.zeros((2, count - 1))
    for number in np.unique(rounds):
        own = profiles[next_ones & (rounds[first] == number)]
        clear = ANGLES[own.argmax(1)][own.max(1) >= np.median(own.max(1))]
        usual[rounds[1:] == number] = np.median(clear)
        scatter[rounds[1:] == number] = np.median(np.abs(clear - np.median(clear)))
    # So many false matches may agree by chance, so an unusual step needs more.
    expected = (usual[first] * (second - first))[:, None]
    prior = MIN_MATCHES * in_order[:, None] * _agreement(ANGLES - expected, _SPREAD / 2 + 3 * scatter[first, None])
    best = (profiles + prior).argmax(1)
    turns, votes, steps = ANGLES[best], profiles[range(len(best)), best], usual.copy()
    steps[first[next_ones]] = turns[next_ones]
    angles = np.cumsum([0, *steps])
    for number in np.unique(rounds)[1:]:
        across = (rounds[first] < number) & (rounds[second] == number)
        offsets = (turns + angles[first] - angles[second])[across]
        agreement = _agreement(offsets[:, None] - offsets, 2 * _SPREAD) @ votes[across] ** 2
        angles[rounds >= number] += offsets[agreement.argmax()]

    rows = np.eye(count)[second] - np.eye(count)[first]
    rows, turns = np.vstack([rows, np.diff(np.eye(count), axis=0)]), np.concatenate([turns, usual])
    trust = np.concatenate([votes**2, MIN_MATCHES**2 / 4 * (np.diff(rounds) == 0)])
    for spread in np.geomspace(4 * _SPREAD, _SPREAD, 12):
        misses = wrapped(turns - rows @ angles)
        weighted = rows.T * trust * _agreement(misses, spread)
        angles += np.linalg.solve(weighted @ rows + 1e-3 * np.eye(count), weighted @ misses)
    return angles


def _agreement(misses: np.ndarray, spread: np.ndarray | float) -> np.ndarray:
    """A Gaussian: under heavier tails, the many strong pairs from front to back would outpull the weak steps."""
    return np.exp(-np.square(wrapped(misses) / spread) / 2)
