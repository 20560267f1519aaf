"""Windows round the object: the scale that they are read at, and how they lie in the whole photographs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from iron_mi.capture.model import Camera, Capture, Frame, Photographs
from iron_mi.capture.options import Transfer
from iron_mi.capture.pictures.photographs import load_windows
from iron_mi.capture.pictures.window import Window

__all__ = ["frame_of", "in_frame_of", "in_window_of", "load_framed", "recorded_border"]

_BYTES_A_PIXEL = 10
"""In a fit: four halves, the flags of clipping and the silhouette's mark."""
_MAX_BYTES = 3.3e9
"""What the rest of a refinement leaves of 8 GB."""
_WHOLE = np.array([[0.0, 0.0], [1.0, 1.0]])


def load_framed(
    capture: Capture, frames: Sequence[Frame], max_pixels: int | None, transfer: Transfer, warn: Callable[[str], None]
) -> Photographs:
    """Each frame's box, at the files' own resolution unless the largest exceeds `max_pixels` or all exceed memory."""
    sizes = np.array([(view.camera.width, view.camera.height) for view in capture.views])
    shares = np.array([np.ptp(frame.box, axis=0) for frame in frames])
    areas = (shares * sizes).prod(1)
    # One scale for all; but a small picture among large ones is reduced no more than it would be as a whole.
    scales = np.sqrt((max_pixels or math.inf) / np.minimum(areas.max(), sizes.prod(1))).clip(max=1)
    if (needed := _BYTES_A_PIXEL * areas @ scales**2) > _MAX_BYTES:
        scales *= math.sqrt(_MAX_BYTES / needed)
        warn(
            f"The object's pixels would take {needed / 1e9:.1f} GB, so the photographs are used at "
            f"{np.median(scales):.0%} of their width. Use fewer of them for more."
        )
    resized = np.maximum(sizes * scales[:, None], 1).astype(int)
    spans = np.maximum(shares * resized + 1e-6, 1).astype(int)
    corners = np.minimum((np.array([frame.box[0] for frame in frames]) * resized).round().astype(int), resized - spans)
    boxes = np.stack([corners, corners + spans], 1)
    windows = [Window(tuple(size), tuple(box)) for size, box in zip(resized.tolist(), boxes.reshape(-1, 4).tolist())]  # noqa: B905
    exact = tuple(replace(frame, box=box) for frame, box in zip(frames, boxes / resized[:, None], strict=True))
    return replace(load_windows(capture, windows, transfer), frames=exact)


def frame_of(photographs: Photographs, index: int) -> Frame:
    """A whole picture is its own."""
    if photographs.frames:
        return photographs.frames[index]
    return Frame(photographs.cameras[index], _WHOLE, recorded_border(photographs.image(index)))


def in_frame_of(photographs: Photographs, index: int, camera: Camera) -> Camera:
    """A camera for a view's window, such as a refined one, as the camera of its whole photograph."""
    whole = photographs.frames[index].camera if photographs.frames else photographs.cameras[index]
    return replace(whole, K=_to_frame(photographs, index) @ camera.K, camera_to_world=camera.camera_to_world)


def in_window_of(photographs: Photographs, index: int, camera: Camera) -> Camera:
    """The inverse of `in_frame_of`. `camera` may have any size."""
    whole = photographs.frames[index].camera if photographs.frames else photographs.cameras[index]
    intrinsics = np.linalg.solve(_to_frame(photographs, index), camera.resized(whole.width, whole.height).K)
    return replace(photographs.cameras[index], K=intrinsics, camera_to_world=camera.camera_to_world)


def _to_frame(photographs: Photographs, index: int) -> np.ndarray:
    """3×3, from the pixels of a window to those of its frame."""
    matrix = np.eye(3)
    if photographs.frames:
        frame, window = photographs.frames[index], photographs.cameras[index]
        low, high = frame.box * (frame.camera.width, frame.camera.height)
        matrix[:2, :2], matrix[:2, 2] = np.diag((high - low) / (window.width, window.height)), low
    return matrix


def recorded_border(image: np.ndarray) -> np.ndarray:
    """N×3: the second recorded pixel from each end of every row and column. Undistortion leaves the corners empty."""
    step = max(min(image.shape[:2]) // 256, 1)
    ends = []
    for lines in (
        image[::step],
        image[::step, ::-1],
        image[:, ::step].swapaxes(0, 1),
        image[::-1, ::step].swapaxes(0, 1),
    ):
        near = lines[:, : max(lines.shape[1] // 4, 2)]
        found = near[np.arange(len(near)), np.minimum((near[..., 3] >= 0).argmax(1) + 1, near.shape[1] - 1)]
        ends.append(found[found[:, 3] >= 0])
    border = np.concatenate(ends)
    return border[:, :3].astype(np.float32) if len(border) else np.zeros((1, 3), np.float32)
