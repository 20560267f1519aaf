"""Cropping to the object: a window of each photograph, read again from its file, with its silhouette."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from PIL import Image

from iron_mi.capture.geometry import plane_axes, project, spread_directions
from iron_mi.capture.model import Camera, Capture, Photographs
from iron_mi.capture.options import Transfer
from iron_mi.capture.pictures.frames import frame_of, load_framed
from iron_mi.capture.threads import in_threads
from iron_mi.progress import Reporter
from iron_mi.silhouettes.agreement import rough_hull
from iron_mi.silhouettes.dark_room import DarkRoom, object_brightness
from iron_mi.silhouettes.find import drop_masks
from iron_mi.silhouettes.hull import MIN_EXPLAINED, surface_nodes
from iron_mi.silhouettes.model import Silhouette, Silhouettes

VIEWS = 16
"""Of the hull that places the windows."""
MARGIN = 0.1
"""Of the object's longer side in a picture: room for the flash's shadow, for errors of the camera and the hull, and
for a border of background on which a dark room is measured."""
MIN_SIDE = 32
"""Of a window, in pixels of the whole photograph. The object may be out of sight."""
TENT_GAIN = 1.5
"""Reducing by a factor with a tent filter divides white noise by this times the factor."""


def object_boxes(capture: Capture, whole: Photographs, silhouettes: Silhouettes, views: Sequence[int]) -> np.ndarray:
    """V×2×2, as `Frame.box`: round the hull of some `views`, or else the bounds, and round the support near them."""
    solid, rough = spread_directions(256), rough_hull(capture, whole, silhouettes, views, VIEWS)
    if rough is not None and rough.hull.explained(rough.lattice) >= MIN_EXPLAINED:
        solid = surface_nodes(rough.lattice).T.double().numpy()
    solid = capture.centre + capture.radius * solid
    ground = solid[:0]
    if (plane := capture.support) is not None:  # where the room's light casts the object's shadow
        angles = np.linspace(0, 2 * math.pi, 64)
        ring = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane_axes(plane.normal)[::2]
        ground = capture.centre + (plane.height - capture.centre @ plane.normal) * plane.normal + capture.radius * ring
    return np.array([_box(camera, solid, ground) for camera in whole.cameras])


def _box(camera: Camera, solid: np.ndarray, ground: np.ndarray) -> np.ndarray:
    size, pose = np.array([camera.width, camera.height]), camera.camera_to_world
    if ((np.vstack([solid, ground]) - pose[:3, 3]) @ pose[:3, 2]).min() <= 0:
        return np.array([[0.0, 0.0], [1.0, 1.0]])
    pixels = project(camera, solid)
    margin = MARGIN * np.ptp(pixels, axis=0).max()
    pixels = np.vstack([pixels - margin, pixels + margin, project(camera, ground)])
    least = np.minimum(MIN_SIDE, size)
    low = np.floor(pixels.min(0)).clip(0, size - least)
    return np.array([low, np.ceil(pixels.max(0)).clip(low + least, size)]) / size


class Framing:
    """What the whole photographs told of the object and the room, without their pixels."""

    def __init__(
        self, capture: Capture, whole: Photographs, silhouettes: Silhouettes, boxes: np.ndarray, views: Sequence[int],
        transfer: Transfer, report: Reporter,
    ) -> None:  # fmt: skip
        """`boxes` are from `object_boxes`, and `silhouettes` were found in `views`."""
        self._capture, self._views, self._transfer = capture, views, transfer
        self._warn = cache(lambda warning: report(f"Warning: {warning}"))
        self._frames = [replace(frame_of(whole, index), box=box) for index, box in enumerate(boxes)]
        self._masked, self._found = whole.masked, replace(silhouettes, read=Silhouettes.read)

        def packed(view: int) -> np.ndarray | None:
            found = silhouettes.read(view)
            return None if found is None else np.packbits(np.stack([found.coverage > 0.5, found.certain]), -1)

        self._estimates = in_threads(packed, range(len(boxes))) if silhouettes.rim else []

    def load(self, max_pixels: int | None) -> tuple[Photographs, Silhouettes]:
        """The windows, each of at most `max_pixels`; None is the files' own resolution, if memory allows."""
        photographs = load_framed(self._capture, self._frames, max_pixels, self._transfer, self._warn)
        drop_masks(photographs, np.flatnonzero(photographs.masked & ~self._masked).tolist())
        found, views = self._found, self._views
        if found.source == "none":
            return photographs, found
        room = DarkRoom(photographs, views, object_brightness(photographs, views), found.is_dark)
        if not found.rim:  # measurements are made again, and estimates can only be enlarged
            return photographs, replace(found, read=room.silhouette, noise=room.noise)
        pairs = zip(photographs.cameras, self._frames, strict=True)
        zoom = float(np.median([window.K[0, 0] / frame.camera.K[0, 0] for window, frame in pairs]))
        # A window's border may show the support, whose texture would pass for noise.
        noise = min(room.noise, found.noise * TENT_GAIN * zoom)
        return photographs, replace(
            found, read=lambda view: self._enlarged(photographs, view), rim=found.rim * zoom, noise=noise
        )

    def _enlarged(self, photographs: Photographs, view: int) -> Silhouette | None:
        if (packed := self._estimates[view]) is None:
            return None
        frame, window = photographs.frames[view], photographs.cameras[view]
        left, top, right, bottom = (frame.box * (frame.camera.width, frame.camera.height)).flat
        size, planes = (window.width, window.height), 255 * np.unpackbits(packed, -1, frame.camera.width)
        coverage, certain = (
            np.asarray(Image.fromarray(plane).resize(size, Image.Resampling.BILINEAR, (left, top, right, bottom)))
            for plane in planes
        )
        return Silhouette((coverage > 127).astype(np.float32), certain == 255)
