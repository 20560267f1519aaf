"""A multi-resolution B-spline grid over [-1, 1]³ as a torch module."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from iron_mi.fields import spline_kernels as kernels
from iron_mi.fields.spline_kernels import AXES, VALUE, Order, Splines

PRIVATE_SCATTER_LIMIT = 1 << 19
"""Levels that end within this many floats are accumulated per thread, and the rest atomically."""

# Strides in these proportions (powers of the plastic number) keep colliding nodes far apart.
HASH_PROPORTIONS = 0.7548776662, 0.5698402910


class GridEncoding(nn.Module):
    """Features at several resolutions: linear (degree 1), or with a continuous gradient (degree 2).

    Only the first `active` levels are read, which is how a fit goes from coarse to fine.
    """

    layout: Tensor

    def __init__(self, resolutions: Sequence[int], features: int, degree: int, max_rows: Sequence[int]) -> None:
        """A level with more nodes than its `max_rows`, a power of two, is hashed into that many."""
        super().__init__()
        self.resolutions, self.features, self.degree = tuple(resolutions), features, degree
        self.active = len(resolutions)
        self.accumulates_in_place = False
        """Add to `table.grad` directly, sparing a dense temporary. For optimisers that clear it."""
        self.starts = [0]
        layout = []
        for resolution, limit in zip(resolutions, max_rows, strict=True):
            side = resolution + degree
            if side**3 <= limit:
                addressing = [side, side * side, -1]
            else:
                addressing = [*(int(limit * share) | 1 for share in HASH_PROPORTIONS), limit - 1]
            layout.append([resolution, self.starts[-1], *addressing])
            self.starts.append(self.starts[-1] + min(-(-(side**3) // 16) * 16, limit))  # whole cache lines
        self.register_buffer("layout", torch.tensor(layout, dtype=torch.int32), persistent=False)
        self.table = nn.Parameter(torch.zeros(self.starts[-1], features))

    def splines(self, first: int, last: int) -> Splines:
        return Splines(self.degree, self.features, self.layout[first:last].clone())

    def forward(self, points: Tensor) -> Tensor:
        """Features, F×L×N, differentiable in the table and the points."""
        return self.follow(_LookUp.apply(self.table, points.detach().contiguous(), self, [VALUE]), points)[0]

    def jet(self, points: Tensor) -> Tensor:
        """Features and their three spatial derivatives, 4×F×L×N, differentiable in the table alone."""
        return _LookUp.apply(self.table, points.detach().contiguous(), self, [VALUE, *AXES])

    def follow(self, jet: Tensor, points: Tensor) -> Tensor:
        """Make a jet differentiable in `points`, which lie where it was taken.

        This lets a point depend on the jet taken at it, with one scatter for both uses.
        """
        return _Follow.apply(jet, points, self) if points.requires_grad else jet


class _LookUp(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, points: Tensor, grid: GridEncoding, orders: list[Order]) -> Tensor:
        ctx.call = points, grid, orders
        return kernels.look_up(grid.splines(0, grid.active), table, points, orders)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, None, None, None]:  # type: ignore[override]
        points, grid, orders = ctx.call
        in_place = grid.accumulates_in_place and grid.table.grad is not None
        gradient = grid.table.grad if in_place else torch.zeros_like(grid.table)
        levels = seed.shape[2]
        small = sum(end * grid.features <= PRIVATE_SCATTER_LIMIT for end in grid.starts[1 : levels + 1])
        for first, last, private in (0, small, True), (small, levels, False):
            if first < last:
                target, part = gradient[: grid.starts[last]], seed[:, :, first:last]
                kernels.accumulate(grid.splines(first, last), target, points, orders, part, private=private)
        return None if in_place else gradient, None, None, None


class _Follow(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, jet: Tensor, points: Tensor, grid: GridEncoding) -> Tensor:
        ctx.call = points.detach().contiguous(), grid
        return jet.view_as(jet)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, Tensor, None]:  # type: ignore[override]
        points, grid = ctx.call
        orders = [VALUE, *AXES][: len(seed)]
        return seed, kernels.pull_back(grid.splines(0, seed.shape[2]), grid.table, points, orders, seed), None
