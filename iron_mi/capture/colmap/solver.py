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

from iron_mi.capture.colmap.mapping import MatchDatabase, place_cameras, placed_poses
from iron_mi.capture.colmap.mending import Mended, as_turntable, refine_mended
from iron_mi.capture.colmap.refining import refine
from iron_mi.capture.colmap.sift import glance, look_closely, look_tilted
from iron_mi.capture.solving import pairs
from iron_mi.capture.solving.features import BACKGROUND, OBJECT, Features
from iron_mi.capture.solving.folds import folded_views
from iron_mi.capture.solving.pairs import MIN_MATCHES
from iron_mi.capture.wording import some_of
from iron_mi.errors import InputError

__all__ = ["solve"]

_RETRIES = 3
_MORE = "Matching more pairs"
_MOST, _NEARLY_ALL = 0.75, 0.9
_TOO_FEW, _PLENTY = 300, 1500  # features in a typical picture
_TILTS = 2, 4, 1 / 2, 1 / 4  # a table is foreshortened down the picture or, if that lies on its side, across it


def solve(pictures: list[dict[str, Any]], output: str) -> list[str]:
    """Write the models to `output`/0, 1 and so on, largest first. Returns warnings."""
    pycolmap.set_random_seed(0)
    with threadpool_limits(1, "blas"):  # the threads are ours
        best = _solution(pictures, OBJECT)
        if best.placed < _NEARLY_ALL * len(pictures) and any(picture["outlined"] for picture in pictures):
            _tell(message="The object alone has too few features: trying again with what lies outside the masks")
            best = max(_solution(pictures, BACKGROUND), best, key=_placed)
        if best.placed < 3:
            raise _likely_cause(best)
        largest, folded = best.refined()
        if folded and not best.mended and best.adopt(best.as_turntable(), _MOST * best.placed):
            largest, folded = best.refined()
    for number, model in enumerate([largest, *best.models[1:]]):
        Path(output, str(number)).mkdir()
        model.write_binary(Path(output, str(number)))
    _tell(message=f"Placed {largest.num_reg_images()} of {len(pictures)} photographs")
    if folded:
        return [
            f"Contradictory cameras: {some_of(folded, len(pictures))} do not look like their solved neighbours. "
            "One side of the object was probably taken for another, which ruins the shape. Stand it on a patterned "
            "sheet, shoot every 10 to 15°, and keep the photographs' names in shooting order."
        ]
    unsure = [pictures[view]["name"] for view in best.mended.unsure] if best.mended else []
    if len(unsure) > (1 - _NEARLY_ALL) * len(pictures):
        return [
            f"Uncertain cameras: few features fix the turntable's angle in {some_of(unsure, len(pictures))}, so the "
            "shape may be bent or blurred. Cover the disc with a patterned sheet, or turn it in equal steps."
        ]
    return []


class _Attempt:
    """What one set of features comes to."""

    def __init__(self, pictures: Sequence[dict[str, Any]], features: list[Features], still: float, level: int) -> None:
        self.still, self.models = still, list[Any]()
        self.mended: Mended | None = None
        """If the largest model was solved as a turntable."""
        self._count, self._level = len(pictures), level
        folder = tempfile.mkdtemp(dir=Path(pictures[0]["copy"]).parent)
        self.database = MatchDatabase(Path(folder, "matches.db"), pictures, features)
        self._likeness = pairs.screen(features, _stage("Choosing pairs"))
        self._match(pairs.promising(self._likeness), "Matching")

    @property
    def placed(self) -> int:
        return self.models[0].num_reg_images() if self.models else 0

    def persist(self) -> None:
        """Place the photographs that the likeliest pairs left out, or joined only weakly."""
        count, inliers = self._count, self.database.inliers
        # Before more pairs are tried, as those are the ones that join a front to a back.
        mended = self.as_turntable() if self.placed < _NEARLY_ALL * count or pairs.is_split(inliers) else None
        if self.adopt(mended, _NEARLY_ALL * count):
            return
        before = self.placed
        for _ in range(_RETRIES):
            if self.placed >= _MOST * count or not self._match(pairs.further(self._likeness, inliers), _MORE):
                break
        for tilt in _TILTS:
            if 0 < self.placed < count:
                self._add_tilted(tilt)
        if 0 < self.placed < count and inliers[np.ix_(self._lost(), placed_poses(self.models[0])[0])].max() > 0:
            self._place(self.models[0], structureless=True)
        if before < self.placed and (self.placed < _NEARLY_ALL * count or pairs.is_split(inliers)):
            mended = self.as_turntable() or mended
        self.adopt(mended, min(self.placed + 1, _NEARLY_ALL * count))

    def as_turntable(self) -> Mended | None:
        return as_turntable(self.models[0], self.database, _stage("Following the turntable")) if self.models else None

    def adopt(self, mended: Mended | None, fewest: float) -> bool:
        if mended is None or mended.model.num_reg_images() < fewest:
            return False
        self.models, self.mended = [mended.model], mended
        return True

    def refined(self) -> tuple[Any, list[str]]:
        """The largest model made exact, and the names of the photographs that show it to be folded."""
        database, progress = self.database, _stage("Refining the cameras")
        if self.mended:
            self.mended = refine_mended(self.mended, database, progress)
        model = (
            self.mended.model if self.mended else refine(self.models[0], database.copies, database.features, progress)
        )
        (views, poses), points = placed_poses(model), list(model.points3D.values())
        tracks = [np.searchsorted(views, [seen.image_id - 1 for seen in point.track.elements]) for point in points]
        ties = self.database.inliers[views[:-1], views[1:]]
        folded = folded_views(poses, np.array([point.xyz for point in points]), tracks, ties) if points else []
        return model, [self.database.pictures[view]["name"] for view in views[folded]]

    def _add_tilted(self, tilt: float) -> None:
        """SIFT fails between a grazing view and a steep one. Stretching a picture undoes the foreshortening."""
        views, wanted = pairs.for_stragglers(self._likeness, self.database.inliers, self._lost())
        copies = [self.database.copies[view] for view in views]
        found = look_tilted(copies, tilt, self._level, _stage("Finding more features"))
        for view, features in zip(views, found, strict=True):
            self.database.extend(view, features, self.models[0])
        self._match(wanted, _MORE, start=self.models[0])

    def _match(self, wanted: Sequence[pairs.Pair], activity: str, start: Any = None) -> bool:
        if not self.database.add(wanted, _stage(activity)):
            return False
        self._place(start)
        return True

    def _place(self, start: Any, structureless: bool = False) -> None:
        models = place_cameras(self.database, _stage("Placing the cameras"), start, structureless)
        if models and models[0].num_reg_images() >= self.placed:
            self.models = models

    def _lost(self) -> list[int]:
        return sorted(set(range(self._count)) - {key - 1 for key in self.models[0].reg_image_ids()})


def _solution(pictures: Sequence[dict[str, Any]], level: int) -> _Attempt:
    """SIFT is most of the cost, so fine features are sought only if the coarse ones will not do."""
    copies = [Path(picture["copy"]) for picture in pictures]
    features, still = glance(copies, level, _stage("Finding features"))
    typical = np.median([len(found.places) for found in features])
    attempts = [_Attempt(pictures, features, still, level)] if typical >= _TOO_FEW else []
    if typical < _PLENTY and not (attempts and attempts[0].placed == len(pictures)):
        features = look_closely(copies, features, level, _stage("Finding finer features"))
        attempts.insert(0, _Attempt(pictures, features, still, level))
    attempts[0].persist()
    return max(attempts, key=_placed)


def _likely_cause(attempt: _Attempt) -> InputError:
    if attempt.still > _NEARLY_ALL:
        cause = "almost nothing moves between them"
        remedy = "Walk round the object, or turn it on a patterned sheet, by 10 to 15° at a time."
    elif np.median([len(found.places) for found in attempt.database.features]) < 4 * MIN_MATCHES:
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
