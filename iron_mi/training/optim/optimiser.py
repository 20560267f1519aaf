"""One step of every unknown of a fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.materials import GridMaterials
from iron_mi.training.optim.grid_adam import GridAdam
from iron_mi.training.tuning import descent as tuning
from iron_mi.training.tuning.settings import Learning, Rates

if TYPE_CHECKING:
    from iron_mi.training.scene.problem import Problem


class Group(NamedTuple):
    weights: Sequence[nn.Parameter]
    rate: Callable[[Rates], float]
    doubted: bool = False
    """Whether it corrects something that may have been right."""


class Moments(NamedTuple):
    step: Tensor
    exp_avg: Tensor
    exp_avg_sq: Tensor

    @classmethod
    def of(cls, weights: Tensor) -> Moments:
        return cls(weights.new_zeros(()), weights.new_zeros(weights.shape), weights.new_zeros(weights.shape))


class Optimiser:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        model, lighting, rig = problem.model, problem.model.lighting, problem.rig
        grids = (
            {"room": problem.room.of_view, "backdrop": problem.room.with_camera} if not problem.room.is_black else {}
        )
        if problem.support is not None:
            grids["support"] = problem.support.sheet
        if not problem.frozen:
            owners = {
                "shape": (model.sdf, "grid"),
                "material": (model.materials, "grid"),
                "palette": (model.materials, "palette"),
            }
            grids |= {name: getattr(*place) for name, place in owners.items() if hasattr(*place)} | {
                "fill": lighting.fill
            }
        self.grids = {name: GridAdam(grid) for name, grid in grids.items()}
        least = problem.settings.shape_pixels, problem.settings.material_pixels
        self.finest_shape, self.finest_material = (2 / (pixels * problem.footprint) for pixels in least)
        networks = [network for network in model.materials.children() if not isinstance(network, GridEncoding)]
        offset_unit = problem.distance * (tuning.REAL_OFFSET if problem.is_real else 1)
        self.groups = [
            Group(
                [weights for name, weights in model.sdf.named_parameters() if name != "grid.table"],
                lambda rates: rates.shape,
            ),
            Group([weights for network in networks for weights in network.parameters()], lambda rates: rates.material),
            Group([lighting.log_power], lambda rates: rates.power),
            Group([*model.materials.parameters(recurse=False)], lambda rates: rates.specular),
            Group([lighting.log_albedo_scale], lambda rates: rates.albedo_scale),
            Group([problem.log_sharpness], lambda rates: rates.sharpness),
            Group([lighting.flash_offset], lambda rates: rates.offset * offset_unit, doubted=not problem.is_real),
            Group([lighting.ambient], lambda rates: rates.ambient),
            Group([lighting.response], lambda rates: rates.response),
            Group([rig.orbit, rig.shift], lambda rates: rates.pose, doubted=True),
            Group([rig.log_exposure, rig.log_tint], lambda rates: rates.exposure, doubted=True),
            Group([lighting.falloff], lambda rates: rates.falloff, doubted=True),
            Group([problem.support.finish] if problem.support else [], lambda rates: rates.support),
        ]
        self.groups = [group for group in self.groups if group.weights]
        self.moments = {weights: Moments.of(weights) for group in self.groups for weights in group.weights}

    @torch.no_grad()
    def step(self, rates: Rates, doubt: float = 0.0) -> None:
        """Move all but the grids. Corrections shrink by `doubt` times their rate, which keeps needless ones at zero."""
        beta1, beta2 = tuning.SMALL_BETAS
        for group in self.groups:
            rate, moving = group.rate(rates), [weights for weights in group.weights if weights.grad is not None]
            if rate and moving:
                steps, means, squares = map(list, zip(*(self.moments[weights] for weights in moving), strict=True))
                # The class of this function would import torch's compiler, which takes seconds.
                adam(
                    list(moving), [weights.grad for weights in moving], means, squares, [], steps, fused=True,  # type: ignore[misc]
                    amsgrad=False, beta1=beta1, beta2=beta2, lr=rate, weight_decay=0.0, eps=1e-12, maximize=False,
                )  # fmt: skip
            for weights in moving:
                weights.grad = None
                if group.doubted and rate:
                    weights.copy_(nn.functional.softshrink(weights, doubt * rate))
        self.problem.constrain()
        for grid in self.grids.values():
            grid.take_stock()

    def step_grids(self) -> None:
        for optimiser in self.grids.values():
            optimiser.step()

    def set_shape(self, rate_at: Callable[[int], float]) -> None:
        """`rate_at` gives a level's rate from its cells."""
        if optimiser := self.grids.get("shape"):
            optimiser.set(
                torch.tensor([[rate_at(cells) * (cells <= self.finest_shape)] for cells in optimiser.grid.resolutions]),
                floor=self.problem.settings.shape_floor,
            )

    def set_materials(self, rate: float, progress: float = 0.0) -> None:
        """`progress` is that of stage 2."""
        materials, settings = self.problem.model.materials, self.problem.settings.materials
        if optimiser := self.grids.get("material"):
            features = (getattr(settings, name) for name in materials.GRID_FEATURES)  # type: ignore[union-attr]
            rates, decays, floors = _by_level(optimiser.grid, features, progress)
            rates = rates * (torch.tensor(optimiser.grid.resolutions)[:, None] <= self.finest_material)
            optimiser.set(rate * rates, decays, floors)
        if optimiser := self.grids.get("palette"):
            features = (getattr(settings, f"shared_{name}") for name in GridMaterials.PALETTE_FEATURES)
            rates, decays, floors = _by_level(optimiser.grid, features, progress)
            optimiser.set(rate * rates, decays, floors)

    def set_surroundings(self, room: float, support: float, fill: float = 0.0, extent: bool = True) -> None:
        """With `extent`, the support may turn transparent."""
        by_feature = support * torch.tensor([1, 1, 1, float(extent)])
        for name, rate in {"room": room, "backdrop": room, "support": by_feature, "fill": fill}.items():
            if optimiser := self.grids.get(name):
                optimiser.set(rate)  # type: ignore[arg-type]


def _by_level(grid: GridEncoding, features: Iterable[Learning], progress: float) -> Tensor:
    """Rates, decays and floors: 3×L×F."""
    table = [
        [
            (feature.rate * (feature.cells[0] <= cells <= feature.cells[1] and progress >= feature.start),
             feature.decay * (cells / tuning.DECAY_CELLS) ** 0.5, feature.floor)
            for cells in grid.resolutions
        ]
        for feature in features
    ]  # fmt: skip
    return torch.tensor(table).permute(2, 1, 0)
