"""A photograph, high-pass filtered and normalised in contrast, so that faint textures match too."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter, uniform_filter
from torch import Tensor

SHADING_PIXELS, CONTRAST_PIXELS = 7, 7
"""What varies more slowly than the first is shading. Contrast is measured in a square as wide as the second."""
FAINTEST = 0.33, 0.5
"""In steps of an 8-bit file: the contrast that counts for nothing, and fully. The banding of smooth shading has 0.3,
and would match at the centre of curvature."""
HALO, HALO_PIXELS = 0.5, 15
"""Within a square this wide, contrast counts as at least this share of the strongest. Otherwise an edge would ring."""
STRUCTURE_PIXELS, MIN_ISOTROPY = 15, 0.3
"""The window of the structure tensor, and the least ratio of its eigenvalues."""


UNIT = 32
"""What a value of one is stored as."""


class Texture(NamedTuple):
    values: Tensor
    """H×W, with a mean square of `UNIT`² where there is any texture."""
    isotropic: Tensor
    """H×W: where it changes in every direction. A line has the aperture problem, and may be a silhouette."""

    def to(self, device: torch.device) -> Texture:
        return Texture(self.values.to(device), self.isotropic.to(device))

    def packed(self) -> Tensor:
        """Each value with those to its right, below and diagonally, as the bytes of one word."""
        padded = torch.nn.functional.pad(self.values, (0, 1, 0, 1))
        corners = padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1], padded[1:, 1:]
        return torch.stack(corners, 2).view(torch.int32)


def _is_isotropic(detail: np.ndarray) -> np.ndarray:
    """By the ratio of the structure tensor's eigenvalues."""
    down, across = np.gradient(detail)
    total, stretch, shear = (
        uniform_filter(part, STRUCTURE_PIXELS) for part in (across**2 + down**2, across**2 - down**2, 2 * across * down)
    )
    return np.hypot(stretch, shear) < total * (1 - MIN_ISOTROPY) / (1 + MIN_ISOTROPY)


def texture_of(image: np.ndarray, low: Sequence[int], high: Sequence[int]) -> Texture:
    """Of the pixels from `low` up to `high` in a linear H×W×4 picture."""
    (left, top), (right, bottom) = low, high
    crop = torch.from_numpy(image[top:bottom, left:right]).float()
    detail = (255 * (crop[..., 0] + crop[..., 1] + crop[..., 2]).div(3).clamp(min=1e-4) ** (1 / 2.2)).numpy()
    for _ in range(2):  # once would leave the curvature of shading
        detail -= uniform_filter(detail, SHADING_PIXELS)
    contrast = np.sqrt(uniform_filter(detail * detail, CONTRAST_PIXELS).clip(1e-6))
    share = ((contrast - FAINTEST[0]) / (FAINTEST[1] - FAINTEST[0])).clip(0, 1)
    values = detail * share * UNIT / np.maximum(contrast, HALO * maximum_filter(contrast, HALO_PIXELS))
    values = torch.from_numpy(values) * (crop[..., 3] > 0.5)
    return Texture(values.round().clamp(-127, 127).to(torch.int8), torch.from_numpy(_is_isotropic(detail)))
