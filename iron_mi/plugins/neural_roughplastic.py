"""The `neural_roughplastic` BSDF."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import drjit as dr
import mitsuba as mi

from iron_mi.errors import InputError
from iron_mi.plugins.cameras import to_world_of
from iron_mi.plugins.plastic import Plastic

REST = "vertex_rest"
"""The mesh attribute in which `neural_sdf` keeps each vertex's place in the reconstruction."""
_MATERIALS = {"diffuse_reflectance": 0.5, "specular_reflectance": 1.0, "alpha": 0.1}
_SCALES = "diffuse_scale", "specular_scale", "alpha_scale"
_IORS = {"int_ior": "polypropylene", "ext_ior": "air"}


class NeuralRoughPlastic(mi.BSDF):
    """`roughplastic` whose parameters may be textures or come from a reconstruction's networks.

    | Parameter | Type | Default | Meaning |
    |---|---|---|---|
    | `filename` | string | none | A reconstruction, whose networks supply what is not given |
    | `diffuse_reflectance` | spectrum or texture | network, else 0.5 | |
    | `specular_reflectance` | spectrum or texture | network, else 1 | |
    | `alpha` | float or texture | network, else 0.1 | Roughness, 0.001 to 1 |
    | `diffuse_scale`, `specular_scale`, `alpha_scale` | float, spectrum or texture | 1 | Factors |
    | `int_ior`, `ext_ior` | float, name or texture | polypropylene, air | Textured ratio: 1.01–2.61 |
    | `distribution` | string | `ggx` | Or `beckmann`, which is `roughplastic`'s default |
    | `nonlinear`, `sample_visible` | boolean | false, true | As in `roughplastic` |
    | `to_world` | transform | identity | Places the networks, on shapes other than `neural_sdf` |

    `mi.traverse` shows the three factors and every texture that was given. The networks are baked into
    voxels near the reconstructed surface as they load, so stock integrators need no special flags.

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
        if "filename" in props:
            from iron_mi.plugins.material_volume import load_volume  # brings torch with it

            self.source = Path(str(mi.file_resolver().resolve(props["filename"]))).resolve()
            self.volume = load_volume(self.source)
        self.to_frame = mi.Transform4f(to_world_of(props).tolist()).inverse()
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
        self.plastic = Plastic(eta, distribution, props.get("nonlinear", False), props.get("sample_visible", True))
        side = mi.BSDFFlags.FrontSide | mi.BSDFFlags.SpatiallyVarying
        self.m_components = [mi.BSDFFlags.GlossyReflection | side, mi.BSDFFlags.DiffuseReflection | side]
        self.m_flags = self.m_components[0] | self.m_components[1]

    def _position(self, si: mi.SurfaceInteraction3f, active: Any) -> mi.Point3f:
        at_rest = si.shape.has_attribute(REST, active)
        return dr.select(at_rest, mi.Point3f(si.shape.eval_attribute_3(REST, si, at_rest)), self.to_frame @ si.p)

    def materials(self, si: mi.SurfaceInteraction3f, active: Any = True, network: Any = None) -> tuple[Any, Any, Any]:
        """Diffuse albedo, specular albedo and alpha. `network` stands in for the baked networks."""
        if network is None:
            baked = self.volume is not None and not all(name in self.textures for name in _MATERIALS)
            network = self.volume.eval(self._position(si, active), active) if baked else _MATERIALS.values()

        def read(name: str, otherwise: Any = None) -> Any:
            if name not in self.textures:
                return otherwise
            return self.textures[name].eval_1(si, active) if "alpha" in name else self.textures[name].eval(si, active)

        diffuse, specular, alpha = (read(n, v) * read(s) for n, v, s in zip(_MATERIALS, network, _SCALES, strict=True))
        return diffuse, specular, dr.clip(alpha, 0.001, 1)

    def coat(self, si: mi.SurfaceInteraction3f, active: Any = True) -> Plastic:
        if not self.plastic.varying:
            return self.plastic
        inner, outer = (self.iors.get(name) or self.textures[name].eval_1(si, active) for name in _IORS)
        return self.plastic.at(inner / outer)

    def _local(self, ctx: mi.BSDFContext, si: mi.SurfaceInteraction3f, active: Any) -> _Point:
        diffuse, specular, alpha = self.materials(si, active)
        specular = specular * float(ctx.is_enabled(mi.BSDFFlags.GlossyReflection, 0))
        has_base = ctx.is_enabled(mi.BSDFFlags.DiffuseReflection, 1)
        return _Point(self.coat(si, active), si.wi, (diffuse * float(has_base), specular, alpha), active)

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
        return self.materials(si, active)[0]

    def traverse(self, callback: mi.TraversalCallback) -> None:
        for name, texture in self.textures.items():
            callback.put(name, texture, mi.ParamFlags.Differentiable)

    def to_string(self) -> str:
        return f"NeuralRoughPlastic[filename={self.source}, textures={list(self.textures)}]"


class _Point:
    """The BSDF once its materials have been looked up."""

    def __init__(self, plastic: Plastic, wi: mi.Vector3f, materials: tuple[Any, Any, Any], active: Any) -> None:
        self.plastic, self.wi, self.materials, self.active = plastic, wi, materials, active
        self.alpha, self.chance = materials[2], plastic.specular_chance(wi, *materials)

    def eval(self, wo: mi.Vector3f) -> mi.Color3f:
        return dr.select(self.active, self.plastic.eval(self.wi, wo, *self.materials), 0)

    def pdf(self, wo: mi.Vector3f) -> mi.Float:
        return dr.select(self.active, self.plastic.pdf(self.wi, wo, self.alpha, self.chance), 0)

    def sample(self, sample1: mi.Float, sample2: mi.Point2f) -> tuple[mi.BSDFSample3f, mi.Color3f]:
        chosen, glossy = dr.zeros(mi.BSDFSample3f), sample1 < self.chance
        chosen.wo = self.plastic.sample(self.wi, sample1, sample2, self.alpha, self.chance)
        chosen.pdf, chosen.eta = self.pdf(chosen.wo), 1.0
        chosen.sampled_component = dr.select(glossy, mi.UInt32(0), 1)
        lobes = +mi.BSDFFlags.GlossyReflection, +mi.BSDFFlags.DiffuseReflection
        chosen.sampled_type = dr.select(glossy, mi.UInt32(lobes[0]), lobes[1])
        return chosen, self.eval(chosen.wo) * dr.select(chosen.pdf > 0, 1 / dr.maximum(chosen.pdf, 1e-20), 0)
