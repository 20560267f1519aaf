"""A coarse visual hull by voting, in the input's frame. It is quick enough to try many sets of masks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import label, maximum_filter, minimum_filter
from scipy.spatial import KDTree

from iron_mi.capture.bounds import smallest_sphere
from iron_mi.capture.geometry import pixel_index
from iron_mi.capture.model import Camera, Plane

MIN_SEEING = 0.4
"""The share of the views that must see a voxel."""
SKIRT, SURE_LOGIT = 0.15, 1.5
"""Of a solid's height, the part that may be a skirt; and the logit from which a mask is sure of a pixel."""


class Sphere(NamedTuple):
    centre: np.ndarray
    radius: float

    @classmethod
    def round(cls, points: np.ndarray) -> Sphere:
        return cls(*smallest_sphere(lambda centre: points - centre, (points.min(0) + points.max(0)) / 2))

    def grown(self, factor: float) -> Sphere:
        return self._replace(radius=factor * self.radius)


def _splat(camera: Camera, pixels: np.ndarray, span: float) -> np.ndarray:
    """The picture of voxels that lie at some flat `pixels` and are `span` pixels wide."""
    hit = np.zeros(camera.height * camera.width + 1, bool)
    hit[pixels] = True
    reach = int(min(span, 99) / 2 + 0.5)
    closed = maximum_filter(hit[:-1].reshape(camera.height, -1), 2 * reach + 3)
    return minimum_filter(closed, 3)


def _span(camera: Camera, point: np.ndarray, spacing: float) -> float:
    return float(spacing * camera.K[0, 0] / np.linalg.norm(camera.camera_to_world[:3, 3] - point))


class Body(NamedTuple):
    points: np.ndarray
    """N×3: the middles of its voxels."""
    spacing: float

    def footprint(self, camera: Camera) -> np.ndarray:
        """The pixels that it covers."""
        return _splat(camera, pixel_index(camera, self.points), _span(camera, self.points[0], self.spacing))


class Voxels:
    def __init__(
        self, cameras: Sequence[Camera], recorded: Sequence[np.ndarray], region: Sphere, floor: Plane | None, cells: int
    ) -> None:
        """Those of a lattice with `cells` a side that lie within `region`, above `floor`, and in enough pictures.

        `recorded` marks the pixels of each picture that show anything.
        """
        self.cameras, self.floor = cameras, floor
        self.cells, self.centre, self.spacing = cells, region.centre, 2 * region.radius / cells
        offsets = (np.indices([cells] * 3).reshape(3, -1).T + 0.5) * self.spacing - region.radius
        kept = np.linalg.norm(offsets, axis=1) < region.radius
        if floor is not None:
            kept &= (region.centre + offsets) @ floor.normal > floor.height
        pixels = np.array([pixel_index(camera, region.centre + offsets[kept]) for camera in cameras])
        for row, usable in zip(pixels, recorded, strict=True):
            row[~usable.ravel()[row]] = -1
        seen = (pixels >= 0).mean(0) >= MIN_SEEING
        self.index, self.pixels = np.flatnonzero(kept)[seen], pixels[:, seen]
        self.points, self.seen = region.centre + offsets[self.index], (self.pixels >= 0).sum(0)

    def widened(self, masks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """By half a voxel, so that a wire which passes between their middles still counts."""
        reaches = (int(_span(camera, self.centre, self.spacing) / 2 + 1) for camera in self.cameras)
        return [maximum_filter(mask, 2 * reach + 1) for mask, reach in zip(masks, reaches, strict=True)]

    def _held(self, masks: Sequence[np.ndarray], dissent: float) -> np.ndarray:
        missed = np.zeros(len(self.index), np.float32)
        for mask, pixels in zip(masks, self.pixels, strict=True):
            missed += np.append(np.float32(1) - mask, np.float32(0))[pixels]
        return missed <= dissent * self.seen

    def _skirt(self, solid: np.ndarray) -> np.ndarray:
        """Its low voxels that lie under no others."""
        skirt = np.zeros_like(solid)
        if self.floor is not None:
            heights = self.points[solid] @ self.floor.normal - self.floor.height
            flat, low = self.points[solid] - np.outer(heights, self.floor.normal), heights < SKIRT * heights.max()
            low[low] = KDTree(flat[~low]).query(flat[low])[0] > 1.5 * self.spacing
            skirt[solid] = low
        return skirt

    def vote(
        self, masks: Sequence[np.ndarray], dissent: float, sure: Sequence[np.ndarray] | None = None
    ) -> Body | None:
        """The largest piece that at most the share `dissent` of the masks that see it miss. A mask may be soft.

        Masks that leak onto the support agree there, as on a flat foot. So a skirt needs the votes of `sure` ones.
        """
        if not (solid := self._held(masks, dissent)).any():
            return None
        volume = np.zeros([self.cells] * 3, bool)
        volume.flat[self.index[solid]] = True
        pieces = label(volume, np.ones((3, 3, 3)))[0].flat[self.index]
        solid = pieces == np.bincount(pieces[solid]).argmax()
        if sure is not None:
            solid &= ~self._skirt(solid) | self._held(sure, dissent)
        return Body(self.points[solid], self.spacing)
