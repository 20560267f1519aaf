"""Points that a fit gathers as it goes."""

from __future__ import annotations

import torch
from torch import Tensor, nn


class Cloud(nn.Module):
    """Of a fixed size, so that a checkpoint fits whatever was found."""

    store: Tensor

    def __init__(self, capacity: int) -> None:
        super().__init__()
        self.register_buffer("store", torch.zeros(3, capacity))

    @property
    def points(self) -> Tensor:
        """3×N."""
        return self.store[:, self.store.any(0)]

    def add(self, points: Tensor) -> None:
        """What does not fit is left out at random."""
        points = torch.cat([self.points, points], 1)
        points = points[:, torch.randperm(points.shape[1], device=points.device)[: self.store.shape[1]]]
        self.store[:, : points.shape[1]] = points
