"""Finding the surface by search: the depths at which neighbouring photographs show the same texture.

A photometric gradient reaches a pixel or two. Over a concavity the visual hull is a hundred pixels off, and explains
a plain lining about as well as the true surface does. Its faint texture, though, matches at one depth only.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import mitsuba as mi
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, normalize, pad

from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.training.scene.scene import TrainingScene
from iron_mi.training.stereo.plane_sweep import BLOCK, Blocks, Neighbour, sweep
from iron_mi.training.stereo.sightlines import Sightlines
from iron_mi.training.stereo.textures import UNIT
from iron_mi.training.stereo.views import TexturedViews

NEIGHBOURS, MIN_ANGLE = 4, 7
"""The views that each is matched with, and in degrees how far they must be from it to give a depth."""
DISPARITY, STEPS = 0.65, (1.5, 3.5)
"""How many pixels a neighbour's picture moves from one depth to the next, and that step's limits in pixels."""
DEPTHS_IN_FRONT, MIN_BLOCKS = 8, 25
"""Steps tried before the present surface, and blocks worth a sweep."""
MIN_TEXTURE = 0.25
"""Of full contrast, what a block needs on average to be matched."""
COSINES = 0.25, 0.96
"""Of rays with the present surface. Head-on lies the highlight, which matches at the centre of curvature."""
CONSISTENT_PIXELS, WIDEST_ANGLE = 7, 100
"""The width of the cell within which the matches of several views agree, and in degrees how far apart those may be. A
false match may well land on the far side of the object, among true ones."""
MIN_MATCHED = 12
"""Views, whatever the budget. Of fewer that are spread round the object, no three show the same point."""
ON_SUPPORT = 0.006
"""The height within which a match is the support's."""

BEYOND_ANY_ANGLE = 4


class Stereo:
    def __init__(self, scene: TrainingScene) -> None:
        self.scene, problem = scene.mitsuba, scene.problem
        self.textured = views = TexturedViews(problem, scene.shape.unit_vertices)
        floors, self.matched = problem.evidence.floors, problem.stereo_points
        # If the first placing has no support, one row stands for all.
        self.floors = floors[problem.rig.placing[views.numbers].long().clamp(max=len(floors) - 1)]
        self.footprint, self.views = problem.footprint, views.numbers
        self.eyes, self.cameras, self.textures = views.eyes(), views.cameras(), views.textures
        towards = normalize(self.eyes, dim=1)
        self.angles = (towards @ towards.T).clamp(-1, 1).acos()

    def match(self, budget: int, wanted: Callable[[Tensor], Tensor] | None, min_views: int) -> Sightlines:
        """The clear matches of as many views, spread evenly, as have about `budget` blocks of texture.

        `wanted` tells at which of 3×N points of the proxy mesh to look.
        """
        found, order = list[Tensor](), list[int]()
        left = BEYOND_ANY_ANGLE + torch.rand_like(self.angles[0])
        while (budget > 0 or len(found) < MIN_MATCHED) and len(found) < len(self.views):
            view = int(left.argmax())
            left = torch.minimum(left, self.angles[view])
            left[view] = -1
            matches, tried = self._match_view(view, wanted)
            found.append(matches)
            order.append(view)
            budget -= tried
        rows, source = (
            torch.cat(found, 1),
            torch.repeat_interleave(self.views.new_tensor([part.shape[1] for part in found])),
        )
        places, near_views = rows[:3] / (CONSISTENT_PIXELS * self.footprint), self.angles < math.radians(WIDEST_ANGLE)
        rows = rows[:, _consistent(places, source, near_views[order][:, order], min_views)]
        return Sightlines(rows[:3], rows[3:6], rows[6] > 0, rows[7] > 0, self.matched.points).unhidden()

    def _match_view(self, view: int, wanted: Callable[[Tensor], Tensor] | None) -> tuple[Tensor, int]:
        """8×N: the points, where their rays meet the mesh, and whether they are isotropic and on the view's support.

        With how many were tried.
        """
        texture, eye, to_ray = self.textures[view], self.eyes[view, :, None], self.cameras[view, :, :3].inverse()
        too_near = self.angles[view] < math.radians(MIN_ANGLE)
        angles, others = (self.angles[view] + BEYOND_ANY_ANGLE * too_near).topk(NEIGHBOURS, largest=False)
        step = self.footprint * float((DISPARITY / angles.mean()).clamp(*STEPS))
        contrast = avg_pool2d(texture.values.abs().float()[None], BLOCK)[0]
        place = (contrast > MIN_TEXTURE * UNIT).nonzero().T.flip(0)
        rays = to_ray @ pad((place + 0.5) * BLOCK, (0, 0, 0, 1), value=1)
        depth, hit = self._trace(eye, rays)
        if wanted is not None:
            chosen = rays.new_zeros(texture.values.shape[0] // BLOCK, texture.values.shape[1] // BLOCK)
            chosen[place[1], place[0]] = (hit & wanted(eye + rays * depth.nan_to_num(posinf=0))).float()
            hit &= max_pool2d(chosen[None], 3, 1, 1)[0, place[1], place[0]] > 0
        if hit.sum() < MIN_BLOCKS:
            return rays.new_zeros(8, 0), 0
        place, rays, depth = place[:, hit], rays[:, hit], depth[hit]
        lift = torch.cat([pad(to_ray * step, (0, 0, 0, 1)), pad(eye, (0, 0, 0, 1), value=1)], 1)
        neighbours = [Neighbour(self.textures[other], self.cameras[other] @ lift) for other in others.tolist()]
        steps, clear = sweep(texture, Blocks(place, (depth / step).long() - DEPTHS_IN_FRONT), neighbours)
        isotropic = texture.isotropic[tuple(place.flip(0) * BLOCK + BLOCK // 2)]
        points, floor = eye + rays * steps * step, self.floors[view]
        on_support = floor[:3] @ points - floor[3] < ON_SUPPORT
        return torch.cat([points, eye + rays * depth, isotropic[None], on_support[None]])[:, clear], len(depth)

    def _trace(self, eye: Tensor, rays: Tensor) -> tuple[Tensor, Tensor]:
        """How many times its length each ray goes to the proxy mesh, and whether it meets it at a usable angle."""
        if not rays.numel():
            return rays[0], rays[0] > 0
        rows = from_torch(torch.cat([eye.expand_as(rays), normalize(rays, dim=0)]))
        si = self.scene.ray_intersect(mi.Ray3f(mi.Point3f(*rows[:3]), mi.Vector3f(*rows[3:])))
        distance, cosine = to_torch([si.t, si.wi.z])
        least, most = COSINES
        return distance / rays.norm(dim=0), distance.isfinite() & (cosine > least) & (cosine < most)


def _consistent(places: Tensor, source: Tensor, alike: Tensor, min_views: int) -> Tensor:
    """The multi-view consistency check. `places` count cells, and `source` numbers their views.

    `alike`, V×V, says which views may confirm each other.
    """
    x, y, z = places.floor().long().clamp(-2048, 2047) + 2048
    cells, cell = ((x << 24) + (y << 12) + z).unique(return_inverse=True)
    present = places.new_zeros(len(cells), len(alike))
    present[cell, source] = 1
    return (present @ alike.float())[cell, source] >= min_views
