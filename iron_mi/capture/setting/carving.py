"""A rough visual hull without masks.

Space is carved where it shows the colours of the pictures' borders. What that lays bare adds its own colours to the
background's, and so on until nothing changes. So a part needs no texture to be kept, only a colour of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from iron_mi.capture.geometry import pixel_index, plane_axes
from iron_mi.capture.model import Camera, Photographs, Plane

__all__ = ["Carving", "carve"]

_COARSE, _FINE = 40, 96  # cells along the longest side
_BINS = 16
_BORDER = 0.04
_ROUNDS = 20
_COMMON = 0.5  # a colour is the background's if it is this common outside the hull, relative to inside
_FLAT, _WIDE = 0.15, 0.2  # an apron's share of the height, and of the footprint
_DISSENT = 0.2  # the share of the views that may take a part of the object for background


class Carving(NamedTuple):
    cells: np.ndarray
    """N×3: the middles of the cells that are left."""
    step: float
    """Their side."""
    covered: list[np.ndarray]
    """For each picture, the pixels that they cover."""
    filled: list[np.ndarray]
    """Those of them that have the object's colours."""


class _Grid:
    def __init__(
        self, cameras: tuple[Camera, ...], low: np.ndarray, high: np.ndarray, count: int, floor: Plane | None
    ) -> None:
        self.step, self.low = float((high - low).max() / count), low
        self.shape = tuple(np.ceil((high - low) / self.step).astype(int))
        cells = low + self.step * (np.indices(self.shape).reshape(3, -1).T + 0.5)
        self.index = np.flatnonzero(cells @ floor.normal > floor.height) if floor else np.arange(len(cells))
        self.cells = cells[self.index]
        self.pixels = np.array([pixel_index(camera, self.cells) for camera in cameras])
        distances = [np.linalg.norm(camera.camera_to_world[:3, 3] - (low + high) / 2) for camera in cameras]
        self.spans = [self.step * camera.K[0, 0] / far for camera, far in zip(cameras, distances, strict=True)]

    def solid(self, filled: list[np.ndarray], points: np.ndarray, focus: np.ndarray) -> np.ndarray:
        """Which cells belong to the piece at `focus`: by the pixels that may show the object, or by its points."""
        from scipy.ndimage import binary_dilation, label, maximum_filter

        seen, against = (self.pixels >= 0).sum(0), np.zeros(len(self.cells), int)
        for mask, pixels, span in zip(filled, self.pixels, self.spans, strict=True):
            # A thin part need not pass through a cell's middle.
            against += np.append(~maximum_filter(mask, 2 * int(min(span, 99) / 3) + 1), False)[pixels]
        volume = np.zeros(self.shape, bool)
        volume.flat[self.index] = (2 * seen >= len(filled)) & (against <= _DISSENT * seen)
        at = np.floor((points - self.low) / self.step).astype(int)
        volume[tuple(at[((at >= 0) & (at < self.shape)).all(1)].T)] = True
        pieces = (label(binary_dilation(volume), np.ones((3, 3, 3)))[0] * volume).flat[self.index]
        nearness = 1 / (np.square(self.cells - focus).sum(1) + np.square(self.step * max(self.shape) / 8)) ** 2
        return (pieces > 0) & (pieces == np.bincount(pieces, nearness * (pieces > 0), 1).argmax())

    def apron(self, solid: np.ndarray, floor: Plane, points: np.ndarray) -> np.ndarray:
        """The cells of a wide, flat surround without points: a mat or a disc, which has colours of its own too."""
        axes = plane_axes(floor.normal)
        x, y, z = (np.vstack([self.cells[solid], points]) @ axes.T).T
        columns = np.unique(np.column_stack([x, z]) // (1.5 * self.step), axis=0, return_inverse=True)[1]
        own, of_points = np.split(columns, [solid.sum()])
        tops = np.zeros(columns.max() + 1)
        np.maximum.at(tops, own, y[: len(own)] - floor.height)
        flat, apron = tops < _FLAT * tops.max() + self.step, np.zeros_like(solid)  # carving adds a cell
        if flat[np.unique(own)].mean() > _WIDE and flat[of_points].sum() <= 0.1 * len(points):
            apron[solid] = flat[own]
        return apron

    def cover(self, solid: np.ndarray, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
        from scipy.ndimage import maximum_filter

        masks = []
        for shape, pixels, span in zip(shapes, self.pixels, self.spans, strict=True):
            mask = np.zeros(shape[0] * shape[1] + 1, bool)
            mask[pixels[solid]] = True
            masks.append(maximum_filter(mask[:-1].reshape(shape), 2 * int(min(span, 99) * 0.7 + 0.5) + 1))
        return masks


def carve(
    photographs: Photographs, points: np.ndarray, floor: Plane | None, focus: np.ndarray, reach: float
) -> Carving | None:
    """The object within `reach` of `focus`, which holds `points` if they touch it. None if nothing is left."""
    images = [photographs.image(index) for index in range(len(photographs.cameras))]
    colours, shapes = [_colour_bins(image) for image in images], [image.shape[:2] for image in images]

    bare = [np.zeros(shape, bool) for shape in shapes]

    def filled(covered: list[np.ndarray]) -> list[np.ndarray]:
        masks = []
        for index, image in enumerate(images):
            usable, inside = image[..., 3] >= 0, covered[index]
            if photographs.masked[index]:
                masks.append((image[..., 3] > 0.25) | ~usable)
            else:
                masks.append(_foreground(colours[index], inside & usable, [~inside & usable, bare[index]]) | ~usable)
        return masks

    grid = _Grid(photographs.cameras, focus - reach, focus + reach, _COARSE, floor)
    covered, solid = [_inner(shape) for shape in shapes], np.ones(len(grid.cells), bool)
    for _ in range(_ROUNDS):
        before, solid = solid, grid.solid(filled(covered), points, focus)
        if not solid.any():
            return None
        covered = [mask & _inner(mask.shape) for mask in grid.cover(solid, shapes)]
        if np.sum(before != solid) > 0.01 * solid.sum():
            continue
        if floor is None or not (apron := grid.apron(solid, floor, points)).any():
            break
        rest = grid.cover(solid & ~apron, shapes)
        bare, covered = [whole & ~part for whole, part in zip(covered, rest, strict=True)], rest
    cells = grid.cells[solid]
    grid = _Grid(photographs.cameras, cells.min(0) - 2 * grid.step, cells.max(0) + 2 * grid.step, _FINE, floor)
    for _ in range(2):
        masks = filled(covered)
        solid = grid.solid(masks, points, focus)
        covered = grid.cover(solid, shapes)
    masks = [mask & near for mask, near in zip(masks, covered, strict=True)]
    return Carving(grid.cells[solid], grid.step, covered, masks) if solid.any() else None


def _inner(shape: tuple[int, ...]) -> np.ndarray:
    border, mask = max(1, int(_BORDER * min(shape))), np.zeros(shape, bool)
    mask[border:-border, border:-border] = True
    return mask


def _colour_bins(image: np.ndarray) -> np.ndarray:
    """By brightness and two colour ratios, which noise leaves grey in the dark."""
    linear = image[..., :3].astype(np.float32).clip(0)
    red, green, blue = np.moveaxis(np.cbrt(linear / (np.percentile(linear[::4, ::4], 99.5) + 1e-9) + 0.002), -1, 0)
    level = (red + green + blue) / 3
    axes = level, 0.53 + (red - green) / (level + 0.2), 0.53 + (blue - green) / (level + 0.2)
    return np.ravel_multi_index([(axis * _BINS).astype(int) for axis in axes], (_BINS,) * 3, mode="clip")


def _foreground(bins: np.ndarray, covered: np.ndarray, backgrounds: list[np.ndarray]) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    def density(region: np.ndarray) -> np.ndarray:
        counts = np.bincount(bins[region], minlength=_BINS**3).reshape((_BINS,) * 3)
        return gaussian_filter(counts / max(counts.sum(), 1), 0.4).ravel()

    return (np.max([density(region) for region in backgrounds], axis=0) <= _COMMON * density(covered))[bins]
