"""A piece of a solve: photographs whose cameras were found together, and between which the object lay still."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from iron_mi.capture.bounds import framed_sphere, rough_bounds
from iron_mi.capture.geometry import plane_axes
from iron_mi.capture.model import CameraFile, Plane, Setting, View
from iron_mi.capture.options import CaptureOptions
from iron_mi.capture.placings.motions import moved, rotation_of, scale_of
from iron_mi.capture.setting.find import camera_up, find_setting

__all__ = ["Piece", "Solved", "examined"]


class Solved(NamedTuple):
    model: Path
    frame: int
    """The same for pieces that were cut from one model."""
    pose: int
    """The same for those of them whose cameras were solved by the object, and so are in its frame already."""


class Piece(NamedTuple):
    solved: Solved
    views: Sequence[View]
    """In shooting order."""
    setting: Setting
    up: np.ndarray
    carved: bool
    """Whether the object was made out. Otherwise the setting's hull only marks its bounds."""

    @property
    def points(self) -> np.ndarray:
        return np.zeros((0, 3)) if self.setting.points is None else self.setting.points

    def moved(self, motion: np.ndarray) -> Piece:
        rotation, views, support = rotation_of(motion), [], self.setting.support
        for view in self.views:
            pose = motion @ view.camera.camera_to_world
            pose[:3, :3] /= scale_of(motion)
            views.append(replace(view, camera=replace(view.camera, camera_to_world=pose)))
        if support:
            normal = rotation @ support.normal
            support = Plane(normal, float(scale_of(motion) * support.height + normal @ motion[:3, 3]))
        setting = Setting(moved(motion, self.setting.hull), support, moved(motion, self.points))
        return Piece(self.solved, views, setting, rotation @ self.up, self.carved)


def examined(solved: Solved, views: Sequence[View], points: np.ndarray | None, options: CaptureOptions) -> Piece:
    """With the object and its support sought in the photographs."""
    framed = framed_sphere(views, points)
    found = find_setting(solved.model, views, points, framed.centre, framed.radius, options)
    up = found.support.normal if found and found.support else camera_up(views)[0]
    if found is not None:
        return Piece(solved, views, found, up, True)
    centre, radius, _ = rough_bounds(views, CameraFile("", tuple(views), points=points))
    corners = centre + 0.85 * radius * np.vstack([plane_axes(up), -plane_axes(up)])
    return Piece(solved, views, Setting(corners, None, points), up, False)
