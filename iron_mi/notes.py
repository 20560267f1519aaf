"""What a fit records in its reconstruction so that the file alone can be rendered and exported."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from iron_mi.capture.model import Camera
from iron_mi.errors import InputError

_LIMITS = {
    "max_depth": (2, 16),
    "mesh_resolution": (16, 1024),
    "faces": (4, 10**8),
    "texture_size": (16, 16384),
}
_MAX_SIDE = 1 << 15


def camera_to_json(camera: Camera) -> dict[str, Any]:
    matrices = {"K": camera.K.tolist(), "camera_to_world": camera.camera_to_world.tolist()}
    return {"width": int(camera.width), "height": int(camera.height)} | matrices


@dataclass(frozen=True)
class Notes:
    up: np.ndarray
    camera: Camera
    """One of the photographs' cameras."""
    max_depth: int
    """The light model that the materials were fitted under."""
    mesh_resolution: int
    faces: int
    texture_size: int

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"up": self.up.tolist(), "camera": camera_to_json(self.camera)}

    @classmethod
    def from_json(cls, stored: dict[str, Any], source: str | os.PathLike[str]) -> Notes:
        try:
            view = stored["camera"]
            up, intrinsics, pose = (np.array(x, float) for x in (stored["up"], view["K"], view["camera_to_world"]))
            camera = Camera(int(view["width"]), int(view["height"]), intrinsics.reshape(3, 3), pose.reshape(4, 4))
            sound = (
                all(np.isfinite(x).all() for x in (up, intrinsics, pose))
                and min(abs(np.linalg.det(camera.K)), abs(np.linalg.det(pose)), np.linalg.norm(up)) > 1e-9
                and 0 < min(camera.width, camera.height) <= max(camera.width, camera.height) <= _MAX_SIDE
                and all(type(stored[key]) is int and low <= stored[key] <= high for key, (low, high) in _LIMITS.items())
            )
            if not sound:
                raise ValueError("a value is out of range")
            return cls(up.reshape(3), camera, **{key: stored[key] for key in _LIMITS})
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            cause = f"its notes are damaged ({error})"
            raise InputError(source, cause, "Copy the file again, or repeat `iron-mi fit`.") from error
