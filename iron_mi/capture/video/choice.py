"""Choose sharp frames that are spread evenly over the camera's path, however fast or slowly it went."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from iron_mi.capture.pictures.planes import resize

__all__ = ["choose_frames"]

_GIST = (32, 32)  # so coarse that neither blur nor noise changes it
_NEW_VIEW = 0.05
_LONGEST_STEP = 0.5  # a cut or a passing hand is no long way
_BLURRED = 0.5


def choose_frames(clips: Iterable[Iterable[np.ndarray]], count: int) -> list[list[int]]:
    """For each clip of grey pictures, the numbers of its share of `count`. Only one picture is held at a time."""
    views = [_distinct_views(pictures) for pictures in clips]
    return list(map(_choose, views, _shares([travel for _, _, travel in views], count)))


def _shares(travels: Sequence[np.ndarray], count: int) -> list[int]:
    """Each clip gets one frame, and each further frame goes where the steps are longest."""
    shares = [1] * len(travels)
    for _ in range(count - len(travels)):
        steps = [way[-1] / share if share < len(way) else 0 for way, share in zip(travels, shares, strict=True)]
        shares[int(np.argmax(steps))] += 1
    return shares


def _choose(views: np.ndarray, count: int) -> list[int]:
    numbers, sharpness, travel = views
    if len(numbers) > count:
        stretch, place = np.divmod(travel / travel[-1] * (count - 1) + 0.5, 1)
        # The middle of each stretch is favoured, or two choices might be next to each other.
        merit = sharpness * (1 - (place - 0.5) ** 2)
        members = (np.flatnonzero(stretch == value) for value in np.unique(stretch))
        best = [group[merit[group].argmax()] for group in members]
        numbers, sharpness = numbers[best], sharpness[best]
    usual = [np.median(sharpness[max(index - 2, 0) : index + 3]) for index in range(len(numbers))]
    return numbers[sharpness > _BLURRED * np.array(usual)].astype(int).tolist()


def _distinct_views(pictures: Iterable[np.ndarray]) -> np.ndarray:
    """The sharpest of each run of frames that look alike: its number, its sharpness, and the change up to it."""
    views: list[tuple[int, float, float]] = []
    first, travel = None, 0.0
    for number, picture in enumerate(pictures):
        grey = picture.astype(np.float32)
        gist = resize(grey, _GIST)
        if gist.std() < 1:  # blank: the torch is not on yet, or the lens is covered
            continue
        gist, sharpness = (gist - gist.mean()) / gist.std(), _sharpness(grey)
        change = np.inf if first is None else float(np.sqrt(np.mean((gist - first) ** 2)))
        if change > _NEW_VIEW:
            first, travel = gist, travel + min(change, _LONGEST_STEP) * bool(views)
            views.append((number, sharpness, travel))
        elif sharpness > views[-1][1]:
            views[-1] = number, sharpness, travel
    return np.array(views).reshape(-1, 3).T


def _sharpness(grey: np.ndarray) -> float:
    """The fine detail along the axis that has less of it, since a shake smears only one direction."""
    return min(float(np.sqrt(np.mean(np.diff(grey, 2, axis) ** 2))) for axis in (0, 1))
