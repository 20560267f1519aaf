"""One photograph and its mask, or a window of them, to linear pixels."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from iron_mi.capture.model import View
from iron_mi.capture.options import Transfer
from iron_mi.capture.pictures.colour import Decoding
from iron_mi.capture.pictures.decode import decode, read_header
from iron_mi.capture.pictures.exif import names_a_camera
from iron_mi.capture.pictures.lens import LEFT_OUT
from iron_mi.capture.pictures.orientation import other_shape, same_shape, turn_back, turn_upright, upright_size
from iron_mi.capture.pictures.planes import alpha_of, mask_of
from iron_mi.capture.pictures.window import Resampling, Window
from iron_mi.errors import InputError

__all__ = ["LinearPicture", "read_window"]

_LINEAR_REDUCTION = 2
"""A JPEG's decoder reduces quickly, but averages encoded values. This last factor is left for linear light."""


class LinearPicture(NamedTuple):
    pixels: np.ndarray
    """Float32, H×W×4: linear RGB and the mask."""
    clipped: np.ndarray
    """H×W, as in `Photographs`."""
    white: float
    masked: bool
    toned: bool
    from_camera: bool


def read_window(view: View, window: Window, transfer: Transfer, rough: bool = False) -> LinearPicture:
    """With the lens's distortion still in it. `rough` is quicker, but dims fine highlights and marks no clipping."""
    if view.photo is None:
        raise InputError(view.name, "has a camera but no photograph", "Give its folder with --images.")
    header = read_header(view.photo)
    orientation = view.orientation if view.upright else 1
    reduction = header.width / window.frame[orientation >= 5]
    picture = decode(view.photo, header, reduction / (1 if rough else _LINEAR_REDUCTION))
    if picture.upright:
        orientation = 1
        picture = picture if view.upright else replace(picture, samples=turn_back(picture.samples, header.orientation))
    if picture.samples.dtype.kind == "f" and not np.isfinite(picture.samples).all():
        raise InputError(view.photo, "has NaN or infinite pixels", "Export it again, or remove it.")
    stored = window.as_stored(orientation)
    resample = Resampling(picture.samples.shape, stored, picture.extent)
    decoding = Decoding(view.photo, header, replace(picture, samples=picture.samples[resample.source]), transfer)
    alpha = None if (alpha := alpha_of(picture)) is None else alpha[resample.source]

    pixels, clipped = np.empty((*stored.size[::-1], 4), np.float32), np.zeros(stored.size[::-1], np.uint8)
    for index in range(3):
        plane = decoding.channel(index if picture.samples.shape[2] > 2 else 0)
        if alpha is not None and not picture.premultiplied:
            plane *= alpha  # what a transparent pixel stores is arbitrary
        pixels[..., index] = resample(plane)
        if not rough and (at_white := plane >= decoding.white).any():
            clipped |= (resample(at_white.astype(np.float32)) > 0).view(np.uint8) << index
    if decoding.matrix is not None and picture.samples.shape[2] > 2:
        pixels[..., :3] = np.maximum(pixels[..., :3] @ decoding.matrix.T, 0)
    pixels[..., 3] = 1 if alpha is None else resample(alpha)
    pixels, clipped = turn_upright(pixels, orientation), turn_upright(clipped, orientation)
    masked = _apply_mask(pixels, view, window, alpha is not None)
    is_frame = picture.lossy and header.format == "png"
    from_camera = header.format == "raw" or is_frame or names_a_camera(header.exif)
    return LinearPicture(pixels, clipped, decoding.white, masked, decoding.toned, from_camera)


def _apply_mask(pixels: np.ndarray, view: View, window: Window, has_alpha: bool) -> bool:
    """Returns whether the last channel is now a silhouette."""
    if view.mask is None:
        mask = pixels[..., 3]
    else:
        mask = _mask(view, view.mask)
        resample = Resampling(mask.shape, window)
        mask = mask[resample.source]
        mask = resample((mask > 0.5 if view.mask_kind == "usable" else mask).astype(np.float32))
    if view.mask_kind == "usable":
        unusable = mask < 0.99
        masked = has_alpha and view.mask is not None  # beside such a file, the alpha channel is still a silhouette
        if not masked:
            pixels[..., 3] = 1
        pixels[unusable] = LEFT_OUT
        return masked
    if view.mask is not None:
        pixels[..., 3] = 1 - mask.clip(0, 1) if view.mask_kind == "inverted" else mask
    return has_alpha or view.mask is not None


def _mask(view: View, path: Path) -> np.ndarray:
    """The mask, turned as the view's camera is."""
    header, mask = read_header(path), mask_of(path)
    wanted = view.camera.width, view.camera.height
    if view.upright and same_shape(upright_size(header), wanted):
        mask = turn_upright(mask, header.orientation)
    elif view.orientation >= 5 and not same_shape((header.width, header.height), wanted):
        # The mask was drawn on the photograph turned the other way.
        mask = (turn_upright if view.upright else turn_back)(mask, view.orientation)
    if not same_shape((mask.shape[1], mask.shape[0]), wanted):
        difference = other_shape((header.width, header.height), wanted)
        cause = f"is {header.width}×{header.height}, but {view.name!r} is {wanted[0]}×{wanted[1]}: {difference}"
        raise InputError(path, cause, "Give each mask the shape of its photograph.")
    return mask
