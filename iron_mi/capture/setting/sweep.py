"""The plane that the object stands on, from the pictures: at its height, their edges land on each other.

That needs no points. The rim of a plain turntable is enough, if it is seen from two heights.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from iron_mi.capture.geometry import plane_axes, positions, project
from iron_mi.capture.model import Camera, Photographs, Plane
from iron_mi.capture.setting.table import could_support

__all__ = ["plane_of_pictures"]

_EDGE_PIXELS = 1000
_HEIGHTS = np.arange(-1, 0.3, 0.005)  # from where the cameras aim, in framed radii
_OTHER_HEIGHT = np.radians(8)
_CLEAR_PEAK = 6  # times the usual scatter of the agreement
_LEAST_GAIN = 0.15


def plane_of_pictures(
    photographs: Photographs,
    covered: Sequence[np.ndarray],
    up: np.ndarray,
    exact: bool,
    focus: np.ndarray,
    radius: float,
) -> Plane | None:
    """`covered` marks the object in each picture. Unless `up` is `exact`, the plane may tilt from it."""
    from scipy.ndimage import map_coordinates
    from scipy.optimize import minimize

    cameras, axes = photographs.cameras, plane_axes(up)
    eyes = positions(cameras)
    offsets = _HEIGHTS[
        could_support(np.tile(up, (len(_HEIGHTS), 1)), up @ focus + radius * _HEIGHTS, eyes, up, focus, radius)
    ]
    if len(offsets) < len(_HEIGHTS) // 4:
        return None
    edges = [_edges(photographs.image(index), mask) for index, mask in enumerate(covered)]
    rays = [_strongest(camera, edge) for camera, edge in zip(cameras, edges, strict=True)]
    partners = _partners(eyes - focus, up)

    def plane(guess: Sequence[float]) -> Plane:
        normal = np.array([guess[1], 1, guess[2]]) @ axes
        normal /= np.linalg.norm(normal)
        return Plane(normal, float(normal @ focus + radius * guess[0]))

    def agreement(guess: Sequence[float]) -> float:
        candidate, total = plane(guess), 0.0
        for eye, directions, other in zip(eyes, rays, partners, strict=True):
            depths = (candidate.height - eye @ candidate.normal) / np.minimum(directions @ candidate.normal, -1e-6)
            x, y = project(cameras[other], eye + depths[:, None] * directions).T - 0.5
            total += map_coordinates(edges[other], [y, x], order=1).sum()
        return total / (len(eyes) * _EDGE_PIXELS)

    scores = np.array([agreement([offset, 0, 0]) for offset in offsets])
    # An uncovered silhouette agrees loosely on any plane through the object, so then only a sharp peak counts.
    peak = _clear_peak(scores, sharp=not any(mask.any() for mask in covered))
    if peak is None:
        return None
    start, free = np.array([offsets[peak], 0, 0]), 1 if exact else 3
    simplex = start[:free] + 0.003 * np.eye(free + 1, free)
    options = {"initial_simplex": simplex, "xatol": 1e-4, "maxfev": 200}
    best = minimize(lambda guess: -agreement([*guess, 0, 0]), start[:free], method="Nelder-Mead", options=options).x
    return plane([*best, 0, 0])


def _edges(image: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Edge strength outside the object, of zero mean and unit spread."""
    from scipy.ndimage import binary_dilation, gaussian_gradient_magnitude

    strength = gaussian_gradient_magnitude(np.sqrt(image[..., :3].astype(np.float32).mean(2).clip(0)), 1.0)
    usable = ~binary_dilation(covered | (image[..., 3] < 0), iterations=4)
    if not usable.any():
        return np.zeros_like(strength)
    return usable * (strength - strength[usable].mean()) / (strength[usable].std() + 1e-6)


def _strongest(camera: Camera, edges: np.ndarray) -> np.ndarray:
    y, x = np.unravel_index(np.argsort(-edges, axis=None)[:_EDGE_PIXELS], edges.shape)
    return (
        np.column_stack([x + 0.5, y + 0.5, np.ones(len(x))])
        @ (camera.camera_to_world[:3, :3] @ np.linalg.inv(camera.K)).T
    )


def _partners(offsets: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Each view's nearest, at another height if there is one: within one round, a rim agrees on any plane."""
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    elevations = np.arcsin((directions @ up).clip(-1, 1))
    apart = np.abs(elevations[:, None] - elevations) > _OTHER_HEIGHT
    return (directions @ directions.T + 2 * apart - 4 * np.eye(len(offsets))).argmax(1)


def _clear_peak(scores: np.ndarray, sharp: bool) -> int | None:
    from scipy.ndimage import median_filter

    top = int(scores.argmax())
    if not sharp and scores[top] - max(scores[: top + 1].min(), scores[top:].min()) > max(_LEAST_GAIN, scores[top] / 2):
        return top
    gain = scores - median_filter(scores, 41, mode="nearest")
    return int(gain.argmax()) if gain.max() > max(_LEAST_GAIN, _CLEAR_PEAK * np.median(np.abs(gain))) else None
