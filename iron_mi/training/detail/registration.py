"""How each photograph differs from the fit, in ways that vary slowly over the surface.

It is lit by more than the flash, it is misaligned by the errors of its camera and of the shape, and parts of it are
less sharp than in the other photographs. A coarse lattice holds all three for each view. The two sides of a thin wall
share its nodes, but no view sees both.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.fields.sparse import NodeIndex, NodeSet
from iron_mi.fields.spline_kernels import finish
from iron_mi.kernels.memory import Shared, packet
from iron_mi.training.detail.nodes import cubes_near
from iron_mi.training.detail.samples import Samples, grey
from iron_mi.training.detail.solve import Solution

MOST_CELLS, LEAST_PIXELS = 80, 6
"""Across the bounds, and across a cell. A finer lattice would take the shading of relief for light."""
SHIFT_PRIOR, LONGEST_SHIFT = 4.0, 1.0
"""The precision, for each pixel squared, that damps a step of the shifts; and the longest step."""
SHARPNESS_PRIOR, SHARPNESS_POWER = 30.0, 2
"""The squared detail, in standard deviations, from which a view's own contrast counts; and the weight's power of it."""


class Registered(NamedTuple):
    irradiance: mi.Color3f
    shift: mi.Vector2f
    """In pixels."""
    weight: mi.Float


class Registration:
    def __init__(self, vertices: Tensor, views: int, footprint: float) -> None:
        cells = min(MOST_CELLS, math.ceil(2 / (LEAST_PIXELS * footprint)))
        self.index = NodeIndex(NodeSet.of(cubes_near(vertices, 1 / cells, cells), cells))
        self.size = dr.opaque(mi.UInt32, self.index.size)
        self.table, self.sums = (Shared(vertices.new_zeros(views * self.index.size, n)) for n in (8, 16))
        self._has_irradiance = False
        self.table.tensor[:, 5:7] = 1
        """The fields of `Registered`, all times the next column, which is zero where a view has no sighting."""

    def read(self, tile: mi.UInt32, point: mi.Point3f) -> Registered:
        def row_of(row: mi.UInt32, exists: mi.Bool) -> list[mi.Float]:
            return list(packet(self.table.values, tile * self.size + row, 8, exists))

        *values, known, _ = self.index.interpolate(row_of, point, True)[0]
        values = [value / dr.maximum(known, 1e-6) for value in values]
        return Registered(mi.Color3f(*values[:3]), mi.Vector2f(*values[3:5]), values[5])

    def add(
        self, tile: mi.UInt32, point: mi.Point3f, samples: Samples, solution: Solution, indirect: mi.Color3f,
        share: mi.Color3f,
    ) -> None:  # fmt: skip
        """`indirect` is the radiance less what the flash gives directly, and `share` its weight."""
        _, before, albedo, after, precision, *_ = solution
        share, precision = dr.select(samples.weight > 0, share, 0), grey(precision)
        (x, y), error = samples.slope, grey(samples.radiance - after)
        detail = grey(after - before)
        products = x * x, x * y, y * y, x * error, y * error, detail * detail, detail * error
        terms = mi.ArrayXf(*(share * indirect), *(share * albedo), *(precision * term for term in products), 0, 0, 0)
        terms = dr.select(dr.isfinite(terms), terms, 0)
        for row, weight, exists in self.index.corners(point, True):
            self.sums.add(terms * mi.Float(weight), tile * self.size + mi.UInt32(row), exists)
        finish()

    def update(self) -> None:
        """From all that was added since the last time."""
        light, albedo, (xx, xy, yy, xe, ye, detail, agreement), _ = self.sums.tensor.T.split([3, 3, 7, 3])
        xx, yy, table = xx + SHIFT_PRIOR, yy + SHIFT_PRIOR, self.table.tensor.T
        step = torch.stack([xy * ye - yy * xe, xy * xe - xx * ye]) / (xx * yy - xy * xy).clamp(min=SHIFT_PRIOR**2)
        shift = table[3:5] / table[6].clamp(min=1e-6) + step.clamp(-LONGEST_SHIFT, LONGEST_SHIFT)
        contrast = (1 + agreement / (detail + SHARPNESS_PRIOR)).clamp(0.1, 2)
        known = (albedo.amin(0) > 0).float()
        irradiance = light / albedo.clamp(min=1e-12)
        if self._has_irradiance:  # its mean over the views trades against the colour, and would drift
            change, weight = (part.unflatten(1, (-1, self.index.size)) for part in (irradiance - table[:3], albedo))
            mean = (change * weight).sum(1, keepdim=True) / weight.sum(1, keepdim=True).clamp(min=1e-12)
            irradiance -= mean.expand_as(change).flatten(1)
        self._has_irradiance = True
        table[:7] = torch.cat([irradiance, shift, contrast[None] ** SHARPNESS_POWER, known[None]])
        table[:6] *= known
        self.sums.tensor.zero_()
