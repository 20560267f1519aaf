"""Points of the surface with their sightings and the light on them, as many at a time as fit in memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.integrators.tiles import take
from iron_mi.plugins.crossing import from_torch
from iron_mi.training.detail.indirect import IndirectLight
from iron_mi.training.detail.samples import Sampler
from iron_mi.training.detail.solve import Lit


class LitPiece(NamedTuple):
    chosen: Tensor
    """The numbers of its points, which are consecutive."""
    points: mi.Point3f
    normals: mi.Vector3f
    tile: mi.UInt32
    lit: Lit


def lit_pieces(sampler: Sampler, points: Tensor, normals: Tensor) -> Iterator[LitPiece]:
    """Of 3×N points. A piece that no view sees is left out."""
    indirect = IndirectLight(sampler)
    for chosen in sampler.split(torch.arange(points.shape[1], device=points.device)):
        point, normal = mi.Point3f(*from_torch(points[:, chosen])), mi.Vector3f(*from_torch(normals[:, chosen]))
        node, tile = seen = sampler.sight(point, normal)
        if dr.width(node):
            samples = sampler.sample(tile, take(point, node), take(normal, node), mi.Vector2f(0))
            lit = Lit(node, samples, indirect.at(points[:, chosen], normals[:, chosen], seen))
            dr.eval(lit)
            yield LitPiece(chosen, point, normal, tile, lit)
