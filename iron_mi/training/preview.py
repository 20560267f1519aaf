"""A small picture of where a fit has got to."""

from __future__ import annotations

from typing import Any

import drjit as dr
import numpy as np
import torch

from iron_mi.plugins.bridge import to_torch
from iron_mi.training.problem import Problem

SIDE = 160
VIEWS = 3


@torch.no_grad()
def preview(problem: Problem, integrator: Any) -> np.ndarray:
    """A few photographs above their renders, linear."""
    device, count = problem.model.device, len(problem.pixels.views)
    steps = torch.arange(SIDE, device=device)
    lattice = torch.cartesian_prod(steps, steps).flip(1).T + 0.5
    spacing = problem.pixels.size.amin(0).min().item() / SIDE
    views = torch.arange(VIEWS, device=device) * count // VIEWS
    corners = (problem.pixels.size[:, views] - SIDE * spacing) / 2
    with dr.suspend_grad():
        tiles = problem.tiles(views, corners, SIDE, spacing, move_cameras=False)
        rendered = to_torch(integrator.render_tiles(problem.scene, tiles, 0))
    pixel = (corners[:, :, None] + lattice[:, None] * spacing).flatten(1).long()
    colour, targets = problem.compose(rendered, views.repeat_interleave(SIDE**2), pixel)
    rows = torch.stack([targets.colour, colour]).view(2, 3, VIEWS, SIDE, SIDE)
    return rows.permute(0, 3, 2, 4, 1).reshape(2 * SIDE, VIEWS * SIDE, 3).cpu().numpy()
