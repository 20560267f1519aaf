"""Edge sampling: find the samples that a silhouette crosses, and split each in two."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from iron_mi.fields.model import MAX_STEP
from iron_mi.integrators.tiles import Tiles, take
from iron_mi.plugins.bridge import Bridge

RADIUS = math.sqrt(0.5)
"""Of the circle that stands for a sample's square."""
UNCLAIMED = 0xFFFFFFFF
POINT_BITS = 24
EDGE_SHARE = 1 / 6
"""The most of the samples of fixed tiles that may lie at edges."""
INNER_CLEARANCE, OUTER_CLEARANCE = 0.15, 0.5
"""In samples, how far A and B keep from the edge, which the proxy mesh misses by a little."""
FIRST_STEP, LONGEST_GUESS = 0.7, 4
"""In footprints: a walk's step before it knows the curvature is the first over |cos θ|, up to the second."""
SETTLED_COSINE = 2e-3
"""A walk rests here, where its secant would be noise."""
STEEPEST_RISE, LONE_RISE = 16, 4
"""In thresholds: the most that one neighbour counts, since a miss is infinitely far, and what marks an edge alone."""


@dataclass(frozen=True)
class EdgeSearch:
    """The paper's hyperparameters, with lengths in sample footprints so that they suit any resolution."""

    depth_threshold: float = 3.0
    """τ: the depth gradient that marks a discontinuity."""
    walk_steps: int = 4
    """K."""
    longest_step: float = 16.0
    """ε, at most: a secant on cos θ shortens the step as the edge comes near."""
    cosine_threshold: float = 0.05
    """δ: a point is on the edge when |cos θ| is below this."""
    gain: float = 1.0
    """Multiplies the gradient of where an edge lies."""
    inset: float = 0.0
    """Draws each edge this many samples inside where it lies."""


class Edges(NamedTuple):
    """For every sample of the tiles."""

    crossed: mi.Bool
    normal: mi.Vector2f
    """In the image, pointing away from the object."""
    offset: mi.Float
    """From the sample's centre to the edge along `normal`, in samples. Differentiable."""
    distance: mi.Float
    """From the eye to the edge point."""
    start: mi.UInt32
    """The sample that the edge point was found from."""


def inside_share(offset: mi.Float) -> mi.Float:
    """w_A = 1 − (a − sin a) / 2π, a = 2 acos(offset / R): the circle's share on the object's side."""
    angle = 2 * dr.acos(dr.clip(offset / RADIUS, -0.9999, 0.9999))
    return 1 - (angle - dr.sin(angle)) * dr.inv_two_pi


def side_offsets(offset: mi.Float) -> tuple[mi.Float, mi.Float]:
    """Where A and B lie along the normal: mid-segment, but clear of the proxy mesh's error.

    Flash shading falls to zero at a silhouette, so the paper's points on the circle would be too bright.
    """
    inner = dr.minimum((offset - RADIUS) / 2, offset - INNER_CLEARANCE)
    return inner, dr.maximum((offset + RADIUS) / 2, offset + OUTER_CLEARANCE)


def discontinuities(tiles: Tiles, depth: mi.Float, threshold: float) -> mi.Bool:
    """Samples on the near side of a depth edge, by the Sobel operator."""
    tile, cell = tiles.locate(dr.arange(mi.UInt32, tiles.size))
    limit = threshold * tiles.footprint(tile, depth)
    slope, deepest = mi.Vector2f(0), mi.Float(0)
    for dx, dy in product((-1, 0, 1), repeat=2):
        neighbour, _ = tiles.sample_at(tile, dr.clip(cell + mi.Point2i(dx, dy), 0, tiles.side - 1))
        rise = dr.minimum(take(depth, neighbour) - depth, STEEPEST_RISE * limit)
        slope += rise * mi.Vector2f(dx * (2 - abs(dy)), dy * (2 - abs(dx))) / 8
        deepest = dr.maximum(deepest, rise)
    # Sobel cancels across a feature that is one sample wide, which the second test catches.
    return (deepest > limit) & ((dr.norm(slope) > limit) | (deepest > LONE_RISE * limit))


def walk(
    bridge: Bridge, point: mi.Point3f, eye: mi.Point3f, footprint: mi.Float, search: EdgeSearch, active: mi.Bool
) -> mi.Point3f:
    """The paper's algorithm 1: move over the surface, away from the eye, until n·v is zero."""
    longest = search.longest_step * footprint
    step = before = None
    for _ in range(search.walk_steps):
        point, normal = bridge.project(point, active)
        view = dr.normalize(eye - point)
        cosine = dr.dot(normal, view)
        guess = footprint * dr.minimum(FIRST_STEP / dr.abs(cosine), LONGEST_GUESS) * dr.sign(cosine)
        if step is not None:
            curvature = (before - cosine) / step
            guess = dr.select(curvature > 0, cosine / curvature, guess)
        step, before = dr.select(dr.abs(cosine) < SETTLED_COSINE, 0, dr.clip(guess, -longest, longest)), cosine
        tangent = cosine * normal - view
        point = point + tangent * (step * dr.rsqrt(dr.squared_norm(tangent) + 1e-8))
        dr.schedule(step, before, eye, footprint, longest)
    return point


def find_edges(bridge: Bridge, tiles: Tiles, depth: mi.Float, starts: mi.Bool, search: EdgeSearch) -> Edges | None:
    """The edges of one neural shape, from its samples `starts` at depth discontinuities."""
    with dr.suspend_grad():
        if (lanes := tiles.select(starts, EDGE_SHARE)) is None:
            return None
        start, active, _ = lanes
        tile, cell = tiles.locate(start)
        ray, distance = tiles.ray(tile, mi.Point2f(cell) + 0.5), dr.select(active, take(depth, start), 1)
        point = walk(bridge, ray(distance), ray.o, tiles.footprint(tile, distance), search, active)
    walked, (point, normal) = point, bridge.project(point, active)
    position = tiles.project(tile, point)
    with dr.suspend_grad():
        distance = dr.norm(point - ray.o)
        found = active & (dr.abs(dr.dot(normal, point - ray.o)) < search.cosine_threshold * distance)
        found &= dr.norm(point - walked) < 0.99 * MAX_STEP * dr.opaque(mi.Float, bridge.scale)  # or it left the surface
        outward = dr.select(found, tiles.silhouette_normal(tile, normal), 0)
        owner = _claim(tiles, tile, dr.detach(position), outward, found)
    line = dr.dot(outward, position)
    line = dr.detach(line) - search.inset + search.gain * (line - dr.detach(line))
    dr.eval(owner, line, outward, distance)
    crossed, chosen = owner != UNCLAIMED, owner & ((1 << POINT_BITS) - 1)
    outward, line, distance, start = (take(part, chosen, crossed) for part in (outward, line, distance, start))
    centre = mi.Point2f(tiles.locate(dr.arange(mi.UInt32, tiles.size))[1]) + 0.5
    return Edges(crossed, outward, line - dr.dot(outward, centre), distance, start)


def _claim(tiles: Tiles, tile: mi.UInt32, position: mi.Point2f, outward: mi.Vector2f, found: mi.Bool) -> mi.UInt32:
    """For each sample whose circle an edge crosses, the nearest edge point (in the low bits)."""
    owner = dr.full(mi.UInt32, UNCLAIMED, tiles.size)
    point, home = dr.arange(mi.UInt32, dr.width(tile)), mi.Point2i(dr.floor(position))
    for dx, dy in product((-1, 0, 1), repeat=2):
        cell = home + mi.Point2i(dx, dy)
        sample, inside = tiles.sample_at(tile, cell)
        apart = position - (mi.Point2f(cell) + 0.5)
        crossed = found & inside & (dr.abs(dr.dot(apart, outward)) < RADIUS) & (dr.norm(apart) < 1.5)
        rank = mi.UInt32(dr.norm(apart) * 160) << POINT_BITS  # 1.5 × 160 fits in the other eight bits
        dr.scatter_reduce(dr.ReduceOp.Min, owner, rank | point, sample, crossed, mode=dr.ReduceMode.Direct)
    return owner
