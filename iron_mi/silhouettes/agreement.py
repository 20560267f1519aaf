"""A rough visual hull of whole photographs, and whether their cameras and silhouettes agree with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter

from iron_mi.capture.model import Capture, Photographs
from iron_mi.capture.threads import in_threads
from iron_mi.capture.wording import some_of
from iron_mi.fields.lattice import Lattice
from iron_mi.silhouettes.hull import MIN_EXPLAINED, PIXELS_PER_CELL, Hull, distance_map, projection_of
from iron_mi.silhouettes.model import MIN_SILHOUETTES, Silhouettes
from iron_mi.silhouettes.prompting import spread_views

CELLS, MAP_CELLS = 64, 192
"""Of the hull, and of its distance maps."""
CHECKED_VIEWS, MAX_DISAGREEING = 36, 0.2
"""Of so many views, a few may just have bad masks."""


class RoughHull(NamedTuple):
    """With the bounds as the unit ball."""

    views: list[int]
    hull: Hull
    lattice: Lattice


def rough_hull(
    capture: Capture, whole: Photographs, silhouettes: Silhouettes, views: Sequence[int], count: int
) -> RoughHull | None:
    """Of up to `count` of the `views`, spread round the object."""

    def distances(view: int) -> torch.Tensor | None:
        if (found := silhouettes.read(view)) is None:
            return None
        # Widened to a pixel of the map, or a wire would vanish from it.
        width = 2 * int(found.coverage.size**0.5 / (2 * PIXELS_PER_CELL * MAP_CELLS)) + 1
        return distance_map(maximum_filter(found.coverage, width), MAP_CELLS)

    spread, maps = spread_views(capture, views), dict[int, torch.Tensor]()
    while spread and len(maps) < count:
        batch, spread = spread[: count - len(maps)], spread[count - len(maps) :]
        maps |= {v: found for v, found in zip(batch, in_threads(distances, batch), strict=True) if found is not None}
    if len(maps) < MIN_SILHOUETTES:
        return None
    projections = torch.stack([projection_of(whole.cameras[view], capture.centre, capture.radius) for view in maps])
    hull = Hull(list(maps.values()), projections, outliers=1)
    return RoughHull(list(maps), hull, hull.sample(CELLS))


def camera_warning(capture: Capture, whole: Photographs, silhouettes: Silhouettes, views: Sequence[int]) -> str | None:
    """A wrong camera's silhouette misses the others' solid, or carves it until that no longer fills theirs."""
    if silhouettes.source in ("none", "colours"):  # the second are drawn from one solid
        return None
    if silhouettes.bounds is not None:
        capture = replace(capture, centre=silhouettes.bounds.centre, radius=silhouettes.bounds.radius)
    if (rough := rough_hull(capture, whole, silhouettes, views, CHECKED_VIEWS)) is None:
        return None
    agrees = (rough.hull.filled(rough.lattice) >= MIN_EXPLAINED) & np.isin(range(len(rough.views)), rough.hull.agreeing)
    if agrees.mean() >= 1 - MAX_DISAGREEING:
        return None
    names = [capture.views[view].name for view in sorted(np.array(rough.views)[~agrees])]
    return (
        f"The silhouettes of {some_of(names, len(agrees))} that were checked fit no one solid. If they are right in "
        "silhouettes.jpg, the cameras are wrong: stand the object on a printed sheet, and move 10 to 15° at a time."
    )
