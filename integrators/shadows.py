"""The shadows of a flash beside the lens."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from iron_mi.integrators.reflectance import Reflectance
from iron_mi.integrators.tiles import Tiles

SPREAD = 0.15
"""As a share of the offset: the finite differences' step, and about the radius of a phone's or a camera's flash."""
LEAST_OFFSET = 10
"""In clearances. A flash nearer to the lens casts no shadow that shows."""

Reach = Callable[["mi.Point3f", "mi.Point3f", "mi.Bool"], "mi.Float"]


def _behind_clipped(reaches: Reach, tiles: Tiles, sample: mi.UInt32) -> mi.Bool | bool:
    """What lies before the near plane is unseen, but still shades what is behind it from a flash at the lens."""
    if not tiles.clip[0]:
        return False
    tile, cell = tiles.locate(sample)
    ray, (near, _) = tiles.ray(tile, mi.Point2f(cell) + 0.5), tiles.span(tile, mi.Point2f(cell) + 0.5)
    return reaches(ray.o, ray(near), mi.Bool(True)) < 1


def flash_visibility(
    reaches: Reach, tiles: Tiles, sample: mi.UInt32, surface: Reflectance, offset: mi.Vector3f, seed: mi.UInt32,
    soft: bool = False,
) -> mi.Float:  # fmt: skip
    """The share of the flash that reaches the surface. It is a point, unless its shadows are `soft`.

    The derivative in `offset` is a central difference along a random direction. Shading alone places a
    real flash badly, since it mistakes light from the ceiling for a higher flash.
    """
    tracked = dr.grad_enabled(offset)
    with dr.suspend_grad():
        tile, distance, origin = tiles.locate(sample)[0], dr.norm(offset), surface.origin()
        active = surface.active & (
            (distance > LEAST_OFFSET * surface.clearance) | _behind_clipped(reaches, tiles, sample)
        )

        def lit_from(shifted: mi.Vector3f) -> mi.Float:
            return reaches(origin, tiles.flash(tile, shifted), active)

        if not tracked and not soft:
            return lit_from(offset)
        generator, step = tiles.random(sample, seed + 0x80000)[0], SPREAD * distance + 1e-9
        direction = mi.warp.square_to_uniform_sphere([generator.next_float32(), generator.next_float32()])
        lit, ahead, behind = (lit_from(offset + side * step * direction) for side in (0, 1, -1))
        slope = 3 * direction * (ahead - behind) / (2 * step)  # a random direction holds a third of each axis
        lit = (lit + ahead + behind) / 3 if soft else lit
        dr.schedule(lit, slope)
    return lit + dr.dot(slope, offset - dr.detach(offset))
