"""What outlines and points say before a fit starts: the first shape, and which pixels are the object's."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor
from torch.nn.functional import interpolate

from iron_mi.capture.threads import in_threads
from iron_mi.fields.lattice import Lattice, sample_field
from iron_mi.training.data.pixels import COVERED, UNLIT, Pixels
from iron_mi.training.data.silhouettes import Outlines
from iron_mi.training.init.hull import Hull, reduce_outline
from iron_mi.training.tuning import first_shape as tuning


class Guidance(NamedTuple):
    hull: Lattice
    dissenting: list[int]
    """The views whose outlines disagree with the rest."""
    cores: Tensor
    """3×N points within its thin parts."""


def follow_outlines(pixels: Pixels, outlines: Outlines, projections: Tensor, resolution: int) -> Guidance | None:
    """Mark in `pixels` what the outlines say of each. None, and no marks, if they do not describe an object."""

    def read(index: int) -> tuple[Tensor, Tensor] | None:
        if (outline := outlines[index]) is None:
            return None
        marks = np.where(outline.coverage > 0, outline.coverage * outline.certain * COVERED, UNLIT)
        return reduce_outline(outline, resolution), torch.from_numpy(marks.astype(np.int8))

    found = {view: pair for view, pair in enumerate(in_threads(read, pixels.views)) if pair is not None}
    if len(found) < tuning.FEWEST_OUTLINES:
        return None
    views = list(found)
    hull = Hull([distance for distance, _ in found.values()], projections[views])
    lattice = hull.sample(resolution)
    shadows = hull.shadows(lattice)
    if not hull.explains(shadows):
        return None
    for view, shadow in zip(views, shadows, strict=True):
        marks = found[view][1]
        # What is lit beyond the hull is a lamp, a hand or a stand, which the object must not be made to cover.
        within = interpolate(shadow[None, None].byte(), marks.shape)[0, 0] > 0
        pixels.mark(view, torch.where(within, marks, marks.clamp(max=0)))
    dissenting, cores = [view for place, view in enumerate(views) if place not in hull.agreeing], thin_cores(lattice)
    return Guidance(
        lattice, dissenting, cores[:, hull.shows_alone(cores, 2 * tuning.THICKEST)] if cores.numel() else cores
    )


def thin_cores(hull: Lattice) -> Tensor:
    """3×N points along the middle of wires and plates: inside the hull, and with nothing much deeper near them."""
    nodes = ((hull.values < -tuning.THINNEST) & (hull.values > -tuning.THICKEST)).nonzero().T
    for shift in torch.cartesian_prod(*[torch.tensor([-2, 0, 2], device=nodes.device)] * 3):
        beside = hull.values[tuple((nodes + shift[:, None]).clamp(0, len(hull.values) - 1))]
        nodes = nodes[:, beside > hull.values[tuple(nodes)] - tuning.HALF_CELL * hull.spacing]
    return hull.corner + nodes * hull.spacing


def envelope(points: Tensor, floor: Tensor) -> Lattice:
    """A convex shape round 3×N points of the object, and down to the floor."""
    if floor[:3].any():
        points = torch.cat([points, points - floor[:3, None] * (floor[:3] @ points - floor[3] + tuning.MARGIN)], 1)
    steps = torch.arange(-2.0, 3.0, device=points.device)
    directions = torch.cartesian_prod(steps, steps, steps)
    directions = torch.nn.functional.normalize(directions[directions.abs().amax(1) == 2], dim=1)
    reach = (directions @ points).topk(1 + int(tuning.STRAY_SHARE * points.shape[1]), 1).values[:, -1:] + tuning.MARGIN
    return sample_field(lambda nodes: (directions @ nodes - reach).amax(0), points.device, tuning.ROUGH_CELLS)


def keep_hollows(
    hull: Lattice, explored: Lattice, points: Tensor, depth: float, trusted: Callable[[Tensor], Tensor]
) -> Lattice:
    """The hull, but as `explored` has it round what that has emptied more than `depth` inside it,
    and round those of 3×N points of the surface that lie well inside it; as far as those places are `trusted`.

    Where outlines touch an object they place it better than a soft surface can, and they keep its thin parts.
    """
    step = max((len(hull.values) - 1) // tuning.ROUGH_CELLS, 1)
    coarse = (slice(None, None, step),) * 3
    emptied = ((hull.values[coarse] < -depth) & (explored.values[coarse] > 0)).cpu().numpy()
    nodes = ((points + 1) / hull.spacing).round().long().clamp(0, len(hull.values) - 1)
    deep, close = (share * depth for share in tuning.CONFIRMING)
    confirmed = (hull.values[tuple(nodes)] < -deep) & (explored.values[tuple(nodes)].abs() < close)
    emptied[tuple((nodes[:, confirmed] / step).round().long().cpu().numpy())] = True
    if emptied.any():
        places = hull.corner + hull.values.new_tensor(np.argwhere(emptied).T) * (step * hull.spacing)
        emptied[emptied] = trusted(places).cpu().numpy()
    if not emptied.any():
        return hull
    away = hull.values.new_tensor(distance_transform_edt(~emptied))
    share = interpolate(
        (tuning.BLEND_CELLS - away).clamp(0, 1)[None, None], hull.values.shape, mode="trilinear", align_corners=True
    )
    return hull._replace(values=hull.values.lerp(explored.values, share[0, 0]))
