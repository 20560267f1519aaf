"""Stage 2: edge-aware surface rendering refines the shape and separates the materials."""

from __future__ import annotations

from contextlib import nullcontext

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.errors import FitError
from iron_mi.fields.sdf import length
from iron_mi.integrators.film import develop, filter_matrix, gaussian
from iron_mi.plugins.bridge import cross
from iron_mi.training import losses
from iron_mi.training.hollows import Hollows
from iron_mi.training.problem import Problem
from iron_mi.training.settings import between

MARGIN = 1
"""Pixels round a tile that are rendered only for the filter."""
PRIOR_POINTS = 1536
TOE = 0.005
USUAL_ERROR = 0.01
CALIBRATION_RATES = {"background": 2e-3, "exposure": 1e-3, "ambient": 2e-4, "pose": 8e-5}


class SurfaceStage:
    name = "surface"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.settings = settings = problem.settings.surface
        parameters = {name: getattr(settings, name) for name in ("edges", "edge_gain", "walk_steps", "max_depth")}
        self.integrator = mi.load_dict({"type": "flash", "ambient": problem.settings.calibrate} | parameters)
        self.filter = filter_matrix(gaussian(max(settings.pixel_filter, 0.1)), settings.tile_pixels, MARGIN, 1)
        side = torch.arange(settings.tile_pixels, device=problem.model.device)
        self.within_tile = torch.cartesian_prod(side, side).flip(1).T
        for optimiser in problem.grids.values():
            optimiser.grid.active = len(optimiser.grid.resolutions)
        self._rebuild()
        self.covered = self._covered_cells()
        self.hollows, self.carved = Hollows(problem.model, problem.points), False

    def _rebuild(self) -> None:
        self.problem.rebuild_proxy()
        if self.problem.shape.is_empty:
            raise FitError("the surface vanished")
        self.vertices = self.problem.points.new_tensor(self.problem.shape.arrays()[0].T)

    @torch.no_grad()
    def _covered_cells(self) -> Tensor:
        problem = self.problem
        covered = torch.zeros_like(problem.errors.error)
        for view, (rotation, eye) in enumerate(zip(*problem.rig.poses(), strict=True)):
            image = problem.rig.intrinsics[view] @ rotation.T @ (self.vertices - eye[:, None])
            pixel = (image[:2] / image[2]).floor().long()
            seen = (image[2] > 0) & ((pixel >= 0) & (pixel < problem.pixels.size[:, view, None])).all(0)
            covered[problem.errors.cell_of(torch.tensor(view), pixel[:, seen])] = 1
        if not covered.any():
            raise FitError("no camera sees the surface")
        return covered

    def step(self, number: int, progress: float) -> float:
        settings = self.settings
        left = max(1 - progress / settings.carving_share, 0) if settings.carving_share else 0
        if number and number % (settings.proxy_lifetime // (1 + self.carved)) == 0:
            self.carved = left > 0 and self.hollows.carve(self.problem.scene, settings.carving_tilt * left**0.5)
            self._rebuild()
        with self.hollows.watching() if left else nullcontext():
            loss = self.backpropagate(number)
        (self._mismatch() * self._priors()).backward()
        self._descend(progress)
        return loss

    def _typical_error(self) -> Tensor:
        return (self.problem.errors.error * self.covered).sum() / self.covered.sum()

    def _mismatch(self) -> float:
        """Priors and SSIM count for more, and exact values for less, the worse the photographs are matched."""
        if not self.problem.settings.follow_error:
            return 1.0
        return (self._typical_error() / USUAL_ERROR).clamp(0.25, 2).item()

    def backpropagate(self, number: int) -> float:
        """Render a batch of tiles and give every unknown the gradient of the image loss."""
        problem, settings, errors = self.problem, self.settings, self.problem.errors
        weights = self.covered
        if problem.settings.follow_error:
            typical = self._typical_error()
            weights = self.covered * (errors.error.clamp(max=8 * typical) + 0.7 * typical)
        tile_view, centre = errors.draw(settings.tiles, weights)
        corner = centre - settings.tile_pixels // 2
        tiles = problem.tiles(tile_view, corner - MARGIN, self.filter.shape[1], 1.0, problem.settings.calibrate)
        view = tile_view.repeat_interleave(settings.tile_pixels**2)
        pixel = (corner[:, :, None] + self.within_tile[:, None]).flatten(1)
        ssim = settings.ssim * self._mismatch() ** 2

        def image_loss(samples: Tensor) -> Tensor:
            rendered = develop(samples, self.filter)
            opacity = rendered[3].flatten()
            colour, targets = problem.compose(rendered.flatten(1), view, pixel)
            found, wanted = (losses.encode(c, TOE) * targets.valid for c in (colour, targets.colour))
            # An error in the room behind the object is no reason to come back.
            error = ((found - wanted).abs().mean(0) * (0.2 + 0.8 * opacity)).detach()
            errors.record(view, pixel, error, opacity.detach(), targets.valid, memory=64)
            found, wanted = found.view_as(rendered[:3]), wanted.view_as(rendered[:3])
            loss = losses.pyramid_l2(found - wanted, settings.pyramid_levels)
            outline = ((opacity - targets.mask).square() * (targets.has_mask & targets.valid)).mean()
            return (loss + ssim * losses.dissimilarity(found, wanted) + 0.01 * outline)[None]

        loss = cross(image_loss, self.integrator.render_tiles(problem.scene, tiles, number), problem.shape.weights)
        dr.backward(loss)
        return loss.array[0]

    def _priors(self) -> Tensor:
        model, settings = self.problem.model, self.settings
        near = losses.pick(self.vertices, PRIOR_POINTS)
        near = near + torch.randn_like(near) * 0.003
        gradient = model.sdf.local(losses.paired(near, 0.004)).gradient
        total = settings.eikonal * losses.eikonal(gradient)
        total = total + settings.smoothness * losses.variation(gradient / length(gradient), 0.05)

        pairs = losses.paired(near[:, : PRIOR_POINTS * 2 // 3], 0.025)
        with torch.no_grad():
            local = model.sdf.local(pairs)
        materials = model.shade(pairs, local).materials
        gloss = losses.variation(torch.cat([materials.alpha, materials.specular.log()]), 0.02)
        gloss = gloss + settings.plainness * losses.unexplained_steps(materials)
        total = total + settings.roughness_range * losses.roughness_range(materials.alpha)
        return total + settings.material_priors * (gloss + 0.1 * losses.implausibility(materials))

    def _descend(self, progress: float) -> None:
        shape, material = (
            between(self.settings.shape_rate, progress),
            between(self.settings.material_rate, progress),
        )
        beside_grid, fading = 0.1 if self.problem.grids else 1.0, between((1, 0.05), progress)
        rates = {"power": 4e-3, "albedo_scale": 5e-3}
        if self.problem.settings.calibrate:
            rates |= CALIBRATION_RATES | {"offset": 1e-3 * self.problem.distance}
            rates["response"] = 4e-3 * self.problem.toned
        rates = {name: rate * fading for name, rate in rates.items()}
        rates |= {"shape": shape * beside_grid**2, "material": material * beside_grid}
        # A coarse level reaches far, so its jitter would swamp the detail that this stage is for.
        levels = {
            "shape": lambda cells: shape * min(1, cells / 64) ** 1.5,
            "material": lambda cells: material * (cells / 128) ** 0.5,
        }
        if progress < self.settings.carving_share and self.problem.rig.steady_exposure:
            rates.pop("exposure", None)
        self.problem.descend(rates, levels, doubt=0.05)
