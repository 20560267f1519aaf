"""The `neural_roughplastic` BSDF."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import drjit as dr
import mitsuba as mi

from iron_mi.errors import InputError
from iron_mi.plugins.cameras import scale_of, to_world_of
from iron_mi.plugins.live import LIVE
from iron_mi.plugins.plastic import Material, Plastic, tilt
from iron_mi.plugins.rest import Rest

_MATERIALS = {"diffuse_reflectance": 0.5, "specular_reflectance": 1.0, "alpha": 0.1, "metallic": 0.0, "matte": 0.0}
_COLOURS = "diffuse_reflectance", "specular_reflectance", "diffuse_scale", "specular_scale"
_SCALES = "diffuse_scale", "specular_scale", "alpha_scale", "relief_scale"
_IORS = {"int_ior": "polypropylene", "ext_ior": "air"}
MODULE_RESOLUTION = 128


def _share(value: mi.Float) -> mi.Float:
    """Clipped to [0, 1], with a gradient at both ends, which `dr.clip` lacks."""
    return dr.select(value < 0, 0, dr.select(value > 1, 1, value))


class NeuralRoughPlastic(mi.BSDF):
    """`roughplastic` with metal and matte parts, whose parameters may be textures or a reconstruction's fields.

    | Parameter | Type | Default | Meaning |
    |---|---|---|---|
    | `filename` | string | none | A reconstruction, whose fields supply what is not given |
    | `diffuse_reflectance` | spectrum or texture | fitted, else 0.5 | The base's albedo, or a metal's colour |
    | `specular_reflectance` | spectrum or texture | fitted, else 1 | |
    | `alpha` | float or texture | fitted, else 0.1 | Roughness, 0.001 to 1 |
    | `metallic` | float or texture | fitted, else 0 | Blends to a metal with Schlick's Fresnel term, 0 to 1 |
    | `matte` | float or texture | fitted, else 0 | Blends to a bare base, bright at grazing angles, 0 to 1 |
    | `diffuse_scale`, `specular_scale`, `alpha_scale` | float, spectrum or texture | 1 | Factors |
    | `relief_scale` | float or texture | 1 | A factor for the slope of the fields' shading normal |
    | `int_ior`, `ext_ior` | float, name or texture | polypropylene, air | If textured, a ratio of 1.01–2.61 |
    | `distribution` | string | `ggx` | Or `beckmann`, which is `roughplastic`'s default |
    | `nonlinear`, `sample_visible` | boolean | false, true | As in `roughplastic` |
    | `to_world` | transform | identity | Places the fields, on shapes other than `neural_sdf` |

    Without `filename` and `diffuse_reflectance`, it takes the fields of the `neural_sdf` that it is on.
    With `metallic` and `matte` at 0 it is `roughplastic`. `mi.traverse` shows the four factors, every
    texture that was given and, with `filename`, `to_world`. `eval_attribute` gives the five material parameters,
    before their factors. For stock integrators the fields are baked into voxels near the reconstructed
    surface, when they are first needed.

    `iron_mi.bsdf_dict` gives it a torch module in place of `filename`. `mi.traverse` then shows `to_world`, and
    `weights` as for `neural_sdf`. `resolution` (8 to 512, by default 128) counts its voxels across the bounds.

    Limits: `llvm_ad_rgb` and `cuda_ad_rgb` only; one-sided; isotropic.

    ```xml
    <bsdf type="neural_roughplastic">
        <string name="filename" value="reconstruction.safetensors"/>
        <float name="alpha" value="0.05"/>
    </bsdf>
    ```
    """

    def __init__(self, props: mi.Properties) -> None:
        super().__init__(props)
        self.source: Path | None = None
        self.volume: Any = None
        self.worn: list[tuple[Any, Any]] = []
        """The pointer and the materials of each `neural_sdf` whose fields this BSDF takes."""
        if "filename" in props:
            from iron_mi.plugins.material_volume import load_volume  # brings torch with it

            self.source = Path(str(mi.file_resolver().resolve(props["filename"]))).resolve()
            self.volume = load_volume(self.source)
        self.module: Any = None
        if "module_handle" in props:
            from iron_mi.plugins.handles import object_of
            from iron_mi.plugins.module_bsdf import ModuleSource

            if self.source is not None:
                raise InputError("neural_roughplastic", "it has both a module and a filename", "Give only one.")
            module = object_of(props["module_handle"], "neural_roughplastic")
            self.module = ModuleSource(module, int(props.get("resolution", MODULE_RESOLUTION)))
        self.to_world = to_world_of(props)
        self.textures = {name: props.get_unbounded_texture(name) for name in _MATERIALS if name in props}
        self.textures |= {name: props.get_unbounded_texture(name, 1.0) for name in _SCALES}
        self.textures |= {name: props[name] for name in _IORS if isinstance(props.get(name), mi.Texture)}
        self.iors = {name: mi.lookup_ior(props, name, ior) for name, ior in _IORS.items() if name not in self.textures}
        distribution = props.get("distribution", "ggx").lower()
        if distribution not in ("ggx", "beckmann"):
            raise InputError("neural_roughplastic", f"distribution is {distribution!r}", "Choose ggx or beckmann.")
        if any(ior <= 0 for ior in self.iors.values()) or len(set(self.iors.values())) < len(self.iors):
            raise InputError(
                "neural_roughplastic",
                "the indices of refraction are unusable",
                "Give two positive ones that differ.",
            )
        eta = self.iors["int_ior"] / self.iors["ext_ior"] if len(self.iors) == 2 else None
        switches = props.get("nonlinear", False), props.get("sample_visible", True)
        self.plastic = Plastic(eta, distribution, *switches, base_damping=props.get("fit_base_damping", 0.0))
        side = mi.BSDFFlags.FrontSide | mi.BSDFFlags.SpatiallyVarying
        self.m_components = [mi.BSDFFlags.GlossyReflection | side, mi.BSDFFlags.DiffuseReflection | side]
        self.m_flags = self.m_components[0] | self.m_components[1]

    def takes_fields_of(self, source: Path | None) -> bool:
        """On the `neural_sdf` of that file."""
        if self.module is not None:
            return False
        return "diffuse_reflectance" not in self.textures if self.source is None else self.source == source

    def _baked(self, volume: Any, si: mi.SurfaceInteraction3f, active: Any) -> tuple[Material, mi.Vector3f]:
        rest = Rest(si, active)
        material, normal_map = volume.eval(dr.select(rest.known, rest.point, self.to_world.inverse() @ si.p), active)
        placed = mi.Vector3f(self.to_world @ mi.Normal3f(normal_map)) * scale_of(self.to_world)
        return material, dr.select(rest.known, rest.to_world(normal_map), placed)

    def _fitted(self, si: mi.SurfaceInteraction3f, active: Any) -> tuple[Material, mi.Vector3f | None]:
        if self.module is not None:
            return self.module.eval(self.to_world.inverse() @ si.p, active), None
        live = LIVE.get()
        if live is not None:
            shape, shading = live
            if shape is not None and any(volume is shape.materials for _, volume in self.worn):
                return shading.material, shading.normal_map
        diffuse, specular, *others = _MATERIALS.values()
        found: Any = Material(mi.Color3f(diffuse), mi.Color3f(specular), *map(mi.Float, others)), None
        if self.volume is not None:
            found = self._baked(self.volume, si, active)
        # A call on stock shapes traces every BSDF, and would bake the neural shapes' materials after every step.
        for pointer, volume in self.worn if live is None else ():
            if volume is not self.volume:
                on_it = si.shape == pointer
                material, normal_map = self._baked(volume, si, on_it & active)
                material = Material(*(dr.select(on_it, *pair) for pair in zip(material, found[0], strict=True)))
                found = material, dr.select(on_it, normal_map, mi.Vector3f(0) if found[1] is None else found[1])
        return found

    def materials(self, si: mi.SurfaceInteraction3f, active: Any = True) -> tuple[Material, mi.Vector3f | None]:
        """The material, and the normal map in world space."""
        fitted, normal_map = self._fitted(si, active)

        def read(name: str, otherwise: Any = None) -> Any:
            if (texture := self.textures.get(name)) is None:
                return otherwise
            return texture.eval(si, active) if name in _COLOURS else texture.eval_1(si, active)

        diffuse, specular, alpha, metallic, matte = (read(*pair) for pair in zip(_MATERIALS, fitted, strict=True))
        material = Material(
            mi.Color3f(diffuse * read("diffuse_scale")),
            mi.Color3f(specular * read("specular_scale")),
            dr.clip(alpha * read("alpha_scale"), 0.001, 1),
            _share(mi.Float(metallic)),
            _share(mi.Float(matte)),
        )
        return material, None if normal_map is None else normal_map * read("relief_scale")

    def coat(self, si: mi.SurfaceInteraction3f, active: Any = True) -> Plastic:
        if not self.plastic.varying:
            return self.plastic
        inner, outer = (self.iors.get(name) or self.textures[name].eval_1(si, active) for name in _IORS)
        return self.plastic.at(inner / outer)

    def _local(self, ctx: mi.BSDFContext, si: mi.SurfaceInteraction3f, active: Any) -> _Point:
        material, normal_map = self.materials(si, active)
        frame = None if normal_map is None else tilt(mi.Normal3f(0, 0, 1), si.to_local(normal_map))
        enabled = ctx.is_enabled(mi.BSDFFlags.DiffuseReflection, 1), ctx.is_enabled(mi.BSDFFlags.GlossyReflection, 0)
        return _Point(self.coat(si, active), si.wi, material, frame, (int(enabled[0]), int(enabled[1])), active)

    def eval(self, ctx: mi.BSDFContext, si: mi.SurfaceInteraction3f, wo: mi.Vector3f, active: Any = True) -> Any:
        return self._local(ctx, si, active).eval(wo)

    def pdf(self, ctx: mi.BSDFContext, si: mi.SurfaceInteraction3f, wo: mi.Vector3f, active: Any = True) -> Any:
        return self._local(ctx, si, active).pdf(wo)

    def eval_pdf(self, ctx: mi.BSDFContext, si: mi.SurfaceInteraction3f, wo: mi.Vector3f, active: Any = True) -> Any:
        point = self._local(ctx, si, active)
        return point.eval(wo), point.pdf(wo)

    def sample(
        self, ctx: mi.BSDFContext, si: mi.SurfaceInteraction3f, sample1: Any, sample2: Any, active: Any = True
    ) -> Any:
        return self._local(ctx, si, active).sample(sample1, sample2)

    def eval_diffuse_reflectance(self, si: mi.SurfaceInteraction3f, active: Any = True) -> mi.Color3f:
        return self.materials(si, active)[0].diffuse

    def has_attribute(self, name: str, active: Any = True) -> mi.Bool:
        return mi.Bool(name in _MATERIALS or name in self.textures) & active

    def eval_attribute(self, name: str, si: mi.SurfaceInteraction3f, active: Any = True) -> mi.Color3f:
        if name in self.textures:
            return self.textures[name].eval(si, active)
        fitted = dict(zip(_MATERIALS, self._fitted(si, active)[0], strict=True))
        return mi.Color3f(fitted.get(name, 0))  # as stock BSDFs answer a name that they lack

    def eval_attribute_1(self, name: str, si: mi.SurfaceInteraction3f, active: Any = True) -> mi.Float:
        if name in self.textures:
            return self.textures[name].eval_1(si, active)
        value = self.eval_attribute(name, si, active)
        return mi.luminance(value) if name in _COLOURS else value.x

    def eval_attribute_3(self, name: str, si: mi.SurfaceInteraction3f, active: Any = True) -> mi.Color3f:
        if name in self.textures:
            return self.textures[name].eval_3(si, active)
        return self.eval_attribute(name, si, active)

    def traverse(self, callback: mi.TraversalCallback) -> None:
        if self.source is not None or self.module is not None:
            callback.put("to_world", self.to_world, mi.ParamFlags.NonDifferentiable)
        if self.module is not None:
            callback.put("weights", self.module.weights, mi.ParamFlags.Differentiable)
        for name, texture in self.textures.items():
            callback.put(name, texture, mi.ParamFlags.Differentiable)

    def parameters_changed(self, keys: list[str]) -> None:
        if "weights" in keys:
            self.module.forget()

    def to_string(self) -> str:
        return f"NeuralRoughPlastic[filename={self.source}, textures={list(self.textures)}]"


class _Point:
    """The BSDF once its materials have been looked up."""

    def __init__(
        self, plastic: Plastic, wi: mi.Vector3f, material: Material, frame: mi.Frame3f | None,
        enabled: tuple[int, int], active: Any,
    ) -> None:  # fmt: skip
        """`frame` is the normal map's, within the surface's own."""
        self.plastic, self.material, self.frame, self.enabled = plastic, material, frame, enabled
        self.wi, self.active = self._tilted(wi), (wi.z > 0) & active
        self.chance = plastic.specular_chance(self.wi, material, enabled)

    def _tilted(self, direction: mi.Vector3f) -> mi.Vector3f:
        return direction if self.frame is None else self.frame.to_local(direction)

    def eval(self, wo: mi.Vector3f) -> mi.Color3f:
        value = self.plastic.eval(self.wi, self._tilted(wo), self.material, self.enabled)
        return dr.select(self.active & (wo.z > 0), value, 0)

    def pdf(self, wo: mi.Vector3f) -> mi.Float:
        density = self.plastic.pdf(self.wi, self._tilted(wo), self.material.alpha, self.chance)
        return dr.select(self.active & (wo.z > 0), density, 0)

    def sample(self, sample1: mi.Float, sample2: mi.Point2f) -> tuple[mi.BSDFSample3f, mi.Color3f]:
        chosen, glossy = dr.zeros(mi.BSDFSample3f), sample1 < self.chance
        wo = self.plastic.sample(self.wi, sample1, sample2, self.material.alpha, self.chance)
        chosen.wo = wo if self.frame is None else self.frame.to_world(wo)
        chosen.pdf, chosen.eta = self.pdf(chosen.wo), 1.0
        chosen.sampled_component = dr.select(glossy, mi.UInt32(0), 1)
        lobes = +mi.BSDFFlags.GlossyReflection, +mi.BSDFFlags.DiffuseReflection
        chosen.sampled_type = dr.select(glossy, mi.UInt32(lobes[0]), lobes[1])
        return chosen, self.eval(chosen.wo) * dr.select(chosen.pdf > 0, 1 / dr.maximum(chosen.pdf, 1e-20), 0)
