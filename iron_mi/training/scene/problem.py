"""What a fit is given, and what it is to find. Lengths are in radii of the bounds, which are the unit ball."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from iron_mi.fields.coat import HEAD_ON_REFLECTANCE
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.lattice import Lattice
from iron_mi.fields.model import Model
from iron_mi.fields.sdf import GridSDF
from iron_mi.silhouettes.hull import surface_nodes
from iron_mi.training.data.error_map import ErrorMap
from iron_mi.training.data.kind import CaptureKind
from iron_mi.training.data.pixels import NOISE_DEVIATIONS, Pixels
from iron_mi.training.scene.background import Background
from iron_mi.training.scene.cloud import Cloud
from iron_mi.training.scene.levels import FINE_CELLS, level_within
from iron_mi.training.scene.rig import Rig
from iron_mi.training.scene.room import RoomLight
from iron_mi.training.scene.support import Support

BLACK_PIXEL = 0.005
"""The linear value, 16 of 255, that a surface must reach head-on for its shading to constrain its shape."""
SUPPORT_CLEARANCE = 0.02
"""Points nearer to the support than this are taken to lie on it."""
MAX_POINT_RADIUS = 0.95
"""Points further out are background, since the bounds leave a margin round the object."""
MAX_STEREO_POINTS, MAX_PROJECTED_POINTS = 60_000, 30_000
"""More would only cost time."""


class Evidence(NamedTuple):
    """What was read off the capture before the fit."""

    brightness: float
    """Of the object's pixels, linear."""
    noise: float
    """The standard deviation of a dark pixel, linear."""
    points: Tensor
    """3×N, on the object, from structure from motion."""
    hull: Lattice | None
    """The visual hull."""
    rim: float
    """In pixels, how far the silhouettes' edges may be off."""
    thin_parts: Tensor
    """3×N points along the middle of its wires and plates."""
    trusted: Tensor
    """For each view, whether it starts as part of the fit."""
    floors: Tensor
    """P×4: the plane that the object lies on in each placing, as `Support` has them."""


def on_object(points: Tensor, floors: Tensor) -> Tensor:
    """Those of 3×N points that belong to neither the support nor the background.

    What lies on one placing's support is the side that another placing shows.
    """
    above = (floors[:, :3] @ points - floors[:, 3:] > SUPPORT_CLEARANCE).any(0)
    return points[:, above & (points.norm(dim=0) < MAX_POINT_RADIUS)]


class Problem(nn.Module):
    """Its state dict is all that a checkpoint needs besides the optimiser's state and the error map."""

    trusted: Tensor
    """For each view, whether it takes part in the fit."""
    initial_flash: Tensor
    """The intensity that material initialisation found, or zero before that."""
    median_pixel: Tensor
    """The linear value of the object's median point, likewise."""
    is_lined: Tensor
    """Whether a lining has been found, whose matches are among the `stereo_points`."""
    flash_share: Tensor
    """Of the light on the object, in the photographs that had the flash; zero if none had."""
    concavity_velocity: Tensor
    """The last change of the SDF's table that moved the concavities."""

    def __init__(
        self, kind: CaptureKind, pixels: Pixels, evidence: Evidence, model: Model, rig: Rig, background: Background,
        sharpness: float, frozen: bool,
    ) -> None:  # fmt: skip
        """`sharpness` is the first value of a learned one. If `frozen`, the model is no unknown."""
        super().__init__()
        self.kind, self.pixels, self.evidence, self.frozen = kind, pixels, evidence, frozen
        self.errors = ErrorMap(pixels.size)
        self.model, self.rig, self.background = model, rig, background
        self.support = Support(evidence.floors) if kind.support else None
        self.room_light = RoomLight() if kind.ambient_light and not frozen else None
        self.log_sharpness = nn.Parameter(torch.tensor(math.log(sharpness)))
        self.stereo_points, self.free_points = Cloud(MAX_STEREO_POINTS), Cloud(MAX_STEREO_POINTS)
        """Points that stereo found on the surface, and points that it saw through."""
        rows = model.sdf.grid.starts[level_within(model.sdf, FINE_CELLS) + 1] if isinstance(model.sdf, GridSDF) else 0
        self.register_buffer("trusted", evidence.trusted.clone())
        self.register_buffer("initial_flash", torch.tensor(0.0))
        self.register_buffer("median_pixel", torch.tensor(0.0))
        self.register_buffer("is_lined", torch.tensor(False, device=model.device))
        self.register_buffer("flash_share", torch.tensor(1.0))
        self.register_buffer("concavity_velocity", torch.zeros(rows, 1))
        self.to(model.device)
        self.distance = rig.eye.norm(dim=1).mean().item()
        """From the cameras to the centre."""
        self.footprint = self.distance / rig.intrinsics[:, 0, 0].mean().item()
        """The width of a pixel at the object."""
        self.hull_cells = 1.0 if evidence.hull is None else self.cells_showing(surface_nodes(evidence.hull))
        """By the cameras as given, so that a resumed fit draws the same rays."""

    def grids(self) -> dict[str, GridEncoding]:
        """Those that learn."""
        model, background = self.model, self.background
        grids = {} if background.is_black else {"per_view": background.per_view, "shared": background.shared}
        if self.support is not None:
            grids["support"] = self.support.texture
        if not self.frozen:
            owners = {
                "shape": (model.sdf, "grid"),
                "material": (model.materials, "grid"),
                "palette": (model.materials, "palette"),
                "fill": (model.lighting, "fill"),
            }
            grids |= {name: getattr(*place) for name, place in owners.items() if hasattr(*place)}
        return grids

    @property
    def points(self) -> Tensor:
        """3×N, where structure from motion or stereo found the surface."""
        return torch.cat([self.evidence.points, on_object(self.stereo_points.points, self.evidence.floors)], 1)

    @property
    def black(self) -> float:
        """The off-specular colour below which shading is lost in noise, or in what the surface mirrors of the room."""
        pixel = BLACK_PIXEL + NOISE_DEVIATIONS * self.evidence.noise
        faintest = pixel * math.pi * self.distance**2 / self.model.lighting.intensity.item()
        mirrored = HEAD_ON_REFLECTANCE * (not self.background.is_black)
        return max(faintest, mirrored) / max(self.flash_share.item(), 1e-3)

    @torch.no_grad()
    def cells_showing(self, points: Tensor) -> Tensor:
        """1 for each cell of the error map that holds one of 3×N points."""
        cells = torch.zeros_like(self.errors.error)
        points = points[:, :: points.shape[1] // MAX_PROJECTED_POINTS + 1]
        for view, projection in enumerate(self.rig.projections()):
            image = torch.addmm(projection[:, 3:], projection[:, :3], points)
            size = self.pixels.size[:, view, None]
            pixel = ((image[:2] / image[2] + 1) * (size / 2)).floor().long()
            seen = (image[2] > 0) & ((pixel >= 0) & (pixel < size)).all(0)
            cells[self.errors.cell_of(view, pixel[:, seen])] = 1
        return cells

    @torch.no_grad()
    def constrain(self) -> None:
        """Project the unknowns back onto their allowed set, after a step."""
        if not self.frozen:
            self.rig.fix_gauge()
        self.model.lighting.flash_offset[2] = 0  # along the axis it would trade against exposure and depth
        self.constrain_room()

    def constrain_room(self) -> None:
        if self.room_light is not None:
            if not self.flash_share:  # it would drift against the albedo
                self.room_light.keep_mean(self.model.sdf.floor[:3])
            self.room_light.write(self.model.lighting)
