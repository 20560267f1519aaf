"""Between our cameras and Mitsuba's sensors."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from iron_mi.capture.model import Camera
from iron_mi.errors import InputError

FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])
"""Between OpenCV's camera axes and Mitsuba's, either way."""


def to_world_of(props: mi.Properties) -> mi.Transform4f:
    return mi.Transform4f(np.array(props.get("to_world", mi.ScalarTransform4f()).matrix, float).tolist())


def matrix_of(transform: mi.Transform4f) -> np.ndarray:
    return np.array(dr.detach(transform.matrix), float).reshape(4, 4)


def scale_of(transform: mi.Transform4f) -> mi.Float:
    return dr.cbrt(dr.abs(dr.det(mi.Matrix3f(transform.matrix))))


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


def _is_pinhole(sensor: Any) -> bool:
    """As opposed to `perspective`. Any other sensor is refused."""
    if not hasattr(sensor, "focal") and sensor.class_name() != "PerspectiveCamera":
        raise InputError(sensor.class_name(), "a flash cannot ride on this sensor", "Use pinhole or perspective.")
    return hasattr(sensor, "focal")


def pose_of(sensor: Any) -> mi.Transform4f:
    """From Mitsuba's camera axes to the world, attached to the gradients of the sensor's `to_world`."""
    return mi.Transform4f(sensor.pose if _is_pinhole(sensor) else sensor.world_transform())


def clip_range(sensor: Any) -> tuple[float, float]:
    """The nearest and the farthest that a sensor sees, along its axis. An unclipped `pinhole` has 0 and infinity."""
    if _is_pinhole(sensor):
        return sensor.near_clip(), sensor.far_clip()
    params = mi.traverse(sensor)  # one that comes from a stock integrator is a plain `mi.Sensor`, without those methods
    return params["near_clip"], params["far_clip"]


def camera_of(sensor: Any) -> Camera:
    """The camera of a sensor's whole film."""
    width, height = sensor.film().size()
    if _is_pinhole(sensor):
        (fx, fy), (cx, cy) = sensor.focal, sensor.principal
    else:
        params = mi.traverse(sensor)
        fx = fy = width / 2 / np.tan(np.radians(params["x_fov"][0]) / 2)
        cx = width * (0.5 - params["principal_point_offset_x"][0])
        cy = height * (0.5 - params["principal_point_offset_y"][0])
    intrinsics = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    return Camera(width, height, intrinsics, matrix_of(pose_of(sensor)) @ FLIP)
