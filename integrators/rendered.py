"""What an integrator makes of some tiles."""

from __future__ import annotations

from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from iron_mi.integrators.lights import Light
from iron_mi.integrators.reflectance import Reflectance
from iron_mi.integrators.shadows import Reach, flash_visibility
from iron_mi.integrators.tiles import Tiles
from iron_mi.integrators.world import Ground
from iron_mi.plugins.bridge import Shading


class ShadedPoints(NamedTuple):
    """The points of a neural shape that were shaded, in the order of their samples. A fit regularises them."""

    point: mi.Point3f
    shading: Shading
    active: mi.Bool
    face: mi.UInt32 = None
    """Of the proxy mesh."""


class Rendered:
    def __init__(self, samples: int, aovs: int) -> None:
        self.channels = [dr.zeros(mi.Float, samples) for _ in range(4 + aovs)]
        """Red, green, blue, the shapes' opacity, and the AOVs."""
        self.ground = [dr.zeros(mi.Float, samples) for _ in range(4)]
        """The support's red, green and blue, and how much of each sample it fills."""
        self.shaded: ShadedPoints | None = None

    @property
    def opacity(self) -> mi.Float:
        return mi.Float(self.channels[3])

    def add(
        self, colour: mi.Color3f, aovs: list[mi.Float], weight: mi.Float, sample: mi.UInt32, active: mi.Bool
    ) -> None:
        for channel, value in zip(self.channels, [*colour, 1, *aovs], strict=True):
            dr.scatter_add(channel, value * weight, sample, active, mode=dr.ReduceMode.Direct)

    def add_ground(
        self, ground: Ground, surface: Reflectance, light: Light, reaches: Reach, tiles: Tiles, sample: mi.UInt32,
        weight: mi.Float, seed: mi.UInt32,
    ) -> mi.Color3f:  # fmt: skip
        """Returns the light that the flash's shadows take away.

        Light that the object bounces onto its support hardly changes with the view, so the texture holds it.
        """
        flash = tiles.flash(tiles.locate(sample)[0], light.offset)
        lit = flash_visibility(reaches, tiles, sample, surface, light.offset, seed)
        direct = surface.lit_from(flash) * light.flash
        colour = lit * direct + ground.lit_by_room(surface) * light.room_scale
        for channel, value in zip(self.ground, [*colour, surface.opacity], strict=True):
            dr.scatter_add(channel, value * weight, sample, surface.active, mode=dr.ReduceMode.Direct)
        return (1 - lit) * direct

    def move_shadows(
        self, blocked: mi.Color3f, weight: mi.Float, end: mi.UInt32, active: mi.Bool, on_ground: bool
    ) -> None:
        """Add zero, with the gradient of the light that is `blocked` as a shadow's `end` follows its edge.

        Otherwise a larger shape would seem to cover its own shadow, and would grow wherever that is out of place.
        """
        change = dr.detach(blocked) * (weight - dr.detach(weight))
        for channel, value in zip(self.ground if on_ground else self.channels, change, strict=False):
            dr.scatter_add(channel, value, end, active, mode=dr.ReduceMode.Direct)
