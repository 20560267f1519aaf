"""Mitsuba's `roughplastic` model with every parameter free to vary, and metal and matte parts, in the local frame."""

from __future__ import annotations

from copy import copy
from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np

from iron_mi.fields.coat import DEFAULT_ETA, base_brightness, head_on_reflectance
from iron_mi.plugins.transmittance import ALPHAS, COSINES, MIN_ALPHA, coat_tables, microfacets

__all__ = ["Cosines", "Material", "Plastic", "tilt"]

VARYING_ETAS = 1.01, 2.61, 17
"""The range and count of the tables for an index that varies over the surface."""
MIN_SPECULAR_CHANCE = 0.15
"""Fresnel alone would choose the coat so rarely that its reflections came as fireflies."""
GRAZING = 1e-5
"""The least cosine that is computed with."""
BACKSCATTER = 4.0
"""Nearly the most that a matte base can send back while it stays positive in other directions."""


class Material(NamedTuple):
    diffuse: mi.Color3f
    specular: mi.Color3f
    alpha: mi.Float
    metallic: mi.Float = 0.0
    matte: mi.Float = 0.0


class Cosines(NamedTuple):
    """n·wi, n·wo, n·h and wi·h."""

    incoming: mi.Float
    outgoing: mi.Float
    half: mi.Float
    difference: mi.Float

    @classmethod
    def between(cls, wi: mi.Vector3f, wo: mi.Vector3f, normal: Any = (0, 0, 1)) -> Cosines:
        half, normal = (wi + wo) * dr.rsqrt(dr.squared_norm(wi + wo) + 1e-12), mi.Vector3f(normal)
        return cls(dr.dot(wi, normal), dr.dot(wo, normal), dr.dot(half, normal), dr.dot(wi, half))


def _cell(position: mi.Float, count: int) -> tuple[mi.UInt32, mi.Float]:
    position = dr.clip(position * (count - 1), 0, count - 1.001)
    index = dr.minimum(mi.UInt32(dr.detach(position)), count - 2)  # a NaN passes through the clip
    return index, position - mi.Float(index)


def _or_normal(direction: mi.Vector3f, usable: mi.Bool) -> mi.Vector3f:
    """Masking a result afterwards is not enough: a NaN in a masked lane still reaches the gradients."""
    return dr.select(usable, direction, mi.Vector3f(0, 0, 1))


def tilt(normal: mi.Normal3f, normal_map: mi.Vector3f) -> mi.Frame3f:
    """The shading frame of a surface with a normal map."""
    return mi.Frame3f(dr.normalize(mi.Vector3f(normal) * (1 - dr.dot(normal, normal_map)) + normal_map))


def base_gradient(alpha: mi.Float, matte: mi.Float) -> mi.Float:
    """One, with the relative gradient of the base's brightness at a usual angle."""
    passed = base_brightness(alpha, matte)
    return passed / dr.detach(passed)


class Plastic:
    """f = (1 − metallic)·(diffuse·base + specular·F·facets) + metallic·Schlick(diffuse)·facets.

    facets = D·G / (4 cos θᵢ cos θₒ). `matte` blends the base from coated, T(θᵢ)·T(θₒ) / (π η² (1 − R)), to bare,
    (1 − F₀)·(1 + 4 (b³ − its mean over φ)) / π.
    b = max(0, tan ½θᵢ · tan ½θₒ · cos φ) stands for the facets of a porous surface
    that face a low light and send it back, as in Oren and Nayar's model.
    """

    def __init__(
        self, eta: float | None = DEFAULT_ETA, distribution: str = "ggx", nonlinear: bool = False,
        sample_visible: bool = True, base_damping: float = 0.0,
    ) -> None:  # fmt: skip
        """With `eta` None, `at` supplies it point by point."""
        self.eta: Any = eta
        self.distribution, self.nonlinear, self.sample_visible = distribution, nonlinear, sample_visible
        self.varying = eta is None
        self.base_damping = base_damping
        """The share of the base's gradient in α that is taken at a usual angle instead of at the true one."""
        tables = [coat_tables(distribution, float(n)) for n in (np.linspace(*VARYING_ETAS) if eta is None else [eta])]
        self.transmittance, self.reflectance = (
            mi.Float(np.ravel(table).astype(np.float32)) for table in zip(*tables, strict=True)
        )

    def at(self, eta: mi.Float) -> Plastic:
        local = copy(self)
        local.eta = dr.clip(eta, *VARYING_ETAS[:2])
        return local

    def _by_alpha(self, read: Any, alpha: mi.Float) -> mi.Float:
        """Interpolate `read(row)` over alpha, and over eta where that varies."""
        root = dr.sqrt(dr.maximum(alpha, MIN_ALPHA))
        row, share = _cell((root - MIN_ALPHA**0.5) / (1 - MIN_ALPHA**0.5), ALPHAS)
        if not self.varying:
            return dr.lerp(read(row), read(row + 1), share)
        low, high, count = VARYING_ETAS
        layer, blend = _cell((self.eta - low) / (high - low), count)
        rows = row + layer * ALPHAS, row + (layer + 1) * ALPHAS
        return dr.lerp(*(dr.lerp(read(first), read(first + 1), share) for first in rows), blend)

    def _through(self, cosine: mi.Float, alpha: mi.Float) -> mi.Float:
        column, share = _cell(cosine, COSINES)

        def read(row: mi.UInt32) -> mi.Float:
            return dr.lerp(
                *(dr.gather(mi.Float, self.transmittance, row * COSINES + column + i) for i in (0, 1)), share
            )

        return self._by_alpha(read, alpha)

    def _trapped(self, alpha: mi.Float) -> mi.Float:
        return self._by_alpha(lambda row: dr.gather(mi.Float, self.reflectance, row), alpha)

    def _density(self, cos_h: mi.Float, alpha: mi.Float) -> mi.Float:
        """D."""
        square, cos2 = dr.square(dr.maximum(alpha, 1e-4)), dr.clip(cos_h * cos_h, 1e-6, 1)
        if self.distribution == "ggx":
            return square * dr.inv_pi / dr.square(dr.fma(cos2, square, 1 - cos2))
        return dr.exp((cos2 - 1) / (cos2 * square) - 2 * dr.log(cos2)) * dr.inv_pi / square

    def _masking_over_cosine(self, cosine: mi.Float, alpha: mi.Float) -> mi.Float:
        """G₁ / cos θ. Mitsuba's `smith_g1` has the same values, but no finite gradient head-on."""
        square = dr.square(dr.maximum(alpha, 1e-4))
        if self.distribution == "ggx":
            return 2 / (cosine + dr.sqrt(dr.lerp(square, 1, cosine * cosine)))
        a = dr.minimum(cosine * dr.rsqrt(square * dr.maximum(1 - cosine * cosine, 1e-6)), 1.6)
        return a * (3.535 + 2.181 * a) / ((1 + a * (2.276 + 2.577 * a)) * cosine)

    def lobes(self, cosines: Cosines, material: Material) -> tuple[mi.Float, mi.Color3f]:
        """f·cos θₒ of the base, per unit of `effective` albedo, and of the highlight."""
        above, alpha = (cosines.incoming > 0) & (cosines.outgoing > 0), material.alpha
        cos_i, cos_o = dr.maximum(cosines.incoming, GRAZING), dr.maximum(cosines.outgoing, GRAZING)
        cos_d = dr.clip(cosines.difference, 1e-4, 1)
        (rough, usual), head_on = self._damped(material), head_on_reflectance(self.eta)
        coated = self._through(cos_i, rough) * self._through(cos_o, rough) / (self.eta**2 * (1 - self._trapped(rough)))
        back = dr.maximum(2 * cos_d * cos_d - 1 - cos_i * cos_o, 0) / ((1 + cos_i) * (1 + cos_o))
        slant = dr.maximum((1 - cos_i) * (1 - cos_o), 1e-12) / ((1 + cos_i) * (1 + cos_o))
        mean_back = slant * dr.sqrt(slant) * (2 / (3 * dr.pi))  # of b³ over φ: what goes back is taken from the rest
        bare = (1 - head_on) * (1 + BACKSCATTER * (back**3 - mean_back))
        base = dr.fma(material.matte, bare - coated, coated) * cos_o * dr.inv_pi * usual

        coat = material.specular * dr.lerp(mi.fresnel(cos_d, mi.Float(self.eta))[0], head_on, material.matte)
        metal = dr.fma(1 - material.diffuse, (1 - cos_d) ** 5, material.diffuse)
        masking = self._masking_over_cosine(cos_i, alpha) * self._masking_over_cosine(cos_o, alpha)
        facets = self._density(cosines.half, alpha) * masking * cos_o / 4
        return dr.select(above, base, 0), dr.fma(material.metallic, metal - coat, coat) * dr.select(above, facets, 0)

    def _damped(self, material: Material) -> tuple[mi.Float, Any]:
        """The base's α and a factor of one, which share its gradient in α as `base_damping` says."""
        alpha, still = material.alpha, dr.detach(material.alpha)
        if not self.base_damping:
            return alpha, 1.0
        usual = base_gradient(dr.lerp(still, alpha, self.base_damping), dr.detach(material.matte))
        return dr.lerp(alpha, still, self.base_damping), usual

    def tint(self, material: Material) -> mi.Color3f:
        """The highlight's reflectance head-on."""
        return dr.lerp(material.specular * head_on_reflectance(self.eta), material.diffuse, material.metallic)

    def effective(self, material: Material) -> mi.Color3f:
        """The factor of the base's lobe: the dielectric's albedo, deepened by reflections inside a nonlinear coat."""
        diffuse = material.diffuse
        if self.nonlinear:
            trapped = self._trapped(material.alpha) * (1 - material.matte)
            diffuse = diffuse * (1 - trapped) / (1 - diffuse * trapped)
        return diffuse * (1 - material.metallic)

    def eval(self, wi: mi.Vector3f, wo: mi.Vector3f, material: Material, enabled: tuple[int, int] = (1, 1)) -> Any:
        """f·cos θₒ. `enabled` is 1 or 0 for the base and for the highlight."""
        base, highlight = self.lobes(Cosines.between(wi, wo), material)
        return self.effective(material) * base * enabled[0] + highlight * enabled[1]

    def specular_chance(self, wi: mi.Vector3f, material: Material, enabled: tuple[int, int] = (1, 1)) -> mi.Float:
        through, metallic = self._through(wi.z, material.alpha), material.metallic
        colour = dr.sum(material.diffuse, axis=0)
        # Even a black metal reflects at grazing angles.
        coat = dr.lerp((1 - through) * dr.sum(material.specular, axis=0), colour + 0.01, metallic) * enabled[1]
        base = through * colour * (1 - metallic) * enabled[0]
        chance = dr.maximum(coat / dr.maximum(coat + base, 1e-12), MIN_SPECULAR_CHANCE)
        return dr.detach(dr.select(coat > 0, dr.minimum(chance, 1), 0))

    def pdf(self, wi: mi.Vector3f, wo: mi.Vector3f, alpha: mi.Float, chance: mi.Float) -> mi.Float:
        """The density of `sample`, where `chance` is that of choosing the coat."""
        above = (wi.z > GRAZING) & (wo.z > GRAZING)
        wi, wo = _or_normal(wi, above), _or_normal(wo, above)
        half = dr.normalize(wi + wo)
        if self.sample_visible:
            coat = self._density(half.z, alpha) * self._masking_over_cosine(wi.z, alpha) / 4
        else:
            coat = self._density(half.z, alpha) * half.z / (4 * dr.maximum(dr.dot(wo, half), GRAZING))
        return dr.select(above, dr.lerp(wo.z * dr.inv_pi, coat, chance), 0)

    def sample(
        self, wi: mi.Vector3f, sample1: mi.Float, sample2: mi.Point2f, alpha: mi.Float, chance: mi.Float
    ) -> mi.Vector3f:
        """A direction from the coat where `sample1 < chance`, and otherwise from the base."""
        wi = _or_normal(wi, wi.z > GRAZING)
        normal, _ = microfacets(self.distribution, alpha, self.sample_visible).sample(wi, sample2)
        return dr.select(sample1 < chance, mi.reflect(wi, normal), mi.warp.square_to_cosine_hemisphere(sample2))
