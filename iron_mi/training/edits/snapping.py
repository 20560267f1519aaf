"""Moving the surface at once to where its texture lies, and smoothing what few photographs show.

Descent would take long. In a thin wall it could not do it at all: the SDF's quick, coarse levels only swell or shrink
both sides together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import binary_dilation, generate_binary_structure
from scipy.spatial import KDTree
from torch import Tensor

from iron_mi.fields.lattice import in_chunks, value_at
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.edits.base import ShapeEdit
from iron_mi.training.scene.levels import place_of
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.scene.scene import TrainingScene
from iron_mi.training.stereo.surface_sweep import RINGS, Sweep

SCARCE = 1.5, 3.0
"""The scarcity of views from which the surface is faired, and at which it is so in full."""
FAIRING_REACH, FAIRING_HEIGHT = 0.08, 0.0045
"""How far fairing reaches, and the height of the bumps that it removes."""
WALL_CELLS = 1.3
"""Of the proxy mesh, what a move leaves of a wall. A thinner one would have holes."""
BAND_CELLS = 3
"""How far past the old and the new surface the SDF is rewritten: the width of its spline."""


@dataclass
class Snapping(ShapeEdit):
    sweep: Sweep
    everywhere: bool
    """Otherwise what many photographs show stays, since descent has placed it better by now."""

    def edit(self, scene: TrainingScene, sdf: GridSDF) -> bool:
        if sdf.mlp is not None or sdf.grid.layout[-1, -1] >= 0:  # a hashed level would move other parts too
            return False
        problem, (mesh, heights, confidence, _) = scene.problem, self.sweep
        if (hull := problem.evidence.hull) is not None:
            moved = hull.values.new_tensor(mesh.vertices + heights[:, None] * mesh.normals).T
            outside = value_at(hull.values, moved).relu().cpu().numpy()
            heights = heights - mesh.smoothed(outside * (1 - confidence), RINGS)
        scarcity = self.sweep.scarcity()
        scarce = np.interp(scarcity, SCARCE, (0, 1))
        heights = heights * np.maximum(scarce, self.everywhere)
        # Estimated silhouettes leave a hull as bumpy as their edges are.
        shares = np.maximum(scarce, self.everywhere and problem.evidence.rim > 0)
        heights += shares * fairing(mesh, heights, FAIRING_HEIGHT)
        displace(sdf, mesh, keep_walls(mesh, heights, WALL_CELLS * 2 / scene.shape.resolution, scarcity), shares)
        return True


def fairing(mesh: Proxy, heights: np.ndarray, limit: float) -> np.ndarray:
    """What to add to the heights to smooth the surface that they give, without shrinking it.

    Relief higher than `limit` is taken to be real.
    """
    points = (mesh.vertices + heights[:, None] * mesh.normals).astype(np.float32)
    rings = round((FAIRING_REACH / mesh.edge_length) ** 2)
    flattening = ((mesh.smoothed(points, rings) - points) * mesh.normals).sum(1)
    shifts = flattening - mesh.smoothed(flattening, rings)
    return shifts / (1 + (mesh.smoothed(np.abs(shifts), RINGS) / limit) ** 4)


def keep_walls(mesh: Proxy, heights: np.ndarray, thinnest: float, freedom: np.ndarray) -> np.ndarray:
    """The heights, raised where they would leave a wall thinner than `thinnest` and than it is.

    Its two sides give way in proportion to their `freedom`.
    """
    thickness, face = mesh.walls(np.arange(len(heights)))
    behind = mesh.faces[face]
    share = freedom / (freedom + freedom[behind].mean(1))
    for _ in range(3):  # smoothing spreads what is added, which each round partly makes up for
        lacking = (thinnest - thickness).clip(max=0) - heights - heights[behind].mean(1)
        heights = heights + mesh.smoothed(lacking.clip(0) * share, 2)
    return heights


def _nodes_along(vertices: np.ndarray, moves: np.ndarray, cells: int, device: torch.device) -> Tensor:
    """3×N: those of a level that lie within `BAND_CELLS` of the ways that the vertices take.

    The SDF's values cannot tell, since a fit leaves it several times too steep in places.
    """
    near = np.zeros((cells + 1,) * 3, bool)
    for share in np.linspace(0, 1, 2 + int(np.abs(moves).max() * cells / 2)):
        near[tuple(((vertices + share * moves + 1) * (cells / 2) + 1).astype(int).clip(0, cells).T)] = True
    near = binary_dilation(near, generate_binary_structure(3, 2), BAND_CELLS)
    return torch.from_numpy(np.stack(near.nonzero())).to(device)


@torch.no_grad()
def displace(sdf: GridSDF, mesh: Proxy, heights: np.ndarray, shares: np.ndarray) -> None:
    """Move the zero set, `mesh`, along its normals with the finest level, and erase `shares` of its finer detail.

    A node takes the old value from where the nearest moved vertices came, so the two sides of a wall move apart. To
    erase detail, it takes its distance from their tangent planes instead.
    """
    grid, moves = sdf.grid, heights[:, None] * mesh.normals
    points = mesh.vertices + moves
    cells = grid.resolutions[-1]
    nodes = _nodes_along(mesh.vertices, moves, cells, grid.table.device)
    places, normals = place_of(nodes, cells), mesh.normals_at(points)
    apart, nearest = KDTree(points).query(places.T.cpu().numpy(), 3, eps=2, workers=torch.get_num_threads())
    weights = 1 / (apart + 1e-6)
    rows = np.column_stack([moves, normals, (normals * points).sum(1), shares]).astype(np.float32)
    means = np.einsum("nk,nki->in", (weights / weights.sum(1, keepdims=True)).astype(np.float32), rows[nearest])
    move, normal, offset, share = places.new_tensor(means).split([3, 3, 1, 1])
    wanted = in_chunks(sdf.uncut_distance, places - move)
    # Beside a sharp tip a plane may even have the wrong sign, so it changes no value by more than a cell.
    wanted += share[0] * ((normal * places).sum(0) - offset[0] - wanted).clamp(-2 / cells, 2 / cells)
    for _ in range(2):  # a spline blurs its coefficients, which the second round mostly undoes
        missing = wanted - in_chunks(sdf.uncut_distance, places)
        grid.table[:, 0].index_add_(0, grid.rows(len(grid.resolutions) - 1, nodes), missing * (cells / 2))
