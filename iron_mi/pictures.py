"""Linear pictures to sRGB and PNG."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import imageio.v3 as iio
import numpy as np

from iron_mi.files import write_atomically


def srgb_curve(linear: Any) -> Any:
    """For a numpy array or a torch tensor."""
    linear = linear.clip(0, 1)
    straight = linear <= 0.0031308
    return straight * (12.92 * linear) + ~straight * (1.055 * linear ** (1 / 2.4) - 0.055)


def to_srgb(linear: np.ndarray) -> np.ndarray:
    return srgb_curve(np.asarray(linear, np.float32))


def encode_picture(display: np.ndarray, extension: str = ".png", **options: Any) -> bytes:
    """Values from 0 to 1 as an 8-bit file."""
    return iio.imwrite("<bytes>", (display.clip(0, 1) * 255).round().astype(np.uint8), extension=extension, **options)


def write_png(path: Path, linear: np.ndarray) -> None:
    write_atomically(path, encode_picture(to_srgb(linear)))
