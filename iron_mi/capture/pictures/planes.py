"""Single channels of a picture: its alpha, the values of a mask, and resizing."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from iron_mi.capture.pictures.decode import Picture, decode, read_header

__all__ = ["alpha_of", "mask_of", "resize"]

_MAX_LABELS = 32
_BRIGHTNESS = np.array([77, 150, 29])  # uneven, so that the colours of a palette stay apart


def alpha_of(picture: Picture) -> np.ndarray | None:
    """The alpha channel, unless it is opaque throughout and so says nothing."""
    if picture.samples.shape[2] % 2:
        return None
    alpha = _unit_range(picture.samples[..., -1])
    return alpha if alpha.min() < 0.99 else None


def mask_of(path: Path) -> np.ndarray:
    """A mask file's values from 0 to 1, as stored. Every label but the background's is 1."""
    picture = decode(path, read_header(path))
    samples, mask = picture.samples, alpha_of(picture)
    coloured = mask is None and samples.shape[2] > 2
    if mask is None:
        mask = _unit_range(samples[..., :3].max(2) if coloured else samples[..., 0])
    top = mask.max()
    if (picture.lossy and top > 0.005) or not _holds_labels(mask):
        if top < 0.1 or (top > 0.9 and not picture.lossy):
            return mask
        # A label that rings or is smoothed still has a plateau.
        plateau = np.median(mask[mask > top / 2])
        return mask if plateau > 0.9 else np.minimum(mask / plateau, 1)
    labels = sum(samples[..., index] * np.float32(_BRIGHTNESS[index]) for index in range(3)) if coloured else mask
    darkest = np.min(labels)
    return np.greater(labels, darkest if darkest < np.max(labels) else 0).astype(np.float32)


def resize(plane: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    from PIL import Image

    if plane.shape[::-1] == size:
        return plane
    return np.asarray(Image.fromarray(plane).resize(size, Image.Resampling.BILINEAR))


def _holds_labels(mask: np.ndarray) -> bool:
    """A soft mask is grey only along its edges, or in many shades. Labels fill areas with a few."""
    grey = (mask > 0) & (mask < 0.9)
    if not grey.any() or len(np.unique(mask[grey])) > _MAX_LABELS:
        return False
    inner = mask[1:-1, 1:-1]
    sides = mask[:-2, 1:-1], mask[2:, 1:-1], mask[1:-1, :-2], mask[1:-1, 2:]
    flat = np.logical_and.reduce([grey[1:-1, 1:-1], *(inner == side for side in sides)])
    return bool(mask.max() < 0.9 or flat.sum() > 0.1 * np.count_nonzero(mask))


def _unit_range(samples: np.ndarray) -> np.ndarray:
    if samples.dtype.kind == "f":
        return np.clip(np.nan_to_num(samples), 0, 1)
    return samples / np.float32(np.iinfo(samples.dtype).max)
