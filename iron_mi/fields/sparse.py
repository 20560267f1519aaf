"""Some nodes of a fine lattice over [-1, 1]³, each with a row of its own, and no memory for the others.

Space is cut into blocks of 16³ nodes. A block that holds any has a bit for each, and a node's row is the number of set
bits before its own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import drjit as dr
import numpy as np
import torch
from torch import Tensor

from iron_mi.fields.spline_kernels import shared

SIDE, WORD = 16, 32
WORDS = SIDE**3 // WORD
"""Of a block."""
BLOCKS_AT_ONCE, KEYS_AT_ONCE = 256, 1 << 20
FULL_WEIGHT = 0.5
"""Where the nodes that exist have this share of the trilinear weights, they stand for those that do not."""


def blocks_across(cells: int) -> int:
    return cells // SIDE + 1


def keys_of(nodes: Tensor, cells: int) -> Tensor:
    """Numbers for 3×N integer nodes, in the order of their rows."""
    (x, y, z), (i, j, k), across = nodes // SIDE, nodes % SIDE, blocks_across(cells)
    return ((z * across + y) * across + x) * SIDE**3 + (k * SIDE + j) * SIDE + i


def nodes_of(keys: Tensor, cells: int) -> Tensor:
    """The inverse of `keys_of`."""

    def digits(number: Tensor, base: int) -> Tensor:
        return torch.stack([number % base, number // base % base, number // base**2])

    return digits(keys // SIDE**3, blocks_across(cells)) * SIDE + digits(keys % SIDE**3, SIDE)


def place_of(keys: Tensor, cells: int) -> Tensor:
    """3×N."""
    return nodes_of(keys, cells) * (2 / cells) - 1


class NodeSet(NamedTuple):
    cells: int
    blocks: Tensor
    """K ascending numbers."""
    bits: Tensor
    """K×`WORDS`, lowest bit first."""

    @classmethod
    def of(cls, keys: Tensor, cells: int) -> NodeSet:
        """`keys` ascend, and are distinct."""
        parts = keys.split(KEYS_AT_ONCE)
        blocks = torch.cat([(part // SIDE**3).unique_consecutive() for part in parts]).unique_consecutive()
        bits = keys.new_zeros(len(blocks) * WORDS)
        for part in parts:
            block = torch.searchsorted(blocks, part // SIDE**3)
            bits.index_add_(0, block * WORDS + part % SIDE**3 // WORD, 1 << part % WORD)
        return cls(cells, blocks.int(), bits.int().view(-1, WORDS))

    def counts(self) -> Tensor:
        """Of each word's nodes."""
        counts = np.bitwise_count(self.bits.cpu().numpy().view(np.uint32))
        return torch.from_numpy(counts).to(self.bits.device).flatten().long()

    def places(self) -> Iterator[Tensor]:
        """3×N at a time, in the order of the rows."""
        shifts = torch.arange(WORD, dtype=torch.int32, device=self.bits.device)
        for blocks, bits in zip(self.blocks.split(BLOCKS_AT_ONCE), self.bits.split(BLOCKS_AT_ONCE), strict=True):
            block, within = (bits[..., None] >> shifts & 1).flatten(1).nonzero().T
            yield place_of(blocks.long()[block] * SIDE**3 + within, self.cells)


class NodeIndex:
    """Finds the rows of a `NodeSet` in a kernel."""

    def __init__(self, nodes: NodeSet) -> None:
        counts, across = nodes.counts(), blocks_across(nodes.cells)
        pages = nodes.blocks.new_zeros(across**3)
        pages[nodes.blocks.long()] = torch.arange(1, len(nodes.blocks) + 1, dtype=torch.int32, device=pages.device)
        words = torch.stack([nodes.bits.flatten(), (counts.cumsum(0) - counts).int()], 1)
        words = torch.nn.functional.pad(words, (0, 0, WORDS, 0))  # page 0 is empty
        self.arrays = [shared(part) for part in (pages, words, pages.new_tensor([nodes.cells, across]))]
        self.size = int(counts.sum())

    def corners(self, point: Any, active: Any) -> Iterator[tuple[Any, Any, Any]]:
        """For each node round a point: its row, its trilinear weight, and whether it exists. All without gradients."""
        pages, words, sizes = self.arrays
        jit = dr.cuda if dr.backend_v(pages) == dr.JitBackend.CUDA else dr.llvm
        cells, across = (jit.UInt32(dr.gather(jit.Int32, sizes, index)) for index in range(2))
        sides = []
        for axis, coordinate in enumerate(point):
            inside = dr.select(coordinate > -1, dr.minimum(coordinate, 0.999999), -1)  # NaN too
            position = (jit.Float(dr.detach(inside)) + 1) * jit.Float(cells) / 2
            low, stride = jit.UInt32(position), (1, across, across * across)[axis]
            share = position - jit.Float(low)
            ends = (low, 1 - share), (low + 1, share)
            sides.append([(node // SIDE * stride, node % SIDE * SIDE**axis, weight) for node, weight in ends])
        active = jit.Bool(dr.detach(active))
        for (a, i, u), (b, j, v), (c, k, w) in product(*sides):
            page, within = jit.UInt32(dr.gather(jit.Int32, pages, a + b + c, active)), i + j + k
            bits, before = map(jit.UInt32, dr.gather(jit.Array2i, words, page * WORDS + within // WORD, active))
            bit = jit.UInt32(1) << within % WORD
            exists = bits & bit != 0
            yield before + dr.popcnt(bits & bit - 1), dr.select(exists, u * v * w, 0), exists

    def interpolate(self, read: Callable[[Any, Any], list[Any]], point: Any, active: Any) -> tuple[list[Any], Any]:
        """The mean of `read(row, exists)` over the nodes round a point, and from 0 to 1 how fully they cover it."""
        sums: list[Any] = []
        for row, weight, exists in self.corners(point, active):
            terms = [*read(row, exists), 1]
            sums = [dr.fma(weight, term, total) for term, total in zip(terms, sums or [0] * len(terms), strict=True)]
        *totals, weight = sums
        return [total / dr.maximum(weight, 1e-12) for total in totals], dr.minimum(weight / FULL_WEIGHT, 1)
