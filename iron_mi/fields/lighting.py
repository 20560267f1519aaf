"""The flash, the room's light, and how the camera responds to them."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from iron_mi.fields.grid import GridEncoding

AMBIENT_TERMS = 9


class Lighting(nn.Module):
    """Direct light shows only the product of flash and albedo, so that is one parameter, `log_power`.

    `log_albedo_scale` brightens every material and dims the lights to match. It changes nothing but
    inter-reflection, which is therefore all that it learns from.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_power = nn.Parameter(torch.tensor(2.5))
        self.log_albedo_scale = nn.Parameter(torch.tensor(0.0))
        self.flash_offset = nn.Parameter(torch.zeros(3))
        """From the lens, in OpenCV camera axes."""
        self.ambient = nn.Parameter(torch.zeros(AMBIENT_TERMS, 3))
        """Irradiance per unit of flash intensity, as a quadratic in the normal."""
        self.response = nn.Parameter(torch.zeros(3))
        """The tone curve that the camera adds to its files' stated transfer function."""
        self.fill = GridEncoding((1, 12), 1, 1, [1 << 12] * 2)
        """Stage 1's stand-in for light that has bounced, as a share of the flash's."""

    @property
    def intensity(self) -> Tensor:
        return (self.log_power - self.log_albedo_scale).exp()

    def respond(self, linear: Tensor) -> Tensor:
        """x·exp(a·u + b·u² + c·u³), where u = 2√x − 1 runs from black to white."""
        u = 2 * linear.clamp(1e-4, 1).sqrt() - 1
        return linear * (u * (self.response[0] + u * (self.response[1] + u * self.response[2]))).exp()

    @torch.no_grad()
    def photograph(self, picture: np.ndarray) -> np.ndarray:
        """`respond`, for an array."""
        return self.respond(self.response.new_tensor(picture)).cpu().numpy()

    def fill_at(self, points: Tensor) -> Tensor:
        return nn.functional.softplus(self.fill(points.detach()).sum(1), beta=30)
