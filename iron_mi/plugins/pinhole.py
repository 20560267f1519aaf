"""The `pinhole` sensor."""

from __future__ import annotations

import math
from typing import Any

import drjit as dr
import mitsuba as mi

from iron_mi.errors import InputError
from iron_mi.plugins.cameras import to_world_of


class Pinhole(mi.Sensor):
    """A pinhole camera with a full intrinsic matrix.

    | Parameter | Type | Default | Meaning |
    |---|---|---|---|
    | `fx` | float | required | Focal length, in pixels of the whole film |
    | `fy` | float | `fx` | |
    | `cx`, `cy` | float | the film's centre | Principal point, with pixel centres at +0.5 |
    | `to_world` | transform | identity | In Mitsuba's camera axes, as `lookat` makes them |
    | `photo` | string | none | The photograph from here, relative to the scene, for `iron-mi fit` |

    A film's crop window shows the same pixels as the whole film does there.

    Limits: no lens distortion or skew; light tracing (`ptracer`) cannot connect to it.

    ```xml
    <sensor type="pinhole">
        <float name="fx" value="800"/>
        <float name="cx" value="300.5"/>
    </sensor>
    ```
    """

    def __init__(self, props: mi.Properties) -> None:
        super().__init__(props)
        if "fx" not in props:
            raise InputError("pinhole", "it has no fx", "Give the focal length in pixels.")
        width, height = self.film().size()
        self.focal = float(props["fx"]), float(props.get("fy", props["fx"]))
        self.principal = float(props.get("cx", width / 2)), float(props.get("cy", height / 2))
        if not all(map(math.isfinite, self.focal + self.principal)) or min(self.focal) <= 0:
            cause = f"fx, fy, cx and cy are {self.focal + self.principal}"
            raise InputError("pinhole", cause, "Give finite numbers, with positive focal lengths.")
        self.photo: str | None = props.get("photo")
        self.pose = mi.Transform4f(to_world_of(props).tolist())
        self._lens = mi.Vector4f(*self.focal, *self.principal)
        dr.make_opaque(self.pose, self._lens)  # or each camera would compile its own kernel
        self.m_needs_sample_3 = False

    def _direction(self, position: mi.Point2f, shift: tuple[int, int] = (0, 0)) -> mi.Vector3f:
        film = self.film()
        pixel = position * mi.Vector2f(film.crop_size()) + mi.Vector2f(film.crop_offset()) + mi.Vector2f(shift)
        plane = (self._lens.zw - pixel) / self._lens.xy
        return dr.normalize(self.pose @ mi.Vector3f(plane.x, plane.y, 1))

    def sample_ray(self, time: Any, sample1: Any, sample2: Any, sample3: Any, active: Any = True) -> Any:
        return mi.Ray3f(mi.Point3f(self.pose.translation()), self._direction(sample2), time), mi.Color3f(1)

    def sample_ray_differential(self, time: Any, sample1: Any, sample2: Any, sample3: Any, active: Any = True) -> Any:
        plain, weight = self.sample_ray(time, sample1, sample2, sample3, active)
        ray = mi.RayDifferential3f(plain)
        ray.o_x, ray.o_y, ray.has_differentials = plain.o, plain.o, True
        ray.d_x, ray.d_y = self._direction(sample2, (1, 0)), self._direction(sample2, (0, 1))
        return ray, weight

    def bbox(self) -> mi.ScalarBoundingBox3f:
        return mi.ScalarBoundingBox3f(mi.ScalarPoint3f([value[0] for value in self.pose.translation()]))

    def traverse(self, callback: mi.TraversalCallback) -> None:
        callback.put("film", self.film(), mi.ParamFlags.NonDifferentiable)
        callback.put("to_world", self.pose, mi.ParamFlags.NonDifferentiable)

    def parameters_changed(self, keys: list[str]) -> None:
        dr.make_opaque(self.pose)

    def to_string(self) -> str:
        return f"Pinhole[focal={self.focal}, principal={self.principal}, photo={self.photo}]"
