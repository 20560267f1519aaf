"""The finest level of the materials. It has the photographs' resolution, and nodes only along the surface."""

from __future__ import annotations

from typing import Any

import drjit as dr
import torch
from torch import Tensor, nn

from iron_mi.fields.sparse import WORDS, NodeIndex, NodeSet, blocks_across
from iron_mi.fields.spline_kernels import arrays_on, finish, shared

STEPS = (1 / 32,) * 4 + (1 / 4,) + (1 / 128,) * 3
"""For each feature of the material grid: 3% of a usual colour, room to turn to metal, and half a degree."""


class DetailReader:
    def __init__(self, detail: Detail) -> None:
        self.jit, self.index = arrays_on(detail.codes.device), NodeIndex(detail.nodes)
        self.words = shared(detail.codes.view(torch.int32))
        self.arrays = [*self.index.arrays, self.words]

    def read(self, point: Any, active: Any = True) -> list[Any]:
        """What it adds to each feature. That fades out a cell or two from the surface that it was made for."""

        def codes(row: Any, exists: Any) -> list[Any]:
            words = dr.gather(self.jit.Array2i, self.words, row, exists)
            return [self.jit.Float(word << bits >> 24) for word in words for bits in (24, 16, 8, 0)]

        means, coverage = self.index.interpolate(codes, point, active)
        return [mean * (coverage * step) for mean, step in zip(means, STEPS, strict=True)]


class Detail(nn.Module):
    """It is solved for directly, so it has no weights and passes no gradient."""

    blocks: Tensor
    bits: Tensor
    codes: Tensor
    """A row for each node, in `STEPS`."""

    def __init__(self, cells: int, blocks: int, nodes: int) -> None:
        super().__init__()
        self.cells = cells
        self.register_buffer("blocks", torch.zeros(blocks, dtype=torch.int32))
        self.register_buffer("bits", torch.zeros(blocks, WORDS, dtype=torch.int32))
        self.register_buffer("codes", torch.zeros(nodes, len(STEPS), dtype=torch.int8))
        self._reader: tuple[object, DetailReader] | None = None

    @classmethod
    def of(cls, nodes: NodeSet, codes: Tensor) -> Detail:
        detail = cls(nodes.cells, 0, 0)
        detail.blocks, detail.bits, detail.codes = nodes.blocks, nodes.bits, codes
        return detail

    @staticmethod
    def encode(features: Tensor) -> Tensor:
        """From 8×N features to N rows of codes."""
        return (features.T / features.new_tensor(STEPS)).nan_to_num().round().clamp(-127, 127).to(torch.int8)

    @property
    def nodes(self) -> NodeSet:
        return NodeSet(self.cells, self.blocks, self.bits)

    def check(self) -> None:
        """Raises ValueError unless a kernel would stay within the tensors."""
        ends = self.blocks.new_tensor([[-1], [blocks_across(self.cells) ** 3]]).long()
        if not (torch.cat([ends[0], self.blocks, ends[1]]).diff() > 0).all():
            raise ValueError("the blocks of its detail are out of order")
        if self.nodes.counts().sum() != len(self.codes):
            raise ValueError("the codes of its detail do not match its bits")

    def reader(self) -> DetailReader:
        state = [(buffer.data_ptr(), buffer._version) for buffer in self.buffers()]
        if self._reader is None or self._reader[0] != state:
            self._reader = state, DetailReader(self)
        return self._reader[1]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_reader": None}

    def forward(self, points: Tensor) -> Tensor:
        """8×N."""
        features = self.reader().read([shared(row.clone()) for row in points.detach()])
        finish(features)
        return torch.stack([torch.from_dlpack(feature) for feature in features])
