"""The priors of stage 2, weighted and summed."""

from __future__ import annotations

from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from iron_mi.integrators.marching import interpolate
from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.kernels.fields import spread
from iron_mi.kernels.memory import Uniforms
from iron_mi.training.losses import regularisers as priors
from iron_mi.training.scene.scene import Studio
from iron_mi.training.stages.base import IN_CORE, NEAR, Probes
from iron_mi.training.tuning import objective as tuning


class Weights(NamedTuple):
    """Uniforms rather than constants, so that tuning them compiles nothing."""

    eikonal: float
    smoothness: float
    finish: float
    plainness: float
    plausibility: float
    haze: float
    blackness: float
    purity: float
    hull: float
    hull_slack: float
    black: float
    thin_parts: float


class SurfacePriors:
    def __init__(self, studio: Studio) -> None:
        problem = self.problem = studio.problem
        self.bridge, self.settings = studio.shape.bridge, problem.settings.surface
        self.mismatch = 1.0
        self.weights = Uniforms(studio.memory, Weights, problem.model.device)
        self.hull = studio.memory.share(problem.confines if problem.hull is None else problem.hull.values.contiguous())

    def weigh(self, mismatch: float) -> None:
        self.mismatch = mismatch
        settings, material = self.settings, mismatch * self.settings.material_priors
        weights = Weights(
            eikonal=mismatch * settings.eikonal,
            smoothness=mismatch * settings.smoothness,
            finish=material * mismatch * settings.finish,
            plainness=settings.plainness,
            plausibility=material * settings.plausibility,
            haze=settings.haze,
            blackness=material * settings.blackness,
            purity=material * settings.purity,
            hull=settings.hull,
            hull_slack=settings.hull_slack * self.problem.footprint if self.problem.outlined else settings.growth,
            black=self.problem.black,
            thin_parts=settings.thin_parts,
        )
        self.weights.set(weights)

    def on_samples(self, seen: ShadedPoints, side: int, seed: mi.UInt32) -> mi.Float:
        """For each point of tiles that have `side` samples a row."""
        lane, settings, weights = dr.arange(mi.UInt32, dr.width(seen.point)), self.settings, self.weights.get()
        chance, (normal, material, _, slope) = mi.sample_tea_32(lane, seed)[0], seen.shading

        def pairs(radius: int, bits: int, reach: float) -> priors.Pairs:
            x, y = (mi.Int32((chance >> shift & 255) % (2 * radius + 1)) - radius for shift in (bits, bits + 8))
            return priors.Pairs(seen, mi.Int32(lane) + x + y * side, reach)

        near, far = (
            pairs(tuning.NEAR_SAMPLES, 0, settings.near_reach),
            pairs(tuning.FAR_SAMPLES, 16, settings.far_reach),
        )
        log_scale = spread(self.bridge.fields.scalars(), 0, seen.active, dr.width(lane))[0]
        black = (dr.max(priors.look(material)) < weights.black) & (material.metallic < 0.5)
        total = weights.eikonal * priors.eikonal(slope) + weights.smoothness * priors.bending(
            normal, near, tuning.CREASE
        )
        total += weights.finish * priors.uneven_finish(material, far, weights.plainness)
        total += weights.plausibility * priors.implausibility(material, log_scale, weights.haze)
        total += weights.blackness * priors.blackness(material)
        total += weights.purity * priors.impurity(material)
        outside = interpolate(mi.Float(self.hull.values), dr.detach(seen.point))
        total += weights.hull * priors.leaving_hull(seen, outside, weights.hull_slack, black & self.problem.outlined)
        if self.problem.support is not None:
            total += weights.hull * priors.lying_on_support(seen, *self.problem.support.plane())
        return dr.select(seen.active, total, 0)

    def on_probes(self, probes: Probes) -> mi.Float:
        """These reach what no photograph shows."""
        settings, weights = self.settings, self.weights.get()
        total = weights.eikonal * priors.eikonal(probes.slope)
        total += weights.smoothness * priors.paired_bending(probes.normal, tuning.CREASE)
        if settings.roughness_range:
            alpha = self.bridge.volume(probes.point, None)[2].material.alpha
            total += settings.roughness_range * priors.roughness_range(alpha)
        total /= settings.probe_worth if self.problem.settings.priors_on_samples else settings.prior_points
        total = dr.select(probes.role == NEAR, total, 0)
        if self.problem.outlined:
            depth = interpolate(mi.Float(self.hull.values), probes.point)
            lost = weights.thin_parts * dr.maximum(probes.distance - tuning.CORE_SHARE * depth, 0)
            total += dr.select(probes.role == IN_CORE, lost / settings.prior_points, 0)
        return total

    def pull_on_lighting(self) -> None:
        """Towards the surveyed flash and the usual tone curve, by way of their gradients."""
        problem, settings, lighting = self.problem, self.settings, self.problem.model.lighting
        if problem.surveyed_flash:
            doubt = (lighting.log_power.detach() - lighting.log_albedo_scale - problem.surveyed_flash.log()).square()
            trust = settings.material_priors * settings.plausibility * settings.trust_in_survey
            (trust * self.mismatch**2 * doubt).backward()
        if problem.toned and problem.settings.calibrate:
            unusual = lighting.response - lighting.response.new_tensor(problem.settings.usual_tone)
            (settings.trust_in_tone * self.mismatch**2 * unusual.square().sum()).backward()
