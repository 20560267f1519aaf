"""Rough masks for when there is no segmentation model: the hull that is carved by the background's colours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter

from iron_mi.capture.model import Capture, Photographs
from iron_mi.capture.options import CaptureOptions
from iron_mi.capture.pictures.photographs import load_photographs
from iron_mi.capture.setting.carving import carve
from iron_mi.capture.setting.find import CARVED_PIXELS, enlarged

REACH = 1.2
"""In radii of the capture's bounds."""


def rough_masks(
    capture: Capture, photographs: Photographs, views: Sequence[int], options: CaptureOptions
) -> dict[int, np.ndarray]:
    chosen = replace(capture, views=tuple(capture.views[index] for index in views))
    small = load_photographs(chosen, replace(options, max_pixels=CARVED_PIXELS))
    points = np.zeros((0, 3)) if capture.points is None else capture.points
    if capture.support is not None:
        points = points[points @ capture.support.normal > capture.support.height]
    carving = carve(small, points, capture.support, capture.centre, REACH * capture.radius)
    if carving is None:
        return {}
    masks = [minimum_filter(mask, 3) for mask in carving.covered]  # each cell was drawn a pixel too wide
    return dict(zip(views, enlarged(masks, [photographs.cameras[i] for i in views]), strict=True))
