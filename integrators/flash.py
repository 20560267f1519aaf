"""The `flash` integrator: stage 2."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import drjit as dr
import mitsuba as mi

from iron_mi.errors import InputError
from iron_mi.integrators import base
from iron_mi.integrators.bounces import indirect_radiance
from iron_mi.integrators.edges import EdgeSearch
from iron_mi.integrators.lights import LightParameters
from iron_mi.integrators.options import FitOptions
from iron_mi.integrators.paths import trace_paths
from iron_mi.integrators.reflectance import Reflectance
from iron_mi.integrators.rendered import Rendered, ShadedPoints
from iron_mi.integrators.shadows import flash_visibility
from iron_mi.integrators.tiles import Tiles
from iron_mi.integrators.visibility import Visibility
from iron_mi.integrators.world import Ground, Support, World

AOVS = {
    "depth": "T", "normal": "XYZ", "diffuse": "RGB", "specular": "RGB", "roughness": "T", "metallic": "T",
    "matte": "T", "edge": "T",
}  # fmt: skip


class Flash(mi.CppADIntegrator):
    """Surface rendering under a point light that moves with the camera, with IRON's edge sampling.

    `neural_sdf` shapes are hit on their true zero set and give gradients to their torch weights, inside
    and at silhouettes. Other shapes are shaded too, with plain supersampling at their silhouettes. Samples lie
    on a regular ⌊√spp⌋² lattice in each pixel, and go through the film's reconstruction filter.

    | Parameter | Type | Default | Meaning |
    |---|---|---|---|
    | `intensity` | float or rgb | as fitted, else 1 | Radiant intensity of the flash |
    | `offset` | vector | as fitted, else 0 | From lens to flash: x right, y down, z ahead. It casts shadows |
    | `max_depth` | integer | 2 | As in `path`: 2 is direct light, and each step more is a bounce; up to 16 |
    | `ambient` | boolean | false | Add the room's light, as fitted: an environment map, with shadows and bounces |
    | `edges` | boolean | true | Edge sampling. Without it silhouettes alias and have no gradient |
    | `edge_gain` | float | 1 | Multiplies the gradient of where edges lie; 1 is the true one |
    | `walk_steps` | integer | 4 | Steps of the walk from a depth discontinuity to the edge |
    | `aovs` | string | none | Comma-separated, from those below |

    The AOVs are `depth`, `normal`, `diffuse`, `specular`, `roughness`, `metallic`, `matte` and `edge`.
    Gradients also reach the `to_world` of the sensor, of a `neural_sdf` and of its `instance`, and the fields
    inside an instance or behind a stock BSDF such as `twosided`.

    Limits: `pinhole` and `perspective` sensors; reverse mode only. Emitters and media are left out, with a warning.
    A shadow has a gradient to the shape only where it borders on the edge that casts it. Bounced light and the room's
    have none, and are averaged over 5×5 samples.

    ```xml
    <integrator type="flash">
        <integer name="max_depth" value="4"/>
        <string name="aovs" value="depth,normal"/>
    </integrator>
    ```
    """

    def __init__(self, props: mi.Properties) -> None:
        super().__init__(props)
        self.light = LightParameters(props)
        self.warned_of: set[str] = set()
        self.bounces = int(props.get("max_depth", 2)) - 2
        if not 0 <= self.bounces <= 14:
            raise InputError("flash", f"max_depth is {self.bounces + 2}", "Choose 2 to 16.")
        search = EdgeSearch(
            walk_steps=int(props.get("walk_steps", EdgeSearch.walk_steps)), gain=float(props.get("edge_gain", 1))
        )
        if search.walk_steps < 0:
            raise InputError("flash", f"walk_steps is {search.walk_steps}", "Choose 0 or more.")
        self.search = search if props.get("edges", True) else None
        self.aovs = [name.strip() for name in props.get("aovs", "").split(",") if name.strip()]
        if unknown := [name for name in self.aovs if name not in AOVS]:
            raise InputError("flash", f"there is no AOV {unknown[0]!r}", f"Choose from {', '.join(AOVS)}.")

    def aov_names(self) -> list[str]:
        return [f"{name}.{channel}" for name in self.aovs for channel in AOVS[name]]

    render, render_backward, render_forward = base.render, base.render_backward, base.render_forward

    def render_tiles(
        self, scene: mi.Scene, tiles: Tiles, seed: mi.UInt32, support: Support | None = None,
        options: FitOptions = FitOptions(),  # noqa: B008
    ) -> Rendered:  # fmt: skip
        world, image = World(scene, support, options.least_bounce_alpha), Rendered(tiles.size, len(self.aov_names()))
        visible = Visibility(world, tiles, self.search and replace(self.search, inset=options.edge_inset))
        for part in world.parts(visible.hit):
            on_ground = part is world.ground
            mask = ~visible.hit.is_valid() if on_ground else part.holds(visible.hit, None)
            if (lanes := tiles.select(mask & visible.live)) is None:
                continue
            sample, ray, weight = visible.rays(lanes)
            hit, tile = lanes.of(visible.hit), tiles.locate(sample)[0]
            if isinstance(part, Ground):
                part = part._replace(placing=tiles.lights(tile).placing)
            surface = part.surface(
                ray, hit, options.newton_steps, lanes.active & (part.holds(hit, ray) if on_ground else True)
            )
            light = self.light.resolve(world.first_bridge, dr.width(sample), surface.active, tiles.lights(tile))
            flash = tiles.flash(tile, light.offset)
            if isinstance(part, Ground):
                blocked = image.add_ground(part, surface, light, world.reaches, tiles, sample, weight, seed)
            else:
                offset = light.offset if options.shadow_gradients else dr.detach(light.offset)
                lit = flash_visibility(world.reaches, tiles, sample, surface, offset, seed, options.soft_shadows)
                direct = surface.lit_from(flash) * light.flash
                colour, blocked = lit * direct, (1 - lit) * direct
                if self.bounces or light.ambient is not None:
                    colour += indirect_radiance(
                        world, tiles, sample, surface, flash, light, self.bounces, seed, options.decorrelated
                    )
                image.add(colour, self._aov_values(surface, weight), weight, sample, surface.active)
                if surface.shading is not None:
                    image.shaded = ShadedPoints(surface.si.p, surface.shading, surface.active, hit.prim_index)
            if visible.edges is not None and dr.grad_enabled(weight):
                end, is_cast = visible.shadow_ends(lanes, surface.si, flash)
                image.move_shadows(blocked, weight, end, is_cast & surface.active, on_ground)
        return image

    def sample(
        self, scene: mi.Scene, sampler: Any, ray: mi.Ray3f, medium: Any = None, active: Any = True, **_: Any
    ) -> tuple[mi.Color3f, mi.Bool, list[mi.Float], None]:
        """For integrators that wrap this one: the flash at each ray's origin, without edge sampling."""
        world, lanes = World(scene), dr.width(ray)
        with dr.suspend_grad():
            tiles, generator = Tiles(mi.Float(), mi.UInt32(), mi.Point2f(), 1, 1.0), mi.PCG32(lanes)
            eye = ray.o + dr.zeros(mi.Point3f, lanes)
            light = self.light.resolve(world.first_bridge, lanes, mi.Bool(True))
            traced = trace_paths(
                world, tiles, mi.Ray3f(eye, ray.d), mi.Bool(active), eye, light, self.bounces + 1, generator
            )
            radiance = traced.flash * light.intensity + traced.room * light.room_scale
        return radiance, ~traced.escaped, [mi.Float(0)] * len(self.aov_names()), None

    def _aov_values(self, surface: Reflectance, weight: mi.Float) -> list[mi.Float]:
        values = {
            "depth": lambda: [surface.si.t],
            "normal": lambda: surface.si.sh_frame.n,
            "diffuse": surface.albedo,
            "specular": lambda: surface.material.specular,
            "roughness": lambda: [surface.material.alpha],
            "metallic": lambda: [mi.Float(surface.material.metallic)],
            "matte": lambda: [mi.Float(surface.material.matte)],
            "edge": lambda: [dr.select(weight < 1, 1.0, 0.0)],
        }
        return [value for name in self.aovs for value in values[name]()]

    def to_string(self) -> str:
        return f"Flash[max_depth={self.bounces + 2}, edges={self.search is not None}]"
