"""What is known of where the photographs show the object."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from iron_mi.silhouettes.voxels import Sphere

Source = Literal["masks", "dark room", "segmenter", "colours", "none"]
ORIGINS: dict[Source, str] = {
    "masks": "from the given masks",
    "dark room": "from what is brighter than the dark room",
    "segmenter": "from the segmentation model",
    "colours": "roughly, from the colours",
    "none": "none",
}
MIN_SILHOUETTES = 6
"""That make a hull."""


class Silhouette(NamedTuple):
    coverage: np.ndarray
    """H×W, the share of each pixel that the object may cover."""
    certain: np.ndarray
    """Where that cannot be a halo, or an error of the mask."""


@dataclass(frozen=True)
class Silhouettes:
    source: Source = "none"
    read: Callable[[int], Silhouette | None] = lambda index: None
    """That of one of the capture's views, if it has one."""
    rim: float = 0.0
    """In pixels, how far their edges may be off. At zero they are measurements, and otherwise estimates."""
    noise: float = 0.0
    """The standard deviation of a dark pixel, linear, where that could be measured."""
    bounds: Sphere | None = None
    """Round the solid that estimated ones agree on."""
    is_dark: bool = False
    """Whether the room is so dark that what is lit stands out."""
