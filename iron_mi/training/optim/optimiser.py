"""One step of every unknown of a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.materials import GridMaterials
from iron_mi.training.optim.features import PALETTE, SPATIAL, by_level
from iron_mi.training.optim.grid_adam import GridAdam
from iron_mi.training.scene.problem import Problem

BETAS = 0.9, 0.99
"""For all but the grids. A stage has only some hundred rounds, which the usual 0.999 would outlast."""
SHRINKAGE = 0.2
"""Corrections are soft-thresholded by this share of their learning rate, which keeps needless ones at zero."""
REAL_OFFSET = 4
"""The factor on the offset's learning rate for a real camera. Fall-off would otherwise stand in for a distant flash."""
ROOM_TINT = 0.2
"""Of the room's learning rate. Its hue trades against the albedo's, and only highlights tell them apart."""
SHAPE_PIXELS, MATERIAL_PIXELS = 1.2, 0.55
"""The smallest cells that learn, in pixels. A smaller one would overfit single pixels."""


@dataclass(frozen=True)
class LearningRates:
    """For each group of unknowns that is not a grid. A group at zero stays."""

    shape: float = 0.0
    material: float = 0.0
    sharpness: float = 0.0
    power: float = 0.0
    specular: float = 0.0
    """The specular albedo that all points share."""
    albedo_scale: float = 0.0
    offset: float = 0.0
    """The flash's, as a share of the cameras' distance."""
    room: float = 0.0
    response: float = 0.0
    pose: float = 0.0
    zoom: float = 0.0
    exposure: float = 0.0
    falloff: float = 0.0
    support: float = 0.0
    """Its BRDF parameters."""

    def __add__(self, other: LearningRates) -> LearningRates:
        return LearningRates(*(getattr(self, part.name) + getattr(other, part.name) for part in fields(self)))

    def __mul__(self, factor: float) -> LearningRates:
        return LearningRates(*(getattr(self, part.name) * factor for part in fields(self)))


class Group(NamedTuple):
    weights: Sequence[nn.Parameter]
    rate: str
    """Its name in `LearningRates`."""
    shrinks: bool = False
    """Whether it corrects something that may have been right."""
    unit: float = 1.0


class Moments(NamedTuple):
    step: Tensor
    exp_avg: Tensor
    exp_avg_sq: Tensor

    @classmethod
    def of(cls, weights: Tensor) -> Moments:
        return cls(weights.new_zeros(()), weights.new_zeros(weights.shape), weights.new_zeros(weights.shape))


def _groups(problem: Problem) -> list[Group]:
    model, lighting, rig, real = problem.model, problem.model.lighting, problem.rig, problem.kind.real_camera
    room = problem.room_light
    mlps = [child for child in model.materials.children() if not isinstance(child, GridEncoding)]
    groups = [
        Group([weights for name, weights in model.sdf.named_parameters() if name != "grid.table"], "shape"),
        Group([weights for mlp in mlps for weights in mlp.parameters()], "material"),
        Group([lighting.log_power], "power"),
        Group([*model.materials.parameters(recurse=False)], "specular"),
        Group([lighting.log_albedo_scale], "albedo_scale"),
        Group([problem.log_sharpness], "sharpness"),
        Group([lighting.flash_offset], "offset", not real, problem.distance * (REAL_OFFSET if real else 1)),
        Group([room.change] if room else [], "room"),
        Group([room.tint] if room else [], "room", unit=ROOM_TINT),
        Group([lighting.response], "response"),
        Group([rig.orbit, rig.shift], "pose", shrinks=True),
        Group([rig.log_zoom], "zoom", shrinks=True),
        Group([rig.log_exposure, rig.log_tint], "exposure", shrinks=True),
        Group([lighting.falloff], "falloff", shrinks=True),
        Group([problem.support.brdf] if problem.support else [], "support"),
    ]
    return [group for group in groups if group.weights]


class Optimiser:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.groups = problem, _groups(problem)
        self.grids = {name: GridAdam(grid) for name, grid in problem.grids().items()}
        self.moments = {weights: Moments.of(weights) for group in self.groups for weights in group.weights}
        self.finest_shape, self.finest_material = (2 / (n * problem.footprint) for n in (SHAPE_PIXELS, MATERIAL_PIXELS))

    @torch.no_grad()
    def step(self, rates: LearningRates, shrinkage: float = SHRINKAGE) -> None:
        """Move all but the grids."""
        if self.problem.room_light is not None:
            self.problem.room_light.take_gradient(self.problem.model.lighting)
        for group in self.groups:
            rate = getattr(rates, group.rate) * group.unit
            moving = [weights for weights in group.weights if weights.grad is not None]
            if rate and moving:
                steps, means, squares = map(list, zip(*(self.moments[weights] for weights in moving), strict=True))
                # The class of this function would import torch's compiler, which takes seconds.
                adam(
                    list(moving), [weights.grad for weights in moving], means, squares, [], steps, fused=True,  # type: ignore[misc]
                    amsgrad=False, beta1=BETAS[0], beta2=BETAS[1], lr=rate, weight_decay=0.0, eps=1e-12, maximize=False,
                )  # fmt: skip
            for weights in moving:
                weights.grad = None
                if group.shrinks and rate:
                    weights.copy_(nn.functional.softshrink(weights, shrinkage * rate))
        self.problem.constrain()
        for grid in self.grids.values():
            grid.update_typical()

    def step_grids(self) -> None:
        for optimiser in self.grids.values():
            optimiser.step()

    def set_shape(self, rate_at: Callable[[int], float]) -> None:
        """`rate_at` gives a level's learning rate from its cells."""
        if optimiser := self.grids.get("shape"):
            levels = optimiser.grid.resolutions
            optimiser.set(torch.tensor([[rate_at(cells) * (cells <= self.finest_shape)] for cells in levels]))

    def set_materials(self, rate: float, progress: float = 0.0) -> None:
        """`progress` is that of stage 2."""
        flash = self.problem.flash_share.item()
        if optimiser := self.grids.get("material"):
            features = (SPATIAL[name] for name in self.problem.model.materials.GRID_FEATURES)  # type: ignore[union-attr]
            rates, decays, epsilons = by_level(optimiser.grid, features, progress, flash)
            rates = rates * (torch.tensor(optimiser.grid.resolutions)[:, None] <= self.finest_material)
            optimiser.set(rate * rates, decays, epsilons)
        if optimiser := self.grids.get("palette"):
            features = (PALETTE[name] for name in GridMaterials.PALETTE_FEATURES)
            rates, decays, epsilons = by_level(optimiser.grid, features, progress, flash)
            optimiser.set(rate * rates, decays, epsilons)

    def set_surroundings(self, background: float, support: float, fill: float = 0.0, opacity: bool = True) -> None:
        """Their learning rates. With `opacity`, the support may turn transparent."""
        by_feature = support * torch.tensor([1, 1, 1, float(opacity)])
        for name, rate in {"per_view": background, "shared": background, "support": by_feature, "fill": fill}.items():
            if optimiser := self.grids.get(name):
                optimiser.set(rate)  # type: ignore[arg-type]
