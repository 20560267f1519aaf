"""From a hit on a `neural_sdf` back to its reconstruction, however the mesh was placed, instanced or bent.

The mesh keeps each triangle as it lay at rest. Vertex attributes would not do, since Mitsuba interpolates those by
the hit's place in the world, which is wrong under an instance. On a mesh without texture coordinates, a hit's `uv`
is barycentric, and its `dp_du` and `dp_dv` are the triangle's edges.
"""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

NAMES = "face_rest_corner", "face_rest_u", "face_rest_v", "face_rest_normal"


def rest_attributes(vertices: np.ndarray, faces: np.ndarray, mirrored: bool) -> dict[str, np.ndarray]:
    """F×3 each. `mirrored` faces wind clockwise at rest."""
    a, b, c = (vertices.take(corner, 0) for corner in faces.T)
    return dict(zip(NAMES, (a, b - a, c - a, np.cross(b - a, c - a) * (-1 if mirrored else 1)), strict=True))


class Rest:
    def __init__(self, si: mi.SurfaceInteraction3f, active: Any) -> None:
        self.si, self.known = si, si.shape.has_attribute(NAMES[0], active)
        corner, self.u, self.v, self.normal = (
            mi.Vector3f(si.shape.eval_attribute_3(name, si, self.known)) for name in NAMES
        )
        self.point = mi.Point3f(corner + si.uv.x * self.u + si.uv.y * self.v)

    def to_world(self, slope: mi.Vector3f) -> mi.Vector3f:
        """Turn a change of the normal with the triangle. A uniform scale leaves its size."""
        u, v, outward = dr.detach((self.si.dp_du, self.si.dp_dv, self.si.n))
        across = dr.cross(u, v)
        area, area_at_rest = dr.norm(across), dr.norm(self.normal)
        usable = (area > 0) & (area_at_rest > 0)
        per_area, per_area_at_rest = (dr.select(usable, dr.rcp(size), 0) for size in (area, area_at_rest))
        along = dr.cross(dr.dot(slope, self.u) * v - dr.dot(slope, self.v) * u, across * per_area)
        along *= dr.sqrt(per_area) * dr.sqrt(per_area_at_rest)
        return along + mi.Vector3f(outward) * (dr.dot(slope, self.normal) * per_area_at_rest)
