"""Light that reaches a point by way of other surfaces, or from the room."""

from __future__ import annotations

from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi

from iron_mi.fields.coat import base_brightness
from iron_mi.integrators.lights import Light
from iron_mi.integrators.reflectance import Reflectance
from iron_mi.integrators.tiles import NO_LANE, Tiles
from iron_mi.integrators.world import World
from iron_mi.plugins.plastic import Material, base_gradient

WINDOW = 5
"""Paths are stratified over, and averaged across, this many samples each way."""
ALIKE_COSINE, ALIKE_DEPTH = 0.85, 15
"""Samples share their paths if their normals agree this well and their depths lie within this many footprints."""


class Gathered(NamedTuple):
    """Per unit of albedo and flash: bounced flash light in each lobe, and how much of each lobe sees the room."""

    diffuse: mi.Color3f
    specular: mi.Color3f
    open_diffuse: mi.Float
    open_specular: mi.Float
    tile_mean: mi.Color3f
    """Of `diffuse`."""


def _blurred(material: Material, least_alpha: float) -> Material:
    """With a highlight no sharper than this. A rougher coat lets less through, which the albedo makes up for."""
    alpha = dr.maximum(material.alpha, least_alpha)
    lost = base_brightness(material.alpha, material.matte) / base_brightness(alpha, material.matte)
    return material._replace(diffuse=material.diffuse * dr.lerp(lost, 1, material.metallic), alpha=alpha)


def trace_paths(
    world: World, tiles: Tiles, ray: mi.Ray3f, alive: mi.Bool, flash: mi.Point3f, bounces: int, generator: Any
) -> tuple[mi.Color3f, mi.Bool]:
    """What a unit flash sends back along rays by up to `bounces` reflections, and which rays miss every shape."""
    paths = dr.width(ray)
    radiance, throughput = dr.zeros(mi.Color3f, paths), dr.ones(mi.Color3f, paths)
    escaped = mi.Bool(True)
    if bounces == 0:
        return radiance, ~world.scene.ray_test(ray, False, alive)
    for bounce in range(bounces):
        hit = world.trace(ray, False, alive)
        escaped = escaped if bounce else ~hit.is_valid()
        choice = mi.Point3f(*(generator.next_float32() for _ in range(3)))
        dr.schedule(hit, ray.o, ray.d, throughput, escaped, choice, flash, alive)
        onward = dr.zeros(mi.Point3f, paths), dr.zeros(mi.Vector3f, paths), dr.zeros(mi.Color3f, paths)
        for part in world.parts(hit):
            # Most rays leave a convex object, so what follows runs on the few that remain.
            if (lanes := tiles.select(alive & part.holds(hit, ray), 1.0)) is None:
                continue
            # An idle lane reads zeros. It would end at the centre, where there is no normal, and shade NaN.
            direction = dr.select(lanes.active, lanes.of(ray.d), mi.Vector3f(0, 0, 1))
            surface = part.surface(mi.Ray3f(lanes.of(ray.o), direction), lanes.of(hit), 0, lanes.active)
            if world.least_bounce_alpha:
                surface.material = _blurred(surface.material, world.least_bounce_alpha)
            position, carried = lanes.of(flash), lanes.of(throughput)
            reflected = carried * surface.lit_from(position)
            lit = lanes.active & (dr.max(reflected) > 0)
            reflected *= world.reaches(surface.origin(position - surface.si.p), position, lit)
            dr.scatter_add(radiance, reflected, lanes.index, lit, mode=dr.ReduceMode.Direct)
            if bounce + 1 < bounces:
                first, *square = lanes.of(choice)
                wo, *lobes = surface.sample(first, mi.Point2f(*square))
                weight = sum(factor * lobe for factor, lobe in zip(surface.factors(), lobes, strict=True))
                outgoing = surface.ray(wo)
                leaving = outgoing.o, outgoing.d, carried * weight * surface.opacity
                for target, value in zip(onward, leaving, strict=True):
                    dr.scatter(target, value, lanes.index, lanes.active, mode=dr.ReduceMode.Permute)
        ray, throughput = mi.Ray3f(*onward[:2]), onward[2]
        alive = dr.max(throughput) > 0
    return radiance, escaped


def gather_light(
    world: World, tiles: Tiles, sample: mi.UInt32, surface: Reflectance, flash: mi.Point3f, bounces: int,
    seed: mi.UInt32,
) -> Gathered:  # fmt: skip
    """One path from each point, averaged over the neighbours on the same piece of surface."""
    generator, place = tiles.random(sample, seed)
    stratum = mi.Point2f(place % WINDOW) + mi.Point2f(generator.next_float32(), generator.next_float32())
    wo, diffuse, specular = surface.sample(generator.next_float32(), stratum / WINDOW)
    ray, alive = surface.ray(wo), surface.active & (dr.max(diffuse + specular) > 0)
    dr.schedule(diffuse, specular, surface.si.n, surface.si.t)
    radiance, escaped = trace_paths(world, tiles, ray, alive, flash, bounces, generator)
    values = [*(diffuse * radiance), *(specular * radiance), diffuse.y & escaped, specular.y & escaped]
    values = _smooth(tiles, sample, surface, [dr.select(dr.isfinite(value), value, 0) for value in values])
    tile, sums = tiles.locate(sample)[0], dr.zeros(mi.Float, 4 * dr.width(tiles.view))
    dr.scatter_add(sums, mi.Vector4f(*values[:3], 1), tile, surface.active, mode=dr.ReduceMode.Expand)
    total = dr.gather(mi.Vector4f, sums, tile)
    tile_mean = mi.Color3f(total.xyz / dr.maximum(total.w, 1))
    return Gathered(mi.Color3f(*values[:3]), mi.Color3f(*values[3:6]), values[6], values[7], tile_mean)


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


def bounced_radiance(gathered: Gathered, surface: Reflectance, light: Light) -> mi.Color3f:
    """What `gathered` adds to the picture, differentiable in the albedos, their scale and the room."""
    (diffuse, specular), si = surface.factors(), surface.si
    # The lobes are detached too. Without this part of them, a rougher coat would seem to let just as much through.
    diffuse = diffuse * base_gradient(surface.material.alpha, surface.material.matte)
    with dr.suspend_grad():
        colour = (diffuse * gathered.diffuse + specular * gathered.specular) * light.intensity
    # A derivative that shared its noise with the picture would bias the albedos towards zero, so it comes
    # from the tile's mean. The paths are detached, so their part in the albedo scale is put back here.
    smooth = diffuse * light.intensity * dr.exp(light.log_albedo_scale - dr.detach(light.log_albedo_scale))
    colour += gathered.tile_mean * (smooth - dr.detach(smooth))
    if light.ambient is not None:
        colour += diffuse * gathered.open_diffuse * light.ambient_radiance(si.sh_frame.n)
        colour += specular * gathered.open_specular * light.ambient_radiance(si.to_world(mi.reflect(si.wi)))
    return colour
