"""The proxy mesh as arrays, for work on the surface as a whole."""

from __future__ import annotations

from functools import cached_property

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.csgraph import connected_components

WALL_OFFSET = 0.001
"""How far under the mesh the ray that measures a wall starts, to miss its own face."""
LIFT = 0.02
"""Points are compared this far along their normals, which tells the two sides of a thin wall apart."""


def rays(origins: np.ndarray, directions: np.ndarray) -> mi.Ray3f:
    rows = [mi.Float(np.ascontiguousarray(row, np.float32)) for row in (*origins.T, *directions.T)]
    return mi.Ray3f(mi.Point3f(*rows[:3]), mi.Vector3f(*rows[3:]))


class Proxy:
    """Of a scene's first shape, as it is now."""

    def __init__(self, scene: mi.Scene) -> None:
        self.scene = scene
        self.vertices, self.normals, self.faces = scene.shapes()[0].arrays()
        """Each N×3."""

    @property
    def edge_length(self) -> float:
        return float(np.linalg.norm(np.subtract(*self.vertices[self.faces[:, :2].T]), axis=1).mean())

    @property
    def area(self) -> float:
        a, b, c = self.vertices[self.faces].transpose(1, 0, 2)
        return float(np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2)

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Their starts and ends. Each is there in both directions."""
        return self.faces.ravel(), np.roll(self.faces, 1, 1).ravel()

    def graph(self, weights: np.ndarray) -> csr_array:
        """N×N, of those `edges` whose weight is not zero."""
        start, end = (part[weights != 0] for part in self.edges)
        return csr_array((weights[weights != 0], (start, end)), (len(self.vertices),) * 2)

    @cached_property
    def _averaging(self) -> csr_array:
        ring = self.graph(np.ones(self.faces.size, np.float32))
        ring += eye_array(len(self.vertices), dtype=np.float32)
        return diags_array(1 / ring.sum(1)) @ ring

    def smoothed(self, values: np.ndarray, rings: int) -> np.ndarray:
        """N or N×K values, averaged over each vertex's neighbours so many times."""
        for _ in range(rings):
            values = self._averaging @ values
        return values

    def patches(self, chosen: np.ndarray) -> np.ndarray:
        """For each of the `chosen` vertices, the number of its connected part of them, from one. Else zero."""
        numbers = np.zeros(len(chosen), int)
        numbers[chosen] = 1 + connected_components(self._averaging[chosen][:, chosen], False)[1]
        return numbers

    def patch_sizes(self, chosen: np.ndarray) -> np.ndarray:
        """For each of the `chosen` vertices, how many of them it is connected to, and zero for the others."""
        patches = self.patches(chosen)
        return np.bincount(patches)[patches] * chosen

    def curvature(self, rings: int) -> np.ndarray:
        """The mean curvature over so many rings, positive where convex."""
        start, end = self.edges
        along, turn = self.vertices[end] - self.vertices[start], self.normals[end] - self.normals[start]
        sums = [np.bincount(start, (along * part).sum(1), len(self.vertices)) for part in (turn, along)]
        turns, squares = self.smoothed(np.column_stack(sums), rings).T
        return turns / (squares + 1e-20)

    def normals_at(self, vertices: np.ndarray) -> np.ndarray:
        """Those of the mesh with other vertices, weighted by area over two rings, which hides a small fold."""
        a, b, c = vertices[self.faces].transpose(1, 0, 2)
        sums = [np.bincount(self.faces.ravel(), axis.repeat(3), len(vertices)) for axis in np.cross(b - a, c - a).T]
        normals = self.smoothed(np.stack(sums, 1), 2)
        return normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-30)

    def walls(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far below some vertices the object's other side lies, and the face there."""
        points, normals = self.vertices[chosen], self.normals[chosen]
        hit = self.scene.ray_intersect_preliminary(rays(points - WALL_OFFSET * normals, -normals))
        return np.array(hit.t) + WALL_OFFSET, np.array(dr.select(hit.is_valid(), hit.prim_index, 0))
