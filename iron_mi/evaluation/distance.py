"""Exact distances from points to a triangle mesh."""

from __future__ import annotations

import numpy as np
import trimesh
from scipy.spatial import KDTree

__all__ = ["distance_to"]

PAIRS_AT_ONCE = 1 << 18
"""Of a point and a triangle. It bounds the memory."""


def distance_to(mesh: trimesh.Trimesh, points: np.ndarray) -> np.ndarray:
    """From each of N×3 points to the nearest point of the mesh.

    The triangle with the nearest centre gives an upper bound d. A triangle of radius r can only beat
    that if its centre is within d + r, so only those are measured.
    """
    triangles = np.asarray(mesh.triangles)
    centres = triangles.mean(1)
    radii = np.linalg.norm(triangles - centres[:, None], axis=2).max(1)
    best = _to_triangles(triangles[KDTree(centres).query(points)[1]], points)
    # One tree for each octave of size, or a single large triangle would widen every search.
    octaves = np.frexp(np.maximum(radii, np.median(radii)))[1]
    for octave in np.unique(octaves):
        _tighten(best, points, triangles[octaves == octave], radii[octaves == octave])
    return best


def _tighten(best: np.ndarray, points: np.ndarray, triangles: np.ndarray, radii: np.ndarray) -> None:
    centres = triangles.mean(1)
    normals = trimesh.util.unitize(trimesh.triangles.cross(triangles))
    tree, reach = KDTree(centres), best + radii.max()
    counts = tree.query_ball_point(points, reach, return_length=True)
    searching = np.flatnonzero(counts)
    batch_of = counts[searching].cumsum() // PAIRS_AT_ONCE
    for batch in (searching[batch_of == number] for number in np.unique(batch_of)):
        point = np.repeat(batch, counts[batch])
        face = np.concatenate(tree.query_ball_point(points[batch], reach[batch], return_sorted=False))
        # The disc round a triangle is no farther than the triangle, and far cheaper to measure.
        offset = points[point] - centres[face]
        height2 = np.einsum("ij,ij->i", offset, normals[face]) ** 2
        across = np.sqrt(np.maximum(np.einsum("ij,ij->i", offset, offset) - height2, 0))
        near = height2 + np.maximum(across - radii[face], 0) ** 2 < best[point] ** 2
        np.minimum.at(best, point[near], _to_triangles(triangles[face[near]], points[point[near]]))


def _to_triangles(triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Pair by pair. trimesh's tolerances are absolute, so each triangle is first scaled to unit size."""
    corners = triangles - points[:, None]
    size = np.ptp(triangles, axis=1).max(1)
    size[size == 0] = 1
    with np.errstate(invalid="ignore", divide="ignore"):
        feet = trimesh.triangles.closest_point(corners / size[:, None, None], np.zeros(points.shape))
    # A triangle with no area may give NaN; its corners stand in.
    return np.fmin(np.linalg.norm(feet, axis=1) * size, np.linalg.norm(corners, axis=2).min(1))
