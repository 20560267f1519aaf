"""The initial shape: the visual hull."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from iron_mi.capture.threads import in_threads
from iron_mi.fields.lattice import Lattice, in_chunks, value_at
from iron_mi.fields.sdf import GridSDF
from iron_mi.silhouettes.hull import HALF_CELL, MIN_EXPLAINED, Hull, distance_map, footprint, surface_nodes
from iron_mi.silhouettes.model import MIN_SILHOUETTES, Silhouettes
from iron_mi.training.data.pixels import COVERED, OUTSIDE, Pixels
from iron_mi.training.scene.levels import COARSE_CELLS, place_of

THINNEST, THICKEST = 0.001, 0.016
"""The depths in the hull at which a thin part has its middle."""
DETAIL = 0.0015
"""Levels of the SDF finer than `COARSE_CELLS` take only residuals beyond this, which leaves them the thin parts."""
DETAIL_CELLS = 3
"""How far from the surface those levels are written: the width of their spline."""
FALSE_POINTS = 0.002
"""The share of the solved points in the hull that may lie beneath the object."""


class VisualHull(NamedTuple):
    lattice: Lattice
    dissenting: list[int]
    """The views whose measured silhouettes disagree with the rest, so that their cameras must be wrong."""
    cores: Tensor
    """3×N points within its thin parts."""


def visual_hull(pixels: Pixels, silhouettes: Silhouettes, projections: Tensor, resolution: int) -> VisualHull | None:
    """Also marks in `pixels` what the silhouettes say. None, and no marks, if they do not describe an object."""

    def read(index: int) -> tuple[Tensor, np.ndarray] | None:
        if (silhouette := silhouettes.read(index)) is None:
            return None
        marks = np.where(silhouette.coverage > 0, silhouette.coverage * silhouette.certain * COVERED, OUTSIDE)
        return distance_map(silhouette.coverage, resolution), marks.astype(np.int8)

    found = {view: pair for view, pair in enumerate(in_threads(read, pixels.views)) if pair is not None}
    if len(found) < MIN_SILHOUETTES:
        return None
    views, estimated = list(found), silhouettes.rim > 0
    hull = Hull([distance for distance, _ in found.values()], projections[views], outliers=int(estimated))
    lattice = hull.sample(resolution)
    if hull.explained(lattice) < MIN_EXPLAINED:
        return None
    surface, dissenting = surface_nodes(lattice), [v for place, v in enumerate(views) if place not in hull.agreeing]
    for view in range(len(pixels.views)) if estimated else views:
        shape = pixels.size[:, view].tolist()[::-1]
        projected = partial(footprint, surface, lattice.spacing, projections[view], shape)
        within = projected(margin=max(round(silhouettes.rim / 2), 1))
        if estimated:  # one mask may be wrong, as where it takes in a shadow, so the hull must confirm it
            marks = np.where(within, 0, OUTSIDE).astype(np.int8)
            if view in found and view not in dissenting:
                marks[(found[view][1] > 0) & projected(margin=-round(silhouettes.rim))] = COVERED
        else:  # what is lit beyond the hull is a lamp, a hand or a stand, which the object must not be made to cover
            marks = np.where(within, found[view][1], found[view][1].clip(max=0))
        pixels.mark(view, torch.from_numpy(marks))
    cores = thin_cores(lattice)
    cores = cores[:, hull.is_thin_in_views(cores, 2 * THICKEST)] if cores.numel() else cores
    return VisualHull(lattice, [] if estimated else dissenting, cores)


def beneath(floors: Tensor, hull: Lattice, points: Tensor) -> Tensor:
    """P×4 planes, lowered to those of 3×N points that lie in the hull. A plain board's plane may cut the object."""
    own = points[:, value_at(hull.values, points) < 0]
    if not own.numel():
        return floors
    lowest = (floors[:, :3] @ own).quantile(FALSE_POINTS, 1)
    return torch.column_stack([floors[:, :3], torch.minimum(floors[:, 3], lowest)])


def above(hull: Lattice, floors: Tensor) -> Lattice:
    """Cut by P×4 planes. A support bounds the side that lay on it, where silhouettes leave a flat one bulging."""
    values, nodes = hull.values, hull.corner + hull.spacing * torch.arange(len(hull.values), device=floors.device)
    for floor in floors:
        x, y, z = floor[:3, None] * nodes
        values = torch.maximum(values, floor[3] - x[:, None, None] - y[:, None] - z)
    return hull._replace(values=values)


def thin_cores(hull: Lattice) -> Tensor:
    """3×N points along the middle of wires and plates: inside the hull, and with nothing much deeper near them."""
    nodes = ((hull.values < -THINNEST) & (hull.values > -THICKEST)).nonzero().T
    for shift in torch.cartesian_prod(*[torch.tensor([-2, 0, 2], device=nodes.device)] * 3):
        beside = hull.values[tuple((nodes + shift[:, None]).clamp(0, len(hull.values) - 1))]
        nodes = nodes[:, beside > hull.values[tuple(nodes)] - HALF_CELL * hull.spacing]
    return hull.corner + nodes * hull.spacing


@torch.no_grad()
def fit_to_lattice(sdf: GridSDF, target: Lattice) -> None:
    """Give the SDF the values of a lattice over the bounds, level by level."""
    grid, last = sdf.grid, len(target.values) - 1
    for level, cells in enumerate(grid.resolutions):
        grid.active = level + 1
        corners = (torch.arange(-1, cells + 1, device=grid.table.device) * last // cells).clamp(0, last)
        band = DETAIL_CELLS * 2 / cells if cells > COARSE_CELLS else np.inf
        near = target.values[corners][:, corners][:, :, corners].abs() < band
        nodes = near.nonzero().T
        if not nodes.numel():
            continue
        points = place_of(nodes, cells).clamp(-1, 1)
        wanted = value_at(target.values, points)
        for _ in range(2):  # a spline blurs its coefficients, which the second round mostly undoes
            missing = wanted - in_chunks(sdf.uncut_distance, points)
            if cells > COARSE_CELLS:
                missing = torch.nn.functional.softshrink(missing, DETAIL)
            grid.table[:, 0].index_add_(0, grid.rows(level, nodes), missing * (cells / 2))
