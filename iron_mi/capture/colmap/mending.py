"""Solve a turntable anew from a model that broke off or folded. Only the worker may import this."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from iron_mi.capture.colmap.mapping import MISS, MatchDatabase, placed_poses
from iron_mi.capture.solving.circular_motion import CircularMotion, Matches, support
from iron_mi.capture.solving.pairs import MIN_MATCHES, Pair, match
from iron_mi.capture.solving.rounds import find_rounds
from iron_mi.capture.solving.turning import complete_motion
from iron_mi.capture.threads import in_threads, thread_count
from iron_mi.capture.turntable import Turntable

__all__ = ["as_turntable"]

_EQUAL_STEPS = np.radians(0.02)
_FITS = 0.25  # the support from which a match counts as true


def as_turntable(model: Any, database: MatchDatabase, progress: Callable[[float], None]) -> tuple[Any, Turntable] | None:
    """A model whose cameras lie on a turntable's circles, or None if the photographs are not of one."""
    features, lenses = database.features, np.array([camera.camera_id for camera in database.cameras])
    start = find_rounds(*placed_poses(model), lenses)
    if start is None:
        return None
    solved = {key: camera.focal_length for key, camera in model.cameras.items()}
    focals = np.array([solved.get(camera.camera_id, camera.focal_length) for camera in database.cameras])
    flat = [(found.places[:, :2] - np.divide(found.size, 2)) / f for found, f in zip(features, focals, strict=True)]
    noise = MISS / 3 * float(np.median(np.hypot(*np.transpose([found.size for found in features])) / focals))

    @functools.cache
    def matched(pair: Pair) -> np.ndarray:
        return match(features[pair[0]], features[pair[1]], lenient=True)

    def rays(pair: Pair) -> np.ndarray:
        return np.array([flat[view][indices] for view, indices in zip(pair, matched(pair).T, strict=True)])

    def matches_of(pairs: Sequence[Pair]) -> Matches:
        return Matches.of(dict(zip(pairs, in_threads(rays, pairs, progress), strict=True)))

    motion, matches = complete_motion(start, database.inliers, matches_of, noise)
    true = {}
    for pair in map(tuple, matches.pairs.tolist()):
        whole = Matches(np.array([pair]), rays(pair)[:, None], np.ones((1, len(matched(pair))), bool))
        true[pair] = matched(pair)[support(motion, whole, 2 * noise)[0] > _FITS]
    views = _confirmed(true, database.inliers)
    if len(views) < model.num_reg_images() / 2:
        return None
    with tempfile.TemporaryDirectory(dir=database.path.parent) as folder:
        mended = MatchDatabase(Path(folder, "matches.db"), database.pictures, features)
        mended.write({pair: found for pair, found in true.items() if len(found) and set(pair) <= set(views)})
        return _triangulated(mended, motion, focals * motion.zooms[lenses], views), _table(motion, views)


def _table(motion: CircularMotion, views: Sequence[int]) -> Turntable:
    eyes, axis = motion.poses()[views, :, 3], np.array([0.0, 0.0, 1.0])
    uneven = np.median(np.abs(motion.step_misses())) > _EQUAL_STEPS
    distance = float(np.linalg.norm(eyes - eyes.mean(0), axis=1).mean())
    return Turntable(axis, np.arange(len(views)), eyes, np.cross(axis, eyes) / distance * uneven, distance)


def _confirmed(true: dict[Pair, np.ndarray], inliers: np.ndarray) -> list[int]:
    """The views that have matches which fit, and of whose plain matches with close views most do."""
    fitting, expected = np.zeros((2, len(inliers)))
    for pair, found in true.items():
        fitting[list(pair)] += len(found)
        expected[list(pair)] += max(inliers[pair] - MIN_MATCHES, 0)
    return np.flatnonzero(fitting >= np.maximum(2 * MIN_MATCHES, expected / 2)).tolist()


def _triangulated(database: MatchDatabase, motion: CircularMotion, focals: np.ndarray, views: Sequence[int]) -> Any:
    model, poses = pycolmap.Reconstruction(), motion.poses()
    for view in views:
        camera = database.cameras[view]
        if not model.exists_camera(camera.camera_id):
            camera.focal_length = focals[view]
            model.add_camera_with_trivial_rig(camera)
        image = pycolmap.Image(name=database.pictures[view]["name"], camera_id=camera.camera_id, image_id=view + 1)
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(poses[view]).inverse())
    options = pycolmap.IncrementalPipelineOptions(num_threads=thread_count(), random_seed=0, extract_colors=False)
    options.min_num_matches, options.ba_global_max_refinements = 1, 1
    folder = database.path.parent
    return pycolmap.triangulate_points(model, database.path, folder, folder, options=options)
