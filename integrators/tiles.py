"""Square lattices of camera rays from any number of views: what the integrators render."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

EYE, TO_RAY, TO_PIXEL, BODY, ROWS = 0, 3, 12, 21, 30
"""Where each part starts in a camera's row of the table."""


def camera_table(intrinsics: Tensor, rotation: Tensor, eye: Tensor, body: Tensor | None = None) -> Tensor:
    """30×V from V×3×3 intrinsics and camera-to-world rotations and V×3 positions.

    `body` turns the flash's offset into camera axes, for pictures that were rotated after the shot.
    """
    to_ray, to_pixel = rotation @ intrinsics.inverse(), intrinsics @ rotation.mT
    mount = rotation if body is None else rotation @ body
    return torch.cat([eye, to_ray.flatten(1), to_pixel.flatten(1), mount.flatten(1)], 1).T


def take(array: Any, index: mi.UInt32, active: mi.Bool | bool = True) -> Any:
    """A gather whose derivative does not compile the array's size into a kernel, as the default's does."""
    return dr.gather(type(array), array, index, active, mode=dr.ReduceMode.Direct)


def where(mask: mi.Bool) -> mi.UInt32 | None:
    """The lanes where `mask` holds, or None for none."""
    lanes = dr.compress(mask)
    return lanes if dr.width(lanes) else None


@dataclass
class Tiles:
    """Sample i lies in tile i // side², at column i % side."""

    cameras: mi.Float
    """`camera_table`, flattened."""
    view: mi.UInt32
    corner: mi.Point2f
    """Each tile's top left corner, in pixels."""
    side: int
    spacing: float
    """Pixels between samples."""

    @property
    def size(self) -> int:
        return dr.width(self.view) * self.side**2

    def locate(self, sample: mi.UInt32) -> tuple[mi.UInt32, mi.Point2i]:
        """A sample's tile, and its column and row."""
        tile, row = sample // self.side**2, sample // self.side
        return tile, mi.Point2i(mi.Int32(sample - row * self.side), mi.Int32(row - tile * self.side))

    def sample_at(self, tile: mi.UInt32, cell: mi.Point2i) -> tuple[mi.UInt32, mi.Bool]:
        """The inverse of `locate`, and whether the cell is inside the tile."""
        inside = dr.all((cell >= 0) & (cell < self.side))
        return (tile * self.side + mi.UInt32(cell.y)) * self.side + mi.UInt32(cell.x), inside

    def _vectors(self, start: int, count: int, tile: mi.UInt32) -> list[mi.Vector3f]:
        view = take(self.view, tile)
        views = dr.opaque(mi.UInt32, dr.width(self.cameras) // ROWS)
        rows = [
            dr.gather(mi.Float, self.cameras, view + row * views, mode=dr.ReduceMode.Local)
            for row in range(start, start + 3 * count)
        ]
        return [mi.Vector3f(*rows[i : i + 3]) for i in range(0, len(rows), 3)]

    def _apply(self, start: int, tile: mi.UInt32, vector: mi.Vector3f) -> mi.Vector3f:
        return mi.Vector3f(*(dr.dot(row, vector) for row in self._vectors(start, 3, tile)))

    def eye(self, tile: mi.UInt32) -> mi.Point3f:
        return mi.Point3f(self._vectors(EYE, 1, tile)[0])

    def flash(self, tile: mi.UInt32, offset: mi.Vector3f) -> mi.Point3f:
        """Where the flash is, for an offset from the lens in the camera body's axes."""
        with dr.suspend_grad():
            mount = self._vectors(BODY, 3, tile)
        return self.eye(tile) + mi.Vector3f(*(dr.dot(row, offset) for row in mount))

    def ray(self, tile: mi.UInt32, position: mi.Point2f) -> mi.Ray3f:
        """The ray through a position in the tile, which counts samples from its corner."""
        pixel = take(self.corner, tile) + position * self.spacing
        return mi.Ray3f(self.eye(tile), dr.normalize(self._apply(TO_RAY, tile, mi.Vector3f(*pixel, 1))))

    def project(self, tile: mi.UInt32, point: mi.Point3f) -> mi.Point2f:
        """The inverse of `ray`."""
        image = self._apply(TO_PIXEL, tile, point - self.eye(tile))
        return (mi.Point2f(image.x, image.y) / image.z - take(self.corner, tile)) / self.spacing

    def outline_normal(self, tile: mi.UInt32, normal: mi.Normal3f) -> mi.Vector2f:
        """The image-space normal of the line that a plane through the eye projects to."""
        rows = self._vectors(TO_RAY, 3, tile)
        line = rows[0] * normal.x + rows[1] * normal.y + rows[2] * normal.z
        return dr.normalize(mi.Vector2f(line.x, line.y))

    def footprint(self, tile: mi.UInt32, distance: mi.Float) -> mi.Float:
        """The world-space width of one sample at some distance."""
        across = mi.Vector3f(*(row.x for row in self._vectors(TO_RAY, 3, tile)))
        return dr.detach(dr.norm(across) * distance * self.spacing)

    def random(self, sample: mi.UInt32, seed: int) -> tuple[Any, mi.Point2u]:
        """A generator for each sample, and its place in the whole image, on which alone it depends."""
        tile, cell = self.locate(sample)
        place = mi.Point2u(mi.Point2i(dr.round(take(self.corner, tile) / self.spacing)) + cell + 1000)
        stream = take(self.view, tile) + (dr.opaque(mi.UInt32, seed & 0xFFFFF) << 12)
        state, sequence = mi.sample_tea_32(place.x + (place.y << 16), stream)
        return mi.PCG32(initstate=mi.UInt64(state), initseq=mi.UInt64(sequence)), place
