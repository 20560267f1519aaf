"""From a lattice of samples to pixels."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor


def filter_matrix(profile: Callable[[Tensor], Tensor], pixels: int, margin: int, subsamples: int) -> Tensor:
    """Weights from the samples along a tile's side, margins included, to its `pixels` pixels."""
    samples = (torch.arange((pixels + 2 * margin) * subsamples) + 0.5) / subsamples - margin
    weights = profile(samples - (torch.arange(pixels)[:, None] + 0.5))
    return weights / weights.sum(1, keepdim=True)


def gaussian(deviation: float | Tensor) -> Callable[[Tensor], Tensor]:
    return lambda distance: (-0.5 * (distance / deviation).square()).exp()


def develop(samples: Tensor, matrix: Tensor) -> Tensor:
    """C×(T·S·S) samples to C×T×P×P pixels."""
    matrix, side = matrix.to(samples.device), matrix.shape[1]
    return matrix @ (samples.view(len(samples), -1, side, side) @ matrix.T)
