"""The light that reaches the surface in each view other than straight from the flash.

Left out, it would pass for a tilt of the normal, and most of all in the concavities that only shading places.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import embedding_bag

from iron_mi.integrators.lights import light_of
from iron_mi.integrators.paths import trace_paths
from iron_mi.integrators.tiles import take
from iron_mi.integrators.world import CLEARANCE, World
from iron_mi.plugins.crossing import from_torch, to_torch
from iron_mi.training.detail.samples import Sampler, Sightings
from iron_mi.training.scene.proxy import LIFT
from iron_mi.training.scene.scene import MIN_BOUNCE_ALPHA

PROBES, NEIGHBOURS = 4000, 8
"""The points at which bounced light is traced, and how many of them each other point averages."""
STRATA, BOUNCES = 4, 2
"""A probe traces the square of the first number of paths."""


class IndirectLight:
    """Bounced light varies slowly over the surface, so it is cached at a few vertices (Ward's irradiance cache)."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, (vertices, normals, _) = sampler, sampler.scene.shape.arrays()
        chosen = torch.randperm(len(vertices))[:PROBES].numpy()
        self._tree = KDTree(vertices[chosen] + LIFT * normals[chosen])
        points, normals = (sampler.scene.problem.points.new_tensor(part[chosen].T) for part in (vertices, normals))
        self._table = points.new_zeros(len(chosen), sampler.views, 4)
        """The bounced irradiance over π, and one, where a view sees a probe."""
        point, normal = mi.Point3f(*from_torch(points)), mi.Vector3f(*from_torch(normals))
        if dr.width((seen := sampler.sight(point, normal)).node):
            node, tile = to_torch(map(mi.Int32, seen))
            bounced = torch.stack([self._trace(point, normal, seen, path) for path in range(STRATA**2)]).mean(0)
            self._table[node, tile] = torch.cat([bounced, torch.ones_like(bounced[:1])]).T.nan_to_num(0, 0, 0)

    def _trace(self, points: mi.Point3f, normals: mi.Vector3f, seen: Sightings, path: int) -> Tensor:
        """3×N, by one path. It is the same in all views, so that its noise does not look like shading."""
        scene, tiles, (node, tile) = self.sampler.scene, self.sampler.tiles, seen
        generator = mi.PCG32(
            initstate=mi.UInt64(node * STRATA**2 + dr.opaque(mi.UInt32, path)), initseq=mi.UInt64(node)
        )
        stratum = mi.Point2f(*(dr.opaque(mi.Float, part) + generator.next_float32() for part in divmod(path, STRATA)))
        normal = take(normals, node)
        direction = mi.Frame3f(normal).to_world(mi.warp.square_to_cosine_hemisphere(stratum / STRATA))
        ray, lanes = mi.Ray3f(take(points, node) + 2 * CLEARANCE * normal, direction), mi.Bool(True)
        light = light_of(
            scene.shape.bridge, dr.width(node), lanes, tiles.lights(tile), scene.problem.kind.ambient_light
        )
        world, flash = World(scene.mitsuba, scene.support, MIN_BOUNCE_ALPHA), tiles.flash(tile, light.offset)
        traced = trace_paths(world, tiles, ray, lanes, flash, light, BOUNCES, generator)
        radiance = traced.flash * light.flash
        if light.room is not None:
            straight = dr.select(traced.escaped, (1 - traced.hidden) * light.room.radiance(ray.d, traced.escaped), 0)
            radiance += (straight + traced.room) * light.room_scale
        return to_torch(radiance)

    def at(self, points: Tensor, normals: Tensor, seen: Sightings) -> mi.Color3f:
        """The irradiance over π for the sightings of 3×N points."""
        node, tile = to_torch(map(mi.Int32, seen))
        places, count = (points + LIFT * normals).T.cpu().numpy(), min(NEIGHBOURS, self._tree.n)
        nearest = node.new_tensor(np.reshape(self._tree.query(places, count)[1], (-1, count)))
        sums = embedding_bag(nearest, self._table.flatten(1), mode="sum")
        *colour, weight = from_torch(sums.view(len(places), -1, 4)[node, tile].T)
        return mi.Color3f(*colour) / dr.maximum(weight, 1)
