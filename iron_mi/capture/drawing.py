"""A drawing of the cameras around the bounds."""

from __future__ import annotations

from html import escape

import numpy as np

from iron_mi.capture.geometry import positions, up_direction
from iron_mi.capture.model import Camera, Capture

__all__ = ["draw_cameras"]

_PANEL = 400
_MAX_POINTS = 1500
_FRUSTUM_PATH = (0, 1, 2, 0, 3, 4, 0, 1, 4, 3, 2)  # every edge of the pyramid in one stroke


def draw_cameras(capture: Capture) -> str:
    """A self-contained SVG from above and from the side. Hovering over a camera shows its name."""
    up = up_direction(capture)
    right = np.cross(np.eye(3)[np.abs(up).argmin()], up)
    right /= np.linalg.norm(right)
    cameras = [view.camera for view in capture.views]
    reach = max(float(np.linalg.norm(positions(cameras) - capture.centre, axis=1).max()), capture.radius)
    scale = 0.42 * _PANEL / reach
    points = np.empty((0, 3)) if capture.points is None else capture.points
    points = points[np.linalg.norm(points - capture.centre, axis=1) < reach]
    points = points[:: len(points) // _MAX_POINTS + 1]

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {2 * _PANEL} {_PANEL}" role="img" '
        'font-family="sans-serif" font-size="14" stroke-linejoin="round" stroke-linecap="round">',
        f"<title>{len(cameras)} cameras around bounds of radius {capture.radius:.3g}</title>",
        '<rect width="100%" height="100%" fill="#fff"/>',
    ]
    for panel, (label, down) in enumerate([("From above", np.cross(right, up)), ("From the side", -up)]):
        middle = np.array([(panel + 0.5) * _PANEL, 0.52 * _PANEL])
        to_page = scale * np.column_stack([right, down])
        dots = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in (points - capture.centre) @ to_page + middle)
        parts += [
            f'<text x="{middle[0]:.0f}" y="22" text-anchor="middle" fill="#333">{label}</text>',
            f'<circle cx="{middle[0]:.0f}" cy="{middle[1]:.0f}" r="{scale * capture.radius:.1f}" '
            'fill="#fdebd7" stroke="#d9730d"/>',
            f'<path d="{dots}" stroke="#555"/>',
        ]
        for view in capture.views:
            corners = (_frustum(view.camera, 0.09 * reach) - capture.centre) @ to_page + middle
            outline = " ".join(f"{x:.1f},{y:.1f}" for x, y in corners[list(_FRUSTUM_PATH)])
            name = escape("".join(letter for letter in view.name if letter.isprintable()))
            parts.append(
                f'<polyline points="{outline}" fill="#2b6cb0" fill-opacity=".1" stroke="#2b6cb0" '
                f'stroke-width=".7"><title>{name}</title></polyline>'
            )
    return "\n".join([*parts, "</svg>\n"])


def _frustum(camera: Camera, length: float) -> np.ndarray:
    """The camera's position, then the four corners of its picture at `length` from it."""
    pixels = np.array([[0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]) * [camera.width, camera.height, 1]
    rays = pixels @ np.linalg.inv(camera.K).T
    local = np.vstack([np.zeros(3), length * rays / np.linalg.norm(rays, axis=1, keepdims=True)])
    return local @ camera.camera_to_world[:3, :3].T + camera.camera_to_world[:3, 3]
