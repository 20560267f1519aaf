"""Material initialisation: a grid search for the flash's power and the BRDF of each cluster of like-coloured points.

Under a flash, a material is a curve of brightness over the angle of incidence. A metal, and a dielectric under a
stronger flash, are separate minima of the loss, so gradient descent cannot choose between them. A search over the few
parameters of those curves can. Without a flash the curves are flat, and gloss decides.
"""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import mitsuba as mi
import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from torch import Tensor

from iron_mi.fields.coat import HEAD_ON_REFLECTANCE, base_brightness
from iron_mi.fields.materials import (
    DARKEST_METAL,
    INITIAL_BRIGHTNESS,
    GridMaterials,
    brightness,
    facet_brightness,
    soft_excess,
    specular_tail,
)
from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.plugins.plastic import Cosines, Material, Plastic
from iron_mi.training.init.lights import Unlit, room_irradiance
from iron_mi.training.scene.observations import MAX_DEGREES, mirrored, observe
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.scene.scene import TrainingScene

POINTS, GROUPS = 12_000, 14
"""Enough that a small part of its own colour gets a group, and that group a highlight."""
SMOOTH_RINGS, SMOOTH_COSINE = 24, 0.995
"""A point counts if its normal agrees this well with the mean over so many rings of the mesh."""
HUE_WEIGHT, JITTER = 2, 0.01
"""In k-means: hue separates materials better than lightness, which shading also changes; and points must differ."""
LOG_EPSILON = 1e-3
"""The linear value, 3 of 255, that is added to pixels with their noise before logarithms are compared."""

# The measured curves
ANGLES = 0, 3, 6, 9, 13, 17, 22, 28, 35, 42, 50, 58, 66, MAX_DEGREES
"""The edges of the bins, in degrees."""
USUAL_ANGLES = 30, 55
"""Where the off-specular colour is read: past the highlight, and short of the silhouette."""
GRAZING, GRAZING_WEIGHT = 58, 0.1
"""Beyond this angle, light from the room and the table would pass for the specular tail under a stronger flash."""
MIN_IN_BIN = 12
HALF_WEIGHT = 4 * MIN_IN_BIN
"""Observations with which a bin counts half. Far more make its median no better, since they share the shape's error."""

# The candidates
ALPHAS, MATTES = [0.025 * 32 ** (step / 23) for step in range(24)], (0.02, 0.3, 0.85)
ROUGHEST_METAL = 0.5
"""A rougher one cannot be told from a matte dielectric."""
BRIGHT_QUANTILE, FLASHES = 0.9, (-0.3, 2.7, 61)
"""The flashes, as a range of powers of ten over this quantile of the colours. A glossy metal is nearly black."""

# Their costs
COLOUR_SLACK = 0.3
"""By this much, in the logarithm, a whole curve may be shifted: its colour is only a median."""
MIN_MISFIT, USUAL_MISFIT, MIN_DATA_WEIGHT = 0.01, 0.06, 0.7
"""In the logarithm of brightness, the precision of a curve's medians and the residual of a real material. The better
the curves are matched, the more they weigh against the prior on the albedo."""
METAL_COST, METAL_FACTOR = 0.04, 1.5
"""Added to and multiplied with a metal's misfit, so that an error in the shape does not make a metal."""
BRIGHT_COST, DARK_METAL_COST = 0.3, 0.2
"""For each factor of e: of an albedo above one, and of a metal below `DARKEST_METAL`."""
USUAL_ALPHA, ALPHA_COST = 0.2, 0.01
"""Where no highlight shows, this prior keeps a mirror, whose highlight falls between the bins, from winning."""
USUAL_BRIGHTEST, USUAL_COST, SMALLEST_GROUP = 0.48, 0.5, 0.005
"""A log-normal prior on the albedo of the brightest group that has at least this share of the points."""
CHANGE_COST = 0.7
"""Of a change from the last search's flash. A clipped highlight shows only the product of flash and α²."""
TEMPERATURE = 0.03
"""Of the soft minimum over flashes, since a flat cost's lowest point is noise."""

# Without a flash
GLOSS_QUANTILE = 0.25
"""Of a group's points. Where the shape is wrong, some are glossy by chance."""
METAL_GLOSS, METAL_COATS = 0.3, 2.5
"""A metal has at least this gloss, of which blur and errors of shape hide about half, and mirrors so many coats."""

# Writing the result
USUAL_QUANTILE = 0.75
"""Of the colours: the one that is scaled to `INITIAL_BRIGHTNESS`."""
DARKEST_USUAL, DARKEST_COLOUR = 1e-3, 1e-4
"""As albedos, the least for that colour and for any. Pure black has no gradient."""


class Estimate(NamedTuple):
    intensity: float
    """The flash's."""
    points: Tensor
    colours: Tensor
    """3×N: `reflected` away from the highlight."""
    alpha: Tensor
    metallic: Tensor
    matte: Tensor
    flash_share: float


class Reflected(NamedTuple):
    """Of N points in V views."""

    reflected: Tensor
    """3×V×N, or NaN where unseen: π·radiance over the irradiance of a unit flash and its room."""
    light: Tensor
    """7×V×N: the flash's share of that irradiance, and a mirror's `reflected`: of the room under a unit flash, and
    of other surfaces."""
    degrees: Tensor
    clipped: Tensor


def _reflected(scene: TrainingScene, points: Tensor, normals: Tensor) -> Reflected:
    problem, seen = scene.problem, observe(scene, points, normals)
    flash = irradiance = seen.flash * problem.rig.fired[problem.trusted, None]
    mirror = torch.zeros_like(seen.radiance).repeat(2, 1, 1)
    if problem.room_light is not None:
        irradiance = flash + room_irradiance(scene, points, normals)
        mirror = torch.cat(mirrored(scene, points, normals))
    light = torch.cat([flash[None], math.pi * mirror]) / irradiance
    return Reflected(math.pi * seen.radiance / irradiance, light, seen.degrees, seen.clipped)


def _usual(seen: Reflected, values: Tensor) -> Tensor:
    """NaN but at `USUAL_ANGLES`."""
    usual = (seen.degrees >= USUAL_ANGLES[0]) & (seen.degrees < USUAL_ANGLES[1]) & seen.reflected[0].isfinite()
    return values.where(usual, torch.nan)


def _typical(values: Tensor) -> Tensor:
    """Of rows that end in those of `Reflected.light`: medians, but the means of the mirror's single samples."""
    return torch.cat([values[:-6].nanmedian(1).values, values[-6:].nanmean(1)])


def _groups(colours: Tensor, epsilon: float) -> Tensor:
    """By lightness and hue."""
    red, green, blue = (colours + epsilon).log()
    features = torch.stack([(red + green + blue) / 3, HUE_WEIGHT * (red - green), HUE_WEIGHT * (blue - green)])
    with warnings.catch_warnings(action="ignore"):  # a plain object leaves groups empty
        jittered = (features + JITTER * torch.randn_like(features)).T.double().cpu().numpy()
        labels = kmeans2(jittered, GROUPS, minit="++", rng=0)[1]
    return torch.from_numpy(labels).long().to(colours.device)


class Curves(NamedTuple):
    """For G groups and B bins."""

    colours: Tensor
    """3×G."""
    usual_light: Tensor
    """7×G, as in `Reflected`."""
    reflected: Tensor
    """3×G×B."""
    clipped: Tensor
    light: Tensor
    degrees: Tensor
    weights: Tensor
    """G×B."""


def _curves(seen: Reflected, colours: Tensor, light: Tensor, group: Tensor, epsilon: float) -> Curves:
    usual = torch.cat([colours, light])
    typical, usual_light = torch.stack(
        [_typical(usual[:, group == g]) if (group == g).any() else usual[:, 0] for g in range(GROUPS)], 1
    ).split([3, 7])
    normalised = seen.reflected * ((typical.mean(0)[group] + epsilon) / (colours.mean(0) + epsilon))
    known = seen.reflected[0].isfinite()
    bins = len(ANGLES) - 1
    slot = (group * bins + torch.bucketize(seen.degrees, seen.degrees.new_tensor(ANGLES[1:-1])))[known]
    values = torch.cat([normalised, seen.clipped, seen.degrees[None], seen.light])[:, known][:, slot.argsort()]
    counts = slot.bincount(minlength=GROUPS * bins)
    rows = [_typical(part) if part.numel() else part.new_ones(len(part)) for part in values.split(counts.tolist(), 1)]
    reflected, clipped, degrees, light = torch.stack(rows, 1).view(-1, GROUPS, bins).split([3, 3, 1, 7])
    weights = (counts >= MIN_IN_BIN) * (counts / (counts + HALF_WEIGHT))
    weights = weights.view(GROUPS, bins) * torch.where(degrees[0] > GRAZING, GRAZING_WEIGHT, 1)
    return Curves(typical, usual_light, reflected, clipped > 0, light, degrees[0], weights)


def _lobes(degrees: Tensor, alpha: Tensor, matte: Tensor) -> tuple[Tensor, Tensor]:
    """π·f of a white base and of a white metal, each G×B×K, for G×B angles and K BRDFs."""
    cosine, alpha, matte = torch.broadcast_tensors(degrees.deg2rad().cos()[..., None], alpha, matte)
    c, a, m = from_torch(torch.stack([cosine, alpha, matte]).flatten(1))
    base, metal = Plastic().lobes(Cosines(c, c, c, mi.Float(1)), Material(mi.Color3f(1), mi.Color3f(1), a, 1.0, m))
    first, second = to_torch([base, metal.x]).view(2, *cosine.shape) * math.pi / cosine
    return first, second


def _reflectances(
    light: Tensor, intensity: Tensor, base: Tensor, facets: Tensor, brdf: Tensor
) -> tuple[Tensor, Tensor]:
    """What is reflected of some `light` for each unit of albedo, and by the coat. The lobes are π·f under the flash."""
    (alpha, metallic, matte), share = brdf, light[0]
    glossy = share * facets + light[1:4] + light[4:] / intensity
    diffuse = torch.lerp(base_brightness(alpha, matte), base, share)
    return torch.lerp(diffuse, glossy, metallic), HEAD_ON_REFLECTANCE * (1 - metallic) * glossy


def _albedo(colour: Tensor, light: Tensor, intensity: Tensor, brdf: Tensor) -> Tensor:
    """The one that reflects this `colour` of some `light`, at a usual angle."""
    alpha, _, matte = brdf
    by_albedo, coat = _reflectances(light, intensity, base_brightness(alpha, matte), facet_brightness(alpha), brdf)
    return soft_excess(colour / intensity, coat) / by_albedo.clamp(min=1e-6)


def _costs(curves: Curves, candidates: Tensor, intensities: Tensor, epsilon: float) -> tuple[Tensor, Tensor]:
    """How badly each candidate BRDF matches each group under each flash, and the albedo that it needs: both I×G×K."""
    alpha, metallic, matte = candidates
    intensity = intensities[:, None, None, None]
    albedo = _albedo(curves.colours[..., None], curves.usual_light[..., None], intensity, candidates)
    lobes = _lobes(curves.degrees, alpha, matte)
    by_albedo, coat = _reflectances(curves.light[..., None], intensity[..., None], *lobes, candidates)
    found = intensity[..., None] * (albedo[..., None, :] * by_albedo + coat)
    error = ((found + epsilon) / (curves.reflected[..., None] + epsilon)).log()
    error = torch.where(curves.clipped[..., None], error.clamp(max=0), error)
    weights = (curves.weights / curves.weights.sum(1, keepdim=True).clamp(min=1e-6))[..., None]
    error = error - (error * weights).sum(3, keepdim=True).mean(1, keepdim=True).clamp(-COLOUR_SLACK, COLOUR_SLACK)
    misfit = ((error.square() + MIN_MISFIT**2).sqrt() * weights).sum(3).mean(1)
    brightest = albedo.amax(1).clamp(min=1e-4)
    prior = BRIGHT_COST * brightest.log().relu() + metallic * (
        METAL_COST + (METAL_FACTOR - 1) * misfit + DARK_METAL_COST * (DARKEST_METAL / brightest).log().relu()
    )
    return misfit + prior + ALPHA_COST * (alpha / USUAL_ALPHA).log().abs(), brightest


def _flash_costs(misfits: Tensor, sizes: Tensor, brightest: Tensor) -> Tensor:
    """For I flashes, from I×G misfits of groups of some `sizes` and from the brightest albedo under each."""
    # In the logarithm, a group that nothing matches has little weight.
    totals = misfits.log() @ (sizes.sqrt() / sizes.sqrt().sum())
    totals *= (USUAL_MISFIT / totals.min().exp()).clamp(min=MIN_DATA_WEIGHT)
    return totals + USUAL_COST * (brightest.clamp(min=1e-4) / USUAL_BRIGHTEST).log().square()


def _smooth_points(mesh: Proxy) -> tuple[np.ndarray, np.ndarray]:
    """With their normals. A false bump that faces the flash shows no highlight, and would make a metal seem matte."""
    around = mesh.smoothed(mesh.normals, SMOOTH_RINGS)
    kept = (around * mesh.normals).sum(1) > SMOOTH_COSINE * np.linalg.norm(around, axis=1)
    return mesh.vertices[kept], mesh.normals[kept]


@torch.no_grad()
def estimate(scene: TrainingScene, earlier: float = 0.0) -> Estimate | None:
    """The materials of the proxy mesh as it stands. None if the photographs see too little of it.

    `earlier` is a flash that an earlier search found, which acts as a prior.
    """
    problem = scene.problem
    scene.refresh()
    vertices, normals = (problem.points.new_tensor(part.T) for part in _smooth_points(Proxy(scene.mitsuba)))
    chosen = torch.randperm(vertices.shape[1], device=vertices.device)[:POINTS]
    seen = _reflected(scene, vertices[:, chosen], normals[:, chosen])
    colours = _usual(seen, seen.reflected).nanmedian(1).values
    known = colours[0].isfinite()
    if known.sum() < GROUPS * MIN_IN_BIN:
        return None
    seen, colours = Reflected(*(part[..., known] for part in seen)), colours[:, known].relu()
    epsilon = (LOG_EPSILON + problem.evidence.noise) * math.pi * problem.distance**2
    group = _groups(colours, epsilon)
    light = _typical(_usual(seen, seen.light))
    curves = _curves(seen, colours, light, group, epsilon)

    candidates = [(alpha, 0, matte) for alpha in ALPHAS for matte in MATTES]
    if problem.model.config.metals and problem.rig.fired.any():  # only the flash's curves tell a metal
        candidates += [(alpha, 1, MATTES[0]) for alpha in ALPHAS if alpha <= ROUGHEST_METAL]
    table = colours.new_tensor(candidates).T
    bright = colours.mean(0).quantile(BRIGHT_QUANTILE)
    intensities = (bright + epsilon) * torch.logspace(*FLASHES, device=colours.device)
    costs, albedos = _costs(curves, table, intensities, epsilon)
    least, candidate = costs.clamp(min=MIN_MISFIT).min(2)  # a group without observations has no misfit at all
    sizes = group.bincount(minlength=GROUPS) / len(group)
    brightest = (albedos.gather(2, candidate[..., None])[..., 0] * (sizes > SMALLEST_GROUP)).amax(1)
    if problem.support is not None:
        support = problem.support.brightest() * problem.model.lighting.log_power.exp() / intensities
        brightest, least = torch.maximum(brightest, support), least * support.clamp(min=1)[:, None]
    totals = _flash_costs(least, sizes, brightest)
    if earlier:
        totals += CHANGE_COST * (intensities / earlier).log().square()
    intensity = ((totals / -TEMPERATURE).softmax(0) @ intensities.log()).exp()
    best = (intensities / intensity).log().abs().argmin()
    alpha, metallic, matte = brdf = table[:, candidate[best][group]]
    if problem.room_light is not None:
        albedo = _albedo(colours, light, intensity, brdf)
        colours = intensity * (albedo * brightness(alpha, metallic, matte) + specular_tail(1, alpha, metallic))
    share = seen.light[0][seen.reflected[0].isfinite() & (seen.light[0] > 0)].median().nan_to_num()
    return Estimate(float(intensity), vertices[:, chosen][:, known], colours, alpha, metallic, matte, float(share))


def estimate_unlit(seen: Unlit, metals: bool) -> Estimate:
    """Only the prior sets the albedos' scale. The roughness is left to descent."""
    group = _groups(seen.colours, 0.0)
    members = group == torch.arange(GROUPS).to(group)[:, None]
    colour = seen.colours.amax(0).where(members, torch.nan).nanmedian(1).values
    gloss = seen.gloss.where(members, torch.nan).nanquantile(GLOSS_QUANTILE, 1)
    intensity = seen.colours.amax(0).quantile(BRIGHT_QUANTILE).maximum(seen.support) / USUAL_BRIGHTEST
    is_metal = (gloss > METAL_GLOSS) & (gloss * colour / intensity > METAL_COATS * HEAD_ON_REFLECTANCE) & metals
    alpha, matte = (torch.full_like(seen.gloss, value) for value in (USUAL_ALPHA, MATTES[1]))
    return Estimate(float(intensity), seen.points, seen.colours, alpha, is_metal[group].float(), matte, 0.0)


def initialise_materials(scene: TrainingScene, reset_colours: bool, unlit: Unlit | None = None) -> None:
    """Replace the flash and the BRDF parameters with the search's, and with `reset_colours` the colours too."""
    problem = scene.problem
    materials, lighting = problem.model.materials, problem.model.lighting
    earlier = problem.initial_flash.item() * (not reset_colours)
    if not isinstance(materials, GridMaterials):
        return
    if (found := estimate_unlit(unlit, materials.metals) if unlit else estimate(scene, earlier)) is None:
        return
    if reset_colours:
        materials.unlit.fill_(unlit is not None)
        # The learning rate suits colours near `INITIAL_BRIGHTNESS`. On much darker ones a step would overshoot black.
        usual = found.colours.amax(0).quantile(USUAL_QUANTILE)
        power = usual.clamp(min=DARKEST_USUAL * found.intensity) / INITIAL_BRIGHTNESS
        if problem.support is not None:
            problem.support.colour_scale.mul_(lighting.log_power.data.exp() / power)
        lighting.log_power.data.copy_(power.log())
        materials.set_colours(found.points, found.colours.clamp(min=DARKEST_COLOUR * found.intensity) / power)
    materials.set_brdf(found.points, found.alpha, found.metallic, found.matte)
    lighting.log_albedo_scale.data.copy_(lighting.log_power.data - math.log(found.intensity))
    problem.flash_share.fill_(found.flash_share)
    problem.initial_flash.fill_(found.intensity)
    problem.median_pixel.copy_(found.colours.mean(0).median() / (math.pi * problem.distance**2))
    materials.log_specular.data.copy_(-lighting.log_albedo_scale.data)
