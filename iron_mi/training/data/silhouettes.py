"""Where each photograph shows the object: from its mask, or from what stands out of a dark, plain room."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter
from torch.nn.functional import avg_pool2d

from iron_mi.capture.model import Photographs
from iron_mi.capture.threads import in_threads
from iron_mi.training.tuning import first_shape as tuning


class Outline(NamedTuple):
    coverage: np.ndarray
    """H×W, the share of each pixel that the object may cover."""
    certain: np.ndarray
    """Where that cannot be a halo."""


class Backdrop(NamedTuple):
    """One picture's smooth background, and how far single and averaged pixels stray from it."""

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
        self.blocks = avg_pool2d(torch.from_numpy(self.values)[None], tuning.SMOOTHING)[0].numpy()
        height, width = self.values.shape
        self.x, self.y = (
            np.linspace(-1, 1, width, dtype=np.float32)[None],
            np.linspace(-1, 1, height, dtype=np.float32)[:, None],
        )
        self.centres = tuple(
            slice(tuning.SMOOTHING // 2, tuning.SMOOTHING * n, tuning.SMOOTHING) for n in self.blocks.shape
        )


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
    """A quadratic through the border's recorded pixels, without those that stand out of it."""
    x, y = (axis[grey.centres] for axis in np.broadcast_arrays(grey.x, grey.y))
    band = (np.maximum(abs(x), abs(y)) > 1 - 2 * tuning.BAND) & grey.recorded[grey.centres]
    if not band.any():
        return Backdrop(np.zeros(6), 0.0, 0.0)
    raw, smooth = grey.values[grey.centres][band], grey.blocks[band]
    terms, residuals = np.stack(_terms(x[band], y[band]), 1).astype(float), smooth - np.median(smooth)
    for _ in range(3):
        plain = abs(residuals) <= tuning.PLAIN_FACTOR * np.quantile(abs(residuals), tuning.PLAIN_QUANTILE) + 1e-7
        coefficients = np.linalg.lstsq(terms[plain].T @ terms[plain], smooth[plain] @ terms[plain], rcond=1e-8)[0]
        residuals = smooth - terms @ coefficients
    return Backdrop(coefficients, _deviation(raw - smooth), _deviation(residuals))


def _window(lit: np.ndarray) -> tuple[slice, ...]:
    """The pixels round the blocks that are lit."""
    spans = (np.flatnonzero(lit.any(axis)) for axis in (1, 0))
    return tuple(slice(max(span[0] - 3, 0) * tuning.SMOOTHING, (span[-1] + 4) * tuning.SMOOTHING) for span in spans)


def _lit_outline(grey: _Grey, room: Backdrop, floor: float) -> Outline:
    """What is brighter than the room by more than its noise and `floor`."""
    outline = Outline((~grey.recorded).astype(np.float32), np.zeros_like(grey.recorded))
    faintest = tuning.DEVIATIONS * room.smooth_noise + floor
    behind = _quadratic(room.coefficients, grey.x[:, grey.centres[1]], grey.y[grey.centres[0]])
    if not (lit := grey.blocks - behind > faintest).any():
        return outline
    window = _window(lit)
    above = grey.values[window] - _quadratic(room.coefficients, grey.x[:, window[1]], grey.y[window[0]])
    smooth = uniform_filter(above, tuning.SMOOTHING)
    lit = above > tuning.DEVIATIONS * np.hypot(room.noise, room.smooth_noise) + floor
    faint = minimum_filter(smooth > faintest, tuning.SMOOTHING) & ~lit
    # The lens spreads an edge over a few pixels, each about as bright, beside its inner neighbour, as it is covered.
    rim = lit & ~minimum_filter(lit | faint, tuning.RIM_WIDTH)
    coverage = (lit | faint).astype(np.float32)
    coverage[rim] = above[rim] / maximum_filter(above, 3)[rim]
    outline.coverage[window] = np.maximum(outline.coverage[window], coverage)
    outline.certain[window] = (
        np.where(faint, smooth, above) > tuning.HALO * maximum_filter(above, tuning.HALO_WIDTH)
    ) & grey.recorded[window]
    return outline


class Outlines:
    def __init__(self, photographs: Photographs, views: Sequence[int], brightness: float) -> None:
        self.photographs, self.brightness = photographs, brightness
        bare = [index for index in views if not photographs.masked[index]]
        rooms = in_threads(
            lambda index: _fit_backdrop(_Grey(photographs.image(index))), bare[:: len(bare) // tuning.NOISE_VIEWS + 1]
        )
        level, self.noise, self.smooth_noise = np.median(
            [(r.coefficients[0], *r[1:]) for r in rooms] or [(0, 0, 0)], 0
        ).tolist()
        """`noise` is the standard deviation of a dark pixel, linear."""
        self.dark_room = level + tuning.DEVIATIONS * self.smooth_noise < tuning.BRIGHTEST_ROOM * brightness

    def __getitem__(self, index: int) -> Outline | None:
        """None for a photograph that does not show its outline."""
        image = self.photographs.image(index)
        if self.photographs.masked[index]:
            mask = image[..., 3].astype(np.float32)
            return Outline(np.where(mask < 0, 1, mask), mask >= 0)
        if not self.dark_room:
            return None
        grey = _Grey(image)
        room = Backdrop(_fit_backdrop(grey).coefficients, self.noise, self.smooth_noise)
        return _lit_outline(grey, room, tuning.LEAST_MARGIN * self.brightness)
