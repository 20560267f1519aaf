"""What the photographs show behind the object and its support."""

from __future__ import annotations

import math

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor, nn

from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.stencil import VALUE
from iron_mi.kernels.memory import Memory, packet
from iron_mi.kernels.table import Table

VIEW_CELLS = 8, 48
"""The levels of each view's image, which are too coarse to reproduce the object."""
SHARED_CELLS = 4, 32, 256


def texture_grid(*resolutions: int) -> GridEncoding:
    """Four bilinear channels over a square."""
    return GridEncoding(resolutions, 4, 1, [1 << 24] * len(resolutions), dimensions=2)


class Background(nn.Module):
    """A sharp image that stays with the camera, as a turntable's backdrop does, plus a blurry one for each view.

    It is clamped from above, so that a black background stays black and cannot stand in for a dark part of the object.
    """

    levels: Tensor

    def __init__(self, typical: Tensor, ceiling: Tensor) -> None:
        """Both are linear colours, V×3. The images hold square roots."""
        super().__init__()
        self.is_black, self.across = bool(ceiling.max() < 1e-5), math.isqrt(len(typical) - 1) + 1
        levels = nn.functional.pad(torch.stack([typical, ceiling], 1).sqrt(), (0, 1))
        self.register_buffer("levels", levels, persistent=False)
        self.per_view = texture_grid(*(self.across * cells for cells in VIEW_CELLS))
        """The views' images, side by side."""
        self.shared = texture_grid(*SHARED_CELLS)


class BackgroundShader:
    """Reads a background in a kernel."""

    def __init__(self, background: Background, memory: Memory) -> None:
        self.is_black, levels = background.is_black, background.levels
        self._levels, self._across = memory.share(levels), memory.share(levels.new_tensor([background.across]))
        self.tables = [Table(grid, memory, not self.is_black) for grid in (background.per_view, background.shared)]

    def colour(self, view: mi.UInt32, position: mi.Point2f, active: mi.Bool) -> mi.Color3f:
        if self.is_black:
            return mi.Color3f(0)
        levels, across = packet(self._levels.values, view, 8), self._across[0]
        row = dr.floor((mi.Float(view) + 0.5) / across)
        # The last coarse cell stays empty, so that no node is in two images.
        place = mi.Point2f(mi.Float(view) - row * across, row) + position * (1 - 1 / VIEW_CELLS[0])
        own, shared = (
            t.read(2 * p - 1, [VALUE], active)[0] for t, p in zip(self.tables, (place / across, position), strict=True)
        )
        root = mi.Color3f(*(levels[i] + own[i] + shared[i] for i in range(3)))
        root = dr.minimum(root, mi.Color3f(levels[4], levels[5], levels[6]))
        return root * dr.abs(root)
