"""Adam for a grid's table that works only on the entries which a step gave a gradient."""

from __future__ import annotations

from collections.abc import Sequence

import drjit as dr
import torch
from torch import Tensor

from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.spline_kernels import arrays_on, finish, shared

BETAS = 0.8, 0.99
FLOOR = 0.3
"""ε, as a share of the level's typical gradient: an entry that a step barely touched barely moves."""


class GridAdam:
    def __init__(self, grid: GridEncoding) -> None:
        self.grid = grid
        grid.accumulates_in_place = True
        grid.table.grad = self.gradient = torch.zeros_like(grid.table)
        self.mean, self.variance = torch.zeros_like(grid.table), torch.zeros_like(grid.table)
        self.typical = grid.table.new_zeros(len(grid.resolutions))
        """The mean magnitude of each level's non-zero gradients."""

    def state(self) -> dict[str, Tensor]:
        return {"mean": self.mean, "variance": self.variance, "typical": self.typical}

    def step(self, rates: Sequence[float]) -> None:
        """Update with a rate for each level, and clear the gradient."""
        grid, jit = self.grid, arrays_on(self.grid.table.device)
        rows = grid.starts[grid.active]
        table, mean, variance = (tensor[:rows] for tensor in (grid.table, self.mean, self.variance))
        by_level = shared(torch.stack([table.new_tensor(rates), self.typical], 1))
        gradient = shared(self.gradient[:rows])
        # Each lane touches only its own entry, so reading one view while writing another is safe.
        sources = [shared(tensor) for tensor in (table, mean, variance)]
        targets = [shared(tensor) for tensor in (table, mean, variance, self.gradient[:rows])]
        totals = dr.zeros(jit.Float, 2 * len(rates))
        entry = dr.arange(jit.UInt32, rows * grid.features)

        def update(totals: object, targets: list[object]) -> tuple[object, ...]:
            level = jit.UInt32(0)
            for start in grid.starts[1:-1]:
                level += jit.UInt32(entry >= start * grid.features)
            rate, typical = (dr.gather(jit.Float, by_level, level * 2 + i) for i in range(2))
            weight, first, second = (dr.gather(jit.Float, source, entry) for source in sources)
            slope = dr.select(dr.isfinite(gradient), gradient, 0)
            first = dr.lerp(slope, first, BETAS[0])
            second = dr.lerp(slope * slope, second, BETAS[1])
            weight -= rate * first / (dr.sqrt(second) + FLOOR * typical + 1e-15)
            for target, value in zip(targets, (weight, first, second, 0), strict=True):
                dr.scatter(target, value, entry)
            surveyed = entry % 16 == 0
            dr.scatter_add(totals, jit.Array2f(dr.abs(slope), 1), level, surveyed)
            return totals, targets

        touched = dr.reinterpret_array(jit.UInt32, gradient) != 0  # as bits, so that NaN is cleared too
        totals, targets = dr.if_stmt((totals, targets), touched, update, lambda *state: state)
        finish(totals, targets)
        magnitude, count = torch.from_dlpack(totals).view(-1, 2).T
        self.typical.lerp_(magnitude / count.clamp(min=1), 0.1 * (count > 0))
