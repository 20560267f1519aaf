"""A small picture of where a fit has got to."""

from __future__ import annotations

import numpy as np
import torch

from iron_mi.plugins.crossing import to_torch
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.stages.base import Stage

SIDE = 128
VIEWS = 3


@torch.no_grad()
def preview(stage: Stage) -> np.ndarray:
    """A few photographs above renders of the object alone, linear."""
    size = stage.problem.pixels.size
    views = torch.arange(VIEWS, device=size.device) * size.shape[1] // VIEWS
    tiling = Tiling(SIDE, max(int(size[:, views].amin(0).max()) // SIDE, 1))
    batch = stage.scene.render_detached(stage.renderer, tiling, views, size[:, views] // 2, passes=1)
    rows = to_torch([*batch.targets.colour, *(batch.colour * batch.opacity)]).view(2, 3, VIEWS, SIDE, SIDE)
    return rows.permute(0, 3, 2, 4, 1).reshape(2 * SIDE, VIEWS * SIDE, 3).cpu().numpy()
