"""Importance sampling of pixels by their recent error."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.kernels.memory import Memory

ERROR_CELL = 16
"""The side of a cell in pixels, which a tile covers."""
INITIAL_ERROR = 0.05
"""High, so that every cell is soon sampled."""


class ErrorMap:
    """Running means of the error and the object's coverage, cell by cell."""

    def __init__(self, size: Tensor) -> None:
        self.columns, rows = (size + ERROR_CELL - 1) // ERROR_CELL
        counts = self.columns * rows
        self.first = counts.cumsum(0) - counts
        self.view = torch.repeat_interleave(counts)
        within = torch.arange(len(self.view), device=size.device) - self.first[self.view]
        self.corner = torch.stack([within % self.columns[self.view], within // self.columns[self.view]]) * ERROR_CELL
        self.error = torch.full((len(self.view),), INITIAL_ERROR, device=size.device)
        self.coverage = torch.ones_like(self.error)
        self.sums = self.error.new_zeros(len(self.error), 4)
        """Of the error, the coverage and the pixels since the last `update`."""

    def state(self) -> dict[str, Tensor]:
        return {"error": self.error, "coverage": self.coverage}

    def draw(self, count: int, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Stratified views, N, and pixels, 2×N, with cells chosen in proportion to `weights`."""
        total = weights.double().cumsum(0)
        spread = (torch.arange(count, device=total.device) + torch.rand(count, device=total.device)) / count
        cell = torch.searchsorted(total, spread * total[-1]).clamp(max=len(total) - 1)
        return self.view[cell], self.corner[:, cell] + torch.randint(ERROR_CELL, (2, count), device=total.device)

    def cell_of(self, view: int, pixel: Tensor) -> Tensor:
        return self.first[view] + pixel[1] // ERROR_CELL * self.columns[view] + pixel[0] // ERROR_CELL

    def update(self, inertia: float) -> float:
        """Blend in what was recorded, and return its mean error. The past weighs as much as `inertia` pixels."""
        sums = self.sums
        cells = sums[:, 2].nonzero().flatten()
        error, coverage, count, _ = sums[cells].T
        for running, total in (self.error, error), (self.coverage, coverage):
            running[cells] = (running[cells] * inertia + total.nan_to_num(0, 0, 0)) / (inertia + count)
        sums[cells] = 0
        return (error.sum() / count.sum().clamp(min=1)).item()


class ErrorRecorder:
    """Adds to an error map from a kernel."""

    def __init__(self, errors: ErrorMap, memory: Memory) -> None:
        self._layout = memory.share(torch.stack([errors.first, errors.columns], 1).int())
        self._sums = memory.share(errors.sums)

    def record(self, view: mi.UInt32, pixel: mi.Point2i, error: mi.Float, coverage: mi.Float, valid: mi.Bool) -> None:
        cell = self._layout[2 * view] + pixel.y // ERROR_CELL * self._layout[2 * view + 1] + pixel.x // ERROR_CELL
        self._sums.add(mi.ArrayXf(dr.detach(error), dr.detach(coverage), 1, 0), mi.UInt32(cell), valid)
