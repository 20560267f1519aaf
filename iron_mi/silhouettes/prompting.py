"""Prompting a segmentation model in many views, until its masks are those of one solid."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from statistics import mode
from typing import NamedTuple

import numpy as np

from iron_mi.capture.bounds import framed_sphere
from iron_mi.capture.geometry import farthest_first, in_frame, positions, project, up_in_view
from iron_mi.capture.model import Camera, Capture, Photographs
from iron_mi.silhouettes.crops import Crop, Window, box_round
from iron_mi.silhouettes.plate import CleanPlate
from iron_mi.silhouettes.refining import GROWTH, grown, refined, voted
from iron_mi.silhouettes.search import find_object
from iron_mi.silhouettes.segmenter import Segmenter
from iron_mi.silhouettes.voxels import Body, Sphere

SCOUTS, VOTERS, VIEWS = 8, 20, 54
"""How many views are searched for the object, how many vote on its solid, and how many are segmented."""
VOTING_ROUNDS = 2
SEARCHED = 1.2
"""In radii of the sphere that the pictures frame."""
SEED_HEIGHT, CENTRAL = 0.03, 0.6
"""Points that are tried lie this share of the region's radius over the support, and in this share of the pictures."""
DEPTHS = 24
"""Points that are tried along the ray of a click."""
ZOOM = 1.25
"""A crop's side, over that of the box round the object."""
REGION, DISSENT = 1.3, 0.1
"""The solid is voted on anew within this many of its radii, and this share of the masks may miss a part of it."""
BOX_MARGIN = 0.02
"""The model follows an edge inwards more readily than it leaves its box."""


class Click(NamedTuple):
    """A pixel of the object, at the working size."""

    view: int
    pixel: np.ndarray


def _seeds(capture: Capture, cameras: Sequence[Camera], region: Sphere) -> np.ndarray:
    """What the cameras aim at, the middle of the bounds, and solved points near the middle of the pictures."""
    points = np.zeros((0, 3)) if capture.points is None else capture.points
    if capture.support is not None:
        points = points[points @ capture.support.normal - capture.support.height > SEED_HEIGHT * region.radius]
    offsets = np.mean([np.abs(2 * project(c, points) / (c.width, c.height) - 1).max(1) for c in cameras], axis=0)
    return np.vstack([region.centre, capture.centre, points[offsets < CENTRAL]])


def _along_ray(camera: Camera, pixel: np.ndarray, region: Sphere) -> np.ndarray:
    eye, direction = (
        camera.camera_to_world[:3, 3],
        camera.camera_to_world[:3, :3] @ np.linalg.solve(camera.K, [*pixel, 1]),
    )
    direction /= np.linalg.norm(direction)
    depths = (region.centre - eye) @ direction + region.radius * np.linspace(-0.8, 0.8, DEPTHS)
    return eye + depths[depths > 0, None] * direction


def _answer(crop: Crop, body: Body) -> np.ndarray:
    """The logits of the candidate that both the model and the other views speak for."""
    candidates, expected = crop.ask_about(body, BOX_MARGIN), body.footprint(crop.camera) & crop.recorded
    return candidates.logits[(candidates.confidence + candidates.overlap(expected)).argmax()]


def spread_views(capture: Capture, views: Sequence[int]) -> list[int]:
    """Up to `VIEWS` of them, of which any first few surround the object."""
    directions = positions([capture.views[view].camera for view in views]) - capture.centre
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return [views[place] for place in farthest_first(directions, VIEWS)]


def searched_region(capture: Capture) -> Sphere:
    if "--radius" in capture.bounds_from:
        return Sphere(capture.centre, capture.radius)
    return Sphere(*framed_sphere(capture.views, capture.points)[:2]).grown(SEARCHED)


def segment_views(
    segmenter: Segmenter, capture: Capture, photographs: Photographs, views: Sequence[int], click: Click | None,
    progress: Callable[[float], None],
) -> dict[int, np.ndarray]:  # fmt: skip
    """H×W masks of those `spread_views` that show the object. Empty if none is found."""
    cameras, ups, region = photographs.cameras, up_in_view(capture), searched_region(capture)
    # The search needs one support, so it keeps to one placing.
    placing = capture.views[click.view].placing if click else mode(capture.views[view].placing for view in views)
    floor, solved = capture.placings[placing].support, None if placing else capture.points
    scouts = [view for view in [*([click.view] if click else []), *views] if capture.views[view].placing == placing]
    scouts, encoded = list(dict.fromkeys(scouts))[:SCOUTS], itertools.count()

    def crop_of(view: int, points: np.ndarray, zoom: float) -> Crop:
        progress(next(encoded) / (len(scouts) + len(views)))
        return Crop(
            segmenter, photographs.image(view), cameras[view], box_round(cameras[view], points), zoom, ups[view]
        )

    crops = [crop_of(view, region.centre + region.radius * np.vstack([np.eye(3), -np.eye(3)]), 1) for view in scouts]
    if click is None:
        seeds, guess = _seeds(capture, [cameras[view] for view in scouts], region), capture.hull
    else:
        seeds, guess = _along_ray(cameras[click.view], click.pixel, region), None
    if (found := find_object(crops, seeds, guess, region, floor, solved, clicked=click is not None)) is None:
        return {}
    body = found.body
    masks = {view: crop.paste(own) for view, crop, own in zip(scouts, crops, found.logits, strict=True)}
    views = [view for view in views if in_frame(cameras[view], body.points).any()]

    def windows(chosen: Sequence[int], zoom: float) -> dict[int, Window]:
        return {view: Window(cameras[view], box_round(cameras[view], body.points), zoom, ups[view]) for view in chosen}

    plate = CleanPlate(capture, photographs, windows([*scouts, *views], ZOOM), body)
    body = grown(plate, windows([*scouts, *views[:VOTERS]], GROWTH), masks, body, found.possible, floor)
    tight = {view: crop_of(view, body.points, ZOOM) for view in views}
    for _ in range(VOTING_ROUNDS):
        logits = refined(plate, tight, {view: _answer(tight[view], body) for view in views[:VOTERS]}, body)
        body = voted(tight, logits, Sphere.round(body.points).grown(REGION), floor, DISSENT) or body
    logits = refined(plate, tight, {view: _answer(crop, body) for view, crop in tight.items()}, body)
    return {view: crop.paste(logits[view]) for view, crop in tight.items()}
