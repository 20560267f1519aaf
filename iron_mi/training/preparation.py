"""From a capture to a problem, and that problem's first values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from iron_mi.backend import torch_device
from iron_mi.capture.model import Capture, Photographs
from iron_mi.fields.materials import INITIAL_BRIGHTNESS
from iron_mi.fields.model import Model
from iron_mi.fields.sdf import GridSDF
from iron_mi.training.data.kind import CaptureKind
from iron_mi.training.data.pixels import Pixels
from iron_mi.training.data.silhouettes import Silhouettes
from iron_mi.training.init.shape import MIN_POINTS, envelope, fit_to_lattice, visual_hull
from iron_mi.training.presets import Settings
from iron_mi.training.scene.background import Background
from iron_mi.training.scene.problem import Evidence, Problem, on_object
from iron_mi.training.scene.response import USUAL_TONE
from iron_mi.training.scene.rig import Rig

BACKGROUND_HEADROOM = 3.0
"""Without silhouettes, how much brighter than a picture's border the background may be."""
NEAR_SIDE, MIN_DISTANCE = 0.4, 0.3
"""For the flash's first power: how far before the centre a typical surface lies, and at least from the cameras."""


def prepare(
    capture: Capture, photographs: Photographs, views: Sequence[int], settings: Settings, frozen: Model | None = None
) -> Problem:
    """With `frozen`, only the cameras and the surroundings are unknown."""
    device, calibrate = torch_device(), settings.calibrate
    model = (deepcopy(frozen) or Model(settings.fields, capture.centre, capture.radius)).to(device)
    floor, plane = model.sdf.floor, capture.support if calibrate else None
    floor[4] = 0  # a kept support is rendered as any other
    if plane is not None and frozen is None:
        floor[:4].copy_(torch.tensor([*plane.normal, (plane.height - plane.normal @ model.centre) / model.radius]))
    pixels = Pixels(photographs, views, device)
    cameras, chosen = [photographs.cameras[i] for i in views], [capture.views[i] for i in views]
    rig = Rig(cameras, chosen, model.centre, model.radius).to(device)

    def to_unit(points: np.ndarray | None) -> Tensor:
        return floor.new_tensor((np.zeros((0, 3)) if points is None else points - model.centre).T / model.radius)

    points = on_object(to_unit(capture.points if calibrate else None), floor)
    extent, brightness = points if capture.hull is None else to_unit(capture.hull), pixels.object_brightness()
    evidence = Evidence(
        brightness, 0.0, points, extent, None, points[:, :0], floor.new_ones(len(views), dtype=torch.bool)
    )
    has_support = plane is not None and not pixels.masked.all()
    if settings.silhouettes and not has_support:
        silhouettes = Silhouettes(photographs, views, brightness)
        evidence = evidence._replace(noise=silhouettes.noise)
        if hull := visual_hull(pixels, silhouettes, rig.projections(), max(settings.fields.sdf_levels)):
            evidence = evidence._replace(hull=hull.lattice, thin_parts=hull.cores)
            evidence.trusted[hull.dissenting] = not settings.reject_outliers

    typical, brightest = (level * calibrate for level in pixels.border_levels())
    background = Background(typical, brightest * (1 if evidence.hull else BACKGROUND_HEADROOM))
    is_located = calibrate and (capture.hull is not None or points.shape[1] >= MIN_POINTS)
    kind = CaptureKind(
        initial_shape="hull" if evidence.hull else "envelope" if is_located else "sphere",
        tone_curve=photographs.toned,
        support=has_support,
        ambient_light=calibrate and (not background.is_black or bool(pixels.masked.any())),
        calibrate=calibrate,
    )
    return Problem(kind, pixels, evidence, model, rig, background, settings.volume.sharpness[0], frozen is not None)


@torch.no_grad()
def initialise(problem: Problem) -> None:
    """Give the flash, the tone curve and the shape their first values."""
    model, kind, evidence = problem.model, problem.kind, problem.evidence
    distance = max(problem.distance - NEAR_SIDE, MIN_DISTANCE)
    model.lighting.log_power.fill_(math.log(evidence.brightness * distance**2 * math.pi / INITIAL_BRIGHTNESS))
    if kind.tone_curve and kind.calibrate:
        model.lighting.response.copy_(torch.tensor(USUAL_TONE))
    if kind.initial_shape != "sphere" and isinstance(model.sdf, GridSDF):
        fit_to_lattice(model.sdf, evidence.hull or envelope(evidence.extent, model.sdf.floor))
