"""Diffuse albedo, specular albedo and roughness as functions of position."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from iron_mi.fields.config import FieldConfig
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.mlp import WIDTH, DeepMLP, SmallMLP, positional

MIN_ALPHA = 0.02
COAT_DARKENING, COAT_HAZE = 1.42, 0.06
"""Slopes in alpha of `roughplastic` under a co-located flash, away from the highlight."""


class Materials(NamedTuple):
    diffuse: Tensor
    """3×N."""
    specular: Tensor
    """1×N: a dielectric's highlight has the colour of the light."""
    alpha: Tensor
    """1×N, GGX."""


def _alpha(logit: Tensor) -> Tensor:
    return MIN_ALPHA + (1 - MIN_ALPHA) * torch.sigmoid(logit + math.log(0.25 / 0.75))


class GridMaterials(nn.Module):
    """Sums of linear grid levels (three colours and roughness), and a small MLP for colour and specular albedo."""

    mixing: Tensor
    INITIAL_ALBEDO = 0.55 * 0.65
    GLOSS_RESOLUTION = 128
    """Highlights are seen in few views, too few to say more of roughness than this."""

    def __init__(self, config: FieldConfig) -> None:
        super().__init__()
        levels = config.material_levels
        # A surface meets some 3n² nodes of a level, so 16n² rows make collisions rare.
        rows = [min(1 << (16 * max(n, 128) ** 2 - 1).bit_length(), config.material_rows) for n in levels]
        self.grid = GridEncoding(levels, 4, 1, rows)
        self.mlp = SmallMLP(4 * len(levels), config.hidden, 4)
        self.log_specular = nn.Parameter(torch.tensor(0.0))
        gains = [[1, 1, 1, 2.5 * (n <= self.GLOSS_RESOLUTION) * (levels[0] / n) ** 0.25] for n in levels]
        mixing = torch.cat([torch.diag(torch.tensor(gain)) for gain in gains], 1)
        self.register_buffer("mixing", mixing, persistent=False)

    def forward(self, points: Tensor, normal: Tensor, feature: Tensor, view: Tensor | None = None) -> Materials:
        inputs = self.grid(points).transpose(0, 1).flatten(0, 1)
        colour, roughness = (self.mixing[:, : len(inputs)] @ inputs).split([3, 1])
        correction, specular = self.mlp(inputs).split([3, 1])
        # Squaring makes equal steps in the weights about equally visible in dark and light colours.
        # The linear term lets a colour that has overshot black come back.
        root = colour + correction + 0.55
        # A rougher coat darkens the base and adds haze. Undoing both here leaves roughness to the
        # highlights; otherwise it would be used as paint.
        alpha = _alpha(roughness)
        rougher = alpha - 0.25
        diffuse = root * (root.relu() + 0.1) * (1 + COAT_DARKENING * rougher) - COAT_HAZE * rougher
        return Materials(diffuse, (0.3 * specular + self.log_specular).clamp(max=3).exp(), alpha)


class PaperMaterials(nn.Module):
    """The appendix's three networks. Given `view`, the diffuse one is stage 1's radiance field."""

    def __init__(self, config: FieldConfig) -> None:
        super().__init__()
        self.diffuse = DeepMLP(63 + 3 + 27 + WIDTH, 3, 8, 4, torch.relu)
        self.specular = DeepMLP(39 + 3 + WIDTH, 1, 4, None, torch.relu)
        self.roughness = DeepMLP(39 + 3 + WIDTH, 1, 4, None, torch.relu)

    def forward(self, points: Tensor, normal: Tensor, feature: Tensor, view: Tensor | None = None) -> Materials:
        direction = positional(normal if view is None else view, 4)
        diffuse = self.diffuse(torch.cat([positional(points, 10), normal, direction, feature])).sigmoid()
        if view is not None:
            return Materials(diffuse, torch.zeros_like(diffuse[:1]), torch.ones_like(diffuse[:1]))
        inputs = torch.cat([positional(points, 6), normal, feature])
        return Materials(diffuse, self.specular(inputs).clamp(max=3).exp(), _alpha(self.roughness(inputs)))
