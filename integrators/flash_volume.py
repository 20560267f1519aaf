"""The `flash_volume` integrator: stage 1."""

from __future__ import annotations

from typing import Any, NoReturn

import drjit as dr
import mitsuba as mi

from iron_mi.errors import InputError
from iron_mi.integrators import base
from iron_mi.integrators.lights import Light, LightParameters
from iron_mi.integrators.marching import Marcher
from iron_mi.integrators.rendered import Rendered, ShadedPoints
from iron_mi.integrators.tiles import Lanes, Tiles, take
from iron_mi.integrators.world import Ground, Support, bridge_of
from iron_mi.plugins.bridge import Bridge, Shading
from iron_mi.plugins.plastic import Cosines, Plastic

GUIDE_SHARPNESS = 0.7
"""A softer copy of the density proposes the samples, so that they cover its tails."""
SHARPEST_GUIDE = 250.0
"""The cached grid is too coarse to place samples more closely than this sharpness does."""
MIN_OPACITY = 4e-3
"""An opacity below this is not worth a sample."""
HORIZON = 0.25
"""In radians, how far the horizon is blurred in a mirror: about the lobe of a polished metal."""


class FlashVolume(mi.CppADIntegrator):
    """NeuS volume rendering of the scene's one `neural_sdf`, which can change its topology.

    Between two samples the opacity is max(0, 1 − Φ(s·Sᵢ) / Φ(s·Sᵢ₋₁)), with Φ the logistic function.
    A cached grid of the SDF places the samples, so empty space costs no field evaluation.

    | Parameter | Type | Default | Meaning |
    |---|---|---|---|
    | `sharpness` | float | 200 | s, per radius of the bounds. `mi.traverse` shows it |
    | `samples` | integer | 8 | Field evaluations along each ray that meets something, 2 to 1024 |
    | `shading` | string | `brdf` | `brdf` uses the flash; `radiance` is the paper's radiance field |
    | `intensity`, `offset`, `ambient` | | | As in `flash` |

    Limits: no shadows; reverse mode only; `aov` cannot wrap it. Other shapes, a BSDF nested in the shape,
    emitters and media are left out, with a warning.

    ```xml
    <integrator type="flash_volume">
        <float name="sharpness" value="50"/>
    </integrator>
    ```
    """

    def __init__(self, props: mi.Properties) -> None:
        super().__init__(props)
        self.light = LightParameters(props)
        self.warned_of: set[str] = set()
        self.sharpness = dr.opaque(mi.Float, props.get("sharpness", 200.0))
        self.samples, self.shading = int(props.get("samples", 8)), props.get("shading", "brdf")
        if self.shading not in ("brdf", "radiance"):
            raise InputError("flash_volume", f"shading is {self.shading!r}", "Choose brdf or radiance.")
        if not (2 <= self.samples <= 1024 and self.sharpness[0] > 0):
            cause = "samples or sharpness is out of range"
            raise InputError("flash_volume", cause, "Choose 2 to 1024 samples and a positive sharpness.")
        self.plastic = Plastic()

    def aov_names(self) -> list[str]:
        return []

    def traverse(self, callback: mi.TraversalCallback) -> None:
        callback.put("sharpness", self.sharpness, mi.ParamFlags.Differentiable)

    render, render_backward, render_forward = base.render, base.render_backward, base.render_forward

    def sample(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("flash_volume", "another integrator cannot wrap it", "Render with it alone, or wrap flash.")

    def render_tiles(
        self, scene: mi.Scene, tiles: Tiles, seed: mi.UInt32, support: Support | None = None,
        sharpness: mi.Float | None = None,
    ) -> Rendered:  # fmt: skip
        """A fit gives the `sharpness` of each step."""
        sharpness = self.sharpness if sharpness is None else sharpness
        everything = scene.shapes()
        shapes = [shape for shape in everything if hasattr(shape, "bridge")]
        if len(shapes) != 1:
            cause = f"the scene has {len(shapes)} neural_sdf shapes outside instances"
            raise InputError("flash_volume", cause, "Give it one, or use the flash integrator.")
        if len(everything) > 1:
            base.warn_once(self, "flash_volume leaves out every shape but the neural_sdf. Use flash to see the others.")
        if shapes[0].was_given_bsdf:
            base.warn_once(self, "flash_volume shades with the fitted materials, not the BSDF. Use flash to see that.")
        image, bridge, sample = Rendered(tiles.size, 0), bridge_of(shapes[0]), dr.arange(mi.UInt32, tiles.size)
        tile, cell = tiles.locate(sample)
        ray, (near, far) = tiles.ray(tile, mi.Point2f(cell) + 0.5), tiles.span(tile, mi.Point2f(cell) + 0.5)
        with dr.suspend_grad():
            guide = dr.minimum(GUIDE_SHARPNESS * sharpness, SHARPEST_GUIDE)
            marcher = Marcher(shapes[0].distance_values(), bridge, guide)
            _, opacity, start = marcher.march(ray, near, far, mi.Float(1), mi.Bool(True))
            dr.schedule(opacity, start)
        if (rays := tiles.select(opacity > MIN_OPACITY)) is not None:
            spans = start, far + 0 * start, opacity
            self._add_volume(image, bridge, marcher, tiles, rays, spans, sharpness, seed, support)
        if tiles.clip[0]:  # what lies before the near plane is unseen, but still stops the flash
            with dr.suspend_grad():
                lit = 1 - marcher.march(ray, mi.Float(0), near, mi.Float(1), mi.Bool(True))[1]
            image.channels[:3] = [channel * lit for channel in image.channels[:3]]
        if support is not None:
            behind = 1 - image.opacity
            ground = Ground(support, tiles.lights(tile).placing)
            surface = ground.surface(ray, None, 0, ground.holds(None, ray) & (behind > MIN_OPACITY))

            def reaches(origin: mi.Point3f, target: mi.Point3f, active: mi.Bool) -> mi.Float:
                """What hides a point from both the lens and the flash must count once."""
                return dr.select(active, dr.minimum(marcher.passed(origin, target, active) / (1.01 - opacity), 1), 1)

            light = self.light.resolve(bridge, tiles.size, surface.active, tiles.lights(tile))
            image.add_ground(ground, surface, light, reaches, tiles, sample, behind, seed)
        return image

    def _add_volume(
        self, image: Rendered, bridge: Bridge, marcher: Marcher, tiles: Tiles, rays: Lanes,
        spans: tuple[mi.Float, mi.Float, mi.Float], sharpness: mi.Float, seed: mi.UInt32, support: Support | None,
    ) -> None:  # fmt: skip
        """`spans` has each ray's start, end and opacity."""
        lane = dr.arange(mi.UInt32, dr.width(rays.index) * self.samples)
        sample, rank = take(rays.index, lane // self.samples), lane % self.samples
        start, end, opacity = (take(part, sample) for part in spans)
        tile, cell = tiles.locate(sample)
        ray, active = tiles.ray(tile, mi.Point2f(cell) + 0.5), opacity > MIN_OPACITY
        with dr.suspend_grad():
            quantile = dr.minimum((rank + tiles.random(sample, seed)[0].next_float32()) / (self.samples - 1), 1)
            depth = marcher.march(ray, start, end, quantile * opacity, active)[0]
            dr.schedule(depth)
        point = ray(depth)
        distance, fill, shading = bridge.volume(point, -ray.d if self.shading == "radiance" else None, active)
        colour = shading.material.diffuse
        if self.shading == "brdf":
            light = self.light.resolve(bridge, dr.width(lane), active, tiles.lights(tile))
            flash = tiles.flash(tile, light.offset)
            mirrored = _mirrored(point, ray, shading.normal, flash, light, support, active)
            colour = self._lit(point, ray, flash, fill, shading, light, mirrored)
        image.add(colour, [], neus_weights(distance * sharpness, lane, self.samples), sample, active)
        image.shaded = ShadedPoints(point, shading, active)

    def _lit(
        self,
        point: mi.Point3f,
        ray: mi.Ray3f,
        flash: mi.Point3f,
        fill: mi.Float,
        shading: Shading,
        light: Light,
        mirrored: mi.Color3f,
    ) -> mi.Color3f:
        cosines = Cosines.between(-ray.d, dr.normalize(flash - point), shading.normal)
        base, highlight = self.plastic.lobes(cosines, shading.material)
        diffuse, tint = self.plastic.effective(shading.material), self.plastic.tint(shading.material)
        reflected = diffuse * base + highlight + (diffuse + tint) * fill * dr.inv_pi
        colour = reflected * light.flash / dr.squared_norm(flash - point)
        return colour + diffuse * light.ambient_radiance(shading.normal) + tint * mirrored

    def to_string(self) -> str:
        return f"FlashVolume[samples={self.samples}, shading={self.shading}]"


def _mirrored(
    point: mi.Point3f, ray: mi.Ray3f, normal: mi.Normal3f, flash: mi.Point3f, light: Light, support: Support | None,
    active: mi.Bool,
) -> mi.Color3f:  # fmt: skip
    """The room and the support in the mirror direction, blurred and without shadows."""
    direction = dr.detach(mi.reflect(-ray.d, normal))
    room = light.ambient_radiance(direction)
    if support is None:
        return room
    with dr.suspend_grad():
        ground, up = Ground(support, light.placing), support.plane(light.placing)[0]
        descent = -dr.dot(direction, up)
        downwards = mi.Ray3f(point, direction - up * dr.maximum(HORIZON - descent, 0))
        surface = ground.surface(downwards, None, 0, active & (descent > -HORIZON))
        towards = flash - surface.si.p
        irradiance = light.flash * dr.maximum(dr.dot(dr.normalize(towards), up), 0) / dr.squared_norm(towards)
        below = surface.factors()[0] * irradiance * dr.inv_pi + ground.lit_by_room(surface) * light.room_scale
        share = dr.select(surface.active, dr.clip(0.5 + 0.5 * descent / HORIZON, 0, 1) * surface.opacity, 0)
        dr.schedule(below, share)
    return dr.lerp(room, dr.select(share > 0, below, 0), share)


def neus_weights(scaled_distance: mi.Float, lane: mi.UInt32, samples: int) -> mi.Float:
    """Each sample's share of its ray's colour, from s·S at `samples` consecutive lanes a ray."""
    first, last = lane % samples == 0, lane % samples == samples - 1
    log_cdf = dr.minimum(scaled_distance, 0) - dr.log(1 + dr.exp(-dr.abs(scaled_distance)))
    log_passed = dr.minimum(log_cdf - take(log_cdf, lane - 1, ~first), 0)
    reached = dr.exp(dr.block_prefix_sum(log_passed, samples))
    interval = reached * (1 - dr.exp(log_passed))
    # An interval takes the mean colour of its two ends.
    following = take(interval, lane + 1, ~last)
    return dr.select(first, interval, 0.5 * interval) + 0.5 * following
