"""Restoring the SDF deep inside the object, where no sample reaches."""

from __future__ import annotations

import numpy as np
import torch
from scipy.ndimage import binary_fill_holes, distance_transform_edt
from torch.nn.functional import interpolate

from iron_mi.fields.lattice import in_chunks, sample_field
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.edits.base import ShapeEdit
from iron_mi.training.scene.levels import COARSE_CELLS, level_within, place_of
from iron_mi.training.scene.scene import TrainingScene


class Redistance(ShapeEdit):
    def edit(self, scene: TrainingScene, sdf: GridSDF) -> bool:
        redistance(sdf)
        return True


@torch.no_grad()
def redistance(sdf: GridSDF) -> None:
    """Bring values to within a cell of minus the depth, and fill small voids.

    Lower ones would stop the surface from moving further in, and higher ones would break through it as pits.
    """
    grid, level = sdf.grid, level_within(sdf, COARSE_CELLS)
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
    depth = distance.new_tensor(distance_transform_edt(binary_fill_holes(inside))[tuple(boxed)])
    wanted = distance.clamp(-depth, (1 - depth).where(depth > 1, torch.inf))
    grid.table[:, 0].index_add_(0, grid.rows(level, nodes), wanted - distance)
