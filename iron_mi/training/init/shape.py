"""The initial shape: a visual hull, or a convex envelope of known points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from iron_mi.capture.threads import in_threads
from iron_mi.fields.lattice import Lattice, in_chunks, sample_field, value_at
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.data.pixels import COVERED, OUTSIDE, Pixels
from iron_mi.training.data.silhouettes import Silhouettes
from iron_mi.training.init.hull import HALF_CELL, Hull, distance_map
from iron_mi.training.scene.levels import COARSE_CELLS, place_of

MIN_SILHOUETTES, MIN_POINTS = 6, 50
"""That make a hull, and an envelope."""
MARGIN, OUTLIER_SHARE = 0.04, 0.002
"""How far an envelope lies outside its points, and the share of them that it leaves out as false."""
THINNEST, THICKEST = 0.001, 0.016
"""The depths in the hull at which a thin part has its middle."""
DETAIL = 0.0015
"""Levels of the SDF finer than `COARSE_CELLS` take only residuals beyond this, which leaves them the thin parts."""
DETAIL_CELLS = 3
"""How far from the surface those levels are written: the width of their spline."""


class VisualHull(NamedTuple):
    lattice: Lattice
    dissenting: list[int]
    """The views whose silhouettes disagree with the rest."""
    cores: Tensor
    """3×N points within its thin parts."""


def visual_hull(pixels: Pixels, silhouettes: Silhouettes, projections: Tensor, resolution: int) -> VisualHull | None:
    """Also marks in `pixels` what the silhouettes say. None, and no marks, if they do not describe an object."""

    def read(index: int) -> tuple[Tensor, Tensor] | None:
        if (silhouette := silhouettes[index]) is None:
            return None
        marks = np.where(silhouette.coverage > 0, silhouette.coverage * silhouette.certain * COVERED, OUTSIDE)
        return distance_map(silhouette, resolution), torch.from_numpy(marks.astype(np.int8))

    found = {view: pair for view, pair in enumerate(in_threads(read, pixels.views)) if pair is not None}
    if len(found) < MIN_SILHOUETTES:
        return None
    views = list(found)
    hull = Hull([distance for distance, _ in found.values()], projections[views])
    lattice = hull.sample(resolution)
    footprints = hull.footprints(lattice)
    if not hull.explains(footprints):
        return None
    for view, footprint in zip(views, footprints, strict=True):
        marks = found[view][1]
        # What is lit beyond the hull is a lamp, a hand or a stand, which the object must not be made to cover.
        within = interpolate(footprint[None, None].byte(), marks.shape)[0, 0] > 0
        pixels.mark(view, torch.where(within, marks, marks.clamp(max=0)))
    dissenting, cores = [view for place, view in enumerate(views) if place not in hull.agreeing], thin_cores(lattice)
    return VisualHull(
        lattice, dissenting, cores[:, hull.is_thin_in_views(cores, 2 * THICKEST)] if cores.numel() else cores
    )


def thin_cores(hull: Lattice) -> Tensor:
    """3×N points along the middle of wires and plates: inside the hull, and with nothing much deeper near them."""
    nodes = ((hull.values < -THINNEST) & (hull.values > -THICKEST)).nonzero().T
    for shift in torch.cartesian_prod(*[torch.tensor([-2, 0, 2], device=nodes.device)] * 3):
        beside = hull.values[tuple((nodes + shift[:, None]).clamp(0, len(hull.values) - 1))]
        nodes = nodes[:, beside > hull.values[tuple(nodes)] - HALF_CELL * hull.spacing]
    return hull.corner + nodes * hull.spacing


def envelope(points: Tensor, floor: Tensor) -> Lattice:
    """A convex shape round 3×N points of the object, and down to the floor."""
    if floor[:3].any():
        points = torch.cat([points, points - floor[:3, None] * (floor[:3] @ points - floor[3] + MARGIN)], 1)
    steps = torch.arange(-2.0, 3.0, device=points.device)
    directions = torch.cartesian_prod(steps, steps, steps)
    directions = torch.nn.functional.normalize(directions[directions.abs().amax(1) == 2], dim=1)
    reach = (directions @ points).topk(1 + int(OUTLIER_SHARE * points.shape[1]), 1).values[:, -1:] + MARGIN
    return sample_field(lambda nodes: (directions @ nodes - reach).amax(0), points.device, COARSE_CELLS)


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
