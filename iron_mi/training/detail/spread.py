"""How much relief and roughness vary round each place, beyond what the grids hold. It is the detail's prior there.

No one value suits both embossing and plain paint. So it is the one that makes the photographs likeliest (empirical
Bayes), by MacKay's update: the squares of what was found, over the number of unknowns that the photographs determine.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import torch

from iron_mi.fields.sparse import NodeIndex
from iron_mi.fields.spline_kernels import finish
from iron_mi.kernels.memory import Shared, packet
from iron_mi.training.detail.solve import DEVIATIONS, Solution

LIMITS = 0.03, 1.5
"""In `DEVIATIONS`."""
POOLING = 2.0
"""In unknowns, the weight at each place of the whole surface's value."""


class Spread:
    def __init__(self, index: NodeIndex, device: torch.device) -> None:
        self.index, self.sums = index, Shared(torch.zeros(index.size, 4, device=device))
        self.table = Shared(torch.ones(index.size, 2, device=device))
        """For relief and for roughness."""

    def read(self, points: mi.Point3f) -> mi.Vector3f:
        """The factors on `DEVIATIONS`."""

        def row_of(row: mi.UInt32, exists: mi.Bool) -> list[mi.Float]:
            return list(packet(self.table.values, row, 2, exists))

        relief, roughness = self.index.interpolate(row_of, points, True)[0]
        return dr.maximum(mi.Vector3f(relief, relief, roughness), LIMITS[0])

    def add(self, points: mi.Point3f, solution: Solution) -> None:
        squares, known = dr.square(solution.others / mi.Vector3f(DEVIATIONS)), solution.determined
        terms = mi.ArrayXf(squares.x + squares.y, squares.z, known.x + known.y, known.z)
        for row, weight, exists in self.index.corners(points, True):
            self.sums.add(dr.select(dr.isfinite(terms), terms, 0) * mi.Float(weight), mi.UInt32(row), exists)
        finish()

    def update(self) -> None:
        """From all that was added since the last time."""
        squares, known = self.sums.tensor.clamp(min=0).split(2, 1)
        usual = squares.sum(0) / known.sum(0).clamp(min=1e-6)
        self.table.tensor.copy_(((squares + POOLING * usual) / (known + POOLING)).sqrt().clamp(*LIMITS))
        self.sums.tensor.zero_()
