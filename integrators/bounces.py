"""Light that reaches a shaded point by way of other surfaces, or from the room.

Each point traces one path and samples the room once. Its neighbours on the same piece of surface share the results.
"""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi

from iron_mi.integrators.lights import Light
from iron_mi.integrators.paths import Traced, trace_paths
from iron_mi.integrators.reflectance import Reflectance, Scattered
from iron_mi.integrators.room import Room
from iron_mi.integrators.tiles import NO_LANE, Tiles
from iron_mi.integrators.world import World
from iron_mi.plugins.plastic import base_gradient

WINDOW = 5
"""Paths are stratified over, and averaged across, this many samples each way."""
ALIKE_COSINE, ALIKE_DEPTH = 0.85, 15
"""Samples share their paths if their normals agree this well and their depths lie within this many footprints."""


def indirect_radiance(
    world: World, tiles: Tiles, sample: mi.UInt32, surface: Reflectance, flash: mi.Point3f, light: Light, bounces: int,
    seed: mi.UInt32, decorrelated: bool,
) -> mi.Color3f:  # fmt: skip
    """It is differentiable in the materials, their scale and the room, but not in the shape.

    A derivative that shared its noise with the picture would darken the albedos. So that of the flash's bounced light
    comes from the tile's mean, and if `decorrelated` so does that of the room's.
    """
    si, room, world = surface.si, light.room, world.in_placing(light.placing)
    with dr.suspend_grad():
        generator, place = tiles.random(sample, seed)
        cell = place % WINDOW
        stratum = mi.Point2f(cell) + _square(generator)
        # The lobe and the map are stratified too, each in an order of its own.
        index = cell.x + WINDOW * cell.y
        lobe, draw = ((mi.Float(index * step % WINDOW**2) + generator.next_float32()) / WINDOW**2 for step in (11, 7))
        scattered = surface.sample(lobe, stratum / WINDOW)
        wo, first, second, _ = scattered
        ray, alive = surface.ray(wo), surface.active & (dr.max(first + second) > 0)
        dr.schedule(*scattered, si.n, si.t)
        traced = trace_paths(world, tiles, ray, alive, flash, light, bounces, generator)
        values = [*(first * traced.flash), *(second * traced.flash)]
        if room is None:
            values += [first.y & traced.escaped, second.y & traced.escaped]
        else:
            direction = room.sample(draw, _square(generator))
            base, coat = _from_room(world, surface, room, scattered, traced, direction)
            values += [*base, *coat]
        values = _smooth(tiles, sample, surface, [dr.select(dr.isfinite(value), value, 0) for value in values])
        lobes = [mi.Color3f(*values[i : i + 3]) for i in range(0, len(values) - 2, 3)]
        means = [_tile_mean(tiles, sample, surface.active, lobe) for lobe in (lobes if decorrelated else lobes[:2])]
        means += lobes[len(means) :]
        if room is None:  # the coat then mirrors little but the object's own highlights, which come as fireflies
            means[1] = mi.Color3f(0)

    diffuse, specular = surface.factors()
    # The base's lobe is detached. Without this part of it, a rougher coat would seem to let just as much through.
    diffuse = diffuse * base_gradient(surface.material.alpha, surface.material.matte)

    def reflected(first: int, scale: Any) -> mi.Color3f:
        value, mean = ((diffuse * part[first] + specular * part[first + 1]) * scale for part in (lobes, means))
        return dr.detach(value) + _change(mean)

    # The paths are detached, so their part in the albedo scale is put back here.
    colour = reflected(0, light.intensity * dr.exp(_change(light.log_albedo_scale)))
    if room is not None:
        colour += reflected(2, light.room_scale)
        if dr.grad_enabled(room.table, surface.material.alpha):
            base, coat = _room_gradients(world, surface, room, means[3], generator)
            colour += (dr.detach(diffuse) * base + dr.detach(specular) * coat) * dr.detach(light.room_scale)
    elif light.ambient is not None:
        colour += diffuse * values[6] * light.ambient_radiance(si.sh_frame.n)
        colour += specular * values[7] * light.ambient_radiance(si.to_world(mi.reflect(si.wi)))
    return colour


def _change(value: Any) -> Any:
    """Zero, with the gradient of a value."""
    return value - dr.detach(value)


def _square(generator: Any) -> mi.Point2f:
    return mi.Point2f(generator.next_float32(), generator.next_float32())


def _from_room(
    world: World, surface: Reflectance, room: Room, scattered: Scattered, traced: Traced, direction: mi.Vector3f
) -> tuple[mi.Color3f, mi.Color3f]:
    """In each lobe, from the BSDF's sample and from the map's in a `direction`, by the balance heuristic."""
    ray, passed = surface.ray(scattered.wo), surface.active & traced.escaped & (scattered.density > 0)
    rival = room.density(ray.d, passed)
    if world.ground:  # the map's sample never passes the support
        rival = dr.select(world.ground.holds(None, ray), 0, rival)
    share = dr.select(passed, (1 - traced.hidden) / (1 + rival / scattered.density), 0)
    along_path = share * room.radiance(ray.d, passed) + traced.room
    wo = surface.si.to_local(direction)
    density, (first, second) = surface.density(wo), surface.lobes(wo)
    lit = world.is_open(surface.ray(wo), surface.active & (density > 0))
    drawn = dr.select(lit, room.radiance(direction, lit) / (density + room.density(direction, lit)), 0)
    return scattered.first * along_path + first * drawn, scattered.second * along_path + second * drawn


def _room_gradients(
    world: World, surface: Reflectance, room: Room, coat: mi.Color3f, generator: Any
) -> tuple[mi.Color3f, mi.Color3f]:
    """For each lobe, zero with the gradients of its light in the map and the roughness.

    So many points share those that one sample each will do. It is a new one: a gradient that shared the picture's noise
    would flatten the map, to lessen that noise.
    """
    with dr.suspend_grad():
        wo, first, second, density = surface.sample(generator.next_float32(), _square(generator))
        ray = surface.ray(wo)
        lit = surface.active & (density > 1e-6)
        lit &= ~world.scene.ray_test(ray, False, lit)
        share, albedo = mi.Float(1), mi.Color3f(0)
        if world.ground:
            support = world.ground.surface(ray, None, 0, lit & world.ground.holds(None, ray))
            share = dr.select(support.active, 1 - support.opacity, 1)
            albedo = dr.select(support.active, support.factors()[0] * support.opacity, 0)
        dr.schedule(wo, first, second, density, lit, share, albedo)
    radiance = share * room.radiance(ray.d, lit)
    if world.ground:
        radiance += albedo * world.ground.support.room_radiance(lit)
    widening = _change(surface.lobes(wo)[1]) * dr.select(density > 1e-6, 1 / density, 0)
    # A shape that hides the room is taken to be as bright as the `coat` is on average.
    seen = dr.select(lit, dr.detach(radiance), coat)
    return first * _change(radiance), second * _change(radiance) + widening * seen


def _tile_mean(tiles: Tiles, sample: mi.UInt32, active: mi.Bool, colour: mi.Color3f) -> mi.Color3f:
    tile, sums = tiles.locate(sample)[0], dr.zeros(mi.Float, 4 * dr.width(tiles.view))
    dr.scatter_add(sums, mi.Vector4f(*colour, 1), tile, active, mode=dr.ReduceMode.Expand)
    total = dr.gather(mi.Vector4f, sums, tile)
    return mi.Color3f(total.xyz / dr.maximum(total.w, 1))


def _smooth(tiles: Tiles, sample: mi.UInt32, surface: Reflectance, values: list[mi.Float]) -> list[mi.Float]:
    si = surface.si
    lane, normal = dr.arange(mi.UInt32, dr.width(sample)), si.n
    # Where an edge puts two points in one sample, the first stands for it.
    lane_at = dr.full(mi.UInt32, NO_LANE, tiles.size)
    dr.scatter_reduce(dr.ReduceOp.Min, lane_at, lane, sample, surface.active, mode=dr.ReduceMode.Direct)
    dr.schedule(values)
    guides, packed = dr.ravel(mi.Vector4f(*normal, si.t)), dr.ravel(mi.ArrayXf(*values))
    tile, cell = tiles.locate(sample)
    tolerance = ALIKE_DEPTH * tiles.footprint(tile, si.t)

    def add(tap: mi.UInt32, total: Any, weight: mi.Float) -> tuple[Any, ...]:
        shift = mi.Point2i(mi.Int32(tap % WINDOW), mi.Int32(tap // WINDOW)) - WINDOW // 2
        neighbour, inside = tiles.sample_at(tile, cell + shift)
        other = dr.gather(mi.UInt32, lane_at, neighbour, inside)
        usable = inside & (other != NO_LANE) & (other != lane)
        guide = dr.gather(mi.Vector4f, guides, other, usable)
        usable &= (dr.dot(guide.xyz, normal) > ALIKE_COSINE) & (dr.abs(guide.w - si.t) < tolerance)
        seen = dr.gather(mi.ArrayXf, packed, other, usable, shape=(len(values), dr.width(other)))
        return tap + 1, total + seen, weight + dr.select(usable, 1.0, 0.0)

    start = mi.UInt32(0), mi.ArrayXf(*values), mi.Float(1)
    _, total, weight = dr.while_loop(start, lambda tap, *_: (tap < WINDOW**2) & surface.active, add)
    means = list(total / weight)
    dr.schedule(means)  # or the backward pass would run the loop again
    return means
