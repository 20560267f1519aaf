"""Cut patches of the surface from one picture, and find them in others. Only the worker may import this."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from iron_mi.capture.solving.patches import Templates, align, cut_templates, spacing_of
from iron_mi.capture.threads import in_threads

__all__ = [
    "ALIKE",
    "Patches",
    "Seeds",
    "Sightings",
    "cut_patches",
    "find_patches",
    "normals_of",
    "on_planes",
    "picture_of",
    "pixels_of",
    "rays_of",
    "sought",
    "unit",
    "warps_of",
]

Sightings = dict[int, tuple[np.ndarray, np.ndarray]]
"""For each image, the patches that were found in it, and where."""

_VIEWS_PER_POINT = 24
_WIDEST_DEGREES = 50
_GRAZING = 0.15
ALIKE = 0.8
_MAX_SLIDE = 4.0  # pixels from where the model expects a patch
_PLENTY, _BEST_SHARE = 150, 0.5


class Seeds(NamedTuple):
    """Points, each with the one sighting that its patch is cut from. They are ordered by view."""

    points: np.ndarray
    views: np.ndarray
    places: np.ndarray
    """As those of `Features`."""


class Patches(NamedTuple):
    points: np.ndarray
    normals: np.ndarray
    rays: np.ndarray
    """Towards the cameras that they were cut from."""
    corners: np.ndarray
    """N×3×3, on the surface: a sample to the right, one down, and the middle."""
    templates: Templates


def cut_patches(model: Any, seeds: Seeds, copies: Sequence[Path]) -> Patches:
    keys, home = np.unique(seeds.views, return_inverse=True)
    images = [model.image(key) for key in keys.tolist()]
    rays = unit(np.array([image.projection_center() for image in images])[home] - seeds.points)
    normals, corners = normals_of(seeds.points, rays), np.empty((len(home), 3, 3))

    def cut(view: int) -> Templates:
        own, image = home == view, images[view]
        pixels = seeds.places[own, None, :2] + spacing_of(seeds.places[own]) * np.eye(3, 2)
        corners[own] = on_planes(image, pixels, seeds.points[own], normals[own])
        return cut_templates(picture_of(image, copies), warps_of(pixels))

    templates = Templates(*map(np.concatenate, zip(*in_threads(cut, range(len(keys))), strict=True)))
    return Patches(seeds.points, normals, rays, corners, templates)


def sought(model: Any, patches: Patches, degrees: float = _WIDEST_DEGREES, most: int = _VIEWS_PER_POINT) -> np.ndarray:
    """V×N: for each patch, the `most` views that are nearest to its own, and within `degrees` of that."""
    eyes = np.array([model.image(key).projection_center() for key in sorted(model.reg_image_ids())])
    rays = unit(eyes[:, None] - patches.points)
    facing, nearness = (np.einsum("vni,ni->vn", rays, towards) for towards in (patches.normals, patches.rays))
    nearness = np.where(facing > _GRAZING, nearness, -1)
    return nearness >= np.maximum(np.sort(nearness, axis=0)[-min(most, len(eyes))], np.cos(np.radians(degrees)))


def find_patches(
    model: Any, patches: Patches, wanted: np.ndarray, copies: Sequence[Path], only_best: bool = True
) -> Sightings:
    """`wanted` is what `sought` gives."""
    keys = sorted(model.reg_image_ids())

    def find(view: int) -> tuple[np.ndarray, np.ndarray]:
        image, which = model.image(keys[view]), np.flatnonzero(wanted[view])
        pixels = pixels_of(image, patches.corners[which].reshape(-1, 3)).reshape(-1, 3, 2)
        inside = ((pixels > 4) & (pixels < np.array([image.camera.width, image.camera.height]) - 4)).all((1, 2))
        which, guess = which[inside], warps_of(pixels[inside])
        warps, likeness = align(picture_of(image, copies), patches.templates.take(which), guess)
        good = (likeness > ALIKE) & (np.linalg.norm(warps[..., 2] - guess[..., 2], axis=1) < _MAX_SLIDE)
        # A patch that looks different has usually shifted too, so a view with plenty keeps only the best.
        count = max(_PLENTY, int(_BEST_SHARE * good.sum())) if only_best else None
        best = np.flatnonzero(good)[np.argsort(-likeness[good])[:count]]
        return which[best], warps[best, :, 2]

    return dict(zip(keys, in_threads(find, range(len(keys))), strict=True))


def pixels_of(image: Any, points: np.ndarray) -> np.ndarray:
    return image.camera.img_from_cam(image.cam_from_world() * points)


def rays_of(image: Any, pixels: np.ndarray) -> np.ndarray:
    """N×3 directions in the world, of unit depth."""
    flat = image.camera.cam_from_img(pixels)
    return np.column_stack([flat, np.ones(len(flat))]) @ image.cam_from_world().matrix()[:, :3]


def on_planes(image: Any, pixels: np.ndarray, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """N×K×3: where the rays of N×K×2 pixels meet the plane through each point."""
    eye, directions = image.projection_center(), rays_of(image, pixels.reshape(-1, 2)).reshape(*pixels.shape[:2], 3)
    depth = np.einsum("ni,ni->n", points - eye, normals)[:, None] / np.einsum("nki,ni->nk", directions, normals)
    return eye + depth[..., None] * directions


def picture_of(image: Any, copies: Sequence[Path]) -> np.ndarray:
    return gaussian_filter(np.load(copies[image.image_id - 1])[..., 0], 0.7, output=np.float32)


def normals_of(points: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Of the plane through each point's neighbours; where that is seen edge-on, the ray to the camera."""
    near = points[KDTree(points).query(points, min(16, len(points)))[1]]
    near -= near.mean(1, keepdims=True)
    normals = np.linalg.eigh(near.mT @ near)[1][..., 0]
    facing = np.einsum("ni,ni->n", normals, rays)[:, None]
    return np.where(np.abs(facing) > _GRAZING, normals * np.sign(facing), rays)


def warps_of(pixels: np.ndarray) -> np.ndarray:
    """From where N×3 corners lie in a picture."""
    return (pixels - pixels[:, 2:] * np.array([1, 1, 0])[:, None]).mT


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
