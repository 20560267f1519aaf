"""Stage 2: edge-aware surface rendering refines the shape and separates the materials."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.errors import FitError
from iron_mi.integrators.rendered import ShadedPoints
from iron_mi.kernels.memory import Uniforms
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.edits.concavities import Hollows
from iron_mi.training.losses import image as losses
from iron_mi.training.losses.image import Encoding, TileLosses, mean_of
from iron_mi.training.optim.optimiser import Optimiser
from iron_mi.training.scene.scene import Shot, Studio
from iron_mi.training.scene.view_errors import Audit, audit
from iron_mi.training.stages.base import IN_CORE, NEAR, Stage, pick, share_of
from iron_mi.training.stages.surface_priors import SurfacePriors
from iron_mi.training.tuning import descent as tuning
from iron_mi.training.tuning.objective import USUAL_ERROR
from iron_mi.training.tuning.settings import Rates, between


class Weights(NamedTuple):
    toe: float
    ssim: float


class SurfaceStage(Stage):
    name = "surface"

    def __init__(self, studio: Studio, optimiser: Optimiser) -> None:
        problem, memory, device = studio.problem, studio.memory, studio.problem.model.device
        self.settings = settings = problem.settings.surface
        super().__init__(studio, optimiser, settings.tiles, 2 * settings.prior_points)
        self.integrator = self.new_integrator()
        self.integrator.newton_steps = settings.newton_steps if studio.fields else 1
        self.tiling = Tiling.filtered(settings.tile_pixels, settings.pixel_filter, memory, device)
        self.tile_losses = TileLosses(settings.tile_pixels, settings.pyramid_levels, memory, device)
        self.weights, self.priors = Uniforms(memory, Weights, device), SurfacePriors(studio)
        self.hollows = Hollows(problem.model, torch.cat([problem.points, problem.cleared.points], 1), memory)
        studio.open_levels()
        self.follow_surface()
        self.covered = problem.cells_showing(self.vertices)
        if not self.covered.any():
            raise FitError("no camera sees the surface")

    def new_integrator(self, aovs: str = "") -> Any:
        """A `flash` that renders what this stage fits."""
        problem, settings = self.problem, self.settings
        parameters = {name: getattr(settings, name) for name in ("edges", "edge_gain", "walk_steps", "max_depth")}
        integrator = mi.load_dict({"type": "flash", "ambient": problem.has_ambient, "aovs": aovs} | parameters)
        integrator.shadow_gradients = problem.is_real  # or shadows would stand in for gaps that the shape lacks
        integrator.soft_shadows, integrator.least_bounce_alpha = problem.toned, settings.least_bounce_alpha
        if settings.edges:
            integrator.search = replace(integrator.search, inset=settings.edge_inset)
        return integrator

    def follow_surface(self) -> None:
        self.studio.follow_surface()
        if self.studio.shape.is_empty:
            raise FitError("the surface vanished")
        self.vertices = self.studio.shape.unit_vertices
        self.hollows.forget()

    def audit(self) -> Audit:
        tiling = Tiling.filtered(
            tuning.AUDIT_PIXELS, self.settings.pixel_filter, self.studio.memory, self.vertices.device
        )
        return audit(self.studio, self.integrator, tiling, self.vertices, tuning.AUDIT_TILES)

    def round(self, number: int, progress: float) -> float:
        problem, settings, errors = self.problem, self.settings, self.problem.errors
        if number and number % settings.proxy_lifetime == 0:
            self._tend_surface(number // settings.proxy_lifetime, progress)
        cells, mismatch = self.covered, 1.0
        if problem.settings.follow_error:
            trusted = cells * problem.trusted[errors.view]
            typical = (errors.error @ trusted / trusted.sum()).item()
            cells = cells * (errors.error.clamp(max=tuning.MOST_ATTENTION * typical) + tuning.LEAST_ATTENTION * typical)
            mismatch = min(max(typical / USUAL_ERROR, tuning.MISMATCHES[0]), tuning.MISMATCHES[1])
        self._weigh(mismatch)
        shape, material = between(settings.shape_rate, progress), between(settings.material_rate, progress)
        self.optimiser.set_shape(lambda cells: shape * min(1, cells / settings.steady_cells) ** settings.steady_power)
        self.optimiser.set_materials(material, progress)
        self.optimiser.set_surroundings(settings.room_rate, between(settings.support_rate, progress))
        self.take_steps(number, cells, self._draw_probes)
        self._descend(progress, shape, material)
        return errors.update(memory=tuning.SURFACE_MEMORY)

    def _tend_surface(self, turn: int, progress: float) -> None:
        """Move the hollows, and bring the proxy mesh up to date. The slower the shape moves, the longer that lasts."""
        settings, carved = self.settings, False
        if progress < settings.carving_share:
            tilt = settings.carving_tilt * (1 - progress / settings.carving_share) ** tuning.CARVING_FADE
            carved = self.hollows.carve(self.studio.scene, tilt, self.problem.carving)
        slowing = settings.shape_rate[0] / between(settings.shape_rate, progress)
        if carved or turn % int(slowing**tuning.PROXY_PATIENCE) == 0:
            self.follow_surface()

    def calibrate(self, number: int, progress: float) -> None:
        """A round that moves only the cameras and the surroundings."""
        fading = between((1, tuning.LAST_ALIGNMENT_RATE), progress)
        self._weigh(1.0)
        self.optimiser.set_surroundings(
            tuning.ALIGNMENT_ROOM * self.settings.room_rate, self.settings.support_rate[0] * fading
        )
        self.take_steps(number, self.covered, self._draw_probes)
        self.optimiser.step(self.settings.alignment * fading)

    def _weigh(self, mismatch: float) -> None:
        """Priors and SSIM count for more, and exact values for less, the worse the photographs are matched."""
        problem = self.problem
        toe = Encoding(problem.settings.gamma, problem.settings.toe).toe_for(problem.noise)
        toe = max(toe, problem.settings.toned_toe * problem.toned * problem.usual_pixel.item())
        self.weights.set(Weights(toe, self.settings.ssim * mismatch**2))
        self.priors.weigh(mismatch)

    def _draw_probes(self, steps: int) -> Tensor:
        count = self.settings.prior_points
        near = pick(self.vertices, steps * count // 2)
        near = near + torch.randn_like(near) * tuning.PROBE_SCATTER
        groups = {NEAR: torch.stack([near, near + tuning.PROBE_SPACING * torch.randn_like(near)], 2).flatten(1)}
        if (cores := self.problem.cores).numel():
            groups[IN_CORE] = pick(cores, steps * share_of(cores, count))
        return self.arrange(groups, steps)

    def losses(self, shot: Shot, seed: mi.UInt32) -> list[mi.Float]:
        weights, targets, opacity = self.weights.get(), shot.targets, shot.opacity
        encode = Encoding(self.problem.settings.gamma, weights.toe).beside(targets.colour)
        found, wanted = (dr.select(targets.valid, encode(colour), 0) for colour in (shot.colour, targets.colour))
        missed = dr.select(targets.has_mask, opacity - targets.mask, losses.beyond_outline(opacity, targets))
        missed = dr.select(targets.valid, missed * missed, 0)
        # An error in the room behind the object is no reason to come back.
        error = (
            dr.mean(dr.abs(found - wanted), axis=0) * dr.lerp(tuning.ROOM_ATTENTION, 1, opacity)
            + tuning.OUTLINE_ATTENTION * missed
        )
        self.problem.errors.record(shot.view, shot.pixel, error, opacity, targets.valid)
        terms = [*self.tile_losses.pyramid(found - wanted), self.settings.outline * mean_of(missed)]
        terms.append(weights.ssim * self.tile_losses.dissimilarity(found, wanted))
        if self.problem.frozen:
            return terms
        if shot.seen is not None and self.problem.settings.priors_on_samples:
            terms.append(self.priors.on_samples(shot.seen, shot.tiles.side, seed) / shot.tiles.size)
        return [*terms, self.priors.on_probes(self.probes())]

    def watch(self, seen: ShadedPoints) -> None:
        if self.settings.carving_share:
            self.hollows.watch(seen)

    def _descend(self, progress: float, shape: float, material: float) -> None:
        problem, settings = self.problem, self.settings
        self.priors.pull_on_lighting()
        rates, beside_grid = settings.light, tuning.NETWORK_RATE if "shape" in self.optimiser.grids else 1.0
        if problem.settings.calibrate:
            full, steady = settings.calibration, progress < settings.carving_share and problem.rig.steady_exposure
            rates += replace(
                full, response=full.response * problem.toned, exposure=full.exposure * (not steady),
                falloff=full.falloff * problem.is_real,
            )  # fmt: skip
        networks = Rates(shape=shape * beside_grid**2, material=material * beside_grid)
        self.optimiser.step(rates + networks, settings.doubt)
        if progress > settings.offset_trial:
            problem.forget_small_offset()
