"""Union and difference of the SDF with a set of voxels."""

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
EMPTY_MARGIN, SOLID_MARGIN = 0.5, 1.5
"""In cells, how far past its nodes an edit goes. What is filled must join the walls round it."""


def fine_level(sdf: GridSDF) -> tuple[int, int]:
    level = level_within(sdf, FINE_CELLS)
    return level, sdf.grid.resolutions[level]


def fine_nodes(sdf: GridSDF) -> Tensor:
    """3×S×S×S: the places of the nodes that `make_empty` and `make_solid` choose from."""
    cells = fine_level(sdf)[1]
    axis = place_of(torch.arange(cells + 2, device=sdf.floor.device), cells)
    return torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij"))


def make_empty(sdf: GridSDF, chosen: Tensor) -> Tensor:
    """Returns 3×N points well within the chosen nodes that were solid."""
    return _impose(sdf, chosen, 1, EMPTY_MARGIN)


def make_solid(sdf: GridSDF, chosen: Tensor) -> None:
    _impose(sdf, chosen, -1, SOLID_MARGIN)


@torch.no_grad()
def _impose(sdf: GridSDF, chosen: Tensor, sign: int, margin: float) -> Tensor:
    """Give the SDF a sign at some nodes and for `margin` cells round them, by a union or a difference of shapes."""
    (level, cells), where = fine_level(sdf), chosen.nonzero().cpu().numpy()
    if not len(where):
        return sdf.floor.new_zeros(3, 0)
    low, high = (where.min(0) - EDIT_REACH).clip(0), where.max(0) + EDIT_REACH + 1
    inside = chosen[tuple(map(slice, low, high))].cpu().numpy()
    depth = np.where(inside, distance_transform_edt(inside) - 1, -distance_transform_edt(~inside)) + margin
    nodes = torch.from_numpy(np.indices(inside.shape).reshape(3, -1) + low[:, None]).to(chosen.device)
    places = place_of(nodes, cells)
    present = sign * in_chunks(sdf.uncut_distance, places) * (cells / 2)
    wanted = present.new_tensor(depth).flatten()
    sdf.grid.table[:, 0].index_add_(0, sdf.grid.rows(level, nodes), sign * (wanted - present).relu())
    return places[:, (wanted > 1) & (present < 0)]
