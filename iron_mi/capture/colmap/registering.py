"""Find the motion between two placings from the object's texture, and test it. Only the worker may import this."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pycolmap

from iron_mi.capture.colmap.landmarks import Landmarks, find_landmarks
from iron_mi.capture.colmap.tracking import Patches, Sightings, find_patches, pixels_of, sought
from iron_mi.capture.geometry import outside_hull
from iron_mi.capture.placings.motions import consensus_motions, improved, moved, rotation_of
from iron_mi.capture.solving.pairs import match

__all__ = ["register"]

_TOLERANCE = 0.012  # of the object's size: the most by which the two places of a true match differ
_HYPOTHESES, _ROUNDS = 4, 3
_WIDEST_DEGREES, _VIEWS_PER_PATCH = 80, 4  # two sides that were shot from 35° above are 70° apart
_NEAR_DEGREES, _NEAR_SHARE = 25, 0.5
_NOISE, _MISS = 0.5, 1.5  # pixels
_OUTSIDE, _MOST_STRAYS = 0.04, 0.15  # the first, of the object's size
_FEWEST, _CHANCE = 20, 0.05  # patches, and their share


class _Side(NamedTuple):
    model: Any
    hull: np.ndarray
    landmarks: Landmarks


class _Evidence(NamedTuple):
    confirmed: int
    """The patches that the other side shows twice or more, just where the motion puts them."""
    patches: int
    near: int
    """Those that it views from about the same direction, and so should show."""
    near_found: int
    strays: int
    """Those that the motion puts outside the other side's hull."""

    def contradicts(self) -> bool:
        missing = self.near >= _FEWEST and self.near_found < _NEAR_SHARE * self.near
        return missing or self.strays >= max(_FEWEST, _MOST_STRAYS * self.patches)

    def confirms(self) -> bool:
        return self.confirmed >= max(_FEWEST, _CHANCE * self.patches) and not self.contradicts()


def register(
    sides: Sequence[dict[str, Any]], guesses: Sequence[Any], rigid: bool, copies: Sequence[str],
    progress: Callable[[float], None],
) -> dict[str, Any]:  # fmt: skip
    """The `motion` from the second side to the first that the texture confirms, and the guesses that it leaves `open`.

    Without `guesses`, they come from SIFT. Unless `rigid`, the sides differ in scale.
    """
    paths = [Path(copy) for copy in copies]
    fixed, moving = (_read_side(side, paths, progress) for side in sides)
    if fixed is None or moving is None:
        return {"motion": None, "open": list(range(len(guesses)))}
    found = []
    for motion in list(map(np.array, guesses)) or _from_features(fixed, moving, rigid):
        for _ in range(_ROUNDS):
            trial = _Trial(fixed, moving, motion, paths)
            if len(trial.misses(motion)) < _FEWEST:
                break
            motion = improved(motion, trial.misses, fixed.hull.mean(0), _NOISE, rigid)
        found.append((trial.evidence(motion), motion.tolist()))
    return {
        "motion": max((pair for pair in found if pair[0].confirms()), default=(None, None))[1],
        "open": [index for index, (evidence, _) in enumerate(found[: len(guesses)]) if not evidence.contradicts()],
    }


def _read_side(side: dict[str, Any], copies: Sequence[Path], progress: Callable[[float], None]) -> _Side | None:
    """Its landmarks are kept for its next partner, in a folder that lasts only as long as this solve."""
    model, hull = pycolmap.Reconstruction(side["folder"]), np.array(side["hull"])
    if not (kept := Path(side["folder"], "landmarks.pickle")).exists():
        kept.write_bytes(pickle.dumps(find_landmarks(model, hull, np.array(side["floor"]), copies, progress)))
    landmarks = pickle.loads(kept.read_bytes())
    return landmarks and _Side(model, hull, landmarks)


def _from_features(fixed: _Side, moving: _Side, rigid: bool) -> list[np.ndarray]:
    ours, theirs = (zip(side.landmarks.features, side.landmarks.points, strict=True) for side in (moving, fixed))
    source, target = [], []
    for (first, here), (second, there) in product(ours, theirs):
        matches = match(first, second, lenient=True)
        source.append(here[matches[:, 0]])
        target.append(there[matches[:, 1]])
    batch = np.repeat(np.arange(len(source)), list(map(len, source)))
    tolerance = _TOLERANCE * float(np.linalg.norm(np.ptp(fixed.hull, axis=0)))
    return consensus_motions(np.vstack(source), np.vstack(target), batch, tolerance, rigid, _HYPOTHESES)


def _carried(patches: Patches, motion: np.ndarray) -> Patches:
    normals, rays = (directions @ rotation_of(motion).T for directions in (patches.normals, patches.rays))
    return Patches(moved(motion, patches.points), normals, rays, moved(motion, patches.corners), patches.templates)


class _Trial:
    """Each side's patches, sought in the other's pictures where a motion puts them."""

    def __init__(self, fixed: _Side, moving: _Side, motion: np.ndarray, copies: Sequence[Path]) -> None:
        self._fixed, self._moving = fixed, moving
        self._sightings, self._near = list[Sightings](), list[np.ndarray]()
        for patches, target in self._ways(motion):
            wanted = sought(target.model, patches, _WIDEST_DEGREES, _VIEWS_PER_PATCH)
            self._sightings.append(find_patches(target.model, patches, wanted, copies, only_best=False))
            self._near.append(sought(target.model, patches, _NEAR_DEGREES, 1).sum(0) > 0)

    def misses(self, motion: np.ndarray) -> np.ndarray:
        """N×2 pixels."""
        return np.vstack(list(self._misses(motion)))

    def evidence(self, motion: np.ndarray) -> _Evidence:
        counts = []
        for misses, sightings, near in zip(self._misses(motion), self._sightings, self._near, strict=True):
            which = np.concatenate([own for own, _ in sightings.values()])
            counts.append(np.bincount(which[np.linalg.norm(misses, axis=1) < _MISS], minlength=len(near)))
        count, near = np.concatenate(counts), np.concatenate(self._near)
        gaps = np.concatenate([outside_hull(target.hull, patches.points) for patches, target in self._ways(motion)])
        return _Evidence(
            *(int(np.sum(each)) for each in (count >= 2, count >= 0, near, count[near] > 0, gaps > _OUTSIDE))
        )

    def _ways(self, motion: np.ndarray) -> Iterator[tuple[Patches, _Side]]:
        yield _carried(self._moving.landmarks.patches, motion), self._fixed
        yield _carried(self._fixed.landmarks.patches, np.linalg.inv(motion)), self._moving

    def _misses(self, motion: np.ndarray) -> Iterator[np.ndarray]:
        for (patches, target), sightings in zip(self._ways(motion), self._sightings, strict=True):
            seen = [
                pixels_of(target.model.image(key), patches.points[own]) - at for key, (own, at) in sightings.items()
            ]
            yield np.nan_to_num(np.vstack(seen), nan=100 * _MISS)  # behind the camera
