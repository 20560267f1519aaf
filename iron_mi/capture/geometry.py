"""What a set of cameras says about the world."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from iron_mi.capture.model import Camera, Capture, View

__all__ = [
    "farthest_first",
    "focus_point",
    "in_frame",
    "is_level",
    "level_up",
    "levelness",
    "outside_hull",
    "pixel_index",
    "plane_axes",
    "positions",
    "project",
    "spread_directions",
    "up_direction",
    "up_in_view",
]

# Per EXIF orientation, the viewer's "down" in the axes of the stored pixels.
_DOWN = {1: (0, 1), 2: (0, 1), 3: (0, -1), 4: (0, -1), 5: (1, 0), 6: (1, 0), 7: (-1, 0), 8: (-1, 0)}
_BATCH = 16_384
"""Points whose temporaries fit in the processor's cache."""


def positions(cameras: Sequence[Camera]) -> np.ndarray:
    return np.array([camera.camera_to_world[:3, 3] for camera in cameras])


def in_frame(camera: Camera, points: np.ndarray) -> np.ndarray:
    """Which of N×3 points the camera sees, occlusion aside."""
    pose = camera.camera_to_world
    x, y, z = ((points - pose[:3, 3]) @ pose[:3, :3] @ camera.K.T).T
    return (z > 0) & (x >= 0) & (x <= camera.width * z) & (y >= 0) & (y <= camera.height * z)


def project(camera: Camera, points: np.ndarray) -> np.ndarray:
    """The pixel coordinates of N×3 points; far outside the picture for those behind the camera."""
    pose = camera.camera_to_world
    to_pixels = camera.K @ pose[:3, :3].T
    seen = to_pixels @ points.T  # 3×N, since NumPy is slow over short rows
    seen -= to_pixels @ pose[:3, 3:]
    return np.divide(seen[:2], seen[2], out=np.full((2, len(points)), -1e6), where=seen[2] > 0).T


def pixel_index(camera: Camera, points: np.ndarray) -> np.ndarray:
    """Of the pixels that show N×3 points, row-major; -1 outside the picture."""
    index = np.empty(len(points), np.int32)
    for start in range(0, len(points), _BATCH):
        x, y = project(camera, points[start : start + _BATCH]).clip(-1, 2**15).T
        inside = (x >= 0) & (x < camera.width) & (y >= 0) & (y < camera.height)
        index[start : start + _BATCH] = np.where(inside, y.astype(np.int32) * camera.width + x.astype(np.int32), -1)
    return index


def farthest_first(points: np.ndarray, count: int) -> list[int]:
    """The indices of well-spread points, by farthest-point sampling from the first."""
    order, distance = [0], np.full(len(points), np.inf)
    while len(order) < min(count, len(points)):
        distance = np.minimum(distance, np.linalg.norm(points - points[order[-1]], axis=1))
        distance[order] = -1
        order.append(int(distance.argmax()))
    return order


def outside_hull(hull: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far points lie outside the convex shape with these corners, as a share of its size."""
    from scipy.spatial import ConvexHull

    faces = ConvexHull(hull, qhull_options="QJ").equations
    return (points @ faces[:, :-1].T + faces[:, -1]).max(1) / np.linalg.norm(np.ptp(hull, axis=0))


def plane_axes(normal: np.ndarray) -> np.ndarray:
    """A rotation whose second row is the unit vector `normal`."""
    across = np.cross(normal, np.eye(3)[np.abs(normal).argmin()])
    across /= np.linalg.norm(across)
    return np.array([across, normal, np.cross(across, normal)])


def focus_point(cameras: Sequence[Camera]) -> np.ndarray | None:
    """Where the rays through the pictures' middles meet, or None if they do not converge."""
    origins = positions(cameras)
    axes = np.array([c.camera_to_world[:3, :3] @ np.linalg.solve(c.K, [c.width / 2, c.height / 2, 1]) for c in cameras])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    across = np.eye(3) - axes[:, :, None] * axes[:, None, :]
    if np.linalg.eigvalsh(across.mean(0))[0] < 1e-3:
        return None
    weights = np.ones(len(cameras))
    for _ in range(20):  # Cauchy weights, so that a few stray cameras do not move the point
        weighted = across * weights[:, None, None]
        point = np.linalg.lstsq(weighted.sum(0), np.einsum("nij,nj->i", weighted, origins))[0]
        miss = np.linalg.norm(np.einsum("nij,nj->ni", across, point - origins), axis=1)
        depth = np.einsum("ni,ni->n", point - origins, axes)
        weights = 1 / (1 + (miss / (2 * np.median(miss) + 1e-3 * np.abs(depth).mean() + 1e-30)) ** 2)
    return point if np.median(depth) > 1e-9 * (1 + np.abs(origins).max()) else None


def up_direction(capture: Capture) -> np.ndarray:
    """The world's unit up vector: the support's normal, or else what the cameras say."""
    return capture.support.normal if capture.support else level_up([v for v in capture.views if not v.placing])


def up_in_view(capture: Capture) -> np.ndarray:
    """V×3: `up_direction` as it was when each photograph was taken."""
    ups = up_direction(capture) @ np.array([placing.turn for placing in capture.placings])
    return ups[[view.placing for view in capture.views]]


def level_up(views: Sequence[View]) -> np.ndarray:
    """People tilt a camera freely, but keep its horizon level."""
    return _up(*_picture_axes(views))


def is_level(views: Sequence[View]) -> bool:
    """Whether nearly all the pictures are upright, to some 12°, under one direction of up."""
    rights, downs = _picture_axes(views)
    up = _up(rights, downs)
    return bool(np.mean((np.abs(rights @ up) < 0.2) & (downs @ up < 0.2)) > 0.85)


def levelness(views: Sequence[View]) -> float:
    """How well the pictures, as a viewer shows them, agree on which way is up: at most 1."""
    rights, downs = _picture_axes(views)
    up = _up(rights, downs)
    return float(np.mean(-downs @ up) - np.mean(np.abs(rights @ up)))


def _picture_axes(views: Sequence[View]) -> tuple[np.ndarray, np.ndarray]:
    rotations = np.array([view.camera.camera_to_world[:3, :3] for view in views])
    local = np.array([_DOWN[1 if view.upright else view.orientation] for view in views])
    downs = np.einsum("nij,nj->ni", rotations[:, :, :2], local)
    return np.cross(downs, rotations[:, :, 2]), downs


def _up(rights: np.ndarray, downs: np.ndarray) -> np.ndarray:
    mean_up = -downs.mean(0)
    # The second term decides where the horizons alone do not, as with one view or one vertical arc.
    up = np.linalg.eigh(rights.T @ rights / len(rights) - 0.01 * np.outer(mean_up, mean_up))[1][:, 0]
    if np.linalg.norm(mean_up) > 0.3 and abs(up @ mean_up) < 0.5 * np.linalg.norm(mean_up):
        return mean_up / np.linalg.norm(mean_up)
    return up if up @ mean_up >= 0 else -up


def spread_directions(count: int) -> np.ndarray:
    """Evenly spread unit vectors, on a Fibonacci spiral."""
    height = 1 - (2 * np.arange(count) + 1) / count
    angle, ring = np.arange(count) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
