"""Stage 1: volume rendering, as in NeuS, finds the object's topology."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.integrators.rendered import Rendered
from iron_mi.integrators.tiles import Tiles
from iron_mi.integrators.world import Support
from iron_mi.kernels.memory import Uniforms
from iron_mi.plugins.crossing import cross_rows
from iron_mi.training.data.kind import CaptureKind
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.edits.redistance import Redistance
from iron_mi.training.losses import shape
from iron_mi.training.losses.image import Gamma, charbonnier, mean_of
from iron_mi.training.losses.pairs import Pairs
from iron_mi.training.optim.optimiser import LearningRates, Optimiser
from iron_mi.training.scene.outliers import ViewErrors, view_errors
from iron_mi.training.scene.scene import Batch, TrainingScene
from iron_mi.training.schedules import Span, between
from iron_mi.training.stages.base import BACKGROUND_RATE, MLP_RATE, DescentOptions, Stage
from iron_mi.training.stages.probes import (
    ANYWHERE,
    IN_FREE_SPACE,
    NEAR,
    ON_SURFACE,
    PROBE_WORTH,
    paired,
    pick,
    share_of,
)

# Learning rates
SUPPORT_RATE, FILL_RATE, ROOM_RATE = 0.04, 3e-3, 0.02
CALIBRATION_RATES = LearningRates(exposure=1e-2, offset=5e-4, pose=8e-4, falloff=1e-2)
SHARPNESS_RATE = 10
"""Of the shape's, for a learned sharpness. NeuS takes the exponential of ten times its parameter."""
WARM_UP, WARM_UP_FROM = 0.05, 0.01
"""The progress over which they rise, and from what share. Adam's first steps would spoil a good initial shape."""
EXPOSURE_TEST, CALIBRATION_START = 0.22, 0.3
"""The progress by which the exposures have had time to move apart, and by which the shape can calibrate cameras."""
SHAPE_CELLS, MATERIAL_CELLS, MIN_SHAPE_CELLS = 0.5, 1.0, 16
"""Coarse to fine: levels learn up to these multiples of the sharpness. Under the last, an SDF can only swell."""

# Sampling
BASE_WEIGHT, COVERED_WEIGHT, OFF_OBJECT_WEIGHT = 0.1, 2, 0.1
"""In mean errors, what is added to a cell's sampling weight, and where covered; and its factor off the hull."""
SILHOUETTE_ERROR_WEIGHT = 0.2
"""Errors in opacity count less when rays are drawn, since a soft silhouette always has some."""
ERROR_INERTIA = 8
REDISTANCE_STEPS = 32
PROBE_BAND, MIN_PROBE_SPACING = 0.05, 0.005
"""How far probes lie from the surface, and at least from their partners."""
FREE_CANDIDATES = 8
"""Of this many points that were seen through, the most solid gets the probe. Most are empty already."""
RAYS_PER_VIEW = 600
"""For outlier-view rejection."""

# Losses
MIN_POINTS = 50
"""Fewer known points may all be false."""
PAIR_REACH, CREASE = 0.04, 0.1
"""For smoothness: how far apart samples may be, and the change of the normal that counts linearly."""
UNLIT_SMOOTHNESS = 300
"""Its factor without a flash. No shading then holds the normals, and every highlight would be mimicked by a pit."""
FEW_PIXELS = 800_000
"""Views times pixels per unit of area. With more evidence than this, that factor falls in proportion."""


@dataclass(frozen=True)
class VolumeOptions:
    steps: int = 800
    rays: int = 2048
    tile_pixels: int = 2
    """Rays come in squares of this side, so that they share their grid cells and have neighbours to be smooth with."""
    probes: int = 256
    samples: int = 8
    shading: Literal["brdf", "radiance"] = "brdf"
    sharpness: Span = (40.0, 480.0)
    """NeuS's s. It is learned instead, from the first value, where the two are equal."""
    shape_rate: Span = (0.08, 0.008)
    material_rate: Span = (0.03, 0.01)
    light_rates: LearningRates = LearningRates(power=5e-3, support=1e-2)  # noqa: RUF009
    knee: float = 0.01
    """The error below which the L1 loss turns quadratic, so that what is right comes to rest."""
    silhouette: float = 0.1
    """Of the error in opacity. It drives a learned sharpness up before a hole can open, and then swells the shape."""
    eikonal: float = 0.05
    smoothness: float = 0.002
    stereo_blocks: int = 200_000
    """For each search: the textured blocks of 4×4 pixels in some thirty photographs."""
    grid_lifetime: int = 16
    """Steps after which the lattice that places the samples follows the SDF."""
    warm_up: bool = False
    """From a sphere too, as in NeuS. Adam's first steps move every weight of an MLP, and so all of its surface."""


class Plan(NamedTuple):
    """What depends on the initial shape."""

    steps: int
    sharpness: Span
    full_rate_cells: int
    """Coarser levels of the SDF reach far, and learn more slowly."""
    gamma_offset: float
    warm_up: bool
    background_start: float


def plan_for(kind: CaptureKind, options: VolumeOptions, descent: DescentOptions) -> Plan:
    if kind.silhouettes:  # only the concavities are left to find
        return Plan(round(0.8 * options.steps), (80.0, 400.0), 32, descent.gamma_offset, True, -1.0)
    # A steep gamma curve would punish the halo of a soft surface, and shrink thin parts away. The background starts to
    # learn late, or it would explain the pixels that the sphere has yet to reach.
    return Plan(options.steps, options.sharpness, 16, 0.02, options.warm_up, 0.25)


class Weights(NamedTuple):
    """Of the loss terms, with the other numbers that change from round to round."""

    gamma_offset: float
    sharpness: float
    eikonal: float
    smoothness: float
    silhouette: float
    outside: float = 0.1
    points: float = 0.3


class VolumeStage(Stage):
    name, solid = "volume", True

    def __init__(
        self, scene: TrainingScene, optimiser: Optimiser, descent: DescentOptions, options: VolumeOptions
    ) -> None:
        tiling, tiles = Tiling(options.tile_pixels, stride=2), options.rays // options.tile_pixels**2
        super().__init__(scene, optimiser, descent, tiling, tiles, 3 * options.probes)
        problem, device = self.problem, self.problem.model.device
        self.options, self.plan = options, plan_for(problem.kind, options, descent)
        parameters = {"ambient": problem.kind.ambient_light, "samples": options.samples, "shading": options.shading}
        self.integrator = mi.load_dict({"type": "flash_volume"} | parameters)
        self.renderer = self._render_tiles
        self.weights = Uniforms(scene.memory, Weights, device)
        self.follow_surface()
        self._set_weights(1.0)  # a resumed fit may score its views before its first round
        plastic = self.integrator.plastic
        scene.memory.keep(scene.shape.distance_values(), plastic.transmittance, plastic.reflectance)

    def _render_tiles(self, scene: mi.Scene, tiles: Tiles, seed: mi.UInt32, support: Support | None) -> Rendered:
        sharpness, learned = self.weights.get().sharpness, self.problem.log_sharpness
        if self.plan.sharpness[0] == self.plan.sharpness[1]:
            sharpness = cross_rows(lambda: learned.exp().view(1, 1), [], self.scene.shape.weights)[0]
        return self.integrator.render_tiles(scene, tiles, seed, support, sharpness)

    def losses(self, batch: Batch, seed: mi.UInt32) -> list[mi.Float]:
        weights, targets, opacity, shaded = self.weights.get(), batch.targets, batch.opacity, batch.shaded
        options, on_samples = self.options, self.descent.regularise_samples

        # On pixels
        encode = Gamma(self.descent.gamma, weights.gamma_offset).beside(targets.colour)
        wanted = encode(targets.colour)
        missed = dr.select(
            targets.has_mask, dr.abs(opacity - targets.mask), dr.maximum(targets.silhouette - opacity, 0)
        )
        difference = charbonnier(encode(batch.colour) - wanted, options.knee)
        photometric = dr.select(targets.valid, dr.mean(difference, axis=0), 0)
        error = photometric + weights.silhouette * missed
        recorded = photometric + SILHOUETTE_ERROR_WEIGHT * (error - photometric)
        self.scene.errors.record(batch.view, batch.pixel, recorded, opacity, targets.valid)
        terms = [mean_of(dr.select(targets.valid, error + dr.select(targets.outside, weights.outside * opacity, 0), 0))]

        # On probes
        _, role, distance, slope, normal = self.probes.evaluate()
        regular = weights.eikonal * shape.eikonal(slope)
        regular += dr.select(role == NEAR, weights.smoothness * shape.paired_bending(normal, CREASE), 0)
        known = dr.select(role == ON_SURFACE, shape.off_surface(distance), shape.occupying(distance))
        worth = PROBE_WORTH if on_samples else 1.5 * options.probes  # pairs near the surface, and those anywhere
        cost = dr.select(role <= ANYWHERE, regular / worth, weights.points * known / options.probes)
        terms.append(dr.select(role >= 0, cost, 0))

        # On the rendered samples, each paired with that of the same rank on another ray of its tile
        if shaded is not None and on_samples:
            lane, samples = dr.arange(mi.UInt32, dr.width(shaded.point)), options.samples
            pairs = Pairs(shaded, mi.Int32((lane // samples ^ (1 + seed % 3)) * samples + lane % samples), PAIR_REACH)
            cost = weights.eikonal * shape.eikonal(shaded.shading.slope)
            cost += weights.smoothness * shape.bending(shaded.shading.normal, pairs, CREASE)
            terms.append(mean_of(dr.select(shaded.active, cost, 0)))
        return terms

    def follow_surface(self) -> None:
        self.scene.shape.forget_grid()
        self.grid = self.scene.shape.distance_grid()
        nodes = 2 * (self.grid.values[::2, ::2, ::2].abs() < PROBE_BAND).nonzero().T
        self.near = self.grid.corner + nodes * self.grid.spacing
        self.points, self.free_points = self.problem.points, self.problem.free_points.points

    def view_errors(self) -> ViewErrors:
        return view_errors(self.scene, self.renderer, Tiling(1), self.near, RAYS_PER_VIEW)

    def round(self, number: int, progress: float) -> float:
        options, plan, optimiser, errors = self.options, self.plan, self.optimiser, self.problem.errors
        sharpness = between(plan.sharpness, progress)
        finest = max(SHAPE_CELLS * sharpness, MIN_SHAPE_CELLS)
        self.scene.open_levels(finest, MATERIAL_CELLS * sharpness)
        if number % REDISTANCE_STEPS == 0 and number:
            Redistance().apply(self.scene, optimiser)
        if number % options.grid_lifetime == 0:
            self.follow_surface()
        self.scene.shape.distance_grid()  # a replayed step could not bring it up to date
        self._set_weights(progress)

        warmth = min(progress / WARM_UP + WARM_UP_FROM, 1) if plan.warm_up else 1
        shape_rate = between(options.shape_rate, progress) * warmth
        material_rate = between(options.material_rate, progress)
        optimiser.set_shape(lambda cells: shape_rate * min(cells / plan.full_rate_cells, 1) * (cells <= finest))
        optimiser.set_materials(material_rate * warmth)
        background_rate = BACKGROUND_RATE * (progress > plan.background_start)
        optimiser.set_surroundings(background_rate, SUPPORT_RATE, FILL_RATE, opacity=progress > 2 * WARM_UP)

        cells = torch.ones_like(errors.error)
        if self.descent.importance_sampling:
            cells = errors.error + errors.error.mean() * (BASE_WEIGHT + COVERED_WEIGHT * errors.coverage)
            cells *= self.problem.hull_cells + OFF_OBJECT_WEIGHT
        self.take_steps(number, cells, lambda steps: self._draw_probes(steps, max(0.5 / sharpness, MIN_PROBE_SPACING)))
        self._step_others(progress, shape_rate, material_rate)
        return errors.update(ERROR_INERTIA)

    def _set_weights(self, progress: float) -> None:
        options, noise, lit = self.options, self.problem.evidence.noise, self.problem.flash_share
        scarcity = min(FEW_PIXELS * self.problem.footprint**2 / len(self.problem.trusted), 1)
        weights = Weights(
            gamma_offset=Gamma(self.descent.gamma, self.plan.gamma_offset).offset_for(noise),
            sharpness=between(self.plan.sharpness, progress),
            eikonal=options.eikonal,
            smoothness=options.smoothness * (1 if lit else max(UNLIT_SMOOTHNESS * scarcity, 1)),
            silhouette=options.silhouette,
        )
        self.weights.set(weights if self.points.shape[1] >= MIN_POINTS else weights._replace(points=0))

    def _draw_probes(self, steps: int, spread: float) -> dict[int, Tensor]:
        points, free, each = self.points, self.free_points, self.options.probes
        anywhere = torch.rand(3, steps * each // 2, device=points.device) * 2 - 1
        near = pick(self.near if self.near.numel() else anywhere, steps * each // 2)
        near = near + (torch.rand_like(near) - 0.5) * 2 * self.grid.spacing
        groups = {NEAR: paired(near, spread), ANYWHERE: anywhere}
        if points.shape[1] >= MIN_POINTS:
            groups[ON_SURFACE] = pick(points, steps * share_of(points, each))
        if free.numel():
            groups[IN_FREE_SPACE] = self._most_solid(free, steps * share_of(free, each // 2))
        return groups

    def _most_solid(self, points: Tensor, count: int) -> Tensor:
        candidates = pick(points, FREE_CANDIDATES * count)
        node = ((candidates + 1) / self.grid.spacing).round().long().clamp(0, len(self.grid.values) - 1)
        return candidates[:, self.grid.values[tuple(node)].topk(count, largest=False, sorted=False).indices]

    def _step_others(self, progress: float, shape_rate: float, material_rate: float) -> None:
        """Move the unknowns that are not grids."""
        kind, rig = self.problem.kind, self.problem.rig
        if "shape" in self.optimiser.grids:
            rates = LearningRates(shape=MLP_RATE * shape_rate)
        else:
            rates = LearningRates(shape_rate, material_rate, sharpness=SHARPNESS_RATE * shape_rate)
        if kind.calibrate:
            if EXPOSURE_TEST < progress < CALIBRATION_START:
                rig.detect_fixed_exposure()
            rates += replace(
                CALIBRATION_RATES * (progress > CALIBRATION_START),
                exposure=CALIBRATION_RATES.exposure * (progress > WARM_UP and not rig.fixed_exposure),
                falloff=CALIBRATION_RATES.falloff * kind.real_camera,
                room=ROOM_RATE * bool(self.problem.flash_share),
            )
        self.optimiser.step(rates + self.options.light_rates)
