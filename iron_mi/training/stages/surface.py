"""Stage 2: edge-aware surface rendering refines the shape and separates the materials."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.errors import FitError
from iron_mi.integrators.marching import interpolate
from iron_mi.integrators.options import FitOptions
from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.kernels.fields import spread
from iron_mi.kernels.memory import Uniforms
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.edits.concavities import Concavities, ConcavityMove
from iron_mi.training.init.shape import above
from iron_mi.training.losses import image, material, shape
from iron_mi.training.losses.image import Gamma, TileLosses, mean_of
from iron_mi.training.losses.pairs import random_pairs
from iron_mi.training.optim.optimiser import LearningRates, Optimiser
from iron_mi.training.scene.outliers import ViewErrors, view_errors
from iron_mi.training.scene.response import unusual_tone
from iron_mi.training.scene.scene import MIN_BOUNCE_ALPHA, Batch, TileRenderer, TrainingScene
from iron_mi.training.schedules import Span, between
from iron_mi.training.stages.base import BACKGROUND_RATE, MLP_RATE, DescentOptions, Stage
from iron_mi.training.stages.probes import IN_THIN_PART, NEAR, PROBE_WORTH, paired, pick, share_of
from iron_mi.training.stereo.anchors import Anchors

# Learning rates
LIGHT_RATES = LearningRates(power=4e-3, specular=5e-3, albedo_scale=5e-3, support=1e-2)
CALIBRATION_RATES = LearningRates(exposure=2e-3, offset=1e-3, pose=1e-4, response=8e-3, falloff=5e-3)
SUPPORT_RATE = 0.03, 0.005
"""The room's too."""
SETTLING_SPEED = 4
"""The factor on the surroundings' while they alone learn, since there are few rounds for that."""
COARSE_RATE_POWER = 1.5
"""Coarser levels of the SDF reach far, and their jitter would swamp the detail. Their rate falls by this power."""
MIN_OFFSET, OFFSET_TRIAL = 0.01, 0.25
"""A simulated flash within this share of the cameras' distance from the lens, at this progress, is at the lens."""

# Sampling
MAX_ERROR_WEIGHT, BASE_WEIGHT = 8, 0.7
"""In typical errors, the most that a cell's error adds to its sampling weight, and what every cell has."""
BACKGROUND_ERROR_WEIGHT, SILHOUETTE_ERROR_WEIGHT = 0.2, 0.1
"""These errors count less when tiles are drawn."""
ERROR_INERTIA = 64
PROBE_SCATTER, PROBE_SPACING = 0.003, 0.004
"""How far probes lie from the surface and from their partners: about a pixel."""
SCORED_PIXELS, SCORED_TILES = 6, 40
"""The side and the number of the tiles that score a view."""

# The proxy mesh and the concavities
PROXY_POWER = 0.5
"""The proxy lasts longer by this power of the fall in the shape's learning rate."""
CONCAVITY_TILT, CONCAVITY_FADE = 0.35, 0.5
"""In radians, how far a move turns the normals. It falls with this power of the time that is left for moves."""

# Losses
MISMATCH_RANGE = 0.25, 2
"""The limits of the mismatch: the typical error over that of a good fit."""
TONED_OFFSET = 0.15
"""Under a tone curve, the gamma's offset is at least this share of the object's median pixel. Such shadows hold flare
and the curve's errors. Elsewhere so high an offset would blur silhouettes and hide metal."""
NEAR_PAIRS, FAR_PAIRS = (1, 0.02), (8, 0.06)
"""In samples and in space, how far apart points are compared for their normals, and for their BRDF."""
UNLIT_SMOOTHNESS = 4
"""The factor on smoothness without a flash, whose shading would hold the normals."""
CREASE = 0.05
"""A change of the normal beyond this counts linearly, so that real edges survive."""
ANCHOR_STIFFNESS = 25
"""Per unit of distance. In a good fit, shading then decides the waves that are shorter than about 80 pixels."""
HULL_SLACK = 1.2
"""In pixels, how far outside the visual hull the surface may lie for free."""


@dataclass(frozen=True)
class SurfaceOptions:
    steps: int = 1450
    tiles: int = 48
    tile_pixels: int = 16
    probes: int = 256
    pixel_filter: float = 0.5
    """The photographs' blur: a Gaussian's standard deviation, in pixels."""
    pyramid_levels: int = 3
    shape_rate: Span = (0.014, 0.0004)
    full_rate_cells: float = 64.0
    """Of the coarsest level that has the full `shape_rate`."""
    material_rate: Span = (0.03, 0.003)
    ssim: float = 0.02
    silhouette: float = 0.03
    eikonal: float = 0.001
    smoothness: float = 0.0001
    black: float = 1.0
    """A factor on the colour below which a part is pushed out to the hull."""
    roughness_range: float = 0.0
    """The paper's cost of α above 0.5. Rubber and cloth are rougher than that."""
    materials: float = 0.01
    """A factor for all other regularisers of the materials."""
    free_mixture: float = 1.0
    """Of metal and dielectric, as m·(1 − m): one beyond this is left as the photographs have it."""
    concavity_share: float = 0.65
    """For this share of the stage, concavities are also moved as a whole."""
    settling: float = 0.0
    """In a fit that goes on from a finished one, the share of the stage in which only the surroundings learn."""
    zoom_rate: float = 0.0
    """Of the focal length, which only a settled shape can tell from the cameras' distance."""
    edges: bool = True
    edge_gain: float = 16.0
    """Edges place the surface, where shading only tilts it."""
    edge_inset: float = 0.12
    """In pixels. A blended sample is blurred once more by the filter. On a gamma curve that halo counts for more than
    the rim that it dims, and would shrink the object by about this much."""
    walk_steps: int = 4
    max_depth: int = 4
    """As in Mitsuba's `path`: 2 is the paper's direct light."""
    proxy_resolution: int = 192
    proxy_lifetime: int = 48
    """Steps after which the mesh that rays are traced against follows the surface, at first."""


class Weights(NamedTuple):
    """Of the loss terms, with the other numbers that change from round to round."""

    ssim: float
    eikonal: float
    smoothness: float
    brdf_variation: float
    albedo_range: float
    vanishing_diffuse: float
    partial_metal: float
    gamma_offset: float
    anchors: float
    hull_slack: float
    black: float
    hull: float = 100.0
    """Per unit of distance. A pixel off, its gradient matches a texture's."""
    thin_parts: float = 0.1


class SurfaceStage(Stage):
    name = "surface"

    def __init__(
        self, scene: TrainingScene, optimiser: Optimiser, descent: DescentOptions, options: SurfaceOptions
    ) -> None:
        problem, memory, device = scene.problem, scene.memory, scene.problem.model.device
        tiling = Tiling.filtered(options.tile_pixels, options.pixel_filter, memory, device)
        super().__init__(scene, optimiser, descent, tiling, options.tiles, 2 * options.probes)
        self.options, hull = options, problem.evidence.hull
        self.renderer = self.new_renderer()
        self.tile_losses = TileLosses(options.tile_pixels, options.pyramid_levels, memory, device)
        self.weights = Uniforms(memory, Weights, device)
        self.hull_slack = (HULL_SLACK + problem.evidence.rim / 2) * problem.footprint
        if hull is not None and len(floors := problem.evidence.floors) > 1:  # a support leaves no slack
            hull = above(hull, floors + floors.new_tensor([0, 0, 0, self.hull_slack]))
        self.hull = hull and memory.share(hull.values.contiguous())
        self.concavities = Concavities(problem.model, memory)
        self.anchors = Anchors(scene)
        scene.open_levels()
        self.follow_surface()
        self.covered = problem.cells_showing(self.vertices)
        if not self.covered.any():
            raise FitError("no camera sees the surface")

    def new_renderer(self, aovs: str = "") -> TileRenderer:
        """A `flash` that renders what this stage fits."""
        kind, options = self.problem.kind, self.options
        parameters = {name: getattr(options, name) for name in ("edges", "edge_gain", "walk_steps", "max_depth")}
        integrator = mi.load_dict({"type": "flash", "ambient": kind.ambient_light, "aovs": aovs} | parameters)
        in_fit = FitOptions(
            newton_steps=0 if self.scene.fields else 1,  # a grid's proxy stays close enough to need none
            soft_shadows=kind.tone_curve,
            shadow_gradients=kind.real_camera,  # or shadows would stand in for gaps that the shape lacks
            least_bounce_alpha=MIN_BOUNCE_ALPHA,
            decorrelated=True,
            edge_inset=options.edge_inset,
        )
        return partial(integrator.render_tiles, options=in_fit)

    def losses(self, batch: Batch, seed: mi.UInt32) -> list[mi.Float]:
        weights, targets, opacity, shaded = self.weights.get(), batch.targets, batch.opacity, batch.shaded
        options, scene, hull = self.options, self.scene, self.hull

        # On pixels
        encode = Gamma(self.descent.gamma, weights.gamma_offset).beside(targets.colour)
        found, wanted = (dr.select(targets.valid, encode(colour), 0) for colour in (batch.colour, targets.colour))
        missed = dr.select(targets.has_mask, opacity - targets.mask, image.silhouette_error(opacity, targets))
        missed = dr.select(targets.valid, missed * missed, 0)
        error = dr.mean(dr.abs(found - wanted), axis=0) * dr.lerp(BACKGROUND_ERROR_WEIGHT, 1, opacity)
        scene.errors.record(batch.view, batch.pixel, error + SILHOUETTE_ERROR_WEIGHT * missed, opacity, targets.valid)
        terms = [
            *self.tile_losses.pyramid(found - wanted),
            options.silhouette * mean_of(missed),
            weights.ssim * self.tile_losses.dissimilarity(found, wanted),
        ]
        if self.problem.frozen:
            return terms

        # On the rendered samples
        if shaded is not None and self.descent.regularise_samples:
            lanes, (normal, brdf, _, slope) = dr.width(shaded.point), shaded.shading
            bits = mi.sample_tea_32(dr.arange(mi.UInt32, lanes), seed)[0]
            near = random_pairs(shaded, bits, batch.tiles.side, *NEAR_PAIRS)
            far = random_pairs(shaded, bits >> 16, batch.tiles.side, *FAR_PAIRS)
            scalars = spread(scene.shape.bridge.fields.scalars(), 0, shaded.active, lanes)
            log_scale, unlit = scalars[0], dr.detach(scalars[6])
            cost = weights.eikonal * shape.eikonal(slope)
            anchored = self.anchors.read(shaded)
            cost += weights.smoothness * anchored.scarcity * shape.bending(normal, near, CREASE)
            cost += weights.brdf_variation * material.brdf_variation(brdf, far, unlit)
            cost += weights.albedo_range * material.albedo_range(brdf, log_scale)
            cost += weights.vanishing_diffuse * material.vanishing_diffuse(brdf, unlit)
            cost += weights.partial_metal * material.partial_metal(brdf, options.free_mixture)
            cost += weights.anchors * shape.leaving_anchors(shaded, anchored.height)
            if hull is not None:
                dark = dr.max(material.detached_colour(brdf, unlit)) < weights.black
                black = dark & (brdf.metallic < 0.5 + unlit)  # only a flash shades a metal
                outside = interpolate(mi.Float(hull.values), dr.detach(shaded.point))
                leaving = shape.leaving_hull(shaded, outside, weights.hull_slack, black)
                cost += weights.hull * (1 - anchored.textured) * leaving
            terms.append(dr.select(shaded.active, cost, 0) / batch.tiles.size)

        # On probes, which also reach what no photograph shows
        point, role, distance, slope, normal = self.probes.evaluate()
        cost = weights.eikonal * shape.eikonal(slope)
        cost += weights.smoothness * shape.paired_bending(normal, CREASE)
        if options.roughness_range:
            alpha = scene.shape.bridge.volume(point, None)[2].material.alpha
            cost += options.roughness_range * material.roughness_range(alpha)
        cost = dr.select(role == NEAR, cost / (PROBE_WORTH if self.descent.regularise_samples else options.probes), 0)
        if hull is not None:
            thinning = weights.thin_parts * shape.thinning(distance, interpolate(mi.Float(hull.values), point))
            cost += dr.select(role == IN_THIN_PART, thinning / options.probes, 0)
        return [*terms, cost]

    def _regularise_lighting(self, mismatch: float) -> None:
        """The two terms on torch's own parameters: towards the initial flash, and towards the usual tone curve."""
        problem, lighting = self.problem, self.problem.model.lighting
        if problem.initial_flash:
            change = lighting.log_power.detach() - lighting.log_albedo_scale - problem.initial_flash.log()
            (0.2 * self.options.materials * mismatch**2 * change.square()).backward()
        if problem.kind.tone_curve and problem.kind.calibrate:
            (mismatch**2 * unusual_tone(lighting.response)).backward()

    def set_weights(self, mismatch: float) -> None:
        """Regularisers and SSIM count for more, and exact values for less, the worse the photographs are matched."""
        problem, options, materials = self.problem, self.options, mismatch * self.options.materials
        offset = Gamma(self.descent.gamma, self.descent.gamma_offset).offset_for(problem.evidence.noise)
        weights = Weights(
            ssim=options.ssim * mismatch**2,
            eikonal=options.eikonal * mismatch,
            smoothness=options.smoothness
            * mismatch
            * max(mismatch, 1) ** 2
            * (1 if problem.flash_share else UNLIT_SMOOTHNESS),
            anchors=ANCHOR_STIFFNESS * mismatch**2,
            brdf_variation=0.35 * materials * mismatch,  # once more, since a close fit shows faint highlights
            albedo_range=0.1 * materials,
            vanishing_diffuse=0.5 * materials,
            partial_metal=0.1 * materials,
            gamma_offset=max(offset, TONED_OFFSET * problem.kind.tone_curve * problem.median_pixel.item()),
            hull_slack=self.hull_slack,
            black=problem.black * options.black,
        )
        self.weights.set(weights)

    def follow_surface(self) -> None:
        self.scene.update_proxy()
        if self.scene.shape.is_empty:
            raise FitError("the surface vanished")
        self.vertices = self.scene.shape.unit_vertices
        self.concavities.forget()
        self.anchors.assign()

    def view_errors(self) -> ViewErrors:
        tiling = Tiling.filtered(SCORED_PIXELS, self.options.pixel_filter, self.scene.memory, self.vertices.device)
        return view_errors(self.scene, self.renderer, tiling, self.vertices, SCORED_TILES)

    def after_backward(self, shaded: ShadedPoints) -> None:
        if self.options.concavity_share:
            self.concavities.accumulate(shaded)

    def round(self, number: int, progress: float) -> float:
        problem, options, optimiser, errors = self.problem, self.options, self.optimiser, self.problem.errors
        if number and number % options.proxy_lifetime == 0:
            self._update_surface(number // options.proxy_lifetime, progress)
        cells, mismatch = self.covered, 1.0
        if self.descent.importance_sampling:
            trusted = cells * problem.trusted[errors.view]
            typical = (errors.error @ trusted / trusted.sum()).item()
            cells = cells * (errors.error.clamp(max=MAX_ERROR_WEIGHT * typical) + BASE_WEIGHT * typical)
            mismatch = min(max(typical / image.USUAL_ERROR, MISMATCH_RANGE[0]), MISMATCH_RANGE[1])
        self.set_weights(mismatch)
        shape_rate, material_rate = between(options.shape_rate, progress), between(options.material_rate, progress)
        shape_rate /= max(mismatch, 1)  # Adam's steps keep their size however noisy the gradient is
        is_settling = progress < options.settling
        if is_settling:
            shape_rate = material_rate = 0.0
        optimiser.set_shape(lambda cells: shape_rate * min(1, cells / options.full_rate_cells) ** COARSE_RATE_POWER)
        optimiser.set_materials(material_rate, 1.0 if options.settling else progress)
        speed = SETTLING_SPEED if is_settling else 1
        optimiser.set_surroundings(speed * BACKGROUND_RATE, speed * between(SUPPORT_RATE, progress))
        self.take_steps(number, cells, self.draw_probes)
        self._regularise_lighting(mismatch)
        if is_settling:
            optimiser.step(LearningRates(support=LIGHT_RATES.support))
        else:
            self._step_others(progress, shape_rate, material_rate)
        return errors.update(ERROR_INERTIA)

    def _update_surface(self, turn: int, progress: float) -> None:
        """Move the concavities, and bring the proxy mesh up to date. The slower the shape moves, the less often."""
        options, moved = self.options, False
        if progress < options.concavity_share:
            tilt = CONCAVITY_TILT * (1 - progress / options.concavity_share) ** CONCAVITY_FADE
            moved = ConcavityMove(self.concavities, tilt, self.anchors.points).apply(self.scene, self.optimiser)
        slowing = options.shape_rate[0] / between(options.shape_rate, progress)
        if moved or turn % int(slowing**PROXY_POWER) == 0:
            self.follow_surface()

    def draw_probes(self, steps: int) -> dict[int, Tensor]:
        near = pick(self.vertices, steps * self.options.probes // 2)
        groups = {NEAR: paired(near + torch.randn_like(near) * PROBE_SCATTER, PROBE_SPACING)}
        if (thin := self.problem.evidence.thin_parts).numel():
            groups[IN_THIN_PART] = pick(thin, steps * share_of(thin, self.options.probes))
        return groups

    def _step_others(self, progress: float, shape_rate: float, material_rate: float) -> None:
        """Move the unknowns that are not grids."""
        problem, kind, full = self.problem, self.problem.kind, CALIBRATION_RATES
        share = MLP_RATE if "shape" in self.optimiser.grids else 1.0
        rates = LIGHT_RATES + LearningRates(shape=shape_rate * share**2, material=material_rate * share)
        if kind.calibrate:
            held = progress < self.options.concavity_share and problem.rig.fixed_exposure
            rates += replace(
                full, response=full.response * kind.tone_curve, exposure=full.exposure * (not held),
                falloff=full.falloff * kind.real_camera, room=between(SUPPORT_RATE, progress),
                zoom=self.options.zoom_rate * (1 - progress),
            )  # fmt: skip
        if not problem.flash_share:  # only its shading shows the curve
            rates = replace(rates, response=0.0)
        self.optimiser.step(rates)
        if progress > OFFSET_TRIAL and not kind.real_camera:
            offset = problem.model.lighting.flash_offset.data
            offset.mul_(offset.norm() > MIN_OFFSET * problem.distance)
