"""The photographs as stereo sees them: their textures, cropped to the object."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from iron_mi.capture.threads import in_threads
from iron_mi.training.scene.problem import Problem
from iron_mi.training.stereo.textures import texture_of

MARGIN = 24
"""Pixels kept round the object."""


class TexturedViews:
    """The V views that are trusted now."""

    def __init__(self, problem: Problem, surface: Tensor) -> None:
        """`surface` is 3×N points of the object."""
        self.rig, self.numbers = problem.rig, problem.trusted.nonzero().flatten()
        self._size = size = problem.pixels.size.T[self.numbers]
        self._corner = torch.zeros_like(size)
        image = self.cameras() @ pad(surface[:, :: surface.shape[1] // 2000 + 1], (0, 0, 0, 1), value=1)
        pixels = (image[:, :2] / image[:, 2:].clamp(min=1e-3)).clamp(0, 1 << 20).long()
        self._corner = torch.minimum(pixels.amin(2) - MARGIN, size - 2 * MARGIN).clamp(min=0)
        far_corner = torch.minimum(pixels.amax(2) + MARGIN, size)
        images = [problem.pixels.photographs.image(problem.pixels.views[view]) for view in self.numbers.tolist()]
        crops = list(zip(images, self._corner.tolist(), far_corner.tolist(), strict=True))
        self.textures = [texture.to(size.device) for texture in in_threads(lambda crop: texture_of(*crop), crops)]

    def cameras(self) -> Tensor:
        """V×3×4, from the unit ball to the textures' pixels."""
        unit = self.rig.projections()[self.numbers]
        scaled = (unit[:, :2] + unit[:, 2:]) * self._size[..., None] / 2
        return torch.cat([scaled - self._corner[..., None] * unit[:, 2:], unit[:, 2:]], 1)

    def eyes(self) -> Tensor:
        return self.rig.poses()[1][self.numbers].detach()
