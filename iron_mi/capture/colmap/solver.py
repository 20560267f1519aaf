"""Structure from motion, from grey pictures to COLMAP models. Only the worker may import this."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap
from threadpoolctl import threadpool_limits

from iron_mi.capture.colmap import news
from iron_mi.capture.colmap.mapping import MatchDatabase, place_cameras, placed_poses
from iron_mi.capture.colmap.mending import Mended, as_turntable, refine_mended
from iron_mi.capture.colmap.models import only_of, sightings_of
from iron_mi.capture.colmap.pieces import placings_in
from iron_mi.capture.colmap.refining import refine
from iron_mi.capture.colmap.sift import glance, look_closely, look_tilted
from iron_mi.capture.colmap.stragglers import place_stragglers
from iron_mi.capture.solving import pairs
from iron_mi.capture.solving.features import BACKGROUND, OBJECT, Features
from iron_mi.capture.solving.folds import folded_views, is_split
from iron_mi.capture.solving.pairs import MIN_MATCHES
from iron_mi.capture.wording import some_of
from iron_mi.errors import InputError

__all__ = ["solve"]

_RETRIES = 3
_SMALLEST_PIECE = 3
_MORE, _GROWING = "Matching more pairs", "Growing matches"
_MOST, _NEARLY_ALL = 0.75, 0.9
_TOO_FEW, _PLENTY = 300, 1500  # features in a typical picture
_TILTS = 2, 4, 1 / 2, 1 / 4  # a table is foreshortened down the picture or, if that lies on its side, across it


def solve(pictures: list[dict[str, Any]], output: str) -> dict[str, Any]:
    """Write the solve's pieces to `output`/0, 1 and so on.

    Returns the `frame` and the `pose` of each as `pieces`, the pictures that lie `between` placings, and `warnings`.
    """
    pycolmap.set_random_seed(0)
    with threadpool_limits(1, "blas"):  # the threads are ours
        best = _solution(pictures, OBJECT)
        if best.placed < _NEARLY_ALL * len(pictures) and any(picture["outlined"] for picture in pictures):
            news.tell(message="The object alone has too few features: trying again with what lies outside the masks")
            best = max(_solution(pictures, BACKGROUND), best, key=_placed)
        if best.placed < 3:
            raise _likely_cause(best)
        largest, warnings = _finished(best)
        models = [largest, *_others(best, largest)]
        for model in models:
            taken = {key for other in models if other is not model for key in other.reg_image_ids()}
            place_stragglers(model, best.database, taken, news.stage("Placing the stragglers"))
    pieces, between = list[tuple[int, int]](), list[str]()
    for frame, model in enumerate(models):
        poses = placings_in(model, pictures)
        for pose, runs in enumerate(poses, len(pieces)):
            for run in runs:
                (folder := Path(output, str(len(pieces)))).mkdir()
                only_of(model, run).write_binary(folder)
                pieces.append((frame, pose))
        used = {view for runs in poses for run in runs for view in run}
        between += [pictures[key - 1]["name"] for key in model.reg_image_ids() if key - 1 not in used]
    news.tell(message=f"Placed {sum(model.num_reg_images() for model in models)} of {len(pictures)} photographs")
    return {"pieces": pieces, "between": between, "warnings": warnings}


def _others(attempt: _Attempt, largest: Any) -> list[Any]:
    """Refined models of what the largest lacks: another placing, or a part that too few features tie on."""
    database, models = attempt.database, []
    lost = sorted(set(range(len(database.pictures))) - {key - 1 for key in largest.reg_image_ids()})
    while np.sum((database.inliers[np.ix_(lost, lost)] > 0).any(1)) >= _SMALLEST_PIECE:
        found = place_cameras(database, news.stage("Placing the other cameras"), only=lost)
        if not found or found[0].num_reg_images() < _SMALLEST_PIECE:
            break
        lost = [view for view in lost if view + 1 not in found[0].reg_image_ids()]
        models.append(refine(found[0], database.copies, database.features, news.stage("Refining the cameras")))
    return [model for model in models if model.num_reg_images() >= _SMALLEST_PIECE]


def _finished(attempt: _Attempt) -> tuple[Any, list[str]]:
    """The largest model made exact, solved anew as a turntable if it turns out folded or in pieces, and warnings."""
    database, progress = attempt.database, news.stage("Refining the cameras")
    mended = attempt.mended and refine_mended(attempt.mended, database, progress)
    model = mended.model if mended else refine(attempt.models[0], database.copies, database.features, progress)
    folded, split = _faults(model, database)
    if (mended or folded or split) and len(placings_in(model, database.pictures)) > 1:  # which looks like a fold
        return model, []
    if not mended and (folded or split):
        other = attempt.as_turntable((_MOST if folded else _NEARLY_ALL) * model.num_reg_images())
        other = other and refine_mended(other, database, progress)
        # Weak ties are no fault, so the turntable must also show most of the same patches. A fold has false ones.
        fewest = 0 if folded else _MOST * model.compute_num_observations()
        if other and other.model.compute_num_observations() >= fewest and not _faults(other.model, database)[0]:
            mended, model, folded = other, other.model, []

    def named(views: Sequence[int]) -> str:
        return some_of([database.pictures[view]["name"] for view in views], len(database.pictures))

    if folded:
        return model, [
            f"Contradictory cameras: {named(folded)} do not look like their solved neighbours, which ruins the "
            "shape. Either the object moved within a round, or one of its sides was taken for another. Stand it on "
            "a patterned sheet, shoot every 10 to 15°, and keep the photographs' names in shooting order."
        ]
    if mended and len(mended.unsure) > (1 - _NEARLY_ALL) * len(database.pictures):
        return model, [
            f"Uncertain cameras: few features fix the turntable's angle in {named(mended.unsure)}, so the shape may "
            "be bent or blurred. Cover the disc with a patterned sheet, or turn it in equal steps."
        ]
    return model, []


def _faults(model: Any, database: MatchDatabase) -> tuple[list[int], bool]:
    """The pictures that show a refined model to be folded, and whether its parts are only weakly joined."""
    (views, poses), (points, seen) = placed_poses(model), sightings_of(model)
    if not len(points):
        return [], False
    shared, middle = seen.astype(np.float32) @ seen.T, np.median(points, axis=0)
    folded = folded_views(poses, middle, shared, database.inliers[views[:-1], views[1:]])
    return views[folded].tolist(), is_split(shared)


class _Attempt:
    """What one set of features comes to."""

    def __init__(self, pictures: Sequence[dict[str, Any]], features: list[Features], still: float, level: int) -> None:
        self.still, self.models = still, list[Any]()
        self.mended: Mended | None = None
        """If the largest model was solved as a turntable."""
        self._count, self._level = len(pictures), level
        folder = tempfile.mkdtemp(dir=Path(pictures[0]["copy"]).parent)
        self.database = MatchDatabase(Path(folder, "matches.db"), pictures, features)
        self._likeness = pairs.screen(features, news.stage("Choosing pairs"))
        self._match(pairs.promising(self._likeness), "Matching")

    @property
    def placed(self) -> int:
        return self.models[0].num_reg_images() if self.models else 0

    def persist(self) -> None:
        """Place the photographs that the likeliest pairs left out."""
        count, inliers = self._count, self.database.inliers
        # Before more pairs are tried, as those are the ones that join a front to a back.
        if self._mend(_NEARLY_ALL * count):
            return
        for _ in range(_RETRIES):
            if self.placed >= _MOST * count or not self._match(pairs.further(self._likeness, inliers), _MORE):
                break
        if 0 < self.placed < count:
            self._add_grown()
        for tilt in _TILTS:
            if 0 < self.placed < count:
                self._add_tilted(tilt)
        if 0 < self.placed < count and np.delete(inliers[self._lost()], self._lost(), 1).max() > 0:
            self._place(self.models[0], structureless=True)
        self._mend(self.placed + 1)

    def as_turntable(self, fewest: float) -> Mended | None:
        return as_turntable(self.models[0], self.database, fewest, news.stage("Following the turntable"))

    def _mend(self, fewest: float) -> bool:
        if 0 < self.placed < _NEARLY_ALL * self._count and (mended := self.as_turntable(fewest)):
            self.models, self.mended = [mended.model], mended
        return self.mended is not None

    def _add_tilted(self, tilt: float) -> None:
        """SIFT fails between a grazing view and a steep one. Stretching a picture undoes the foreshortening."""
        views, wanted = pairs.for_stragglers(self._likeness, self.database.inliers, self._lost())
        copies = [self.database.copies[view] for view in views]
        found = look_tilted(copies, tilt, self._level, news.stage("Finding more features"))
        for view, features in zip(views, found, strict=True):
            self.database.extend(view, features, self.models[0])
        self._match(wanted, _MORE, start=self.models[0])

    def _add_grown(self) -> None:
        """A few matches may tie two pictures, but a picture is placed only by points that two others show."""
        model, database = self.models[0], self.database
        wanted = pairs.bridges(self._likeness, database.inliers, [key - 1 for key in model.reg_image_ids()])
        if grown := database.grow(wanted, model, news.stage(_GROWING)):
            database.grow(pairs.onward(database.inliers, grown), model, news.stage(_GROWING))
            self._place(None)

    def _match(self, wanted: Sequence[pairs.Pair], activity: str, start: Any = None) -> bool:
        if not self.database.add(wanted, news.stage(activity)):
            return False
        self._place(start)
        return True

    def _place(self, start: Any, structureless: bool = False) -> None:
        models = place_cameras(self.database, news.stage("Placing the cameras"), start, structureless)
        if models and models[0].num_reg_images() >= self.placed:
            self.models = models

    def _lost(self) -> list[int]:
        return sorted(set(range(self._count)) - {key - 1 for key in self.models[0].reg_image_ids()})


def _solution(pictures: Sequence[dict[str, Any]], level: int) -> _Attempt:
    """SIFT is most of the cost, so fine features are sought only if the coarse ones will not do."""
    copies = [Path(picture["copy"]) for picture in pictures]
    features, still = glance(copies, level, news.stage("Finding features"))
    typical = np.median([len(found.places) for found in features])
    attempts = [_Attempt(pictures, features, still, level)] if typical >= _TOO_FEW else []
    if typical < _PLENTY and not (attempts and attempts[0].placed == len(pictures)):
        features = look_closely(copies, features, level, news.stage("Finding finer features"))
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
