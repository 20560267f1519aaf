"""From a finished fit to a problem that goes on from it, on the same photographs at any size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from iron_mi.capture.model import Camera, Capture, Photographs
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.lattice import extract_surface, in_chunks
from iron_mi.fields.lighting import Lighting
from iron_mi.fields.model import Model
from iron_mi.fields.room import cell_directions
from iron_mi.silhouettes.model import Silhouettes
from iron_mi.training.preparation import prepare
from iron_mi.training.presets import Settings
from iron_mi.training.scene.levels import COARSE_CELLS
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.room import LOBES, RoomLight

FAINTEST_ROOM = 1e-4
RIDGE = 1e-3
"""Makes the lobes' weights unique, since each level of them spans the coarser ones."""


def can_continue(config: FieldConfig) -> bool:
    """Not from MLPs, nor from the materials of format version 1."""
    return config.kind == "grid" and config.materials == "general" and not config.hidden


@torch.no_grad()
def continued(
    model: Model, cameras: Sequence[Camera], gains: Tensor, trusted: Tensor, fired: Tensor, flash_share: float,
    capture: Capture, photographs: Photographs, silhouettes: Silhouettes, views: Sequence[int], settings: Settings,
) -> Problem:  # fmt: skip
    """`cameras`, the V×3 `gains` and the flags are those that the fit ended with, for each of `views`.

    A reconstruction does not keep the surroundings, so they are learned again.
    """
    fitted = dict(zip(views, cameras, strict=True))
    posed = tuple(fitted.get(index, camera) for index, camera in enumerate(photographs.cameras))
    capture = replace(capture, centre=model.centre, radius=model.radius)
    problem = prepare(capture, replace(photographs, cameras=posed), silhouettes, views, settings)
    _copy_model(model, problem.model)
    rig, lighting, logs = problem.rig, problem.model.lighting, gains.log()
    rig.stated_exposure.copy_(logs.mean(1, keepdim=True))
    rig.log_tint.copy_(logs - rig.stated_exposure)
    rig.fired.copy_(fired)
    problem.trusted.copy_(trusted)
    problem.flash_share.fill_(flash_share)
    problem.initial_flash.copy_(lighting.intensity)
    if (vertices := torch.from_numpy(extract_surface(model, COARSE_CELLS)[0]).T.to(model.device)).numel():
        colour = in_chunks(model.off_specular, vertices.contiguous()).mean(0).median()
        problem.median_pixel.copy_(colour * lighting.intensity / (math.pi * problem.distance**2))
    if problem.room_light is not None:
        _match_room(problem.room_light, lighting, problem.model.sdf.floor[:3] * problem.kind.support)
    return problem


def _copy_model(source: Model, target: Model) -> None:
    """Of the grids, the levels that both have. The target keeps its floor, which holds no kept support."""
    weights = dict(target.named_parameters())
    for name, module in source.named_modules():
        if isinstance(module, GridEncoding):
            _copy_levels(module, target.get_submodule(name))  # type: ignore[arg-type]
        else:
            for key, values in module.named_parameters(name, recurse=False):
                weights[key].copy_(values)


def _copy_levels(source: GridEncoding, target: GridEncoding) -> None:
    def levels(grid: GridEncoding) -> dict[tuple[int, int], Tensor]:
        parts = grid.table.tensor_split(grid.starts[1:-1])
        return {(cells, len(rows)): rows for cells, rows in zip(grid.resolutions, parts, strict=True)}

    old, new = levels(source), levels(target)
    for key in old.keys() & new.keys():
        new[key].copy_(old[key])


def _match_room(room: RoomLight, lighting: Lighting, up: Tensor) -> None:
    """The lobes that give the stored map, except below the horizon `up`, where that shows the support."""
    if not lighting.has_room:  # format version 2 has only the irradiance
        room.make_even(lighting.ambient[0].mean().clamp(min=FAINTEST_ROOM) / math.pi, lighting)
        return
    above = cell_directions(up.device)[0] @ up >= 0
    wanted, basis = lighting.room.view(-1, 3)[above].clamp(min=1e-9).log(), room.basis[above]

    def weights(lobes: Tensor, values: Tensor) -> Tensor:
        ridge = RIDGE * torch.eye(lobes.shape[1], device=lobes.device)
        return torch.linalg.solve((lobes.T @ lobes + ridge).double(), (lobes.T @ values).double()).float()

    grey = wanted.mean(1)
    room.reset(weights(basis, grey), lighting)
    room.tint.copy_(weights(basis[:, : sum(LOBES[:-1])], wanted - grey[:, None]))
    room.write(lighting)
