"""Undo lens distortion."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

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
    """Catmull-Rom resampling as a sparse matrix: built once for a lens, then quick for each photograph."""

    def __init__(self, grid: np.ndarray, width: int, height: int) -> None:
        from scipy.interpolate import RectBivariateSpline
        from scipy.sparse import csr_array

        knots = np.linspace(0, height, _GRID), np.linspace(0, width, _GRID)
        centres = np.arange(height) + 0.5, np.arange(width) + 0.5
        x, y = (RectBivariateSpline(*knots, grid[..., axis])(*centres).ravel() for axis in (0, 1))
        self._outside = ~((x >= 0) & (x <= width) & (y >= 0) & (y <= height))
        (columns, across), (rows, down) = _taps(x, width), _taps(y, height)
        self._matrix = csr_array(
            (
                (down[:, :, None] * across[:, None, :]).ravel(),
                (rows[:, :, None] * width + columns[:, None, :]).ravel(),
                np.arange(x.size + 1) * 16,
            ),
            shape=(x.size, x.size),
        )

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        """Resample H×W×4. What the photograph did not record is left out, as is what borders on such pixels."""
        result = np.maximum(self._matrix @ pixels.reshape(-1, 4), 0)
        result[:, 3] = np.minimum(result[:, 3].round(3), 1)
        result[self._outside] = LEFT_OUT
        if (unused := pixels[..., 3].ravel() < 0).any():
            # `abs` of a sparse matrix rearranges it in place, under the other threads.
            matrix = self._matrix
            reach = type(matrix)((np.abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)
            result[reach @ unused.astype(np.float32) > 1e-3] = LEFT_OUT
        return result.reshape(pixels.shape)


def _taps(position: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.clip(np.nan_to_num(position) - 0.5, 0, size - 1)
    first = index.astype(np.int32)
    t = (index - first).astype(np.float32)
    weights = [((2 - t) * t - 1) * t, (3 * t - 5) * t * t + 2, ((4 - 3 * t) * t + 1) * t, (t - 1) * t * t]
    return np.clip(first[:, None] + np.arange(-1, 3, dtype=np.int32), 0, size - 1), np.stack(weights, 1) / 2
