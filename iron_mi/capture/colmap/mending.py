"""Solve a turntable anew from a model that broke off or folded. Only the worker may import this."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from iron_mi.capture.colmap.adjusting import freed_if_strained
from iron_mi.capture.colmap.mapping import MISS, MatchDatabase, placed_poses
from iron_mi.capture.colmap.refining import PATCH_NOISE, refine, track_patches
from iron_mi.capture.solving.circular_motion import CircularMotion, Matches, angle_errors, fit_motion, support
from iron_mi.capture.solving.pairs import MIN_MATCHES, Pair, match
from iron_mi.capture.solving.rounds import find_rounds, within_reach
from iron_mi.capture.solving.turning import complete_motion
from iron_mi.capture.threads import in_threads, thread_count
from iron_mi.capture.turntable import Turntable

__all__ = ["Mended", "as_turntable", "refine_mended"]

_NOISE = MISS / 3
_FITS = 0.25  # the support from which a match counts as true
_EQUAL_STEPS = np.radians(0.02)
_PATCH_PASSES = 4  # each seeks its patches from the last one's angles
_UNSURE = np.radians(0.3)  # a standard deviation
_FEW_SIGHTINGS = 40
_LOST = 0.25  # of the views that had points, those that may have none on the circles. Hand-held ones lose theirs


class Mended(NamedTuple):
    model: Any
    table: Turntable
    unsure: list[int]
    """The pictures whose angles the matches and the order leave open."""


def as_turntable(
    model: Any, database: MatchDatabase, fewest: float, progress: Callable[[float], None]
) -> Mended | None:
    """A model whose cameras lie on a turntable's circles, or None if under `fewest` photographs fit one."""
    start = find_rounds(*placed_poses(model), np.array([camera.camera_id for camera in database.cameras]))
    if start is None or within_reach(start) < fewest:
        return None
    evidence, rough = _Evidence(model, database, progress), model
    motion, matches = complete_motion(start, database.inliers, evidence.of_features, evidence.noise)
    pairs = [(first, second) for first, second in matches.pairs.tolist()]
    views = _confirmed(evidence.fitting(motion, pairs), database.inliers)
    if len(views) < max(fewest, 3):
        return None
    pairs = [pair for pair in pairs if {*pair} <= {*views}]
    model = evidence.triangulated(motion, pairs, views)
    # Equal steps carry the angle across a plain side. Uneven ones need finer matches than SIFT's.
    for _ in range(_PATCH_PASSES if np.median(np.abs(motion.step_misses()[1])) > _EQUAL_STEPS else 0):
        if model.num_points3D() >= MIN_MATCHES:
            matches = evidence.of_patches(model, pairs)
            motion = fit_motion(motion, matches, np.full(2, 2 * evidence.noise), even=True)
            model = evidence.triangulated(motion, pairs, views)
    if model.num_points3D() < MIN_MATCHES or _loses_views(rough, model):
        return None
    eyes, errors = motion.poses()[views, :, 3], angle_errors(motion, matches, evidence.noise, views)
    distance = float(np.linalg.norm(eyes - eyes.mean(0), axis=1).mean())
    table = Turntable(np.eye(3)[2], np.arange(len(views)), eyes, np.zeros_like(eyes), distance)
    return Mended(model, table, [view for view, error in zip(views, errors, strict=True) if error > _UNSURE])


def refine_mended(mended: Mended, database: MatchDatabase, progress: Callable[[float], None]) -> Mended:
    """Refine the model with its cameras held to the circles, unless the sightings do not allow that."""
    before = {
        key: pycolmap.Rigid3d(mended.model.image(key).cam_from_world().matrix()) for key in mended.model.reg_image_ids()
    }
    held = refine(mended.model, database.copies, database.features, progress, mended.table)
    model, unsure = freed_if_strained(held, PATCH_NOISE), set(mended.unsure)
    if model is held:
        for image in map(model.image, model.reg_image_ids()):
            if image.num_points3D < _FEW_SIGHTINGS:  # too few to turn a camera by
                image.frame.rig_from_world = before[image.image_id]
    else:
        (views, free), kept = placed_poses(model), placed_poses(held)[1]
        turns = Rotation.from_matrix(free[..., :3] @ kept[..., :3].mT)
        unsure.update(views[(turns * turns.mean().inv()).magnitude() > 3 * _UNSURE].tolist())
    return mended._replace(model=model, unsure=sorted(unsure))


def _loses_views(rough: Any, mended: Any) -> bool:
    before, after = (
        {key for key in model.reg_image_ids() if model.image(key).num_points3D >= MIN_MATCHES}
        for model in (rough, mended)
    )
    return len(before - after) > _LOST * len(before)


def _confirmed(fitting: dict[Pair, np.ndarray], inliers: np.ndarray) -> list[int]:
    """The views that have matches which fit: enough of them, and most of those that two-view geometry accepted."""
    found, expected = np.zeros((2, len(inliers)))
    for pair, matches in fitting.items():
        found[list(pair)] += len(matches)
        expected[list(pair)] += max(inliers[pair] - MIN_MATCHES, 0)
    return np.flatnonzero(found >= np.maximum(2 * MIN_MATCHES, expected / 2)).tolist()


class _Evidence:
    """Lenient matches and tracked patches, as rays under the rough model's focal lengths."""

    def __init__(self, model: Any, database: MatchDatabase, progress: Callable[[float], None]) -> None:
        self._database, self._progress, self._matches = database, progress, dict[Pair, np.ndarray]()
        solved = {key: camera.focal_length for key, camera in model.cameras.items()}
        self._focals = np.array([solved.get(camera.camera_id, camera.focal_length) for camera in database.cameras])
        self._sizes = np.array([found.size for found in database.features])
        self.noise = _NOISE * float(np.median(np.hypot(*self._sizes.T) / self._focals))

    def of_features(self, pairs: Sequence[Pair]) -> Matches:
        return Matches.of(dict(zip(pairs, in_threads(self._feature_rays, pairs, self._progress), strict=True)))

    def of_patches(self, model: Any, pairs: Sequence[Pair]) -> Matches:
        """A picture in which few patches are found keeps to its features."""
        sightings = track_patches(model, self._database.copies, self._database.features)

        def rays(pair: Pair) -> np.ndarray:
            (ours, here), (theirs, there) = (sightings[view + 1] for view in pair)
            if min(len(ours), len(theirs)) < MIN_MATCHES / 2:
                return self._feature_rays(pair)
            _, first, second = np.intersect1d(ours, theirs, return_indices=True)
            return self._rays(pair, [here[first], there[second]])

        return Matches.of({pair: rays(pair) for pair in pairs})

    def fitting(self, motion: CircularMotion, pairs: Sequence[Pair]) -> dict[Pair, np.ndarray]:
        """Those of each pair's matches that fit the motion."""
        found = {}
        for pair in pairs:
            rays = self._feature_rays(pair)[:, None]
            whole = Matches(np.array([pair]), rays, np.ones(rays.shape[1:3], bool))
            found[pair] = self._matches[pair][support(motion, whole, 2 * self.noise)[0] > _FITS]
        return found

    def triangulated(self, motion: CircularMotion, pairs: Sequence[Pair], views: Sequence[int]) -> Any:
        pictures, model, poses = self._database.pictures, pycolmap.Reconstruction(), motion.poses()
        with tempfile.TemporaryDirectory(dir=self._database.path.parent) as folder:
            database = MatchDatabase(Path(folder, "matches.db"), pictures, self._database.features)
            database.write({pair: found for pair, found in self.fitting(motion, pairs).items() if len(found)})
            for view in views:
                camera = database.cameras[view]
                if not model.exists_camera(camera.camera_id):
                    camera.focal_length = self._focals[view] * motion.zooms[motion.lenses[view]]
                    model.add_camera_with_trivial_rig(camera)
                image = pycolmap.Image(name=pictures[view]["name"], camera_id=camera.camera_id, image_id=view + 1)
                model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(poses[view]).inverse())
            options = pycolmap.IncrementalPipelineOptions(num_threads=thread_count(), extract_colors=False)
            options.random_seed, options.min_num_matches, options.ba_global_max_refinements = 0, 1, 1
            return pycolmap.triangulate_points(model, database.path, folder, folder, options=options)

    def _feature_rays(self, pair: Pair) -> np.ndarray:
        first, second = (self._database.features[view] for view in pair)
        if pair not in self._matches:
            self._matches[pair] = match(first, second, lenient=True)
        ours, theirs = self._matches[pair].T
        return self._rays(pair, [first.places[ours, :2], second.places[theirs, :2]])

    def _rays(self, pair: Pair, pixels: Sequence[np.ndarray]) -> np.ndarray:
        return (np.array(pixels) - self._sizes[list(pair), None] / 2) / self._focals[list(pair), None, None]
