"""What a user may say about a capture."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from iron_mi.errors import InputError

__all__ = [
    "DEFAULT_SEGMENTER",
    "MASKS_STAMP",
    "WORKING_PIXELS",
    "CaptureOptions",
    "MaskKind",
    "Orientation",
    "Transfer",
]

Transfer = Literal["auto", "srgb", "gamma2.2", "linear"]
Orientation = Literal["auto", "stored", "upright"]
MaskKind = Literal["auto", "outline", "inverted", "usable"]
DEFAULT_SEGMENTER = "facebook/sam2.1-hiera-tiny"
WORKING_PIXELS = 1024 * 1024
MASKS_STAMP = "segmented.sha256"
"""Marks a folder of masks as a fit's own, and so as no part of the input."""


@dataclass(frozen=True)
class CaptureOptions:
    """How to read the cameras and photographs."""

    centre: tuple[float, float, float] | None = None
    """Centre of a sphere that holds the object, in the input's frame. Found when not given."""
    radius: float | None = None
    """Radius of that sphere, in the input's units. Found when not given."""
    transfer: Transfer = "auto"
    """How the files encode light. Auto follows the colour profile; without one, floats are linear
    and integers sRGB."""
    masks: Path | None = None
    """Folder of masks named as the photographs, white on the object. Default: mask/ or masks/."""
    images: Path | None = None
    """Folder of the photographs, when they are not beside the camera file."""
    max_pixels: int | None = None
    """Working size: a photograph's window round the object is reduced if it has more pixels than this.
    Default: 1048576, and no limit for the preset fine."""
    orientation: Orientation = "auto"
    """Whether the cameras describe the pixels as stored, or turned upright by their EXIF tag."""
    mask_kind: MaskKind = "auto"
    """What white means in a mask: the object (outline), the background (inverted), or a pixel that may
    be used (usable). Auto tells from the masks' shapes."""
    size: float | None = None
    """The object's longest side in metres, for cameras that are solved from the photographs. Default: 1, or what the
    workspace has."""

    segmenter: str = DEFAULT_SEGMENTER
    """The SAM 2 model that finds the silhouettes, by its name on Hugging Face or as a folder."""
    object: tuple[str, float, float] | None = None
    """Where several things stand together: a photograph's name, and the x and y of a pixel on the one that is meant."""

    def __post_init__(self) -> None:
        if self.centre is not None and (len(self.centre) != 3 or not all(map(math.isfinite, self.centre))):
            raise InputError("--centre", f"{self.centre} is not a point", "Give three finite numbers.")
        if self.radius is not None and not 0 < self.radius < math.inf:
            raise InputError("--radius", f"{self.radius} is not a length", "Give a positive number.")
        if self.size is not None and not 1e-6 <= self.size <= 1e6:
            raise InputError("--size", f"{self.size} is not a length", "Give the longest side in metres, such as 0.3.")
        if self.max_pixels is not None and self.max_pixels < 256:
            raise InputError(
                "--max-pixels", f"{self.max_pixels} is too few", "Give a count of pixels, such as 1000000."
            )
