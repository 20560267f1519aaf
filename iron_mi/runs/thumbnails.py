"""Small copies of a fit's photographs with their cameras, so that a run can be viewed without its capture."""

from __future__ import annotations

import base64
import json
from pathlib import Path
from typing import Any, NamedTuple

import imageio.v3 as iio
import numpy as np
from PIL import Image

from iron_mi.capture import Camera, Capture, Photographs, up_direction
from iron_mi.capture.threads import in_threads
from iron_mi.errors import InputError
from iron_mi.files import write_atomically
from iron_mi.pictures import encode_picture, to_srgb

FILE_NAME = "thumbnails.json"
SIDE = 256


class Thumbnail(NamedTuple):
    name: str
    camera: Camera
    picture: np.ndarray | None
    """8-bit sRGB."""


def write_thumbnails(path: Path, capture: Capture, photographs: Photographs) -> None:
    jpegs = in_threads(lambda index: _small_jpeg(photographs.image(index)), range(len(capture.views)))
    views = [
        {
            "name": view.name,
            "width": int(camera.width),
            "height": int(camera.height),
            "K": camera.K.tolist(),
            "camera_to_world": camera.camera_to_world.tolist(),
            "jpeg": base64.b64encode(jpeg).decode(),
        }
        for view, camera, jpeg in zip(capture.views, photographs.cameras, jpegs, strict=True)
    ]
    write_atomically(path, json.dumps({"up": np.asarray(up_direction(capture), float).tolist(), "views": views}))


def read_thumbnails(path: Path) -> tuple[np.ndarray, list[Thumbnail]]:
    """The capture's up direction and its views."""
    try:
        stored = json.loads(path.read_bytes())
        views = [
            Thumbnail(
                str(view["name"]),
                stored_camera(view),
                iio.imread(base64.b64decode(view["jpeg"]), mode="RGB", plugin="pillow"),
            )
            for view in stored["views"]
        ]
        return np.array(stored["up"], float).reshape(3), views
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(path, f"it cannot be read ({error})", "Remove it to go on without the photographs.") from error


def stored_camera(view: dict[str, Any]) -> Camera:
    intrinsics, pose = np.array(view["K"], float), np.array(view["camera_to_world"], float)
    return Camera(int(view["width"]), int(view["height"]), intrinsics.reshape(3, 3), pose.reshape(4, 4))


def _small_jpeg(linear: np.ndarray) -> bytes:
    planes = [Image.fromarray(linear[..., channel].astype(np.float32)) for channel in range(3)]
    for plane in planes:
        plane.thumbnail((SIDE, SIDE), Image.Resampling.BILINEAR)
    return encode_picture(to_srgb(np.dstack([np.asarray(plane) for plane in planes])), ".jpg", quality=85)
