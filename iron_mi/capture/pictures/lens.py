"""Undo lens distortion."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from iron_mi.capture.model import Camera, Lens
from iron_mi.capture.pictures.distortion import distort
from iron_mi.errors import InputError

__all__ = ["LEFT_OUT", "Undistortion", "distorted_grids", "ideal_positions"]

LEFT_OUT = (0, 0, 0, -1)
"""A pixel that takes no part in the fit."""
_GRID = 33  # distortion is smooth: a spline through this many points a side is within 0.01 px


def distorted_grids(source: Path, lenses: Sequence[tuple[Lens, Camera]]) -> list[np.ndarray]:
    """Where a regular grid over each ideal picture lies in the photograph, in pixels."""
    grids = []
    for lens, camera in lenses:
        x, y = np.meshgrid(np.linspace(0, camera.width, _GRID), np.linspace(0, camera.height, _GRID))
        focal, principal = camera.K.diagonal()[:2], camera.K[:2, 2]
        points = distort(lens, (np.column_stack([x.ravel(), y.ravel()]) - principal) / focal)
        if not (np.abs(points) < 1e6).all():
            cause = f"the {lens.model} distortion is not defined over the whole picture"
            raise InputError(source, cause, "Solve the cameras again with a simpler lens model.")
        grids.append(points.reshape(_GRID, _GRID, 2) * focal + principal)
    return grids


def ideal_positions(grid: np.ndarray, width: int, height: int) -> np.ndarray:
    """2×H×W: the row and column of the ideal picture that each pixel of the photograph shows; −1 beyond it."""
    from scipy.interpolate import LinearNDInterpolator

    rows, columns = np.meshgrid(np.linspace(0, height, _GRID), np.linspace(0, width, _GRID), indexing="ij")
    inverse = LinearNDInterpolator(grid.reshape(-1, 2), np.column_stack([rows.ravel(), columns.ravel()]) - 0.5, -1)
    return np.moveaxis(inverse(*np.indices((height, width))[::-1] + 0.5), -1, 0)


class Undistortion:
    """Catmull-Rom resampling. One sparse matrix filters along a row, and serves each of a pixel's four rows."""

    def __init__(self, grid: np.ndarray, width: int, height: int, source: tuple[int, int] | None = None) -> None:
        """To an ideal picture of this size, from a photograph of the size `source` if that is another."""
        from scipy.interpolate import make_interp_spline
        from scipy.sparse import csr_array

        self._shape, (source_width, source_height) = (height, width), source or (width, height)
        knots = np.linspace(0, height, _GRID), np.linspace(0, width, _GRID)
        centres = np.arange(height) + 0.5, np.arange(width) + 0.5
        # A tensor-product spline is a product of matrices, which is far quicker than evaluating it point by point.
        down, across = (make_interp_spline(k, np.eye(_GRID))(c) for k, c in zip(knots, centres, strict=True))
        x, y = ((down @ grid[..., axis] @ across.T).ravel() for axis in (0, 1))
        self._outside = ~((x >= 0) & (x <= source_width) & (y >= 0) & (y <= source_height))
        (column, across), (row, self._down) = _taps(x, source_width), _taps(y, source_height)
        self._stride = source_width + 3
        self._first = row * np.int32(self._stride) + column
        """Each pixel's upper left tap, in the padded photograph."""
        columns = np.stack([self._first + np.int32(tap) for tap in range(4)], 1).ravel()
        starts = np.arange(0, 4 * x.size + 1, 4, dtype=np.int32)
        shape = x.size, source_height * self._stride
        self._matrix = csr_array((np.stack(across, 1).ravel(), columns, starts), shape=shape)

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        """Resample H×W×4. What the photograph did not record is left out, as is what borders on such pixels."""
        result = self._filter(self._matrix, self._down, pixels)
        np.maximum(result, 0, out=result)
        result[:, 3] = np.minimum(result[:, 3].round(3), 1)
        result[self._outside] = LEFT_OUT
        if (unused := pixels[..., 3:] < 0).any():
            # `abs` of a sparse matrix rearranges it in place, under the other threads.
            matrix = self._matrix
            reach = type(matrix)((np.abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)
            result[self._filter(reach, [*map(np.abs, self._down)], unused.astype(np.float32))[:, 0] > 1e-3] = LEFT_OUT
        return result.reshape(*self._shape, 4)

    def flags(self, flags: np.ndarray) -> np.ndarray:
        """The union of H×W bits over the four taps whose weights are positive."""
        padded = np.pad(flags, ((1, 2), (1, 2)), "edge").ravel()
        pairs = padded[1:-1] | padded[2:]
        return (pairs[self._stride : -self._stride] | pairs[2 * self._stride :])[self._first].reshape(self._shape)

    def _filter(self, matrix: Any, down: Sequence[np.ndarray], pixels: np.ndarray) -> np.ndarray:
        padded = np.pad(pixels, ((1, 2), (1, 2), (0, 0)), "edge").reshape(-1, pixels.shape[2])
        total = np.zeros((matrix.shape[0], pixels.shape[2]), np.float32)
        for tap, weights in enumerate(down):
            row = matrix @ padded[tap * self._stride :][: matrix.shape[1]]
            total += np.multiply(row, weights[:, None], out=row)
        return total


def _taps(position: np.ndarray, size: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The second of four, and the weights of all."""
    index = np.clip(position - 0.5, 0, size - 1)
    first = index.astype(np.int32)
    t = (index - first).astype(np.float32)
    return first, [
        ((1 - t / 2) * t - 0.5) * t,
        (1.5 * t - 2.5) * t * t + 1,
        ((2 - 1.5 * t) * t + 0.5) * t,
        (t - 1) * t * t / 2,
    ]
