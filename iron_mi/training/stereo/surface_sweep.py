"""A sweep of the surface along its normals: how far from each vertex the photographs agree best on its texture.

The plane sweep finds a surface that is far away. This one places a surface that is near, to a fraction of a pixel: its
windows follow the surface, and it compares every pair of the views that see them. It needs no model of the light.
"""

from __future__ import annotations

from typing import NamedTuple

import mitsuba as mi
import numpy as np
import torch
from scipy.ndimage import gaussian_filter, maximum_filter
from torch import Tensor
from torch.nn.functional import grid_sample, normalize

from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.training.scene.observations import CLEARANCE
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.stereo.textures import UNIT
from iron_mi.training.stereo.views import TexturedViews

REACH, LONGEST_STEP = 10, 0.005
"""Steps each way, of a pixel or at most this long. Further in, plain shading would match at the centre of curvature."""
BLUR = 0.7
"""In pixels. A lens leaves little but noise in what is finer."""
MIN_COSINE, CONTOUR_COSINE = 0.2, 0.1
CONTOUR_PIXELS = 9
"""The width over which the high-pass filter spreads an edge."""
RINGS = 16
"""Rounds of averaging over each vertex's neighbours, which make a Gaussian window with a deviation of two edges."""
EDGE_PIXELS = 2.2
"""Where edges are shorter than this, a window holds fewer pixels, and its score counts less in proportion."""
MIN_ENERGY = 0.1
"""Added to the squares, so that what little texture a plain part has does not count in full."""
FLAT = 0.85, 0.95
"""The length of a window's mean normal at which its confidence starts, and is full. A rim's highlight is alike in all
views, and matches at the centre of curvature."""
UNMATCHED_WEIGHT = 0.03
"""Of a height of zero, beside a full confidence."""
LEADS = 0.5, 1.5
"""A peak's lead over any other at which its confidence starts, and is full. False peaks score about 0.8."""


class Sweep(NamedTuple):
    """For each of a mesh's N vertices."""

    mesh: Proxy
    heights: np.ndarray
    """How far along its normal the texture lies. It is smooth, and fades out beyond the matches."""
    confidence: np.ndarray
    """From 0 to 1."""
    views: np.ndarray
    """The sum of the cosines at which it is seen."""

    def scarcity(self) -> np.ndarray:
        """How many times fewer pixels show each vertex than show what a usual pixel does."""
        usual = np.square(self.views).sum() / max(self.views.sum(), 1)
        return (usual + 1) / (self.views + 1)


def seen_from(scene: mi.Scene, points: Tensor, normals: Tensor, eye: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Which of 3×N points an eye sees clearly, at what cosines, and which lie on its occluding contours."""
    towards = normalize(eye[:, None] - points, dim=0)
    cosine = (towards * normals).sum(0)
    facing = (cosine > -CONTOUR_COSINE).nonzero().flatten()
    if len(facing):
        rows = from_torch(torch.cat([points + CLEARANCE * normals, towards])[:, facing])
        hidden = scene.ray_test(mi.Ray3f(mi.Point3f(*rows[:3]), mi.Vector3f(*rows[3:])), True)
        facing = facing[to_torch([mi.Float(hidden)])[0] == 0]
    clear = facing[cosine[facing] > MIN_COSINE]
    return clear, cosine[clear], facing[cosine[facing] < CONTOUR_COSINE]


def _interior(texture: Tensor, camera: Tensor, contour: Tensor) -> Tensor:
    """A texture, blurred, and blank round 3×N points of occluding contours, which would match above the surface."""
    image, near = camera[:, :3] @ contour + camera[:, 3:], np.zeros(texture.shape, bool)
    column, row = (image[:2] / image[2]).long().cpu().numpy()
    near[row.clip(0, len(near) - 1), column.clip(0, near.shape[1] - 1)] = True
    blurred = gaussian_filter(texture.cpu().numpy(), BLUR, output=np.float32) / UNIT
    return contour.new_tensor(blurred * ~maximum_filter(near, CONTOUR_PIXELS))


def _sampled(picture: Tensor, camera: Tensor, points: Tensor, steps: Tensor) -> Tensor:
    """N×K: a picture where it shows 3×N points, moved by each multiple of their `steps` within `REACH`."""
    image, moved = camera[:, :3] @ points + camera[:, 3:], camera[:, :3] @ steps
    scale = 2 / points.new_tensor(picture.shape[::-1])[:, None]
    place = image[:2] / image[2]
    motion = (moved[:2] - place * moved[2]) / image[2]
    multiples = torch.arange(-REACH, REACH + 1, device=points.device)
    places = torch.addcmul((place * scale - 1)[..., None], (motion * scale)[..., None], multiples)
    return grid_sample(picture[None, None], places.permute(1, 2, 0)[None], align_corners=False)[0, 0]


def _scores(mesh: Proxy, views: TexturedViews, step: float) -> tuple[Tensor, Tensor]:
    """N×K: the products of all pairs of views over their squares, which is (V − 1)·ρ for V views that correlate by ρ.

    With the sum of each vertex's cosines.
    """
    eyes = views.eyes()
    points, normals = eyes.new_tensor(mesh.vertices.T), eyes.new_tensor(mesh.normals.T)
    (sums, squares), cosines = eyes.new_zeros(2, points.shape[1], 2 * REACH + 1), torch.zeros_like(points[0])
    for texture, camera, eye in zip(views.textures, views.cameras(), eyes, strict=True):
        seen, cosine, contour = seen_from(mesh.scene, points, normals, eye)
        picture = _interior(texture.values, camera, points[:, contour])
        values = _sampled(picture, camera, points[:, seen], step * normals[:, seen]) * cosine[:, None]
        for total, term in (sums, values), (squares, values.square()), (cosines, cosine):
            total.index_add_(0, seen, term)
    products, energy = (
        mesh.smoothed(part.cpu().numpy(), RINGS) for part in (sums.square() - squares, squares.mean(1, keepdim=True))
    )
    return torch.from_numpy(products / (energy + MIN_ENERGY)), cosines


def peaks(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Where each of N×K scores is highest, in steps from the middle, and the confidence in that."""
    middle, before, after = scores[:, 1:-1], scores[:, :-2], scores[:, 2:]
    heights = middle.where((middle >= before) & (middle > after), -1)
    (best, rival), (place, _) = (part.T for part in heights.topk(2, 1))
    left, right = (side.gather(1, place[:, None])[:, 0] for side in (before, after))
    lead = best - torch.maximum(rival, scores[:, [0, -1]].amax(1)).relu()
    shift = 0.5 * (right - left) / (2 * best - left - right).clamp(min=1e-6)
    return place + 1 - REACH + shift, ((lead - LEADS[0]) / (LEADS[1] - LEADS[0])).clamp(0, 1)


@torch.no_grad()
def sweep_surface(mesh: Proxy, views: TexturedViews, pixel: float) -> Sweep:
    """`pixel` is the width of one at the mesh."""
    step = min(pixel, LONGEST_STEP)
    scores, cosines = _scores(mesh, views, step)
    steps, clarity = peaks(scores * min(mesh.edge_length / (EDGE_PIXELS * pixel), 1))
    confidence = clarity.numpy() * np.interp(np.linalg.norm(mesh.smoothed(mesh.normals, RINGS), axis=1), FLAT, (0, 1))
    heights = mesh.smoothed(step * steps.numpy() * confidence, 2 * RINGS)
    heights /= mesh.smoothed(confidence, 2 * RINGS) + UNMATCHED_WEIGHT
    return Sweep(mesh, heights, confidence, mesh.smoothed(cosines.cpu().numpy(), RINGS))
