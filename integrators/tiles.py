"""Square lattices of camera rays from any number of views: what the integrators render."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

EYE, TO_RAY, TO_PIXEL, BODY, LIGHTS, VECTORS = 0, 1, 4, 7, 10, 12
"""Where each part starts in a camera's row of the table, which has vectors of four floats."""
CAMERAS_AT_ONCE = 256
"""The table grows by this many, since its size enters the kernels that differentiate it."""
NO_LANE = 0xFFFFFFFF
RUN, SHARES = 16, 16
"""A CPU computes runs of lanes, and gives each thread a share of the array. Chosen lanes are dealt out to match."""


def camera_table(
    intrinsics: Tensor, rotation: Tensor, eye: Tensor, body: Tensor | None = None, lights: Tensor | None = None
) -> Tensor:
    """A row for each of V×3×3 intrinsics and camera-to-world rotations and V×3 positions.

    `body` turns the flash's offset into camera axes, for pictures that were rotated after the shot. `lights` is V×5,
    as in `ViewLights`; by default the flash fires and the room stands still.
    """
    to_ray, to_pixel = rotation @ intrinsics.inverse(), intrinsics @ rotation.mT
    mount = rotation if body is None else rotation @ body
    lights = eye.new_tensor([1, 0, 0, 0, 0]).expand(len(eye), 5) if lights is None else lights
    vectors = torch.cat([eye[:, None], to_ray, to_pixel, mount, lights[:, None, [0, 4, 4]], lights[:, None, 1:4]], 1)
    return torch.nn.functional.pad(vectors, (0, 1, 0, 0, 0, -len(eye) % CAMERAS_AT_ONCE))


def take(array: Any, index: mi.UInt32, active: mi.Bool | bool = True) -> Any:
    """A gather whose derivative does not compile the array's size into a kernel, as the default's does."""
    return dr.gather(type(array), array, index, active, mode=dr.ReduceMode.Direct)


class ViewLights(NamedTuple):
    """What lights the object in each lane's view."""

    fired: mi.Float
    """Whether the flash did, as 1 or 0."""
    turn: mi.Vector3f
    """The room's, as the axis times the sine of half the angle."""
    placing: mi.UInt32
    """Which support the object lies on."""


class Lanes(NamedTuple):
    """Some lanes of an array, with idle ones among them."""

    index: mi.UInt32
    active: mi.Bool
    in_place: bool = False

    def of(self, array: Any) -> Any:
        return array if self.in_place else take(array, self.index)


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
    fixed: bool = False
    """Whether every array must have a size that is known beforehand, so that the rendering can be replayed."""
    clip: tuple[float, float] = (0.0, math.inf)
    """The nearest and the farthest that is seen, along the camera's axis."""

    @property
    def size(self) -> int:
        return dr.width(self.view) * self.side**2

    def select(self, mask: mi.Bool, share: float | None = None) -> Lanes | None:
        """The lanes where `mask` holds, or None for none.

        Fixed tiles keep them in place, or pack them into a `share` of the lanes and drop any that do not fit.
        """
        if not self.fixed:
            index = dr.compress(mask)
            return Lanes(index, mi.Bool(True)) if dr.width(index) else None
        lane = dr.arange(mi.UInt32, dr.width(mask))
        if share is None:
            return Lanes(lane, mask, in_place=True)
        runs = math.ceil(share * dr.width(mask) / (RUN * SHARES))
        dr.schedule(mask)
        rank = dr.prefix_sum(mi.UInt32(mask))
        run, index = rank // RUN, dr.full(mi.UInt32, NO_LANE, runs * RUN * SHARES)
        slot = (run % SHARES * runs + run // SHARES) * RUN + rank % RUN
        dr.scatter(index, lane, slot, mask & (rank < dr.width(index)))
        dr.eval(index)
        return Lanes(dr.select(index != NO_LANE, index, 0), index != NO_LANE)

    def locate(self, sample: mi.UInt32) -> tuple[mi.UInt32, mi.Point2i]:
        """A sample's tile, and its column and row."""
        tile, row = sample // self.side**2, sample // self.side
        return tile, mi.Point2i(mi.Int32(sample - row * self.side), mi.Int32(row - tile * self.side))

    def sample_at(self, tile: mi.UInt32, cell: mi.Point2i) -> tuple[mi.UInt32, mi.Bool]:
        """The inverse of `locate`, and whether the cell is inside the tile."""
        inside = dr.all((cell >= 0) & (cell < self.side))
        return (tile * self.side + mi.UInt32(cell.y)) * self.side + mi.UInt32(cell.x), inside

    def _vectors(self, start: int, count: int, tile: mi.UInt32) -> list[mi.Vector3f]:
        first = take(self.view, tile) * VECTORS + start
        rows = (dr.gather(mi.Vector4f, self.cameras, first + i, mode=dr.ReduceMode.Expand) for i in range(count))
        return [mi.Vector3f(row.xyz) for row in rows]

    def _apply(self, start: int, tile: mi.UInt32, vector: mi.Vector3f) -> mi.Vector3f:
        return mi.Vector3f(*(dr.dot(row, vector) for row in self._vectors(start, 3, tile)))

    def eye(self, tile: mi.UInt32) -> mi.Point3f:
        return mi.Point3f(self._vectors(EYE, 1, tile)[0])

    def flash(self, tile: mi.UInt32, offset: mi.Vector3f) -> mi.Point3f:
        """Where the flash is, for an offset from the lens in the camera body's axes."""
        with dr.suspend_grad():
            mount = self._vectors(BODY, 3, tile)
        return self.eye(tile) + mi.Vector3f(*(dr.dot(row, offset) for row in mount))

    def lights(self, tile: mi.UInt32) -> ViewLights:
        with dr.suspend_grad():
            flags, turn = self._vectors(LIGHTS, 2, tile)
        return ViewLights(flags.x, turn, mi.UInt32(flags.y))

    def _ahead(self, tile: mi.UInt32, position: mi.Point2f) -> mi.Vector3f:
        pixel = take(self.corner, tile) + position * self.spacing
        return self._apply(TO_RAY, tile, mi.Vector3f(*pixel, 1))

    def ray(self, tile: mi.UInt32, position: mi.Point2f) -> mi.Ray3f:
        """The ray through a position in the tile, which counts samples from its corner."""
        return mi.Ray3f(self.eye(tile), dr.normalize(self._ahead(tile, position)))

    def span(self, tile: mi.UInt32, position: mi.Point2f) -> tuple[mi.Float, mi.Float]:
        """The part of that ray that is seen."""
        if self.clip == (0, math.inf):
            return mi.Float(0), mi.Float(dr.largest(mi.Float))
        stretch = dr.detach(dr.norm(self._ahead(tile, position)))
        return self.clip[0] * stretch, dr.minimum(self.clip[1] * stretch, dr.largest(mi.Float))

    def project(self, tile: mi.UInt32, point: mi.Point3f) -> mi.Point2f:
        """The inverse of `ray`."""
        image = self._apply(TO_PIXEL, tile, point - self.eye(tile))
        return (mi.Point2f(image.x, image.y) / image.z - take(self.corner, tile)) / self.spacing

    def silhouette_normal(self, tile: mi.UInt32, normal: mi.Normal3f) -> mi.Vector2f:
        """The image-space normal of the line that a plane through the eye projects to."""
        rows = self._vectors(TO_RAY, 3, tile)
        line = rows[0] * normal.x + rows[1] * normal.y + rows[2] * normal.z
        return dr.normalize(mi.Vector2f(line.x, line.y))

    def footprint(self, tile: mi.UInt32, distance: mi.Float) -> mi.Float:
        """The world-space width of one sample at some distance."""
        across = mi.Vector3f(*(row.x for row in self._vectors(TO_RAY, 3, tile)))
        return dr.detach(dr.norm(across) * distance * self.spacing)

    def random(self, sample: mi.UInt32, seed: mi.UInt32) -> tuple[Any, mi.Point2u]:
        """A generator for each sample, and its place in the whole image, on which alone it depends."""
        tile, cell = self.locate(sample)
        place = mi.Point2u(mi.Point2i(dr.round(take(self.corner, tile) / self.spacing)) + cell + 1000)
        stream = take(self.view, tile) + (seed << 12)
        state, sequence = mi.sample_tea_32(place.x + (place.y << 16), stream)
        return mi.PCG32(initstate=mi.UInt64(state), initseq=mi.UInt64(sequence)), place
