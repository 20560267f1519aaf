"""A Gauss-Newton step on the heights of the whole surface at once.

Only shading places a plain part that no silhouette touches. Shading gives normals, which descent integrates very
slowly. This solves for the heights whose slopes and values agree best with all the photographs.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import numpy as np
from scipy.sparse import coo_array, diags_array

from iron_mi.fields.lattice import value_at
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.detail.evidence import Quadratic, surface_evidence
from iron_mi.training.edits.base import ShapeEdit
from iron_mi.training.edits.heights import face_gradients, solve_symmetric
from iron_mi.training.edits.snapping import WALL_CELLS, displace, keep_walls
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.scene.scene import TrainingScene

ITERATIONS = 3
SLOPE_PRIOR, KEPT_SLOPE, DAMPING = 0.05, 0.01, 0.01
"""The deviations of priors that keep the present slopes, with shading and without, and the present heights."""
CONTOUR, CURVATURE_RINGS, SHARP, TOUCHING = 0.002, 24, 2.0, 1.5
"""A silhouette holds the surface to within the first, where it has a curvature of one over so many rings and lies
within the last, in pixels, of the hull. A flat part that touches the hull is on no contour, and is free."""
GAIN, LONGEST = 1.5, 0.015
"""Over-relaxation, since the priors damp each step; and the longest step, two cells."""


def solve_heights(mesh: Proxy, evidence: Quadratic, stiffness: np.ndarray) -> np.ndarray:
    """The minimum of the `evidence` at each vertex, plus ½·`stiffness`·h². A height h tilts the normal by −∇h."""
    faces, count = mesh.faces, len(mesh.vertices)
    gradients, shares = face_gradients(mesh.vertices, faces)
    basis = np.concatenate([-gradients, np.full((len(faces), 1, 3), 1 / 3)], 1)
    weighted = basis.swapaxes(1, 2) * (shares * count)[:, None, None]
    matrix, vector = (sum(part.cpu().numpy()[corner] for corner in faces.T) / 3 for part in evidence[:2])
    places = faces.repeat(3, 1).ravel(), np.tile(faces, 3).ravel()
    system = coo_array(((weighted @ matrix @ basis).ravel(), places), (count, count)) + diags_array(stiffness)
    return solve_symmetric(system, np.bincount(faces.ravel(), (weighted @ vector[..., None]).ravel(), count))


@dataclass
class Integration(ShapeEdit):
    noise: float
    """As `shading_error` gives it."""
    shading: bool = True
    """Otherwise only what has texture moves, to where the photographs agree."""

    def edit(self, scene: TrainingScene, sdf: GridSDF) -> bool:
        for _ in range(ITERATIONS):
            scene.shape.forget_grid()
            scene.update_proxy()
            mesh = Proxy(scene.mitsuba)
            heights = self._step(scene, mesh)
            heights = keep_walls(mesh, heights, WALL_CELLS * 2 / scene.shape.resolution, np.ones_like(heights))
            displace(sdf, mesh, heights, np.zeros_like(heights))
        return True

    def _step(self, scene: TrainingScene, mesh: Proxy) -> np.ndarray:
        problem, hull = scene.problem, scene.problem.evidence.hull
        points, normals = (problem.points.new_tensor(part.T) for part in (mesh.vertices, mesh.normals))
        with dr.suspend_grad():
            evidence = surface_evidence(scene, points, normals, self.noise, self.shading)[0]
        slope = SLOPE_PRIOR * evidence.misfit[:, None] if self.shading else KEPT_SLOPE
        evidence.matrix.diagonal(dim1=1, dim2=2)[:, :3] += slope**-2
        outside = np.full(len(mesh.vertices), -np.inf) if hull is None else value_at(hull.values, points).cpu().numpy()
        slack = (TOUCHING + problem.evidence.rim) * problem.footprint
        on_contour = (outside > -slack) * mesh.curvature(CURVATURE_RINGS).clip(0, SHARP) ** 2
        heights = GAIN * solve_heights(mesh, evidence, DAMPING**-2 + (on_contour / CONTOUR) ** 2)
        return np.minimum(heights.clip(-LONGEST, LONGEST), (slack / 2 - outside).clip(0))
