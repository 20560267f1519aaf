"""The flash and the room's light, as the integrators see them."""

from __future__ import annotations

from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi

from iron_mi.errors import InputError
from iron_mi.fields.room import harmonics
from iron_mi.integrators.room import Room, turned
from iron_mi.integrators.tiles import ViewLights
from iron_mi.kernels.fields import spread
from iron_mi.plugins.bridge import Bridge


class Light(NamedTuple):
    """For each lane."""

    intensity: mi.Color3f
    """Of the flash, when it fires."""
    offset: mi.Vector3f
    log_albedo_scale: mi.Float
    fired: mi.Float
    turn: mi.Vector3f
    """From the object's frame to the room's, as in `Room`."""
    placing: mi.UInt32
    room_scale: mi.Float = 0.0
    """The factor on the room's map."""
    ambient: list[mi.Color3f] | None = None
    room: Room | None = None

    @property
    def flash(self) -> mi.Color3f:
        return self.intensity * self.fired

    def ambient_radiance(self, direction: mi.Vector3f) -> mi.Color3f:
        """The room's radiance, averaged over the hemisphere round `direction`: second-order harmonics."""
        if self.ambient is None:
            return mi.Color3f(0)
        basis = harmonics(*turned(mi.Vector3f(dr.detach(direction)), self.turn))
        return sum(coefficient * term for coefficient, term in zip(self.ambient, basis, strict=True)) * dr.inv_pi


def light_of(bridge: Bridge | None, lanes: int, active: mi.Bool, view: ViewLights, ambient: bool) -> Light:
    """As it was fitted with a shape."""
    if bridge is None:
        return Light(mi.Color3f(1), mi.Vector3f(0), mi.Float(0), *view)
    fields, scale = bridge.fields, bridge.radius()
    scalars = fields.scalars()
    values = [value for row in range(5 if ambient else 1) for value in spread(scalars, row, active, lanes)]
    light = Light(mi.Color3f(values[1] * scale**2), mi.Vector3f(*values[2:5]) * scale, values[0], *view, values[1])
    if not ambient:
        return light
    table, terms = fields.room(), [mi.Color3f(*values[i : i + 3]) for i in range(8, len(values) - 5, 3)]
    return light._replace(ambient=terms, room=None if table is None else Room(table, bridge.to_unit, light.turn))


def _triple(props: mi.Properties, name: str) -> Any:
    if isinstance(value := props.get(name), str | mi.Object):
        raise InputError(props.plugin_name(), f"{name} is not a constant", "Give one number, or three.")
    return value


class LightParameters:
    """`intensity`, `offset` and `ambient`, which default to what was fitted with the first neural shape."""

    def __init__(self, props: mi.Properties) -> None:
        self.intensity, self.offset = _triple(props, "intensity"), _triple(props, "offset")
        self.ambient = bool(props.get("ambient", False))

    def resolve(self, bridge: Bridge | None, lanes: int, active: mi.Bool, view: ViewLights | None = None) -> Light:
        view = view or ViewLights(mi.Float(1), mi.Vector3f(0), mi.UInt32(0))
        light = light_of(bridge, lanes, active, view, self.ambient)
        if self.intensity is not None:
            light = light._replace(intensity=mi.Color3f(self.intensity))
        if self.offset is not None:
            light = light._replace(offset=mi.Vector3f(self.offset))
        return light
