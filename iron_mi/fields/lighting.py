"""The flash, the room's light, and how the camera responds to them."""

from __future__ import annotations

from typing import Any

import drjit as dr
import numpy as np
import torch
from torch import Tensor, nn

from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.room import COLUMNS, ROWS, irradiance_of, sampling_table

AMBIENT_TERMS = 9
FILL_SHARPNESS = 30
FALLOFF_STEPS, FALLOFF_REACH = 15, 1.0
"""The fall-off is a polyline over the tangent of the angle from the camera's axis, up to this tangent."""


def tone(linear: Any, response: Any) -> Any:
    """x·exp(a·u + b·u² + c·u³), where u = 2√x − 1 runs from black to white. For tensors or Dr.Jit arrays."""
    library = torch if isinstance(linear, Tensor) else dr
    u = 2 * library.sqrt(library.clip(linear, 1e-4, 1)) - 1
    return linear * library.exp(u * (response[0] + u * (response[1] + u * response[2])))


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
        self.room = nn.Parameter(torch.zeros(ROWS, COLUMNS, 3))
        """An environment map: radiance per unit of flash intensity."""
        self.ambient = nn.Parameter(torch.zeros(AMBIENT_TERMS, 3))
        """Its irradiance, as a quadratic in the normal. Files before version 3 have this alone."""
        self.response = nn.Parameter(torch.zeros(3))
        """The tone curve that the camera adds to its files' stated transfer function."""
        self.falloff = nn.Parameter(torch.zeros(FALLOFF_STEPS))
        """Of the flash's beam and the lens together: how the logarithm's slope changes at each step outwards."""
        self.fill = GridEncoding((1, 12), 1, 1, [1 << 12] * 2)
        """Stage 1's stand-in for light that has bounced, as a share of the flash's."""

    @property
    def intensity(self) -> Tensor:
        return (self.log_power - self.log_albedo_scale).exp()

    @property
    def has_room(self) -> bool:
        return bool(self.room.any())

    @torch.no_grad()
    def set_room(self, room: Tensor) -> None:
        self.room.copy_(room)
        self.ambient.copy_(irradiance_of(room))

    def room_table(self) -> Tensor:
        return sampling_table(self.room)

    def respond(self, linear: Tensor) -> Tensor:
        return tone(linear, self.response)

    def log_falloff(self) -> Tensor:
        """At the polyline's `FALLOFF_STEPS` + 1 corners."""
        return nn.functional.pad(self.falloff.cumsum(0).cumsum(0), (1, 0)) * (FALLOFF_REACH / FALLOFF_STEPS)

    @torch.no_grad()
    def photograph(self, picture: np.ndarray, intrinsics: np.ndarray | None = None) -> np.ndarray:
        """What the camera makes of an H×W×3 picture. Without its `intrinsics`, there is no fall-off."""
        if intrinsics is not None:
            y, x = np.indices(picture.shape[:2]) + 0.5
            tangent = np.hypot(*np.tensordot(np.linalg.inv(intrinsics)[:2], [x, y, np.ones_like(x)], 1))
            corners = np.linspace(0, FALLOFF_REACH, FALLOFF_STEPS + 1)
            picture = picture * np.exp(np.interp(tangent, corners, self.log_falloff().cpu().numpy()))[..., None]
        return self.respond(self.response.new_tensor(picture)).cpu().numpy()

    def fill_at(self, points: Tensor) -> Tensor:
        return nn.functional.softplus(self.fill.summed(points.detach()), beta=FILL_SHARPNESS)
