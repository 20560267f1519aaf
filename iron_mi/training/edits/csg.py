"""Sets of voxels, and subtracting one from the SDF."""

from __future__ import annotations

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from iron_mi.fields.lattice import Lattice, in_chunks, value_at
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.scene.levels import FINE_CELLS, level_within, place_of

EDIT_REACH = 12
"""In cells, how far an edit changes the distances round it."""
MARGIN = 0.5
"""In cells, how far past its nodes an edit goes."""


def fine_level(sdf: GridSDF) -> tuple[int, int]:
    level = level_within(sdf, FINE_CELLS)
    return level, sdf.grid.resolutions[level]


def depths_in(hull: Lattice, cells: int) -> Tensor:
    """Of a level's nodes."""
    axis = place_of(torch.arange(cells + 2, device=hull.values.device), cells)
    return -value_at(hull.values, torch.cartesian_prod(axis, axis, axis).T).view([cells + 2] * 3)


def closing(nodes: Tensor, radius: float) -> Tensor:
    """The morphological one by a ball, whose radius is in cells."""
    closed, where = torch.zeros_like(nodes), nodes.nonzero().cpu().numpy()
    if len(where):
        box = tuple(map(slice, (where.min(0) - int(radius) - 2).clip(0), where.max(0) + int(radius) + 3))
        grown = distance_transform_edt(~nodes[box].cpu().numpy()) <= radius
        closed[box] = torch.from_numpy(distance_transform_edt(grown) > radius).to(nodes.device)
    return closed


@torch.no_grad()
def make_empty(sdf: GridSDF, chosen: Tensor) -> Tensor:
    """At the `chosen` nodes of `fine_level`. Returns 3×N points well within them that were solid."""
    (level, cells), where = fine_level(sdf), chosen.nonzero().cpu().numpy()
    if not len(where):
        return sdf.floor.new_zeros(3, 0)
    low, high = (where.min(0) - EDIT_REACH).clip(0), where.max(0) + EDIT_REACH + 1
    inside = chosen[tuple(map(slice, low, high))].cpu().numpy()
    depth = np.where(inside, distance_transform_edt(inside) - 1, -distance_transform_edt(~inside)) + MARGIN
    nodes = torch.from_numpy(np.indices(inside.shape).reshape(3, -1) + low[:, None]).to(chosen.device)
    places = place_of(nodes, cells)
    present = in_chunks(sdf.uncut_distance, places) * (cells / 2)
    wanted = present.new_tensor(depth).flatten()
    sdf.grid.table[:, 0].index_add_(0, sdf.grid.rows(level, nodes), (wanted - present).relu())
    return places[:, (wanted > 1) & (present < 0)]
