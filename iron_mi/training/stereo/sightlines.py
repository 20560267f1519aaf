"""Lines of sight to points of the surface: each votes that what it crosses is empty."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from iron_mi.fields.sdf import length
from iron_mi.training.scene.levels import FINE_CELLS

SHORTEST, OWN_SURFACE = 2.0, 3.0
"""In cells: a shorter line crosses nothing, and what it meets this near its end does not occlude that."""
MIN_CROSSINGS = 0.35
"""The `density` of the lines through a node that is empty. One line gives 0.16."""
LINES_PER_KNOWN = 3
"""The votes of a point that an earlier pass merged."""


def _nodes(places: Tensor, cells: int) -> Tensor:
    x, y, z = ((places + 1) * (cells / 2) + 1).long().clamp(0, cells + 1)
    return (x * (cells + 2) + y) * (cells + 2) + z


def histogram(places: Tensor, cells: int) -> Tensor:
    """How many of 3×N places lie at each node of a level of the SDF."""
    return _nodes(places, cells).bincount(minlength=(cells + 2) ** 3).float().view(*[cells + 2] * 3)


def density(places: Tensor, cells: int) -> Tensor:
    """The `histogram`, blurred over a cell."""
    return torch.from_numpy(gaussian_filter(histogram(places, cells).cpu().numpy(), 1.0, truncate=2)).to(places.device)


def near(places: Tensor, least: float = 0.0) -> Callable[[Tensor], Tensor]:
    """A test of 3×N points: whether the `density` of `places` exceeds `least` there."""
    crowded = density(places, FINE_CELLS).flatten() > least
    return lambda points: crowded[_nodes(points, FINE_CELLS)]


class Sightlines(NamedTuple):
    points: Tensor
    """3×N."""
    entries: Tensor
    """Where the lines enter the present shape."""
    reliable: Tensor
    """Whether each is reliable enough to empty what it crosses."""
    on_support: Tensor
    known: Tensor
    """3×M points that earlier lines found, merged."""

    @property
    def on_object(self) -> Tensor:
        return self.points[:, ~self.on_support]

    def ends(self, cells: int) -> Tensor:
        """The `density` of the lines that end on the object."""
        return density(torch.cat([self.on_object, self.known.repeat(1, LINES_PER_KNOWN)], 1), cells)

    def crossings(self, cells: int, short: float = 1.0) -> tuple[Tensor, Tensor]:
        """A place in each cell along the lines, up to `short` cells before their points, and the line that it is on."""
        away = self.entries - self.points
        span = length(away) * (cells / 2)
        counts = ((span + 2 - short) * (span > SHORTEST) * self.reliable).long().clamp(min=0)
        line = torch.repeat_interleave(counts)
        back = short + torch.arange(len(line), device=line.device) - (counts.cumsum(0) - counts)[line]
        return self.points[:, line] + (away / span)[:, line] * back, line

    def unhidden(self) -> Sightlines:
        """Without the lines that pass through a surface that has more votes than their own end."""
        votes, (places, line) = (
            density(self.points, FINE_CELLS).flatten(),
            self._replace(reliable=self.reliable | True).crossings(FINE_CELLS, OWN_SURFACE),
        )
        own = votes[_nodes(self.points, FINE_CELLS)]
        rival = torch.zeros_like(own).scatter_reduce_(
            0, line, self.ends(FINE_CELLS).flatten()[_nodes(places, FINE_CELLS)], "amax"
        )
        kept = (own >= rival) | (length(self.entries - self.points) < 2 * OWN_SURFACE / FINE_CELLS)
        points, entries = self.points[:, kept], self.entries[:, kept]
        return Sightlines(points, entries, self.reliable[kept], self.on_support[kept], self.known)


def merged(points: Tensor, width: float) -> Tensor:
    """The mean of the 3×N points in each cell that has several, so that a faint texture counts as a strong one does."""
    _, cell, counts = _nodes(points, round(2 / width)).unique(return_inverse=True, return_counts=True)
    return (points.new_zeros(3, len(counts)).index_add_(1, cell, points) / counts)[:, counts > 1]
