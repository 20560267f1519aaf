"""Subtracting a set of voxels from the SDF."""

from __future__ import annotations

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from iron_mi.fields.lattice import in_chunks
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.scene.levels import FINE_CELLS, level_within, place_of

EDIT_REACH = 12
"""In cells, how far an edit changes the distances round it."""
MARGIN = 0.5
"""In cells, how far past its nodes an edit goes."""


def fine_level(sdf: GridSDF) -> tuple[int, int]:
    level = level_within(sdf, FINE_CELLS)
    return level, sdf.grid.resolutions[level]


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
