"""Light initialisation: which photographs had the flash, and how the room's light falls on the object.

Descent would paint the room's light into the albedo. A regression on points of the object, and round its shadow on the
support, tells them apart.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.capture.geometry import spread_directions
from iron_mi.fields.room import COLUMNS, ROWS, mean_over, place_of
from iron_mi.integrators.room import turned
from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.training.init.light_regression import (
    DIRECTIONS,
    FlashRegression,
    GlossRegression,
    Regression,
    Samples,
    transport,
)
from iron_mi.training.scene.observations import CLEARANCE, Observations, observe
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.scene import TrainingScene

POINTS, SUPPORT_POINTS, SUPPORT_REACH = 3000, 1200, 1.5
MIN_VIEWS, MIN_POINTS = 3, 100
MIN_SHARE = 0.12
"""A photograph in which the flash gives less of the light had none."""


class Unlit(NamedTuple):
    """N points of an object that no flash lit."""

    points: Tensor
    colours: Tensor
    """3×N: what each reflects, were the room's map that of a flash of unit intensity."""
    gloss: Tensor
    """The share of that which is mirrored."""
    support: Tensor
    """The colour of its brighter parts, or zero. Beside that, black gloss is dark and steel is not."""


class Lights(NamedTuple):
    fired: Tensor
    """For each trusted view."""
    share: float
    """Of the light that the flash gives where it fires."""
    weights: Tensor
    """Of the room's lobes, under a flash of unit intensity."""
    tint: Tensor
    exposure: Tensor
    """The logarithm of each trusted view's."""
    unlit: Unlit | None


def _visible(scene: TrainingScene, points: Tensor, normals: Tensor) -> Tensor:
    """N×`DIRECTIONS`: where 3×N points see the room."""
    directions = points.new_tensor(spread_directions(DIRECTIONS))
    facing = (directions @ normals).T > 0
    point, direction = facing.nonzero().T
    rows = from_torch(torch.cat([(points + CLEARANCE * normals)[:, point], directions.T[:, direction]]))
    hidden = to_torch([mi.Float(scene.mitsuba.ray_test(mi.Ray3f(mi.Point3f(*rows[:3]), mi.Vector3f(*rows[3:]))))])[0]
    return facing.index_put((point, direction), hidden == 0)


def _cells_towards(scene: TrainingScene) -> Tensor:
    """V×`DIRECTIONS`: the cell of the map that lies in each direction, for each trusted view."""
    turns = scene.problem.rig.room_turn[scene.problem.trusted]
    directions = turns.new_tensor(spread_directions(DIRECTIONS))
    rows = from_torch(torch.cat(torch.broadcast_tensors(directions, turns[:, None]), 2).flatten(0, 1).T)
    column, row = to_torch(place_of(*turned(mi.Vector3f(*rows[:3]), mi.Vector3f(*rows[3:])))).long()
    return (row.clamp(max=ROWS - 1) * COLUMNS + column % COLUMNS).view(len(turns), -1)


def room_irradiance(scene: TrainingScene, points: Tensor, normals: Tensor) -> Tensor:
    """V×N, under a flash of unit intensity."""
    problem = scene.problem
    room = problem.model.lighting.room if problem.support is None else problem.support.in_room(problem.model)
    return room.mean(2).flatten()[_cells_towards(scene)] @ transport(normals, _visible(scene, points, normals)).T


def _points(scene: TrainingScene) -> tuple[Tensor, Tensor, Tensor]:
    """3×N, their normals, and the placing on whose support each lies, or -1 on the object."""
    floors = scene.problem.evidence.floors
    vertices, normals, _ = (floors.new_tensor(part.T) for part in scene.shape.arrays())
    chosen = torch.randperm(vertices.shape[1], device=floors.device)[:POINTS]
    placing = torch.arange(SUPPORT_POINTS * scene.problem.kind.support, device=floors.device) % len(floors)
    placing = placing[floors[placing, :3].any(1)]
    up, height = floors[placing].T.split(3)
    flat = torch.randn(3, len(placing), device=floors.device)
    flat = torch.nn.functional.normalize(flat - up * (up * flat).sum(0), dim=0) * torch.rand_like(flat[0]).sqrt()
    points = torch.cat([vertices[:, chosen], SUPPORT_REACH * flat + up * height], 1)
    return points, torch.cat([normals[:, chosen], up], 1), torch.cat([torch.full_like(chosen, -1), placing])


def which_fired(shares: Tensor) -> Tensor:
    """Only a gap splits the views in two. Those into a concavity, which looks evenly lit, make a long tail."""
    ordered = shares.sort().values
    count = torch.arange(1, len(shares), device=shares.device)
    low = ordered.cumsum(0)[:-1] / count
    high = (ordered.sum() - low * count) / count.flip(0)
    split = (count * count.flip(0) * (high - low).square()).argmax()  # Otsu's threshold
    # Without a flash, a view or two of a glossy object can stand out by chance, so they need a wider gap.
    gap = MIN_SHARE * (2 if len(shares) - 1 - split >= MIN_VIEWS else 4)
    if low[split] < MIN_SHARE and ordered[split + 1] - ordered[split] > gap:
        return shares > ordered[split]
    return (shares.median() > MIN_SHARE).expand_as(shares)


@torch.no_grad()
def estimate_lights(scene: TrainingScene) -> Lights | None:
    """None if the photographs see too little of the proxy mesh."""
    problem = scene.problem
    scene.refresh()
    points, normals, placing = _points(scene)
    seen, on_support = observe(scene, points, normals), placing >= 0
    seen.radiance[:, on_support & (placing != problem.rig.placing[problem.trusted, None])] = math.nan
    kept = seen.radiance[0].isfinite().sum(0) >= MIN_VIEWS
    if (kept & ~on_support).sum() < MIN_POINTS:
        return None
    points, normals, cells = points[:, kept], normals[:, kept], _cells_towards(scene)
    seen, cells = Observations(*(part[..., kept] for part in seen)), cells if problem.rig.room_turn.any() else cells[:1]
    samples = Samples(points, normals, on_support[kept], seen, _visible(scene, points, normals), cells)
    flash = FlashRegression(problem, samples)
    flash.solve()
    fired = which_fired(shares := flash.shares())
    share, unlit = float(shares[fired].median()) if fired.any() else 0.0, None
    regression: Regression = flash
    if not share:
        regression = GlossRegression(problem, samples)
        regression.solve()
        colours, support = (part * math.pi / flash.usual_flash for part in regression.colours())
        unlit = Unlit(points[:, regression.on_object], colours, regression.gloss(), support)
    weights = regression.weights.detach().clone()
    weights[0] += (flash.usual_flash / regression.irradiance() * ((1 - share) / share if share else 1)).log()
    exposure = regression.exposure.detach()[:, 0] + torch.where(fired, math.log(max(1 - share, 1e-3)), 0)
    return Lights(fired, share, weights, regression.tint.detach(), exposure, unlit)


def _level(problem: Problem) -> Tensor:
    """The room's mean radiance, where no support hides it."""
    room = problem.model.lighting.room.data
    return (mean_over(room, problem.model.sdf.floor[:3]) if problem.kind.support else room).mean()


def initialise_lights(scene: TrainingScene) -> Unlit | None:
    problem = scene.problem
    if problem.room_light is None or (found := estimate_lights(scene)) is None:
        return None
    rig, trusted, lighting, learned = problem.rig, problem.trusted, problem.model.lighting, _level(problem)
    problem.room_light.reset(found.weights, lighting, found.tint)
    if found.share and problem.initial_flash:
        # The regression takes gloss and bounced flash light for the room's, so the level that stage 1 found is kept.
        found.weights[0] += (learned / _level(problem)).log()
        problem.room_light.reset(found.weights, lighting)
    problem.flash_share.fill_(found.share)
    problem.constrain_room()
    rig.fired.fill_(float(found.fired.float().median()))
    rig.fired[trusted] = found.fired.float()
    if found.fired.any() and not found.fired.all():  # a camera that sets its own exposure makes up for the flash
        step = found.exposure[~found.fired].median() - found.exposure[found.fired].median()
        rig.log_exposure.data[rig.fired == 0] += step
    return found.unlit
