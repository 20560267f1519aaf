"""What surfaces and materials are usually like, as a cost at each of some points.

A point is compared with a partner that has no gradient. That partner's own lane does the same for it.
"""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi

from iron_mi.fields.materials import DARKEST_METAL, brightness, off_specular_of, specular_tail
from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.integrators.tiles import take
from iron_mi.plugins.plastic import Material
from iron_mi.training.tuning import objective as tuning


class Pairs:
    def __init__(self, seen: ShadedPoints, partner: mi.Int32, reach: float) -> None:
        """`partner` is a lane, which counts if it exists and its point is within `reach`."""
        self._exists = seen.active & (partner >= 0) & (partner < dr.width(seen.point))
        self._partner = mi.UInt32(partner)
        dr.schedule(seen.point, *seen.shading.material, seen.shading.normal, seen.active)
        self.distance = dr.norm(self.other(seen.point) - dr.detach(seen.point))
        self.usable = self.other(seen.active | dr.zeros(mi.Bool, dr.width(seen.point))) & (self.distance < reach)

    def other(self, value: Any) -> Any:
        return take(dr.detach(value), self._partner, self._exists)

    def cost(self, value: mi.Float) -> mi.Float:
        return dr.select(self.usable, 2 * value, 0)


def _soft_length(squared: mi.Float, knee: float) -> mi.Float:
    """Quadratic below `knee`, and linear beyond, so that real steps survive."""
    return dr.sqrt(squared + knee**2) - knee


def eikonal(slope: mi.Float) -> mi.Float:
    """(‖∇S‖ − 1)²."""
    return dr.square(slope - 1)


def bending(normal: mi.Normal3f, pairs: Pairs, knee: float) -> mi.Float:
    return pairs.cost(_soft_length(dr.squared_norm(normal - pairs.other(normal)), knee))


def paired_bending(normal: mi.Normal3f, knee: float) -> mi.Float:
    """`bending`, where lanes 2i and 2i + 1 are partners."""
    dr.schedule(normal)
    other = take(dr.detach(normal), dr.arange(mi.UInt32, dr.width(normal)) ^ 1)
    return 2 * _soft_length(dr.squared_norm(normal - other), knee)


def look(material: Material) -> mi.Color3f:
    return dr.detach(dr.maximum(off_specular_of(material), 0))


def leaving_hull(seen: ShadedPoints, outside: mi.Float, slack: mi.Float, black: mi.Bool) -> mi.Float:
    """Pushes in what lies `outside` the hull, and out what is black and has sunk a little way into it.

    Shading that the model cannot explain must not outvote the outlines, and a black part shows little else.
    """
    sunk = dr.select(
        (outside > -tuning.DENT) & black, dr.clip(-outside - tuning.DENT_SLACK * slack, 0, tuning.FULL_PUSH), 0
    )
    return (dr.clip(outside - slack, 0, tuning.FULL_PUSH) - sunk) * _outwards(seen)


def lying_on_support(seen: ShadedPoints, up: mi.Normal3f, height: mi.Float) -> mi.Float:
    """Pushes down what faces up just above the support. Such a flake shows the support's texture, and spreads."""
    low = (dr.dot(up, seen.point) - height < tuning.FLAKE) & (dr.dot(up, seen.shading.normal) > tuning.FLAKE_COSINE)
    return dr.select(low, tuning.FULL_PUSH, 0) * _outwards(seen)


def _outwards(seen: ShadedPoints) -> mi.Float:
    """Zero, with the gradient of how far the surface moves out."""
    return dr.dot(dr.detach(seen.shading.normal), seen.point - dr.detach(seen.point))


def blocking(distance: mi.Float) -> mi.Float:
    """At a point that a camera saw through."""
    return dr.maximum(tuning.SIGHT_CLEARANCE - distance, 0)


def roughness_range(alpha: mi.Float) -> mi.Float:
    return dr.maximum(alpha - tuning.ROUGHNESS_LIMIT, 0)


def _partner_of(material: Material, pairs: Pairs) -> Material:
    other = Material(*map(pairs.other, material))
    return other._replace(alpha=dr.maximum(other.alpha, 0.01))  # a missing partner's is zero


def uneven_finish(material: Material, pairs: Pairs, plainness: mi.Float) -> mi.Float:
    """How much the finish differs between points that look alike, and the albedo where the roughness could even it out.

    Roughness hardly changes how bright a dielectric looks, so there the first decides. It changes a metal's look
    several times over, so that keeps one colour under an uneven polish.
    """
    other = _partner_of(material, pairs)
    ratio = dr.log((look(material) + tuning.ALIKE_BLACK) / (look(other) + tuning.ALIKE_BLACK))
    alike = dr.exp(-tuning.LIKENESS * dr.mean(dr.square(ratio), axis=0))
    apart = mi.Vector2f(dr.sqrt(material.alpha) - dr.sqrt(other.alpha), material.metallic - other.metallic)
    own, others = (brightness(part.alpha, *dr.detach((part.metallic, part.matte))) for part in (material, other))
    step = plainness * (ratio - dr.log(own / others)) * dr.detach(1 - dr.abs(apart.y)) ** tuning.METAL_CONTRAST
    costs = dr.squared_norm(apart * alike), dr.mean(dr.square(step * alike), axis=0)
    return pairs.cost(sum(_soft_length(cost, tuning.FINISH_STEP) for cost in costs))


def implausibility(material: Material, log_scale: mi.Float, haze: mi.Float) -> mi.Float:
    """Albedos do not exceed one, and a glossy dielectric's specular albedo is one.

    Too bright a dielectric speaks against the albedos' scale. Too bright a metal speaks against its own roughness.
    """
    scaled = dr.detach(material.diffuse) * dr.exp(log_scale - dr.detach(log_scale))
    colour = dr.select(material.metallic > 0.5, material.diffuse * dr.exp(dr.detach(log_scale) - log_scale), scaled)
    excess = dr.mean(dr.square(dr.log(dr.maximum(colour, 1))), axis=0)
    glossy = dr.detach((1 - material.metallic) * dr.exp(material.alpha / -tuning.GLOSS_ALPHA))
    return tuning.EXCESS_COST * excess + (haze + tuning.GLOSS_COST * glossy) * dr.square(dr.log(material.specular.x))


def blackness(material: Material) -> mi.Float:
    """A look that fell far below the haze would render the same, and have no gradient to come back by."""
    haze = dr.detach(specular_tail(material.specular.x, material.alpha, material.metallic))
    return dr.mean(dr.maximum(dr.log((tuning.LEAST_BASE * haze + 1e-6) / (material.diffuse + 1e-6)), 0), axis=0)


def impurity(material: Material) -> mi.Float:
    """Few things are half metal, and no metal is dark."""
    too_dark = dr.maximum(dr.log(DARKEST_METAL / dr.maximum(dr.max(dr.detach(material.diffuse)), 1e-3)), 0)
    mixed = material.metallic * (1 - material.metallic)
    return mixed / (1 + tuning.MIXED_RELIEF * mixed) + tuning.DARK_METAL_COST * too_dark * material.metallic
