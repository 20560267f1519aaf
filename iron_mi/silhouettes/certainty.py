"""Which pixels of an estimated mask are certainly the object's."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import distance_transform_edt, maximum_filter, minimum_filter, uniform_filter

SHADOW_REACH = 0.04
"""As a share of the object's longest side, how far into a mask the shadow of a flash beside the lens may reach."""
SHADOW_LEVEL, SHADOW_TINT = 0.7, 1.5
"""A pixel may be shadow if its channels are below this share of the lit surroundings', and those shares are within
this factor of each other."""
SURROUNDINGS = 9
"""The side of the square whose brightest part counts as those, since a mask may also end within the shadow."""


def certain_pixels(image: np.ndarray, mask: np.ndarray, rim: int, side: float) -> np.ndarray:
    """All but a `rim` of pixels, and what may be the flash's shadow on the surroundings.

    `side` is the object's longest, in pixels.
    """
    spans = (np.flatnonzero(mask.any(axis)) for axis in (1, 0))
    window = tuple(slice(max(span[0] - SURROUNDINGS, 0), span[-1] + SURROUNDINGS + 1) for span in spans)
    inside, certain = mask[window], np.zeros_like(mask)
    if inside.all():
        return mask
    colours = uniform_filter(image[window][..., :3].astype(np.float32), (3, 3, 1))
    lit = maximum_filter(colours * ~inside[..., None], (SURROUNDINGS, SURROUNDINGS, 1))
    depth, nearest = distance_transform_edt(inside, return_indices=True)
    shares = colours / (lit[tuple(nearest)] + 1e-6)
    shadow = (depth < SHADOW_REACH * side) & (shares.max(2) < np.minimum(SHADOW_LEVEL, SHADOW_TINT * shares.min(2)))
    certain[window] = minimum_filter(inside & ~shadow, 2 * rim + 1)
    return certain
