"""What both stages work on: the scene, the photographs, the unknowns and their optimisers."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor, nn

from iron_mi.backend import torch_device
from iron_mi.capture.model import Capture, Photographs
from iron_mi.fields.background import Background
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.materials import GridMaterials
from iron_mi.fields.model import Model
from iron_mi.integrators.tiles import Tiles
from iron_mi.plugins.bridge import cross, from_torch
from iron_mi.plugins.handles import shape_dict
from iron_mi.training.grid_adam import GridAdam
from iron_mi.training.losses import unclip
from iron_mi.training.pixels import ErrorMap, Pixels, Targets
from iron_mi.training.rig import Rig
from iron_mi.training.settings import Settings

BOUNCE_RESOLUTION = 48
"""Of the materials that bounced light sees while training."""
TONED_SUFFIXES = {".jpg", ".jpeg", ".heic", ".heif"}
"""Cameras write these through a tone curve of their own. Other files are taken at their word."""


class Problem(nn.Module):
    """The scene's world is the unit ball, whatever the input's frame."""

    def __init__(
        self,
        capture: Capture,
        photographs: Photographs,
        views: Sequence[int],
        settings: Settings,
        frozen: Model | None = None,
    ) -> None:
        """With `frozen`, only the cameras are unknown."""
        super().__init__()
        self.settings, device = settings, torch_device()
        self.pixels = Pixels(photographs, views, device)
        self.errors = ErrorMap(self.pixels.size)
        self.model, self.frozen = deepcopy(frozen) or Model(settings.fields), frozen is not None
        self.model.centre, self.model.radius = np.asarray(capture.centre, float), float(capture.radius)
        cameras, turns = (
            [photographs.cameras[i] for i in views],
            [capture.views[i].quarter_turns for i in views],
        )
        self.rig = Rig(cameras, turns, self.model.centre, self.model.radius)
        self.background = Background(*(level * settings.calibrate for level in self.pixels.border_levels()))
        self.log_sharpness = nn.Parameter(torch.tensor(math.log(settings.volume.sharpness[0])))
        self.to(device)
        points = np.zeros((0, 3)) if capture.points is None or not settings.calibrate else capture.points
        points = (points - self.model.centre) / self.model.radius
        self.points = torch.tensor(points[np.linalg.norm(points, axis=1) < 0.95].T, dtype=torch.float32, device=device)
        """Where structure from motion found a surface."""
        self.toned = all(view.photo and view.photo.suffix.lower() in TONED_SUFFIXES for view in capture.views)
        self.distance = self.rig.eye.norm(dim=1).mean().item()
        power = (
            self.pixels.object_brightness()
            * max(self.distance - 0.4, 0.3) ** 2
            * math.pi
            / (0.8 * GridMaterials.INITIAL_ALBEDO)
        )
        if frozen is None:
            self.model.lighting.log_power.data.fill_(math.log(power))

        self.grids = {
            name: GridAdam(grid)
            for name, module in (("shape", self.model.sdf), ("material", self.model.materials))
            if isinstance(grid := getattr(module, "grid", None), GridEncoding)
        }
        groups = [{"name": name, "params": list(weights)} for name, weights in self._groups().items()]
        self.adam = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12, fused=True)

        shape = shape_dict(
            self.model,
            to_world=mi.ScalarTransform4f(np.linalg.inv(self.model.unit_to_frame).tolist()),
            resolution=settings.surface.proxy_resolution,
            material_resolution=BOUNCE_RESOLUTION,
        )
        self.scene = mi.load_dict({"type": "scene", "object": shape}, parallel=False)
        self.shape = self.scene.shapes()[0]

    def _groups(self) -> dict[str, Sequence[nn.Parameter]]:
        model, lighting, rig = self.model, self.model.lighting, self.rig
        table = self.grids["material"].grid.table if self.grids else None
        return {
            "shape": list(model.sdf.mlp.parameters()),
            "material": [p for network in model.materials.children() for p in network.parameters() if p is not table],
            "power": [lighting.log_power, *model.materials.parameters(recurse=False)],
            "albedo_scale": [lighting.log_albedo_scale],
            "sharpness": [self.log_sharpness],
            "fill": [lighting.fill.table],
            "offset": [lighting.flash_offset],
            "ambient": [lighting.ambient],
            "response": [lighting.response],
            "pose": [rig.orbit, rig.shift],
            "exposure": [rig.log_exposure, rig.log_tint],
            "background": list(self.background.parameters()),
        }

    def rebuild_proxy(self) -> None:
        params = mi.traverse(self.scene)
        params.set_dirty("object.weights")
        params.update()

    def tiles(self, view: Tensor, corner: Tensor, side: int, spacing: float, move_cameras: bool) -> Tiles:
        cameras = cross(self.rig.table, [], self.shape.weights if move_cameras else None).array
        index, *position = from_torch(torch.cat([view[None], corner]).float())
        dr.eval(cameras, index, position)
        return Tiles(cameras, mi.UInt32(index), mi.Point2f(*position), side, spacing)

    def room(self, view: Tensor, pixel: Tensor) -> Tensor:
        return self.background(view, (pixel + 0.5) / self.pixels.size[:, view])

    def compose(self, rendered: Tensor, view: Tensor, pixel: Tensor) -> tuple[Tensor, Targets]:
        """Finish 4×N colours and opacities as the camera would have, and fetch what it did record."""
        targets = self.pixels.read(view, pixel)
        colour = self.model.lighting.respond(rendered[:3] * self.rig.gains().index_select(1, view))
        if not self.background.is_black:
            colour = colour + (1 - rendered[3]) * self.room(view, pixel)
        return colour, targets._replace(colour=unclip(targets.colour * targets.mask, colour, targets.white))

    def descend(self, rates: dict[str, float], levels: Mapping[str, Callable[[int], float]], doubt: float = 0) -> None:
        """One step. A group without a rate stays; `levels` gives each grid's rate from a level's resolution.

        Camera corrections shrink by `doubt` times their rate, which keeps them at zero in a clean capture.
        """
        for group in self.adam.param_groups:
            group["lr"] = rates.get(group["name"], 0.0)
            if not group["lr"]:
                for weights in group["params"]:
                    weights.grad = None
        self.adam.step()
        for group in self.adam.param_groups:
            for weights in group["params"] if group["name"] in ("pose", "exposure", "offset", "response") else ():
                if weights.grad is not None:
                    weights.data.copy_(nn.functional.softshrink(weights.data, doubt * group["lr"]))
        self.adam.zero_grad()
        for name in levels.keys() & self.grids.keys():
            self.grids[name].step([levels[name](cells) for cells in self.grids[name].grid.resolutions])
        self._constrain()

    @torch.no_grad()
    def _constrain(self) -> None:
        lighting = self.model.lighting
        if not self.frozen:
            self.rig.hold_frame()
        self.background.constrain()
        lighting.flash_offset[2] = 0  # along the axis it would trade against exposure and depth
        lighting.ambient[0].clamp_(min=0)
        lighting.ambient[1:].clamp_(-1.5 * lighting.ambient[0], 1.5 * lighting.ambient[0])
