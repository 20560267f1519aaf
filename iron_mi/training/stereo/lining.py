"""A sweep for the lining of a hollow object: how far behind its outside the views through its opening agree.

A dark lining's texture is too faint for the plane sweep's small, flat windows. But a wall's two sides are about
parallel, so windows that follow the outside can be very large.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, minimum_filter
from scipy.sparse.csgraph import connected_components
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
WINDOW_RINGS, WIDE_RINGS = 96, 300
"""The first make a Gaussian window with a deviation of five edges, which holds some 300 samples. It finds the seeds,
and they grow by the second."""
MIN_SCORE, MIN_VARIANCE = 0.2, 0.3
"""In standard deviations of one sample, so between three and four of a window; and a floor where few views look."""
MIN_STRENGTH = 0.5
"""Of the median seed's score. Where a strong texture is not parallel to the outside, it matches weakly elsewhere."""
PEAK_WIDTH, MAX_RIVAL = 7, 0.5
"""Further than so many steps, no score may reach this share of the best. Streaks match at any depth."""
GROWN_SCORE, GROWN_RIVAL = 0.1, 0.7
"""The same for a match that continues a seed's sheet."""
LOCAL_SHARE = 0.6
"""Of a match's score, what a small window must have. Otherwise a wall would go on through the floor."""
MIN_SEEDS = 50
"""In a sheet of matches. Noise makes a few."""


class Lining(NamedTuple):
    ends: Tensor
    """3×M, of the lines of sight to it."""
    entries: Tensor
    """Where those enter the mesh."""
    thickness: np.ndarray
    """Of the wall behind each vertex, or zero where none has matched."""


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


def _peaks(scores: Tensor, local: Tensor, least: float, rival: float) -> tuple[Tensor, Tensor]:
    """Where each of N×K scores is highest, and whether that stands out."""
    score, best = scores.max(1)
    apart = (torch.arange(scores.shape[1], device=best.device) - best[:, None]).abs() > PEAK_WIDTH
    clear = (score > least) & ((scores * apart).amax(1) < rival * score)
    clear &= local.gather(1, best[:, None])[:, 0] > LOCAL_SHARE * score
    return best, clear & (best > 0) & (best < scores.shape[1] - 1)


def grown(mesh: Proxy, seeds: np.ndarray, candidates: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The `candidates` in sheets with enough `seeds`. Within a sheet, neighbours' `steps` differ by at most one."""
    start, end = mesh.edges
    joined = candidates[start] & candidates[end] & (np.abs(steps[start] - steps[end]) <= 1)
    sheet = connected_components(mesh.graph(joined), False)[1]
    return candidates & (np.bincount(sheet, seeds)[sheet] >= MIN_SEEDS)


def _matches(mesh: Proxy, totals: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """From 3×N×K sums over the views: each vertex's best thickness, and whether it is a match."""
    sums, squares, views = totals
    terms = [term.cpu().numpy() for term in (sums.square() - squares, 2 * squares.square() * (1 - 1 / views.clamp(1)))]
    windows = []
    for rings in np.diff([0, RINGS, WINDOW_RINGS, WIDE_RINGS]):
        top, variance = terms = [mesh.smoothed(term, rings) for term in terms]
        windows.append(sums.new_tensor(scale * top / np.sqrt(variance + MIN_VARIANCE)))
    local, scores, wide = windows
    strong, seeds = _peaks(scores, local, MIN_SCORE, MAX_RIVAL)
    seeds &= scores.amax(1) > MIN_STRENGTH * scores.amax(1)[seeds].nanmedian()
    weak, candidates = _peaks(wide, local, GROWN_SCORE, GROWN_RIVAL)
    best = strong.where(seeds, weak)
    candidates = (candidates | seeds) & (views.gather(1, best[:, None])[:, 0] > 1.5)
    matched = grown(mesh, *(part.cpu().numpy() for part in (seeds, candidates, best)))
    return best, torch.from_numpy(matched).to(best.device)


@torch.no_grad()
def sweep_lining(mesh: Proxy, views: TexturedViews, hull: Lattice, pixel: float) -> Lining | None:
    """None if the mesh has no opening. `pixel` is the width of one."""
    points = hull.values.new_tensor(mesh.vertices.T)
    is_inner = value_at(hull.values, points) < -DEEP
    inner, ends, entries = points[:, is_inner], [points[:, :0]], [points[:, :0]]
    if inner.shape[1] < MIN_VERTICES:
        return None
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
    thickness = depths[0, best] * matched
    points, outwards, depths = points[:, matched], outwards[:, matched], thickness[matched, None]
    for opening in openings:
        seen, (_, within) = opening.read(points, outwards, depths)
        if (end := (points - outwards * depths.T)[:, seen[within[:, 0] > 0.5]]).numel():
            entry = _first_hits(mesh, opening.eye, end - opening.eye[:, None])
            # A match in space that is empty already is false.
            beyond = (end - opening.eye[:, None]).norm(dim=0) > (entry - opening.eye[:, None]).norm(dim=0) - DEEP / 2
            ends.append(end[:, beyond])
            entries.append(entry[:, beyond])
    return Lining(torch.cat(ends, 1), torch.cat(entries, 1), thickness.cpu().numpy())
