"""Everything that a fit can be told, and the presets."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

from iron_mi.fields.config import FieldConfig

Preset = Literal["draft", "default", "paper"]
Span = tuple[float, float]
"""A value at the start and at the end of a stage, between which it moves geometrically."""
USUAL_PIXELS = 100 * 512**2


@dataclass(frozen=True)
class VolumeSettings:
    """Stage 1, which finds the topology."""

    steps: int = 1000
    rays: int = 2048
    samples: int = 8
    shading: Literal["brdf", "radiance"] = "brdf"
    sharpness: Span = (32.0, 330.0)
    """NeuS's s. It is learned instead, from the first value, where the two are equal."""
    shape_rate: Span = (0.03, 0.005)
    material_rate: Span = (0.01, 0.005)
    eikonal: float = 0.007
    smoothness: float = 0.0005
    emptiness: float = 0.03
    """At first, a pixel that looks like the room is taken for the room."""
    points: float = 0.3
    """The pull of structure-from-motion points, which show how deep the hollows are."""


@dataclass(frozen=True)
class SurfaceSettings:
    """Stage 2, which refines the shape and separates the materials."""

    steps: int = 1800
    most_stretch: float = 1.5
    """The steps grow with the photographs' pixels beyond `USUAL_PIXELS`, by up to this factor."""
    tiles: int = 48
    tile_pixels: int = 16
    pixel_filter: float = 0.5
    """The photographs' blur: a Gaussian's standard deviation, in pixels."""
    pyramid_levels: int = 3
    ssim: float = 0.02
    eikonal: float = 0.001
    roughness_range: float = 0.01
    smoothness: float = 0.0002
    material_priors: float = 0.004
    """Smooth gloss, albedos below one, and a specular albedo near one."""
    plainness: float = 0.5
    """Among those: a small step in brightness may be a step in roughness."""
    shape_rate: Span = (0.008, 0.0006)
    material_rate: Span = (0.012, 0.001)
    carving_share: float = 0.65
    """For this share of the stage, hollows are also moved as a whole."""
    carving_tilt: float = 0.35
    edges: bool = True
    edge_gain: float = 32.0
    """Edges place the surface, where shading only tilts it."""
    walk_steps: int = 4
    max_depth: int = 4
    """As in Mitsuba's `path`: 2 is the paper's direct light."""
    proxy_resolution: int = 192
    proxy_lifetime: int = 32
    """Steps between rebuilds of the mesh that rays are traced against."""

    def steps_for(self, pixels: int) -> int:
        return round(self.steps * min(max(pixels / USUAL_PIXELS, 1), self.most_stretch))


@dataclass(frozen=True)
class Settings:
    fields: FieldConfig = field(default_factory=FieldConfig)
    volume: VolumeSettings = field(default_factory=VolumeSettings)
    surface: SurfaceSettings = field(default_factory=SurfaceSettings)
    calibrate: bool = True
    """Also fit poses, exposures, the flash's offset, ambient light and the background."""
    follow_error: bool = True
    """Spend rays where the error is, instead of uniformly."""
    mesh_resolution: int = 384
    faces: int = 100_000
    texture_size: int = 2048
    finishing_seconds: float = 30.0
    """What a time limit keeps back for the export and the report."""


_DEFAULT = Settings()
PRESETS: dict[Preset, Settings] = {
    "default": _DEFAULT,
    "draft": replace(
        _DEFAULT,
        fields=FieldConfig(sdf_levels=(8, 16, 32, 64, 128), material_levels=(16, 48, 128, 256), material_rows=1 << 19),
        volume=VolumeSettings(steps=300),
        surface=SurfaceSettings(steps=350, carving_share=0.0, proxy_resolution=128),
        mesh_resolution=192,
        faces=20_000,
        texture_size=1024,
        finishing_seconds=15.0,
    ),
    "paper": replace(
        _DEFAULT,
        fields=FieldConfig(kind="paper"),
        volume=VolumeSettings(
            steps=100_000, rays=512, samples=128, shading="radiance", sharpness=(20.0, 20.0),
            shape_rate=(5e-4, 2.5e-5), material_rate=(5e-4, 2.5e-5), eikonal=0.1, smoothness=0.0, emptiness=0.0,
        ),
        surface=SurfaceSettings(
            steps=50_000, tiles=1, tile_pixels=128, pixel_filter=0.0, pyramid_levels=4, ssim=1.0, eikonal=0.1,
            roughness_range=0.1, smoothness=0.0, material_priors=0.0, shape_rate=(1e-5, 1e-5),
            material_rate=(1e-4, 1e-4), carving_share=0.0, edge_gain=1.0, walk_steps=16, max_depth=2,
            proxy_resolution=256, most_stretch=1.0,
        ),
        calibrate=False,
        follow_error=False,
    ),
}  # fmt: skip


def between(span: Span, progress: float) -> float:
    return span[0] * (span[1] / span[0]) ** progress
