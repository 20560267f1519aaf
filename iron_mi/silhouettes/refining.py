"""Mending the model's masks with what the pixels' colours and the other views say.

The model is often unsure. It takes a toy's wings for the whole, fills the gap between two wheels, and leaves out an
aerial that lies beyond its box.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from PIL import Image
from scipy.ndimage import binary_dilation, binary_erosion, gaussian_filter, maximum_filter, minimum_filter

from iron_mi.capture.model import Camera, Plane
from iron_mi.silhouettes.classifier import PixelClassifier
from iron_mi.silhouettes.crops import BLUR, FINE_SIDE, Window
from iron_mi.silhouettes.plate import CleanPlate
from iron_mi.silhouettes.voxels import SURE_LOGIT, Body, Sphere, Voxels

CELLS = 128
NEAR = 24
"""In pixels of a refined mask: the surroundings that the object is told from. Beside a whole room, a sheet of paper
under a white object would be too rare to count."""
GROWTH_ROUNDS = 2
"""A part that is partly found makes the classifier surer of the rest."""
GROWTH, GROWTH_DISSENT = 1.8, 0.2
"""Parts are looked for within so many radii of the solid, and this share of the views may vote against them."""
VOTES = (-2, 0, 2), (0, 0.65, 1)
"""A view's vote at these logits. Some may be unsure, but not all."""
LIKELY = -0.5
"""The logit from which a pixel of the grown solid is an example of the object."""
MOST_EVIDENCE = 3.0
"""As a logit: what one pixel's colours, or a place outside the solid, can count for."""
USUAL, SURE = 0.75, 0.5
"""The quantile of a mask's logits that counts as usual, and the share of that which a pixel needs to be an example."""
OVERRULED = 0.65
"""Of the model's usual logit, the most that colours can take away. A label of the table's colour is then no hole."""
SLIVER = 5
"""In pixels of a refined mask: nothing narrower is taken from the model's. A glossy rim mirrors the surroundings."""
SLACK = 3
"""In pixels of a refined mask, how far the solid's edge may be off."""
IN_SOLID = 0.5
"""The logit that is added within the solid. Where the model still leaves out a part of that, the colours decide."""

Logits = dict[int, np.ndarray]
"""By view, over its window."""
Masks = dict[int, np.ndarray]


def _fine(window: Window) -> Camera:
    return window.camera.resized(FINE_SIDE, FINE_SIDE)


def _enlarged(values: np.ndarray) -> np.ndarray:
    return np.array(Image.fromarray(values.astype(np.float32)).resize((FINE_SIDE,) * 2, Image.Resampling.BICUBIC))


def _recorded(window: Window) -> np.ndarray:
    return _enlarged(window.recorded) > 0.5


def _footprints(windows: Mapping[int, Window], body: Body) -> Masks:
    return {view: body.footprint(_fine(window)) for view, window in windows.items()}


def voted(
    windows: Mapping[int, Window],
    logits: Logits,
    region: Sphere,
    floor: Plane | None,
    dissent: float,
    soft: bool = False,
) -> Body | None:
    """The solid of refined masks."""
    recorded = [_recorded(windows[view]) for view in logits]
    voxels = Voxels([_fine(windows[view]) for view in logits], recorded, region, floor, CELLS)
    widened = [maximum_filter(own, 3) for own in logits.values()]  # a thin part need not pass through a voxel's middle
    masks = [np.interp(own, *VOTES).astype(np.float32) if soft else own > 0 for own in widened]
    return voxels.vote(masks, dissent, [own > SURE_LOGIT for own in widened])


def _classified(plate: CleanPlate, windows: Mapping[int, Window], inside: Masks, unknown: Masks) -> Logits:
    """By a classifier of the pixels `inside` some windows, against those round them that are not `unknown`."""
    features = {view: plate.features(view, window).half() for view, window in windows.items()}
    known = {view: inside[view] | unknown[view] for view in inside}
    outside = [maximum_filter(mask, 2 * NEAR + 1) & ~mask & _recorded(windows[view]) for view, mask in known.items()]
    classifier = PixelClassifier([features[view] for view in inside], list(inside.values()), outside)
    return {view: gaussian_filter(classifier(planes), BLUR) for view, planes in features.items()}


def grown(
    plate: CleanPlate, windows: Mapping[int, Window], masks: Masks, body: Body, possible: Body, floor: Plane | None
) -> Body:
    """`body`, with the parts that some whole `masks` lack. The `windows` reach `GROWTH` times as far as it does.

    A `possible` solid gives no examples of the surroundings, or a large part that is lacking would pass for them.
    """
    inside = {view: windows[view].cut(mask, FINE_SIDE) for view, mask in masks.items()}
    region, unknown = Sphere.round(body.points).grown(GROWTH), _footprints(windows, body)
    # An object of the table's colour is known from the model's masks alone.
    cores = {view: binary_erosion(mask, iterations=2 * SLACK) for view, mask in unknown.items()}
    doubtful = _footprints(windows, possible)
    plate.leave_out_solid(Body(np.vstack([body.points, possible.points]), body.spacing))
    for _ in range(GROWTH_ROUNDS):
        logits = _classified(plate, windows, inside, {view: unknown[view] | doubtful[view] for view in unknown})
        logits = {view: np.where(cores[view], MOST_EVIDENCE, own) for view, own in logits.items()}
        body = voted(windows, logits, region, floor, GROWTH_DISSENT, soft=True) or body
        plate.leave_out_solid(body)
        inside = unknown = {view: mask & (logits[view] > LIKELY) for view, mask in _footprints(windows, body).items()}
    return body


def refined(plate: CleanPlate, windows: Mapping[int, Window], answers: Logits, body: Body) -> Logits:
    """The sum of the model's logits, those of the pixels' colours, and a prior from the solid that prompted it."""
    answers = {view: _enlarged(logits) for view, logits in answers.items()}
    windows = {view: windows[view] for view in answers}
    expected = _footprints(windows, body)
    possible = {view: binary_dilation(mask, iterations=SLACK) for view, mask in expected.items()}
    usuals = {view: np.quantile(own[own >= min(own.max(), 0)], USUAL).clip(0) for view, own in answers.items()}
    masks = {view: possible[view] & (own > 0) for view, own in answers.items()}
    sure = {view: masks[view] & (own > SURE * usuals[view]) for view, own in answers.items()}
    for view, window in windows.items():
        plate.leave_out(view, window.paste(sure[view] - 0.5))
    within = {view: binary_erosion(mask, iterations=SLACK) for view, mask in expected.items()}
    found = _classified(plate, windows, sure, {view: masks[view] | within[view] for view in masks})
    for view, own in answers.items():
        evidence = found[view].clip(-min(OVERRULED * usuals[view], MOST_EVIDENCE), MOST_EVIDENCE)
        prior = np.where(within[view], (IN_SOLID + own).clip(0), own - MOST_EVIDENCE * ~possible[view])
        total = prior + evidence
        taken = (own > 0) & (total <= 0)
        total = np.where(taken & ~maximum_filter(minimum_filter(taken, SLIVER), SLIVER), own, total)
        found[view] = np.where(_recorded(windows[view]), total, -1)
    return found
