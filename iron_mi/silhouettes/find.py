"""Choosing where a capture's silhouettes come from."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from iron_mi.capture.model import Capture, Photographs
from iron_mi.capture.options import CaptureOptions
from iron_mi.capture.pictures.decode import read_header
from iron_mi.capture.pictures.orientation import turn_upright, upright_size
from iron_mi.capture.threads import in_threads
from iron_mi.errors import InputError
from iron_mi.progress import Reporter
from iron_mi.silhouettes.certainty import certain_pixels
from iron_mi.silhouettes.colours import rough_masks
from iron_mi.silhouettes.dark_room import DarkRoom, object_brightness
from iron_mi.silhouettes.download import UnavailableError
from iron_mi.silhouettes.folder import Masks, kept_masks, shown_turn
from iron_mi.silhouettes.hull import Hull, distance_map, projection_of
from iron_mi.silhouettes.model import MIN_SILHOUETTES, Silhouette, Silhouettes, Source
from iron_mi.silhouettes.prompting import Click, searched_region, segment_views, spread_views
from iron_mi.silhouettes.segmenter import Segmenter
from iron_mi.silhouettes.voxels import Sphere, Voxels

RIMS: dict[Source, float] = {"masks": 0.0, "segmenter": 0.005, "colours": 0.07}
MIN_RIM = 1.5
"""How far the edges of masks may be off: as a share of the object's longest side, and at least in pixels."""
CELLS, DISSENT, MARGIN = 96, 0.1, 1.12
"""The bounds lie this far round the voxels that all but this share of the masks hold."""
TESTED_VIEWS, TESTED_CELLS, MIN_LIT = 20, 96, 0.92
"""A dark room gives the silhouettes if their hull covers this share of what is lit."""


def preferred_source(capture: Capture, room: DarkRoom, views: Sequence[int], options: CaptureOptions) -> Source:
    """A dark room would not tell the object from a lit support."""
    if room.photographs.masked[list(views)].sum() >= min(MIN_SILHOUETTES, len(views)):
        return "masks"
    if len(views) < MIN_SILHOUETTES:
        return "dark room" if room.is_dark else "none"
    if room.is_dark and capture.support is None and options.object is None and _is_lit_all_over(capture, room, views):
        return "dark room"
    return "segmenter"


def find_silhouettes(
    capture: Capture, photographs: Photographs, views: Sequence[int], options: CaptureOptions, folder: Path,
    report: Reporter,
) -> Silhouettes:  # fmt: skip
    """Of some `views`. A segmentation model's are kept in `folder`.

    Where there is a support, masks are taken out of `photographs`, so that the fit can learn the support's colour.
    """
    click = click_of(capture, photographs, options)
    room = DarkRoom(photographs, views, object_brightness(photographs, views))
    source = preferred_source(capture, room, views, options)
    if source == "masks" and capture.support is not None:
        return _estimated(source, _taken_masks(photographs), room)
    if source in ("masks", "dark room"):
        return _measured(source, room)
    if source == "none":
        return Silhouettes()
    spread = spread_views(capture, views)

    def segment() -> Masks:
        segmenter = Segmenter(options.segmenter)
        return segment_views(segmenter, capture, photographs, spread, click, lambda done: report("Segmenting", done))

    try:
        masks = kept_masks(folder, capture, photographs, options, segment)
        masks = {view: mask for view, mask in masks.items() if view in views}
        if (found := _bounded("segmenter", masks, capture, room)).bounds is not None:
            return found
        cause = f"The masks in {folder} show no one object"
    except UnavailableError as error:
        cause = f"The segmentation model {options.segmenter} cannot be downloaded ({error})"
    report(f"Warning: {cause}. Going on with rougher silhouettes, from the colours.")
    if room.is_dark and capture.support is None:
        return _measured("dark room", room)
    return _bounded("colours", rough_masks(capture, photographs, spread, options), capture, room)


def click_of(capture: Capture, photographs: Photographs, options: CaptureOptions) -> Click | None:
    """`--object`, which counts the pixels of the photograph as a viewer shows it."""
    if options.object is None:
        return None
    name, x, y = options.object
    names = [view.name for view in capture.views]
    if (wanted := name if name in names else Path(name).name) not in names:
        cause = f"no photograph with a camera is called {name!r}"
        raise InputError("--object", cause, f"Name one as `iron-mi inspect --json` does, such as {names[0]!r}.")
    view, camera = capture.views[names.index(wanted)], photographs.cameras[names.index(wanted)]
    assert view.photo is not None
    width, height = upright_size(read_header(view.photo))
    if not (0 <= x < width and 0 <= y < height):
        cause = f"({x:g}, {y:g}) lies outside {name}, which is {width}×{height}"
        raise InputError("--object", cause, "Count pixels from its upper left corner.")
    places = turn_upright(np.indices((camera.width, camera.height)).T, shown_turn(view))
    return Click(names.index(wanted), places[int(y / height * places.shape[0]), int(x / width * places.shape[1])] + 0.5)


def drop_masks(photographs: Photographs, views: Iterable[int]) -> None:
    for view in views:
        alpha = photographs.image(view)[..., 3]
        alpha[alpha >= 0], photographs.masked[view] = 1, False


def _taken_masks(photographs: Photographs) -> Masks:
    masks = {view: photographs.image(view)[..., 3] > 0.5 for view in np.flatnonzero(photographs.masked).tolist()}
    drop_masks(photographs, masks)
    return masks


def _measured(source: Source, room: DarkRoom) -> Silhouettes:
    return Silhouettes(source, room.silhouette, noise=room.noise, is_dark=room.is_dark)


def _estimated(source: Source, masks: Masks, room: DarkRoom) -> Silhouettes:
    masks = {view: mask for view, mask in masks.items() if mask.any()}
    if len(masks) < MIN_SILHOUETTES:
        return Silhouettes()
    sides = [max(np.ptp(np.flatnonzero(mask.any(axis))) for axis in (0, 1)) for mask in masks.values()]
    side = float(np.median(sides))
    rim = max(RIMS[source] * side, MIN_RIM)

    def read(view: int) -> Silhouette | None:
        if view not in masks:
            return None
        image, mask = room.photographs.image(view), masks[view]
        return Silhouette(
            (mask | (image[..., 3] < 0)).astype(np.float32), certain_pixels(image, mask, round(rim), side)
        )

    return Silhouettes(source, read, rim, room.noise * room.is_dark)


def _bounded(source: Source, masks: Masks, capture: Capture, room: DarkRoom) -> Silhouettes:
    """With bounds, if the masks show a solid."""
    masks = {view: mask for view, mask in masks.items() if mask.any()}
    if (found := _estimated(source, masks, room)).source == "none":
        return found
    cameras, recorded = zip(
        *((room.photographs.cameras[v], room.photographs.image(v)[..., 3] >= 0) for v in masks), strict=True
    )
    voxels = Voxels(cameras, recorded, searched_region(capture), capture.support, CELLS)
    body = voxels.vote(voxels.widened(list(masks.values())), DISSENT)
    return replace(found, bounds=body and Sphere.round(body.points).grown(MARGIN))


def _is_lit_all_over(capture: Capture, room: DarkRoom, views: Sequence[int]) -> bool:
    """A lit pixel proves the object, but a dark one may show metal or black paint, and carve away what is lit."""
    tested = spread_views(capture, views)[:TESTED_VIEWS]
    maps = [distance_map(found.coverage, TESTED_CELLS) for found in in_threads(room.silhouette, tested) if found]
    cameras = (room.photographs.cameras[view] for view in tested)
    hull = Hull(maps, torch.stack([projection_of(camera, capture.centre, capture.radius) for camera in cameras]))
    return hull.explained(hull.sample(TESTED_CELLS)) > MIN_LIT
