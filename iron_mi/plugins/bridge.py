"""A model's queries on Dr.Jit arrays, in world space."""

from __future__ import annotations

from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np

from iron_mi.fields.materials import Materials
from iron_mi.fields.model import Model
from iron_mi.kernels.fields import FusedFields, can_fuse, length
from iron_mi.kernels.memory import Memory
from iron_mi.plugins.cameras import matrix_of, scale_of
from iron_mi.plugins.plastic import Material
from iron_mi.plugins.torch_fields import TorchFields


class Shading(NamedTuple):
    normal: mi.Normal3f
    material: Material
    normal_map: mi.Vector3f
    slope: mi.Float
    """The length of the SDF's gradient."""


class Bridge:
    def __init__(
        self, model: Model, unit_to_world: np.ndarray, anchor: mi.Float, training: FusedFields | None = None
    ) -> None:
        """`anchor` stands for the model's weights in Dr.Jit's graph. A fit collects the gradients of `training`."""
        self.model, self.unit_to_world, self.anchor = model, unit_to_world, anchor
        self.scale = float(abs(np.linalg.det(unit_to_world[:3, :3])) ** (1 / 3))
        self.training = training
        self.to_world, self.to_unit = mi.Transform4f(), mi.Transform4f()
        if not np.allclose(unit_to_world, np.eye(4), rtol=0, atol=1e-7):
            self.to_world = mi.Transform4f(unit_to_world.tolist())
            self.to_unit = self.to_world.inverse()
            dr.make_opaque(self.to_world, self.to_unit)  # or each placement would compile its own kernels

    def placed_by(self, outer: mi.Transform4f) -> Bridge:
        """The same model under one more transform, with the gradients of both."""
        placed = Bridge(self.model, matrix_of(outer) @ self.unit_to_world, self.anchor, self.training)
        if dr.grad_enabled(outer, self.to_world):
            placed.to_world = outer @ self.to_world
            placed.to_unit = placed.to_world.inverse()
        return placed

    def radius(self) -> mi.Float:
        """`scale`, with its gradient."""
        return scale_of(self.to_world) if dr.grad_enabled(self.to_world) else dr.opaque(mi.Float, self.scale)

    @property
    def fields(self) -> FusedFields | TorchFields:
        if self.training is not None:
            return self.training
        if can_fuse(self.model) and not dr.grad_enabled(self.anchor):
            return FusedFields(self.model, Memory())
        return TorchFields(self.model, self.anchor)

    def _normal(self, gradient: mi.Vector3f, active: Any) -> mi.Normal3f:
        normal = self.to_world @ mi.Normal3f(gradient)
        return dr.select(active & (dr.squared_norm(gradient) > 1e-12), normal / length(normal), mi.Normal3f(0, 0, 1))

    def _shading(self, gradient: mi.Vector3f, found: Materials, active: Any) -> Shading:
        material = Material(found.diffuse, mi.Color3f(found.specular), found.alpha, found.metallic, found.matte)
        scale = 1 if self.scale == 1 and not dr.grad_enabled(self.to_world) else self.radius()
        normal_map = mi.Vector3f(self.to_world @ mi.Normal3f(found.normal_map)) * scale
        return Shading(self._normal(gradient, active), material, normal_map, length(gradient))

    def project(self, point: mi.Point3f, active: Any = True) -> tuple[mi.Point3f, mi.Normal3f]:
        """The nearest surface point, which follows the surface along its normal, and that normal."""
        moved, gradient = self.fields.project(self.to_unit @ mi.Point3f(point), active)
        return self.to_world @ mi.Point3f(moved), self._normal(gradient, active)

    def surface(
        self, point: mi.Point3f, direction: mi.Vector3f, steps: int, active: Any = True
    ) -> tuple[mi.Point3f, Shading]:
        """Where rays through `point` meet the true zero set, and what is there."""
        along = dr.normalize(self.to_unit @ mi.Vector3f(direction))
        moved, gradient, materials = self.fields.surface(self.to_unit @ mi.Point3f(point), along, steps, active)
        return self.to_world @ mi.Point3f(moved), self._shading(gradient, materials, active)

    def volume(
        self, point: mi.Point3f, view: mi.Vector3f | None, active: Any = True
    ) -> tuple[mi.Float, mi.Float, Shading]:
        """The distance (in radii of the bounds), fill light and shading anywhere in space."""
        distance, gradient, fill, materials = self.fields.volume(self.to_unit @ mi.Point3f(point), view, active)
        return distance, fill, self._shading(gradient, materials, active)
