"""Pairs of nearby points, for smoothness terms.

A point is compared with a partner that has no gradient. That partner's own lane does the same for it.
"""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi

from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.integrators.tiles import take


class Pairs:
    def __init__(self, shaded: ShadedPoints, partner: mi.Int32, reach: float) -> None:
        """`partner` is a lane, which counts if it exists and its point is within `reach`."""
        self._exists = shaded.active & (partner >= 0) & (partner < dr.width(shaded.point))
        self._partner = mi.UInt32(partner)
        dr.schedule(shaded.point, *shaded.shading.material, shaded.shading.normal, shaded.active)
        self.distance = dr.norm(self.other(shaded.point) - dr.detach(shaded.point))
        self.usable = self.other(shaded.active | dr.zeros(mi.Bool, dr.width(shaded.point))) & (self.distance < reach)

    def other(self, value: Any) -> Any:
        return take(dr.detach(value), self._partner, self._exists)

    def cost(self, value: mi.Float) -> mi.Float:
        return dr.select(self.usable, 2 * value, 0)


def soft_length(squared: mi.Float, knee: float) -> mi.Float:
    """Quadratic below `knee`, and linear beyond, so that real steps survive."""
    return dr.sqrt(squared + knee**2) - knee


def random_pairs(shaded: ShadedPoints, bits: mi.UInt32, side: int, radius: int, reach: float) -> Pairs:
    """With partners up to `radius` samples away, in tiles of `side` samples a row. It takes 16 random `bits`."""
    x, y = (mi.Int32((bits >> shift & 255) % (2 * radius + 1)) - radius for shift in (0, 8))
    return Pairs(shaded, dr.arange(mi.Int32, dr.width(shaded.point)) + x + y * side, reach)
