"""How much light a rough dielectric coat lets through, tabulated over (alpha, cos θ)."""

from __future__ import annotations

from functools import cache

import drjit as dr
import mitsuba as mi
import numpy as np

COSINES = 64
"""The nodes that `roughplastic` uses, so that the two agree at grazing angles too."""
ALPHAS = 48
MIN_ALPHA = 0.001
"""Alphas are spaced evenly in their square root from here to 1."""


def microfacets(distribution: str, alpha: mi.Float, sample_visible: bool = True) -> mi.MicrofacetDistribution:
    kind = mi.MicrofacetType.GGX if distribution == "ggx" else mi.MicrofacetType.Beckmann
    return mi.MicrofacetDistribution(kind, alpha, sample_visible)


def _directional_albedo(distribution: str, eta: float, transmitted: bool, order: int) -> np.ndarray:
    """The mean over visible normals, by Gauss-Legendre quadrature: ALPHAS×COSINES."""
    nodes, weights = (mi.Float((x / 2).astype(np.float32)) for x in np.polynomial.legendre.leggauss(order))
    lane = dr.arange(mi.UInt32, ALPHAS * COSINES * order * order)
    entry, u, v = lane // order**2, lane // order % order, lane % order
    alpha = dr.square(dr.lerp(MIN_ALPHA**0.5, 1, mi.Float(entry // COSINES) / (ALPHAS - 1)))
    cosine = dr.maximum(mi.Float(entry % COSINES) / (COSINES - 1), 1e-6)
    wi, facets = mi.Vector3f(dr.sqrt(1 - cosine * cosine), 0, cosine), microfacets(distribution, alpha)
    normal, _ = facets.sample(wi, mi.Point2f(*(dr.gather(mi.Float, nodes, i) + 0.5 for i in (u, v))))
    reflected, cos_t, _, eta_ti = mi.fresnel(dr.dot(wi, normal), dr.opaque(mi.Float, eta))
    wo = mi.refract(wi, normal, cos_t, eta_ti) if transmitted else mi.reflect(wi, normal)
    share = dr.select(wo.z < 0, 1 - reflected, 0) if transmitted else dr.select(wo.z > 0, reflected, 0)
    value = share * facets.smith_g1(wo, normal) * dr.gather(mi.Float, weights, u) * dr.gather(mi.Float, weights, v)
    return np.array(dr.block_sum(value, order * order)).reshape(ALPHAS, COSINES)


@cache
def coat_tables(distribution: str, eta: float) -> tuple[np.ndarray, np.ndarray]:
    """Transmittance from outside, ALPHAS×COSINES, and the reflectance of diffuse light inside, ALPHAS."""
    inside = _directional_albedo(distribution, 1 / eta, False, 40)
    return _directional_albedo(distribution, eta, True, 32), 2 * (inside * np.linspace(0, 1, COSINES)).mean(1)
