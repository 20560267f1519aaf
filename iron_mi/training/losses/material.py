"""Regularisers of the materials, as a cost at each of some points."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from iron_mi.fields.materials import DARKEST_METAL, brightness, off_specular_of, specular_tail
from iron_mi.plugins.plastic import Material
from iron_mi.training.losses.pairs import Pairs, soft_length

ROUGHNESS_LIMIT = 0.5
"""The paper's."""

# brdf_variation
LOG_EPSILON, BRDF_KNEE = 0.01, 0.02
"""Colours below the first count as alike, and a difference of BRDF parameters beyond the second counts linearly."""
COLOUR_FALLOFF = 2
"""The bilateral weight is exp(−this · the squared logarithm of the colours' ratio)."""
ALBEDO_WEIGHT, METAL_POWER = 0.5, 4
"""Of a step in the logarithm of albedo, beside one in √α; and the power by which it fades as one turns metal."""

# albedo_range
EXCESS_WEIGHT = 50
SPECULAR_WEIGHT = 3.0
"""At any roughness. A free specular albedo lets a rough object's diffuse albedo turn too dark."""
GLOSS_WEIGHT, GLOSS_ALPHA = 4, 0.15
"""What is added to that at about this α or less."""

MIN_DIFFUSE = 0.1
"""The diffuse albedo, as a share of the specular tail, of an off-specular colour that equals that tail."""

# partial_metal
MIXTURE_SATURATION = 5
"""A trace of metal costs in full. What is clearly a mixture, as some cloth is, hardly costs more."""
DARK_METAL_WEIGHT = 3
"""For each factor of e below `DARKEST_METAL`."""


def detached_colour(material: Material, unlit: mi.Float) -> mi.Color3f:
    """As the grid holds it. `unlit` is `GridMaterials.unlit`."""
    return dr.detach(dr.maximum(off_specular_of(material, unlit), 0))


def roughness_range(alpha: mi.Float) -> mi.Float:
    return dr.maximum(alpha - ROUGHNESS_LIMIT, 0)


def _partner_of(material: Material, pairs: Pairs) -> Material:
    other = Material(*map(pairs.other, material))
    return other._replace(alpha=dr.maximum(other.alpha, 0.01))  # a missing partner's is zero


def brdf_variation(material: Material, pairs: Pairs, unlit: mi.Float) -> mi.Float:
    """Bilateral smoothness of the BRDF parameters and of the albedo, between points of like off-specular colour.

    Roughness hardly changes a dielectric's off-specular colour, so there the first term decides. It changes a metal's
    several times over, so the second keeps one albedo under an uneven polish.
    """
    other = _partner_of(material, pairs)
    ratio = dr.log((detached_colour(material, unlit) + LOG_EPSILON) / (detached_colour(other, unlit) + LOG_EPSILON))
    alike = dr.exp(-COLOUR_FALLOFF * dr.mean(dr.square(ratio), axis=0))
    apart = mi.Vector2f(dr.sqrt(material.alpha) - dr.sqrt(other.alpha), material.metallic - other.metallic)
    own, others = (
        brightness(part.alpha, dr.detach(part.metallic), dr.detach(part.matte), unlit) for part in (material, other)
    )
    step = ALBEDO_WEIGHT * (ratio - dr.log(own / others)) * dr.detach(1 - dr.abs(apart.y)) ** METAL_POWER
    costs = dr.squared_norm(apart * alike), dr.mean(dr.square(step * alike), axis=0)
    return pairs.cost(sum(soft_length(cost, BRDF_KNEE) for cost in costs))


def albedo_range(material: Material, log_scale: mi.Float) -> mi.Float:
    """Albedos do not exceed one, and a glossy dielectric's specular albedo is one.

    A dielectric's excess gives a gradient to the albedos' common scale, and a metal's to its own roughness.
    """
    scaled = dr.detach(material.diffuse) * dr.exp(log_scale - dr.detach(log_scale))
    colour = dr.select(material.metallic > 0.5, material.diffuse * dr.exp(dr.detach(log_scale) - log_scale), scaled)
    excess = dr.mean(dr.square(dr.log(dr.maximum(colour, 1))), axis=0)
    glossy = dr.detach((1 - material.metallic) * dr.exp(material.alpha / -GLOSS_ALPHA))
    return EXCESS_WEIGHT * excess + (SPECULAR_WEIGHT + GLOSS_WEIGHT * glossy) * dr.square(dr.log(material.specular.x))


def vanishing_diffuse(material: Material, unlit: mi.Float) -> mi.Float:
    """Penalises a diffuse albedo far below the specular lobe's tail, where it would have no gradient."""
    tail = dr.detach(specular_tail(material.specular.x, material.alpha, material.metallic, unlit))
    return dr.mean(dr.maximum(dr.log((MIN_DIFFUSE * tail + 1e-6) / (material.diffuse + 1e-6)), 0), axis=0)


def partial_metal(material: Material, free_mixture: float) -> mi.Float:
    """Pushes metallic m to 0 or 1, unless m·(1 − m) exceeds `free_mixture`, and penalises a dark metal."""
    too_dark = dr.maximum(dr.log(DARKEST_METAL / dr.maximum(dr.max(dr.detach(material.diffuse)), 1e-3)), 0)
    mixed = dr.minimum(material.metallic * (1 - material.metallic), free_mixture)
    return mixed / (1 + MIXTURE_SATURATION * mixed) + DARK_METAL_WEIGHT * too_dark * material.metallic
