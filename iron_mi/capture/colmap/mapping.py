"""From matches to cameras and points. Only the worker may import this."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from iron_mi.capture.solving.features import Features
from iron_mi.capture.solving.growing import fine_texture, grow
from iron_mi.capture.solving.pairs import MIN_MATCHES, STRONG, UNTRIED, Pair, match
from iron_mi.capture.threads import in_threads, thread_count

__all__ = ["MISS", "MatchDatabase", "place_cameras", "placed_poses"]

MISS = 0.002  # of the picture's diagonal: the most by which a true match misses
_SECONDS_PER_PHOTOGRAPH = 1


class MatchDatabase:
    """COLMAP's database, filled with our features and matches. Picture i is its image i + 1."""

    def __init__(self, path: Path, pictures: Sequence[dict[str, Any]], features: Sequence[Features]) -> None:
        self.path, self.pictures, self.features = path, pictures, list(features)
        self.copies = [Path(picture["copy"]) for picture in pictures]
        self.inliers = np.full((len(pictures), len(pictures)), UNTRIED)
        """For each pair, how many matches fit one motion."""
        np.fill_diagonal(self.inliers, 0)
        with pycolmap.Database.open(path) as database:
            lenses = {picture["lens"]: picture for picture in pictures}
            cameras = {lens: _write_camera(database, picture) for lens, picture in lenses.items()}
            self.cameras = [cameras[picture["lens"]] for picture in pictures]
            for key, (picture, camera, found) in enumerate(zip(pictures, self.cameras, features, strict=True), 1):
                image = pycolmap.Image(name=picture["name"], camera_id=camera.camera_id, image_id=key)
                database.write_image(image, use_image_id=True)
                frame = pycolmap.Frame(frame_id=key, rig_id=camera.camera_id)
                frame.add_data_id(image.data_id)
                database.write_frame(frame, use_frame_id=True)
                database.write_keypoints(key, found.places[:, :2].astype(np.float32))

    def add(self, pairs: Sequence[Pair], progress: Callable[[float], None]) -> bool:
        """Match these pairs. Returns whether any fit."""
        geometries = in_threads(self._verified, pairs, progress)
        self._store(dict(zip(pairs, geometries, strict=True)))
        return any(geometry is not None for geometry in geometries)

    def grow(self, pairs: Sequence[Pair], model: Any, progress: Callable[[float], None]) -> list[Pair]:
        """Seek each picture's features in the other one, where they become features too. Returns those that grew."""
        grown = {}
        for number, pair in enumerate(pairs):
            progress(number / len(pairs))
            ours, theirs = (self.features[view] for view in pair)
            first, second = match(ours, theirs, lenient=True).T
            seeds = np.stack([ours.places[first], theirs.places[second]], 1)
            here, there = (fine_texture(np.load(self.copies[view])[..., 0]) for view in pair)
            sent, arrived = grow(here, there, ours.places, seeds)
            fetched, landed = grow(there, here, theirs.places, seeds[:, ::-1])
            if min(len(sent), len(fetched)) < MIN_MATCHES:
                continue
            for view, more, places in (pair[1], ours.take(sent), arrived), (pair[0], theirs.take(fetched), landed):
                self.extend(view, more._replace(places=places), model)
            first = np.concatenate([sent, len(ours.places) + np.arange(len(fetched))])
            second = np.concatenate([len(theirs.places) + np.arange(len(sent)), fetched])
            if geometry := self._fitting(pair, np.column_stack([first, second]).astype(np.uint32), STRONG):
                grown[pair] = geometry
        self._store(grown)
        return list(grown)

    def extend(self, view: int, more: Features, model: Any) -> None:
        """Give a picture more features, here and in the `model` that is to be continued."""
        self.features[view] = self.features[view].joined(more)
        with pycolmap.Database.open(self.path) as database:
            database.update_keypoints(view + 1, self.features[view].places[:, :2].astype(np.float32))
        if model.exists_image(view + 1):
            spots = model.image(view + 1).points2D
            for place in more.places[:, :2]:
                spots.append(pycolmap.Point2D(place))

    def write(self, matches: Mapping[Pair, np.ndarray]) -> None:
        """Store matches that are known to be true."""
        geometries = {pair: pycolmap.TwoViewGeometry() for pair in matches}
        for pair, geometry in geometries.items():
            geometry.config, geometry.inlier_matches = pycolmap.TwoViewGeometryConfiguration.CALIBRATED, matches[pair]
        self._store(geometries)

    def _store(self, geometries: Mapping[Pair, Any]) -> None:
        with pycolmap.Database.open(self.path) as database:
            for (first, second), geometry in geometries.items():
                count = 0 if geometry is None else len(geometry.inlier_matches)
                self.inliers[first, second] = self.inliers[second, first] = count
                if count:
                    database.delete_two_view_geometry(first + 1, second + 1)
                    database.write_two_view_geometry(first + 1, second + 1, geometry)

    def _verified(self, pair: Pair) -> Any:
        return self._fitting(pair, match(self.features[pair[0]], self.features[pair[1]]), MIN_MATCHES)

    def _fitting(self, pair: Pair, matches: np.ndarray, fewest: int) -> Any:
        """The two-view geometry of these matches, or None if too few fit one."""
        if len(matches) < fewest:
            return None
        options = pycolmap.TwoViewGeometryOptions(detect_watermark=False, min_num_inliers=fewest)
        options.ransac.max_error = MISS * float(np.hypot(*self.features[pair[0]].size))
        options.ransac.max_num_trials, options.ransac.min_num_trials, options.ransac.random_seed = 500, 30, 0
        first, second = ((self.cameras[index], self.features[index].places[:, :2]) for index in pair)
        geometry = pycolmap.estimate_two_view_geometry(*first, *second, matches, options)
        return geometry if len(geometry.inlier_matches) >= fewest else None


def _write_camera(database: Any, picture: dict[str, Any]) -> Any:
    (width, height), focal = picture["size"], picture["focal"]
    params = [focal or 1.2 * max(width, height), width / 2, height / 2, 0]
    camera = pycolmap.Camera(model="SIMPLE_RADIAL", width=width, height=height, params=params)
    camera.has_prior_focal_length = bool(focal)
    camera.camera_id = database.write_camera(camera)
    rig = pycolmap.Rig(rig_id=camera.camera_id)
    rig.add_ref_sensor(camera.sensor_id)
    database.write_rig(rig, use_rig_id=True)
    return camera


def placed_poses(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """The pictures that are placed, in order, and their N×3×4 poses, camera to world."""
    keys = sorted(model.reg_image_ids())
    return np.array(keys) - 1, np.array([model.image(key).cam_from_world().inverse().matrix() for key in keys])


def place_cameras(
    database: MatchDatabase, progress: Callable[[float], None], start: Any = None, structureless: bool = False,
    only: Sequence[int] = (),
) -> list[Any]:  # fmt: skip
    """The models, largest first, or the model `start` with what can be added. They are only roughly adjusted.

    `structureless` also places pictures that see too few of the points. That is slow and unsure, so a last resort.
    With `only`, the other pictures are left aside.
    """
    count = len(only or database.inliers)
    options = pycolmap.IncrementalPipelineOptions(num_threads=thread_count(), random_seed=0, extract_colors=False)
    options.min_model_size = min(10, max(3, count // 2))
    options.image_names = [database.pictures[view]["name"] for view in only]
    options.max_num_models, options.init_num_trials = 4, 30
    options.max_runtime_seconds = 20 + _SECONDS_PER_PHOTOGRAPH * count
    # A second attempt from a better start may take in every view; COLMAP would stop it at 20 shared ones.
    options.max_model_overlap = count + 1
    options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.5
    options.ba_local_max_refinements, options.ba_global_max_refinements = 1, 2
    options.ba_local_max_num_iterations, options.ba_global_max_num_iterations = 10, 50
    options.ba_local_function_tolerance, options.ba_global_function_tolerance = 1e-3, 1e-4
    options.mapper.abs_pose_refine_extra_params = False
    options.mapper.abs_pose_min_num_inliers, options.mapper.abs_pose_max_error = MIN_MATCHES, 6
    options.mapper.init_min_tri_angle = 8
    options.structure_less_registration_fallback = structureless
    folder = database.path.parent
    if start is not None:
        start.write_binary(folder)
        options.multiple_models = False
    placed = itertools.count(2 if start is None else start.num_reg_images())
    models = pycolmap.incremental_mapping(
        database.path,
        folder,
        folder / "models",
        options,
        input_path="" if start is None else folder,
        next_image_callback=lambda: progress(min(next(placed) / count, 1)),
    )
    return sorted(models.values(), key=lambda model: -model.num_reg_images())
