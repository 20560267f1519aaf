"""The `pinhole` sensor."""

from __future__ import annotations

import math
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from iron_mi.errors import InputError
from iron_mi.plugins.cameras import to_world_of


class Pinhole(mi.Sensor):
    """A pinhole camera with a full intrinsic matrix.

    | Parameter | Type | Default | Meaning |
    |---|---|---|---|
    | `fx` | float | required | Focal length, in pixels of the whole film |
    | `fy` | float | `fx` | |
    | `cx`, `cy` | float | the film's centre | Principal point, with pixel centres at +0.5 |
    | `near_clip`, `far_clip` | float | none | Clipping planes, as distances along the camera's axis |
    | `to_world` | transform | identity | In Mitsuba's camera axes, as `lookat` makes them |
    | `photo` | string | none | The file of its photograph, relative to the scene, for `iron-mi fit` |

    A film's crop window shows the same pixels as the whole film does there. `mi.traverse` shows the film, the
    clipping planes and `to_world`, which is differentiable. A new `film.size` acts as it does on `perspective`:
    the horizontal field of view, the pixels' shape and the principal point's relative place all stay.
    The projective integrators and `ptracer` work with it.

    Limits: no lens distortion or skew; the intrinsics cannot be edited or differentiated. Stock integrators
    leave silhouettes out of the pose's gradient, as they do for `perspective`.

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
        width, height = self._given_size = tuple(self.film().size())
        focal = float(props["fx"]), float(props.get("fy", props["fx"]))
        self._given = *focal, float(props.get("cx", width / 2)), float(props.get("cy", height / 2))
        if not all(map(math.isfinite, self._given)) or min(focal) <= 0:
            cause = f"fx, fy, cx and cy are {self._given}"
            raise InputError("pinhole", cause, "Give finite numbers, with positive focal lengths.")
        self.photo: str | None = props.get("photo")
        self.pose = to_world_of(props)
        self._near, self._far = mi.Float(props.get("near_clip", 0.0)), mi.Float(props.get("far_clip", math.inf))
        self._given_lens = mi.Vector4f(*self._given)
        self.m_needs_sample_3 = False
        self.parameters_changed([])

    def _growth(self) -> tuple[float, float, float, float]:
        """The factors for fx, fy, cx and cy, if the film has been resized."""
        across, down = (now / then for now, then in zip(self.film().size(), self._given_size, strict=True))
        return across, across, across, down

    @property
    def focal(self) -> tuple[float, ...]:
        return tuple(np.multiply(self._given, self._growth())[:2].tolist())

    @property
    def principal(self) -> tuple[float, ...]:
        return tuple(np.multiply(self._given, self._growth())[2:].tolist())

    def near_clip(self) -> float:
        return self._near[0]

    def far_clip(self) -> float:
        return self._far[0]

    def _window(self) -> tuple[mi.Vector2f, mi.Vector2f]:
        """The focal lengths and the principal point, where the crop window is the unit square."""
        film, lens = self.film(), self._given_lens * mi.Vector4f(self._growth())
        size = mi.Vector2f(film.crop_size())
        return lens.xy / size, (lens.zw - mi.Vector2f(film.crop_offset())) / size

    def _axis(self) -> mi.Vector3f:
        return dr.normalize(self.pose @ mi.Vector3f(0, 0, 1))

    def sample_ray(self, time: Any, sample1: Any, sample2: Any, sample3: Any, active: Any = True) -> Any:
        focal, principal = self._window()
        plane = (principal - sample2) / focal
        direction = dr.normalize(self.pose @ mi.Vector3f(plane.x, plane.y, 1))
        slant = dr.rcp(dr.dot(direction, self._axis()))
        ray = mi.Ray3f(mi.Point3f(self.pose.translation()) + direction * (self._near * slant), direction, time)
        # Detached, since an infinite length would turn the pose's gradient into NaN.
        ray.maxt = dr.minimum(dr.detach(slant) * (self._far - self._near), dr.largest(mi.Float))
        return ray, mi.Color3f(1)

    def sample_ray_differential(self, time: Any, sample1: Any, sample2: Any, sample3: Any, active: Any = True) -> Any:
        width, height = self.film().crop_size()
        plain, right, below = (
            self.sample_ray(time, sample1, sample2 + mi.Vector2f(shift), sample3, active)[0]
            for shift in ((0, 0), (1 / width, 0), (0, 1 / height))
        )
        ray = mi.RayDifferential3f(plain)
        ray.o_x, ray.o_y, ray.d_x, ray.d_y, ray.has_differentials = plain.o, plain.o, right.d, below.d, True
        return ray, mi.Color3f(1)

    def projection_transform(self) -> mi.ProjectiveTransform4f:
        """From the camera's frame to the crop window's unit square, with inverse depth as z."""
        (fx, fy), (cx, cy) = self._window()
        return mi.ProjectiveTransform4f(mi.Matrix4f([[-fx, 0, cx, 0], [0, -fy, cy, 0], [0, 0, 0, 1], [0, 0, 1, 0]]))

    def sample_direction(self, it: mi.Interaction3f, sample: Any, active: Any = True) -> Any:
        """Connect a point to the pinhole. The weight is the crop window's area per solid angle, over distance²."""
        focal, principal = self._window()
        local, link = self.pose.inverse() @ it.p, dr.zeros(mi.DirectionSample3f)
        ahead = dr.select(local.z > 0, local.z, 1)
        place = principal - focal * mi.Vector2f(local.x, local.y) / ahead
        link.p, link.n, link.time, link.delta = self.pose.translation(), self._axis(), it.time, True
        depth = dr.dot(it.p - link.p, link.n)
        seen = (local.z > 0) & (depth >= self._near) & (depth <= self._far) & dr.all((place >= 0) & (place <= 1))
        link.dist = dr.norm(link.p - it.p)
        link.d = (link.p - it.p) / link.dist
        link.uv, link.pdf = place * mi.Vector2f(self.film().crop_size()), dr.select(seen & active, mi.Float(1), 0)
        weight = focal.x * focal.y * link.dist / (ahead**3 * dr.abs(dr.det(mi.Matrix3f(self.pose.matrix))))
        return link, mi.Color3f(weight * link.pdf)

    def bbox(self) -> mi.ScalarBoundingBox3f:
        return mi.ScalarBoundingBox3f(mi.ScalarPoint3f([value[0] for value in self.pose.translation()]))

    def traverse(self, callback: mi.TraversalCallback) -> None:
        callback.put("film", self.film(), mi.ParamFlags.NonDifferentiable)
        callback.put("near_clip", self._near, mi.ParamFlags.NonDifferentiable)
        callback.put("far_clip", self._far, mi.ParamFlags.NonDifferentiable)
        callback.put("to_world", self.pose, mi.ParamFlags.Differentiable | mi.ParamFlags.Discontinuous)

    def parameters_changed(self, keys: list[str]) -> None:
        # Or each camera would compile its own kernel.
        dr.make_opaque(self.pose, self._given_lens, self._near, self._far)
        if not 0 <= self.near_clip() < self.far_clip():
            cause = f"near_clip is {self.near_clip():g} and far_clip {self.far_clip():g}"
            raise InputError("pinhole", cause, "Give 0 ≤ near_clip < far_clip.")
        self.m_to_world = self.pose

    def to_string(self) -> str:
        # Mitsuba's projective integrators tell a perspective projection by this first word.
        return f"PerspectiveCamera[type=pinhole, focal={self.focal}, principal={self.principal}, photo={self.photo}]"
