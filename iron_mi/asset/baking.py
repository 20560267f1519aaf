"""A simplified mesh with the true surface's materials and normals in its textures."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from iron_mi.asset.atlas import Atlas, faces_at, unwrap
from iron_mi.asset.simplify import simplify

TEXELS_AT_ONCE = 1 << 18


class SurfaceSamples(NamedTuple):
    """N rows each, linear."""

    position: np.ndarray
    normal: np.ndarray
    diffuse: np.ndarray
    specular: np.ndarray
    alpha: np.ndarray


Probe = Callable[[np.ndarray], SurfaceSamples]
"""Moves N×3 points onto the true surface and says what is there."""


class Baked(NamedTuple):
    vertices: np.ndarray
    normals: np.ndarray
    faces: np.ndarray
    atlas: Atlas
    tangents: np.ndarray
    """For each row of the atlas."""
    diffuse: np.ndarray
    specular: np.ndarray
    alpha: np.ndarray
    normal_map: np.ndarray
    """Unit vectors in tangent space, with y along v."""


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors) + 1e-30)[:, None]


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


def _spread(values: np.ndarray, faces: np.ndarray, count: int) -> np.ndarray:
    """Sum one row a face over each face's corners."""
    return np.column_stack([np.bincount(faces.ravel(), np.repeat(column, 3), count) for column in values.T])


def _settle(vertices: np.ndarray, faces: np.ndarray, probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    """Positions and normals such that the faces straddle the surface, where chords would lie inside it."""
    normals, centres = _unit(probe(vertices).normal.astype(float)), vertices[faces].mean(1)
    gaps = _spread(probe(centres).position - centres, faces, len(vertices)) / np.bincount(faces.ravel())[:, None]
    gaps = 0.75 * gaps + 0.25 * (probe(vertices).position - vertices)
    return vertices + normals * _dot(gaps, normals)[:, None], normals


def _tangents(vertices: np.ndarray, normals: np.ndarray, atlas: Atlas) -> np.ndarray:
    a, b, c = vertices[atlas.vertex[atlas.faces]].transpose(1, 0, 2)
    v = atlas.uv[atlas.faces, 1:]
    along_u = _unit((b - a) * (v[:, 2] - v[:, 0]) - (c - a) * (v[:, 1] - v[:, 0]))
    total, normals = _spread(along_u, atlas.faces, len(atlas.uv)), normals[atlas.vertex]
    total += 1e-6 * np.cross(normals, [0.3, 0.5, 0.8])  # for faces without area
    return _unit(total - normals * _dot(total, normals)[:, None])


def _texels(atlas: Atlas, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each texel's face (−1 for none) and barycentric coordinates, with the top row first."""
    centres = (np.arange(size, dtype=np.float32) + 0.5) / size
    face, weights = faces_at(atlas, np.column_stack([np.tile(centres, size), np.repeat(1 - centres, size)]))
    # A chart smaller than a texel would otherwise take its colour from a stranger.
    column, row = (atlas.uv[atlas.faces].mean(1) * (size, -size) + (0, size)).astype(int).clip(0, size - 1).T
    texel = row * size + column
    missed = np.flatnonzero(face[texel] < 0)
    face[texel[missed]], weights[texel[missed]] = missed, 1 / 3
    return face, weights


def bake(vertices: np.ndarray, faces: np.ndarray, probe: Probe, face_count: int, size: int) -> Baked:
    vertices, faces = simplify(vertices, faces, face_count)
    vertices, normals = _settle(vertices, faces, probe)
    atlas = unwrap(vertices, faces, size)
    tangents, origin = _tangents(vertices, normals, atlas), vertices.mean(0)
    attributes = np.hstack([(vertices - origin)[atlas.vertex], normals[atlas.vertex], tangents]).astype(np.float32)
    corners = attributes[atlas.faces]

    face, weights = _texels(atlas, size)
    covered = np.flatnonzero(face >= 0)
    values = np.empty((size * size, 10), np.float32)
    for texels in np.array_split(covered, -(-len(covered) // TEXELS_AT_ONCE)):
        blend = np.column_stack([1 - weights[texels].sum(1), weights[texels]])
        point, normal, tangent = np.split((blend[:, None] @ corners[face[texels]])[:, 0], 3, 1)
        found, normal = probe(point + origin), _unit(normal)
        tangent = _unit(tangent - normal * _dot(tangent, normal)[:, None])
        local = np.column_stack([_dot(found.normal, axis) for axis in (tangent, np.cross(normal, tangent), normal)])
        local[:, 2] = local[:, 2].clip(0.2)
        values[texels] = np.column_stack([found.diffuse, found.specular, found.alpha, _unit(local)])

    # Every empty texel copies the nearest full one, so no filter or mip level shows a seam.
    row, column = distance_transform_edt(face.reshape(size, size) < 0, return_distances=False, return_indices=True)
    diffuse, specular, alpha, normal_map = np.split(values[row * size + column], [3, 6, 7], -1)
    return Baked(vertices, normals, faces, atlas, tangents, diffuse, specular, alpha[..., 0], normal_map)
