"""The levels of a grid SDF that can be written directly."""

from __future__ import annotations

from torch import Tensor

from iron_mi.fields.sdf import GridSDF

COARSE_CELLS, FINE_CELLS = 64, 128
"""Neither of these levels is hashed."""


def level_within(sdf: GridSDF, cells: int) -> int:
    """The finest that has at most `cells`."""
    return max([0, *(level for level, resolution in enumerate(sdf.grid.resolutions) if resolution <= cells)])


def place_of(nodes: Tensor, cells: int) -> Tensor:
    """The positions of a level's nodes, which start half a cell outside the bounds."""
    return (nodes - 0.5) * (2 / cells) - 1
