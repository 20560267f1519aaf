"""Laying a user's retopologised mesh onto the true surface."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import trimesh

from iron_mi.asset.low_poly import LowPoly, smooth_normals
from iron_mi.asset.mesh_file import MeshFile
from iron_mi.asset.placement import IN_MILLIMETRES, Z_UP, moved, turned
from iron_mi.asset.projection import Projector
from iron_mi.asset.vectors import dot
from iron_mi.errors import InputError

SAMPLES = 500
MOST_GAP = 0.05
"""The mean distance between mesh and surface, in longest sides of the object."""
FINE_GAP = 0.003
"""What a perfect mesh may have, since distances are measured to the centres of the surface's faces."""
CONVENTIONS = np.eye(4), Z_UP, IN_MILLIMETRES, Z_UP @ IN_MILLIMETRES
"""What may have been applied on the way: Blender's PLY and STL files have z up, and our STL is in millimetres."""


def _about_as_good(gap: float) -> float:
    return 1.2 * gap + FINE_GAP


def _mean_gap(projector: Projector, points: np.ndarray, limit: float) -> float:
    """Infinite as soon as it must exceed `limit`, since points far from the surface are the slowest to measure."""
    mean = 0.0
    for piece in np.array_split(points, 20):
        mean += projector.nearest(piece)[0].sum() / len(points)
        if mean > limit:
            return np.inf
    return mean


def laid_on(own: MeshFile, projector: Projector, frames: Sequence[np.ndarray]) -> tuple[LowPoly, np.ndarray]:
    """The mesh in the reconstruction's frame, and which of `frames`, each a 4×4 from there, it was modelled in."""
    mesh = trimesh.Trimesh(own.vertices, own.faces, process=False)
    points, faces = trimesh.sample.sample_surface(mesh, SAMPLES, seed=0)[:2]
    guesses = [(frame, np.linalg.inv(convention @ frame)) for convention in CONVENTIONS for frame in frames]
    gaps = np.full(len(guesses), np.inf)
    for index, (_, back) in enumerate(guesses):
        gaps[index] = _mean_gap(projector, moved(points, back), _about_as_good(gaps.min()))
    if not gaps.min() <= MOST_GAP:
        remedy = "Keep the position and scale of the export that it was made from, and give its --upright and --size."
        raise InputError(own.path, f"it lies {gaps.min():.0%} of the object's size away from the surface", remedy)
    # A symmetric object suits several about as well, and the earlier ones are the likelier.
    frame, back = guesses[np.argmax(gaps <= min(_about_as_good(gaps.min()), MOST_GAP))]
    vertices = moved(own.vertices, back)
    a, b, c = vertices[own.faces[faces]].transpose(1, 0, 2)
    if np.mean(dot(np.cross(b - a, c - a), projector.nearest(moved(points, back))[1]) < 0) > 0.75:
        raise InputError(own.path, "its faces point inwards", "Flip or recalculate its normals, and export it again.")
    normals = smooth_normals(vertices, own.faces)
    corner_normals = None if own.corner_normals is None else turned(own.corner_normals, back)
    return LowPoly(vertices, own.faces, normals, corner_normals, own.corner_uv, projector), frame
