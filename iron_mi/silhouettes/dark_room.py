"""Silhouettes from what is brighter than a dark, plain background."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter
from torch.nn.functional import avg_pool2d

from iron_mi.capture.model import Photographs
from iron_mi.capture.threads import in_threads
from iron_mi.silhouettes.model import Silhouette

BORDER = 0.08
"""The share of a picture's side, along its border, that is taken to be mostly background."""
SMOOTHING = 5
"""Averaging this many pixels each way finds black parts that single pixels lose in the noise."""
DEVIATIONS = 5
"""Of the noise, for a pixel to count as lit: hardly one in a picture passes by chance."""
HIGHLIGHT_QUANTILE = 0.99
"""Brighter pixels are capped when the object's brightness is measured, or highlights would decide it."""
MIN_MARGIN = 2e-4
"""Of the object's brightness: under one step of an 8-bit file, for pictures without noise."""
MAX_BACKGROUND = 0.1
"""Of the object's brightness. Against anything brighter, the object's shaded side does not stand out."""
HALO, HALO_WIDTH = 0.004, 17
"""Glare and JPEG's ringing spill about this share of a bright edge's light into a square this wide."""
NOISE_VIEWS = 16
"""Noise belongs to the camera, so a few views measure it, even if the object crosses the border of some."""
INLIER_QUANTILE, INLIER_FACTOR = 0.7, 3
"""A border pixel is background if its residual is within this factor of this quantile. The object may cross there."""
RIM_WIDTH = 5
"""The square of pixels over which a lens spreads an edge."""


class Backdrop(NamedTuple):
    """One picture's smooth background, and how far single and averaged pixels deviate from it."""

    coefficients: np.ndarray
    noise: float
    """Of single pixels, round their neighbours."""
    smooth_noise: float


class _Grey:
    def __init__(self, image: np.ndarray) -> None:
        # torch widens half floats many times faster than NumPy does.
        planes = torch.tensor([[1 / 3, 1 / 3, 1 / 3, 0], [0, 0, 0, 1]]) @ torch.from_numpy(image).float().view(-1, 4).T
        self.values, self.recorded = (
            planes[0].view(image.shape[:2]).numpy(),
            (planes[1] >= 0).view(image.shape[:2]).numpy(),
        )
        self.blocks = avg_pool2d(torch.from_numpy(self.values)[None], SMOOTHING)[0].numpy()
        height, width = self.values.shape
        self.x, self.y = (
            np.linspace(-1, 1, width, dtype=np.float32)[None],
            np.linspace(-1, 1, height, dtype=np.float32)[:, None],
        )
        self.centres = tuple(slice(SMOOTHING // 2, SMOOTHING * n, SMOOTHING) for n in self.blocks.shape)


def _terms(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    return [np.ones_like(x), x, y, x * x, x * y, y * y]


def _quadratic(coefficients: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    a, b, c, d, e, f = coefficients.astype(np.float32)
    return (a + y * (c + f * y)) + x * (b + d * x + e * y)


def _deviation(residuals: np.ndarray) -> float:
    """From the upper tail, since noise near black is clipped and quantised."""
    middle, high = np.quantile(residuals, [0.5, 0.977])  # two deviations apart
    return float(high - middle) / 2


def _fit_backdrop(grey: _Grey) -> Backdrop:
    """A quadratic through the border's recorded pixels, without the outliers."""
    x, y = (axis[grey.centres] for axis in np.broadcast_arrays(grey.x, grey.y))
    band = (np.maximum(abs(x), abs(y)) > 1 - 2 * BORDER) & grey.recorded[grey.centres]
    if not band.any():
        return Backdrop(np.zeros(6), 0.0, 0.0)
    raw, smooth = grey.values[grey.centres][band], grey.blocks[band]
    terms, residuals = np.stack(_terms(x[band], y[band]), 1).astype(float), smooth - np.median(smooth)
    for _ in range(3):
        inlier = abs(residuals) <= INLIER_FACTOR * np.quantile(abs(residuals), INLIER_QUANTILE) + 1e-7
        coefficients = np.linalg.lstsq(terms[inlier].T @ terms[inlier], smooth[inlier] @ terms[inlier], rcond=1e-8)[0]
        residuals = smooth - terms @ coefficients
    return Backdrop(coefficients, _deviation(raw - smooth), _deviation(residuals))


def _window(lit: np.ndarray) -> tuple[slice, ...]:
    """The pixels round the blocks that are lit."""
    spans = (np.flatnonzero(lit.any(axis)) for axis in (1, 0))
    return tuple(slice(max(span[0] - 3, 0) * SMOOTHING, (span[-1] + 4) * SMOOTHING) for span in spans)


def _lit_silhouette(grey: _Grey, backdrop: Backdrop, margin: float) -> Silhouette:
    """What is brighter than the background by more than its noise and `margin`."""
    silhouette = Silhouette((~grey.recorded).astype(np.float32), np.zeros_like(grey.recorded))
    faintest = DEVIATIONS * backdrop.smooth_noise + margin
    behind = _quadratic(backdrop.coefficients, grey.x[:, grey.centres[1]], grey.y[grey.centres[0]])
    if not (lit := grey.blocks - behind > faintest).any():
        return silhouette
    window = _window(lit)
    above = grey.values[window] - _quadratic(backdrop.coefficients, grey.x[:, window[1]], grey.y[window[0]])
    smooth = uniform_filter(above, SMOOTHING)
    lit = above > DEVIATIONS * np.hypot(backdrop.noise, backdrop.smooth_noise) + margin
    faint = minimum_filter(smooth > faintest, SMOOTHING) & ~lit
    # The lens spreads an edge over a few pixels, each about as bright, beside its inner neighbour, as it is covered.
    rim = lit & ~minimum_filter(lit | faint, RIM_WIDTH)
    coverage = (lit | faint).astype(np.float32)
    coverage[rim] = above[rim] / maximum_filter(above, 3)[rim]
    silhouette.coverage[window] = np.maximum(silhouette.coverage[window], coverage)
    silhouette.certain[window] = (
        np.where(faint, smooth, above) > HALO * maximum_filter(above, HALO_WIDTH)
    ) & grey.recorded[window]
    return silhouette


def object_brightness(photographs: Photographs, views: Sequence[int]) -> float:
    """The mean of the pixels weighted by themselves, so that a dark or masked background does not count."""
    sparse = (photographs.image(index)[::8, ::8].astype(np.float32).clip(0) for index in views)
    grey = np.concatenate([(image[..., :3].mean(-1) * image[..., 3]).ravel() for image in sparse])
    grey = grey.clip(0, np.quantile(grey[grey > 0], HIGHLIGHT_QUANTILE))
    return float(np.square(grey).sum() / grey.sum())


class DarkRoom:
    def __init__(
        self, photographs: Photographs, views: Sequence[int], brightness: float, is_dark: bool | None = None
    ) -> None:
        """Whole photographs show whether the room is dark. Windows of them must be told."""
        self.photographs, self.brightness = photographs, brightness
        bare = [index for index in views if not photographs.masked[index]]
        backdrops = in_threads(
            lambda index: _fit_backdrop(_Grey(photographs.image(index))), bare[:: len(bare) // NOISE_VIEWS + 1]
        )
        level, self.noise, self.smooth_noise = np.median(
            [(r.coefficients[0], *r[1:]) for r in backdrops] or [(0, 0, 0)], 0
        ).tolist()
        """`noise` is the standard deviation of a dark pixel, linear."""
        seems_dark = level + DEVIATIONS * self.smooth_noise < MAX_BACKGROUND * brightness
        self.is_dark = seems_dark if is_dark is None else is_dark

    def silhouette(self, index: int) -> Silhouette | None:
        """From the photograph's mask if it has one. None if it has none and the room is not dark."""
        image = self.photographs.image(index)
        if self.photographs.masked[index]:
            mask = image[..., 3].astype(np.float32)
            return Silhouette(np.where(mask < 0, 1, mask), mask >= 0)
        if not self.is_dark:
            return None
        grey = _Grey(image)
        backdrop = Backdrop(_fit_backdrop(grey).coefficients, self.noise, self.smooth_noise)
        return _lit_silhouette(grey, backdrop, MIN_MARGIN * self.brightness)
