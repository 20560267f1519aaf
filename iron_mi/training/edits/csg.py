"""Edits of an SDF that descent is too slow for."""

from __future__ import annotations

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor
from torch.nn.functional import interpolate

from iron_mi.fields.lattice import in_chunks, sample_field
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.stereo.sightlines import Sightlines, density
from iron_mi.training.tuning import edits as tuning


def level_within(sdf: GridSDF, cells: int) -> int:
    return max([0, *(level for level, resolution in enumerate(sdf.grid.resolutions) if resolution <= cells)])


def place_of(nodes: Tensor, cells: int) -> Tensor:
    """Of the nodes of a level of the SDF, which start half a cell outside the bounds."""
    return (nodes - 0.5) * (2 / cells) - 1


@torch.no_grad()
def redistance(sdf: GridSDF) -> None:
    """Make the inside a distance again. Samples reach only a little way in, so what lies deeper becomes a wall."""
    grid, level = sdf.grid, level_within(sdf, tuning.COARSE_CELLS)
    cells = grid.resolutions[level]
    rough = sample_field(sdf.distance, grid.table.device, cells // 2)
    near = rough.values < rough.spacing
    if not near.any():
        return
    nodes = interpolate(near[None, None].byte(), scale_factor=2)[0, 0].nonzero().T
    distance = in_chunks(sdf.distance, place_of(nodes, cells)) * (cells / 2)
    boxed = (nodes - nodes.amin(1, keepdim=True) + 1).cpu().numpy()
    inside = np.zeros(boxed.max(1) + 2, bool)
    inside[tuple(boxed)] = (distance < 0).cpu().numpy()
    depth = distance.new_tensor(distance_transform_edt(inside)[tuple(boxed)])
    grid.table[:, 0].index_add_(0, grid.rows(level, nodes), (-distance - depth).relu())


def _fine_level(sdf: GridSDF) -> tuple[int, int]:
    level = level_within(sdf, tuning.FINE_CELLS)
    return level, sdf.grid.resolutions[level]


def fine_nodes(sdf: GridSDF) -> Tensor:
    """3×S×S×S: the places of the nodes that `make_empty` and `make_solid` choose from."""
    cells = _fine_level(sdf)[1]
    axis = place_of(torch.arange(cells + 2, device=sdf.floor.device), cells)
    return torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij"))


def make_empty(sdf: GridSDF, chosen: Tensor) -> Tensor:
    """Returns 3×N points well within the chosen nodes that were solid."""
    return _impose(sdf, chosen, 1, tuning.EMPTY_MARGIN)


def make_solid(sdf: GridSDF, chosen: Tensor) -> None:
    _impose(sdf, chosen, -1, tuning.SOLID_MARGIN)


@torch.no_grad()
def _impose(sdf: GridSDF, chosen: Tensor, sign: int, margin: float) -> Tensor:
    """Give the SDF a sign at some nodes and for `margin` cells round them, by a union or a difference of shapes."""
    (level, cells), where = _fine_level(sdf), chosen.nonzero().cpu().numpy()
    if not len(where):
        return sdf.floor.new_zeros(3, 0)
    low, high = (where.min(0) - tuning.EDIT_REACH).clip(0), where.max(0) + tuning.EDIT_REACH + 1
    inside = chosen[tuple(map(slice, low, high))].cpu().numpy()
    depth = np.where(inside, distance_transform_edt(inside) - 1, -distance_transform_edt(~inside)) + margin
    nodes = torch.from_numpy(np.indices(inside.shape).reshape(3, -1) + low[:, None]).to(chosen.device)
    places = place_of(nodes, cells)
    present = sign * in_chunks(sdf.uncut_distance, places) * (cells / 2)
    wanted = present.new_tensor(depth).flatten()
    sdf.grid.table[:, 0].index_add_(0, sdf.grid.rows(level, nodes), sign * (wanted - present).relu())
    return places[:, (wanted > 1) & (present < 0)]


def clear_sightlines(sdf: GridSDF, lines: Sightlines) -> Tensor:
    """`make_empty` the space that many more lines cross than end in."""
    cells = _fine_level(sdf)[1]
    crossed, ended = density(lines.crossings(cells)[0], cells), lines.ends(cells)
    return make_empty(sdf, (crossed > tuning.ENOUGH_LINES) & (crossed > tuning.OUTVOTING * ended))
