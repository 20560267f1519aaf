"""Anchors: where stereo last found the surface, for each face of the present proxy mesh."""

from __future__ import annotations

from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from scipy.spatial import KDTree

from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.kernels.memory import packet
from iron_mi.training.scene.proxy import LIFT, Proxy
from iron_mi.training.scene.scene import MAX_FACES, TrainingScene
from iron_mi.training.stereo.surface_sweep import RINGS, Sweep, sweep_surface
from iron_mi.training.stereo.views import TexturedViews

TEXTURED = 0.4
"""The mean confidence at which anchors hold the surface between them too."""
MIN_COSINE = 0.7
"""Between the normals of a vertex and of its anchor."""
POINT_REACH = 0.03
"""A point that lies further from the mesh is false, or on another surface."""
POINTS_PER_PIXEL = 0.02, 0.04
"""Where points start to anchor, and do so in full: as many as the plane sweep leaves on a texture. Sparser ones are
often false."""


class Anchored(NamedTuple):
    """For shaded points."""

    height: mi.Float
    """Over the anchor, times the confidence."""
    textured: mi.Float
    """From 0 to 1, whether anchors hold the surface round it."""
    scarcity: mi.Float
    """Of views. A prior holds for each unit of area, so a sample carries more of it where the samples are few."""


def _textured(sweep: Sweep) -> np.ndarray:
    return (sweep.mesh.smoothed(sweep.confidence, 2 * RINGS) / TEXTURED).clip(max=1)


def with_points(sweep: Sweep, points: np.ndarray, pixel: float) -> Sweep:
    """Where the sweep has found no texture, N×3 earlier matches stand in. `pixel` is the width of one.

    Fine relief looks different from each side. So it matches between neighbouring views, but not among all of them.
    """
    mesh, count = sweep.mesh, len(sweep.heights)
    distance, nearest = KDTree(mesh.vertices).query(points, distance_upper_bound=POINT_REACH)
    points, nearest = points[np.isfinite(distance)], nearest[np.isfinite(distance)]
    heights = ((points - mesh.vertices[nearest]) * mesh.normals[nearest]).sum(1)
    sums = np.column_stack([np.bincount(nearest, weights, count) for weights in (None, heights)])
    number, total = mesh.smoothed(sums, 2 * RINGS).T
    added = np.interp(number * count * pixel**2 / mesh.area, POINTS_PER_PIXEL, (0, 1)) * (1 - _textured(sweep))
    share = added / (added + sweep.confidence + 1e-3)
    return sweep._replace(
        heights=sweep.heights + share * (total / (number + 1e-9) - sweep.heights),
        confidence=np.maximum(sweep.confidence, added),
    )


class Anchors:
    def __init__(self, scene: TrainingScene) -> None:
        self.scene = scene
        self.sweep: Sweep | None = None
        self._views: TexturedViews | None = None
        self._rows = scene.memory.share(scene.problem.points.new_zeros(MAX_FACES, 8))
        """A plane times its confidence, the scarcity less one, and `textured`."""
        self._meshes = -1
        self.points = np.zeros((0, 3))
        """Those of the confident matches."""

    def measure(self) -> Sweep:
        scene, problem = self.scene, self.scene.problem
        if self._views is None or not self._views.numbers.equal(problem.trusted.nonzero().flatten()):
            self._views = TexturedViews(problem, scene.shape.unit_vertices)
        sweep = sweep_surface(Proxy(scene.mitsuba), self._views, problem.footprint)
        self.sweep = sweep = with_points(sweep, problem.points.T.cpu().numpy(), problem.footprint)
        normals = sweep.mesh.normals
        points = sweep.mesh.vertices + sweep.heights[:, None] * normals
        planes = np.column_stack([normals, -(normals * points).sum(1)]) * sweep.confidence[:, None]
        self._found = np.column_stack([planes, sweep.scarcity() - 1, _textured(sweep)])
        self._tree, self._meshes = KDTree(points + LIFT * normals), -1
        self.points = points[sweep.confidence > 0.5]
        self.assign()
        return sweep

    def assign(self) -> None:
        """If the faces have changed, give each the nearest anchor."""
        shape = self.scene.shape
        if self.sweep is None or self._meshes == shape.meshes:
            return
        (vertices, normals, faces), self._meshes = shape.arrays(), shape.meshes
        rows = self._found[self._tree.query(vertices + LIFT * normals, eps=0.5)[1]]
        rows[(rows[:, :3] * normals).sum(1) < MIN_COSINE * np.linalg.norm(rows[:, :3], axis=1), :4] = 0
        self._rows.tensor[: len(faces), :6] = torch.from_numpy(rows[faces[:MAX_FACES, 0]]).to(self._rows.tensor)

    def read(self, shaded: ShadedPoints) -> Anchored:
        row = packet(self._rows.values, shaded.face, 8, shaded.active & (shaded.face < MAX_FACES))
        normal = mi.Vector3f(row[0], row[1], row[2])
        return Anchored(dr.dot(normal, dr.detach(shaded.point)) + row[3], row[5], 1 + row[4])
