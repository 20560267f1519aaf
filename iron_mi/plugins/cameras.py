"""Between our cameras and Mitsuba's sensors."""

from __future__ import annotations

from typing import Any

import mitsuba as mi
import numpy as np

from iron_mi.capture.model import Camera
from iron_mi.errors import InputError

FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])
"""Between OpenCV's camera axes and Mitsuba's, either way."""


def to_world_of(props: mi.Properties) -> np.ndarray:
    return np.array(props.get("to_world", mi.ScalarTransform4f()).matrix, float)


def sensor_dict(camera: Camera, rfilter: str = "gaussian", spp: int = 4) -> dict[str, Any]:
    """A `pinhole` for `mi.load_dict`. The filter and the sample count default to Mitsuba's own."""
    (fx, _, cx), (_, fy, cy) = camera.K[:2].tolist()
    return {
        "type": "pinhole",
        **{"fx": float(fx), "fy": float(fy), "cx": float(cx), "cy": float(cy)},
        "to_world": mi.ScalarTransform4f((camera.camera_to_world @ FLIP).tolist()),
        "film": {
            "type": "hdrfilm",
            "width": int(camera.width),
            "height": int(camera.height),
            "pixel_format": "rgb",
            "rfilter": {"type": rfilter},
        },
        "sampler": {"type": "independent", "sample_count": spp},
    }


def camera_of(sensor: Any) -> Camera:
    """The camera of a sensor's whole film."""
    width, height = sensor.film().size()
    if hasattr(sensor, "focal"):
        (fx, fy), (cx, cy), pose = sensor.focal, sensor.principal, sensor.pose
    elif sensor.class_name() == "PerspectiveCamera":
        params = mi.traverse(sensor)
        fx = fy = width / 2 / np.tan(np.radians(params["x_fov"][0]) / 2)
        cx = width * (0.5 - params["principal_point_offset_x"][0])
        cy = height * (0.5 - params["principal_point_offset_y"][0])
        pose = sensor.world_transform()
    else:
        raise InputError(sensor.class_name(), "a flash cannot ride on this sensor", "Use pinhole or perspective.")
    intrinsics = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    return Camera(width, height, intrinsics, np.array(pose.matrix, float).reshape(4, 4) @ FLIP)
