"""From a capture to a problem, and that problem's first values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from iron_mi.backend import torch_device
from iron_mi.capture.geometry import positions
from iron_mi.capture.model import Capture, Photographs, Plane
from iron_mi.fields.materials import INITIAL_BRIGHTNESS, PaperMaterials
from iron_mi.fields.model import Model
from iron_mi.fields.sdf import GridSDF
from iron_mi.silhouettes.dark_room import object_brightness
from iron_mi.silhouettes.model import Silhouettes
from iron_mi.training.data.kind import CaptureKind
from iron_mi.training.data.pixels import BLACK_BORDER, Pixels
from iron_mi.training.init.shape import above, beneath, fit_to_lattice, visual_hull
from iron_mi.training.presets import Settings
from iron_mi.training.scene.background import Background
from iron_mi.training.scene.problem import Evidence, Problem, on_object
from iron_mi.training.scene.response import USUAL_TONE
from iron_mi.training.scene.rig import Rig, room_turns

BACKGROUND_HEADROOM = 3.0
"""Outside a dark room, how much brighter than a picture's border the background may be."""
FAINT_ROOM = 0.01
"""Its first radiance, beside the flash's irradiance."""
NEAR_SIDE, MIN_DISTANCE = 0.4, 0.3
"""For the flash's first power: how far before the centre a typical surface lies, and at least from the cameras."""
UNDERSIDE_VIEWS, UNDERSIDE_MARGIN = 6, 0.04
"""If so many views show the underside, the SDF's floor sinks this far, since what it cuts gets no gradient. A plain
board's plane is not known much better."""


def _floors(capture: Capture, model: Model) -> Tensor:
    """P×4, in the unit frame."""

    def row(plane: Plane | None) -> list[float]:
        return [*plane.normal, (plane.height - plane.normal @ model.centre) / model.radius] if plane else [0, 0, 0, -2]

    return model.sdf.floor.new_tensor([row(placing.support) for placing in capture.placings])


def _shows_underside(capture: Capture, plane: Plane) -> bool:
    heights = positions([view.camera for view in capture.views]) @ plane.normal
    return bool(capture.later_placings and np.sum(heights < plane.height) >= UNDERSIDE_VIEWS)


def prepare(
    capture: Capture, photographs: Photographs, silhouettes: Silhouettes, views: Sequence[int], settings: Settings,
    frozen: Model | None = None,
) -> Problem:  # fmt: skip
    """With `frozen`, only the cameras and the surroundings are unknown."""
    device, calibrate = torch_device(), settings.calibrate
    model = (deepcopy(frozen) or Model(settings.fields, capture.centre, capture.radius)).to(device)
    floor, plane = model.sdf.floor, capture.support if calibrate else None
    floor[4] = 0  # a kept support is rendered as any other
    if plane is not None and frozen is None:
        floor[:4] = _floors(capture, model)[0]
        floor[3] -= UNDERSIDE_MARGIN * _shows_underside(capture, plane)
    floors = _floors(capture, model) if plane and capture.later_placings else floor[None, :4]
    pixels = Pixels(photographs, views, device)
    cameras, chosen = [photographs.cameras[i] for i in views], [capture.views[i] for i in views]
    placing = np.array([view.placing for view in capture.views])
    turns = room_turns(photographs.cameras, placing, [each.turn for each in capture.placings])
    rig = Rig(cameras, chosen, model.centre, model.radius, turns[list(views)]).to(device)
    solved = capture.points if calibrate and capture.points is not None else np.zeros((0, 3))
    points = floor.new_tensor((solved - model.centre).T / model.radius)

    hull = visual_hull(pixels, silhouettes, rig.projections(), max(settings.fields.sdf_levels))
    lattice, dissenting, cores = hull or (None, [], points[:, :0])
    if lattice is not None and len(floors) > 1:
        floors = beneath(floors, lattice, points)
        lattice = above(lattice, floors)
    points = on_object(points, floors[:1])
    trusted = floor.new_ones(len(views), dtype=torch.bool)
    trusted[dissenting] = not settings.reject_outliers
    cores, brightness = cores[:, floor[:3] @ cores > floor[3]], object_brightness(photographs, views)
    evidence = Evidence(brightness, silhouettes.noise, points, lattice, silhouettes.rim, cores, trusted, floors)

    typical, brightest = (level * calibrate for level in pixels.border_levels())
    background = Background(typical, brightest * (1 if hull and not silhouettes.rim else BACKGROUND_HEADROOM))
    kind = CaptureKind(
        silhouettes=hull is not None,
        tone_curve=photographs.toned,
        support=plane is not None and not pixels.masked.all(),
        ambient_light=calibrate and bool(typical.max() > BLACK_BORDER or pixels.masked.any()),
        calibrate=calibrate,
        from_camera=photographs.from_camera,
    )
    return Problem(kind, pixels, evidence, model, rig, background, settings.volume.sharpness[0], frozen is not None)


@torch.no_grad()
def initialise(problem: Problem) -> None:
    """Give the flash, the tone curve and the shape their first values."""
    model, kind, evidence = problem.model, problem.kind, problem.evidence
    distance = max(problem.distance - NEAR_SIDE, MIN_DISTANCE)
    model.lighting.log_power.fill_(math.log(evidence.brightness * distance**2 * math.pi / INITIAL_BRIGHTNESS))
    if isinstance(model.materials, PaperMaterials):
        model.materials.set_radiance(evidence.brightness)
    if problem.room_light is not None:
        problem.room_light.make_even(problem.flash_share.new_tensor(FAINT_ROOM / distance**2), model.lighting)
    if kind.tone_curve and kind.calibrate:
        model.lighting.response.copy_(torch.tensor(USUAL_TONE))
    if evidence.hull is not None and isinstance(model.sdf, GridSDF):
        fit_to_lattice(model.sdf, evidence.hull)
