"""The nodes of a fine lattice that lie along the surface."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from iron_mi.fields.lattice import in_chunks
from iron_mi.fields.sdf import SDF, length
from iron_mi.fields.sparse import keys_of, nodes_of

BAND = 1.0
"""In cells. A node further from the surface has little weight on it."""
CUBES_AT_ONCE = 1 << 15


def _corners(device: torch.device) -> Tensor:
    """3×1×8."""
    return torch.cartesian_prod(*[torch.arange(2, device=device)] * 3).T[:, None]


def cubes_near(points: Tensor, reach: float, cells: int, side: int = 1) -> Tensor:
    """The keys of the first nodes of the cubes, `side` nodes wide, that come within `reach` of 3×N points."""
    places = points[..., None] + reach * (2 * _corners(points.device) - 1)
    return keys_of(((places.flatten(1) + 1) * (cells / 2) + 0.5).long().clamp(0, cells) // side * side, cells).unique()


def _halved(sdf: SDF, cubes: Tensor, side: int, cells: int) -> Tensor:
    """The eighths of 3×N cubes that the band may pass through, judged by the tangent plane at each cube's middle."""

    def plane(points: Tensor) -> Tensor:
        distance, gradient, *_ = sdf.local(points)
        return torch.cat([gradient, distance[None] * (cells / 2)]) / length(gradient)

    normal, height = in_chunks(plane, (cubes + (side - 1) / 2) * (2 / cells) - 1)[..., None].split(3)
    offsets = _corners(cubes.device) * (side // 2)
    heights = height[0] + (normal * (offsets - side / 4)).sum(0)
    return (cubes[..., None] + offsets)[:, heights.abs() < BAND + 1.25 * (side // 2 - 1)]


def surface_keys(sdf: SDF, vertices: Tensor, spacing: float, cells: int) -> Tensor:
    """Ascending. The surface is that near 3×N `vertices`, which lie about `spacing` apart."""
    reach = spacing / 2 + BAND * 2 / cells
    widest = max(2 ** math.ceil(math.log2(reach * cells)), 2)
    found = []
    for keys in cubes_near(vertices, reach, cells, widest).split(max(CUBES_AT_ONCE // widest, 1)):
        cubes, side = nodes_of(keys, cells), widest
        while side > 1 and cubes.numel():
            cubes, side = _halved(sdf, cubes, side, cells), side // 2
        found.append(keys_of(cubes[:, cubes.amax(0) <= cells], cells))
    return torch.cat(found).sort().values
