"""Stage 1: volume rendering grows a sphere into the object's topology."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.fields.sdf import length
from iron_mi.plugins.bridge import cross, cross_rows
from iron_mi.training import losses
from iron_mi.training.problem import Problem
from iron_mi.training.settings import between

import os, json
K = json.loads(os.environ.get("K", "{}")).get

GRID_LIFETIME = 8
PRIOR_POINTS = 2048


class VolumeStage:
    name = "volume"

    def __init__(self, problem: Problem) -> None:
        self.problem, self.settings = problem, problem.settings.volume
        self.integrator = mi.load_dict(
            {
                "type": "flash_volume",
                "samples": self.settings.samples,
                "shading": self.settings.shading,
                "ambient": problem.settings.calibrate,
            }
        )

    def step(self, number: int, progress: float) -> float:
        problem, settings = self.problem, self.settings
        if number % GRID_LIFETIME == 0:
            problem.shape.forget_grid()
        sharpness = between(settings.sharpness, progress)
        if settings.sharpness[0] == settings.sharpness[1]:
            (self.integrator.sharpness,) = cross_rows(
                lambda: problem.log_sharpness.exp().view(1, 1), [], problem.shape.weights
            )
        else:
            self.integrator.sharpness = dr.opaque(mi.Float, sharpness)
        for name, optimiser in problem.grids.items():  # detail finer than the blur would be noise
            grid = optimiser.grid
            grid.active = max(2, sum(cells <= K(name+"_open", {"shape": 1.0, "material": 0.5}[name]) * min(sharpness, 255) for cells in grid.resolutions))

        errors = problem.errors
        weights = torch.ones_like(errors.error)
        if problem.settings.follow_error:
            weights = errors.error + 0.5 * errors.error.mean() * (0.2 + 4 * errors.coverage)
        view, pixel = errors.draw(settings.rays, weights)
        calibrating = problem.settings.calibrate and progress > K("cal", 0.3)
        move_cameras = calibrating and number % 2 == 0
        tiles = problem.tiles(view, pixel, 1, 1.0, move_cameras)

        def image_loss(rendered: Tensor) -> Tensor:
            colour, targets = problem.compose(rendered, view, pixel)
            toe = K("toe1", 0.02)
            error = (losses.encode(colour, toe) - losses.encode(targets.colour, toe)).abs().mean(0)
            error = (error + 0.1 * (rendered[3] - targets.mask).abs() * targets.has_mask) * targets.valid
            cell = errors.cell_of(view, torch.minimum(pixel, problem.pixels.size[:, view] - 1))
            errors.record(cell, error.detach(), rendered[3].detach(), memory=3)
            # At first a pixel that looks like the room is the room, or the sphere would turn black instead.
            room = losses.encode(problem.room(view, pixel).detach(), toe)
            like_room = ((losses.encode(targets.colour, toe) - room).abs().amax(0) / -K("like", 0.02)).exp()
            emptiness = K("empty", 0.03) * max(1 - progress / K("empty_end", 0.6), 0) ** 2 * like_room * targets.valid
            return (error + emptiness * rendered[3] + K("bin", 0.0) * rendered[3] * (1 - rendered[3])).mean()[None]

        loss = cross(image_loss, self.integrator.render_tiles(problem.scene, tiles, number), problem.shape.weights)
        dr.backward(loss)
        self._priors(sharpness, progress).backward()
        self._descend(progress, calibrating, move_cameras)
        return loss.array[0]

    def _priors(self, sharpness: float, progress: float) -> Tensor:
        model, grid = self.problem.model, self.problem.shape.distance_grid()
        if grid is not getattr(self, "_surveyed", None):
            self._surveyed = grid
            self._near = grid.corner + (grid.values.abs() < 2 / sharpness + grid.spacing).nonzero().T * grid.spacing
        anywhere = torch.rand(3, PRIOR_POINTS // 2, device=model.device) * 2 - 1
        near = self._near if self._near.numel() else anywhere
        near = near[:, torch.randint(near.shape[1], (PRIOR_POINTS,), device=model.device)]
        near = near + (torch.rand_like(near) - 0.5) * grid.spacing
        pairs = torch.cat([near, near + torch.randn_like(near) * max(0.5 / sharpness, 0.005)], 1)
        local = model.sdf.local(torch.cat([pairs, anywhere], 1))
        gradient = local.gradient
        pressure = K("press", 0.0) * max(1 - progress / K("press_end", 1.0), 0) * local.distance[:PRIOR_POINTS].mean()
        normals = (gradient / length(gradient))[:, : pairs.shape[1]]
        return -pressure + self.settings.eikonal * losses.eikonal(gradient) + self.settings.smoothness * losses.variation(normals, 0.1)

    def _descend(self, progress: float, calibrating: bool, move_cameras: bool) -> None:
        shape, material = between(self.settings.shape_rate, progress), between(self.settings.material_rate, progress)
        grids = self.problem.grids
        small = 0.1 if grids else 1.0
        rates = {"shape": shape * small, "material": material * small, "sharpness": 10 * shape}
        if self.settings.shading == "brdf":
            rates |= {"power": 3e-3, "fill": K("fill", 3e-3)}
        if self.problem.settings.calibrate:
            rates |= {"background": K("bg", 2e-3) * (progress > K("bg0", 0.25)), "exposure": K("ex", 5e-3) * (progress > K("ex0", 0.05))}
        if calibrating:
            rates |= {"offset": K("off", 2e-3), "ambient": 1e-4, "pose": K("pose1", 3e-4) * move_cameras}
        levels = {}
        for name, rate in ("shape", shape), ("material", material):
            if name in grids:
                cells = grids[name].grid.resolutions
                levels[name] = [rate * (min(1, n / (8 + K("cs", 16) * progress)) if name == "shape" else 1) for n in cells], None
        self.problem.descend(rates, levels)
