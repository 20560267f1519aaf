"""Texture coordinates. Charts are flat projections along the axes, so xatlas only has to pack them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import trimesh
import xatlas
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from iron_mi.asset.raycast import Triangles

AXES = np.concatenate([np.eye(3), -np.eye(3)])
ACROSS = np.roll(np.abs(AXES), 1, 1)
UPWARD = np.cross(AXES, ACROSS)
MIN_FACING = 0.3
"""The least cosine between a face and the axis of its chart."""
PACKING_SIDE = 1024
"""Packing is quadratic in this, and a larger texture only gets wider gutters."""
MAX_SPLITS = 12


class Atlas(NamedTuple):
    uv: np.ndarray
    """With v up, as in OBJ."""
    faces: np.ndarray
    """Indices into `uv`."""
    vertex: np.ndarray
    """The mesh vertex of each row of `uv`."""


class FlatMesh:
    """An atlas's faces in the plane of their texture coordinates."""

    def __init__(self, atlas: Atlas) -> None:
        count = len(atlas.faces)
        # Of overlapping faces the highest wins. Charts win whole, and a mirrored one loses.
        edges = np.vstack([atlas.faces[:, :2], atlas.faces[:, 1:]])
        chart = _components(edges, np.zeros(len(atlas.uv)))[atlas.faces[:, 0]]
        heights = np.repeat(np.lexsort([chart, signed_areas(atlas.uv[atlas.faces]) > 0]).argsort() / count * 1e-3, 3)
        corners = np.column_stack([atlas.uv[atlas.faces.ravel()], heights])
        self._triangles = Triangles(corners, np.arange(3 * count).reshape(-1, 3))

    def faces_at(self, uv: np.ndarray) -> np.ndarray:
        """The face under each texture coordinate, or −1."""
        return self._triangles.cast(np.vstack([uv.T, np.ones(len(uv), uv.dtype)]).T, np.array([0, 0, -1]))[0]


def faces_on_top(atlas: Atlas) -> np.ndarray:
    """The face that the texture shows at the centre of each."""
    return FlatMesh(atlas).faces_at(atlas.uv[atlas.faces].mean(1))


def overlapped_share(atlas: Atlas) -> float:
    return float(np.mean(faces_on_top(atlas) != np.arange(len(atlas.faces))))


def _components(pairs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    joined = pairs[labels[pairs[:, 0]] == labels[pairs[:, 1]]]
    graph = coo_array((np.ones(len(joined), bool), joined.T), shape=(len(labels),) * 2)
    return connected_components(graph, directed=False)[1]


def _choose_axes(mesh: trimesh.Trimesh) -> np.ndarray:
    """Each face's axis, smoothed among neighbours so that bumps do not become charts of their own."""
    facing, count = mesh.face_normals @ AXES.T, len(mesh.faces)
    neighbours = coo_array((np.ones(len(mesh.face_adjacency)), mesh.face_adjacency.T), shape=(count, count))
    neighbours = (neighbours + neighbours.T).tocsr()
    votes, allowed = facing, facing >= np.minimum(MIN_FACING, facing.max(1, keepdims=True))
    for _ in range(20):
        votes = (votes + neighbours @ votes) / 4
    return np.where(allowed, votes, -np.inf).argmax(1)


def _pack(mesh: trimesh.Trimesh, axis: np.ndarray, chart: np.ndarray, side: int) -> Atlas:
    corners = chart[:, None].astype(np.int64) * len(mesh.vertices) + mesh.faces
    keys, first, faces = np.unique(corners, return_index=True, return_inverse=True)
    vertex, along = keys % len(mesh.vertices), axis[first // 3]
    points = np.asarray(mesh.vertices - mesh.vertices.mean(0))[vertex] * np.sqrt(0.7 * side**2 / mesh.area)
    flat = np.column_stack([(points * ACROSS[along]).sum(1), (points * UPWARD[along]).sum(1)])
    packer, options = xatlas.Atlas(), xatlas.PackOptions()
    packer.add_uv_mesh(
        flat.astype(np.float32), faces.reshape(-1, 3).astype(np.uint32), chart[:, None].astype(np.uint32)
    )
    options.padding, options.texels_per_unit, options.blockAlign = 2, 1.0, True
    options.rotate_charts = False  # xatlas does that by mirroring, which would flip the normal map
    packer.generate(pack_options=options)
    source, packed, uv = packer[0]
    margin = 2 / side  # or filtering would wrap round to the opposite border
    return Atlas(margin + uv.astype(float) * (1 - 2 * margin), packed.astype(np.int64), vertex[source])


def signed_areas(corners: np.ndarray) -> np.ndarray:
    """Of F×3×2 triangles."""
    a, b, c = corners.transpose(1, 2, 0)
    return ((b - a)[0] * (c - a)[1] - (b - a)[1] * (c - a)[0]) / 2


def unwrap(vertices: np.ndarray, faces: np.ndarray, texture_size: int) -> Atlas:
    mesh = trimesh.Trimesh(vertices, faces, process=False)
    axis = _choose_axes(mesh)
    chart, depth = _components(mesh.face_adjacency, axis), (mesh.triangles_center * AXES[axis]).sum(1)
    for _ in range(MAX_SPLITS):
        atlas = _pack(mesh, axis, chart, min(texture_size, PACKING_SIDE))
        # A chart can spiral over itself. Cut those that do between the two layers.
        on_top = faces_on_top(atlas)
        apart = np.abs(depth - depth[on_top]) > 2 * np.sqrt(mesh.area / len(faces))
        hidden = np.flatnonzero((on_top >= 0) & (chart[on_top] == chart) & apart)
        if not len(hidden):
            break
        cut = np.full(chart.max() + 1, np.inf)
        cut[chart[hidden]] = (depth[hidden] + depth[on_top[hidden]]) / 2
        chart = _components(mesh.face_adjacency, 2 * chart + (depth > cut[chart]))
    return atlas
