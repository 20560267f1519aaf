"""After stage 1: back to the visual hull, except in the concavities that the stage found.

Without a flash, stage 2 has no shading to move the surface by. So stage 1's stands within the hull, unless much of it
is metal, or texture does not bear it out.
"""

from __future__ import annotations

from collections.abc import Sequence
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
DRIFTS = SHELL / 2, 1.5 * SHELL, 2.5 * SHELL
"""How far outside the hull a thin wall is sought. Under a flash it stays within the first."""
BLEND_CELLS = 2.8
"""Of `COARSE_CELLS`, how far from a concavity the hull takes over. Any less would leave lumps between the nodes."""


class Evidence(NamedTuple):
    """For each of some points, from 0 to 1."""

    textured: np.ndarray
    shaded: np.ndarray
    metal: np.ndarray


def _metallic(scene: TrainingScene) -> Tensor:
    return in_chunks(lambda part: scene.problem.model.materials_at(part).metallic, scene.shape.unit_vertices)[0]


@torch.no_grad()
def is_largely_metal(scene: TrainingScene) -> bool:
    """Of the proxy mesh as it stands."""
    return not scene.shape.is_empty and bool(_metallic(scene).mean() > MAX_METAL)


class HullRestoration(ShapeEdit):
    def edit(self, scene: TrainingScene, sdf: GridSDF) -> bool:
        problem, hull = scene.problem, scene.problem.evidence.hull
        if hull is None or sdf.mlp is not None:
            return False
        scene.update_proxy()
        explored = sample_lattice(problem.model, len(hull.values) - 1)
        restore = keep_concavities if problem.flash_share or is_largely_metal(scene) else fill_untextured
        kept = restore(hull, explored, *_evidence(scene, hull), REACH * min(problem.footprint, LONGEST_STEP))
        sdf.grid.table.zero_()
        fit_to_lattice(sdf, kept)
        return True


def _evidence(scene: TrainingScene, hull: Lattice) -> tuple[np.ndarray, Evidence]:
    """With its N×3 points: the vertices within the hull that the photographs show."""
    problem, points = scene.problem, scene.shape.unit_vertices
    sweep = sweep_surface(Proxy(scene.mitsuba), TexturedViews(problem, points), problem.footprint)
    shaded = in_chunks(problem.model.off_specular, points).amax(0) > problem.black
    counted = (value_at(hull.values, points) < -MIN_DEPTH).cpu().numpy() & (sweep.views > 0.5)
    # Without a flash, small metal parts are missed, so any part may be one.
    metal = (_metallic(scene) * problem.kind.ambient_light).clamp(min=float(not problem.flash_share)).cpu().numpy()
    matched = (near(problem.stereo_points.points, SETTLED_DENSITY)(points) & problem.is_lined).cpu().numpy()
    parts = np.maximum(sweep.confidence, MATCH_WORTH * matched), shaded.cpu().numpy(), metal
    return sweep.mesh.vertices[counted], Evidence(*(part[counted] for part in parts))


def keep_concavities(hull: Lattice, explored: Lattice, points: np.ndarray, evidence: Evidence, reach: float) -> Lattice:
    """The hull, blended into `explored` at each concavity whose N×3 points have enough `evidence`.

    Where silhouettes touch an object they place it better than a soft surface can, and they keep its thin parts. And
    stage 1 dents a black, glossy part, to mimic what that mirrors, which then matches like a texture. So texture keeps
    no dent within the `reach` of stage 2's sweep, which finds a true one again.
    """
    found = _Concavities(hull, explored, points, evidence.shaded)
    textured, shaded, metal = (found.mean(part) for part in evidence)
    textured *= found.deeper_than(reach)
    placed = np.maximum(textured - MIN_TEXTURED, shaded * (metal < MAX_METAL) - MIN_SHADED) > MIRRORED * metal
    return _within(hull, explored, found.closeness(placed), DRIFTS[:1]) if placed[1:].any() else hull


def fill_untextured(hull: Lattice, explored: Lattice, points: np.ndarray, evidence: Evidence, reach: float) -> Lattice:
    """`explored`, blended into the hull at each deep concavity that lacks texture. Mirror images dig those."""
    found = _Concavities(hull, explored, points, np.ones(len(points)))
    false = (found.mean(evidence.textured) < MIN_TEXTURED) & found.deeper_than(reach) & (found.sizes > 0)
    return _within(hull, explored, 1 - found.closeness(false), DRIFTS, slack=MIN_DEPTH)


def _within(hull: Lattice, explored: Lattice, share: Tensor, drifts: Sequence[float], slack: float = 0.0) -> Lattice:
    """A blend with this share of `explored`. Stage 1 casts no shadows, and may grow a dark lip in place of one."""
    blended = hull.values.lerp(explored.values, share).minimum(_walls(hull, explored, drifts))
    return hull._replace(values=blended.maximum(hull.values - slack))


class _Concavities:
    """Arrays over them begin with an entry for all the rest."""

    def __init__(self, hull: Lattice, explored: Lattice, points: np.ndarray, shaded: np.ndarray) -> None:
        step, self.shape = max((len(hull.values) - 1) // COARSE_CELLS, 1), hull.values.shape
        coarse = (slice(None, None, step),) * 3
        self.hull, inner = (Lattice(part.values[coarse], part.corner, step * part.spacing) for part in (hull, explored))
        self.labels, count = _labelled(self.hull, inner, points, shaded)
        self.nearest = maximum_filter(self.labels, 3)[tuple(((points.T + 1) / self.hull.spacing).round().astype(int))]
        self.sizes = np.bincount(self.nearest, minlength=count + 1)

    def mean(self, at_points: np.ndarray) -> np.ndarray:
        return np.bincount(self.nearest, at_points, len(self.sizes)) / self.sizes.clip(1)

    def deeper_than(self, depth: float) -> np.ndarray:
        return np.bincount(self.labels[(self.hull.values < -depth).cpu().numpy()], minlength=len(self.sizes)) > 0

    def closeness(self, chosen: np.ndarray) -> Tensor:
        """At the hull's nodes: one in the `chosen` concavities, and zero away from them."""
        if not (inside := chosen[self.labels] & (self.labels > 0)).any():
            return self.hull.values.new_zeros(())
        share = (BLEND_CELLS - self.hull.values.new_tensor(distance_transform_edt(~inside))).clamp(0, 1)
        return interpolate(share[None, None], self.shape, mode="trilinear", align_corners=True)[0, 0]


def _labelled(hull: Lattice, explored: Lattice, points: np.ndarray, shaded: np.ndarray) -> tuple[np.ndarray, int]:
    """Their labels and count. A shallow dent in a black part stands alone, even where it joins a true concavity."""
    carved = ((hull.values < -MIN_DEPTH) & (explored.values > 0)).cpu().numpy()
    dent = carved & (explored.values - hull.values < BLEND_CELLS * hull.spacing).cpu().numpy()
    # What lies behind a thin wall is as near to the hull, but its surface faces the other way.
    outer, inner = (torch.stack(torch.gradient(part.values)) for part in (hull, explored))
    dent &= ((outer * inner).sum(0) > 0).cpu().numpy()
    dent[dent] = np.append(shaded, 0)[KDTree(points).query(np.argwhere(dent) * hull.spacing - 1)[1]] < 0.5
    (others, count), (dents, more) = label(carved & ~dent), label(dent)
    return np.where(dent, count + dents, others), count + more


def _walls(hull: Lattice, explored: Lattice, drifts: Sequence[float]) -> Tensor:
    """Distances to a shell of the hull, where `explored` is solid at one of some `drifts` outside it.

    Stage 1 thickens a thin wall and may shift it outwards. Merely cutting that to the hull would leave holes.
    """
    walls, nodes = torch.ones_like(hull.values), ((hull.values + SHELL / 2).abs() < SHELL).nonzero().T
    points, depth = hull.corner + nodes * hull.spacing, -hull.values[tuple(nodes)]
    steps = 2 * hull.spacing * torch.eye(3, device=points.device)[..., None]
    rises = [value_at(hull.values, points + step) - value_at(hull.values, points - step) for step in steps]
    outwards = normalize(torch.stack(rises), dim=0)
    probes = torch.cat([points + outwards * (depth + drift) for drift in drifts], 1)
    beyond = value_at(explored.values, probes).where(value_at(hull.values, probes) > 0, 1)  # not across a notch
    walls[tuple(nodes)] = torch.maximum(beyond.view(len(drifts), -1).amin(0), depth - SHELL)
    return walls
