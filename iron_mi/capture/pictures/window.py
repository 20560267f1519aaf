"""A rectangle of a resized picture, and how to compute it without touching the rest."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from iron_mi.capture.model import Camera
from iron_mi.capture.pictures.orientation import box_as_stored

__all__ = ["Resampling", "Window"]


class Window(NamedTuple):
    frame: tuple[int, int]
    """The width and height that the whole picture is resized to."""
    box: tuple[int, int, int, int]
    """Left, top, right and bottom, in those pixels."""

    @classmethod
    def whole(cls, width: int, height: int) -> Window:
        return cls((width, height), (0, 0, width, height))

    @property
    def size(self) -> tuple[int, int]:
        left, top, right, bottom = self.box
        return right - left, bottom - top

    def camera(self, whole: Camera) -> Camera:
        resized = whole if (whole.width, whole.height) == self.frame else whole.resized(*self.frame)
        intrinsics = resized.K.astype(float)
        intrinsics[:2, 2] -= self.box[:2]
        return Camera(*self.size, intrinsics, whole.camera_to_world)

    def as_stored(self, orientation: int) -> Window:
        """The same pixels, before an EXIF orientation is applied."""
        return Window(*box_as_stored(self.frame, self.box, orientation))

    def round(self, points: np.ndarray, margin: int) -> Window:
        """The window of the same frame that holds N×2 points, which are given from this one's corner."""
        size = np.array(self.frame)
        low = (np.floor(points.min(0)) + self.box[:2] - margin).clip(0, size - 1)
        high = (np.ceil(points.max(0)) + self.box[:2] + margin).clip(low + 1, size)
        return Window(self.frame, (int(low[0]), int(low[1]), int(high[0]), int(high[1])))


class Resampling:
    """By a tent filter. A window's pixels equal those of the whole picture, resized."""

    def __init__(self, shape: tuple[int, ...], window: Window, extent: tuple[float, float] | None = None) -> None:
        """From an array of `shape`, in which the picture is `extent` wide and high if it does not fill that."""
        sides, self._size = np.array(shape[1::-1]), window.size
        step = np.divide(extent or sides, window.frame)
        self.is_copy = tuple(sides) == window.frame
        corners = np.reshape(window.box, (2, 2)) * (1 if self.is_copy else step)
        reach = 0 if self.is_copy else math.ceil(step.max()) + 1
        low, high = np.maximum(np.floor(corners[0]) - reach, 0), np.minimum(np.ceil(corners[1]) + reach, sides)
        self.source = slice(int(low[1]), int(high[1])), slice(int(low[0]), int(high[0]))
        """The rows and columns that are needed."""
        self._box = tuple((np.minimum(corners, high) - low).ravel().tolist())

    def __call__(self, plane: np.ndarray) -> np.ndarray:
        """`plane` is one float32 channel of the `source`."""
        from PIL import Image

        if self.is_copy:
            return plane
        return np.asarray(Image.fromarray(plane).resize(self._size, Image.Resampling.BILINEAR, self._box))
