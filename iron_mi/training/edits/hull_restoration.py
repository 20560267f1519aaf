"""After stage 1: back to the visual hull, except in the concavities that the stage found.

Without a flash, stage 2 has no shading to move the surface by, so stage 1's stands, unless the object is a mirror.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt, label, maximum_filter
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import interpolate, normalize

from iron_mi.fields.lattice import Lattice, in_chunks, sample_lattice, value_at
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.edits.base import ShapeEdit
from iron_mi.training.edits.mirrors import is_mirror_like
from iron_mi.training.edits.stereo_carving import SETTLED_DENSITY, SHELL
from iron_mi.training.init.shape import fit_to_lattice
from iron_mi.training.scene.levels import COARSE_CELLS
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.scene.scene import TrainingScene
from iron_mi.training.stereo.sightlines import near
from iron_mi.training.stereo.surface_sweep import LONGEST_STEP, REACH, sweep_surface
from iron_mi.training.stereo.views import TexturedViews

MIN_DEPTH = 0.012
"""What stage 1 carves less deep into the hull is put back: a soft surface errs by half as much."""
MIN_TEXTURED, MIN_SHADED = 0.1, 0.25
"""The share of a concavity's surface that its texture, or else its shading, must place."""
MATCH_WORTH = 0.5
"""Of a lining's match, which is too faint for this sweep. Without a lining, such a match is a mirror image's."""
MAX_METAL = 0.1
"""In a lit room, stage 1 dents a part with more metal than this, to mimic what that mirrors."""
MIRRORED = 0.5
"""The share of a metal that may match falsely, since what it mirrors has a texture behind it."""
BLEND_CELLS = 2.8
"""Of `COARSE_CELLS`, how far from a concavity the hull takes over. Any less would leave lumps between the nodes."""


class Evidence(NamedTuple):
    """For each of some points, from 0 to 1."""

    textured: np.ndarray
    shaded: np.ndarray
    metal: np.ndarray


class HullRestoration(ShapeEdit):
    def edit(self, scene: TrainingScene, sdf: GridSDF) -> bool:
        problem, hull = scene.problem, scene.problem.evidence.hull
        if hull is None or sdf.mlp is not None:
            return False
        scene.update_proxy()
        if not problem.flash_share and not is_mirror_like(scene):
            return False
        points = scene.shape.unit_vertices
        sweep = sweep_surface(Proxy(scene.mitsuba), TexturedViews(problem, points), problem.footprint)
        shaded = in_chunks(problem.model.off_specular, points).amax(0) > problem.black
        metallic = in_chunks(lambda part: problem.model.materials_at(part).metallic, points)[0]
        counted = (value_at(hull.values, points) < -MIN_DEPTH).cpu().numpy() & (sweep.views > 0.5)
        explored = sample_lattice(problem.model, len(hull.values) - 1)
        # Without a flash no metal is fitted, so any part of a mirror may be one.
        metal = (metallic * problem.kind.ambient_light).clamp(min=float(not problem.flash_share)).cpu().numpy()
        matched = (near(problem.stereo_points.points, SETTLED_DENSITY)(points) & problem.is_lined).cpu().numpy()
        parts = np.maximum(sweep.confidence, MATCH_WORTH * matched), shaded.cpu().numpy(), metal
        evidence, reach = Evidence(*(part[counted] for part in parts)), REACH * min(problem.footprint, LONGEST_STEP)
        kept = keep_concavities(hull, explored, sweep.mesh.vertices[counted], evidence, reach)
        sdf.grid.table.zero_()
        fit_to_lattice(sdf, kept)
        return True


def keep_concavities(hull: Lattice, explored: Lattice, points: np.ndarray, evidence: Evidence, reach: float) -> Lattice:
    """The hull, blended into `explored` at each concavity whose N×3 points have enough `evidence`.

    Where silhouettes touch an object they place it better than a soft surface can, and they keep its thin parts. And
    stage 1 dents a black, glossy part, to mimic what that mirrors, which then matches like a texture. So texture keeps
    no dent within the `reach` of stage 2's sweep, which finds a true one again.
    """
    step = max((len(hull.values) - 1) // COARSE_CELLS, 1)
    coarse = (slice(None, None, step),) * 3
    outer, inner = (Lattice(part.values[coarse], part.corner, step * part.spacing) for part in (hull, explored))
    concavity, count = _concavities(outer, inner, points, evidence.shaded)
    nearest = maximum_filter(concavity, 3)[tuple(((points.T + 1) / (step * hull.spacing)).round().astype(int))]
    sizes = np.bincount(nearest, minlength=count + 1).clip(1)
    textured, shaded, metal = (np.bincount(nearest, part, count + 1) / sizes for part in evidence)
    deep = concavity[(outer.values < -reach).cpu().numpy()]
    textured *= np.bincount(deep, minlength=count + 1) > 0
    placed = np.maximum(textured - MIN_TEXTURED, shaded * (metal < MAX_METAL) - MIN_SHADED) > MIRRORED * metal
    emptied = placed[concavity] & (concavity > 0)
    if not emptied.any():
        return hull
    away = hull.values.new_tensor(distance_transform_edt(~emptied))
    share = interpolate(
        (BLEND_CELLS - away).clamp(0, 1)[None, None], hull.values.shape, mode="trilinear", align_corners=True
    )
    # Stage 1 casts no shadows, and may grow a dark lip in place of one.
    blended = hull.values.lerp(explored.values, share[0, 0]).minimum(_walls(hull, explored))
    return hull._replace(values=blended.maximum(hull.values))


def _concavities(hull: Lattice, explored: Lattice, points: np.ndarray, shaded: np.ndarray) -> tuple[np.ndarray, int]:
    """Their labels and count. A shallow dent in a black part stands alone, even where it joins a true concavity."""
    carved = ((hull.values < -MIN_DEPTH) & (explored.values > 0)).cpu().numpy()
    dent = carved & (explored.values - hull.values < BLEND_CELLS * hull.spacing).cpu().numpy()
    # What lies behind a thin wall is as near to the hull, but its surface faces the other way.
    outer, inner = (torch.stack(torch.gradient(part.values)) for part in (hull, explored))
    dent &= ((outer * inner).sum(0) > 0).cpu().numpy()
    dent[dent] = np.append(shaded, 0)[KDTree(points).query(np.argwhere(dent) * hull.spacing - 1)[1]] < 0.5
    (others, count), (dents, more) = label(carved & ~dent), label(dent)
    return np.where(dent, count + dents, others), count + more


def _walls(hull: Lattice, explored: Lattice) -> Tensor:
    """Distances to a shell of the hull, where `explored` is solid just outside it.

    Stage 1 thickens a thin wall and may shift it outwards. Merely cutting that to the hull would leave holes.
    """
    walls, nodes = torch.ones_like(hull.values), ((hull.values + SHELL / 2).abs() < SHELL).nonzero().T
    points, depth = hull.corner + nodes * hull.spacing, -hull.values[tuple(nodes)]
    steps = 2 * hull.spacing * torch.eye(3, device=points.device)[..., None]
    rises = [value_at(hull.values, points + step) - value_at(hull.values, points - step) for step in steps]
    beyond = points + normalize(torch.stack(rises), dim=0) * (depth + SHELL / 2)
    walls[tuple(nodes)] = torch.maximum(value_at(explored.values, beyond), depth - SHELL)
    return walls
