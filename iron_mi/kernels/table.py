"""A grid's table in kernels: look-ups, and their gradients added to its `.grad`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import torch

from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.stencil import BLOCK, Order, Stencil, summed
from iron_mi.kernels.memory import Memory, plain

PRIVATE_FLOATS = 1 << 16
"""Threads would meet all the time in levels that end within this many floats, so each has a copy to add to."""


class _LookUp(NamedTuple):
    point: list[Any]
    orders: Sequence[Order]
    results: list[Any]
    active: Any


class Table:
    def __init__(self, grid: GridEncoding, memory: Memory, learns: bool = False) -> None:
        self.learns = learns
        if learns:  # first, since it may move the table
            self.gradient, self.touched = map(memory.share, grid.sparse_gradient())
        self.grid, self.values = grid, memory.share(grid.table)
        self.splines = grid.splines(0, len(grid.resolutions))._replace(in_cells=grid.in_cells)
        self.levels = memory.share(grid.layout.new_full((2,), grid.active))
        """How many are read, and how many learn."""
        memory.keep(self.splines.layout)
        self._tape: list[_LookUp] | None = None

    def open(self, read: int, learning: int) -> None:
        self.levels.tensor.copy_(torch.tensor([read, min(read, learning)]))

    def read(self, point: Any, orders: Sequence[Order], active: Any, slopes: Sequence[Order] = ()) -> list[Any]:
        """Derivatives of the levels' sum. While tracked, `orders` have gradients to the table, and `slopes` never."""
        point, active = [plain(axis) for axis in point], plain(mi.Bool(active))
        levels = plain(mi.UInt32(self.levels[0]))
        found = summed(self.splines, self.values.values, levels, point, [*orders, *slopes], active)
        results = [(mi.Float if self.grid.features == 1 else mi.ArrayXf)(part) for part in found]
        if self._tape is not None:
            dr.enable_grad(results[: len(orders)])
            if dr.grad_enabled(results):
                self._tape.append(_LookUp(point, orders, results[: len(orders)], active))
        return results

    def track(self) -> None:
        self._tape = []

    def flush(self) -> None:
        """After a backward pass, add what reached the look-ups since `track` to the table's gradient."""
        tape, self._tape, jit = self._tape or [], None, self.splines.jit
        ends = [end * self.grid.features for end in self.grid.starts]
        small = sum(end <= PRIVATE_FLOATS for end in ends[1:]) * (self.values.tensor.device.type == "cpu")
        self._private = dr.zeros(jit.Float, PRIVATE_FLOATS)
        for look_up in tape:
            seeds = [plain(dr.grad(result)) for result in look_up.results]
            dr.schedule(seeds)
            learning = plain(mi.UInt32(self.levels[1]))
            if small:
                self._scatter(look_up, seeds, 0, dr.minimum(learning, small), private=True)
            if small < len(self.grid.resolutions):
                self._scatter(look_up, seeds, small, learning, private=False)
        self._private_floats = ends[small] * bool(tape)

    def merge(self) -> None:
        """Finish `flush`. Apart from it, so that the scatters of all tables share a kernel."""
        if self._private_floats:
            jit = self.splines.jit
            block = dr.arange(jit.UInt32, self._private_floats // BLOCK)
            sums = dr.gather(jit.ArrayXf, self._private, block, shape=(BLOCK, dr.width(block)))
            reached = dr.any(sums != 0, axis=0)
            self.gradient.add(sums, block, reached)
            dr.scatter(self.touched.target, True, block, reached, mode=dr.ReduceMode.Permute)
        del self._private

    def _scatter(self, look_up: _LookUp, seeds: list[Any], first: int, last: Any, private: bool) -> None:
        def add_level(level: Any) -> tuple[Any]:
            stencil = Stencil(self.splines, level, look_up.point)
            if private:
                stencil.add(self._private, look_up.orders, seeds, dr.ReduceMode.Expand)
            else:
                stencil.add(self.gradient.target, look_up.orders, seeds, self.gradient.adding, self.touched.target)
            return (level + 1,)

        start = dr.full(self.splines.jit.UInt32, first, dr.width(look_up.point))
        dr.while_loop((start,), lambda level: (level < last) & look_up.active, add_level, mode="symbolic")
