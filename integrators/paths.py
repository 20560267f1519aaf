"""Paths that carry the flash's light and the room's from other surfaces. They have no gradients."""

from __future__ import annotations

from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi

from iron_mi.fields.coat import base_brightness
from iron_mi.integrators.lights import Light
from iron_mi.integrators.reflectance import Reflectance, Scattered
from iron_mi.integrators.room import Room
from iron_mi.integrators.tiles import Tiles
from iron_mi.integrators.world import Ground, World
from iron_mi.plugins.plastic import Material


class Traced(NamedTuple):
    """For each ray."""

    flash: mi.Color3f
    """The radiance that surfaces send back along it under a unit flash."""
    room: mi.Color3f
    """Likewise under the room's map."""
    escaped: mi.Bool
    """Whether it misses every shape."""
    hidden: mi.Float
    """The opacity of the support where it meets that."""


def _blurred(material: Material, least_alpha: float) -> Material:
    """With a highlight no sharper than this. A rougher coat lets less through, which the albedo makes up for."""
    alpha = dr.maximum(material.alpha, least_alpha)
    lost = base_brightness(material.alpha, material.matte) / base_brightness(alpha, material.matte)
    return material._replace(diffuse=material.diffuse * dr.lerp(lost, 1, material.metallic), alpha=alpha)


def _weight_of(surface: Reflectance, scattered: Scattered) -> mi.Color3f:
    first, second = surface.factors()
    return first * scattered.first + second * scattered.second


def _lit_by_room(world: World, surface: Reflectance, room: Room, choice: mi.Point3f) -> mi.Color3f:
    """By one sample, of the BSDF or of the map with equal chance, and the balance heuristic."""
    of_bsdf, first, square = choice.x < 0.5, 2 * choice.x - dr.floor(2 * choice.x), mi.Point2f(choice.y, choice.z)
    scattered = surface.sample(first, square)
    wo = dr.select(of_bsdf, scattered.wo, surface.si.to_local(room.sample(first, square)))
    ray = surface.ray(wo)
    own, rival = surface.density(wo), room.density(ray.d, surface.active)
    is_mirror = of_bsdf & dr.isinf(scattered.density)
    reflected = 2 * dr.select(is_mirror, _weight_of(surface, scattered), surface.eval(wo) / (own + rival))
    lit = world.is_open(ray, surface.active & (dr.max(reflected) > 0))
    return dr.select(lit, reflected * room.radiance(ray.d, lit), 0)


def trace_paths(
    world: World, tiles: Tiles, ray: mi.Ray3f, alive: mi.Bool, flash: mi.Point3f, light: Light, bounces: int,
    generator: Any,
) -> Traced:  # fmt: skip
    """With up to `bounces` reflections."""
    paths, room, placing = dr.width(ray), light.room, light.placing + dr.zeros(mi.UInt32, dr.width(ray))
    world = world.in_placing(placing)
    from_flash, from_room, throughput = *(dr.zeros(mi.Color3f, paths) for _ in range(2)), dr.ones(mi.Color3f, paths)
    escaped, hidden = mi.Bool(True), dr.zeros(mi.Float, paths)
    if bounces == 0:
        hidden = mi.Float(world.ground.holds(None, ray)) if world.ground else hidden
        return Traced(from_flash, from_room, ~world.scene.ray_test(ray, False, alive), hidden)
    if world.ground:
        dr.schedule(placing)
    if room is not None:
        each = dr.zeros(mi.Float, paths)
        fired, turn = light.fired + each, room.turn + each
        dr.schedule(fired, turn)
    for bounce in range(bounces):
        hit = world.trace(ray, False, alive)
        escaped = escaped if bounce else ~hit.is_valid()
        choice, in_room = (
            mi.Point3f(*(generator.next_float32() for _ in range(3))) if wanted else None for wanted in (True, room)
        )
        dr.schedule(hit, ray.o, ray.d, throughput, escaped, choice, in_room, flash, alive)
        onward = dr.zeros(mi.Point3f, paths), dr.zeros(mi.Vector3f, paths), dr.zeros(mi.Color3f, paths)
        for part in world.parts(hit):
            # Most rays leave a convex object, so what follows runs on the few that remain.
            if (lanes := tiles.select(alive & part.holds(hit, ray), 1.0)) is None:
                continue
            # An idle lane reads zeros. It would end at the centre, where there is no normal, and shade NaN.
            direction = dr.select(lanes.active, lanes.of(ray.d), mi.Vector3f(0, 0, 1))
            seen = world.in_placing(lanes.of(placing)) if world.ground else world
            own = part._replace(placing=lanes.of(placing)) if isinstance(part, Ground) else part
            surface = own.surface(mi.Ray3f(lanes.of(ray.o), direction), lanes.of(hit), 0, lanes.active)
            if world.least_bounce_alpha:
                surface.material = _blurred(surface.material, world.least_bounce_alpha)
            position, carried = lanes.of(flash), lanes.of(throughput)
            reflected = carried * surface.lit_from(position) * (1 if room is None else lanes.of(fired))
            lit = lanes.active & (dr.max(reflected) > 0)
            reflected *= world.reaches(surface.origin(position - surface.si.p), position, lit)
            dr.scatter_add(from_flash, reflected, lanes.index, lit, mode=dr.ReduceMode.Direct)
            if room is not None:
                if isinstance(part, Ground):
                    reflected = part.lit_by_room(surface)
                    dr.scatter(hidden, surface.opacity, lanes.index, lanes.active & (bounce == 0))
                else:
                    reflected = _lit_by_room(seen, surface, room._replace(turn=lanes.of(turn)), lanes.of(in_room))
                dr.scatter_add(from_room, carried * reflected, lanes.index, lanes.active, mode=dr.ReduceMode.Direct)
            if bounce + 1 < bounces:
                first, *square = lanes.of(choice)
                scattered = surface.sample(first, mi.Point2f(*square))
                outgoing = surface.ray(scattered.wo)
                leaving = outgoing.o, outgoing.d, carried * _weight_of(surface, scattered) * surface.opacity
                for target, value in zip(onward, leaving, strict=True):
                    dr.scatter(target, value, lanes.index, lanes.active, mode=dr.ReduceMode.Permute)
        ray, throughput = mi.Ray3f(*onward[:2]), onward[2]
        alive = dr.max(throughput) > 0
    return Traced(from_flash, from_room, escaped, hidden)
