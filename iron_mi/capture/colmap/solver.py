"""Structure from motion, from grey pictures to COLMAP models. Only the worker may import this."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap
from threadpoolctl import threadpool_limits

from iron_mi.capture.colmap.mapping import MIN_MATCHES, MatchDatabase, place_cameras
from iron_mi.capture.colmap.refining import refine
from iron_mi.capture.colmap.sift import glance, look_closely
from iron_mi.capture.solving import pairs
from iron_mi.capture.solving.features import BACKGROUND, OBJECT, Features
from iron_mi.errors import InputError

__all__ = ["solve"]

_RETRIES = 3
_MORE = "Matching more pairs"
_NEARLY_ALL = 0.9
_TOO_FEW, _PLENTY = 300, 1500  # features in a typical picture


def solve(pictures: list[dict[str, Any]], output: str) -> None:
    """Write the models to `output`/0, 1 and so on, largest first."""
    pycolmap.set_random_seed(0)
    with threadpool_limits(1, "blas"):  # the threads are ours
        best = _solution(pictures, OBJECT)
        if best.placed < _NEARLY_ALL * len(pictures) and any(picture["outlined"] for picture in pictures):
            _tell(message="The object alone has too few features: trying again with what lies outside the masks")
            best = max(_solution(pictures, BACKGROUND), best, key=_placed)
        if best.placed < 3:
            raise _likely_cause(best)
        copies = [Path(picture["copy"]) for picture in pictures]
        largest = refine(best.models[0], copies, best.features, _stage("Refining the cameras"))
    for number, model in enumerate([largest, *best.models[1:]]):
        Path(output, str(number)).mkdir()
        model.write_binary(Path(output, str(number)))
    _tell(message=f"Placed {largest.num_reg_images()} of {len(pictures)} photographs")


class _Attempt:
    """What one set of features comes to."""

    def __init__(self, pictures: Sequence[dict[str, Any]], features: list[Features], still: float) -> None:
        self.features, self.still, self.models = features, still, list[Any]()
        folder = tempfile.mkdtemp(dir=Path(pictures[0]["copy"]).parent)
        self.database = MatchDatabase(Path(folder, "matches.db"), pictures, features)
        self._likeness = pairs.screen(features, _stage("Choosing pairs"))
        self._match(pairs.promising(self._likeness), "Matching")

    @property
    def placed(self) -> int:
        return self.models[0].num_reg_images() if self.models else 0

    def persist(self) -> None:
        """Match more pairs while some photographs are not placed."""
        count, inliers = len(self.features), self.database.inliers
        for _ in range(_RETRIES):
            if self.placed >= _NEARLY_ALL * count or not self._match(pairs.further(self._likeness, inliers), _MORE):
                break
        # Only for a few: whole groups that hang on lenient matches end up at a wrong angle.
        if _NEARLY_ALL * count <= self.placed < count:
            lost = sorted(set(range(count)) - {key - 1 for key in self.models[0].reg_image_ids()})
            self._match(pairs.for_stragglers(self._likeness, inliers, lost), _MORE, start=self.models[0])

    def _match(self, wanted: Sequence[pairs.Pair], activity: str, start: Any = None) -> bool:
        if not self.database.add(wanted, _stage(activity), lenient=start is not None):
            return False
        models = place_cameras(self.database, _stage("Placing the cameras"), start)
        if models and models[0].num_reg_images() >= self.placed:
            self.models = models
        return True


def _solution(pictures: Sequence[dict[str, Any]], level: int) -> _Attempt:
    """SIFT is most of the cost, so fine features are sought only if the coarse ones will not do."""
    copies = [Path(picture["copy"]) for picture in pictures]
    features, still = glance(copies, level, _stage("Finding features"))
    typical = np.median([len(found.places) for found in features])
    attempts = [_Attempt(pictures, features, still)] if typical >= _TOO_FEW else []
    if typical < _PLENTY and not (attempts and attempts[0].placed == len(pictures)):
        features = look_closely(copies, features, level, _stage("Finding finer features"))
        attempts.insert(0, _Attempt(pictures, features, still))
    attempts[0].persist()
    return max(attempts, key=_placed)


def _likely_cause(attempt: _Attempt) -> InputError:
    if attempt.still > _NEARLY_ALL:
        cause = "almost nothing moves between them"
        remedy = "Walk round the object, or turn it on a patterned sheet, by 10 to 15° at a time."
    elif np.median([len(found.places) for found in attempt.features]) < 4 * MIN_MATCHES:
        cause = "they are too plain, dark or blurred to have features"
        remedy = "Stand the object on a patterned sheet, and shoot it sharp and well lit."
    elif np.mean((attempt.database.inliers > 0).any(1)) < 0.5:
        cause = "most of them match no other"
        remedy = "Shoot overlapping views 10 to 15° apart; stand a plain or shiny object on a patterned sheet."
    else:
        cause = "their matches show no depth, or fit no rigid scene"
        remedy = "Move round the object instead of panning, and let nothing else move."
    return InputError("", f"structure from motion could not place the photographs: {cause}", remedy)


def _placed(attempt: _Attempt) -> int:
    return attempt.placed


def _stage(activity: str) -> Callable[[float], None]:
    return lambda done: _tell(activity=activity, fraction=done)


def _tell(**news: object) -> None:
    print(json.dumps(news), flush=True)
