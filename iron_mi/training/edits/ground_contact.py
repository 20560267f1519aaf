"""Ground contact: where the object meets its support, the photographs hardly constrain it."""

from __future__ import annotations

import math

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.fields.lattice import in_chunks, value_at
from iron_mi.fields.sdf import BOUND, GridSDF, length
from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.training.edits.base import ShapeEdit
from iron_mi.training.edits.csg import fine_nodes, make_empty, make_solid
from iron_mi.training.losses.material import LOG_EPSILON
from iron_mi.training.losses.shape import MAX_GROWTH
from iron_mi.training.scene.scene import TrainingScene
from iron_mi.training.stereo.sightlines import near

LOWEST, THICKEST_SKIRT, HIGHEST_GAP = -0.03, 0.05, 0.12
"""Heights over the support."""
NEAR_SURFACE = 0.012
"""Nodes this near the surface count as the shape's."""
ALIKE, ALIKE_SHARE = 0.4, 0.05
"""A colour is the support's if it is this near, in the logarithm, to this share of the support."""
REAL_DENSITY = 0.12
"""The density of stereo's points that shows a low part to be real."""
BEARINGS, ENCLOSED = 12, 10
"""A gap is closed if it has walls at this many of so many bearings. An arch has fewer."""


class GroundContact(ShapeEdit):
    """Cuts off skirts (low sheets that spread from the foot and imitate the support), and fills closed gaps."""

    def edit(self, scene: TrainingScene, sdf: GridSDF) -> bool:
        if not scene.problem.kind.support:
            return False
        nodes = fine_nodes(sdf)
        heights = torch.tensordot(sdf.floor[:3], nodes, 1) - sdf.floor[3]
        band = (heights > LOWEST) & (heights < HIGHEST_GAP) & (length(nodes) < BOUND)
        if not band.any():
            return False
        scene.update_proxy()
        points, heights = nodes[:, band], heights[band]
        lifted = points + sdf.floor[:3, None] * (NEAR_SURFACE / 2 - heights).relu()
        overhead = points + sdf.floor[:3, None] * (THICKEST_SKIRT - heights)
        make_empty(sdf, band.masked_scatter(band, _in_skirt(scene, lifted, overhead, heights)))
        make_solid(sdf, band.masked_scatter(band, _in_gap(scene, lifted)))
        return True


def _in_skirt(scene: TrainingScene, lifted: Tensor, overhead: Tensor, heights: Tensor) -> Tensor:
    """A skirt is low, no texture shows it to lie higher, and it has the support's colour or has grown lately."""
    problem, model = scene.problem, scene.problem.model
    assert problem.support is not None
    solid, above = (in_chunks(model.sdf.distance, p) for p in (lifted, overhead))
    skirt = (
        (heights < THICKEST_SKIRT)
        & (solid < NEAR_SURFACE)
        & (above > NEAR_SURFACE)
        & ~near(problem.points, REAL_DENSITY)(lifted)
    )
    if skirt.any():
        tops = model.slide(lifted[:, skirt])[0]
        colours = model.off_specular(tops) / model.lighting.log_albedo_scale.exp()
        own, support = ((part + LOG_EPSILON).log().T for part in (colours, problem.support.off_specular()))
        alike = (torch.cdist(own, support, math.inf) < ALIKE).float().mean(1) > ALIKE_SHARE
        skirt[skirt.clone()] = alike | (value_at(problem.stage_1_shape, lifted[:, skirt]) > MAX_GROWTH)
    return skirt


def _in_gap(scene: TrainingScene, lifted: Tensor) -> Tensor:
    """A gap has a roof, walls nearly all round, and no floor but the support."""
    sdf = scene.problem.model.sdf
    origin, frame = mi.Point3f(*from_torch(lifted)), mi.Frame3f(mi.Vector3f(sdf.floor[:3].tolist()))

    def blocked(direction: list[float], among: Tensor) -> Tensor:
        ray = mi.Ray3f(origin, frame.to_world(mi.Vector3f(direction)))
        dr.make_opaque(ray.d)
        return to_torch([mi.Float(scene.mitsuba.ray_test(ray, False, from_torch(among[None].float())[0] > 0))])[0] > 0

    gap = blocked([0, 0, 1], in_chunks(sdf.distance, lifted) > 0)
    gap &= ~blocked([0, 0, -1], gap)
    turns = (2 * math.pi * bearing / BEARINGS for bearing in range(BEARINGS))
    return torch.stack([blocked([math.cos(turn), math.sin(turn), 0], gap) for turn in turns]).sum(0) >= ENCLOSED
