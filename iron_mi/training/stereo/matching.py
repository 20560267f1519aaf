"""Finding the surface by search: the depths at which neighbouring photographs show the same texture.

Descent follows texture for a pixel or two. The lid that a hull puts over a hollow is a hundred pixels off, and
explains a plain lining about as well as the hollow does. Its faint texture, though, matches at one depth only.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import mitsuba as mi
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, normalize, pad

from iron_mi.capture.threads import in_threads
from iron_mi.fields.lattice import in_chunks
from iron_mi.fields.sdf import GridSDF
from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.training.edits.csg import clear_sightlines
from iron_mi.training.scene.scene import Studio
from iron_mi.training.stereo.plane_sweep import Blocks, Neighbour, sweep
from iron_mi.training.stereo.sightlines import Sightlines, merged, near
from iron_mi.training.stereo.textures import UNIT, texture_of
from iron_mi.training.tuning import stereo as tuning

BEYOND_ANY_ANGLE = 4


class Stereo:
    def __init__(self, studio: Studio) -> None:
        self.scene, problem = studio.scene, studio.problem
        self.floor, self.matched = problem.model.sdf.floor, problem.matched
        self.footprint, self.views = problem.footprint, problem.trusted.nonzero().flatten()
        self.eyes, unit = problem.rig.poses()[1][self.views], problem.rig.projections()[self.views]
        size = problem.pixels.size.T[self.views]
        self.cameras = torch.cat([(unit[:, :2] + unit[:, 2:]) * size[..., None] / 2, unit[:, 2:]], 1)
        """V×3×4, to the textures' pixels."""
        vertices = studio.shape.unit_vertices
        image = self.cameras @ pad(vertices[:, :: vertices.shape[1] // 2000 + 1], (0, 0, 0, 1), value=1)
        pixels = (image[:, :2] / image[:, 2:].clamp(min=1e-3)).clamp(0, 1 << 20).long()
        low = torch.minimum(pixels.amin(2) - tuning.MARGIN, size - 2 * tuning.MARGIN).clamp(min=0)
        high = torch.minimum(pixels.amax(2) + tuning.MARGIN, size)
        self.cameras[:, :2] -= low[..., None] * self.cameras[:, 2:]
        images = [problem.pixels.photographs.image(problem.pixels.views[view]) for view in self.views.tolist()]
        crops = list(zip(images, low.tolist(), high.tolist(), strict=True))
        self.textures = [texture.to(unit.device) for texture in in_threads(lambda crop: texture_of(*crop), crops)]
        towards = normalize(self.eyes, dim=1)
        self.angles = (towards @ towards.T).clamp(-1, 1).acos()

    def match(self, budget: int, wanted: Callable[[Tensor], Tensor] | None, witnesses: int) -> Sightlines:
        """The clear matches of as many views, spread evenly, as have about `budget` blocks of texture.

        `wanted` tells at which of 3×N points of the proxy mesh to look.
        """
        found: list[Tensor] = []
        left = BEYOND_ANY_ANGLE + torch.rand_like(self.angles[0])
        while budget > 0 and len(found) < len(self.views):
            view = int(left.argmax())
            left = torch.minimum(left, self.angles[view])
            left[view] = -1
            matches, tried = self._match_view(view, wanted)
            found.append(matches)
            budget -= tried
        rows, source = (
            torch.cat(found, 1),
            torch.repeat_interleave(self.views.new_tensor([part.shape[1] for part in found])),
        )
        rows = rows[:, _witnessed(rows[:3] / (tuning.WITNESS_PIXELS * self.footprint), source, witnesses)]
        return Sightlines(rows[:3], rows[3:6], rows[6] > 0, self.floor, self.matched.points).unhidden()

    def _match_view(self, view: int, wanted: Callable[[Tensor], Tensor] | None) -> tuple[Tensor, int]:
        """7×N: the points, where their rays meet the mesh and whether they are grainy; and how many were tried."""
        texture, eye, to_ray = self.textures[view], self.eyes[view, :, None], self.cameras[view, :, :3].inverse()
        too_near = self.angles[view] < math.radians(tuning.LEAST_ANGLE)
        angles, others = (self.angles[view] + BEYOND_ANY_ANGLE * too_near).topk(tuning.NEIGHBOURS, largest=False)
        step = self.footprint * float((tuning.DISPARITY / angles.mean()).clamp(*tuning.STEPS))
        contrast = avg_pool2d(texture.values.abs().float()[None], tuning.BLOCK)[0]
        place = (contrast > tuning.LEAST_TEXTURE * UNIT).nonzero().T.flip(0)
        rays = to_ray @ pad((place + 0.5) * tuning.BLOCK, (0, 0, 0, 1), value=1)
        depth, hit = self._trace(eye, rays)
        if wanted is not None:
            chosen = rays.new_zeros(texture.values.shape[0] // tuning.BLOCK, texture.values.shape[1] // tuning.BLOCK)
            chosen[place[1], place[0]] = (hit & wanted(eye + rays * depth.nan_to_num(posinf=0))).float()
            hit &= max_pool2d(chosen[None], 3, 1, 1)[0, place[1], place[0]] > 0
        if hit.sum() < tuning.FEWEST_BLOCKS:
            return rays.new_zeros(7, 0), 0
        place, rays, depth = place[:, hit], rays[:, hit], depth[hit]
        lift = torch.cat([pad(to_ray * step, (0, 0, 0, 1)), pad(eye, (0, 0, 0, 1), value=1)], 1)
        neighbours = [Neighbour(self.textures[other], self.cameras[other] @ lift) for other in others.tolist()]
        steps, clear = sweep(texture, Blocks(place, (depth / step).long() - tuning.DEPTHS_IN_FRONT), neighbours)
        grainy = texture.grainy[tuple(place.flip(0) * tuning.BLOCK + tuning.BLOCK // 2)]
        return torch.cat([eye + rays * steps * step, eye + rays * depth, grainy[None]])[:, clear], len(depth)

    def _trace(self, eye: Tensor, rays: Tensor) -> tuple[Tensor, Tensor]:
        """How many times its length each ray goes to the proxy mesh, and whether it meets it at a usable angle."""
        if not rays.numel():
            return rays[0], rays[0] > 0
        rows = from_torch(torch.cat([eye.expand_as(rays), normalize(rays, dim=0)]))
        si = self.scene.ray_intersect(mi.Ray3f(mi.Point3f(*rows[:3]), mi.Vector3f(*rows[3:])))
        distance, cosine = to_torch([si.t, si.wi.z])
        least, most = tuning.COSINES
        return distance / rays.norm(dim=0), distance.isfinite() & (cosine > least) & (cosine < most)


def _witnessed(places: Tensor, source: Tensor, witnesses: int) -> Tensor:
    """False matches lie apart from one view to the next. `places` count cells, and `source` numbers their views."""
    if not source.numel():
        return source > 0
    x, y, z = places.floor().long().clamp(-2048, 2047) + 2048
    cells, cell = ((x << 24) + (y << 12) + z).unique(return_inverse=True)
    views = int(source.max()) + 1
    return ((cell * views + source).unique() // views).bincount(minlength=len(cells))[cell] >= witnesses


@torch.no_grad()
def search(studio: Studio, budget: int) -> None:
    """Find points of the surface where none are known, and open the way to them."""
    problem, sdf = studio.problem, studio.problem.model.sdf
    if not budget or not isinstance(sdf, GridSDF) or problem.trusted.sum() <= tuning.NEIGHBOURS:
        return
    if problem.outlined and problem.matched.points.numel() and problem.cleared.points.shape[1] < tuning.WORTH_A_PASS:
        return  # an earlier search found the texture to lie on the hull
    stereo, opened = None, None
    for number in range(tuning.PASSES):
        studio.follow_surface()
        if studio.shape.is_empty:
            return
        stereo = stereo or Stereo(studio)
        lines = stereo.match(
            budget,
            _unsettled(problem.matched.points, opened),
            tuning.WITNESSES_IN_HOLLOW if number and (problem.outlined or number > 1) else tuning.WITNESSES,
        )
        problem.cleared.add(opened := clear_sightlines(sdf, lines))
        if (points := merged(lines.on_object, tuning.MERGED_PIXELS * problem.footprint)).numel():
            problem.matched.add(points[:, in_chunks(sdf.distance, points).abs() < tuning.STRAY])
        if opened.shape[1] < tuning.WORTH_A_PASS:
            return
        budget //= 2


def _unsettled(matched: Tensor, opened: Tensor | None) -> Callable[[Tensor], Tensor] | None:
    if not matched.numel():
        return None
    settled, reached = near(matched, tuning.SETTLED), None if opened is None else near(opened)
    return lambda points: ~settled(points) & (True if reached is None else reached(points))
