"""A sweep for the lining of a hollow object: how far behind its outside the views through its opening agree.

A dark lining's texture is too faint for the plane sweep's small, flat windows. But a wall's two sides are about
parallel, so windows that follow the outside can be very large.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, minimum_filter
from torch import Tensor
from torch.nn.functional import grid_sample, normalize, pad

from iron_mi.fields.lattice import Lattice, value_at
from iron_mi.plugins.crossing import to_torch
from iron_mi.training.scene.proxy import Proxy, rays
from iron_mi.training.stereo.surface_sweep import BLUR, EDGE_PIXELS, MIN_COSINE, RINGS, seen_from
from iron_mi.training.stereo.textures import UNIT
from iron_mi.training.stereo.views import TexturedViews

DEEP, MIN_VERTICES, RIM_PIXELS = 0.035, 800, 5
"""An opening is where this many vertices lie so far within the hull, less a band along its rim."""
MIN_SIGHTINGS = 3
THICKNESSES, STEPS = torch.arange(2.0, 58), (0.003, 0.005)
"""Those that are tried, in steps of a pixel within these limits."""
WINDOW_RINGS = 96
"""They make a Gaussian window with a deviation of five edges, which holds some 300 samples."""
MIN_SCORE, MIN_VARIANCE = 0.2, 0.3
"""In standard deviations of one sample, so between three and four of a window; and a floor where few views look."""
MIN_STRENGTH = 0.5
"""Of the median match's score. Where a strong texture is not parallel to the outside, it matches weakly elsewhere."""
PEAK_WIDTH, MAX_RIVAL = 7, 0.5
"""Further than so many steps, no score may reach this share of the best. Streaks match at any depth."""
LOCAL_SHARE, MIN_SHARE, MAX_SPREAD = 0.6, 0.5, 2.5
"""Close round a match: the share of its score, that of the vertices that match too, and their deviation in steps."""


class _Opening(NamedTuple):
    """In one view."""

    eye: Tensor
    camera: Tensor
    """3×4, to a picture that spans ±1."""
    picture: Tensor
    """2×H×W: the texture within the opening, and one there."""

    def read(self, points: Tensor, outwards: Tensor, depths: Tensor) -> tuple[Tensor, Tensor]:
        """Which of 3×N points of the outside may show their lining, and 2×M×K values at their N×K `depths`."""
        start, along = self.camera[:, :3] @ points + self.camera[:, 3:], self.camera[:, :3] @ -outwards
        ends = start[..., None] + along[..., None] * depths[:, [0, -1]]
        low, high = (ends[:2] / ends[2]).aminmax(dim=2)
        facing = (normalize(points - self.eye[:, None], dim=0) * outwards).sum(0) > MIN_COSINE
        seen = (facing & ((low < 1) & (high > -1)).all(0)).nonzero().flatten()
        image = torch.addcmul(start[:, seen, None], along[:, seen, None], depths[seen])
        places = (image[:2] / image[2]).permute(1, 2, 0)
        return seen, grid_sample(self.picture[None], places[None], align_corners=False)[0]


def _first_hits(mesh: Proxy, eye: Tensor, directions: Tensor) -> Tensor:
    """3×N. A ray that misses ends at the eye."""
    directions = normalize(directions, dim=0)
    found = mesh.scene.ray_intersect_preliminary(
        rays(*(part.T.cpu().numpy() for part in (eye[:, None].expand_as(directions), directions))), True
    )
    return eye[:, None] + directions * to_torch([found.t]).nan_to_num(posinf=0)


def _is_seen(mesh: Proxy, views: TexturedViews, points: Tensor) -> Tensor:
    normals, counts = points.new_tensor(mesh.normals.T), torch.zeros_like(points[0])
    for eye in views.eyes():
        counts[seen_from(mesh.scene, points, normals, eye)[0]] += 1
    return counts >= MIN_SIGHTINGS


def _openings(mesh: Proxy, views: TexturedViews, hull: Lattice, inner: Tensor) -> list[_Opening]:
    """`inner` is 3×N points of the mesh that lie deep within the hull."""
    found = []
    for texture, camera, eye in zip(views.textures, views.cameras(), views.eyes(), strict=True):
        shown = inner[:, (_first_hits(mesh, eye, inner - eye[:, None]) - inner).norm(dim=0) < DEEP]
        image, size = camera[:, :3] @ shown + camera[:, 3:], shown.new_tensor(texture.values.shape[::-1])
        if not shown.numel():
            continue
        low, high = (image[:2] / image[2]).clamp(0 * size[:, None], size[:, None]).floor().aminmax(dim=1)
        if (high - low).min() <= RIM_PIXELS:
            continue
        (left, top), (right, bottom) = low.long().tolist(), high.long().tolist()
        pixels = eye.new_tensor(np.mgrid[top:bottom, left:right][::-1] + 0.5).flatten(1)
        hits = _first_hits(mesh, eye, camera[:, :3].inverse() @ pad(pixels, (0, 0, 0, 1), value=1))
        deep = value_at(hull.values, hits).view(bottom - top, -1) < -DEEP
        within = minimum_filter(deep.cpu().numpy(), RIM_PIXELS, mode="constant")
        if within.any():
            values = gaussian_filter(texture.values[top:bottom, left:right].cpu().numpy(), BLUR, output=np.float32)
            spanning = (2 * camera[:2] - (low + high)[:, None] * camera[2]) / (high - low)[:, None]
            picture = eye.new_tensor(np.stack([values * within / UNIT, within]))
            found.append(_Opening(eye, torch.cat([spanning, camera[2:]]), picture))
    return found


def _matches(mesh: Proxy, totals: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """From 3×N×K sums over the views: each vertex's best thickness, and whether it is a match."""
    sums, squares, views = totals
    terms = sums.square() - squares, 2 * squares.square() * (1 - 1 / views.clamp(min=1))
    near = [mesh.smoothed(term.cpu().numpy(), RINGS) for term in terms]
    wide = [mesh.smoothed(term, WINDOW_RINGS - RINGS) for term in near]
    local, scores = (sums.new_tensor(scale * top / np.sqrt(variance + MIN_VARIANCE)) for top, variance in (near, wide))
    score, best = scores.max(1)
    # Without the smaller window, a wall would go on through the floor.
    clear = (score > MIN_SCORE) & (local.gather(1, best[:, None])[:, 0] > LOCAL_SHARE * score)
    apart = (torch.arange(sums.shape[1], device=best.device) - best[:, None]).abs() > PEAK_WIDTH
    clear &= (scores * apart).amax(1) < MAX_RIVAL * score
    clear &= (best > 0) & (best < sums.shape[1] - 1)
    if clear.any():
        clear &= score > MIN_STRENGTH * score[clear].median()
    moments = torch.stack([clear * best**power for power in range(3)], 1).float().cpu().numpy()
    share, first, second = sums.new_tensor(mesh.smoothed(moments, RINGS)).T
    even = second * share - first.square() < (MAX_SPREAD * share).square()
    return best, clear & even & (share > MIN_SHARE) & (views.gather(1, best[:, None])[:, 0] > 1.5)


@torch.no_grad()
def sweep_lining(mesh: Proxy, views: TexturedViews, hull: Lattice, pixel: float) -> tuple[Tensor, Tensor]:
    """The 3×N ends of lines of sight to the lining, and where they enter the mesh. `pixel` is the width of one."""
    points = hull.values.new_tensor(mesh.vertices.T)
    is_inner = value_at(hull.values, points) < -DEEP
    inner, ends, entries = points[:, is_inner], [points[:, :0]], [points[:, :0]]
    if inner.shape[1] < MIN_VERTICES:
        return ends[0], entries[0]
    openings = _openings(mesh, views, hull, inner[:, ::4])
    outwards = normalize(points.new_tensor(mesh.smoothed(mesh.normals, RINGS).T), dim=0)
    # What no photograph shows is a guess, such as the hull under a wing, and no wall. These then face no view.
    outwards *= ~is_inner & _is_seen(mesh, views, points)
    depths = (THICKNESSES.to(points.device) * float(np.clip(pixel, *STEPS))).expand(points.shape[1], -1)
    totals = points.new_zeros(3, *depths.shape)
    for opening in openings:
        seen, (values, within) = opening.read(points, outwards, depths)
        totals.index_add_(1, seen, torch.stack([values, values.square(), within]))
    best, matched = _matches(mesh, totals, min(mesh.edge_length / (EDGE_PIXELS * pixel), 1))
    points, outwards, depths = points[:, matched], outwards[:, matched], depths[0, best[matched], None]
    for opening in openings:
        seen, (_, within) = opening.read(points, outwards, depths)
        if (end := (points - outwards * depths.T)[:, seen[within[:, 0] > 0.5]]).numel():
            entry = _first_hits(mesh, opening.eye, end - opening.eye[:, None])
            # A match in space that is empty already is false.
            beyond = (end - opening.eye[:, None]).norm(dim=0) > (entry - opening.eye[:, None]).norm(dim=0) - DEEP / 2
            ends.append(end[:, beyond])
            entries.append(entry[:, beyond])
    return torch.cat(ends, 1), torch.cat(entries, 1)
