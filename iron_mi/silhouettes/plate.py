"""A clean plate for each view: what its neighbours show of the surroundings that lie behind each of its pixels.

The support maps from view to view by its plane's homography. Distant things map by the camera's rotation, and a
turntable's backdrop stays where it is. A pixel that matches neither is the object's, however thin that is there.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate, max_pool2d, pad

from iron_mi.capture.geometry import positions
from iron_mi.capture.model import Camera, Capture, Photographs
from iron_mi.capture.turntable import find_turntable
from iron_mi.silhouettes.crops import FINE_SIDE, Window
from iron_mi.silhouettes.voxels import Body

WITNESSES, NEIGHBOURS = 20, 6
"""Plates come from the nearest few of so many views. In closer ones, a plain part of the object would match itself."""
COLOUR_FEATURES, PLATES, PLATE_FEATURES = 4, 2, 5
DARKEST, FAINTEST = 0.004, 0.02
"""Added before a logarithm is taken: to a linear colour, and to a difference of such logarithms."""
SPARSE = slice(None, None, 8)
"""The pixels that give a change of exposure."""


def _mean(planes: Tensor, side: int) -> Tensor:
    """Over a square. `avg_pool2d` takes several times as long."""
    height, width = planes.shape[-2:]
    padded = pad(planes, [side // 2] * 4, mode="replicate")
    rows = reduce(torch.add, (padded[..., shift : shift + height, :] for shift in range(side)))
    return reduce(torch.add, (rows[..., shift : shift + width] for shift in range(side))) / side**2


def _lightness_and_hue(image: np.ndarray, scale: float) -> Tensor:
    """1×3×H×W logarithms, of a picture reduced by `scale`."""
    colours = torch.from_numpy(image[..., :3]).float().permute(2, 0, 1)[None]
    size = [max(round(side * min(scale, 1)), 1) for side in image.shape[:2]]
    red, green, blue = (interpolate(colours, size, mode="bilinear", antialias=True)[0].relu() + DARKEST).log()
    return torch.stack([(red + green + blue) / 3, red - green, blue - green])[None]


def _mismatch(own: Tensor, others: Tensor) -> Tensor:
    """5×H×W: how the median of K×4×H×W `others` differs from `own`. Their last plane marks the surroundings."""
    usable, difference = others[:, 3] > 0.99, own[:3] - others[:, :3]
    common = (usable & (own[3] > 0.99))[:, None, SPARSE, SPARSE]
    exposure = difference[..., SPARSE, SPARSE].where(common, torch.nan).flatten(2).nanmedian(2).values.nan_to_num()
    lightness, hue = (difference - exposure[..., None, None]).split([1, 2], 1)
    sizes = _mean(torch.cat([lightness, hue.abs().sum(1, keepdim=True), lightness - _mean(lightness, 5)], 1).abs(), 3)
    median = sizes.sum(1).where(usable, torch.nan).nanmedian(0).indices
    rows = torch.cat([(sizes / FAINTEST).log1p(), lightness, usable[:, None]], 1)
    return rows.gather(0, median.expand_as(rows[:1]))[0] * usable.any(0)


class CleanPlate:
    def __init__(self, capture: Capture, photographs: Photographs, windows: Mapping[int, Window], body: Body) -> None:
        """Of the views that have a window, at about its resolution. Any first few must surround `body`."""
        self.capture, self.photographs, self.cameras = capture, photographs, photographs.cameras
        self.pictures = {
            view: _lightness_and_hue(photographs.image(view), FINE_SIDE / window.side)
            for view, window in windows.items()
        }
        self.shown: dict[int, Tensor] = {}
        """Where each picture shows the surroundings."""
        poses = np.array([camera.camera_to_world for camera in self.cameras])
        self.placing = np.array([view.placing for view in capture.views])
        self.turning = {number: find_turntable(poses[self.placing == number]) for number in set(self.placing)}
        self.leave_out_solid(body)

    def leave_out_solid(self, body: Body) -> None:
        for view in self.pictures:
            self.leave_out(view, body.footprint(self.cameras[view]))

    def leave_out(self, view: int, mask: np.ndarray) -> None:
        """`mask` is the object's, in the whole photograph."""
        hidden = torch.from_numpy(mask | (self.photographs.image(view)[..., 3] < 0)).float()[None, None]
        reduced = interpolate(hidden, self.pictures[view].shape[2:], mode="area")
        self.shown[view] = 1 - max_pool2d(reduced, 3, 1, 1)

    def features(self, view: int, window: Window) -> Tensor:
        """14×`FINE_SIDE`×`FINE_SIDE`: each pixel's colour and contrast, and its mismatch with the two plates."""
        camera, floor = window.camera.resized(FINE_SIDE, FINE_SIDE), self.capture.placings[self.placing[view]].support
        witnesses = [other for other in self.pictures if self.placing[other] == self.placing[view]][:WITNESSES]
        others = [other for other in witnesses if other != view]
        eye = camera.camera_to_world[:3, 3]
        others = sorted(others, key=lambda other: np.linalg.norm(self._eye(other) - eye))[:NEIGHBOURS]
        still = self._transfer(camera, view, np.zeros(3))
        own = self._warped([view], [still])[0]
        found = [own[:3], (_mean((own[:1] - _mean(own[:1], 3)).abs(), 3) / FAINTEST).log1p()]
        if not others:
            return torch.cat([*found, own.new_zeros(PLATES * PLATE_FEATURES, FINE_SIDE, FINE_SIDE)])
        nearness = np.zeros(3) if floor is None else floor.normal / (floor.height - eye @ floor.normal)
        near, far = ([self._transfer(camera, other, plane) for other in others] for plane in (nearness, np.zeros(3)))
        if self.turning[self.placing[view]] is not None:
            far = [still] * len(others)
        return torch.cat([*found, *(_mismatch(own, self._warped(others, maps)) for maps in (near, far))])

    def _eye(self, view: int) -> np.ndarray:
        return positions([self.cameras[view]])[0]

    def _transfer(self, camera: Camera, view: int, nearness: np.ndarray) -> np.ndarray:
        """From a camera's pixels to a view that spans ±1, by the plane that a ray r meets at r / (`nearness` · r)."""
        other, pose = self.cameras[view], camera.camera_to_world
        spanning = np.array([[2 / other.width, 0, -1], [0, 2 / other.height, -1], [0, 0, 1]]) @ other.K
        parallax = np.eye(3) + np.outer(pose[:3, 3] - self._eye(view), nearness)
        return spanning @ other.camera_to_world[:3, :3].T @ parallax @ pose[:3, :3] @ np.linalg.inv(camera.K)

    def _warped(self, views: Sequence[int], transfers: Sequence[np.ndarray]) -> Tensor:
        axis, warped = torch.arange(FINE_SIDE) + 0.5, []
        for view, transfer in zip(views, transfers, strict=True):
            across, down, shift = torch.from_numpy(transfer).float().T
            image = across * axis[:, None] + (down * axis[:, None] + shift)[:, None]
            places = image[..., :2] / image[..., 2:].clamp(min=1e-6)
            planes = torch.cat([self.pictures[view], self.shown[view]], 1)
            warped.append(grid_sample(planes, places[None], align_corners=False))
        return torch.cat(warped)
