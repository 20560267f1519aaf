"""What a fit is given, and what it is to find."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from iron_mi.backend import torch_device
from iron_mi.capture.model import Capture, Photographs
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.lattice import Lattice, sample_lattice
from iron_mi.fields.materials import INITIAL_BRIGHTNESS
from iron_mi.fields.model import Model
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.data.error_map import ErrorMap
from iron_mi.training.data.pixels import Pixels
from iron_mi.training.data.silhouettes import Outlines
from iron_mi.training.edits.csg import level_within
from iron_mi.training.init.hull import imprint
from iron_mi.training.init.shape import envelope, follow_outlines, keep_hollows
from iron_mi.training.scene.background import Room, Support
from iron_mi.training.scene.cloud import Cloud
from iron_mi.training.scene.rig import Rig
from iron_mi.training.tuning import photographs as tuning
from iron_mi.training.tuning.edits import FINE_CELLS
from iron_mi.training.tuning.first_shape import FEWEST_POINTS
from iron_mi.training.tuning.settings import Settings


class Problem(nn.Module):
    """Everything lies in the unit ball, whatever the input's frame."""

    trusted: Tensor
    """For each view, whether it takes part in the fit."""
    surveyed_flash: Tensor
    usual_pixel: Tensor
    """The linear value of the object's median point, once it has been surveyed."""
    carving: Tensor
    """The last move of the hollows."""
    confines: Tensor
    """Without outlines, the SDF that stage 1 left, on a lattice. Until then it holds everything."""

    def __init__(
        self, capture: Capture, photographs: Photographs, views: Sequence[int], settings: Settings,
        frozen: Model | None = None,
    ) -> None:  # fmt: skip
        """With `frozen`, only the cameras and the surroundings are unknown."""
        super().__init__()
        self.settings, device, self.toned = settings, torch_device(), photographs.toned
        self.pixels = Pixels(photographs, views, device)
        self.errors = ErrorMap(self.pixels.size)
        self.model, self.frozen = deepcopy(frozen) or Model(settings.fields), frozen is not None
        model = self.model
        model.sdf.floor[4] = 0  # a kept support is rendered as any other
        for grid in model.modules():
            if isinstance(grid, GridEncoding):
                grid.touched = None
        model.centre, model.radius = np.asarray(capture.centre, float), float(capture.radius)
        self.rig = Rig(
            [photographs.cameras[i] for i in views], [capture.views[i] for i in views], model.centre, model.radius
        )
        self.support: Support | None = None
        if capture.support is not None and settings.calibrate:
            normal = capture.support.normal
            if not self.frozen:
                model.sdf.floor[:4].copy_(
                    torch.tensor([*normal, (capture.support.height - normal @ model.centre) / model.radius])
                )
            self.support = None if self.pixels.masked.all() else Support()
        self.log_sharpness = nn.Parameter(torch.tensor(math.log(settings.volume.sharpness[0])))
        self.register_buffer("trusted", torch.ones(len(views), dtype=torch.bool))
        rows = model.sdf.grid.starts[level_within(model.sdf, FINE_CELLS) + 1] if isinstance(model.sdf, GridSDF) else 0
        self.register_buffer("carving", torch.zeros(rows, 1))
        self.matched, self.cleared = Cloud(tuning.MOST_POINTS), Cloud(tuning.MOST_POINTS)
        """Points that stereo found on the surface, and points that it saw through."""
        self.register_buffer("surveyed_flash", torch.tensor(0.0))
        self.register_buffer("usual_pixel", torch.tensor(0.0))
        self.to(device)
        self._solved = self._on_object(self._to_unit(capture.points if settings.calibrate else None))
        self.extent = self._solved if capture.hull is None else self._to_unit(capture.hull)
        self.is_located = settings.calibrate and (capture.hull is not None or self._solved.shape[1] >= FEWEST_POINTS)
        """Whether `extent` holds the object."""
        self.distance = self.rig.eye.norm(dim=1).mean().item()
        self.footprint = self.distance / self.rig.intrinsics[:, 0, 0].mean().item()
        """The width of a pixel at the object."""
        self.brightness, self.noise = self.pixels.object_brightness(), 0.0
        self.hull: Lattice | None = None
        self.cores = self._solved[:, :0]
        if settings.outlines and self.support is None:
            self._follow_outlines(Outlines(photographs, views, self.brightness))
        self.outlined = self.hull is not None
        self._is_confined = settings.calibrate and not self.outlined
        nodes = FINE_CELLS + 1 if self._is_confined else 2
        self.register_buffer("confines", self.carving.new_full([nodes] * 3, -1.0))
        typical, brightest = (level * settings.calibrate for level in self.pixels.border_levels())
        self.room = Room(typical, brightest * (1 if self.outlined else settings.room_headroom)).to(device)

    @property
    def points(self) -> Tensor:
        """3×N, where structure from motion or stereo found the surface."""
        return torch.cat([self._solved, self._on_object(self.matched.points)], 1)

    @property
    def black(self) -> float:
        """The look below which a surface's shading is lost in noise and in the steps of the file."""
        pixel = self.settings.black + tuning.NOISE_FLOOR * self.noise
        return pixel * math.pi * self.distance**2 / self.model.lighting.intensity.item()

    def _shows_shading(self, points: Tensor) -> Tensor:
        return self.model.off_specular(points).amax(0) > self.black

    @property
    def is_real(self) -> bool:
        """Whether there is reason to expect a fall-off. On a round object alone it could pass for the material."""
        return self.toned or self.support is not None

    @property
    def has_ambient(self) -> bool:
        """A room that shows black gives no light."""
        return self.settings.calibrate and (not self.room.is_black or bool(self.pixels.masked.any()))

    def _to_unit(self, points: np.ndarray | None) -> Tensor:
        moved = np.zeros((0, 3)) if points is None else points - self.model.centre
        return self.model.sdf.floor.new_tensor(moved.T / self.model.radius)

    def _on_object(self, unit: Tensor) -> Tensor:
        floor = self.model.sdf.floor
        above = floor[:3] @ unit - floor[3] > self.settings.support_clearance
        return unit[:, above & (unit.norm(dim=0) < tuning.OUTERMOST_POINT)]

    def _follow_outlines(self, outlines: Outlines) -> None:
        self.noise, resolution = outlines.noise, max(self.settings.fields.sdf_levels)
        if (guidance := follow_outlines(self.pixels, outlines, self.rig.projections(), resolution)) is not None:
            self.hull, self.cores = guidance.hull, guidance.cores
            self.trusted[guidance.dissenting] = not self.settings.audit

    @torch.no_grad()
    def guess(self) -> None:
        """Give the unknowns their first values."""
        distance = max(self.distance - tuning.NEARER_SIDE, tuning.LEAST_DISTANCE)
        power = self.brightness * distance**2 * math.pi / INITIAL_BRIGHTNESS
        self.model.lighting.log_power.fill_(math.log(power))
        if self.toned and self.settings.calibrate:
            self.model.lighting.response.copy_(torch.tensor(self.settings.usual_tone))
        first = self.hull or (envelope(self.extent, self.model.sdf.floor) if self.is_located else None)
        if first is not None and isinstance(self.model.sdf, GridSDF):
            imprint(self.model.sdf, first)

    @torch.no_grad()
    def return_to_hull(self) -> None:
        """After stage 1: keep of its shape only the hollows."""
        hull, sdf = self.hull, self.model.sdf
        if hull is None or not isinstance(sdf, GridSDF) or sdf.mlp is not None:
            return
        explored = sample_lattice(self.model, len(hull.values) - 1)
        kept = keep_hollows(hull, explored, self.points, self.settings.volume.hollow_depth, self._shows_shading)
        sdf.grid.table.zero_()
        imprint(sdf, kept)

    @torch.no_grad()
    def confine(self) -> None:
        """Let the present shape stand in for a hull that the photographs do not give."""
        if self._is_confined:
            band = 3 * self.settings.surface.growth
            self.confines.copy_(sample_lattice(self.model, len(self.confines) - 1, band=band).values)

    @torch.no_grad()
    def cells_showing(self, points: Tensor) -> Tensor:
        """1 for each cell of the error map that holds one of 3×N points."""
        cells = torch.zeros_like(self.errors.error)
        points = points[:, :: points.shape[1] // tuning.POINTS_TO_PROJECT + 1]
        for view, projection in enumerate(self.rig.projections()):
            image = torch.addmm(projection[:, 3:], projection[:, :3], points)
            size = self.pixels.size[:, view, None]
            pixel = ((image[:2] / image[2] + 1) * (size / 2)).floor().long()
            seen = (image[2] > 0) & ((pixel >= 0) & (pixel < size)).all(0)
            cells[self.errors.cell_of(view, pixel[:, seen])] = 1
        return cells

    @torch.no_grad()
    def forget_small_offset(self) -> None:
        """A simulated flash that has come out next to the lens is at it."""
        if not self.is_real:
            offset = self.model.lighting.flash_offset
            offset.mul_(offset.norm() > self.settings.surface.least_offset * self.distance)

    @torch.no_grad()
    def constrain(self) -> None:
        lighting = self.model.lighting
        if not self.frozen:
            self.rig.hold_frame()
        lighting.flash_offset[2] = 0  # along the axis it would trade against exposure and depth
        lighting.ambient[0].clamp_(min=0)
        most = tuning.AMBIENT_CONTRAST * lighting.ambient[0]
        lighting.ambient[1:].clamp_(-most, most)
