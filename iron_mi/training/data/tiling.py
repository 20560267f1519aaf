"""Square tiles of the photographs, and the samples that render them."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import torch

from iron_mi.integrators.film import filter_matrix, gaussian
from iron_mi.integrators.tiles import Tiles, take
from iron_mi.kernels.filters import Filter
from iron_mi.kernels.memory import Memory

SHARPEST = 0.1
"""A Gaussian this narrow, in pixels, takes one sample alone."""
REACH = 2
"""Of a filter, in standard deviations."""


class Tiling:
    def __init__(self, pixels: int, stride: int = 1) -> None:
        """`pixels` along a side, `stride` apart, each a single sample."""
        self.pixels, self.stride, self.margin = pixels, stride, 0
        self.filter: Filter | None = None

    @classmethod
    def filtered(cls, pixels: int, blur: float, memory: Memory, device: torch.device) -> Tiling:
        """Through a Gaussian filter of deviation `blur`."""
        tiling = cls(pixels)
        tiling.margin = margin = max(round(REACH * blur), 1)
        tiling.filter = Filter(filter_matrix(gaussian(max(blur, SHARPEST)), pixels, margin, 1).to(device), memory)
        return tiling

    @property
    def samples(self) -> int:
        return self.pixels + 2 * self.margin

    def _first(self, centre: mi.Point2i) -> mi.Point2i:
        return centre - self.pixels // 2 * self.stride

    def tiles(self, cameras: mi.Float, view: mi.UInt32, centre: mi.Point2i, fixed: bool) -> Tiles:
        corner = mi.Point2f(self._first(centre)) - self.margin + (1 - self.stride) / 2
        dr.eval(view, corner)
        return Tiles(cameras, view, corner, self.samples, float(self.stride), fixed)

    def places(self, view: mi.UInt32, centre: mi.Point2i) -> tuple[mi.UInt32, mi.Point2i]:
        """Each pixel's view and position."""
        lane = dr.arange(mi.UInt32, dr.width(view) * self.pixels**2)
        tile, within = lane // self.pixels**2, mi.Point2u(lane % self.pixels, lane // self.pixels % self.pixels)
        return take(view, tile), self._first(take(centre, tile)) + mi.Point2i(within) * self.stride

    def filter_samples(self, samples: list[mi.Float]) -> list[mi.Float]:
        return samples if self.filter is None else self.filter(samples)
