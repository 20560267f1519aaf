"""From points on a user's mesh to the true surface, along the mesh's normals, as bakers of normal maps do."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from iron_mi.asset.raycast import Triangles
from iron_mi.asset.vectors import dot, unit

REACH = 0.1
"""Of the object's longest side: a ray that goes further has missed its own part of the surface."""
NUDGE = 1e-5
"""In the same unit. It takes a ray past the face that it starts on."""


class Projector:
    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        """Of the true surface, finely meshed."""
        self.size = float(np.ptp(vertices, axis=0).max())
        self._centre = vertices.mean(0)
        local = self._local(vertices)  # rays are single precision
        a, b, c = local[faces].transpose(1, 0, 2)
        self._normals = unit(np.cross(b - a, c - a)).astype(np.float32)
        self._triangles, self._tree = Triangles(local, faces), KDTree((a + b + c) / 3, compact_nodes=False)

    def _local(self, points: np.ndarray) -> np.ndarray:
        return (points - self._centre) / self.size

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the nearest face's centre, in longest sides of the object, and that face's normal."""
        distances, faces = self._tree.query(self._local(points))
        return np.asarray(distances), self._normals[faces]

    def project(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The nearest crossing, forwards or back, of surface that faces the same way; or else the nearest point."""
        local, directions = self._local(points), unit(directions)
        ahead, behind = (self._crossing(local, directions, sign) for sign in (1, -1))
        along = np.where(ahead < behind, ahead, -behind)
        missed = np.abs(along) > REACH
        found = local + np.where(missed, 0, along)[:, None] * directions
        found[missed] = self._tree.data[self._tree.query(local[missed])[1]]
        return found * self.size + self._centre

    def _crossing(self, points: np.ndarray, directions: np.ndarray, sign: int) -> np.ndarray:
        """How far it is. A point behind a thin wall must pass the wall's other side first, so there are two tries."""
        distances, travelled = np.full(len(points), np.inf), np.full(len(points), -NUDGE)
        active = np.arange(len(points))
        for _ in range(2):
            rays = sign * directions[active]
            faces, further = self._triangles.cast(points[active] + travelled[active, None] * rays, rays)
            travelled[active] += further
            within = (faces >= 0) & (travelled[active] <= REACH)
            agrees = dot(self._normals[faces], directions[active]) > 0
            distances[active[within & agrees]] = travelled[active[within & agrees]]
            if not len(active := active[within & ~agrees]):
                break
            travelled[active] += NUDGE
        return distances
