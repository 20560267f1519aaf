"""Make a rough model exact: follow each point's patch through the pictures, and adjust to that.

Only the worker may import this.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pycolmap
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from iron_mi.capture.colmap.adjusting import with_distortion, with_turntable
from iron_mi.capture.solving.features import Features
from iron_mi.capture.solving.pairs import MIN_MATCHES
from iron_mi.capture.solving.patches import Templates, align, cut_templates
from iron_mi.capture.threads import in_threads
from iron_mi.capture.turntable import Turntable

__all__ = ["PATCH_NOISE", "refine", "track_patches"]

Sightings = dict[int, tuple[np.ndarray, np.ndarray]]
"""For each image, the patches that were found in it, and where."""

_SIFT_NOISE, PATCH_NOISE, _MAX_MISS = 1.0, 0.3, 1.5  # pixels
_MIN_DEGREES = 3.0  # between the rays to a point
_POINTS_PER_VIEW = 60
_VIEWS_PER_POINT = 24
_WIDEST_TURN = np.cos(np.radians(50))
_GRAZING = 0.15
_ALIKE = 0.8
_MAX_SLIDE = 4.0  # pixels from where the model expects a patch
_FEW_SIGHTINGS, _PLENTY = 30, 150
_BEST_SHARE = 0.5
_CONFIRMED_SHARE = 0.1  # of the median view's sightings


class _Seeds(NamedTuple):
    """Points, each with the one sighting that its patch is cut from."""

    points: np.ndarray
    views: np.ndarray
    places: np.ndarray
    """N×3: x, y and scale."""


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


def _seeds(model: Any, features: Sequence[Features]) -> _Seeds:
    """Each view's longest tracks, seeded in the view that is in the middle of those that see them."""
    eyes = {key: model.image(key).projection_center() for key in sorted(model.reg_image_ids())}
    found: dict[int, list[tuple[int, np.ndarray, np.ndarray]]] = {key: [] for key in eyes}
    for _, point in sorted(model.points3D.items()):
        track = point.track.elements
        rays = _unit(np.array([eyes[sighting.image_id] for sighting in track]) - point.xyz)
        middle = track[(rays @ rays.mean(0)).argmax()]
        place = features[middle.image_id - 1].places[middle.point2D_idx]
        found[middle.image_id].append((len(track), point.xyz.copy(), place))
    seeds = []
    for key, candidates in found.items():
        # SIFT describes one spot twice if it has two orientations.
        distinct = {tuple(place[:2].round()): (point, key, place) for _, point, place in sorted(candidates, key=_first)}
        seeds += list(distinct.values())[-_POINTS_PER_VIEW:]
    return _Seeds(*map(np.array, zip(*seeds, strict=True)))


def _track(model: Any, seeds: _Seeds, copies: Sequence[Path]) -> Sightings:
    keys = sorted(model.reg_image_ids())
    images = [model.image(key) for key in keys]
    rays = _unit(np.array([image.projection_center() for image in images])[:, None] - seeds.points)
    home = np.searchsorted(keys, seeds.views)
    own_rays = rays[home, np.arange(len(home))]
    normals = _normals(seeds.points, own_rays)
    nearness = np.where(np.einsum("vni,ni->vn", rays, normals) > _GRAZING, np.einsum("vni,ni->vn", rays, own_rays), -1)
    wanted = nearness >= np.maximum(np.sort(nearness, axis=0)[-min(_VIEWS_PER_POINT, len(keys))], _WIDEST_TURN)
    corners = np.empty((len(home), 3, 3))  # on the surface: a sample to the right, one down, and the middle

    def picture(view: int) -> np.ndarray:
        return gaussian_filter(np.load(copies[keys[view] - 1])[..., 0], 0.7, output=np.float32)

    def cut(view: int) -> Templates:
        own, image = home == view, images[view]
        spacing = np.clip(seeds.places[own, 2] / 2, 1, 2.5)[:, None, None]
        pixels = seeds.places[own, None, :2] + spacing * np.eye(3, 2)
        flat = image.camera.cam_from_img(pixels.reshape(-1, 2))
        directions = (np.column_stack([flat, np.ones(len(flat))]) @ image.cam_from_world().matrix()[:, :3]).reshape(
            -1, 3, 3
        )
        depth = np.einsum("ni,ni->n", seeds.points[own] - image.projection_center(), normals[own])[:, None]
        depth = depth / np.einsum("nki,ni->nk", directions, normals[own])
        corners[own] = image.projection_center() + depth[..., None] * directions
        return cut_templates(picture(view), _warps(pixels))

    # Seeds are ordered by view.
    templates = Templates(*map(np.concatenate, zip(*in_threads(cut, np.unique(home)), strict=True)))

    def find(view: int) -> tuple[np.ndarray, np.ndarray]:
        image, which = images[view], np.flatnonzero(wanted[view])
        pixels = image.camera.img_from_cam(image.cam_from_world() * corners[which].reshape(-1, 3)).reshape(-1, 3, 2)
        inside = ((pixels > 4) & (pixels < np.array([image.camera.width, image.camera.height]) - 4)).all((1, 2))
        which, guess = which[inside], _warps(pixels[inside])
        warps, likeness = align(picture(view), templates.take(which), guess)
        good = (likeness > _ALIKE) & (np.linalg.norm(warps[..., 2] - guess[..., 2], axis=1) < _MAX_SLIDE)
        # A patch that looks different has usually shifted too, so a view with plenty keeps only the best.
        best = np.flatnonzero(good)[np.argsort(-likeness[good])[: max(_PLENTY, int(_BEST_SHARE * good.sum()))]]
        return which[best], warps[best, :, 2]

    return dict(zip(keys, in_threads(find, range(len(keys))), strict=True))


def _normals(points: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Of the plane through each point's neighbours; where that is seen edge-on, the ray to the camera."""
    near = points[KDTree(points).query(points, min(16, len(points)))[1]]
    near -= near.mean(1, keepdims=True)
    normals = np.linalg.eigh(near.mT @ near)[1][..., 0]
    facing = np.einsum("ni,ni->n", normals, rays)[:, None]
    return np.where(np.abs(facing) > _GRAZING, normals * np.sign(facing), rays)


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


def _warps(pixels: np.ndarray) -> np.ndarray:
    """From where N×3 corners lie in a picture."""
    return (pixels - pixels[:, 2:] * np.array([1, 1, 0])[:, None]).mT


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _first(values: tuple[Any, ...]) -> Any:
    return values[0]
