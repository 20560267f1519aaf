"""Place the photographs that features left out or misplaced against a refined model. Only the worker may import this.

The order of shooting says roughly where such a photograph was taken, and so how the surface round each point must look
in it. That is sought by correlation, which needs no feature there, and which no highlight attracts.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pycolmap
from scipy.linalg import expm, logm
from scipy.ndimage import affine_transform
from skimage.feature import match_template

from iron_mi.capture.colmap.mapping import MatchDatabase
from iron_mi.capture.colmap.tracking import (
    ALIKE,
    normals_of,
    on_planes,
    picture_of,
    pixels_of,
    unit,
    warps_of,
)
from iron_mi.capture.solving.pairs import MIN_MATCHES
from iron_mi.capture.solving.patches import align, cut_templates

__all__ = ["place_stragglers"]

_WEAK = 0.5  # of the median view's sightings
_FURTHEST = 3  # in the order of shooting, between a straggler and the views that its pose is guessed from
_HELPERS, _PATCHES = 3, 200
_REACHES = 0.08, 0.01  # of the picture's diagonal: how far patches are sought from the guess, and then from its result
_HALF_WINDOW, _MISS = 8, 1.5  # pixels
_FEWEST = 2 * MIN_MATCHES


class _Placed(NamedTuple):
    pose: Any
    points: np.ndarray
    """Their keys."""
    places: np.ndarray


def place_stragglers(
    model: Any, database: MatchDatabase, taken: Collection[int], progress: Callable[[float], None]
) -> None:
    """Of the images that are not `taken` by another model. One whose pose is not found stays as it is."""
    counts = {key: model.image(key).num_points3D for key in model.reg_image_ids()}
    least = _WEAK * np.median(list(counts.values()))
    sure = {key for key, count in counts.items() if count >= least}
    lenses = {key: camera.camera_id for key, camera in enumerate(database.cameras, 1)}
    wanted = [key for key in lenses if key not in sure and key not in taken and model.exists_camera(lenses[key])]
    tried = set[tuple[int, int, int]]()
    while due := [(key, *pair) for key in wanted for pair in _neighbours(key, sure) if (key, *pair) not in tried]:
        key, first, second = trial = min(due, key=lambda trial: np.ptp(trial))
        tried.add(trial)
        progress(len(tried) / (len(tried) + len(due)))
        if not model.exists_image(key):
            name = database.pictures[key - 1]["name"]
            model.add_image_with_trivial_frame(pycolmap.Image(name=name, camera_id=lenses[key], image_id=key))
        found = _located(model, key, _carried_on(model, first, second, key), sure, database)
        if found is not None and len(found.points) > counts.get(key, 0):
            if key not in counts or not _explains(model, key, found):
                _register(model, key, found)
            sure.add(key)
            wanted.remove(key)
    model.update_point_3d_errors()


def _neighbours(key: int, sure: Collection[int]) -> Iterator[tuple[int, int]]:
    """The sure images on either side, or two on one side, since a round may start or end here."""
    before, after = ([k for k in range(key, key + way * (_FURTHEST + 1), way) if k in sure] for way in (-1, 1))
    for pair in before[:1] + after[:1], before[:2], after[:2]:
        if len(pair) == 2:
            yield pair[0], pair[1]


def _carried_on(model: Any, first: int, second: int, key: int) -> Any:
    """The pose that the screw motion between two images gives a third. It follows a circle exactly."""
    start, end = (model.image(each).cam_from_world() for each in (first, second))
    step = logm(np.vstack([(end * start.inverse()).matrix(), [0, 0, 0, 1]])).real
    return pycolmap.Rigid3d(expm(step * (key - first) / (second - first))[:3]) * start


def _located(model: Any, key: int, pose: Any, sure: Collection[int], database: MatchDatabase) -> _Placed | None:
    lens, picture = model.image(key).camera, picture_of(model.image(key), database.copies)
    options = pycolmap.AbsolutePoseEstimationOptions()
    options.ransac.max_error, options.ransac.random_seed, options.ransac.max_num_trials = _MISS, 0, 5000
    for share in _REACHES:
        guess, reach = _posed(lens, pose), round(share * np.hypot(lens.width, lens.height))
        helpers = sorted(map(model.image, sure), key=lambda image: -image.viewing_direction() @ pose.matrix()[2, :3])
        found = dict[int, np.ndarray]()
        for helper in helpers[_HELPERS - 1 :: -1]:  # the nearest has the last word
            found |= _sought(model, helper, picture_of(helper, database.copies), guess.image(1), picture, reach)
        if len(found) < _FEWEST:
            return None
        keys, places = np.array(list(found)), np.array(list(found.values()))
        points = np.array([model.point3D(point).xyz for point in found])
        result = pycolmap.estimate_and_refine_absolute_pose(places, points, lens, options)
        if result is None or result["num_inliers"] < MIN_MATCHES:
            return None
        pose, inliers = result["cam_from_world"], result["inlier_mask"]
    return _Placed(pose, keys[inliers], places[inliers]) if inliers.sum() >= _FEWEST else None


def _posed(lens: Any, pose: Any) -> Any:
    """A model of one image, which can project only as part of a model."""
    model = pycolmap.Reconstruction()
    model.add_camera_with_trivial_rig(lens)
    model.add_image_with_trivial_frame(pycolmap.Image(camera_id=lens.camera_id, image_id=1), pose)
    return model


def _sought(
    model: Any, helper: Any, shown: np.ndarray, guess: Any, picture: np.ndarray, reach: int
) -> dict[int, np.ndarray]:
    """Where the points that `helper` has `shown` lie in a `picture`, within `reach` pixels of the `guess`."""
    spots = helper.get_observation_points2D()
    keys, at = np.array([spot.point3D_id for spot in spots]), np.array([spot.xy for spot in spots])
    points = np.array([model.point3D(key).xyz for key in keys.tolist()])
    normals, expected = normals_of(points, unit(helper.projection_center() - points)), pixels_of(guess, points)
    size, facing = np.array(picture.shape[::-1]), ((guess.projection_center() - points) * normals).sum(1) > 0
    chosen = np.flatnonzero(facing & (np.abs(expected - size / 2) < size / 2 - 2 * _HALF_WINDOW).all(1))[:_PATCHES]
    corners = on_planes(guess, expected[chosen, None] + np.eye(3, 2), points[chosen], normals[chosen])
    # From the pixels of `picture` to those of `shown`.
    warps = np.nan_to_num(warps_of(pixels_of(helper, corners.reshape(-1, 3)).reshape(-1, 3, 2)))
    warps[..., 2] = at[chosen]
    starts = np.tile(np.eye(2, 3), (len(chosen), 1, 1))
    for start, warp, middle in zip(starts, warps, expected[chosen].astype(int), strict=True):
        origin = warp @ [-_HALF_WINDOW, -_HALF_WINDOW, 1] - 0.5
        window = affine_transform(shown.T, warp[:, :2], origin, (2 * _HALF_WINDOW + 1,) * 2, order=1, mode="nearest")
        (left, top), (right, bottom) = (middle - reach - _HALF_WINDOW).clip(0), middle + reach + _HALF_WINDOW + 1
        scores = match_template(picture.T[left:right, top:bottom], window)
        start[:, 2] = np.add(np.unravel_index(scores.argmax(), scores.shape), (left, top)) + _HALF_WINDOW + 0.5
    aligned, likeness = align(picture, cut_templates(shown, warps), starts)
    return dict(zip(keys[chosen][likeness > ALIKE].tolist(), aligned[likeness > ALIKE, :, 2], strict=True))


def _explains(model: Any, key: int, found: _Placed) -> bool:
    """Then the image's present pose is the better one, since it was adjusted with all the others."""
    points = np.array([model.point3D(point).xyz for point in found.points.tolist()])
    return bool(np.median(np.linalg.norm(pixels_of(model.image(key), points) - found.places, axis=1)) < _MISS)


def _register(model: Any, key: int, found: _Placed) -> None:
    image = model.image(key)
    if image.has_pose:
        model.deregister_frame(image.frame_id)
    image.frame.rig_from_world = found.pose
    model.register_frame(image.frame_id)
    for point, place in zip(found.points.tolist(), found.places, strict=True):
        if model.exists_point3D(point):  # its false pose may have been one of the point's two
            image.points2D.append(pycolmap.Point2D(place))
            model.add_observation(point, pycolmap.TrackElement(key, image.num_points2D() - 1))
