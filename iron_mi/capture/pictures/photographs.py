"""Photographs to linear, undistorted pixels at the working size."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from iron_mi.capture import limits
from iron_mi.capture.model import Camera, Capture, Lens, Photographs, View
from iron_mi.capture.options import CaptureOptions, Transfer
from iron_mi.capture.pictures.colour import Decoding
from iron_mi.capture.pictures.decode import decode, read_header
from iron_mi.capture.pictures.lens import LEFT_OUT, Undistortion, distorted_grids
from iron_mi.capture.pictures.orientation import other_shape, same_shape, turn_back, turn_upright, upright_size
from iron_mi.capture.pictures.planes import alpha_of, mask_of, resize
from iron_mi.capture.threads import in_threads
from iron_mi.errors import InputError

__all__ = ["LinearPicture", "load_photographs", "load_picture", "working_camera"]

_LARGEST_HALF = float(np.finfo(np.float16).max)


class LinearPicture(NamedTuple):
    pixels: np.ndarray
    """Float32, H×W×4: linear RGB and the mask."""
    white: float
    masked: bool
    toned: bool


def load_photographs(capture: Capture, options: CaptureOptions = CaptureOptions()) -> Photographs:  # noqa: B008
    """Read every view's photograph. Only a few are ever in memory at their full size."""
    cameras = tuple(working_camera(view.camera, options.max_pixels) for view in capture.views)
    counts = np.array([camera.width * camera.height for camera in cameras], dtype=np.int64)
    photographs = Photographs(
        cameras,
        _allocate(capture.source, int(counts.sum())),
        np.cumsum(counts) - counts,
        np.empty(len(cameras), np.float32),
        np.empty(len(cameras), bool),
    )
    toned = np.empty(len(cameras), bool)

    def load(undistort: Undistortion | None, index: int) -> None:
        size = cameras[index].width, cameras[index].height
        picture = load_picture(capture.views[index], size, options.transfer)
        pixels = undistort(picture.pixels) if undistort else picture.pixels
        photographs.image(index)[:] = np.minimum(pixels, _LARGEST_HALF, out=pixels)
        photographs.white[index], photographs.masked[index], toned[index] = picture.white, picture.masked, picture.toned

    by_lens: dict[tuple[Lens, int, int, bytes], list[int]] = defaultdict(list)
    for index, (view, camera) in enumerate(zip(capture.views, cameras, strict=True)):
        if view.lens:
            by_lens[view.lens, camera.width, camera.height, camera.K.tobytes()].append(index)
    in_threads(partial(load, None), [index for index, view in enumerate(capture.views) if not view.lens])
    grids = distorted_grids(capture.source, [(key[0], cameras[group[0]]) for key, group in by_lens.items()])
    for grid, ((_, width, height, _), group) in zip(grids, by_lens.items(), strict=True):
        in_threads(partial(load, Undistortion(grid, width, height)), group)
    return replace(photographs, toned=bool(toned.all()))


def working_camera(camera: Camera, max_pixels: int) -> Camera:
    scale = math.sqrt(max_pixels / (camera.width * camera.height))
    if scale >= 1:
        return camera
    return camera.resized(max(1, int(camera.width * scale)), max(1, int(camera.height * scale)))


def load_picture(view: View, size: tuple[int, int], transfer: Transfer) -> LinearPicture:
    """One view's photograph and mask at `size` (width, height), with the lens's distortion still in it."""
    if view.photo is None:
        raise InputError(view.name, "has a camera but no photograph", "Give its folder with --images.")
    header = read_header(view.photo)
    orientation = view.orientation if view.upright else 1
    picture = decode(view.photo, header, header.width / size[orientation >= 5])
    if picture.upright:
        orientation = 1
        picture = picture if view.upright else replace(picture, samples=turn_back(picture.samples, header.orientation))
    width, height = size[::-1] if orientation >= 5 else size
    if picture.samples.dtype.kind == "f" and not np.isfinite(picture.samples).all():
        raise InputError(view.photo, "has NaN or infinite pixels", "Export it again, or remove it.")
    decoding = Decoding(view.photo, header, picture, transfer)
    alpha = alpha_of(picture)

    pixels = np.empty((height, width, 4), np.float32)
    for index in range(3):
        plane = decoding.channel(index if picture.samples.shape[2] > 2 else 0)
        if alpha is not None and not picture.premultiplied:
            plane *= alpha  # what a transparent pixel stores is arbitrary
        pixels[..., index] = resize(plane, (width, height), picture.extent)
    if decoding.matrix is not None and picture.samples.shape[2] > 2:
        pixels[..., :3] = np.maximum(pixels[..., :3] @ decoding.matrix.T, 0)
    pixels[..., 3] = 1 if alpha is None else resize(alpha, (width, height))
    pixels = turn_upright(pixels, orientation)
    masked = alpha is not None
    if view.mask_kind == "usable":
        usable = (
            pixels[..., 3] if view.mask is None else resize((_mask(view, view.mask) > 0.5).astype(np.float32), size)
        )
        masked &= view.mask is not None  # beside such a file, the alpha channel is still a silhouette
        unusable = usable < 0.99
        if not masked:
            pixels[..., 3] = 1
        pixels[unusable] = LEFT_OUT
    elif view.mask is not None:
        mask = resize(_mask(view, view.mask), size)
        pixels[..., 3], masked = 1 - mask.clip(0, 1) if view.mask_kind == "inverted" else mask, True
    return LinearPicture(pixels, decoding.white, masked, decoding.toned)


def _allocate(source: Path, count: int) -> np.ndarray:
    remedy = "Lower --max-pixels, or use fewer photographs."
    need = f"has {count / 1e6:,.0f} megapixels at the working size"
    if count > limits.MAX_WORKING_PIXELS:
        raise InputError(source, f"{need}, over the limit of {limits.MAX_WORKING_PIXELS // 10**6:,}", remedy)
    try:
        return np.empty((count, 4), np.float16)
    except MemoryError:
        raise InputError(source, f"{need}, and {count * 8 / 1e9:.1f} GB are not free", remedy) from None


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
    return np.ascontiguousarray(mask)
