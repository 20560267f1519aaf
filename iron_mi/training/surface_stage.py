"""Stage 2: edge-aware surface rendering refines the shape and separates the materials."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.errors import FitError
from iron_mi.fields.sdf import length
from iron_mi.integrators.film import develop, filter_matrix, gaussian
from iron_mi.plugins.bridge import cross
from iron_mi.training import losses
from iron_mi.training.problem import Problem
from iron_mi.training.settings import between

import os, json
K = json.loads(os.environ.get("K", "{}")).get

MARGIN = 1
PRIOR_POINTS = 2048


class SurfaceStage:
    name = "surface"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.settings = settings = problem.settings.surface
        self.integrator = mi.load_dict(
            {
                "type": "flash",
                "edges": settings.edges,
                "walk_steps": settings.walk_steps,
                "max_depth": settings.max_depth,
                "ambient": problem.settings.calibrate,
            }
        )
        blur = gaussian(max(settings.pixel_filter, 0.1))
        self.filter = filter_matrix(blur, settings.tile_pixels, MARGIN, settings.subsamples)
        side = torch.arange(settings.tile_pixels, device=problem.model.device)
        self.within_tile = torch.cartesian_prod(side, side).flip(1).T
        for optimiser in problem.grids.values():
            optimiser.grid.active = len(optimiser.grid.resolutions)
        self._rebuild()
        self.covered = self._covered_cells()

    def _rebuild(self) -> None:
        self.problem.rebuild_proxy()
        if self.problem.shape.is_empty:
            raise FitError("the surface vanished")
        self.vertices = dr.detach(self.problem.shape.vertex_positions_buffer()).torch().view(-1, 3).T

    @torch.no_grad()
    def _covered_cells(self) -> Tensor:
        problem = self.problem
        covered = torch.zeros_like(problem.errors.error)
        for view, (rotation, eye) in enumerate(zip(*problem.rig.poses(), strict=True)):
            image = problem.rig.intrinsics[view] @ rotation.T @ (self.vertices - eye[:, None])
            pixel = (image[:2] / image[2]).floor().long()
            seen = (image[2] > 0) & ((pixel >= 0) & (pixel < problem.pixels.size[:, view, None])).all(0)
            covered[problem.errors.cell_of(torch.tensor(view), pixel[:, seen])] = 1
        return covered

    def step(self, number: int, progress: float) -> float:
        if number and number % self.settings.proxy_lifetime == 0:
            self._rebuild()
        loss = self.backpropagate(number)
        self._priors().backward()
        self._descend(progress)
        return loss

    def backpropagate(self, number: int) -> float:
        """Render a batch of tiles and give every unknown the gradient of the image loss."""
        problem, settings, errors = self.problem, self.settings, self.problem.errors
        weights = self.covered
        if problem.settings.follow_error:
            typical = (errors.error * self.covered).sum() / self.covered.sum()
            weights = self.covered * (errors.error.clamp(max=8 * typical) + K("base", 0.5) * typical)
        tile_view, centre = errors.draw(settings.tiles, weights)
        corner = centre - settings.tile_pixels // 2
        tiles = problem.tiles(
            tile_view, corner - MARGIN, self.filter.shape[1], 1 / settings.subsamples, problem.settings.calibrate
        )
        view = tile_view.repeat_interleave(settings.tile_pixels**2)
        pixel = (corner[:, :, None] + self.within_tile[:, None]).flatten(1)

        def image_loss(samples: Tensor) -> Tensor:
            rendered = develop(samples, self.filter)
            opacity = rendered[3].flatten()
            colour, targets = problem.compose(rendered.flatten(1), view, pixel)
            found, wanted = (losses.encode(c, K("toe2", 0.005)) * targets.valid for c in (colour, targets.colour))
            error = (found - wanted).detach().abs().mean(0)
            cell = errors.cell_of(view, pixel)[targets.valid]
            errors.record(cell, error[targets.valid], opacity.detach()[targets.valid], memory=64)
            found, wanted = found.view_as(rendered[:3]), wanted.view_as(rendered[:3])
            loss = losses.pyramid_l2(found - wanted, settings.pyramid_levels)
            if settings.ssim:
                loss = loss + settings.ssim * losses.dissimilarity(found, wanted)
            outline = ((opacity - targets.mask).square() * (targets.has_mask & targets.valid)).mean()
            return (loss + 0.01 * outline)[None]

        loss = cross(image_loss, self.integrator.render_tiles(problem.scene, tiles, number), problem.shape.weights)
        dr.backward(loss)
        return loss.array[0]

    def _priors(self) -> Tensor:
        model, settings = self.problem.model, self.settings
        near = self.vertices[:, torch.randint(self.vertices.shape[1], (PRIOR_POINTS,), device=model.device)]
        near = near + torch.randn_like(near) * 0.003
        pairs = torch.cat([near, near + torch.randn_like(near) * K("pair", 0.004)], 1)
        local = model.sdf.local(pairs)
        total = settings.eikonal * losses.eikonal(local.gradient)
        total = total + settings.smoothness * losses.variation(local.gradient / length(local.gradient), K("knee", 0.05))

        total = total - K("press2", 0.0) * local.distance.mean()
        count = PRIOR_POINTS // 4
        pairs = torch.cat([near[:, :count], near[:, :count] + torch.randn_like(near[:, :count]) * 0.015], 1)
        with torch.no_grad():
            local = model.sdf.local(pairs)
        materials = model.shade(pairs, local).materials
        gloss = torch.cat([materials.alpha, materials.specular.log()])
        total = total + settings.roughness_range * losses.roughness_range(materials.alpha)
        if settings.gloss_smoothness:
            total = total + settings.gloss_smoothness * losses.variation(gloss, 0.02) + K("plaus", 1e-4) * losses.plausibility(materials)
        return total

    def _descend(self, progress: float) -> None:
        shape, material = between(self.settings.shape_rate, progress), between(self.settings.material_rate, progress)
        grids = self.problem.grids
        small = 0.1 if grids else 1.0
        fading = between((1, 0.05), progress)
        rates = {"shape": shape * small * small, "material": material * small, "power": 2e-3 * fading}
        rates["albedo_scale"] = K("glr", 5e-3) * fading
        if self.problem.settings.calibrate:
            slow = {"background": 2e-3, "response": K("resp", 0.0), "exposure": 1e-3, "offset": 1e-3, "ambient": 1e-4, "pose": K("pose2", 1e-4)}
            rates |= {name: rate * fading for name, rate in slow.items()}
        levels = {}
        if grids:
            cells = grids["shape"].grid.resolutions
            levels["shape"] = [shape * min(1, n / K("knee_n", 64)) ** K("pw", 1.5) for n in cells], [K("decay", 0.0) * (n >= 128) for n in cells]
            cells = grids["material"].grid.resolutions
            levels["material"] = [material * min(1, n / 128) ** 0.7 for n in cells], [K("mdecay", 0.0) * (n >= 128) for n in cells]
        self.problem.descend(rates, levels)
