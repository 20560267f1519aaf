"""The parts of a scene, each of which has its own way from a ray's hit to a surface."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from functools import reduce
from operator import or_
from typing import Any, NamedTuple, Protocol

import drjit as dr
import mitsuba as mi

from iron_mi.errors import InputError
from iron_mi.integrators.reflectance import CoatedReflectance, Reflectance, interaction, reflectance_of, take_tangents
from iron_mi.plugins.bridge import Bridge
from iron_mi.plugins.plastic import Material, Plastic

CLEARANCE = 1.5e-3
"""How far rays start above the true surface to clear the proxy mesh, in radii of the bounds."""
Hit = Any
"""A `mi.PreliminaryIntersection3f`."""


class Support(Protocol):
    """A textured plane that a fit puts under its object, one for each placing."""

    plastic: Plastic

    def plane(self, placing: mi.UInt32) -> tuple[mi.Normal3f, mi.Float]: ...

    def material(self, point: mi.Point3f, placing: mi.UInt32, active: mi.Bool) -> tuple[Material, mi.Float]:
        """With the opacity, which is zero beyond the table's edge."""

    def room_radiance(self, active: mi.Bool) -> mi.Color3f:
        """That of a white support. Its texture holds the object's shadow, which is the same in all views."""


def bridge_of(shape: Any) -> Bridge:
    if shape.is_bent:
        cause = "its mesh has been edited, but the flash integrators render the fields' own surface"
        raise InputError("neural_sdf", cause, "Change to_world or the weights instead, or use a stock integrator.")
    shape.watch.has_crossed |= dr.grad_enabled(shape.weights)
    return shape.bridge


class Body(NamedTuple):
    """A neural shape, or one instance of it."""

    shape: Any
    bridge: Bridge
    instance: Any = None

    def holds(self, hit: Hit, ray: mi.Ray3f | None = None) -> mi.Bool:
        placed = dr.zeros(mi.ShapePtr) if self.instance is None else mi.ShapePtr(self.instance)
        return hit.is_valid() & (hit.shape == mi.ShapePtr(self.shape)) & (hit.instance == placed)

    def surface(self, ray: mi.Ray3f, hit: Hit, steps: int, active: mi.Bool) -> Reflectance:
        on_proxy = ray(dr.select(active, hit.t, 1))
        point, shading = self.bridge.surface(on_proxy, ray.d, steps, active)
        si = interaction(ray, point, -shading.normal if self.shape.is_inside_out else shading.normal)
        si.shape, si.prim_index, si.uv = hit.shape, hit.prim_index, hit.prim_uv
        if not hasattr(self.shape.bsdf(), "coat"):  # a stock BSDF may have a grain, or tilt the normal
            take_tangents(si, dr.detach(hit.compute_surface_interaction(dr.detach(ray), mi.RayFlags.All, active)))
        # Where the surface has sunk beneath its proxy, a ray from it would be shadowed by the proxy.
        sunk = dr.detach(dr.maximum(dr.dot(on_proxy - point, si.n), 0))
        clearance = dr.opaque(mi.Float, CLEARANCE * self.bridge.scale) + sunk
        return reflectance_of(self.shape.bsdf(), si, active, clearance, self.shape, shading)


class StockShapes(NamedTuple):
    bodies: list[Body]

    def holds(self, hit: Hit, ray: mi.Ray3f) -> mi.Bool:
        return hit.is_valid() & ~reduce(or_, (body.holds(hit) for body in self.bodies), mi.Bool(False))

    def surface(self, ray: mi.Ray3f, hit: Hit, steps: int, active: mi.Bool) -> Reflectance:
        si = hit.compute_surface_interaction(ray, mi.RayFlags.All, active)
        return reflectance_of(si.bsdf(), si, active, dr.detach(si.t) * 1e-4)


class Ground(NamedTuple):
    support: Support
    placing: mi.UInt32 = 0
    """For each lane."""

    def _depth(self, ray: mi.Ray3f) -> tuple[mi.Float, mi.Bool]:
        normal, height = self.support.plane(self.placing)
        descent = -dr.dot(ray.d, normal)
        return dr.maximum(dr.dot(ray.o, normal) - height, CLEARANCE) / dr.maximum(descent, 1e-2), descent > 1e-2

    def holds(self, hit: Hit | None, ray: mi.Ray3f) -> mi.Bool:
        return self._depth(ray)[1] & (True if hit is None else ~hit.is_valid())

    def meeting(self, ray: mi.Ray3f) -> mi.Point3f:
        return ray(self._depth(ray)[0])

    def surface(self, ray: mi.Ray3f, hit: Hit | None, steps: int, active: mi.Bool) -> Reflectance:
        point = self.meeting(ray)
        material, opacity = self.support.material(point, self.placing, active)
        si = interaction(ray, point, self.support.plane(self.placing)[0])
        return CoatedReflectance(si, active, mi.Float(CLEARANCE), self.support.plastic, material, opacity=opacity)

    def lit_by_room(self, surface: Reflectance) -> mi.Color3f:
        return surface.factors()[0] * surface.opacity * self.support.room_radiance(surface.active)


class World:
    def __init__(self, scene: mi.Scene, support: Support | None = None, least_bounce_alpha: float = 0.0) -> None:
        self.least_bounce_alpha = least_bounce_alpha
        self.scene, self.ground = scene, None if support is None else Ground(support)
        shapes = scene.shapes()
        self._plain = [Body(shape, bridge_of(shape)) for shape in shapes if hasattr(shape, "bridge")]
        self._has_stock = len(self._plain) < len(shapes)
        self._instances = [shape for shape in shapes if shape.class_name() == "Instance"]
        everything = mi.traverse(scene).hierarchy if self._instances else ()
        self._grouped = [node for node in everything if hasattr(node, "bridge") and node not in shapes]

    def in_placing(self, placing: mi.UInt32) -> World:
        """With the support that each lane's view shows."""
        world = copy(self)
        world.ground = self.ground and self.ground._replace(placing=placing)
        return world

    @property
    def first_bridge(self) -> Bridge | None:
        """That of the shape whose fitted flash is the default."""
        return next((body.bridge for body in [*self._plain, *self._placed(self._instances[:1], self._grouped)]), None)

    def _placed(self, instances: list[Any], shapes: list[Any]) -> Iterator[Body]:
        for instance in instances:
            to_world = mi.traverse(instance)["to_world"]
            for shape in shapes:
                yield Body(shape, bridge_of(shape).placed_by(to_world), instance)

    def trace(self, ray: mi.Ray3f, coherent: bool, active: mi.Bool) -> Hit:
        hit = self.scene.ray_intersect_preliminary(ray, coherent=coherent, active=active)
        if self._grouped:  # a hit on an instance does not name its shape
            hit.shape = hit.compute_surface_interaction(ray, mi.RayFlags.Minimal, active).shape
        return hit

    def bodies(self, hit: Hit) -> list[Body]:
        """Those that may hold some of the hits."""
        if not self._grouped:
            return self._plain
        met = [instance for instance in self._instances if dr.any(hit.instance == mi.ShapePtr(instance))]
        return [*self._plain, *self._placed(met, self._grouped)]

    def parts(self, hit: Hit) -> list[Body | StockShapes | Ground]:
        bodies = self.bodies(hit)
        return [*bodies, *[StockShapes(bodies)] * self._has_stock, *([self.ground] if self.ground else [])]

    def is_open(self, ray: mi.Ray3f, active: mi.Bool) -> mi.Bool:
        """Where a ray meets neither a shape nor the support's plane."""
        active = active & ~self.ground.holds(None, ray) if self.ground else active
        return active & ~self.scene.ray_test(ray, False, active)

    def reaches(self, origin: mi.Point3f, target: mi.Point3f, active: mi.Bool) -> mi.Float:
        """1 where nothing lies between two points, or where not `active`."""
        ray = mi.Ray3f(origin, dr.normalize(target - origin))
        ray.maxt = dr.norm(target - origin)
        return dr.select(self.scene.ray_test(ray, True, active), 0.0, 1.0)
