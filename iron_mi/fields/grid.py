"""A multi-resolution B-spline grid over [-1, 1]³, or over a square, as a torch module."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from iron_mi.fields import spline_kernels as kernels
from iron_mi.fields.allocation import large_zeros
from iron_mi.fields.stencil import AXES, BLOCK, VALUE, Order, Splines

FLAGS_PER_WORD = 8
PRIVATE_SCATTER_LIMIT = 1 << 19
"""Levels that end within this many floats are accumulated per thread, and the rest atomically."""

# Strides in these proportions (powers of the plastic number) keep colliding nodes far apart.
HASH_PROPORTIONS = 0.7548776662, 0.5698402910


class GridEncoding(nn.Module):
    """Features at several resolutions: linear (degree 1), or with a continuous gradient (degree 2).

    Only the first `active` levels are read, which is how a fit goes from coarse to fine.
    """

    layout: Tensor

    def __init__(
        self, resolutions: Sequence[int], features: int, degree: int, max_rows: Sequence[int], dimensions: int = 3,
        in_cells: bool = False,
    ) -> None:  # fmt: skip
        """A level with more nodes than its `max_rows`, a power of two, is hashed into that many.

        With `in_cells`, `total` takes each level's values as multiples of its cell.
        """
        super().__init__()
        self.resolutions, self.features, self.degree = tuple(resolutions), features, degree
        self.dimensions, self.in_cells = dimensions, in_cells
        self.active = len(resolutions)
        self.touched: Tensor | None = None
        """See `sparse_gradient`."""
        self.starts = [0]
        layout = []
        for resolution, limit in zip(resolutions, max_rows, strict=True):
            side = resolution + degree
            if side**dimensions <= limit:
                addressing = [side, side * side, -1]
            else:
                addressing = [*(int(limit * share) | 1 for share in HASH_PROPORTIONS), limit - 1]
            layout.append([resolution, self.starts[-1], *addressing])
            self.starts.append(self.starts[-1] + min(-(-(side**dimensions) // 16) * 16, limit))  # whole cache lines
        self.register_buffer("layout", torch.tensor(layout, dtype=torch.int32), persistent=False)
        self.table = nn.Parameter(torch.zeros(self.starts[-1], features))

    def sparse_gradient(self) -> tuple[Tensor, Tensor]:
        """`table.grad`, and a flag for each `BLOCK` of its floats that a gradient has reached.

        From the first call on, gradients are added in place, which spares a dense temporary.
        """
        table, device = self.table, self.table.device
        if self.touched is None or table.grad is None:
            table.data = large_zeros(table.shape, device).copy_(table.data)
            table.grad = large_zeros(table.shape, device)
            words = torch.zeros(-(-table.numel() // (BLOCK * FLAGS_PER_WORD)), dtype=torch.int64, device=device)
            self.touched = words.view(torch.bool)
        return table.grad, self.touched

    def read_levels(self, count: int) -> None:
        """Leave out all but the coarsest `count`."""
        self.active = count

    def splines(self, first: int, last: int) -> Splines:
        layout = kernels.shared(self.layout[first:last].clone())
        return Splines(kernels.arrays_on(self.table.device), self.degree, self.features, layout)

    def total(self, points: Tensor, orders: Sequence[Order] = (VALUE,)) -> Tensor:
        """Derivatives of the sum of the levels, D×F×N, in one kernel and without gradients."""
        splines = self.splines(0, self.active)._replace(in_cells=self.in_cells)
        return kernels.look_up_sum(splines, self.table, points.detach().contiguous(), list(orders))

    def summed(self, points: Tensor) -> Tensor:
        """The sum of the levels, F×N."""
        return self(points).sum(1) if torch.is_grad_enabled() else self.total(points)[0]

    def rows(self, level: int, nodes: Tensor) -> Tensor:
        """The table's rows for 3×N integer nodes of a level."""
        _, first, step_y, step_z, mask = self.layout[level].tolist()
        return first + (nodes[0] + nodes[1] * step_y + nodes[2] * step_z & mask)

    @torch.no_grad()
    def approach(self, points: Tensor, values: Tensor, features: slice, finest: int, coarsest: int = 0) -> None:
        """Bring a linear grid's sum near `values` at `points`, with the levels of `coarsest` to `finest` cells."""
        corners = torch.cartesian_prod(*[torch.arange(2, device=points.device)] * 3).T[..., None]
        for level, cells in enumerate(self.resolutions[: self.active]):
            if not coarsest <= cells <= finest:
                continue
            position = (points.clamp(-1, 0.999999) + 1) * (cells / 2)
            nodes = position.long()[:, None] + corners
            rows, weights = self.rows(level, nodes).flatten(), (1 - (nodes - position[:, None]).abs()).prod(0)
            for _ in range(3):  # weighted means blur, which each round partly undoes
                missing = (values - self.summed(points)[features])[:, None] * weights
                sums = missing.new_zeros(self.starts[level + 1], len(values) + 1)
                sums.index_add_(0, rows, torch.cat([missing, weights[None]]).flatten(1).T)
                self.table[: len(sums), features] += sums[:, :-1] / (sums[:, -1:] + 0.5)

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
        in_place = grid.touched is not None and grid.table.grad is not None
        gradient = grid.table.grad if in_place else torch.zeros_like(grid.table)
        levels = seed.shape[2]
        small = sum(end * grid.features <= PRIVATE_SCATTER_LIMIT for end in grid.starts[1 : levels + 1])
        for first, last, private in (0, small, True), (small, levels, False):
            if first < last:
                target, part = gradient[: grid.starts[last]], seed[:, :, first:last]
                splines, touched = grid.splines(first, last), grid.touched if in_place else None
                kernels.accumulate(splines, target, points, orders, part, private=private, touched=touched)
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
