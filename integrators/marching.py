"""Marching a cached SDF grid to learn where along a ray the opacity builds up."""

from __future__ import annotations

from itertools import product
from typing import Any

import drjit as dr
import mitsuba as mi

from iron_mi.plugins.bridge import Bridge

OPAQUE = 0.998
MAX_STEPS = 400
STRIDE_SHARE, HAZE_WIDTHS, SHORTEST_STRIDE = 0.8, 3, 0.002
"""A stride covers this share of the way to where the density starts, since the SDF is only roughly a distance."""


def interpolate(values: mi.Float, point: mi.Point3f) -> mi.Float:
    """Between values at the nodes of a cube round the unit ball."""
    side = round(dr.width(values) ** (1 / 3))
    position = dr.clip((point + 1) * ((side - 1) / 2), 0, side - 1.001)
    cell = dr.minimum(mi.Point3u(position), side - 2)  # a NaN passes through the clip
    fraction, node = position - mi.Point3f(cell), (cell.x * side + cell.y) * side + cell.z
    found = [dr.gather(mi.Float, values, node + (i * side + j) * side + k) for i, j, k in product(range(2), repeat=3)]
    for share in fraction.z, fraction.y, fraction.x:
        found = [dr.lerp(low, high, share) for low, high in zip(found[::2], found[1::2], strict=True)]
    return found[0]


class Marcher:
    def __init__(self, values: mi.Float, bridge: Bridge, sharpness: mi.Float) -> None:
        """`values` are the SDF's, for `interpolate`."""
        self.values, self.to_unit, self.sharpness = values, bridge.to_unit, dr.detach(sharpness)

    def passed(self, origin: mi.Point3f, target: mi.Point3f, active: mi.Bool) -> mi.Float:
        """The share of the light from `target` that reaches `origin`."""
        ray = mi.Ray3f(target, dr.normalize(origin - target))
        return 1 - self.march(ray, mi.Float(0), dr.norm(origin - target), mi.Float(1), active)[1]

    def march(
        self, ray: mi.Ray3f, start: mi.Float, end: mi.Float, target: mi.Float, active: mi.Bool
    ) -> tuple[mi.Float, mi.Float, mi.Float]:
        """Go from `start` until the opacity is `target`, the ray is opaque, or it ends or leaves the bounds.

        Returns where the opacity last grew, the opacity there, and a `start` that skips empty space.
        """
        origin, direction = self.to_unit @ ray.o, self.to_unit @ ray.d
        stretch = dr.norm(direction)
        direction /= stretch
        middle = -dr.dot(origin, direction)
        half = dr.safe_sqrt(1 - dr.squared_norm(origin + middle * direction))
        near, far = dr.maximum(middle - half, start * stretch), dr.minimum(middle + half, end * stretch)
        width, goal = 1 / self.sharpness, dr.minimum(target * 0.9999, OPAQUE)

        def advance(
            t: mi.Float,
            step: mi.Float,
            cdf: mi.Float,
            opacity: mi.Float,
            found: mi.Float,
            empty: mi.Float,
            count: Any,
        ) -> tuple[Any, ...]:
            distance = interpolate(self.values, dr.fma(direction, t + step, origin))
            next_cdf = dr.rcp(1 + dr.exp(dr.minimum(-distance * self.sharpness, 60)))
            gained = (1 - opacity) * dr.maximum(1 - next_cdf / cdf, 0)
            reached = dr.fma(dr.minimum((goal - opacity) / gained, 1), step, t)
            found = dr.select(gained > 1e-5, reached, found)
            t, opacity = t + step, opacity + gained
            stride = dr.maximum(STRIDE_SHARE * (distance - HAZE_WIDTHS * width), dr.maximum(width, SHORTEST_STRIDE))
            return t, stride, next_cdf, opacity, found, dr.select(opacity < 1e-3, t, empty), count + 1

        def going(t: mi.Float, _: Any, __: Any, opacity: mi.Float, *rest: Any) -> mi.Bool:
            return active & (t < far) & (opacity < goal) & (rest[-1] < MAX_STEPS)

        state = (*(mi.Float(value) for value in (near, 0, 1, 0, near, near)), mi.UInt32(0))
        _, _, _, opacity, found, empty, _ = dr.while_loop(state, going, advance)
        return found / stretch, opacity, empty / stretch
