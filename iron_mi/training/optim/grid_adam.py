"""Adam for a grid's table that works only on the entries which a step gave a gradient."""

from __future__ import annotations

from typing import Any

import drjit as dr
import torch
from torch import Tensor

from iron_mi.fields.allocation import large_zeros
from iron_mi.fields.grid import FLAGS_PER_WORD, GridEncoding
from iron_mi.fields.spline_kernels import arrays_on, shared
from iron_mi.fields.stencil import BLOCK, COLUMNS
from iron_mi.kernels.memory import Memory, Shared

BETAS = 0.8, 0.95
"""Short memories, since an entry gets a gradient only now and then."""
GRADIENT_CLIP = 2.0
"""In an entry's RMS gradients. One misplaced highlight would otherwise dent the surface."""
EPSILON = 0.3
"""In typical gradients, so that an entry which a step barely touched barely moves."""
TYPICAL_UPDATE = 0.3
"""The share of the typical gradient that each round replaces."""
SAMPLED_BLOCKS = 16, 256
"""So many of each so many blocks measure the typical gradient. All of them would contend for one sum."""


class GridAdam:
    def __init__(self, grid: GridEncoding) -> None:
        table, device, memory = grid.table, grid.table.device, Memory()
        self.grid, self.jit, levels = grid, arrays_on(device), len(grid.resolutions)
        gradient, touched = grid.sparse_gradient()
        self._words = shared(touched.view(torch.int64))
        """The flags, to search several at once."""
        self.moments = large_zeros((table.numel() // BLOCK, 2, BLOCK), device)
        """The mean and the mean square of the gradient, side by side so that they share a cache line."""
        self.typical = table.new_zeros(levels, grid.features)
        """The mean magnitude of the non-zero gradients, for each level and feature."""
        parts = table, gradient, self.moments, touched, grid.layout
        self._table, self._gradient, self._moments, self._touched, self._layout = map(memory.share, parts)
        self._settings, self._totals = (memory.share(table.new_zeros(levels, rows, BLOCK)) for rows in (3, 2))
        self._update = memory.replayed(self._update_blocks)

    def state(self) -> dict[str, Tensor]:
        return {"moments": self.moments, "typical": self.typical}

    def set(
        self, rates: Tensor | float, weight_decays: Tensor | float = 0.0, epsilon: Tensor | float = EPSILON
    ) -> None:
        """Learning rates, weight decays and ε, for each level and feature.

        Weight decay is decoupled, as in AdamW, and acts only on entries that have a gradient. `epsilon` is in typical
        gradients: below it, steps are proportional to the gradient.
        """
        settings = self._settings.tensor.view(len(self.typical), 3, -1, self.grid.features)
        for row, values in enumerate((rates, weight_decays, torch.as_tensor(epsilon).to(self.typical) * self.typical)):
            settings[:, row] = torch.as_tensor(values).to(settings).expand_as(self.typical)[:, None]

    def stop(self, entries: Tensor) -> None:
        """Reset the momentum of entries that were changed from outside. The scale of their gradients still holds."""
        self.moments[:, 0].masked_fill_(entries.view(-1, BLOCK), 0)

    def step(self) -> None:
        """Update, and clear the gradient."""
        jit, words = self.jit, dr.compress(self._words != 0)
        if dr.width(words):
            lane = dr.arange(jit.UInt32, dr.width(words) * FLAGS_PER_WORD)
            blocks = dr.gather(jit.UInt32, words, lane // FLAGS_PER_WORD) * FLAGS_PER_WORD + lane % FLAGS_PER_WORD
            dr.schedule(blocks)
            blocks = dr.gather(jit.UInt32, blocks, dr.compress(dr.gather(jit.Bool, self._touched.values, blocks)))
            dr.eval(blocks)
            self._update(blocks)

    def update_typical(self) -> None:
        """Bring `typical` up to date with the steps since the last call."""
        totals = self._totals.tensor
        magnitude, count = totals.view(len(self.typical), 2, -1, self.grid.features).sum(2).unbind(1)
        share = torch.where(self.typical > 0, TYPICAL_UPDATE, 1) * (count > 0)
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
        limit = GRADIENT_CLIP * (dr.sqrt(second) + epsilon)
        clipped = dr.select(epsilon > 0, dr.clip(slope, -limit, limit), 0)
        first = dr.select(moves, dr.lerp(clipped, first, BETAS[0]), first)
        second = dr.select(moves, dr.lerp(clipped * clipped, second, BETAS[1]), second)
        weight -= dr.select(moves, rate * (first / (dr.sqrt(second) + epsilon + 1e-15) + decay * weight), 0)
        # Each lane touches only its own block, so reading one view while writing another is safe.
        for value, (target, index) in zip(
            (weight, first, second, dr.zeros(jit.ArrayXf, (BLOCK, width))), places, strict=True
        ):
            dr.scatter(target.target, value, index, mode=dr.ReduceMode.Permute)
        dr.scatter(self._touched.target, False, blocks, mode=dr.ReduceMode.Permute)
        run, period = SAMPLED_BLOCKS
        sampled = (dr.arange(jit.UInt32, width) % period < run) | (level == 0)
        for part, values in enumerate((dr.abs(slope), dr.select(moves, 1.0, 0.0))):
            self._totals.add(values, 2 * level + part, sampled)
