"""Make a rough model exact: follow each point's patch through the pictures, and adjust to that.

Only the worker may import this.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from iron_mi.capture.colmap.adjusting import with_distortion, with_turntable
from iron_mi.capture.colmap.tracking import Seeds, Sightings, cut_patches, find_patches, sought, unit
from iron_mi.capture.solving.features import Features
from iron_mi.capture.solving.pairs import MIN_MATCHES
from iron_mi.capture.turntable import Turntable

__all__ = ["PATCH_NOISE", "refine", "track_patches"]

_SIFT_NOISE, PATCH_NOISE, _MAX_MISS = 1.0, 0.3, 1.5  # pixels
_MIN_DEGREES = 3.0  # between the rays to a point
_POINTS_PER_VIEW = 60
_FEW_SIGHTINGS = 30
_CONFIRMED_SHARE = 0.1  # of the median view's sightings


def refine(
    model: Any, copies: Sequence[Path], features: Sequence[Features], progress: Callable[[float], None],
    table: Turntable | None = None,
) -> Any:  # fmt: skip
    """Image i + 1 of `model` has `copies[i]` and `features[i]`. Returns a new model.

    A model that was solved as a `table` keeps to it throughout, as its points alone would not hold it together.
    """
    model = with_distortion(model, _SIFT_NOISE, table)
    progress(0.1)
    seeds = _seeds(model, features)
    model = _rebuilt(model, seeds.points, _track(model, seeds, copies))
    progress(0.6)
    model = with_distortion(model, PATCH_NOISE, table)
    progress(0.8)
    model = model if table else with_turntable(model, PATCH_NOISE)
    pycolmap.ObservationManager(model).filter_all_points3D(_MAX_MISS, _MIN_DEGREES)
    _drop_unconfirmed(model)
    model.update_point_3d_errors()
    progress(1)
    return model


def track_patches(model: Any, copies: Sequence[Path], features: Sequence[Features]) -> Sightings:
    return _track(model, _seeds(model, features), copies)


def _drop_unconfirmed(model: Any) -> None:
    """A camera that was placed by false matches finds hardly any of its patches again."""
    counts = {key: model.image(key).num_points3D for key in model.reg_image_ids()}
    least = min(MIN_MATCHES, _CONFIRMED_SHARE * np.median(list(counts.values())))
    for key, count in counts.items():
        if count < least:
            model.deregister_frame(model.image(key).frame_id)


def _seeds(model: Any, features: Sequence[Features]) -> Seeds:
    """Each view's longest tracks, seeded in the view that is in the middle of those that see them."""
    eyes = {key: model.image(key).projection_center() for key in sorted(model.reg_image_ids())}
    found: dict[int, list[tuple[int, np.ndarray, np.ndarray]]] = {key: [] for key in eyes}
    for _, point in sorted(model.points3D.items()):
        track = point.track.elements
        rays = unit(np.array([eyes[sighting.image_id] for sighting in track]) - point.xyz)
        middle = track[(rays @ rays.mean(0)).argmax()]
        place = features[middle.image_id - 1].places[middle.point2D_idx]
        found[middle.image_id].append((len(track), point.xyz.copy(), place))
    seeds = []
    for key, candidates in found.items():
        # SIFT describes one spot twice if it has two orientations.
        distinct = {tuple(place[:2].round()): (point, key, place) for _, point, place in sorted(candidates, key=_first)}
        seeds += list(distinct.values())[-_POINTS_PER_VIEW:]
    return Seeds(*map(np.array, zip(*seeds, strict=True)))


def _track(model: Any, seeds: Seeds, copies: Sequence[Path]) -> Sightings:
    patches = cut_patches(model, seeds, copies)
    return find_patches(model, patches, sought(model, patches), copies)


def _rebuilt(model: Any, points: np.ndarray, sightings: Sightings) -> Any:
    """A model of the tracked points. A view that has few of them keeps its old points too."""
    lengths = np.bincount(np.concatenate([which for which, _ in sightings.values()]), minlength=len(points))
    tracks: dict[int, tuple[np.ndarray, list[Any]]] = {
        i: (points[i], []) for i in np.flatnonzero(lengths >= 3).tolist()
    }
    places: dict[int, list[np.ndarray]] = {key: [] for key in sightings}

    def add(track: int, key: int, place: np.ndarray) -> None:
        tracks[track][1].append(pycolmap.TrackElement(key, len(places[key])))
        places[key].append(place)

    for key, (which, found) in sightings.items():
        for index, place in zip(which.tolist(), found, strict=True):
            if index in tracks:
                add(index, key, place)
    weak = [model.image(key) for key in places if len(places[key]) < _FEW_SIGHTINGS]
    for old in sorted({spot.point3D_id for image in weak for spot in image.get_observation_points2D()}):
        tracks[-1 - old] = model.point3D(old).xyz, []
        for sighting in model.point3D(old).track.elements:
            add(-1 - old, sighting.image_id, model.image(sighting.image_id).point2D(sighting.point2D_idx).xy)

    rebuilt = pycolmap.Reconstruction()
    for camera in model.cameras.values():
        rebuilt.add_camera_with_trivial_rig(camera)
    for key, spots in places.items():
        old_image = model.image(key)
        image = pycolmap.Image(old_image.name, np.reshape(spots, (-1, 2)), old_image.camera_id, key)
        rebuilt.add_image_with_trivial_frame(image, old_image.cam_from_world())
    for point, track in tracks.values():
        rebuilt.add_point3D(point, pycolmap.Track(track))
    return rebuilt


def _first(values: tuple[Any, ...]) -> Any:
    return values[0]
