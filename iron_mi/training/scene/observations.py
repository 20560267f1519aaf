"""What the photographs show at points of the surface."""

from __future__ import annotations

import math
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.integrators.lights import light_of
from iron_mi.integrators.tiles import Tiles, take
from iron_mi.integrators.world import World
from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.training.data.pixels import Targets
from iron_mi.training.scene.scene import TrainingScene

MAX_DEGREES = 74
"""Of incidence. Beyond it, a small error in the shape is a large one in brightness."""
WHOLE_PIXEL = 0.9
"""The mask that an observation needs, since a pixel at the silhouette's edge is partly background."""
MIRROR_BLUR = 0.2
"""In radians: about the lobe of a polished metal."""
CLEARANCE = 0.01
"""How far above the mesh a line of sight starts, to miss its own facets."""


class Observations(NamedTuple):
    """Of N points in the V trusted views."""

    radiance: Tensor
    """3×V×N, or NaN where unseen."""
    flash: Tensor
    """V×N: the irradiance under a flash of unit intensity."""
    degrees: Tensor
    clipped: Tensor


class _Sightings(NamedTuple):
    """A lane for each trusted view and point."""

    view: mi.UInt32
    pixel: mi.Point2i
    targets: Targets
    cosine: mi.Float
    squared_distance: mi.Float
    clear: mi.Bool
    mirror: mi.Ray3f
    """The line of sight, reflected."""
    tiles: Tiles
    tile: mi.UInt32


def _sightings(scene: TrainingScene, points: Tensor, normals: Tensor) -> _Sightings:
    views = scene.problem.trusted.nonzero().flatten()
    rows, index = from_torch(torch.cat([points, normals])), from_torch(views[None].float())[0]
    lane, count = dr.arange(mi.UInt32, len(views) * points.shape[1]), dr.opaque(mi.UInt32, points.shape[1])
    tile = lane // count
    point, normal = take(mi.Point3f(*rows[:3]), lane - tile * count), take(mi.Vector3f(*rows[3:]), lane - tile * count)
    tiles = Tiles(scene.cameras.array, mi.UInt32(index), dr.zeros(mi.Point2f, len(views)), 1, 1.0)
    view, pixel, eye = take(tiles.view, tile), mi.Point2i(dr.floor(tiles.project(tile, point))), tiles.eye(tile)
    targets, cosine = scene.pixels.read(view, pixel), dr.dot(dr.normalize(eye - point), normal)
    clear = (cosine > 0) & targets.valid & (targets.mask > WHOLE_PIXEL)
    clear &= World(scene.mitsuba).reaches(point + CLEARANCE * normal, eye, clear) > 0
    mirror = mi.Ray3f(point + CLEARANCE * normal, mi.reflect(dr.normalize(eye - point), normal))
    return _Sightings(view, pixel, targets, cosine, dr.squared_norm(eye - point), clear, mirror, tiles, tile)


def lines_of_sight(scene: TrainingScene, points: Tensor, normals: Tensor) -> Tensor:
    """V×N: whether each trusted view shows each point."""
    return to_torch([mi.Float(_sightings(scene, points, normals).clear)]).view(-1, points.shape[1]) > 0


def pixels_showing(scene: TrainingScene, points: Tensor, normals: Tensor) -> Tensor:
    """4×M: the point, view, column and row of each sighting within `MAX_DEGREES`."""
    view, pixel, _, cosine, _, clear, *_ = _sightings(scene, points, normals)
    seen = mi.Float(clear & (cosine > math.cos(math.radians(MAX_DEGREES))))
    rows = to_torch([seen, mi.Float(view), mi.Float(pixel.x), mi.Float(pixel.y)]).long()
    lanes = rows[0].nonzero().flatten()
    return torch.cat([lanes[None] % points.shape[1], rows[1:, lanes]])


def observe(scene: TrainingScene, points: Tensor, normals: Tensor) -> Observations:
    view, pixel, targets, cosine, squared_distance, clear, *_ = _sightings(scene, points, normals)
    seen = clear & (cosine > math.cos(math.radians(MAX_DEGREES)))
    radiance = dr.select(seen, scene.response.radiance(targets.colour, view, pixel), dr.nan)
    clipped = dr.select(targets.colour >= targets.white, mi.Color3f(1), 0)
    rows = [*radiance, dr.maximum(cosine, 0) / squared_distance, dr.rad2deg(dr.safe_acos(cosine)), *clipped]
    found = to_torch(rows).view(len(rows), -1, points.shape[1])
    return Observations(found[:3], found[3], found[4], found[5:] > 0)


def mirrored(scene: TrainingScene, points: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
    """3×V×N, one sample of what a white metal would show: of the room under a unit flash, and of other surfaces.

    Those are as bright as the photograph shows them, whatever the flash's power turns out to be.
    """
    view, *_, clear, ray, tiles, tile = _sightings(scene, points, normals)
    lanes, generator = dr.width(tile), mi.PCG32(dr.width(tile))
    light = light_of(scene.shape.bridge, lanes, clear, tiles.lights(tile), ambient=True)
    world = World(scene.mitsuba, scene.support).in_placing(light.placing)
    assert light.room is not None
    scatter = mi.warp.square_to_uniform_sphere([generator.next_float32(), generator.next_float32()])
    ray.d = dr.normalize(ray.d + 2 * MIRROR_BLUR * scatter)
    with dr.suspend_grad():
        hit = world.trace(ray, False, clear)
        met, point = hit.is_valid(), ray(hit.t - CLEARANCE)
        if world.ground:
            met, point = met | world.ground.holds(hit, ray), dr.select(met, point, world.ground.meeting(ray))
        pixel = mi.Point2i(dr.floor(tiles.project(tile, point)))
        targets = scene.pixels.read(view, pixel)
        shown = clear & met & targets.valid
        shown &= world.reaches(point, tiles.eye(tile), shown) > 0
        surfaces = dr.select(shown, scene.response.radiance(targets.colour, view, pixel), dr.nan)
        rows = [*light.room.radiance(ray.d, clear & ~met), *surfaces, mi.Float(met)]
    room, radiance, meets = to_torch(rows).view(7, -1, points.shape[1]).split(3)
    usual = radiance.nanmedian(2, keepdim=True).values.nan_to_num()
    return room, radiance.where(radiance.isfinite(), usual * meets)
