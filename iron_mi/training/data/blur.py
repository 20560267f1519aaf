"""How much the lens and the sensor blur, from the sharpest steps in the photographs.

Across a step that a Gaussian has blurred, the logarithm of the gradient is a parabola whose curvature is −1 / variance.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter, minimum_filter

from iron_mi.capture.model import Photographs

VIEWS, SIDE = 12, 1024
"""So many photographs are measured, each in a square this wide round its middle."""
SCALES = 0.8, 1.6
"""In pixels, of the derivatives. A step is equally high at both, and a line or a grain is not."""
SAME_HEIGHT, STRONGEST = 0.06, 0.03
"""The share by which those heights may differ, and the share of the pixels whose gradient is strong enough."""
SHARPEST, FEWEST_STEPS = 0.3, 100
"""The quantile of the steps that is taken, since the others are soft on the object itself or out of focus."""
LIMITS = 0.4, 1.0
"""In pixels. Sharpening in the camera can feign less, and undoing more would mostly bring out noise."""


def _profile(grey: np.ndarray, scale: float) -> tuple[np.ndarray, ...]:
    """Along the rows: the gradient, whether it peaks, and the variance and the height of a step that has that peak."""
    across, down = (gaussian_filter(grey, scale, order) for order in ((0, 1), (1, 0)))
    slope = np.hypot(across, down) + 1e-12
    middle = np.log(slope)
    left, right = np.roll(middle, 1, 1), np.roll(middle, -1, 1)
    bend = (2 * middle - left - right).clip(1e-6)
    variance = np.square(across / slope) / bend
    peaks = (middle > left) & (middle >= right) & (np.abs(across) >= np.abs(down))
    height = slope * np.sqrt(variance) * np.exp(((right - left) ** 2 / (8 * bend)).clip(max=1))
    return slope, peaks, variance - scale**2, height


def _step_variances(grey: np.ndarray, usable: np.ndarray) -> np.ndarray:
    (slope, peaks, variance, height), (*_, wider_height) = (_profile(grey, scale) for scale in SCALES)
    is_step = peaks & usable & (np.abs(height - wider_height) < SAME_HEIGHT * height)
    return variance[is_step & (slope > np.quantile(slope, 1 - STRONGEST))]


def lens_blur(photographs: Photographs, views: Sequence[int]) -> float | None:
    """A Gaussian's standard deviation, in pixels. None if the photographs show too few steps."""
    found = []
    for view in views[:: -(-len(views) // VIEWS)]:
        image = photographs.image(view)
        top, left = (max(side - SIDE, 0) // 2 for side in image.shape[:2])
        image = image[top : top + SIDE, left : left + SIDE].astype(np.float32)
        whole = (image[..., 3] >= 0) & (image[..., :3].max(2) < photographs.white[view])
        grey, usable = image[..., :3].mean(2), minimum_filter(whole, 9, mode="constant")
        found += [_step_variances(grey, usable), _step_variances(grey.T, usable.T)]
    if len(variances := np.concatenate(found)) < FEWEST_STEPS:
        return None
    return float(np.sqrt(np.quantile(variances, SHARPEST).clip(*np.square(LIMITS))))
