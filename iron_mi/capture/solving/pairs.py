"""Which photographs are worth matching with which, and their matches."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from iron_mi.capture.solving.features import Features, still_radius
from iron_mi.capture.threads import in_threads

__all__ = [
    "MIN_MATCHES",
    "STRONG",
    "UNTRIED",
    "Pair",
    "bridges",
    "for_stragglers",
    "further",
    "match",
    "onward",
    "promising",
    "screen",
]

Pair = tuple[int, int]
UNTRIED = -1
MIN_MATCHES = 15
STRONG = 4 * MIN_MATCHES
"""More matches than chance or a likeness of shape gives."""

_SCREENED_FEATURES = 400
_SCREENED_PARTNERS = 100
_NEIGHBOURS = 2
_LIKELIEST = 4
_ELSEWHERE = 3
_RATIO, _LENIENT_RATIO = 0.8, 0.88
_FURTHER = 8
_STRAGGLER_PARTNERS = 6
_GROUP_ENDS = 6
_BRIDGES = 3


def screen(features: Sequence[Features], progress: Callable[[float], None]) -> np.ndarray:
    """N×N: how many of their few largest features two photographs share, which is cheap to find."""
    largest, pairs = [found.take(slice(_SCREENED_FEATURES)) for found in features], _candidates(len(features))
    counts = in_threads(lambda pair: len(match(largest[pair[0]], largest[pair[1]])), pairs, progress)
    likeness = np.zeros((len(features), len(features)))
    likeness[tuple(np.transpose(pairs))] = counts
    return likeness + likeness.T


def _candidates(count: int) -> list[Pair]:
    """All pairs of a small set; of a large one, those close in shooting order and an even share of the rest."""
    stride = -(-count // _SCREENED_PARTNERS)
    return [(i, j) for j in range(count) for i in range(j) if j - i <= 8 or (i + j) % stride == 0]


def promising(likeness: np.ndarray) -> list[Pair]:
    """Each photograph with the next in order, with those most like it, and with the best of other rounds."""
    count, pairs = len(likeness), set()
    stretch = max(_NEIGHBOURS, count // 24)
    for index, row in enumerate(likeness):
        partners = [*range(index, min(index + _NEIGHBOURS + 1, count)), *np.argsort(-row, kind="stable")[:_LIKELIEST]]
        # In a closely shot round all the likeliest are neighbours, which would leave the rounds unconnected.
        rest, taken = row.copy(), index
        for _ in range(_ELSEWHERE):
            rest[max(taken - stretch, 0) : taken + stretch + 1] = 0
            if rest.any():
                partners.append(taken := int(rest.argmax()))
        pairs |= {(min(index, int(other)), max(index, int(other))) for other in partners if other != index}
    return sorted(pairs)


def further(likeness: np.ndarray, inliers: np.ndarray) -> list[Pair]:
    """Untried pairs that may join groups of photographs. Partners in common promise."""
    count = len(inliers)
    ties = np.log1p(inliers.clip(0)) + np.eye(count, k=1) + np.eye(count, k=-1)
    promise = np.where(inliers == UNTRIED, ties @ ties + likeness + 1, 0)
    return _best(promise, range(count), _FURTHER)


def for_stragglers(likeness: np.ndarray, inliers: np.ndarray, lost: Sequence[int]) -> tuple[list[int], list[Pair]]:
    """Which photographs need more features to tie the `lost` ones to the rest, and which pairs, tried or not."""
    count = len(inliers)
    ties = np.log1p(inliers.clip(0)) + 3 * sum(np.eye(count, k=step) for step in (-1, 1))
    promise = (ties @ ties + 10 * ties + likeness + 1) * (1 - np.eye(count))
    promise[np.ix_(lost, lost)] = 0
    # A group that holds together needs to be tied on at a few places only, but from both sides.
    grouped = [view for view in lost if inliers[view, lost].max() >= STRONG]
    ends = sorted(grouped, key=lambda view: -promise[view].max())[:_GROUP_ENDS]
    views = sorted({*lost} - {*grouped} | {*ends})
    partners = {int(promise[view].argmax()) for view in ends}
    return sorted({*views, *partners}), _best(promise, views, _STRAGGLER_PARTNERS)


def bridges(likeness: np.ndarray, inliers: np.ndarray, placed: Sequence[int]) -> list[Pair]:
    """The likeliest few pairs between each two groups of photographs that hold together, the likeliest first."""
    from scipy.sparse.csgraph import connected_components

    count, tied = len(inliers), inliers >= 2 * STRONG
    tied[placed], tied[:, placed] = False, False
    tied[np.ix_(placed, placed)] = True
    groups, taken, chosen = connected_components(tied, directed=False)[1], Counter[frozenset[int]](), []
    promise = np.triu(inliers.clip(0) + likeness + MIN_MATCHES * np.eye(count, k=1)) * (groups[:, None] != groups)
    for index in np.argsort(-promise, axis=None, kind="stable")[: np.count_nonzero(promise)].tolist():
        pair = divmod(index, count)
        taken[ends := frozenset(groups[list(pair)].tolist())] += 1
        chosen += [pair] * (taken[ends] <= _BRIDGES)
    return chosen[: _BRIDGES * (count - len(placed))]


def onward(inliers: np.ndarray, grown: Sequence[Pair]) -> list[Pair]:
    """Both ends of each weak bridge, with their best partners. These need its features too."""
    ends = {view for pair in grown if inliers[pair] < 2 * STRONG for view in pair}
    return sorted({*_best(inliers, sorted(ends), 1)} - {*grown})


def _best(promise: np.ndarray, rows: Sequence[int], count: int) -> list[Pair]:
    chosen = [(row, other) for row in rows for other in np.argsort(-promise[row], kind="stable")[:count].tolist()]
    return sorted({(min(pair), max(pair)) for pair in chosen if promise[pair]})


def match(first: Features, second: Features, lenient: bool = False) -> np.ndarray:
    """N×2 indices of the mutual nearest neighbours that pass Lowe's ratio test, and moved.

    `lenient` lets false pairs through, which only a known motion can tell from true ones.
    For a few thousand features, one matrix product is many times quicker than COLMAP's search.
    """
    if min(len(first.places), len(second.places)) < 2:
        return np.zeros((0, 2), np.uint32)
    cosines = first.unit_descriptors() @ second.unit_descriptors().T
    ours, theirs = np.arange(len(cosines)), cosines.argmax(1)
    best = cosines[ours, theirs]
    cosines[ours, theirs] = 0
    clear = 1 - best < (_LENIENT_RATIO if lenient else _RATIO) ** 2 * (1 - cosines.max(1))
    cosines[ours, theirs] = best
    mutual = best == cosines.max(0)[theirs]
    moved = np.linalg.norm(first.places[:, :2] - second.places[theirs, :2], axis=1) > still_radius(first.size)
    return np.column_stack([ours, theirs])[clear & mutual & moved].astype(np.uint32)
