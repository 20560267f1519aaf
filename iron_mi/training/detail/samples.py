"""What the photographs show of points of the surface, between their pixels."""

from __future__ import annotations

import math
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
from torch import Tensor

from iron_mi.integrators.tiles import Tiles, take
from iron_mi.integrators.world import CLEARANCE, World
from iron_mi.plugins.crossing import from_torch
from iron_mi.training.scene.observations import WHOLE_PIXEL
from iron_mi.training.scene.scene import TrainingScene

LANES_AT_ONCE = 1 << 22
"""Pairs of a point and a view."""
MIN_COSINE = 0.2
RISE = 0.003
"""Of the finite difference in height."""
FACING_POWER = 2
"""An oblique view is blurred along the surface, so it counts as this power of its cosine."""


class Sightings(NamedTuple):
    """A lane for each point in each trusted view that shows it, and lights it if the flash fired."""

    node: mi.UInt32
    """The point's number."""
    tile: mi.UInt32
    """The view's, among the trusted ones."""


class Samples(NamedTuple):
    """For each sighting."""

    radiance: mi.Color3f
    slope: mi.Vector2f
    """Of its mean, for each pixel."""
    by_height: mi.Color3f
    """Its derivative, as the point rises along the normal."""
    clipped: mi.Bool
    weight: mi.Float
    to_eye: mi.Vector3f
    to_flash: mi.Vector3f
    flash: mi.Float
    """The irradiance, head-on."""


def grey(colour: mi.Color3f) -> mi.Float:
    """`dr.mean` would write the number of lanes into the kernel, which would then compile anew for each batch."""
    return dr.sum(colour, axis=0) / 3


def cubic(t: mi.Float, variance: float) -> tuple[list[mi.Float], list[mi.Float]]:
    """Four weights of Mitchell and Netravali's filter that has this variance, and the B-spline's derivatives.

    A negative variance sharpens, and to second order undoes a blur of the opposite one.
    """
    s = 1 - t
    spline = s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6
    catmull_rom = -t * s * s / 2, 1 - t * t * (2.5 - 1.5 * t), 1 - s * s * (2.5 - 1.5 * s), -s * t * t / 2
    slopes = [-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2]
    return [dr.lerp(*pair, 3 * variance) for pair in zip(catmull_rom, spline, strict=True)], slopes


class Sampler:
    def __init__(self, scene: TrainingScene, blur: float) -> None:
        """`blur` is the variance, in pixels, that is taken out of the photographs."""
        self.scene, self.blur, views = scene, blur, scene.problem.trusted.nonzero().flatten()
        scene.refresh()
        index = mi.UInt32(from_torch(views[None].float())[0])
        self.tiles = Tiles(scene.cameras.array, index, dr.zeros(mi.Point2f, len(views)), 1, 1.0)
        self.views, lighting = len(views), scene.problem.model.lighting
        self.offset = mi.Vector3f(*from_torch(lighting.flash_offset[:, None]))
        self.intensity = dr.opaque(mi.Float, lighting.intensity.item())
        self.has_shadows = bool(lighting.flash_offset.norm() > 10 * CLEARANCE)
        dr.eval(index, self.offset)

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """One for each point, in pieces whose sightings fit in memory."""
        return values.tensor_split(math.ceil(len(values) * self.views / LANES_AT_ONCE))

    def sight(self, points: mi.Point3f, normals: mi.Vector3f) -> Sightings:
        count, tiles, world = dr.width(points), self.tiles, World(self.scene.mitsuba)
        lane, size = dr.arange(mi.UInt32, self.views * count), dr.opaque(mi.UInt32, count)

        def split(lanes: mi.UInt32) -> Sightings:
            tile = mi.UInt32((mi.Float64(lanes) + 0.5) / mi.Float64(size))  # CPUs cannot divide integer vectors
            return Sightings(lanes - tile * size, tile)

        node, tile = split(lane)
        point, normal, eye = take(points, node), take(normals, node), tiles.eye(tile)
        clear, origin = dr.dot(dr.normalize(eye - point), normal) > MIN_COSINE, point + 2 * CLEARANCE * normal
        clear &= world.reaches(origin, eye, clear) > 0
        if self.has_shadows:
            clear &= world.reaches(origin, tiles.flash(tile, self.offset), clear & (tiles.lights(tile)[0] > 0)) > 0
        found = split(dr.compress(clear))
        dr.eval(found)
        return found

    def sample(self, tile: mi.UInt32, point: mi.Point3f, normal: mi.Vector3f, shift: mi.Vector2f) -> Samples:
        """`shift` moves where each photograph is read, in pixels."""
        scene, tiles = self.scene, self.tiles
        view, place = take(tiles.view, tile), tiles.project(tile, point) + shift - 0.5
        pixel = mi.Point2i(dr.floor(place))
        (across, d_across), (down, d_down) = (cubic(share, -self.blur) for share in place - mi.Point2f(pixel))
        taps = [[scene.pixels.read(view, pixel + mi.Point2i(x, y)) for x in range(-1, 3)] for y in range(-1, 3)]
        rows = [[tap.colour for tap in row] for row in taps]
        usable = dr.all([tap.valid & (tap.mask > WHOLE_PIXEL) for row in taps[::3] for tap in row[::3]], axis=0)
        lines = [sum(weight * colour for weight, colour in zip(across, row, strict=True)) for row in rows]
        colour = dr.maximum(sum(weight * line for weight, line in zip(down, lines, strict=True)), 0)
        rightwards = sum(weight * (a + b) for weight, a, b in zip(d_across, *rows[1:3], strict=True)) / 2
        downwards = sum(weight * (row[1] + row[2]) for weight, row in zip(d_down, rows, strict=True)) / 2
        parallax = (tiles.project(tile, point + RISE * normal) - tiles.project(tile, point)) / RISE
        nearest = scene.pixels.read(view, mi.Point2i(dr.round(place)))

        radiance = scene.response.radiance(colour + 1e-9, view, pixel)
        rightwards, downwards = (part * radiance / (colour + 1e-9) for part in (rightwards, downwards))
        slope = mi.Vector2f(grey(rightwards), grey(downwards))
        by_height = rightwards * parallax.x + downwards * parallax.y
        to_eye, to_flash = tiles.eye(tile) - point, tiles.flash(tile, self.offset) - point
        usual = dr.opaque(mi.Float, scene.problem.distance**2) / dr.squared_norm(to_eye)
        weight = dr.select(usable, usual * dr.dot(dr.normalize(to_eye), normal) ** FACING_POWER, 0)
        flash = self.intensity * tiles.lights(tile)[0] / dr.squared_norm(to_flash)
        clipped = dr.any(nearest.colour >= nearest.white, axis=0)
        directions = dr.normalize(to_eye), dr.normalize(to_flash)
        return Samples(radiance, slope, by_height, clipped, weight, *directions, flash)


def on_surface(scene: TrainingScene, places: Tensor) -> tuple[mi.Point3f, mi.Vector3f]:
    """The points of the surface that are nearest to 3×N places, and their normals."""
    assert scene.fields is not None
    point, gradient = scene.fields.project(mi.Point3f(*from_torch(places)), True)
    normal = dr.normalize(gradient)
    dr.eval(point, normal)
    return point, normal
