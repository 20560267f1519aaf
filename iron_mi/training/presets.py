"""The presets. A number that they all share stands beside the code that uses it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

from iron_mi.capture.options import WORKING_PIXELS
from iron_mi.fields.config import FieldConfig
from iron_mi.training.optim.optimiser import LearningRates
from iron_mi.training.pace import Pace
from iron_mi.training.stages.base import DescentOptions
from iron_mi.training.stages.surface import SurfaceOptions
from iron_mi.training.stages.volume import VolumeOptions

Preset = Literal["draft", "default", "fine", "mlp", "paper"]


@dataclass(frozen=True)
class Settings:
    fields: FieldConfig = field(default_factory=FieldConfig)
    descent: DescentOptions = field(default_factory=DescentOptions)
    volume: VolumeOptions = field(default_factory=VolumeOptions)
    surface: SurfaceOptions = field(default_factory=SurfaceOptions)
    pace: Pace = field(default_factory=Pace)
    calibrate: bool = True
    """Also fit poses, exposures, the flash's offset, the room's light and the background."""
    silhouettes: bool = True
    """Start from the visual hull, where the photographs show silhouettes, and keep to them."""
    reject_outliers: bool = True
    """Leave out photographs that disagree with the rest."""
    max_pixels: int | None = WORKING_PIXELS
    """The working size, unless the user gives one. None keeps the photographs' own resolution."""
    refines: Preset | None = None
    """The preset whose result this one goes on from, with stage 2 alone."""
    detail: bool = False
    """End by solving for the materials at the photographs' resolution. The sizes below are then the least."""
    mesh_resolution: int = 384
    faces: int = 100_000
    texture_size: int = 2048
    finishing_seconds: float = 20.0
    """What a time limit keeps back for the export and the report."""


PAPER = Settings(
    fields=FieldConfig(kind="paper"),
    descent=DescentOptions(
        round_steps=1, regularise_samples=False, importance_sampling=False, gamma=2.2, gamma_offset=0.005,
    ),
    volume=VolumeOptions(
        steps=100_000, rays=512, tile_pixels=1, probes=3072, samples=128, shading="radiance",
        sharpness=(20.0, 20.0), shape_rate=(5e-4, 2.5e-5), material_rate=(5e-4, 2.5e-5),
        light_rates=LearningRates(), knee=0.0, silhouette=0.0, eikonal=0.1, smoothness=0.0, stereo_blocks=0,
        warm_up=True,
    ),
    surface=SurfaceOptions(
        steps=50_000, tiles=1, tile_pixels=128, probes=3072, pixel_filter=0.0, pyramid_levels=4,
        shape_rate=(1e-5, 1e-5), material_rate=(1e-4, 1e-4), ssim=1.0, silhouette=0.01, eikonal=0.1,
        smoothness=0.0, roughness_range=0.1, materials=0.0, concavity_share=0.0, edge_gain=1.0, edge_inset=0.0,
        walk_steps=16, max_depth=2, proxy_resolution=256, proxy_lifetime=32,
    ),
    pace=Pace(max_stretch=1.0, on_plateau=1.0),
    calibrate=False,
    silhouettes=False,
    reject_outliers=False,
)  # fmt: skip

MLP = replace(
    PAPER,
    fields=replace(PAPER.fields, mlp_width=64, mlp_depth=4),
    volume=replace(
        PAPER.volume, steps=3000, rays=256, probes=64, samples=8, shape_rate=(3e-3, 5e-4), grid_lifetime=32,
        material_rate=(2e-4, 3e-3),  # rising: a quick radiance field would paint a hole black before it could open
    ),
    surface=replace(
        PAPER.surface, steps=2500, tiles=4, tile_pixels=32, probes=128, shape_rate=(3e-4, 2e-5),
        material_rate=(4e-3, 5e-4), walk_steps=4, proxy_resolution=96, proxy_lifetime=64,
    ),
    mesh_resolution=192,
    faces=20_000,
    texture_size=1024,
    finishing_seconds=30.0,
)  # fmt: skip
"""The paper's method and loss weights, with networks, batches and a schedule that a CPU can afford."""

PRESETS: dict[Preset, Settings] = {
    "default": Settings(),
    "draft": Settings(
        fields=FieldConfig(sdf_levels=(8, 16, 32, 64, 128), material_levels=(16, 48, 128, 384), material_rows=1 << 20),
        volume=VolumeOptions(steps=400, stereo_blocks=50_000),
        surface=SurfaceOptions(
            steps=420, shape_rate=(0.03, 0.0008), material_rate=(0.06, 0.004), concavity_share=0.0,
            proxy_resolution=128,
        ),
        pace=Pace(max_stretch=1.3),
        mesh_resolution=192,
        faces=20_000,
        texture_size=1024,
        finishing_seconds=8.0,
    ),
    "fine": Settings(
        volume=VolumeOptions(steps=0),
        surface=SurfaceOptions(
            steps=4000, shape_rate=(0.008, 0.0004), material_rate=(0.02, 0.002), concavity_share=0.0, settling=0.06,
            free_mixture=0.15, zoom_rate=1e-3, proxy_resolution=256,
            edge_gain=4.0, edge_inset=0.06,  # in full, they would slowly swell a settled shape at its foot
        ),
        pace=Pace(max_stretch=1.0, on_plateau=1.0),
        max_pixels=None,
        refines="default",
        detail=True,
        finishing_seconds=90.0,
    ),
    "mlp": MLP,
    "paper": PAPER,
}  # fmt: skip
