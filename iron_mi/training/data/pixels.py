"""The training photographs, and what is known of each pixel."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from iron_mi.capture.model import Photographs
from iron_mi.capture.pictures.frames import frame_of
from iron_mi.fields.spline_kernels import arrays_on
from iron_mi.kernels.memory import Memory, packet, plain
from iron_mi.training.data.error_map import ERROR_CELL

BORDER_QUANTILES = 0.5, 0.7, 0.995
"""Along a picture's border: the typical colour, what most of it stays under, and the brightest but for hot pixels."""
BLACK_BORDER = 1e-3
"""The linear value, 3 of 255, under which a border is black."""
NOISE_DEVIATIONS = 3
"""Standard deviations of the noise that a value must exceed to carry a signal."""

COVERED, OUTSIDE = 127, -1
"""The marks of a pixel that the object certainly fills, and of one that matches the background."""


class Targets(NamedTuple):
    colour: mi.Color3f
    """Linear."""
    mask: mi.Float
    valid: mi.Bool
    has_mask: mi.Bool
    white: mi.Color3f
    """The value from which `colour` is only a lower bound: `colour` itself, if a clipped value went into it."""
    silhouette: mi.Float
    """The share of the pixel that is certainly the object's."""
    outside: mi.Bool
    """Whether it lies outside the silhouette."""
    position: mi.Point2f
    """In the whole photograph, from 0 to 1."""


class Pixels:
    def __init__(self, photographs: Photographs, views: Sequence[int], device: torch.device) -> None:
        self.photographs, self.views = photographs, list(views)
        self.values = torch.from_numpy(photographs.pixels).to(device)
        self.marks = torch.zeros(len(self.values), dtype=torch.int8, device=device)
        """What the silhouettes say of each pixel: `OUTSIDE`, or from nothing at 0 up to `COVERED`."""
        clipped = np.zeros(len(self.values), np.uint8) if photographs.clipped is None else photographs.clipped
        self.clipped = torch.from_numpy(clipped.view(np.int8)).to(device)
        self.frames = [frame_of(photographs, index) for index in self.views]
        self.offsets, self.white, self.masked = (
            torch.tensor(np.asarray(column)[self.views], device=device)
            for column in (photographs.offsets, photographs.white, photographs.masked)
        )
        cameras = [photographs.cameras[index] for index in views]
        self.size = torch.tensor([[c.width, c.height] for c in cameras], device=device).T

    def _marks_of(self, view: int) -> Tensor:
        (width, height), start = self.size[:, view].tolist(), int(self.offsets[view])
        return self.marks[start : start + width * height].view(height, width)

    def mark(self, view: int, marks: Tensor) -> None:
        self._marks_of(view).copy_(marks)
        vars(self).pop("silhouette_cells", None)

    @cached_property
    def silhouette_cells(self) -> Tensor:
        """1 for each cell that holds a pixel which is certainly the object's."""
        pooled = (max_pool2d(self._marks_of(view)[None], ERROR_CELL, ceil_mode=True) for view in range(len(self.views)))
        return (torch.cat([cells.flatten() for cells in pooled]) > COVERED // 2).float()

    def border_levels(self) -> tuple[Tensor, Tensor]:
        """The typical and the brightest colour along each frame's border, V×3: a sample of the background."""
        levels = []
        for index, frame in zip(self.views, self.frames, strict=True):
            colours = frame.border.clip(0) * (not self.photographs.masked[index])
            levels.append(np.quantile(colours, BORDER_QUANTILES, axis=0))
        typical, most, brightest = torch.tensor(np.array(levels), dtype=torch.float32).unbind(1)
        # What is bright on the border of a few otherwise black pictures is the object.
        if most.max() < BLACK_BORDER and brightest.amax(1).median() < BLACK_BORDER:
            brightest = brightest.median(0).values.expand_as(brightest)
        return typical, brightest


class PixelReader:
    """Reads the photographs in a kernel."""

    def __init__(self, pixels: Pixels, memory: Memory) -> None:
        layout = torch.stack([pixels.offsets, *pixels.size, pixels.masked], 1).int()
        boxes = torch.tensor(np.array([frame.box for frame in pixels.frames]), device=layout.device).float()
        parts = pixels.values, pixels.marks, pixels.clipped, layout, pixels.white.float(), boxes
        self._values, self._marks, self._clipped, self._layout, self._white, self._boxes = map(memory.share, parts)

    def read(self, view: mi.UInt32, pixel: mi.Point2i) -> Targets:
        """At integer positions, which may lie outside the picture."""
        offset, width, height, masked = (self._layout[4 * view + column] for column in range(4))
        inside = dr.clip(pixel, 0, mi.Point2i(width, height) - 1)
        index = mi.UInt32(offset + inside.y * width + inside.x)
        row = mi.Vector4f(dr.gather(arrays_on(self._values.tensor.device).Array4f16, self._values.values, plain(index)))
        mark, valid = self._marks[index], dr.all(inside == pixel) & (row.w >= 0)
        silhouette = mi.Float(dr.maximum(mark, 0)) / COVERED
        colour, clipped = mi.Color3f(row.xyz), self._clipped[index]
        white = mi.Color3f(*(dr.select(clipped & (1 << c) != 0, colour[c], self._white[view]) for c in range(3)))
        left, top, right, bottom = packet(self._boxes.values, view, 4)
        within = (mi.Point2f(inside) + 0.5) / mi.Point2f(width, height)
        position = dr.lerp(mi.Point2f(left, top), mi.Point2f(right, bottom), within)
        return Targets(colour, dr.maximum(row.w, 0), valid, masked > 0, white, silhouette, mark == OUTSIDE, position)
