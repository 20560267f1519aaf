"""Stage 1: volume rendering grows a first guess into the object's topology."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.fields.sdf import GridSDF, length
from iron_mi.kernels.memory import Uniforms
from iron_mi.plugins.crossing import cross_rows
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.edits.csg import redistance
from iron_mi.training.losses import regularisers as priors
from iron_mi.training.losses.image import Encoding, mean_of, soft_abs
from iron_mi.training.optim.optimiser import Optimiser
from iron_mi.training.scene.scene import Shot, Studio
from iron_mi.training.scene.view_errors import Audit, audit
from iron_mi.training.stages.base import ANYWHERE, IN_SIGHT, NEAR, ON_SURFACE, Stage, pick, share_of
from iron_mi.training.stereo.matching import search
from iron_mi.training.tuning import descent as tuning
from iron_mi.training.tuning.first_shape import FEWEST_POINTS
from iron_mi.training.tuning.settings import Rates, between


class Weights(NamedTuple):
    toe: float
    sharpness: float
    outline: float
    unlit: float
    emptiness: float
    eikonal: float
    smoothness: float
    points: float


class VolumeStage(Stage):
    name, solid = "volume", True

    def __init__(self, studio: Studio, optimiser: Optimiser) -> None:
        self.problem = problem = studio.problem
        device = problem.model.device
        self.settings = settings = problem.settings.volume
        self._recall()
        self.tiling = Tiling(settings.tile_pixels, stride=2)
        super().__init__(studio, optimiser, settings.rays // settings.tile_pixels**2, 3 * settings.prior_points)
        first, last = settings.sharpness
        self.sharpness = settings.hull_sharpness if problem.outlined else (first, last)
        parameters = {"samples": settings.samples, "shading": settings.shading}
        self.integrator = mi.load_dict({"type": "flash_volume", "ambient": problem.has_ambient} | parameters)
        self.weights = Uniforms(studio.memory, Weights, device)
        self._weigh(1.0)  # a resumed fit may audit before its first round
        self.follow_surface()
        plastic = self.integrator.plastic
        studio.memory.keep(studio.shape.distance_values(), plastic.transmittance, plastic.reflectance)
        axis = torch.linspace(-1, 1, tuning.BOUNDS_LATTICE, device=device)
        lattice = torch.cartesian_prod(axis, axis, axis).T
        self.in_bounds = problem.cells_showing(lattice[:, length(lattice) < 1])

    @property
    def has_points(self) -> bool:
        return self.points.shape[1] >= FEWEST_POINTS

    def _recall(self) -> None:
        self.points, self.cleared = self.problem.points, self.problem.cleared.points

    def search(self) -> None:
        search(self.studio, self.settings.stereo_blocks)
        self._recall()
        self.follow_surface()

    def follow_surface(self) -> None:
        self.studio.shape.forget_grid()
        self.grid = self.studio.shape.distance_grid()
        nodes = 2 * (self.grid.values[::2, ::2, ::2].abs() < tuning.PROBE_BAND).nonzero().T
        self.near = self.grid.corner + nodes * self.grid.spacing

    def audit(self) -> Audit:
        self.integrator.sharpness = self.weights.get().sharpness
        return audit(self.studio, self.integrator, Tiling(1), self.near, tuning.AUDIT_RAYS)

    def round(self, number: int, progress: float) -> float:
        problem, settings, errors = self.problem, self.settings, self.problem.errors
        sharpness = between(self.sharpness, progress)
        shape_cells = max(settings.shape_cells * sharpness, tuning.FEWEST_CELLS)
        self.studio.open_levels(shape_cells, settings.material_cells * sharpness)
        if number % (2 * tuning.GRID_LIFETIME) == 0 and number and isinstance(problem.model.sdf, GridSDF):
            redistance(problem.model.sdf)
        if number % tuning.GRID_LIFETIME == 0:
            self.follow_surface()
        self.studio.shape.distance_grid()  # a recording could not bring it up to date
        self._weigh(progress)
        warmth = min(progress / tuning.WARM_UP + tuning.FIRST_WARMTH, 1)
        shape, material = (between(span, progress) for span in (settings.shape_rate, settings.material_rate))
        if problem.outlined or problem.is_located:
            shape *= warmth
        steady = settings.hull_cells if problem.outlined else settings.steady_cells
        self.optimiser.set_shape(lambda cells: shape * min(cells / steady, 1) * (cells <= shape_cells))
        self.optimiser.set_materials(material * (warmth if problem.outlined else 1))
        room = settings.room_rate * (problem.outlined or problem.is_located or progress > tuning.ROOM_START)
        self.optimiser.set_surroundings(room, settings.support_rate, settings.fill_rate, progress > 2 * tuning.WARM_UP)
        cells = torch.ones_like(errors.error)
        if problem.settings.follow_error:
            cells = errors.error + errors.error.mean() * (
                tuning.BASE_ATTENTION + tuning.COVERED_ATTENTION * errors.coverage
            )
            cells *= self.in_bounds + tuning.OUTSIDE_ATTENTION
        self.take_steps(
            number, cells, lambda steps: self._draw_probes(steps, max(0.5 / sharpness, tuning.LEAST_PROBE_SPACING))
        )
        self._descend(progress, shape, material)
        return errors.update(memory=tuning.VOLUME_MEMORY)

    def _weigh(self, progress: float) -> None:
        problem, settings = self.problem, self.settings
        encoding = Encoding(problem.settings.gamma, problem.settings.toe if problem.outlined else settings.toe)
        weights = Weights(
            toe=encoding.toe_for(problem.noise),
            sharpness=between(self.sharpness, progress),
            outline=settings.outline,
            unlit=settings.unlit,
            emptiness=settings.emptiness,
            eikonal=settings.eikonal,
            smoothness=settings.smoothness,
            points=settings.points * self.has_points,
        )
        self.weights.set(weights)

    def _draw_probes(self, steps: int, spread: float) -> Tensor:
        points, count = self.points, steps * self.settings.prior_points
        anywhere = torch.rand(3, count // 2, device=points.device) * 2 - 1
        near = pick(self.near if self.near.numel() else anywhere, count // 2)
        near = near + (torch.rand_like(near) - 0.5) * 2 * self.grid.spacing
        groups = {NEAR: torch.stack([near, near + spread * torch.randn_like(near)], 2).flatten(1), ANYWHERE: anywhere}
        if self.has_points:
            groups[ON_SURFACE] = pick(points, steps * share_of(points, count // steps))
        if self.cleared.numel():
            groups[IN_SIGHT] = self._most_solid(self.cleared, steps * share_of(self.cleared, count // steps // 2))
        return self.arrange(groups, steps)

    def _most_solid(self, points: Tensor, count: int) -> Tensor:
        candidates = pick(points, tuning.SIGHT_CANDIDATES * count)
        node = ((candidates + 1) / self.grid.spacing).round().long().clamp(0, len(self.grid.values) - 1)
        return candidates[:, self.grid.values[tuple(node)].topk(count, largest=False, sorted=False).indices]

    def _backpropagate(self) -> None:
        self.integrator.sharpness = self.weights.get().sharpness
        if self.settings.sharpness[0] == self.settings.sharpness[1]:
            learned = self.problem.log_sharpness
            self.integrator.sharpness = cross_rows(lambda: learned.exp().view(1, 1), [], self.studio.shape.weights)[0]
        super()._backpropagate()

    def losses(self, shot: Shot, seed: mi.UInt32) -> list[mi.Float]:
        problem, weights, targets, opacity = self.problem, self.weights.get(), shot.targets, shot.opacity
        encode = Encoding(problem.settings.gamma, weights.toe).beside(targets.colour)
        wanted = encode(targets.colour)
        missed = dr.select(targets.has_mask, dr.abs(opacity - targets.mask), dr.maximum(targets.outline - opacity, 0))
        # Beyond an outline, the halo of a soft surface says nothing of its colour.
        difference = soft_abs(encode(shot.colour) - wanted, self.settings.knee)
        miscoloured = dr.select(targets.valid & ~targets.unlit, dr.mean(difference, axis=0), 0)
        error = miscoloured + weights.outline * missed
        problem.errors.record(
            shot.view, shot.pixel, miscoloured + tuning.MASK_ATTENTION * (error - miscoloured), opacity, targets.valid
        )
        covering = dr.select(targets.unlit, weights.unlit, 0)
        if not problem.outlined:
            with dr.suspend_grad():
                bare = self.integrator.render_support(self.studio.scene, shot.tiles, problem.support)
                colour = self.studio.recorder.record(
                    mi.Color3f(*bare.channels[:3]), bare.ground, shot.view, shot.pixel, targets
                )
                covering = weights.emptiness * dr.exp(dr.max(dr.abs(wanted - encode(colour))) / -self.settings.likeness)
        terms = [mean_of(dr.select(targets.valid, error + covering * opacity, 0)), self._priors_on_probes(weights)]
        if (seen := shot.seen) is not None and problem.settings.priors_on_samples:
            lane = dr.arange(mi.UInt32, dr.width(seen.point))
            # The sample of the same rank on another ray of the tile.
            ray = lane // self.settings.samples ^ (1 + seed % 3)
            pairs = priors.Pairs(
                seen, mi.Int32(ray * self.settings.samples + lane % self.settings.samples), tuning.PAIR_REACH
            )
            costs = weights.eikonal * priors.eikonal(seen.shading.slope) + weights.smoothness * priors.bending(
                seen.shading.normal, pairs, tuning.SOFT_CREASE
            )
            terms.append(mean_of(dr.select(seen.active, costs, 0)))
        return terms

    def _priors_on_probes(self, weights: Weights) -> mi.Float:
        (_, role, distance, slope, normal), count = self.probes(), self.settings.prior_points
        own_probes = count + count / 2  # pairs near the surface, and those anywhere
        worth = self.settings.probe_worth if self.problem.settings.priors_on_samples else own_probes
        shape = weights.eikonal * priors.eikonal(slope)
        shape += dr.select(role == NEAR, weights.smoothness * priors.paired_bending(normal, tuning.SOFT_CREASE), 0)
        pull = dr.sqrt(distance * distance + tuning.POINT_KNEE_SQUARED)
        points = dr.select(role == ON_SURFACE, pull, priors.blocking(distance))
        return dr.select(role >= 0, dr.select(role <= ANYWHERE, shape / worth, weights.points * points / count), 0)

    def _descend(self, progress: float, shape: float, material: float) -> None:
        problem, settings = self.problem, self.settings
        rates = (
            Rates(shape=tuning.NETWORK_RATE * shape)
            if "shape" in self.optimiser.grids
            else Rates(shape, material, sharpness=tuning.SHARPNESS_RATE * shape)
        )
        if problem.settings.calibrate:
            if tuning.EXPOSURE_TEST < progress < tuning.CALIBRATION_START:
                problem.rig.detect_steady_exposure()
            full, calibrating = settings.calibration, progress > tuning.CALIBRATION_START
            rates += replace(
                full * calibrating,
                exposure=full.exposure * (progress > tuning.WARM_UP and not problem.rig.steady_exposure),
                falloff=full.falloff * problem.is_real,
            )
        self.optimiser.step(rates + settings.light, settings.doubt)
