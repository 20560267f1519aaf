"""Find a sphere that holds the object and little else."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from iron_mi.capture.geometry import focus_point, in_frame, positions
from iron_mi.capture.model import Camera, CameraFile, Setting, View
from iron_mi.capture.options import CaptureOptions
from iron_mi.capture.pictures.photographs import load_picture, working_camera
from iron_mi.capture.setting.find import find_setting
from iron_mi.capture.threads import in_threads

__all__ = ["Bounds", "find_bounds", "framed_sphere", "rough_bounds", "smallest_sphere"]

_MARGIN = 1.13
_HULL_MARGIN = 1.18  # a hull that was carved by colour may lack a little
_SILHOUETTE_VIEWS = 32
_SILHOUETTE_PIXELS = 160 * 160
_MIN_SILHOUETTES = 6
_MIN_POINTS = 50


class Bounds(NamedTuple):
    centre: np.ndarray
    radius: float
    origin: str


def find_bounds(
    source: Path, views: Sequence[View], file: CameraFile, options: CaptureOptions, use_photos: bool
) -> tuple[Bounds, Setting | None]:
    """The user's sphere; else the format's, if it suits the capture; else the best estimate."""
    cameras, framed, setting, silhouetted = (
        [view.camera for view in views],
        framed_sphere(views, file.points),
        file.setting,
        None,
    )
    converge = focus_point(cameras) is not None
    if use_photos and converge and setting is None:
        silhouetted = _from_silhouettes(views, framed, options)
        if not (silhouetted or file.solved):
            setting = find_setting(source, views, file.points, *framed[:2], options, only_supported=True)
    if options.centre is not None and options.radius is not None:
        return Bounds(np.array(options.centre, float), options.radius, "--centre and --radius"), setting

    stated = Bounds(*file.sphere, "the camera file") if file.sphere else None
    seen = _from_hull(setting.hull) if setting else silhouetted
    if stated and _suits(stated, cameras, framed if converge else None, seen):
        found = stated
    else:
        found = seen or rough_bounds(views, file)
        # A camera inside the sphere would have to look through the part of it that is behind it.
        nearest = np.percentile(np.linalg.norm(positions(cameras) - found.centre, axis=1), 10)
        found = found._replace(radius=float(min(found.radius, 0.9 * nearest)) or found.radius)
    if options.centre is not None:
        centre = np.array(options.centre, float)
        radius = found.radius + float(np.linalg.norm(centre - found.centre))
        found = Bounds(centre, radius, f"--centre and {found.origin}")
    elif options.radius is not None:
        found = Bounds(found.centre, options.radius, f"--radius and {found.origin}")
    return found, setting


def framed_sphere(views: Sequence[View], points: np.ndarray | None) -> Bounds:
    """The sphere that about fills a typical picture."""
    cameras = [view.camera for view in views]
    focus = focus_point(cameras)
    focus = _guess_focus(cameras, points) if focus is None else focus
    distances = np.linalg.norm(positions(cameras) - focus, axis=1)
    tangents = np.array([np.sqrt(c.width * c.height / (c.K[0, 0] * c.K[1, 1])) / 2 for c in cameras])
    radius = 1.1 * float(np.median(distances * tangents / np.hypot(1, tangents)))
    return Bounds(focus, radius or 1.0, "the cameras")


def rough_bounds(views: Sequence[View], file: CameraFile) -> Bounds:
    """Without a look at the pictures."""
    framed = framed_sphere(views, file.points)
    return _from_points([view.camera for view in views], file.points, framed) or framed


def _from_hull(hull: np.ndarray) -> Bounds:
    centre, radius = smallest_sphere(lambda centre: hull - centre, (hull.min(0) + hull.max(0)) / 2)
    return Bounds(centre, _HULL_MARGIN * radius, "the object's colours and points")


def _suits(stated: Bounds, cameras: Sequence[Camera], framed: Bounds | None, silhouetted: Bounds | None) -> bool:
    distances = np.linalg.norm(positions(cameras) - stated.centre, axis=1)
    seen = np.mean([in_frame(camera, stated.centre[None])[0] for camera in cameras])
    if seen < 0.5 or np.median(distances) < stated.radius:
        return False
    if silhouetted:
        extent = silhouetted.radius / _MARGIN
        reach = np.linalg.norm(silhouetted.centre - stated.centre) + extent
        return bool(reach <= 1.03 * stated.radius and extent >= 0.4 * stated.radius)
    if framed:
        offset = np.linalg.norm(framed.centre - stated.centre)
        return bool(offset < 0.75 * stated.radius and 0.35 < framed.radius / stated.radius < 3)
    return True


def _guess_focus(cameras: Sequence[Camera], points: np.ndarray | None) -> np.ndarray:
    """For one camera, or several that do not converge: the points, the origin, or a spot ahead."""
    origins = positions(cameras)
    if points is not None:
        return np.median(points, axis=0)
    if np.mean([in_frame(camera, np.zeros((1, 3)))[0] for camera in cameras]) >= 0.5:
        return np.zeros(3)
    return origins[0] + cameras[0].camera_to_world[:3, 2] * (2 * np.ptp(origins, axis=0).max() or 1.0)


def _from_points(cameras: Sequence[Camera], points: np.ndarray | None, framed: Bounds) -> Bounds | None:
    """Around the dense points that most cameras see. A stand or a wall leaves most pictures."""
    from scipy.spatial import KDTree

    if points is None:
        return None
    points = points[np.linalg.norm(points - framed.centre, axis=1) < 1.3 * framed.radius]
    points = points[np.mean([in_frame(camera, points) for camera in cameras], axis=0) >= 0.5]
    if len(points) < _MIN_POINTS:
        return None
    spacing = KDTree(points).query(points, k=[max(8, len(points) // 500)])[0][:, 0]
    points = points[spacing <= 3.5 * np.median(spacing)]
    centre, _ = smallest_sphere(lambda centre: points - centre, np.median(points, axis=0))
    # A few strays near the surface pass the density test; the margin gives back what is trimmed.
    distances = np.linalg.norm(points - centre, axis=1)
    kept = points[distances <= np.percentile(distances, 99.9)]
    centre, radius = smallest_sphere(lambda centre: kept - centre, centre)
    # Plain parts of an object have no points, so a small cluster is not believed.
    return Bounds(centre, max(_MARGIN * radius, 0.5 * framed.radius), "the points")


def _from_silhouettes(views: Sequence[View], framed: Bounds, options: CaptureOptions) -> Bounds | None:
    """The smallest sphere that every ray to the object meets. Needs masks or a dark, empty background."""
    views = [view for view in views if view.photo]
    chosen = [views[i] for i in np.unique(np.linspace(0, len(views) - 1, _SILHOUETTE_VIEWS).astype(int))]
    silhouettes = in_threads(lambda view: _silhouette_rays(view, options), chosen)
    usable = [(view, rays) for view, rays in zip(chosen, silhouettes, strict=True) if rays is not None]
    if len(usable) < max(_MIN_SILHOUETTES, 0.7 * len(chosen)):
        return None
    origins = np.concatenate([np.tile(v.camera.camera_to_world[:3, 3], (len(rays), 1)) for v, rays in usable])
    directions = np.concatenate([rays for _, rays in usable])

    def to_rays(centre: np.ndarray) -> np.ndarray:
        offsets = origins - centre
        return offsets - directions * np.einsum("ni,ni->n", offsets, directions)[:, None]

    centre, radius = smallest_sphere(to_rays, framed.centre)
    return Bounds(centre, _MARGIN * radius, "the outlines") if 0.1 < radius / framed.radius < 1.3 else None


def _silhouette_rays(view: View, options: CaptureOptions) -> np.ndarray | None:
    """Unit directions to the object's silhouette, or None where it is not clear of the frame's border."""
    from scipy.ndimage import binary_dilation, binary_erosion

    camera = working_camera(view.camera, _SILHOUETTE_PIXELS)
    picture = load_picture(view, (camera.width, camera.height), options.transfer)
    if picture.masked:
        inside = picture.pixels[..., 3] > 0.25
    else:
        level = picture.pixels[..., :3].max(2)
        inside = level > 0.005 * np.percentile(level, 99.5)
    if not inside.any() or inside.sum() > inside[1:-1, 1:-1].sum():
        return None
    if (binary_dilation(inside) & (picture.pixels[..., 3] < 0)).any():  # the object may go on where it is masked out
        return None
    y, x = np.nonzero(inside & ~binary_erosion(inside))
    rays = np.column_stack([x + 0.5, y + 0.5, np.ones(len(x))]) @ np.linalg.inv(camera.K).T
    rays = rays @ camera.camera_to_world[:3, :3].T
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def smallest_sphere(offsets: Callable[[np.ndarray], np.ndarray], centre: np.ndarray) -> tuple[np.ndarray, float]:
    """Step ever less far towards whatever is farthest (Bădoiu and Clarkson's iteration)."""
    for step in range(200):
        vectors = offsets(centre)
        centre = centre + vectors[np.einsum("ni,ni->n", vectors, vectors).argmax()] / (step + 5)
    return centre, float(np.linalg.norm(offsets(centre), axis=1).max())
