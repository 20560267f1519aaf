"""Emptying the space in front of stereo's matches, which opens concavities."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from iron_mi.fields.lattice import Lattice, in_chunks, value_at
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.edits.base import ShapeEdit
from iron_mi.training.edits.concavities import DARKEST
from iron_mi.training.edits.csg import closing, depths_in, fine_level, make_empty
from iron_mi.training.edits.hollowing import cavity, mouth
from iron_mi.training.init.shape import above
from iron_mi.training.scene.observations import observe
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.proxy import Proxy
from iron_mi.training.scene.scene import TrainingScene
from iron_mi.training.stereo.lining import DEEP, sweep_lining
from iron_mi.training.stereo.matching import NEIGHBOURS, ON_SUPPORT, Stereo
from iron_mi.training.stereo.sightlines import MIN_CROSSINGS, Sightlines, density, merged, near
from iron_mi.training.stereo.views import TexturedViews

MIN_VIEWS, MIN_VIEWS_IN_CONCAVITY = 3, 2
"""That must agree on a match. Few views see into a concavity."""
CROSSINGS_PER_END = 2.5
"""To empty a node, so many lines must pass through it for each that ends there."""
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
            if inside_colour(scene, hull) <= DARKEST:  # matches and shading place a paler one; a lining would pierce it
                _line(problem, sdf, Proxy(scene.mitsuba), stereo.textured, hull, nodes)
        return True


def _line(
    problem: Problem, sdf: GridSDF, mesh: Proxy, views: TexturedViews, hull: Lattice, free: Tensor | None
) -> None:
    """Hollow the shape out to its lining, if that tells enough that is new."""
    if (lining := sweep_lining(mesh, views, hull, problem.footprint)) is None:
        return
    matched, floors = problem.stereo_points.points, problem.evidence.floors
    unplaced = ~near(matched, SETTLED_DENSITY)(lining.entries)
    if unplaced.sum() < max(MIN_LINES, MIN_UNPLACED * len(unplaced)):
        return
    sunk = (floors[:, :3] @ lining.ends - floors[:, 3:] < ON_SUPPORT).any(0)
    lines = Sightlines(lining.ends, lining.entries, unplaced, sunk, matched).unhidden()
    if not problem.is_lined:  # a second guess could only make the walls thinner
        cells = fine_level(sdf)[1]
        hollow = cavity(mesh, lines, lining.thickness, above(hull, floors), cells) | mouth(lines, hull, cells, GAP)
        hollow &= density(matched, cells) < SETTLED_DENSITY
        free = hollow if free is None else hollow | free
    _carve(problem, sdf, lines, free)
    problem.is_lined.fill_(True)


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
    depth = depths_in(hull, cells)
    before = places + normalize(lines.entries - lines.points, dim=0)[:, line] * (2 / cells)
    leaving = density(places[:, value_at(hull.values, places) > value_at(hull.values, before)], cells) > crossed / 2
    free &= ~(leaving & (depth < SHELL))
    free = free if earlier is None else free | earlier
    # Sparse matches bore tunnels. The walls near the hull are left out, since they have free space on both sides.
    deep = depth > WALL
    return free | (closing(free & deep, GAP * cells / 2) & deep & (ended < MIN_CROSSINGS / CROSSINGS_PER_END))


def _unsettled(matched: Tensor, opened: Tensor | None) -> Callable[[Tensor], Tensor] | None:
    if not matched.numel():
        return None
    settled, reached = near(matched, SETTLED_DENSITY), None if opened is None else near(opened)
    return lambda points: ~settled(points) & (True if reached is None else reached(points))
