"""Find the object and what it stands on, from cameras, pictures and whatever points there are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from iron_mi.capture.geometry import in_frame, level_up, positions
from iron_mi.capture.model import Camera, Capture, Plane, Setting, View
from iron_mi.capture.options import CaptureOptions
from iron_mi.capture.pictures.photographs import load_photographs
from iron_mi.capture.setting.carving import Carving, carve
from iron_mi.capture.setting.sweep import plane_of_pictures
from iron_mi.capture.setting.table import THICKNESS, could_support, plane_of_points
from iron_mi.capture.turntable import find_turntable

__all__ = ["CARVED_PIXELS", "camera_up", "colour_masks", "enlarged", "find_setting"]

_VIEWS = 24
_FEWEST_VIEWS = 6
CARVED_PIXELS = 256 * 256
_SWEPT_PIXELS = 512 * 512
_REACH = 1.3  # framed radii
_NEIGHBOURS = 6


def camera_up(views: Sequence[View]) -> tuple[np.ndarray, bool]:
    """Up by the cameras alone, and whether it is exact: a turntable's axis is, a level horizon is not."""
    level, table = level_up(views), find_turntable(np.array([view.camera.camera_to_world for view in views]))
    if table is None:
        return level, False
    # Cameras are above a turntable and look down at it, whichever way round they are mounted.
    downward = np.mean([view.camera.camera_to_world[:3, 2] for view in views], axis=0)
    return table.axis * (1 if table.axis @ (level - 2 * downward) > 0 else -1), True


def find_setting(
    source: Path, views: Sequence[View], points: np.ndarray | None, focus: np.ndarray, radius: float,
    options: CaptureOptions, only_supported: bool = False,
) -> Setting | None:  # fmt: skip
    """The pictures frame about `radius` round `focus`. None if the object cannot be made out."""
    if len(views) < _FEWEST_VIEWS:
        return None
    cameras, cloud = [view.camera for view in views], np.zeros((0, 3)) if points is None else points
    eyes, (up, exact) = positions(cameras), camera_up(views)
    support = plane_of_points(cloud, eyes, up, focus, radius)
    room_beneath = could_support(up[None], np.array([up @ focus - 0.99 * radius]), eyes, up, focus, radius)[0]
    if only_supported and not (support or room_beneath):
        return None
    capture = Capture(source, _spaced(views), focus, radius)
    small = load_photographs(capture, replace(options, max_pixels=CARVED_PIXELS))

    def carved(floor: Plane | None) -> tuple[Carving | None, np.ndarray]:
        own = _dense(cameras, cloud, floor, focus, radius)
        return carve(small, cloud[own], floor, focus, _REACH * radius), own

    carving, own = carved(support)
    if support and (carving is None or np.ptp(carving.cells @ support.normal) < 3 * THICKNESS * radius):
        support = None  # nothing stands on it, so it is the top of the object
        carving, own = carved(None)
    if carving and not support and room_beneath:
        large = load_photographs(capture, replace(options, max_pixels=_SWEPT_PIXELS))
        covered = enlarged(carving.covered, large.cameras)
        support = plane_of_pictures(large, covered, up, exact, focus, radius)
        # A disc that is wholly in the pictures has been taken for a part of the object.
        support = support or plane_of_pictures(large, [mask & False for mask in covered], up, exact, focus, radius)
        if support and _stands_on(support, carving, cloud[own], radius):
            carving, own = carved(support)
        else:
            support = None
    if carving is None or (only_supported and not support):
        return None
    return Setting(_hull(carving, support), support, None if points is None else _tidied(points, own, carving, support))


def colour_masks(
    source: Path, views: Sequence[View], support: Plane | None, focus: np.ndarray, radius: float,
    options: CaptureOptions,
) -> tuple[Sequence[Camera], list[np.ndarray]]:  # fmt: skip
    """The object's silhouettes in some of the views, by its colours, with their cameras."""
    large = load_photographs(Capture(source, _spaced(views), focus, radius), replace(options, max_pixels=_SWEPT_PIXELS))
    carving = carve(large, np.zeros((0, 3)), support, focus, _REACH * radius)
    return (large.cameras, carving.filled) if carving else ((), [])


def _spaced(views: Sequence[View]) -> tuple[View, ...]:
    return tuple(views[index] for index in np.unique(np.linspace(0, len(views) - 1, _VIEWS).round().astype(int)))


def _dense(
    cameras: Sequence[Camera], points: np.ndarray, floor: Plane | None, focus: np.ndarray, radius: float
) -> np.ndarray:
    """Which points may be the object's: clear of the floor, in most pictures, and among others."""
    from scipy.spatial import KDTree

    own = np.linalg.norm(points - focus, axis=1) < _REACH * radius
    if floor:
        own &= points @ floor.normal - floor.height > 2 * THICKNESS * radius
    own[own] = np.mean([in_frame(camera, points[own]) for camera in cameras], axis=0) >= 0.5
    if own.sum() <= _NEIGHBOURS:
        return np.zeros_like(own)
    spacing = KDTree(points[own]).query(points[own], [_NEIGHBOURS])[0][:, 0]
    own[own] = spacing < min(4 * np.median(spacing), 0.15 * radius)
    return own


def enlarged(masks: Sequence[np.ndarray], cameras: Sequence[Camera]) -> list[np.ndarray]:
    from PIL import Image

    sizes = [(camera.width, camera.height) for camera in cameras]
    return [np.array(Image.fromarray(mask).resize(size)) for mask, size in zip(masks, sizes, strict=True)]


def _stands_on(plane: Plane, carving: Carving, points: np.ndarray, radius: float) -> bool:
    """Whether the object reaches down to the plane, with next to none of its points beneath."""
    gap = (carving.cells @ plane.normal).min() - plane.height
    sunk = np.sum(points @ plane.normal < plane.height - 2 * THICKNESS * radius)
    return bool(gap < 0.25 * radius and sunk <= 0.02 * len(points))


def _hull(carving: Carving, support: Plane | None) -> np.ndarray:
    from scipy.spatial import ConvexHull

    cells = carving.cells
    if support:  # the foot may have the table's colour
        gaps = cells @ support.normal - support.height
        lowest = gaps < gaps.min() + 2 * carving.step
        cells = np.vstack([cells, cells[lowest] - gaps[lowest, None] * support.normal])
    if len(cells) < 100:
        return np.reshape(cells[:, None] + carving.step / 2 * np.vstack([np.eye(3), -np.eye(3)]), (-1, 3))
    return cells[ConvexHull(cells, qhull_options="QJ").vertices]


def _tidied(points: np.ndarray, own: np.ndarray, carving: Carving, support: Plane | None) -> np.ndarray:
    """The object's points, and those that nobody would take for them: far off, or not above the support."""
    from scipy.spatial import KDTree

    size = float(np.linalg.norm(np.ptp(carving.cells, axis=0)))
    gaps = KDTree(carving.cells).query(points, distance_upper_bound=0.7 * size)[0]
    kept = (own & (gaps < 2 * carving.step)) | np.isinf(gaps)
    return points[kept | (points @ support.normal < support.height) if support else kept]
