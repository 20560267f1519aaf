"""Stage 1: volume rendering grows a sphere into the object's topology."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.fields.lattice import Lattice
from iron_mi.fields.sdf import length
from iron_mi.plugins.bridge import cross, cross_rows
from iron_mi.training import losses
from iron_mi.training.problem import Problem
from iron_mi.training.settings import between

GRID_LIFETIME = 8
PRIOR_POINTS = 1536
TOE = 0.02
"""A steeper curve at black would punish the halo of a soft surface, and shrink thin parts away."""
CELLS_PER_SHARPNESS = {"shape": 0.85, "material": 1.2}
"""A grid level opens once the surface is sharp enough for its detail to be more than noise."""
BACKGROUND_START, CALIBRATION_START = 0.25, 0.3
"""The object gets first claim on the pixels, and a rough shape before the cameras may move."""
EXPOSURE_TEST = 0.22
"""By then the exposures have had time to move apart."""
MIN_POINTS = 200
SIGHTLINE_CAMERAS, SIGHTLINE_LENGTH = 32, 0.2


class VolumeStage:
    name = "volume"

    def __init__(self, problem: Problem) -> None:
        self.problem, self.settings = problem, problem.settings.volume
        parameters = {"samples": self.settings.samples, "shading": self.settings.shading}
        self.integrator = mi.load_dict({"type": "flash_volume", "ambient": problem.settings.calibrate} | parameters)
        self._survey()

    def _survey(self) -> None:
        self.problem.shape.forget_grid()
        self.grid: Lattice = self.problem.shape.distance_grid()
        self.near = self.grid.corner + (self.grid.values.abs() < 0.05).nonzero().T * self.grid.spacing

    def step(self, number: int, progress: float) -> float:
        problem, settings = self.problem, self.settings
        sharpness = between(settings.sharpness, progress)
        self.integrator.sharpness = dr.opaque(mi.Float, sharpness)
        if settings.sharpness[0] == settings.sharpness[1]:
            learned = cross_rows(lambda: problem.log_sharpness.exp().view(1, 1), [], problem.shape.weights)
            self.integrator.sharpness = learned[0]
        for name, optimiser in problem.grids.items():
            finest = CELLS_PER_SHARPNESS[name] * sharpness
            optimiser.grid.active = max(2, sum(cells <= finest for cells in optimiser.grid.resolutions))
        if number % GRID_LIFETIME == 0:
            self._survey()
        calibrating = problem.settings.calibrate and progress > CALIBRATION_START
        loss = self._backpropagate(number, progress, move_cameras=calibrating and number % 2 == 0)
        self._priors(sharpness).backward()
        self._descend(progress, calibrating)
        return loss

    def _backpropagate(self, number: int, progress: float, move_cameras: bool) -> float:
        problem, errors = self.problem, self.problem.errors
        weights = torch.ones_like(errors.error)
        if problem.settings.follow_error:
            weights = errors.error + errors.error.mean() * (0.1 + 2 * errors.coverage)
        view, pixel = errors.draw(self.settings.rays, weights)
        tiles = problem.tiles(view, pixel, 1, 1.0, move_cameras)
        emptiness = self.settings.emptiness * max(1 - progress / 0.6, 0) ** 2

        def image_loss(rendered: Tensor) -> Tensor:
            colour, targets = problem.compose(rendered, view, pixel)
            wanted, opacity = losses.encode(targets.colour, TOE), rendered[3]
            error = (losses.encode(colour, TOE) - wanted).abs().mean(0)
            error = (error + 0.1 * (opacity - targets.mask).abs() * targets.has_mask) * targets.valid
            errors.record(view, pixel, error.detach(), opacity.detach(), targets.valid, memory=3)
            room = losses.encode(problem.room(view, pixel).detach(), TOE)
            like_room = ((wanted.detach() - room).abs().amax(0) / -0.02).exp() * targets.valid
            return (error + emptiness * like_room * opacity).mean()[None]

        loss = cross(image_loss, self.integrator.render_tiles(problem.scene, tiles, number), problem.shape.weights)
        dr.backward(loss)
        return loss.array[0]

    def _priors(self, sharpness: float) -> Tensor:
        sdf, settings, points = self.problem.model.sdf, self.settings, self.problem.points
        anywhere = torch.rand(3, PRIOR_POINTS // 2, device=points.device) * 2 - 1
        near = losses.pick(self.near if self.near.numel() else anywhere, PRIOR_POINTS)
        pairs = losses.paired(near + (torch.rand_like(near) - 0.5) * self.grid.spacing, max(0.5 / sharpness, 0.005))
        gradient = sdf.local(torch.cat([pairs, anywhere], 1)).gradient
        normals = (gradient / length(gradient))[:, : pairs.shape[1]]
        total = settings.eikonal * losses.eikonal(gradient) + settings.smoothness * losses.variation(normals, 0.1)
        if points.shape[1] >= MIN_POINTS:
            points = losses.pick(points, 1024)
            blocked = (-sdf.distance(self._clearest_sightlines(points[:, :256]))).relu().mean()
            total = total + settings.points * (losses.off_surface(sdf.distance(points)) + 4 * blocked)
        return total

    def _clearest_sightlines(self, points: Tensor) -> Tensor:
        """A place on the way from each point to the camera that is least hidden from it.

        Some camera saw the point. Without this, a bubble under the surface would satisfy it.
        """
        eyes = losses.pick(self.problem.rig.eye.T, SIGHTLINE_CAMERAS)
        towards = eyes[:, None] - points[..., None]
        depth = (torch.arange(6, device=points.device) + torch.rand(1, device=points.device)) * (SIGHTLINE_LENGTH / 6)
        lines = points[..., None, None] + (towards / length(towards))[..., None] * depth
        node = ((lines + 1) / self.grid.spacing).round().long().clamp(0, len(self.grid.values) - 1)
        clearest = self.grid.values[tuple(node)].clamp(max=0.02).sum(-1).argmax(-1)
        return lines[:, torch.arange(len(clearest)), clearest].flatten(1)

    def _descend(self, progress: float, calibrating: bool) -> None:
        problem = self.problem
        shape, material = (
            between(self.settings.shape_rate, progress),
            between(self.settings.material_rate, progress),
        )
        rates = {"shape": shape, "material": material, "sharpness": 10 * shape}
        if problem.grids:  # this early, the material MLP would learn to paint dark patches with gloss
            rates = {"shape": 0.1 * shape}
        if self.settings.shading == "brdf":
            rates |= {"power": 3e-3, "fill": 3e-3}
        if problem.settings.calibrate:
            if EXPOSURE_TEST < progress < CALIBRATION_START:
                problem.rig.detect_steady_exposure()
            rates["background"] = 2e-3 * (progress > BACKGROUND_START)
            rates["exposure"] = 5e-3 * (progress > 0.05 and not problem.rig.steady_exposure)
        if calibrating:
            rates |= {
                "offset": 1.5e-3 * problem.distance,
                "ambient": 1e-4,
                "pose": between((8e-4, 8e-5), progress),
            }
        levels = {
            "shape": lambda cells: shape * min(1, cells / (8 + 16 * progress)),
            "material": lambda cells: material,
        }
        problem.descend(rates, levels, doubt=0.15)
