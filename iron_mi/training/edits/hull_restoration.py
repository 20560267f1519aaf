"""After stage 1: back to the visual hull, except in the concavities that the stage found."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.ndimage import distance_transform_edt
from torch import Tensor
from torch.nn.functional import interpolate

from iron_mi.fields.lattice import Lattice, sample_lattice
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.edits.base import ShapeEdit
from iron_mi.training.init.shape import fit_to_lattice
from iron_mi.training.scene.levels import COARSE_CELLS
from iron_mi.training.scene.scene import TrainingScene

MIN_DEPTH = 0.012
"""What stage 1 carves less deep into the hull is put back: a soft surface errs by half as much."""
CONFIRMING = 1 / 4, 1 / 8
"""In `MIN_DEPTH`: a point this far inside the hull and this near to stage 1's surface shows a shallow concavity."""
BLEND_CELLS = 2.8
"""Of `COARSE_CELLS`, how far from a concavity the hull takes over. Any less would leave lumps between the nodes."""


class HullRestoration(ShapeEdit):
    def edit(self, scene: TrainingScene, sdf: GridSDF) -> bool:
        problem, hull = scene.problem, scene.problem.evidence.hull
        if hull is None or sdf.mlp is not None:
            return False

        def shows_shading(points: Tensor) -> Tensor:
            return problem.model.off_specular(points).amax(0) > problem.black

        explored = sample_lattice(problem.model, len(hull.values) - 1)
        kept = keep_concavities(hull, explored, problem.points, MIN_DEPTH, shows_shading)
        sdf.grid.table.zero_()
        fit_to_lattice(sdf, kept)
        return True


def keep_concavities(
    hull: Lattice, explored: Lattice, points: Tensor, depth: float, trusted: Callable[[Tensor], Tensor]
) -> Lattice:
    """The hull, blended into `explored` at the concavities that are `trusted`.

    A concavity is where `explored` is empty more than `depth` inside the hull, or where one of 3×N points of the
    surface confirms it.

    Where silhouettes touch an object they place it better than a soft surface can, and they keep its thin parts.
    """
    step = max((len(hull.values) - 1) // COARSE_CELLS, 1)
    coarse = (slice(None, None, step),) * 3
    emptied = ((hull.values[coarse] < -depth) & (explored.values[coarse] > 0)).cpu().numpy()
    nodes = ((points + 1) / hull.spacing).round().long().clamp(0, len(hull.values) - 1)
    deep, close = (share * depth for share in CONFIRMING)
    confirmed = (hull.values[tuple(nodes)] < -deep) & (explored.values[tuple(nodes)].abs() < close)
    emptied[tuple((nodes[:, confirmed] / step).round().long().cpu().numpy())] = True
    if emptied.any():
        places = hull.corner + hull.values.new_tensor(np.argwhere(emptied).T) * (step * hull.spacing)
        emptied[emptied] = trusted(places).cpu().numpy()
    if not emptied.any():
        return hull
    away = hull.values.new_tensor(distance_transform_edt(~emptied))
    share = interpolate(
        (BLEND_CELLS - away).clamp(0, 1)[None, None], hull.values.shape, mode="trilinear", align_corners=True
    )
    return hull._replace(values=hull.values.lerp(explored.values, share[0, 0]))
