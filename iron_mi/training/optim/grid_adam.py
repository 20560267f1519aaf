"""Adam for a grid's table that works only on the entries which a step gave a gradient."""

from __future__ import annotations

from typing import Any

import drjit as dr
import torch
from torch import Tensor

from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.spline_kernels import arrays_on, shared
from iron_mi.fields.stencil import BLOCK, COLUMNS
from iron_mi.kernels.memory import Memory, Shared, large_zeros
from iron_mi.training.tuning import descent as tuning

WORD = 8
"""Flags that are searched at once."""


class GridAdam:
    def __init__(self, grid: GridEncoding) -> None:
        table, device, memory = grid.table, grid.table.device, Memory()
        self.grid, self.jit, levels = grid, arrays_on(device), len(grid.resolutions)
        table.data = large_zeros(table.shape, device).copy_(table.data)
        table.grad = large_zeros(table.shape, device)
        words = torch.zeros(-(-table.numel() // (BLOCK * WORD)), dtype=torch.int64, device=device)
        grid.touched, self._words = words.view(torch.bool), shared(words)
        self.moments = large_zeros((table.numel() // BLOCK, 2, BLOCK), device)
        """The mean and the mean square of the gradient, side by side so that they share a cache line."""
        self.typical = table.new_zeros(levels, grid.features)
        """The mean magnitude of the non-zero gradients, for each level and feature."""
        parts = table, table.grad, self.moments, grid.touched, grid.layout
        self._table, self._gradient, self._moments, self._touched, self._layout = map(memory.share, parts)
        self._settings, self._totals = (memory.share(table.new_zeros(levels, rows, BLOCK)) for rows in (3, 2))
        self._update = memory.replayed(self._update_blocks)

    def state(self) -> dict[str, Tensor]:
        return {"moments": self.moments, "typical": self.typical}

    def set(
        self, rates: Tensor | float, decays: Tensor | float = 0.0, floor: Tensor | float = tuning.USUAL_FLOOR
    ) -> None:
        """For each level and feature.

        An entry that moves also shrinks by `decays` times its rate, so it stays away from zero only as far as
        its gradients keep agreeing. `floor` is ε in typical gradients: below it, steps go with the gradient.
        """
        settings = self._settings.tensor.view(len(self.typical), 3, -1, self.grid.features)
        for row, values in enumerate((rates, decays, torch.as_tensor(floor).to(self.typical) * self.typical)):
            settings[:, row] = torch.as_tensor(values).to(settings).expand_as(self.typical)[:, None]

    def step(self) -> None:
        """Update, and clear the gradient."""
        jit, words = self.jit, dr.compress(self._words != 0)
        if dr.width(words):
            lane = dr.arange(jit.UInt32, dr.width(words) * WORD)
            blocks = dr.gather(jit.UInt32, words, lane // WORD) * WORD + lane % WORD
            dr.schedule(blocks)
            blocks = dr.gather(jit.UInt32, blocks, dr.compress(dr.gather(jit.Bool, self._touched.values, blocks)))
            dr.eval(blocks)
            self._update(blocks)

    def take_stock(self) -> None:
        """Bring `typical` up to date with the steps since the last call."""
        totals = self._totals.tensor
        magnitude, count = totals.view(len(self.typical), 2, -1, self.grid.features).sum(2).unbind(1)
        share = torch.where(self.typical > 0, tuning.TYPICAL_UPDATE, 1) * (count > 0)
        self.typical.lerp_(magnitude / count.clamp(min=1), share)
        totals.zero_()

    def _update_blocks(self, blocks: Any) -> None:
        jit, width = self.jit, dr.width(blocks)
        row, later = jit.Int32(blocks * (BLOCK // self.grid.features)), range(1, len(self.typical))
        starts = (dr.gather(jit.Int32, self._layout.values, level * COLUMNS + 1) for level in later)
        level = sum((jit.UInt32(row >= start) for start in starts), blocks >> 31)

        def read(source: Shared, index: Any) -> Any:
            return dr.gather(jit.ArrayXf, source.values, index, shape=(BLOCK, width))

        rate, decay, epsilon = (read(self._settings, 3 * level + part) for part in range(3))
        places = (
            (self._table, blocks),
            (self._moments, 2 * blocks),
            (self._moments, 2 * blocks + 1),
            (self._gradient, blocks),
        )
        weight, first, second, gradient = (read(*place) for place in places)
        slope = dr.select(dr.isfinite(gradient), gradient, 0)
        moves = slope != 0
        limit = tuning.OUTLIER * (dr.sqrt(second) + epsilon)
        tamed = dr.select(epsilon > 0, dr.clip(slope, -limit, limit), 0)
        first = dr.select(moves, dr.lerp(tamed, first, tuning.BETAS[0]), first)
        second = dr.select(moves, dr.lerp(tamed * tamed, second, tuning.BETAS[1]), second)
        weight -= dr.select(moves, rate * (first / (dr.sqrt(second) + epsilon + 1e-15) + decay * weight), 0)
        # Each lane touches only its own block, so reading one view while writing another is safe.
        for value, (target, index) in zip(
            (weight, first, second, dr.zeros(jit.ArrayXf, (BLOCK, width))), places, strict=True
        ):
            dr.scatter(target.target, value, index, mode=dr.ReduceMode.Permute)
        dr.scatter(self._touched.target, False, blocks, mode=dr.ReduceMode.Permute)
        run, period = tuning.SAMPLED_BLOCKS
        surveyed = (dr.arange(jit.UInt32, width) % period < run) | (level == 0)
        for part, values in enumerate((dr.abs(slope), dr.select(moves, 1.0, 0.0))):
            self._totals.add(values, 2 * level + part, surveyed)
