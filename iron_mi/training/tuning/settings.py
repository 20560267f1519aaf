"""Everything that a fit can be told, and the presets."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Literal

from iron_mi.fields.config import FieldConfig

Preset = Literal["draft", "default", "paper"]
Span = tuple[float, float]
"""A value at the start and at the end of a stage, between which it moves geometrically."""
USUAL_PIXELS = 50_000_000


@dataclass(frozen=True)
class Rates:
    """Adam's rate for each group of unknowns that is not a grid. A group at zero stays."""

    shape: float = 0.0
    material: float = 0.0
    sharpness: float = 0.0
    power: float = 0.0
    specular: float = 0.0
    """The specular albedo that all points share."""
    albedo_scale: float = 0.0
    offset: float = 0.0
    """The flash's, as a share of the cameras' distance."""
    ambient: float = 0.0
    response: float = 0.0
    pose: float = 0.0
    exposure: float = 0.0
    falloff: float = 0.0
    support: float = 0.0
    """Its finish."""

    def __add__(self, other: Rates) -> Rates:
        return Rates(*(getattr(self, part.name) + getattr(other, part.name) for part in fields(self)))

    def __mul__(self, factor: float) -> Rates:
        return Rates(*(getattr(self, part.name) * factor for part in fields(self)))


@dataclass(frozen=True)
class Learning:
    """How one feature of a material grid learns."""

    rate: float
    """A multiple of the stage's material rate."""
    decay: float = 0.0
    """At a level of 128 cells, and growing with their root: finer detail needs steadier evidence."""
    cells: tuple[int, int] = (0, 4096)
    """The levels that hold it."""
    start: float = 0.0
    """The progress of stage 2 from which it learns. At 0 it learns in stage 1 too."""
    floor: float = 1.5
    """Adam's ε, in typical gradients. So high, steps grow with the error: borders sharpen while plain parts rest."""


@dataclass(frozen=True)
class MaterialSettings:
    colour: Learning = Learning(4.0)
    """It has further to go than the others."""
    roughness: Learning = Learning(2.5, decay=0.08, floor=0.3)
    """A rough part's gradients are far smaller than a glossy one's, and must move it all the same."""
    metallic: Learning = Learning(2.0, decay=0.1, cells=(0, 128), start=0.25)
    """The palette gives a metal its sharp borders."""
    normal_map: Learning = Learning(1.0, decay=1.0, cells=(200, 4096), start=0.4)
    """Only where and when the SDF cannot follow, or shading would no longer shape it."""
    plastic: Learning = Learning(1.0)
    """Every feature of format version 1."""
    shared_roughness: Learning = Learning(0.3, decay=0.05)
    shared_metallic: Learning = Learning(3.0, start=0.25)
    shared_matte: Learning = Learning(1.0, decay=0.05)
    shared_specular: Learning = Learning(0.3, decay=2.0, start=0.05)
    """Dielectrics differ little, and a free highlight would hide the flash's power."""


@dataclass(frozen=True)
class VolumeSettings:
    """Stage 1, which finds the topology."""

    steps: int = 800
    rays: int = 2048
    tile_pixels: int = 2
    """Rays come in squares of this side, so that they share their grid cells and have neighbours to be smooth with."""
    prior_points: int = 256
    """Priors act on the rendered samples, and on this many points near the surface and anywhere."""
    samples: int = 8
    shading: Literal["brdf", "radiance"] = "brdf"
    sharpness: Span = (40.0, 480.0)
    """NeuS's s. It is learned instead, from the first value, where the two are equal."""
    hull_sharpness: Span = (80.0, 400.0)
    hull_share: float = 0.8
    """From the visual hull, this stage has only hollows to find, and takes this share of its steps."""
    hollow_depth: float = 0.012
    """What this stage carves less deep into the hull is put back: a soft surface errs by half as much."""
    steady_cells: int = 16
    hull_cells: int = 32
    """Coarser levels of the SDF reach far, and learn more slowly: without a hull, and from one."""
    probe_worth: float = 8192.0
    """A prior point counts as one rendered sample among this many."""
    knee: float = 0.01
    """The error below which the L1 loss turns quadratic, so that what is right comes to rest."""
    shape_cells: float = 0.5
    material_cells: float = 1.0
    """Times s, the finest level that learns: anything finer would be noise."""
    toe: float = 0.02
    """Without outlines. A steeper curve would punish the halo of a soft surface, and shrink thin parts away."""
    shape_rate: Span = (0.08, 0.008)
    material_rate: Span = (0.03, 0.01)
    eikonal: float = 0.007
    smoothness: float = 0.002
    emptiness: float = 0.03
    likeness: float = 0.02
    """Without outlines: the cost of covering a pixel that looks like the surroundings, and how like them."""
    unlit: float = 0.1
    """The cost of covering a pixel beyond the outline."""
    outline: float = 0.1
    """The cost of missing a mask, or a pixel that is certainly the object's."""
    stereo_blocks: int = 200_000
    """For each search: the textured blocks of 4×4 pixels in some thirty photographs."""
    points: float = 0.3
    """The pull of the points of structure from motion and of stereo, which show how deep the hollows are."""
    light: Rates = Rates(power=5e-3, support=1e-2)
    fill_rate: float = 3e-3
    room_rate: float = 2e-3
    support_rate: float = 0.04
    calibration: Rates = Rates(exposure=1e-2, offset=5e-4, ambient=4e-4, pose=8e-4, falloff=1e-2)
    pose_noise: float = 0.003
    """How far this stage moves exact cameras, with some to spare."""
    doubt: float = 0.2
    """Camera corrections shrink by this share of their rate."""


@dataclass(frozen=True)
class SurfaceSettings:
    """Stage 2, which refines the shape and separates the materials."""

    steps: int = 2400
    most_stretch: float = 1.4
    """The steps grow with the photographs' pixels beyond `USUAL_PIXELS`, by up to this factor."""
    least_gain: float = 0.25
    hurry: float = 3.0
    """Progress is this much faster while the logarithm of the error falls by less than `least_gain` a stage."""
    ease: float = 1.4
    small_error: Span = (0.03, 0.011)
    """Progress is up to `ease` times faster as the error comes down to this, since little is then left to gain."""
    fewest_steps: int = 500
    """Before that, the error is too noisy to tell."""
    tiles: int = 48
    tile_pixels: int = 16
    pixel_filter: float = 0.5
    """The photographs' blur: a Gaussian's standard deviation, in pixels."""
    pyramid_levels: int = 3
    ssim: float = 0.02
    outline: float = 0.03
    eikonal: float = 0.001
    roughness_range: float = 0.0
    """The paper's cost of α above 0.5. Rubber and cloth are rougher than that."""
    smoothness: float = 0.0001
    material_priors: float = 0.01
    """A smooth finish, albedos below one, a specular albedo near one, and metal or not metal."""
    finish: float = 0.35
    """Among those: a smooth finish. It falls with the error once more, since a close fit shows faint highlights."""
    plainness: float = 0.5
    """Among those: a step in the logarithm of albedo costs this much beside one in √α, if roughness can explain it."""
    purity: float = 0.1
    """Among those: few things are half metal, and no metal is dark."""
    blackness: float = 0.5
    """Among those: no colour is darker than its own haze, or roughness would be used as paint."""
    plausibility: float = 0.1
    """Among those: the albedos' range."""
    haze: float = 3.0
    """Of that: how firmly a rough specular albedo is one. Left free, it lets a rough object's albedo turn too dark."""
    trust_in_survey: float = 2.0
    """Beside that: how firmly the flash stays as surveyed, at a usual error. A closer fit can tell the flash itself."""
    trust_in_tone: float = 0.03
    """How firmly a JPEG's curve stays the usual one. Left free, it makes up for what the BSDF lacks."""
    shape_rate: Span = (0.014, 0.0004)
    material_rate: Span = (0.03, 0.003)
    light: Rates = Rates(power=4e-3, specular=5e-3, albedo_scale=5e-3, support=1e-2)
    calibration: Rates = Rates(exposure=2e-3, offset=1e-3, ambient=4e-4, pose=1e-4, response=8e-3, falloff=5e-3)
    alignment: Rates = Rates(pose=5e-4, exposure=0.04)
    """For photographs that the object was not fitted to."""
    least_offset: float = 0.01
    offset_trial: float = 0.25
    """A flash that is no further from the lens by then, as a share of the cameras' distance, is taken to be at it."""
    room_rate: float = 2e-3
    support_rate: Span = (0.03, 0.005)
    prior_points: int = 256
    newton_steps: int = 0
    """Plain ones from the proxy mesh, which stays close enough to need none."""
    doubt: float = 0.2
    thin_parts: float = 0.1
    """The cost of losing the core of a thin part of the hull. Once that has snapped, no edge is left to mend it."""
    hull: float = 100.0
    """The push back towards the visual hull, per unit of distance: a pixel off, it matches a texture's."""
    hull_slack: float = 1.2
    """In pixels, how far outside the visual hull the surface may lie for free."""
    growth: float = 0.012
    """Without a hull, how far outside stage 1's shape. More would be a growth that imitates the backdrop."""
    steady_cells: float = 64.0
    steady_power: float = 1.5
    """Coarser levels of the SDF reach far, and their jitter would swamp the detail. Their rate falls by this power."""
    near_reach: float = 0.02
    far_reach: float = 0.06
    """How far apart points may be that are compared for smoothness, and for their finish."""
    probe_worth: float = 8192.0
    carving_share: float = 0.65
    """For this share of the stage, hollows are also moved as a whole."""
    carving_tilt: float = 0.35
    edges: bool = True
    edge_gain: float = 16.0
    """Edges place the surface, where shading only tilts it."""
    edge_inset: float = 0.12
    """In pixels. A blended sample is blurred once more by the filter. On a gamma curve that halo counts for more than
    the rim that it dims, and would shrink the object by about this much."""
    least_bounce_alpha: float = 0.3
    """Bounced light sees no sharper highlight than this, whose fireflies would be learned as spots."""
    walk_steps: int = 4
    max_depth: int = 4
    """As in Mitsuba's `path`: 2 is the paper's direct light."""
    proxy_resolution: int = 192
    proxy_lifetime: int = 48
    """Steps after which the mesh that rays are traced against follows the surface, at first."""

    def steps_for(self, pixels: int) -> int:
        return round(self.steps * min(max(pixels / USUAL_PIXELS, 1), self.most_stretch))


@dataclass(frozen=True)
class Settings:
    fields: FieldConfig = field(default_factory=FieldConfig)
    volume: VolumeSettings = field(default_factory=VolumeSettings)
    surface: SurfaceSettings = field(default_factory=SurfaceSettings)
    materials: MaterialSettings = field(default_factory=MaterialSettings)
    round_steps: int = 4
    """The grids move at every step. All else moves once in this many, which leaves little to do between kernels."""
    priors_on_samples: bool = True
    """Which costs no look-ups. Otherwise the priors act on their own points alone."""
    shape_floor: float = 0.3
    """Adam's ε for the SDF, in typical gradients: an entry that a step barely touched barely moves."""
    usual_tone: tuple[float, float, float] = (0.25, -0.15, 0.0)
    """The contrast that cameras add to a JPEG, as `Lighting.response`."""
    black: float = 0.005
    """The linear value, 16 of 255, that a surface must reach head-on for its shading to tell its shape."""
    shape_pixels: float = 1.2
    material_pixels: float = 0.55
    """The least cell that learns, in pixels. A smaller one is met by single pixels, and would learn each by heart."""
    room_headroom: float = 3.0
    """Without outlines, how much brighter than a picture's border the room may be."""
    support_clearance: float = 0.02
    """Points nearer to the support than this are taken to lie on it."""
    gamma: float = 4.0
    """Of the curve that errors are measured on. What a model misses is a share of the brightness, so dark parts
    need a steeper curve than sRGB to have their say."""
    toe: float = 0.003
    """Where that curve turns straight, unless noise raises it."""
    toned_toe: float = 0.15
    """For JPEGs and video, stage 2's toe is at least this share of the object's usual pixel. Their shadows hold flare
    and the tone curve's errors. Elsewhere so high a toe would cost outlines their precision, and metal its say."""
    base_damping: float = 0.5
    """Roughness also tilts the base's brightness over angle, as a matte share, bounced light and a wrong shape do.
    This much of that gradient is dropped, so that highlights decide the roughness of a bright surface."""
    calibrate: bool = True
    """Also fit poses, exposures, the flash's offset, ambient light and the background."""
    outlines: bool = True
    """Start from the visual hull, where the photographs show outlines, and keep to them."""
    audit: bool = True
    """Leave out photographs that disagree with the rest."""
    follow_error: bool = True
    """Spend rays where the error is, instead of uniformly."""
    mesh_resolution: int = 384
    faces: int = 100_000
    texture_size: int = 2048
    finishing_seconds: float = 20.0
    """What a time limit keeps back for the export and the report."""


_DEFAULT = Settings()
PRESETS: dict[Preset, Settings] = {
    "default": _DEFAULT,
    "draft": replace(
        _DEFAULT,
        fields=FieldConfig(sdf_levels=(8, 16, 32, 64, 128), material_levels=(16, 48, 128, 384), material_rows=1 << 20),
        volume=VolumeSettings(steps=400, stereo_blocks=50_000),
        surface=SurfaceSettings(
            steps=440, shape_rate=(0.03, 0.0008), material_rate=(0.06, 0.004), carving_share=0.0,
            proxy_resolution=128, ease=1.0,
        ),
        mesh_resolution=192,
        faces=20_000,
        texture_size=1024,
        finishing_seconds=8.0,
    ),
    "paper": replace(
        _DEFAULT,
        fields=FieldConfig(kind="paper"),
        volume=VolumeSettings(
            steps=100_000, rays=512, samples=128, shading="radiance", sharpness=(20.0, 20.0),
            shape_rate=(5e-4, 2.5e-5), material_rate=(5e-4, 2.5e-5), eikonal=0.1, smoothness=0.0, emptiness=0.0,
            light=Rates(), tile_pixels=1, stereo_blocks=0, prior_points=3072, knee=0.0,
        ),
        surface=SurfaceSettings(
            steps=50_000, tiles=1, tile_pixels=128, pixel_filter=0.0, pyramid_levels=4, ssim=1.0,
            eikonal=0.1, roughness_range=0.1, smoothness=0.0, material_priors=0.0, shape_rate=(1e-5, 1e-5),
            material_rate=(1e-4, 1e-4), carving_share=0.0, edge_gain=1.0, walk_steps=16, max_depth=2,
            proxy_resolution=256, most_stretch=1.0, hurry=1.0, ease=1.0, prior_points=3072, newton_steps=1,
            proxy_lifetime=32, outline=0.01, edge_inset=0.0,
        ),
        round_steps=1,
        priors_on_samples=False,
        gamma=2.2,
        toe=0.005,
        calibrate=False,
        outlines=False,
        audit=False,
        follow_error=False,
    ),
}  # fmt: skip


def between(span: Span, progress: float) -> float:
    return span[0] * (span[1] / span[0]) ** progress
