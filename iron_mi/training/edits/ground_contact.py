"""Where the object meets its support, which the photographs leave open."""

from __future__ import annotations

import math

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.fields.lattice import in_chunks, value_at
from iron_mi.fields.sdf import BOUND, GridSDF, length
from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.training.edits.csg import fine_nodes, make_empty, make_solid
from iron_mi.training.scene.scene import Studio
from iron_mi.training.stereo.sightlines import near
from iron_mi.training.tuning import edits as tuning
from iron_mi.training.tuning.objective import ALIKE_BLACK


@torch.no_grad()
def mend_footing(studio: Studio) -> bool:
    """Cut off skirts that imitate the support, and fill gaps that nobody could see into.

    Returns whether the shape may have changed.
    """
    problem, sdf = studio.problem, studio.problem.model.sdf
    if problem.support is None or not isinstance(sdf, GridSDF):
        return False
    nodes = fine_nodes(sdf)
    heights = torch.tensordot(sdf.floor[:3], nodes, 1) - sdf.floor[3]
    band = (heights > tuning.BELOW) & (heights < tuning.VAULT) & (length(nodes) < BOUND)
    if not band.any():
        return False
    studio.follow_surface()
    points, heights = nodes[:, band], heights[band]
    lifted = points + sdf.floor[:3, None] * (tuning.SKIN / 2 - heights).relu()
    overhead = points + sdf.floor[:3, None] * (tuning.LOW - heights)
    make_empty(sdf, band.masked_scatter(band, _in_skirt(studio, lifted, overhead, heights)))
    make_solid(sdf, band.masked_scatter(band, _in_gap(studio, lifted)))
    studio.shape.forget_grid()
    return True


def _in_skirt(studio: Studio, lifted: Tensor, overhead: Tensor, heights: Tensor) -> Tensor:
    """A skirt is low, no texture shows it to lie higher, and it has the support's colour or has grown lately."""
    problem, model = studio.problem, studio.problem.model
    assert problem.support is not None
    solid, above = (in_chunks(model.sdf.distance, p) for p in (lifted, overhead))
    skirt = (
        (heights < tuning.LOW)
        & (solid < tuning.SKIN)
        & (above > tuning.SKIN)
        & ~near(problem.points, tuning.HELD)(lifted)
    )
    if skirt.any():
        tops = model.slide(lifted[:, skirt])[0]
        looks = model.off_specular(tops) / model.lighting.log_albedo_scale.exp()
        own, support = ((part + ALIKE_BLACK).log().T for part in (looks, problem.support.looks()))
        alike = (torch.cdist(own, support, math.inf) < tuning.ALIKE).float().mean(1) > tuning.ALIKE_SHARE
        skirt[skirt.clone()] = alike | (value_at(problem.confines, lifted[:, skirt]) > problem.settings.surface.growth)
    return skirt


def _in_gap(studio: Studio, lifted: Tensor) -> Tensor:
    """A gap has a roof, walls nearly all round, and no floor but the support."""
    sdf = studio.problem.model.sdf
    origin, frame = mi.Point3f(*from_torch(lifted)), mi.Frame3f(mi.Vector3f(sdf.floor[:3].tolist()))

    def blocked(direction: list[float], among: Tensor) -> Tensor:
        ray = mi.Ray3f(origin, frame.to_world(mi.Vector3f(direction)))
        dr.make_opaque(ray.d)
        return to_torch([mi.Float(studio.scene.ray_test(ray, False, from_torch(among[None].float())[0] > 0))])[0] > 0

    gap = blocked([0, 0, 1], in_chunks(sdf.distance, lifted) > 0)
    gap &= ~blocked([0, 0, -1], gap)
    turns = (2 * math.pi * bearing / tuning.BEARINGS for bearing in range(tuning.BEARINGS))
    return torch.stack([blocked([math.cos(turn), math.sin(turn), 0], gap) for turn in turns]).sum(0) >= tuning.ENCLOSED
