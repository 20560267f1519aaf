"""A batch of surface points and how they reflect, whatever BSDF they wear."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi

from iron_mi.plugins.bridge import Shading


class Reflectance:
    """f·cos = diffuse · lobes[0] + specular · lobes[1].

    Keeping the albedos apart lets bounced light be smoothed without blurring the texture. A BSDF that
    does not split this way is all first lobe.
    """

    def __init__(self, bsdf: Any, si: mi.SurfaceInteraction3f, network: Shading | None = None) -> None:
        self.bsdf, self.si = bsdf, si
        self.plastic = bsdf.coat(si) if hasattr(bsdf, "coat") else None
        if self.plastic is None:
            self.diffuse, self.specular, self.alpha = mi.Color3f(1), mi.Color3f(0), mi.Float(0)
        else:
            self.diffuse, self.specular, self.alpha = bsdf.materials(si, True, network and network[1:])

    def albedo(self) -> mi.Color3f:
        return self.bsdf.eval_diffuse_reflectance(self.si) if self.plastic is None else self.diffuse

    def diffuse_factor(self) -> mi.Color3f:
        return self.diffuse if self.plastic is None else self.plastic.effective(self.diffuse, self.alpha)

    def eval(self, wo: mi.Vector3f) -> mi.Color3f:
        if self.plastic is None:
            return self.bsdf.eval(mi.BSDFContext(), self.si, wo)
        return self.plastic.eval(self.si.wi, wo, self.diffuse, self.specular, self.alpha)

    def sample(self, sample1: mi.Float, sample2: mi.Point2f) -> tuple[mi.Vector3f, mi.Color3f, mi.Float]:
        """A local direction, and each lobe over the density of choosing it."""
        wi = self.si.wi
        if self.plastic is None:
            chosen, weight = self.bsdf.sample(mi.BSDFContext(), self.si, sample1, sample2)
            return chosen.wo, weight, mi.Float(0)
        chance = self.plastic.specular_chance(wi, self.diffuse, self.specular, self.alpha)
        wo = self.plastic.sample(wi, sample1, sample2, self.alpha, chance)
        density = self.plastic.pdf(wi, wo, self.alpha, chance)
        inverse = dr.select(density > 1e-6, 1 / density, 0)
        diffuse, specular = self.plastic.lobes_towards(wi, wo, self.alpha)
        return wo, mi.Color3f(diffuse * inverse), specular * inverse
