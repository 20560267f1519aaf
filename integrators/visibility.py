"""What the camera sees: one ray for each sample, or two where an edge crosses it."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from iron_mi.integrators.edges import (
    EDGE_SHARE,
    Edges,
    EdgeSearch,
    discontinuities,
    find_edges,
    inside_share,
    side_offsets,
)
from iron_mi.integrators.tiles import Lanes, Tiles, take
from iron_mi.integrators.world import World

FAR = 1e30


class Visibility:
    """The first `tiles.size` lanes are the samples, as ray A where an edge crosses; the rays B follow."""

    def __init__(self, world: World, tiles: Tiles, search: EdgeSearch | None) -> None:
        self.world, self.tiles, self.edges = world, tiles, None
        self.sample, self.live = dr.arange(mi.UInt32, tiles.size), mi.Bool(True)
        with dr.suspend_grad():
            self.hit = self._trace(Lanes(self.sample, self.live, in_place=True))
            dr.eval(self.hit)
        edges = self._find_edges(search) if search is not None else None
        if edges is not None and (crossed := tiles.select(edges.crossed, EDGE_SHARE)) is not None:
            self.edges = edges
            with dr.suspend_grad():
                self._split(edges, crossed)

    def rays(self, lanes: Lanes) -> tuple[mi.UInt32, mi.Ray3f, mi.Float]:
        """The sample, the ray and its share of the sample, differentiable in the edges and cameras."""
        sample, tile, position, weight = self._places(lanes)
        return sample, self.tiles.ray(tile, position), weight

    def shadow_ends(self, lanes: Lanes, si: mi.SurfaceInteraction3f, flash: mi.Point3f) -> tuple[mi.UInt32, mi.Bool]:
        """The sample where the shadow that an edge casts on what ray B has hit ends, and whether there is one."""
        assert self.edges is not None
        with dr.suspend_grad():
            sample = lanes.of(self.sample)
            (tile, cell), is_b = self.tiles.locate(sample), lanes.index != sample
            normal, distance = (take(part, sample, is_b) for part in (self.edges.normal, self.edges.distance))
            end = si.p + (self.tiles.eye(tile) - flash) * (si.t / distance - 1)
            shift = self.tiles.project(tile, end) - self.tiles.project(tile, si.p)
            found, inside = self.tiles.sample_at(tile, cell + mi.Point2i(dr.round(shift)))
            return found, is_b & inside & (dr.dot(shift, normal) > 0)

    def _places(self, lanes: Lanes) -> tuple[mi.UInt32, mi.UInt32, mi.Point2f, mi.Float]:
        sample = lanes.index if self.edges is None else lanes.of(self.sample)
        tile, cell = self.tiles.locate(sample)
        position, weight = mi.Point2f(cell) + 0.5, mi.Float(1)
        if self.edges is not None:
            crossed, is_a = take(self.edges.crossed, sample, lanes.active), lanes.index == sample
            normal, offset = (take(part, sample, crossed) for part in (self.edges.normal, self.edges.offset))
            position += normal * dr.select(is_a, *side_offsets(offset))
            share = inside_share(offset)
            weight = dr.select(crossed, dr.select(is_a, share, 1 - share), 1)
        return sample, tile, position, weight

    def _trace(self, lanes: Lanes) -> mi.PreliminaryIntersection3f:
        _, tile, position, _ = self._places(lanes)
        ray, (near, far) = self.tiles.ray(tile, position), self.tiles.span(tile, position)
        ray.o, ray.maxt = ray(near), far - near
        hit = self.world.trace(ray, True, lanes.active)
        hit.t += near
        return hit

    def _find_edges(self, search: EdgeSearch) -> Edges | None:
        depth, merged = dr.minimum(self.hit.t, FAR), None
        steep = discontinuities(self.tiles, depth, search.depth_threshold)
        for body in self.world.bodies(self.hit):
            edges = find_edges(body.bridge, self.tiles, depth, steep & body.holds(self.hit), search)
            if edges is not None and merged is not None:
                nearer = edges.crossed & (~merged.crossed | (edges.distance < merged.distance))
                edges = Edges(*(dr.select(nearer, new, old) for new, old in zip(edges, merged, strict=True)))
            merged = edges or merged
        dr.schedule(*(merged or ()))
        return merged

    def _split(self, edges: Edges, crossed: Lanes) -> None:
        lane, size = dr.arange(mi.UInt32, self.tiles.size + dr.width(crossed.index)), self.tiles.size
        self.sample = dr.select(lane < size, lane, take(crossed.index, lane - size, lane >= size))
        self.live = lane < size if self.tiles.fixed else self.live
        if self.tiles.fixed:
            self.live |= take(crossed.active, lane - size, lane >= size)
        again, distance = take(edges.crossed, self.sample, self.live), take(edges.distance, self.sample)
        hit = self._trace(Lanes(lane, again, in_place=True))
        # A is on the shape by construction, even where the proxy mesh is too thin to be hit.
        beyond = distance + 4 * self.tiles.footprint(self.tiles.locate(self.sample)[0], distance)
        missed = again & (lane < size) & (hit.t > beyond)
        earlier = take(self.hit, dr.select(missed, take(edges.start, self.sample), self.sample))
        earlier.t = dr.select(missed, distance, earlier.t)
        self.hit = dr.select(again & ~missed, hit, earlier)
        dr.eval(self.hit, self.sample, self.live)
