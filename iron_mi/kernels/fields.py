"""A grid model's queries as Dr.Jit code, which fuses with the rendering round it. Each mirrors a method of `Model`."""

from __future__ import annotations

from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi

from iron_mi.fields.lighting import FILL_SHARPNESS
from iron_mi.fields.materials import GridMaterials, Materials
from iron_mi.fields.model import MAX_STEP, MIN_COSINE, Model
from iron_mi.fields.sdf import BOUND, GridSDF
from iron_mi.fields.stencil import AXES, VALUE
from iron_mi.kernels.memory import Leaf, Memory, packet
from iron_mi.kernels.table import Table

SECOND_ORDERS = (2, 0, 0), (1, 1, 0), (1, 0, 1), (0, 2, 0), (0, 1, 1), (0, 0, 2)


def length(vector: Any) -> mi.Float:
    return dr.sqrt(dr.squared_norm(vector) + 1e-12)


def can_fuse(model: Model) -> bool:
    """Not the paper's networks, format version 1's, a user's own, or one that has kept its support."""
    sdf = model.sdf
    return type(sdf) is GridSDF and sdf.mlp is None and type(model.materials) is GridMaterials and not sdf.floor[4]


def spread(scalars: mi.Float, row: int, active: Any, lanes: int) -> Any:
    """Eight values in every lane. A broadcast would cost a kernel for each one's derivative; gathers share one."""
    index = (dr.arange(mi.UInt32, lanes) >> 31) + row
    return packet(scalars, index, 8, active, dr.ReduceMode.Expand)


class _Jet(NamedTuple):
    """The grid's part of the SDF round a point."""

    place: mi.Point3f
    value: mi.Float
    gradient: mi.Vector3f
    curvature: list[mi.Float]


class FusedFields:
    def __init__(self, model: Model, memory: Memory, learns: bool = False) -> None:
        assert isinstance(model.sdf, GridSDF) and isinstance(model.materials, GridMaterials)
        self.radius, self.materials = model.sdf.initial_radius, model.materials
        grids = model.sdf.grid, model.materials.grid, model.materials.palette, model.lighting.fill
        self.tables = self.sdf, self.material, self.palette, self.fill = [Table(grid, memory, learns) for grid in grids]
        self.leaf, self.floor = Leaf(memory, model.scalars), memory.share(model.sdf.floor)
        self._room = Leaf(memory, model.lighting.room_table) if model.lighting.has_room else None
        memory.keep(*(() if model.detail is None else model.detail.reader().arrays))
        self.leaves = [self.leaf, *filter(None, [self._room])]

    def scalars(self) -> mi.Float:
        return self.leaf.array

    def room(self) -> mi.Float | None:
        return self._room and self._room.array

    def _jet(self, point: mi.Point3f, active: Any, curved: bool) -> _Jet:
        value, x, y, z, *curvature = self.sdf.read(point, [VALUE, *AXES], active, SECOND_ORDERS * curved)
        return _Jet(dr.detach(point), value, mi.Vector3f(x, y, z), curvature)

    def _local(self, jet: _Jet, point: mi.Point3f) -> tuple[mi.Float, mi.Vector3f]:
        """The distance and its gradient at a point at or near the jet's."""
        shift, radius, gradient = point - jet.place, length(point), jet.gradient
        distance = jet.value + dr.dot(dr.detach(gradient), shift) + radius - self.radius
        if jet.curvature:
            xx, xy, xz, yy, yz, zz = jet.curvature
            rows = (xx, xy, xz), (xy, yy, yz), (xz, yz, zz)
            gradient = gradient + mi.Vector3f(*(dr.dot(mi.Vector3f(*row), shift) for row in rows))
        outward, up = mi.Vector3f(point) / radius, mi.Vector3f(*(self.floor[axis] for axis in range(3)))
        outside, below = radius - BOUND, self.floor[3] - dr.dot(up, point)
        cut = dr.maximum(outside, below) > distance
        gradient = dr.select(cut, dr.select(outside > below, outward, -up), gradient + outward)
        return dr.select(cut, dr.maximum(outside, below), distance), gradient

    def _slide(self, jet: _Jet, point: mi.Point3f, direction: mi.Vector3f | None) -> tuple[mi.Point3f, mi.Vector3f]:
        distance, gradient = self._local(jet, point)
        gradient = dr.detach(gradient)
        slope = length(gradient)
        direction = -gradient / slope if direction is None else dr.detach(direction)
        descent = dr.maximum(dr.maximum(-dr.dot(gradient, direction), MIN_COSINE * slope), 1e-2)
        return point + direction * dr.clip(distance / descent, -MAX_STEP, MAX_STEP), gradient

    def _shade(self, point: mi.Point3f, active: Any) -> Materials:
        features, *slopes = self.material.read(point, [VALUE], active, AXES * dr.grad_enabled(point))
        for slope, shift in zip(slopes, point - dr.detach(point), strict=False):
            features = features + slope * shift
        if (detail := self.materials.detail) is not None:
            features = features + mi.ArrayXf(*detail.reader().read(point, active))
        return self.decode(list(features), active)

    def decode(self, features: list[mi.Float], active: Any) -> Materials:
        scalars = spread(self.scalars(), 0, active, dr.width(features))
        diffuse, specular, *brdf = self.materials.decode(
            mi.Color3f(*features[:3]),
            features[3:5],
            lambda place: self.palette.read(place, [VALUE], active)[0],
            scalars[5],
            scalars[6],
        )
        scale = dr.exp(scalars[0])
        return Materials._make([diffuse * scale, specular * scale, *brdf, mi.Vector3f(*features[5:])])

    def project(self, point: mi.Point3f, active: Any) -> tuple[mi.Point3f, mi.Vector3f]:
        return self._slide(self._jet(point, active, curved=False), point, None)

    def surface(
        self, point: mi.Point3f, direction: mi.Vector3f, steps: int, active: Any
    ) -> tuple[mi.Point3f, mi.Vector3f, Materials]:
        for _ in range(steps):
            with dr.suspend_grad():
                step = self._slide(self._jet(point, active, curved=False), point, direction)[0] - point
            point = point + step
        jet = self._jet(point, active, curved=True)
        point = self._slide(jet, point, direction)[0]
        return point, self._local(jet, point)[1], self._shade(point, active)

    def local(self, point: mi.Point3f, active: Any) -> tuple[mi.Float, mi.Vector3f]:
        return self._local(self._jet(point, active, dr.grad_enabled(point)), point)

    def volume(
        self, point: mi.Point3f, view: mi.Vector3f | None, active: Any
    ) -> tuple[mi.Float, mi.Vector3f, mi.Float, Materials]:
        fill = FILL_SHARPNESS * self.fill.read(point, [VALUE], active)[0]
        softplus = dr.select(fill > 20, fill, dr.log(1 + dr.exp(dr.minimum(fill, 20))))
        return *self.local(point, active), softplus / FILL_SHARPNESS, self._shade(point, active)
