"""Photographs to linear, undistorted pixels at the working size."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from iron_mi.capture import limits
from iron_mi.capture.model import Camera, Capture, Photographs, View
from iron_mi.capture.options import WORKING_PIXELS, CaptureOptions, Transfer
from iron_mi.capture.pictures.lens import Undistortion, distorted_grids
from iron_mi.capture.pictures.picture import LinearPicture, read_window
from iron_mi.capture.pictures.window import Window
from iron_mi.capture.threads import in_threads
from iron_mi.errors import InputError

__all__ = ["load_photographs", "load_picture", "load_windows", "whole_windows", "working_camera"]

_LARGEST_HALF = float(np.finfo(np.float16).max)
_LENS_MARGIN = 4
"""Pixels that are read round a distorted window: two for the filter, and two for its edge's bend."""


def load_photographs(capture: Capture, options: CaptureOptions = CaptureOptions()) -> Photographs:  # noqa: B008
    """Read every view's whole photograph. Only a few are ever in memory at their full size."""
    return load_windows(capture, whole_windows(capture, options.max_pixels or WORKING_PIXELS), options.transfer)


def load_windows(capture: Capture, windows: Sequence[Window], transfer: Transfer, rough: bool = False) -> Photographs:
    """Read a window of each view's undistorted photograph. `rough` is as in `read_window`."""
    cameras = tuple(window.camera(view.camera) for view, window in zip(capture.views, windows, strict=True))
    counts = np.array([camera.width * camera.height for camera in cameras], dtype=np.int64)
    pixels, offsets = _allocate(capture.source, int(counts.sum())), np.cumsum(counts) - counts
    clipped = np.zeros(len(pixels), np.uint8)
    white = np.empty(len(cameras), np.float32)
    masked, toned, from_camera = np.empty((3, len(cameras)), bool)
    photographs = Photographs(cameras, pixels, offsets, white, masked, clipped=clipped)

    def plan(index: int) -> tuple[Window, Undistortion | None]:
        """The part of the photograph to read, and how to undistort it."""
        lens, window = capture.views[index].lens, windows[index]
        if lens is None:
            return window, None
        (grid,) = distorted_grids(capture.source, [(lens, cameras[index])])
        source = window.round(grid.reshape(-1, 2), _LENS_MARGIN)
        return source, Undistortion(grid + window.box[:2] - source.box[:2], *window.size, source.size)

    def load(shared: tuple[Window, Undistortion | None] | None, index: int) -> None:
        source, undistort = shared or plan(index)
        picture = read_window(capture.views[index], source, transfer, rough)
        values = undistort(picture.pixels) if undistort else picture.pixels
        photographs.image(index)[:] = np.minimum(values, _LARGEST_HALF, out=values)
        if picture.clipped.any():
            flags = undistort.flags(picture.clipped) if undistort else picture.clipped
            clipped[offsets[index] : offsets[index] + flags.size] = flags.ravel()
        white[index], masked[index] = picture.white, picture.masked
        toned[index], from_camera[index] = picture.toned, picture.from_camera

    alike: dict[object, list[int]] = defaultdict(list)
    for index, view in enumerate(capture.views):
        alike[(view.lens, windows[index], cameras[index].K.tobytes()) if view.lens else index].append(index)
    in_threads(partial(load, None), [group[0] for group in alike.values() if len(group) == 1])
    for group in (group for group in alike.values() if len(group) > 1):
        in_threads(partial(load, plan(group[0])), group)
    return replace(photographs, toned=bool(toned.all()), from_camera=bool(from_camera.any()))


def whole_windows(capture: Capture, max_pixels: int) -> list[Window]:
    cameras = (working_camera(view.camera, max_pixels) for view in capture.views)
    return [Window.whole(camera.width, camera.height) for camera in cameras]


def working_camera(camera: Camera, max_pixels: int) -> Camera:
    scale = math.sqrt(max_pixels / (camera.width * camera.height))
    if scale >= 1:
        return camera
    return camera.resized(max(1, int(camera.width * scale)), max(1, int(camera.height * scale)))


def load_picture(view: View, size: tuple[int, int], transfer: Transfer) -> LinearPicture:
    """One view's photograph and mask at `size` (width, height), with the lens's distortion still in it."""
    return read_window(view, Window.whole(*size), transfer)


def _allocate(source: Path, count: int) -> np.ndarray:
    remedy = "Lower --max-pixels, or use fewer photographs."
    need = f"has {count / 1e6:,.0f} megapixels at the working size"
    if count > limits.MAX_WORKING_PIXELS:
        raise InputError(source, f"{need}, over the limit of {limits.MAX_WORKING_PIXELS // 10**6:,}", remedy)
    try:
        return np.empty((count, 4), np.float16)
    except MemoryError:
        raise InputError(source, f"{need}, and {count * 8 / 1e9:.1f} GB are not free", remedy) from None
