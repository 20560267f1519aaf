"""The object's fine features in one placing, at their places in space. Only the worker may import this."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from iron_mi.capture.colmap.sift import look_at
from iron_mi.capture.colmap.tracking import Patches, Seeds, cut_patches, find_patches, pixels_of, rays_of, sought, unit
from iron_mi.capture.geometry import outside_hull
from iron_mi.capture.solving.features import Features
from iron_mi.capture.solving.pairs import match

__all__ = ["Landmarks", "find_landmarks"]

_VIEWS = 36
_PARTNERS, _LEAST_ANGLE = 4, np.radians(4)
_MATCH_MISS, _PATCH_MISS = 1.5, 0.7  # pixels
_MARGIN = 0.02  # of the hull's size
_SEEDS_PER_VIEW, _VIEWS_PER_PATCH = 60, 8
_SMALLEST_BOX = 16  # pixels


class Landmarks(NamedTuple):
    features: list[Features]
    """Of some of the views."""
    points: list[np.ndarray]
    """Where each of those features is."""
    patches: Patches
    """The part of them that could be followed through several views, and so is placed exactly."""


def find_landmarks(
    model: Any, hull: np.ndarray, floor: np.ndarray, copies: Sequence[Path], progress: Callable[[float], None]
) -> Landmarks | None:
    """Those within the convex `hull` and above the plane `floor`, a normal and a height. None if there are hardly any.

    The solve's own features will not do: it keeps the largest, which are mostly the table's.
    """
    keys = np.array(sorted(model.reg_image_ids()))
    images = [model.image(key) for key in keys[np.unique(np.linspace(0, len(keys) - 1, _VIEWS).astype(int))].tolist()]
    boxes = {image.image_id: box for image in images if (box := _box(image, hull))}
    if len(images := [image for image in images if image.image_id in boxes]) < 3:
        return None
    found = look_at([copies[key - 1] for key in boxes], list(boxes.values()), progress)
    towards = unit(np.array([image.projection_center() for image in images]) - hull.mean(0))
    angles = np.arccos((towards @ towards.T).clip(-1, 1))
    features, points, seeds = [], [], []
    for image, own, row in zip(images, found, np.where(angles < _LEAST_ANGLE, np.inf, angles), strict=True):
        rays = rays_of(image, own.places[:, :2])
        depths = np.array(
            [_depths(image, own, rays, images[other], found[other]) for other in np.argsort(row)[:_PARTNERS]]
        )
        kept = np.flatnonzero(np.isfinite(depths).any(0))
        places = image.projection_center() + rays[kept] * np.nanmedian(depths[:, kept], axis=0)[:, None]
        on_object = (outside_hull(hull, places) < _MARGIN) & (places @ floor[:3] > floor[3])
        kept, places = kept[on_object], places[on_object]
        features.append(own.take(kept))
        points.append(places)
        # SIFT describes one spot twice if it has two orientations.
        distinct = np.unique(own.places[kept, :2].round(), axis=0, return_index=True)[1]
        best = distinct[np.lexsort([distinct, -np.isfinite(depths[:, kept[distinct]]).sum(0)])[:_SEEDS_PER_VIEW]]
        seeds.append((places[best], np.full(len(best), image.image_id), own.places[kept[best]]))
    patches = _exact_patches(model, Seeds(*map(np.concatenate, zip(*seeds, strict=True))), copies)
    return patches and Landmarks(features, points, patches)


def _box(image: Any, hull: np.ndarray) -> tuple[int, int, int, int] | None:
    pixels, size = np.nan_to_num(pixels_of(image, hull)), (image.camera.width, image.camera.height)
    margin = 0.05 * np.ptp(pixels, axis=0).max()
    (left, top), (right, bottom) = np.clip([pixels.min(0) - margin, pixels.max(0) + margin], 0, size).astype(int)
    return (left, top, right, bottom) if min(right - left, bottom - top) >= _SMALLEST_BOX else None


def _depths(image: Any, own: Features, rays: np.ndarray, other: Any, theirs: Features) -> np.ndarray:
    """Of each feature along its ray, by its match in the `other` image; NaN if it has none that fits the cameras."""
    depths, (first, second) = np.full(len(rays), np.nan), match(own, theirs, lenient=True).T
    seen, baseline = theirs.places[second, :2], other.projection_center() - image.projection_center()
    across = np.cross(rays[first], their_rays := rays_of(other, seen))
    found = np.einsum("ni,ni->n", np.cross(baseline, their_rays), across) / (np.square(across).sum(1) + 1e-30)
    misses = np.linalg.norm(pixels_of(other, image.projection_center() + rays[first] * found[:, None]) - seen, axis=1)
    depths[first] = np.where(misses < _MATCH_MISS, found, np.nan)
    return depths


def _exact_patches(model: Any, seeds: Seeds, copies: Sequence[Path]) -> Patches | None:
    """Triangulated from their own sightings. A highlight, or a crossing of two edges, fits no point and is dropped."""
    if len(seeds.points) < 3:
        return None
    rough = cut_patches(model, seeds, copies)
    sightings = find_patches(model, rough, sought(model, rough, most=_VIEWS_PER_PATCH), copies, only_best=False)
    normal, wanted = np.tile(1e-9 * np.eye(3), (len(seeds.points), 1, 1)), 1e-9 * seeds.points
    for key, (which, places) in sightings.items():
        rays = unit(rays_of(model.image(key), places))
        across = np.eye(3) - rays[:, :, None] * rays[:, None]
        normal[which] += across
        wanted[which] += across @ model.image(key).projection_center()
    points = np.linalg.solve(normal, wanted[..., None])[..., 0]
    counts, squares = np.zeros((2, len(points)))
    for key, (which, places) in sightings.items():
        counts[which] += 1
        squares[which] += np.square(pixels_of(model.image(key), points[which]) - places).sum(1)
    if (kept := (counts >= 3) & (squares < counts * _PATCH_MISS**2)).sum() < 3:
        return None
    return cut_patches(model, Seeds(points[kept], seeds.views[kept], seeds.places[kept]), copies)
