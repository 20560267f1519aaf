"""Emptying the space in front of stereo's matches, which opens concavities."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt, label
from scipy.spatial import ConvexHull
from torch import Tensor
from torch.nn.functional import normalize

from iron_mi.fields.lattice import Lattice, in_chunks, value_at
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.edits.base import ShapeEdit
from iron_mi.training.edits.concavities import DARKEST
from iron_mi.training.edits.csg import fine_level, make_empty
from iron_mi.training.scene.levels import place_of
from iron_mi.training.scene.observations import observe
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.scene.scene import TrainingScene
from iron_mi.training.stereo.lining import DEEP, sweep_lining
from iron_mi.training.stereo.matching import NEIGHBOURS, ON_SUPPORT, Stereo
from iron_mi.training.stereo.sightlines import Sightlines, density, merged, near

MIN_VIEWS, MIN_VIEWS_IN_CONCAVITY = 3, 2
"""That must agree on a match. Few views see into a concavity."""
MIN_CROSSINGS, CROSSINGS_PER_END = 0.35, 2.5
"""To empty a node: the blurred count of lines through it (one line gives 0.16), and that for each that ends there."""
GAP, WALL = 0.15, 0.05
"""Between lines, space that no ball of the first radius fits in is empty too, if it lies the second within the hull."""
SHELL = 0.02
"""What lines leave of the hull on their way out of it. A match that is a little too deep would pierce a thin wall."""
MERGED_PIXELS, MAX_DISTANCE = 5, 0.04
"""Matches this near each other become one point. One this far from the carved shape is false."""
PASSES, MIN_OPENED, SETTLED_DENSITY = 4, 300, 0.15
"""Stereo runs again on what it has opened, if that is this many nodes, but not where points lie this densely."""
MIN_LINES, MIN_UNPLACED = 2000, 0.2
"""So many of a lining's lines, and this share, must enter where nothing has matched. A real one has thousands."""
INNER_POINTS = 2000


@dataclass
class StereoCarving(ShapeEdit):
    """It also adds to the problem's `stereo_points` and `free_points`."""

    blocks: int
    """How many to match in the first pass."""

    def edit(self, scene: TrainingScene, sdf: GridSDF) -> bool:
        problem, budget, from_hull = scene.problem, self.blocks, scene.problem.kind.silhouettes
        matched, free = problem.stereo_points, problem.free_points
        if not budget or problem.trusted.sum() <= NEIGHBOURS:
            return False
        if from_hull and matched.points.numel() and free.points.shape[1] < MIN_OPENED:
            return False  # an earlier search found the texture to lie on the hull
        stereo, opened, nodes = None, None, None
        for number in range(PASSES):
            scene.update_proxy()
            if scene.shape.is_empty:
                break
            stereo = stereo or Stereo(scene)
            min_views = MIN_VIEWS_IN_CONCAVITY if number and (from_hull or number > 1) else MIN_VIEWS
            lines = stereo.match(budget, _unsettled(matched.points, opened), min_views)
            nodes, opened = _carve(problem, sdf, lines, nodes)
            if opened.shape[1] < MIN_OPENED:
                break
            budget //= 2
        if stereo is not None and (hull := problem.evidence.hull) is not None and free.points.shape[1] >= MIN_OPENED:
            scene.update_proxy()
            if inside_colour(scene, hull) > DARKEST:  # matches and shading place that, and a lining would pierce it
                return True
            ends, entries = sweep_lining(Proxy(scene.mitsuba), stereo.textured, hull, problem.footprint)
            unplaced = ~near(matched.points, SETTLED_DENSITY)(entries)
            if unplaced.sum() >= max(MIN_LINES, MIN_UNPLACED * len(unplaced)):
                floors = problem.evidence.floors
                sunk = (floors[:, :3] @ ends - floors[:, 3:] < ON_SUPPORT).any(0)
                lines = Sightlines(ends, entries, unplaced, sunk, matched.points).unhidden()
                nodes = _carve(problem, sdf, lines, nodes)[0]
                free.add(make_empty(sdf, between_walls(nodes, lines, hull)))
                problem.is_lined.fill_(True)
        return True


@torch.no_grad()
def inside_colour(scene: TrainingScene, hull: Lattice) -> float:
    """The median off-specular colour that the photographs show deep within the hull, in its brightest channel."""
    points, normals = (hull.values.new_tensor(part.T) for part in scene.shape.arrays()[:2])
    inner = (value_at(hull.values, points) < -DEEP).nonzero().flatten()
    if not len(inner := inner[:: len(inner) // INNER_POINTS + 1]):
        return 0.0
    scene.refresh()
    seen = observe(scene, points[:, inner], normals[:, inner])
    colour = (math.pi * seen.radiance.amax(0) / seen.flash).nanmedian().nan_to_num()
    return float(colour / scene.problem.model.lighting.intensity)


def _carve(problem: Problem, sdf: GridSDF, lines: Sightlines, earlier: Tensor | None) -> tuple[Tensor, Tensor]:
    """The nodes that are `seen_through`, and the 3×N places of those that were solid."""
    nodes = seen_through(lines, fine_level(sdf)[1], earlier, problem.evidence.hull)
    problem.free_points.add(opened := make_empty(sdf, nodes))
    if (points := merged(lines.on_object, MERGED_PIXELS * problem.footprint)).numel():
        problem.stereo_points.add(points[:, in_chunks(sdf.distance, points).abs() < MAX_DISTANCE])
    return nodes, opened


def seen_through(lines: Sightlines, cells: int, earlier: Tensor | None = None, hull: Lattice | None = None) -> Tensor:
    """The nodes of a level that many more lines cross than end in, with the `earlier` ones and the gaps between."""
    places, line = lines.crossings(cells)
    crossed, ended = density(places, cells), lines.ends(cells)
    free = (crossed > MIN_CROSSINGS) & (crossed > CROSSINGS_PER_END * ended)
    if hull is None or not free.any():
        return free if earlier is None else free | earlier
    depth = _depths(hull, cells)
    before = places + normalize(lines.entries - lines.points, dim=0)[:, line] * (2 / cells)
    leaving = density(places[:, value_at(hull.values, places) > value_at(hull.values, before)], cells) > crossed / 2
    free &= ~(leaving & (depth < SHELL))
    free = free if earlier is None else free | earlier
    # Sparse matches bore tunnels. The walls near the hull are left out, since they have free space on both sides.
    deep = depth > WALL
    return free | (_closed(free & deep, GAP * cells / 2) & deep & (ended < MIN_CROSSINGS / CROSSINGS_PER_END))


def between_walls(free: Tensor, lines: Sightlines, hull: Lattice) -> Tensor:
    """The `free` nodes, and the convex hull of the lines in their main cavity, but for what has matches.

    Views through an opening show walls and hardly the floor, which would stay as a mound.
    """
    cells = len(free) - 2
    deep = _depths(hull, cells) > WALL
    cavities = label((free & deep).cpu().numpy())[0]
    # Not all of the cavity: one false tunnel of the plane sweep's would widen it a long way.
    cavities *= (density(lines.crossings(cells)[0], cells) > MIN_CROSSINGS).cpu().numpy()
    sizes = np.bincount(cavities.ravel())[1:]
    if sizes.max(initial=0) < MIN_OPENED:
        return free
    corners = np.argwhere(cavities == 1 + sizes.argmax())
    nodes = (deep & ~free & (lines.ends(cells) < MIN_CROSSINGS / CROSSINGS_PER_END)).nonzero().cpu().numpy()
    nodes = nodes[((nodes >= corners.min(0)) & (nodes <= corners.max(0))).all(1)]
    planes, free = ConvexHull(corners, qhull_options="QJ").equations, free.clone()
    for plane in planes:
        nodes = nodes[nodes @ plane[:3] + plane[3] < 0]
    free[tuple(nodes.T)] = True
    return free


def _depths(hull: Lattice, cells: int) -> Tensor:
    """Of a level's nodes."""
    axis = place_of(torch.arange(cells + 2, device=hull.values.device), cells)
    return -value_at(hull.values, torch.cartesian_prod(axis, axis, axis).T).view([cells + 2] * 3)


def _closed(nodes: Tensor, radius: float) -> Tensor:
    """The morphological closing by a ball."""
    closed, where = torch.zeros_like(nodes), nodes.nonzero().cpu().numpy()
    if len(where):
        box = tuple(map(slice, (where.min(0) - int(radius) - 2).clip(0), where.max(0) + int(radius) + 3))
        grown = distance_transform_edt(~nodes[box].cpu().numpy()) <= radius
        closed[box] = torch.from_numpy(distance_transform_edt(grown) > radius).to(nodes.device)
    return closed


def _unsettled(matched: Tensor, opened: Tensor | None) -> Callable[[Tensor], Tensor] | None:
    if not matched.numel():
        return None
    settled, reached = near(matched, SETTLED_DENSITY), None if opened is None else near(opened)
    return lambda points: ~settled(points) & (True if reached is None else reached(points))
