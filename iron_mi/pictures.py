"""Linear pictures to sRGB and PNG."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import imageio.v3 as iio
import numpy as np

from iron_mi.files import write_atomically


def to_srgb(linear: np.ndarray) -> np.ndarray:
    linear = np.asarray(linear, np.float32).clip(0, 1)
    return np.where(linear <= 0.0031308, linear * 12.92, 1.055 * linear ** (1 / 2.4) - 0.055)


def encode_picture(display: np.ndarray, extension: str = ".png", **options: Any) -> bytes:
    """Values from 0 to 1 as an 8-bit file."""
    return iio.imwrite("<bytes>", (display.clip(0, 1) * 255).round().astype(np.uint8), extension=extension, **options)


def write_png(path: Path, linear: np.ndarray) -> None:
    write_atomically(path, encode_picture(to_srgb(linear)))
