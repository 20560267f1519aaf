"""A batch of surface points and how they reflect, whatever their BSDF."""

from __future__ import annotations

from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi

from iron_mi.plugins.bridge import Shading
from iron_mi.plugins.live import live_materials
from iron_mi.plugins.plastic import Cosines, Material, Plastic, tilt

DARKEST_TINT = 1e-3


def interaction(ray: mi.Ray3f, point: mi.Point3f, normal: mi.Normal3f) -> mi.SurfaceInteraction3f:
    si = dr.zeros(mi.SurfaceInteraction3f)
    si.p, si.t, si.n, si.sh_frame = point, dr.norm(point - ray.o), normal, mi.Frame3f(normal)
    si.wi, si.dp_du, si.dp_dv = si.to_local(-ray.d), si.sh_frame.s, si.sh_frame.t
    return si


def take_tangents(si: mi.SurfaceInteraction3f, on_mesh: mi.SurfaceInteraction3f) -> None:
    """Turn the frame round its normal to where stock integrators have it."""
    view, normal = si.to_world(si.wi), si.sh_frame.n
    along = on_mesh.dp_du - normal * dr.dot(normal, on_mesh.dp_du)
    usable = on_mesh.is_valid() & (dr.squared_norm(along) > 0)
    tangent = dr.normalize(dr.select(usable, along, si.sh_frame.s))
    si.dp_du, si.dp_dv = dr.select(usable, on_mesh.dp_du, si.dp_du), dr.select(usable, on_mesh.dp_dv, si.dp_dv)
    si.sh_frame = mi.Frame3f(tangent, dr.cross(normal, tangent), normal)
    si.wi = si.to_local(view)


class Scattered(NamedTuple):
    wo: mi.Vector3f
    """In the local frame."""
    first: mi.Color3f
    second: mi.Color3f
    """Each lobe over the density."""
    density: mi.Float
    """Infinite for a mirror."""


class Reflectance:
    """f·cos = diffuse_factor · first lobe + specular_factor · second lobe.

    Keeping the factors apart lets bounced light be smoothed without blurring the texture. A BSDF that
    does not split this way is all first lobe.
    """

    shading: Shading | None = None
    """What the fields gave, on a neural shape."""
    opacity: Any = 1.0
    transmits = False

    def __init__(self, si: mi.SurfaceInteraction3f, active: mi.Bool, clearance: mi.Float) -> None:
        self.si, self.active, self.clearance = si, active, clearance
        self.material = Material(mi.Color3f(1), mi.Color3f(0), mi.Float(0))

    def origin(self, direction: mi.Vector3f | None = None) -> mi.Point3f:
        """Where a ray leaves from: on the side that is seen, unless its `direction` may take it through."""
        si = self.si
        side = direction if self.transmits and direction is not None else si.to_world(si.wi)
        return dr.detach(dr.fma(si.n, dr.mulsign(self.clearance, dr.dot(si.n, side)), si.p))

    def ray(self, wo: mi.Vector3f) -> mi.Ray3f:
        direction = self.si.to_world(wo)
        return mi.Ray3f(self.origin(direction), direction)

    def lit_from(self, flash: mi.Point3f) -> mi.Color3f:
        """The radiance under a point light of unit intensity."""
        towards = flash - self.si.p
        return self.eval(self.si.to_local(dr.normalize(towards))) * (self.opacity / dr.squared_norm(towards))

    def albedo(self) -> mi.Color3f:
        raise NotImplementedError

    def factors(self) -> tuple[mi.Color3f, mi.Color3f]:
        return mi.Color3f(1), mi.Color3f(0)

    def eval(self, wo: mi.Vector3f) -> mi.Color3f:
        raise NotImplementedError

    def lobes(self, wo: mi.Vector3f) -> tuple[mi.Color3f, mi.Color3f]:
        """They have no gradient in the directions."""
        return self.eval(wo), mi.Color3f(0)

    def density(self, wo: mi.Vector3f) -> mi.Float:
        raise NotImplementedError

    def sample(self, sample1: mi.Float, sample2: mi.Point2f) -> Scattered:
        raise NotImplementedError


class CoatedReflectance(Reflectance):
    def __init__(
        self, si: mi.SurfaceInteraction3f, active: mi.Bool, clearance: mi.Float, plastic: Plastic, material: Material,
        normal_map: mi.Vector3f | None = None, opacity: Any = 1.0,
    ) -> None:  # fmt: skip
        super().__init__(si, active, clearance)
        self.plastic, self.material, self.opacity = plastic, material, opacity
        if normal_map is not None:
            view, si.sh_frame = si.to_world(si.wi), tilt(si.sh_frame.n, normal_map)
            si.wi = si.to_local(view)

    def albedo(self) -> mi.Color3f:
        return self.material.diffuse

    def factors(self) -> tuple[mi.Color3f, mi.Color3f]:
        return self.plastic.effective(self.material), dr.maximum(self.plastic.tint(self.material), DARKEST_TINT)

    def eval(self, wo: mi.Vector3f) -> mi.Color3f:
        return self.plastic.eval(self.si.wi, wo, self.material)

    def lobes(self, wo: mi.Vector3f) -> tuple[mi.Color3f, mi.Color3f]:
        base, highlight = self.plastic.lobes(Cosines.between(dr.detach(self.si.wi), dr.detach(wo)), self.material)
        return mi.Color3f(base), highlight / self.factors()[1]

    def density(self, wo: mi.Vector3f) -> mi.Float:
        wi = self.si.wi
        return self.plastic.pdf(wi, wo, self.material.alpha, self.plastic.specular_chance(wi, self.material))

    def sample(self, sample1: mi.Float, sample2: mi.Point2f) -> Scattered:
        wi = self.si.wi
        wo = self.plastic.sample(
            wi, sample1, sample2, self.material.alpha, self.plastic.specular_chance(wi, self.material)
        )
        density = self.density(wo)
        inverse, (base, highlight) = dr.select(density > 1e-6, 1 / density, 0), self.lobes(wo)
        return Scattered(wo, base * inverse, highlight * inverse, density)


class StockReflectance(Reflectance):
    """Any other BSDF. A `neural_roughplastic` inside it sees the live fields of `shape`."""

    transmits = True

    def __init__(
        self, si: mi.SurfaceInteraction3f, active: mi.Bool, clearance: mi.Float, bsdf: Any, shape: Any
    ) -> None:
        super().__init__(si, active, clearance)
        self.bsdf, self.shape = bsdf, shape

    def albedo(self) -> mi.Color3f:
        with live_materials(self.shape, self.shading):
            return self.bsdf.eval_diffuse_reflectance(self.si, self.active)

    def eval(self, wo: mi.Vector3f) -> mi.Color3f:
        with live_materials(self.shape, self.shading):
            return self.bsdf.eval(mi.BSDFContext(), self.si, wo, self.active)

    def density(self, wo: mi.Vector3f) -> mi.Float:
        with live_materials(self.shape, self.shading):
            return self.bsdf.pdf(mi.BSDFContext(), self.si, wo, self.active)

    def sample(self, sample1: mi.Float, sample2: mi.Point2f) -> Scattered:
        with live_materials(self.shape, self.shading):
            chosen, weight = self.bsdf.sample(mi.BSDFContext(), self.si, sample1, sample2, self.active)
        is_mirror = mi.has_flag(chosen.sampled_type, mi.BSDFFlags.Delta)
        return Scattered(chosen.wo, weight, mi.Color3f(0), dr.select(is_mirror, dr.inf, chosen.pdf))


def reflectance_of(
    bsdf: Any, si: mi.SurfaceInteraction3f, active: mi.Bool, clearance: mi.Float, shape: Any = None,
    shading: Shading | None = None,
) -> Reflectance:  # fmt: skip
    """`shading` is that of the neural `shape`, if the points lie on one."""
    if hasattr(bsdf, "coat"):
        with live_materials(shape, shading):
            found: Reflectance = CoatedReflectance(
                si, active, clearance, bsdf.coat(si, active), *bsdf.materials(si, active)
            )
    else:
        found = StockReflectance(si, active, clearance, bsdf, shape)
    found.shading = shading
    return found
