"""The whole cavity of a hollow object, of whose lining the views through the opening match only a part.

A wall's thickness changes slowly, so it is carried on from the matches over the rest of the outside. The cavity is what
an erosion by that thickness leaves. Lines of sight alone would leave a mound on the floor, and a plug where they end.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.ndimage import label
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import ConvexHull, KDTree
from torch import Tensor
from torch.nn.functional import normalize

from iron_mi.fields.lattice import Lattice, value_at
from iron_mi.training.edits.csg import closing, depths_in
from iron_mi.training.scene.levels import place_of
from iron_mi.training.scene.proxy import LIFT, Proxy
from iron_mi.training.stereo.lining import DEEP, MIN_VERTICES
from iron_mi.training.stereo.sightlines import MIN_CROSSINGS, Sightlines, density, histogram
from iron_mi.training.stereo.surface_sweep import RINGS

TURN_COST = 0.5
"""The length that a radian's turn adds to a way over the outside. Round an edge, a wall may become a thicker base."""
MIN_COSINE = 0.5
"""Between normals that face alike."""
THICKENING = 0.1
"""For each unit of distance from a match. A wall that is too thin would break."""
FLOOR_QUANTILE = 0.2
"""A side without a match, such as the base, is as thick as this quantile of its distances from the others' matches."""
MIN_CROSSED = 300
"""Nodes. Fewer are no cavity."""
MIN_ENTERING = 0.1
"""The share of the lines that enter a concavity which belongs to the cavity."""


def _is_outside(mesh: Proxy, normals: np.ndarray, entries: np.ndarray, hull: Lattice) -> np.ndarray:
    """All vertices but those of the concavities that hold many of N×3 `entries`.

    The inner face of a thin wall is near to the hull, but faces away from it.
    """
    here, lifted = (
        value_at(hull.values, hull.values.new_tensor(points.T)).cpu().numpy()
        for points in (mesh.vertices, mesh.vertices + LIFT * normals)
    )
    concavity = mesh.patches((here < -DEEP) | (lifted - here < MIN_COSINE * LIFT))
    entering = np.bincount(concavity[KDTree(mesh.vertices).query(entries)[1]], minlength=concavity.max() + 1)
    return (concavity == 0) | (entering[concavity] < MIN_ENTERING * len(entries))


def _carried_on(mesh: Proxy, normals: np.ndarray, thickness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each vertex, a thickness from the match that is nearest along the mesh, and whether the two face alike."""
    (start, end), places = mesh.edges, np.hstack([mesh.vertices, TURN_COST * normals])
    lengths = np.linalg.norm(places[start] - places[end], axis=1)
    nearest = dijkstra(mesh.graph(lengths), indices=thickness.nonzero()[0], min_only=True, return_predecessors=True)[2]
    reached, nearest = nearest >= 0, nearest.clip(0)
    total, count = mesh.smoothed(np.column_stack([thickness, thickness > 0]), RINGS)[nearest].T
    carried = total / count.clip(1e-9) + THICKENING * np.linalg.norm(mesh.vertices - mesh.vertices[nearest], axis=1)
    return carried * reached, reached & ((normals * normals[nearest]).sum(1) > MIN_COSINE)


def _spanned(points: np.ndarray) -> np.ndarray:
    """Points all over the convex hull of N×3 others: the middles of its chords."""
    corners = points[ConvexHull(points, qhull_options="QJ").vertices]
    return np.unique((corners[:, None] + corners).reshape(-1, 3) / 2, axis=0)


def _walls(
    mesh: Proxy, lines: Sightlines, matched: np.ndarray, hull: Lattice, crossed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The N×3 vertices of the outside, and the thickness behind each. `crossed` is M×3 places on the lines."""
    normals = mesh.smoothed(mesh.normals, RINGS)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-30
    outside = _is_outside(mesh, normals, lines.entries.T.cpu().numpy(), hull)
    thickness, alike = _carried_on(mesh, normals, matched)
    gaps = KDTree(np.unique(lines.points.T.cpu().numpy(), axis=0)).query(mesh.vertices)[0]
    sides, spanned = mesh.patches(outside & ~alike), KDTree(_spanned(crossed))
    for number in 1 + np.flatnonzero(np.bincount(sides)[1:] >= MIN_VERTICES):
        side = sides == number
        room = spanned.query(mesh.vertices[side])[0]  # or a floor would rise as a dome within a ring of matches
        thickness[side] = thickness[side].clip(room.clip(max=np.quantile(gaps[side], FLOOR_QUANTILE)))
    return mesh.vertices[outside], np.minimum(thickness, gaps).clip(DEEP)[outside]


def _in_balls(points: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Each ball is the section of a larger one in four dimensions. Those have one size, so the nearest decides."""
    largest = radii.max(initial=0)
    lifted = KDTree(np.column_stack([centres, np.sqrt(largest**2 - radii**2)]))
    return np.isfinite(lifted.query(np.pad(points, ((0, 0), (0, 1))), distance_upper_bound=largest)[0])


def cavity(mesh: Proxy, lines: Sightlines, matched: np.ndarray, hull: Lattice, cells: int) -> Tensor:
    """The nodes of a level that lie deep in the hull and within no wall, and are connected to the lines.

    `lines` lead to the lining, and `matched` is its `thickness`.
    """
    deep = depths_in(hull, cells) > DEEP
    crossed = deep & (density(lines.crossings(cells)[0], cells) > MIN_CROSSINGS)
    if crossed.sum() < MIN_CROSSED:
        return torch.zeros_like(deep)
    places, passed = (place_of(part.nonzero(), cells).cpu().numpy() for part in (deep, crossed))
    hollow = deep.cpu().numpy().copy()
    hollow[hollow] = ~_in_balls(places, *_walls(mesh, lines, matched, hull, passed))
    parts = label(hollow)[0]
    return torch.from_numpy(hollow & np.isin(parts, parts[crossed.cpu().numpy()])).to(deep.device)


def mouth(lines: Sightlines, hull: Lattice, cells: int, gap: float) -> Tensor:
    """The nodes where the lines pass through the opening, and those between that no ball of radius `gap` fits in.

    Shreds of the hull's lid lie there, and would grow into lumps.
    """
    back = lines.entries - lines.points
    long = back.norm(dim=0) > DEEP  # a shorter one may end before it enters, and so point into the wall
    outer = lines._replace(points=lines.entries, entries=lines.entries + normalize(back, dim=0), reliable=long)
    passing = outer.crossings(cells)[0]
    return closing(histogram(passing[:, value_at(hull.values, passing) < 0], cells) > 0, gap * cells / 2)
