"""Light initialisation: which photographs had the flash, and how the room's light falls on the object.

A diffuse point's brightness is its albedo times its irradiance. The flash's part changes from view to view, and so is
told from the room's. The room's part looks the same from everywhere, so descent would paint it into the albedo. It is
the one that leaves the albedos most alike, on the object and round its shadow on the support.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import mitsuba as mi
import torch
from torch import Tensor
from torch.optim.adam import adam

from iron_mi.capture.geometry import spread_directions
from iron_mi.fields.room import COLUMNS, ROWS, mean_over, place_of
from iron_mi.integrators.room import turned
from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.training.scene.observations import CLEARANCE, Observations, observe
from iron_mi.training.scene.outliers import DARKEST
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.room import LOBES
from iron_mi.training.scene.scene import TrainingScene

POINTS, SUPPORT_POINTS, SUPPORT_REACH = 3000, 1200, 1.5
DIRECTIONS = 400
BOUNCED = 0.25
"""What a point receives from the object where that hides the room, beside the room's mean radiance."""
MIN_VIEWS, MIN_POINTS = 3, 100
PARTNERS, HUE_WIDTH = 12, 0.15
"""Each point's albedo is compared with so many others, in so far as the logarithms of their hues agree this well."""
VIEW_WIDTH, ALBEDO_WIDTH = 0.1, 0.15
"""Of the Cauchy losses, in the logarithm: between a point's views, and between two albedos."""
LOBE_COST = 2e-4
"""Of the squared weights."""
STEPS, RATE = 120, 0.1
MIN_SHARE = 0.12
"""A photograph in which the flash gives less of the light had none."""


class Lights(NamedTuple):
    fired: Tensor
    """For each trusted view."""
    share: float
    """Of the light that the flash gives where it fires."""
    weights: Tensor
    """Of the room's lobes, under a flash of unit intensity."""
    exposure: Tensor
    """The logarithm of each trusted view's."""


def _transport(scene: TrainingScene, points: Tensor, normals: Tensor) -> Tensor:
    """N×`DIRECTIONS`: the irradiance at 3×N points for a unit radiance from each direction."""
    directions = points.new_tensor(spread_directions(DIRECTIONS))
    cosines = (directions @ normals).T.relu()
    point, direction = cosines.nonzero().T
    rows = from_torch(torch.cat([(points + CLEARANCE * normals)[:, point], directions.T[:, direction]]))
    hidden = to_torch([mi.Float(scene.mitsuba.ray_test(mi.Ray3f(mi.Point3f(*rows[:3]), mi.Vector3f(*rows[3:]))))])[0]
    open_ = cosines.index_put((point, direction), cosines[point, direction] * (1 - hidden))
    return (open_ + BOUNCED * (cosines - open_).mean(1, keepdim=True)) * (4 * math.pi / DIRECTIONS)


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
    return room.mean(2).flatten()[_cells_towards(scene)] @ _transport(scene, points, normals).T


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


def _pairs(seen: Observations, on_support: Tensor, epsilon: float) -> tuple[Tensor, Tensor]:
    """`PARTNERS`×N: other points of the object, or of the support, and how likely each is to be of the same paint."""
    colour = seen.radiance.nanmedian(1).values.clamp(min=epsilon).log()
    hue, on_object = colour - colour.mean(0), int((~on_support).sum())
    draw = torch.rand(PARTNERS, len(on_support), device=hue.device)
    partner = torch.where(on_support, on_object + draw * (len(on_support) - on_object), draw * on_object).long()
    partner = partner.clamp(max=len(on_support) - 1)
    return partner, ((hue[:, partner] - hue[:, None]).square().sum(0) / (-2 * HUE_WIDTH**2)).exp()


def _cauchy(error: Tensor, width: float) -> Tensor:
    return (error / width).square().log1p()


class _Regression:
    """log brightness = exposure + albedo + log(flash + room), where the flash's mean and the room's are about one."""

    def __init__(self, scene: TrainingScene, seen: Observations, transfer: Tensor, on_support: Tensor) -> None:
        problem = scene.problem
        assert problem.room_light is not None
        epsilon = DARKEST * problem.evidence.brightness + problem.evidence.noise
        grey = seen.radiance.mean(0)
        self.known, grey = (grey.isfinite() & ~seen.clipped.any(0)).float(), grey.nan_to_num().relu()
        self.brightness = grey.clamp(min=epsilon).log()  # added instead, it would pass for light in the shade
        self.counted = self.known * (grey / (grey + epsilon)).square()
        self.usual_flash = seen.flash[:, ~on_support][self.known[:, ~on_support] > 0].mean()
        self.flash, self.transfer = seen.flash / self.usual_flash, transfer / math.pi
        self.on_object = ~on_support
        self.basis, self.cells = problem.room_light.basis, _cells_towards(scene)
        self.cells = self.cells if problem.rig.room_turn.any() else self.cells[:1]
        self.partner, self.alike = _pairs(seen, on_support, epsilon)
        self.weights = transfer.new_zeros(sum(LOBES))
        self.exposure, self.logits = (transfer.new_zeros(len(grey), 1) for _ in range(2))
        """The second are those of the flash's shares."""

    def room(self) -> Tensor:
        return (self.basis @ self.weights).exp()[self.cells] @ self.transfer.T

    def solve(self) -> None:
        unknowns = [part.requires_grad_() for part in (self.weights, self.exposure, self.logits)]
        means, squares = ([torch.zeros_like(part) for part in unknowns] for _ in range(2))
        steps = [self.weights.new_zeros(()) for _ in unknowns]
        for step in range(STEPS):
            with torch.enable_grad():
                gradients = list(torch.autograd.grad(self._cost(), unknowns))
            adam(
                unknowns, gradients, means, squares, [], steps, fused=True, amsgrad=False, beta1=0.8, beta2=0.95,
                lr=RATE * (1.1 - step / STEPS), weight_decay=0.0, eps=1e-12, maximize=False,
            )  # fmt: skip

    def _cost(self) -> Tensor:
        room = self.room()
        light = torch.lerp(room / room[:, self.on_object].mean(), self.flash, self.logits.sigmoid())
        albedos = self.brightness - self.exposure - light.log()
        albedo = (albedos * self.known).sum(0) / self.known.sum(0).clamp(min=1)
        between_views = (_cauchy(albedos - albedo, VIEW_WIDTH) * self.counted).sum() / self.counted.sum()
        between_points = (_cauchy(albedo[self.partner] - albedo, ALBEDO_WIDTH) * self.alike).sum() / self.alike.sum()
        return between_views + between_points + LOBE_COST * self.weights.square().sum()


def which_fired(shares: Tensor) -> Tensor:
    """Only a gap splits the views in two. Those into a concavity, which looks evenly lit, make a long tail."""
    ordered = shares.sort().values
    count = torch.arange(1, len(shares), device=shares.device)
    low = ordered.cumsum(0)[:-1] / count
    high = (ordered.sum() - low * count) / count.flip(0)
    split = (count * count.flip(0) * (high - low).square()).argmax()  # Otsu's threshold
    if low[split] < MIN_SHARE and ordered[split + 1] - ordered[split] > 2 * MIN_SHARE:
        return shares > ordered[split]
    return (shares.median() > MIN_SHARE).expand_as(shares)


@torch.no_grad()
def estimate_lights(scene: TrainingScene) -> Lights | None:
    """None if the photographs see too little of the proxy mesh."""
    scene.refresh()
    points, normals, placing = _points(scene)
    seen, on_support = observe(scene, points, normals), placing >= 0
    seen.radiance[:, on_support & (placing != scene.problem.rig.placing[scene.problem.trusted, None])] = math.nan
    kept = seen.radiance[0].isfinite().sum(0) >= MIN_VIEWS
    if (kept & ~on_support).sum() < MIN_POINTS:
        return None
    seen = Observations(*(part[..., kept] for part in seen))
    transfer = _transport(scene, points[:, kept], normals[:, kept])
    regression = _Regression(scene, seen, transfer, on_support[kept])
    regression.solve()
    shares = regression.logits.sigmoid()[:, 0]
    fired = which_fired(shares)
    share = float(shares[fired].median()) if fired.any() else 0.0
    room = regression.room()[:, regression.on_object].mean() * math.pi
    weights = regression.weights.detach().clone()
    weights[0] += (regression.usual_flash / room * ((1 - share) / share if share else 1)).log()
    exposure = regression.exposure.detach()[:, 0] + torch.where(fired, math.log(max(1 - share, 1e-3)), 0)
    return Lights(fired, share, weights, exposure)


def _level(problem: Problem) -> Tensor:
    """The room's mean radiance, where no support hides it."""
    room = problem.model.lighting.room.data
    return (mean_over(room, problem.model.sdf.floor[:3]) if problem.kind.support else room).mean()


def initialise_lights(scene: TrainingScene) -> None:
    problem = scene.problem
    if problem.room_light is None or (found := estimate_lights(scene)) is None:
        return
    rig, trusted, lighting, learned = problem.rig, problem.trusted, problem.model.lighting, _level(problem)
    problem.room_light.reset(found.weights, lighting)
    if found.share and problem.initial_flash:
        # The regression takes gloss and bounced flash light for the room's, so the level that stage 1 found is kept.
        found.weights[0] += (learned / _level(problem)).log()
        problem.room_light.reset(found.weights, lighting)
    problem.flash_share.fill_(found.share)
    rig.fired.fill_(float(found.fired.float().median()))
    rig.fired[trusted] = found.fired.float()
    if found.fired.any() and not found.fired.all():  # a camera that sets its own exposure makes up for the flash
        step = found.exposure[~found.fired].median() - found.exposure[found.fired].median()
        rig.log_exposure.data[rig.fired == 0] += step
