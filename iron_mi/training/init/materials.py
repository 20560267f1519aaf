"""Reading the materials off the photographs, by trying every kind on every group of points that look alike.

Under a flash, a material is a curve of brightness over the angle of incidence. Descent cannot choose between a
metal and a dielectric under a stronger flash, because it must cross worse fits to get from one to the other.
A search over the few numbers of those curves can.
"""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from scipy.cluster.vq import kmeans2
from torch import Tensor

from iron_mi.fields.coat import HEAD_ON_REFLECTANCE
from iron_mi.fields.materials import DARKEST_METAL, INITIAL_BRIGHTNESS, GridMaterials, albedo_of
from iron_mi.integrators.tiles import Tiles, take
from iron_mi.integrators.world import World
from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.plugins.plastic import Cosines, Material, Plastic
from iron_mi.training.data.pixels import Targets
from iron_mi.training.scene.scene import Studio
from iron_mi.training.tuning import survey as tuning


class Observations(NamedTuple):
    """Of N points in V views."""

    reflected: Tensor
    """3×V×N: π·f times the flash's intensity, or NaN where unseen."""
    degrees: Tensor
    clipped: Tensor


class Survey(NamedTuple):
    intensity: float
    """The flash's."""
    points: Tensor
    looks: Tensor
    """3×N: `reflected` away from the highlight."""
    alpha: Tensor
    metallic: Tensor
    matte: Tensor


class _Sightings(NamedTuple):
    """A lane for each trusted view and point."""

    view: mi.UInt32
    pixel: mi.Point2i
    targets: Targets
    cosine: mi.Float
    squared_distance: mi.Float
    clear: mi.Bool


def _sightings(studio: Studio, points: Tensor, normals: Tensor) -> _Sightings:
    views = studio.problem.trusted.nonzero().flatten()
    rows, index = from_torch(torch.cat([points, normals])), from_torch(views[None].float())[0]
    lane, count = dr.arange(mi.UInt32, len(views) * points.shape[1]), dr.opaque(mi.UInt32, points.shape[1])
    tile = lane // count
    point, normal = take(mi.Point3f(*rows[:3]), lane - tile * count), take(mi.Vector3f(*rows[3:]), lane - tile * count)
    tiles = Tiles(studio.cameras.array, mi.UInt32(index), dr.zeros(mi.Point2f, len(views)), 1, 1.0)
    view, pixel, eye = take(tiles.view, tile), mi.Point2i(dr.floor(tiles.project(tile, point))), tiles.eye(tile)
    targets, cosine = studio.problem.pixels.read(view, pixel), dr.dot(dr.normalize(eye - point), normal)
    clear = (cosine > 0) & targets.valid & (targets.mask > tuning.WHOLE_PIXEL)
    clear &= World(studio.scene).reaches(point + tuning.CLEARANCE * normal, eye, clear) > 0
    return _Sightings(view, pixel, targets, cosine, dr.squared_norm(eye - point), clear)


def lines_of_sight(studio: Studio, points: Tensor, normals: Tensor) -> Tensor:
    """V×N: whether each trusted view shows each point."""
    return to_torch([mi.Float(_sightings(studio, points, normals).clear)]).view(-1, points.shape[1]) > 0


def observe(studio: Studio, points: Tensor, normals: Tensor) -> Observations:
    view, pixel, targets, cosine, squared_distance, clear = _sightings(studio, points, normals)
    seen = clear & (cosine > math.cos(math.radians(tuning.ANGLES[-1])))
    reflected = targets.colour / studio.recorder.gain(view, pixel) * (math.pi * squared_distance / cosine)
    clipped = dr.select(targets.colour >= targets.white, mi.Color3f(1), 0)
    found = to_torch([*dr.select(seen, reflected, dr.nan), dr.rad2deg(dr.safe_acos(cosine)), *clipped]).view(
        7, -1, points.shape[1]
    )
    return Observations(found[:3], found[3], found[4:] > 0)


def _median_between(seen: Observations, low: float, high: float) -> Tensor:
    return torch.where((seen.degrees >= low) & (seen.degrees < high), seen.reflected, torch.nan).nanmedian(1).values


def _groups(looks: Tensor, floor: float) -> Tensor:
    """By lightness and hue."""
    red, green, blue = (looks + floor).log()
    features = torch.stack(
        [(red + green + blue) / 3, tuning.HUE_WEIGHT * (red - green), tuning.HUE_WEIGHT * (blue - green)]
    )
    with warnings.catch_warnings(action="ignore"):  # a plain object leaves groups empty
        jittered = (features + tuning.JITTER * torch.randn_like(features)).T.double().cpu().numpy()
        labels = kmeans2(jittered, tuning.GROUPS, minit="++", rng=0)[1]
    return torch.from_numpy(labels).long().to(looks.device)


class Curves(NamedTuple):
    """For G groups and B bins."""

    looks: Tensor
    """3×G."""
    reflected: Tensor
    """3×G×B."""
    clipped: Tensor
    degrees: Tensor
    weights: Tensor
    """G×B."""


def _curves(seen: Observations, looks: Tensor, group: Tensor, floor: float) -> Curves:
    typical = torch.stack(
        [looks[:, group == g].median(1).values if (group == g).any() else looks[:, 0] for g in range(tuning.GROUPS)], 1
    )
    evened = seen.reflected * ((typical.mean(0)[group] + floor) / (looks.mean(0) + floor))
    known = seen.reflected[0].isfinite()
    bins = len(tuning.ANGLES) - 1
    slot = (group * bins + torch.bucketize(seen.degrees, seen.degrees.new_tensor(tuning.ANGLES[1:-1])))[known]
    values = torch.cat([evened, seen.clipped, seen.degrees[None]])[:, known][:, slot.argsort()]
    counts = slot.bincount(minlength=tuning.GROUPS * bins)
    medians = [part.median(1).values if part.numel() else part.new_ones(7) for part in values.split(counts.tolist(), 1)]
    reflected, clipped, degrees = torch.stack(medians, 1).view(7, tuning.GROUPS, bins).split(3)
    weights = (counts >= tuning.FEWEST_IN_BIN) * (counts / (counts + tuning.HALF_WEIGHT))
    weights = weights.view(tuning.GROUPS, bins) * torch.where(degrees[0] > tuning.GRAZING, tuning.GRAZING_WEIGHT, 1)
    return Curves(typical, reflected, clipped > 0, degrees[0], weights)


def _lobes(degrees: Tensor, alpha: Tensor, matte: Tensor) -> tuple[Tensor, Tensor]:
    """π·f of a white base and of a white metal, each G×B×K, for G×B angles and K finishes."""
    cosine, alpha, matte = torch.broadcast_tensors(degrees.deg2rad().cos()[..., None], alpha, matte)
    c, a, m = from_torch(torch.stack([cosine, alpha, matte]).flatten(1))
    base, metal = Plastic().lobes(Cosines(c, c, c, mi.Float(1)), Material(mi.Color3f(1), mi.Color3f(1), a, 1.0, m))
    first, second = to_torch([base, metal.x]).view(2, *cosine.shape) * math.pi / cosine
    return first, second


def _costs(curves: Curves, kinds: Tensor, intensities: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """How badly each kind matches each group under each flash, and the albedo that it needs: both I×G×K."""
    alpha, metallic, matte = kinds
    intensity = intensities[:, None, None, None]
    albedo = albedo_of(curves.looks[..., None] / intensity, torch.ones_like(alpha), alpha, metallic, matte)
    base, facets = _lobes(curves.degrees, alpha, matte)
    colour = albedo.relu()[..., None, :]
    found = intensity[..., None] * torch.lerp(colour * base + HEAD_ON_REFLECTANCE * facets, colour * facets, metallic)
    error = ((found + floor) / (curves.reflected[..., None] + floor)).log()
    error = torch.where(curves.clipped[..., None], error.clamp(max=0), error)
    weights = (curves.weights / curves.weights.sum(1, keepdim=True).clamp(min=1e-6))[..., None]
    error = error - (error * weights).sum(3, keepdim=True).mean(1, keepdim=True).clamp(
        -tuning.LOOK_SLACK, tuning.LOOK_SLACK
    )
    misfit = ((error.square() + tuning.LEAST_MISFIT**2).sqrt() * weights).sum(3).mean(1)
    brightest = albedo.amax(1).clamp(min=1e-4)
    unlikely = tuning.BRIGHT_COST * brightest.log().relu() + metallic * (
        tuning.METAL_COST
        + (tuning.METAL_FACTOR - 1) * misfit
        + tuning.DARK_METAL_COST * (DARKEST_METAL / brightest).log().relu()
    )
    return misfit + unlikely + tuning.ALPHA_COST * (alpha / tuning.USUAL_ALPHA).log().abs(), brightest


def _flash_costs(misfits: Tensor, sizes: Tensor, brightest: Tensor) -> Tensor:
    """For I flashes, from I×G misfits of groups of some `sizes` and from the brightest albedo under each."""
    # In the logarithm, a group that nothing matches has little say.
    totals = misfits.log() @ (sizes.sqrt() / sizes.sqrt().sum())
    totals *= (tuning.USUAL_MISFIT / totals.min().exp()).clamp(min=tuning.LEAST_SAY)
    return totals + tuning.USUAL_COST * (brightest.clamp(min=1e-4) / tuning.USUAL_BRIGHTEST).log().square()


@torch.no_grad()
def survey(studio: Studio, earlier: float = 0.0) -> Survey | None:
    """The materials of the proxy mesh as it stands. None if the photographs see too little of it.

    `earlier` is a flash that another survey found, and which has a say too.
    """
    problem = studio.problem
    studio.refresh()
    vertices, normals, _ = (problem.points.new_tensor(part.T) for part in studio.shape.arrays())
    chosen = torch.randperm(vertices.shape[1], device=vertices.device)[: tuning.POINTS]
    seen = observe(studio, vertices[:, chosen], normals[:, chosen])
    looks = _median_between(seen, *tuning.USUAL_ANGLES)
    known = looks[0].isfinite()
    if known.sum() < tuning.GROUPS * tuning.FEWEST_IN_BIN:
        return None
    seen, looks = Observations(*(part[..., known] for part in seen)), looks[:, known].relu()
    floor = (tuning.FAINTEST + problem.noise) * math.pi * problem.distance**2
    group = _groups(looks, floor)
    curves = _curves(seen, looks, group, floor)

    kinds = [(alpha, 0, matte) for alpha in tuning.ALPHAS for matte in tuning.MATTES]
    kinds += [
        (alpha, 1, tuning.MATTES[0])
        for alpha in tuning.ALPHAS
        if alpha <= tuning.ROUGHEST_METAL and problem.settings.fields.metals
    ]
    table = looks.new_tensor(kinds).T
    bright = looks.mean(0).quantile(tuning.BRIGHT_QUANTILE)
    intensities = (bright + floor) * torch.logspace(*tuning.FLASHES, device=looks.device)
    costs, albedos = _costs(curves, table, intensities, floor)
    least, kind = costs.clamp(min=tuning.LEAST_MISFIT).min(2)  # a group without sightings has no misfit at all
    sizes = group.bincount(minlength=tuning.GROUPS) / len(group)
    brightest = (albedos.gather(2, kind[..., None])[..., 0] * (sizes > tuning.SMALLEST_GROUP)).amax(1)
    if problem.support is not None:
        support = problem.support.brightest() * problem.model.lighting.log_power.exp() / intensities
        brightest, least = torch.maximum(brightest, support), least * support.clamp(min=1)[:, None]
    totals = _flash_costs(least, sizes, brightest)
    if earlier:
        totals += tuning.CHANGE_COST * (intensities / earlier).log().square()
    intensity = ((totals / -tuning.DOUBT).softmax(0) @ intensities.log()).exp()
    best = (intensities / intensity).log().abs().argmin()
    return Survey(float(intensity), vertices[:, chosen][:, known], looks, *table[:, kind[best][group]])


def adopt_survey(studio: Studio, repaint: bool) -> None:
    """Take the surveyed flash and finishes, and with `repaint` start the colours afresh too."""
    problem = studio.problem
    materials, lighting = problem.model.materials, problem.model.lighting
    earlier = problem.surveyed_flash.item() * (not repaint)
    if not isinstance(materials, GridMaterials) or (found := survey(studio, earlier)) is None:
        return
    if repaint:
        # Steps of colour suit a usual look. On a much darker one they would overshoot black, and never come back.
        usual = found.looks.amax(0).quantile(tuning.USUAL_QUANTILE)
        power = usual.clamp(min=tuning.DARKEST_USUAL * found.intensity) / INITIAL_BRIGHTNESS
        if problem.support is not None:
            problem.support.level.mul_(lighting.log_power.data.exp() / power)
        lighting.log_power.data.copy_(power.log())
        materials.set_colours(found.points, found.looks.clamp(min=tuning.DARKEST_LOOK * found.intensity) / power)
    materials.set_brdf(found.points, found.alpha, found.metallic, found.matte)
    lighting.log_albedo_scale.data.copy_(lighting.log_power.data - math.log(found.intensity))
    problem.surveyed_flash.fill_(found.intensity)
    problem.usual_pixel.copy_(found.looks.mean(0).median() / (math.pi * problem.distance**2))
    materials.log_specular.data.copy_(-lighting.log_albedo_scale.data)
