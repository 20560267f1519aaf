"""The room as an emitter: an environment map that a replayed step can read, sample and differentiate."""

from __future__ import annotations

from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from iron_mi.fields.room import CELLS, COLUMNS, DRAWS, ROWS, direction_of, place_of


def turned(direction: mi.Vector3f, turn: mi.Vector3f) -> mi.Vector3f:
    """By the rotation whose unit quaternion has the imaginary part `turn`."""
    across = 2 * dr.cross(turn, direction)
    return direction + dr.safe_sqrt(1 - dr.squared_norm(turn)) * across + dr.cross(turn, across)


class Room(NamedTuple):
    """Its radiance is per unit of the flash's intensity in the unit frame."""

    table: mi.Float
    """As `sampling_table` makes it."""
    to_unit: mi.Transform4f
    turn: mi.Vector3f
    """For each lane, from the unit frame to the room's."""

    def _place(self, direction: mi.Vector3f) -> tuple[mi.Float, mi.Float]:
        with dr.suspend_grad():
            return place_of(*turned(dr.normalize(self.to_unit @ mi.Vector3f(direction)), self.turn))

    def _cell(self, column: mi.Float, row: mi.Float, active: mi.Bool) -> mi.Vector4f:
        index = dr.clip(mi.Int32(row), 0, ROWS - 1) * COLUMNS + (mi.Int32(column + COLUMNS) & COLUMNS - 1)
        return dr.gather(mi.Vector4f, self.table, mi.UInt32(index), active, mode=dr.ReduceMode.Expand)

    def radiance(self, direction: mi.Vector3f, active: mi.Bool) -> mi.Color3f:
        """Bilinear."""
        column, row = (place - 0.5 for place in self._place(direction))
        left, top = dr.floor(column), dr.floor(row)
        lines = (dr.lerp(*(self._cell(left + i, top + j, active) for i in (0, 1)), column - left) for j in (0, 1))
        return mi.Color3f(dr.lerp(*lines, row - top).xyz)

    def density(self, direction: mi.Vector3f, active: mi.Bool) -> mi.Float:
        """Of `sample`, over solid angle."""
        column, row = self._place(direction)
        ring = dr.maximum(dr.sin(row * (dr.pi / ROWS)), 1e-6)
        return dr.detach(self._cell(column, row, active).w) * (CELLS / (2 * dr.pi**2)) / ring

    def sample(self, sample1: mi.Float, sample2: mi.Point2f) -> mi.Vector3f:
        with dr.suspend_grad():
            draw = dr.minimum(mi.UInt32(sample1 * DRAWS), DRAWS - 1)
            cell = mi.UInt32(dr.gather(mi.Float, self.table, 4 * CELLS + draw))
            direction = mi.Vector3f(*direction_of(cell % COLUMNS + sample2.x, cell // COLUMNS + sample2.y))
            return dr.normalize(self.to_unit.inverse() @ turned(direction, -self.turn))
