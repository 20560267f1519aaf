"""Any model's queries on Dr.Jit arrays, by way of `dr.wrap`. `FusedFields` does the same for grids without it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.fields.lattice import in_chunks
from iron_mi.fields.materials import Materials
from iron_mi.fields.model import Model
from iron_mi.plugins.crossing import cross, cross_rows


def _materials(rows: list[mi.Float]) -> Materials:
    return Materials._make([mi.Color3f(*rows[:3]), *rows[3:7], mi.Vector3f(*rows[7:])])


def cross_fields(function: Callable[[Tensor], list[Tensor]], rows: list[mi.Float], anchor: mi.Float) -> list[mi.Float]:
    """The rows of all the tensors that a function of C×N values returns."""

    def stacked(inputs: Tensor) -> Tensor:
        return torch.cat(function(inputs))

    def chunked(inputs: Tensor) -> Tensor:
        return stacked(inputs) if torch.is_grad_enabled() else in_chunks(stacked, inputs)

    return cross_rows(chunked, rows, anchor)


class TorchFields:
    """Every lane is computed, so `active` is of no use here."""

    def __init__(self, model: Model, anchor: mi.Float) -> None:
        self.model, self.anchor = model, anchor

    def _cross(self, function: Callable[[Tensor], list[Tensor]], rows: list[mi.Float]) -> list[mi.Float]:
        return cross_fields(function, rows, self.anchor)

    def scalars(self) -> mi.Float:
        return cross(self.model.scalars, [], self.anchor).array

    def room(self) -> mi.Float | None:
        lighting = self.model.lighting
        return cross(lighting.room_table, [], self.anchor).array if lighting.has_room else None

    def project(self, point: mi.Point3f, active: Any) -> tuple[mi.Point3f, mi.Vector3f]:
        def function(inputs: Tensor) -> list[Tensor]:
            moved, local = self.model.slide(inputs)
            return [moved, local.gradient.detach()]

        rows = self._cross(function, list(point))
        return mi.Point3f(*rows[:3]), dr.detach(mi.Vector3f(*rows[3:]))

    def surface(
        self, point: mi.Point3f, direction: mi.Vector3f, steps: int, active: Any
    ) -> tuple[mi.Point3f, mi.Vector3f, Materials]:
        def function(inputs: Tensor) -> list[Tensor]:
            found = self.model.surface(inputs[:3], inputs[3:], steps)
            return [found.position, found.normal, *found.materials]

        rows = self._cross(function, [*point, *dr.detach(direction)])
        return mi.Point3f(*rows[:3]), mi.Vector3f(*rows[3:6]), _materials(rows[6:])

    def local(self, point: mi.Point3f, active: Any) -> tuple[mi.Float, mi.Vector3f]:
        def function(inputs: Tensor) -> list[Tensor]:
            local = self.model.sdf.local(inputs)
            return [local.distance[None], local.gradient]

        rows = self._cross(function, list(point))
        return rows[0], mi.Vector3f(*rows[1:])

    def volume(
        self, point: mi.Point3f, view: mi.Vector3f | None, active: Any
    ) -> tuple[mi.Float, mi.Vector3f, mi.Float, Materials]:
        def function(inputs: Tensor) -> list[Tensor]:
            inside = inputs[:3]
            local = self.model.sdf.local(inside)
            found = self.model.shade(inside, local, None if view is None else inputs[3:])
            return [local.distance[None], local.gradient, self.model.lighting.fill_at(inside), *found.materials]

        rows = self._cross(function, [*point, *([] if view is None else dr.detach(view))])
        return rows[0], mi.Vector3f(*rows[1:4]), rows[4], _materials(rows[5:])
