"""How each feature of the material grids learns."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from iron_mi.fields.grid import GridEncoding

DECAY_CELLS = 128
FLASH_SHARES = 0.5, 0.75
"""Of the light: up to the first the room dominates the shading, and from the second the flash."""


class Feature(NamedTuple):
    learning_rate: float
    """A multiple of the stage's."""
    weight_decay: float = 0.0
    """At a level of `DECAY_CELLS`, and growing with the root of the cells: finer detail needs steadier gradients."""
    cells: tuple[int, int] = (0, 4096)
    """The levels that hold it."""
    start: float = 0.0
    """The progress of stage 2 from which it learns. At 0 it learns in stage 1 too."""
    epsilon: float = 1.5
    """Adam's, in typical gradients. So high, steps grow with the error: borders sharpen while plain parts rest."""
    unlit: float = 1.0
    """The factor on its learning rate without a flash. A glossy coat under a blurry map looks like a rough one."""
    in_room: float = 1.0
    """Another factor, which fades out over `FLASH_SHARES`."""


SPATIAL = {
    # Quick colours would take up a bright room's shading before its map could, and its sampling noise.
    "colour": Feature(4.0, in_room=0.2),
    # A rough part's gradients are far smaller than a glossy one's, and must move it all the same.
    "roughness": Feature(2.5, weight_decay=0.08, epsilon=0.3, unlit=0.2),
    # Coarse, since the palette gives a metal its sharp borders.
    "metallic": Feature(2.0, weight_decay=0.1, cells=(0, 128), start=0.25, unlit=0.0),
    # Only where and when the SDF cannot follow, or shading would no longer constrain it.
    "normal_map": Feature(1.0, weight_decay=1.0, cells=(200, 4096), start=0.4),
    # Every feature of format version 1.
    "plastic": Feature(1.0),
}
PALETTE = {
    "roughness": Feature(0.3, weight_decay=0.05, unlit=0.2),
    "metallic": Feature(3.0, start=0.25, unlit=0.0),
    "matte": Feature(1.0, weight_decay=0.05),
    # Dielectrics differ little, and a free specular albedo would leave the flash's power undetermined.
    "specular": Feature(0.3, weight_decay=2.0, start=0.05),
}


def by_level(grid: GridEncoding, features: Iterable[Feature], progress: float, flash: float) -> Tensor:
    """Learning rates, weight decays and ε: 3×L×F. `flash` is its share of the light."""
    table = [
        [
            (feature.learning_rate * (feature.cells[0] <= cells <= feature.cells[1] and progress >= feature.start)
             * (1 if flash else feature.unlit) * float(np.interp(flash, FLASH_SHARES, (feature.in_room, 1))),
             feature.weight_decay * (cells / DECAY_CELLS) ** 0.5, feature.epsilon)
            for cells in grid.resolutions
        ]
        for feature in features
    ]  # fmt: skip
    return torch.tensor(table).permute(2, 1, 0)
