"""Standing an asset upright and giving it a size. A placement is a 4×4 that turns, scales evenly and shifts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from iron_mi.capture.model import Camera

Z_UP = np.array([[1.0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
"""Turns +Y to +Z."""
IN_MILLIMETRES = np.diag([1e3, 1e3, 1e3, 1])


def placing(vertices: np.ndarray, up: np.ndarray | None, size: float | None) -> np.ndarray:
    """Turns `up` to +Y by the shortest way and puts the middle of the box's floor at the origin. Then scales about the
    origin, to make `size` the box's longest side."""
    placement = np.eye(4)
    if up is not None:
        placement[:3, :3] = Rotation.align_vectors([0, 1, 0], up)[0].as_matrix()
    upright = moved(vertices, placement)
    low, sides = upright.min(0), np.ptp(upright, axis=0)
    if up is not None:
        placement[:3, 3] = -(low + sides * (0.5, 0, 0.5))
    if size is not None:
        placement[:3] *= size / sides.max()
    return placement


def scale_of(placement: np.ndarray) -> float:
    return float(np.linalg.norm(placement[:3, 0]))


def moved(points: np.ndarray, placement: np.ndarray) -> np.ndarray:
    return points @ placement[:3, :3].T + placement[:3, 3]


def turned(directions: np.ndarray, placement: np.ndarray) -> np.ndarray:
    return directions @ placement[:3, :3].T / scale_of(placement)


def moved_camera(camera: Camera, placement: np.ndarray) -> Camera:
    """Its pose stays rigid."""
    pose = placement @ camera.camera_to_world
    pose[:3, :3] /= scale_of(placement)
    return replace(camera, camera_to_world=pose)
