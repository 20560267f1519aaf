"""The mesh that is exported, and the one that we make for that by simplifying the true surface."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import trimesh

from iron_mi.asset.probing import Probe
from iron_mi.asset.projection import Projector
from iron_mi.asset.simplify import simplify
from iron_mi.asset.vectors import dot, spread, unit

LEAST_AGREEMENT = 0.5
"""The cosine between the mesh's normal and the surface's, below which a fold has spoilt the first."""


class LowPoly(NamedTuple):
    vertices: np.ndarray
    faces: np.ndarray
    normals: np.ndarray
    """Smooth, one a vertex."""
    corner_normals: np.ndarray | None = None
    """F×3×3, if the mesh came with normals, which may make hard edges."""
    corner_uv: np.ndarray | None = None
    """F×3×2 with v up, if it came with texture coordinates."""
    projector: Projector | None = None
    """For a mesh that may lie too far from the true surface for a probe to reach that."""


def smooth_normals(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Weighted by angle, as by importers that compute normals anew. The normal map is then right for those too."""
    scaled = (vertices - vertices.mean(0)) / np.ptp(vertices, axis=0).max()  # trimesh's tolerances are absolute
    return np.asarray(trimesh.Trimesh(scaled, faces, process=False).vertex_normals)


def simplified(vertices: np.ndarray, faces: np.ndarray, probe: Probe, face_count: int) -> LowPoly:
    vertices, faces = simplify(vertices, faces, face_count)
    vertices, true = _settle(vertices, faces, probe)
    own = smooth_normals(vertices, faces)
    return LowPoly(vertices, faces, np.where(dot(own, true)[:, None] > LEAST_AGREEMENT, own, true))


def _settle(vertices: np.ndarray, faces: np.ndarray, probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    """Positions and normals such that the faces straddle the surface, where chords would lie inside it."""
    found, centres = probe(vertices), vertices[faces].mean(1)
    normals = unit(found.normal.astype(float))
    gaps = spread(probe(centres).position - centres, faces, len(vertices)) / np.bincount(faces.ravel())[:, None]
    gaps = 0.75 * gaps + 0.25 * (found.position - vertices)
    return vertices + normals * dot(gaps, normals)[:, None], normals
