"""The flash and the room's light, as the integrators see them."""

from __future__ import annotations

from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi

from iron_mi.errors import InputError
from iron_mi.kernels.fields import spread
from iron_mi.plugins.bridge import Bridge


class Light(NamedTuple):
    intensity: mi.Color3f
    offset: mi.Vector3f
    log_albedo_scale: mi.Float
    ambient: list[mi.Color3f] | None

    def ambient_radiance(self, direction: mi.Vector3f) -> mi.Color3f:
        """The room's radiance, averaged over the hemisphere round `direction`: second-order harmonics."""
        if self.ambient is None:
            return mi.Color3f(0)
        x, y, z = dr.detach(direction)
        basis = x, y, z, x * y, y * z, x * z, x * x - y * y, 1.5 * z * z - 0.5
        total = self.ambient[0]
        for coefficient, term in zip(self.ambient[1:], basis, strict=True):
            total = dr.fma(coefficient, term, total)
        return total * dr.inv_pi


def _triple(props: mi.Properties, name: str) -> Any:
    if isinstance(value := props.get(name), str | mi.Object):
        raise InputError(props.plugin_name(), f"{name} is not a constant", "Give one number, or three.")
    return value


class LightParameters:
    """`intensity`, `offset` and `ambient`, which default to what was fitted with the first neural shape."""

    def __init__(self, props: mi.Properties) -> None:
        self.intensity, self.offset = _triple(props, "intensity"), _triple(props, "offset")
        self.ambient = bool(props.get("ambient", False))

    def resolve(self, bridge: Bridge | None, lanes: int, active: mi.Bool) -> Light:
        light = Light(mi.Color3f(1), mi.Vector3f(0), mi.Float(0), None)
        if bridge is not None:
            scalars, scale = bridge.fields.scalars(), bridge.radius()
            values = [value for row in range(5 if self.ambient else 1) for value in spread(scalars, row, active, lanes)]
            ambient = [mi.Color3f(*values[i : i + 3]) for i in range(8, len(values) - 5, 3)]
            light = Light(
                mi.Color3f(values[1] * scale**2), mi.Vector3f(*values[2:5]) * scale, values[0], ambient or None
            )
        if self.intensity is not None:
            light = light._replace(intensity=mi.Color3f(self.intensity))
        if self.offset is not None:
            light = light._replace(offset=mi.Vector3f(self.offset))
        return light
