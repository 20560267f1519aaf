"""One picture of a capture's silhouettes, drawn on its photographs."""

from __future__ import annotations

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy.ndimage import binary_dilation

from iron_mi.capture.model import Capture, Photographs
from iron_mi.capture.pictures.orientation import turn_upright
from iron_mi.capture.threads import in_threads
from iron_mi.files import write_atomically
from iron_mi.pictures import to_srgb
from iron_mi.silhouettes.folder import shown_turn
from iron_mi.silhouettes.model import Silhouettes

TILES, COLUMNS, SIDE = 18, 6, 280
ZOOM = 1.2
DIMMING, EDGE = 0.45, (0, 255, 80)
"""Of what lies outside a silhouette, and the colour of the line round it."""


def _tile(name: str, image: np.ndarray, inside: np.ndarray) -> Image.Image:
    corners = np.array([np.flatnonzero(inside.any(axis))[[0, -1]] for axis in (0, 1)]).T
    reach = ZOOM * max(np.ptp(corners, axis=0).max(), 8) / 2
    box = (*corners.mean(0) - reach, *corners.mean(0) + reach)
    shown = Image.fromarray((255 * to_srgb(image[..., :3])).astype(np.uint8))
    tile = np.array(shown.crop(box).resize((SIDE, SIDE), Image.Resampling.BILINEAR))
    inside = np.array(Image.fromarray(inside).crop(box).resize((SIDE, SIDE)))
    tile[~inside] = DIMMING * tile[~inside]
    tile[binary_dilation(inside) & ~inside] = EDGE
    picture = Image.fromarray(tile)
    ImageDraw.Draw(picture).text((4, 2), name, stroke_width=2, stroke_fill="black")
    return picture


def write_overview(
    path: Path, capture: Capture, photographs: Photographs, silhouettes: Silhouettes, views: Sequence[int]
) -> None:
    """A JPEG with up to `TILES` of `views`, unless none of them has a silhouette."""

    def tile(view: int) -> Image.Image | None:
        image, silhouette, turn = photographs.image(view), silhouettes.read(view), shown_turn(capture.views[view])
        if silhouette is None or not (inside := (silhouette.coverage > 0.5) & (image[..., 3] >= 0)).any():
            return None
        return _tile(capture.views[view].name, turn_upright(image, turn), turn_upright(inside, turn))

    tiles = [found for found in in_threads(tile, views[:: -(-len(views) // TILES)]) if found]
    if not tiles:
        return
    sheet, content = Image.new("RGB", (COLUMNS * SIDE, -(-len(tiles) // COLUMNS) * SIDE)), io.BytesIO()
    for index, found in enumerate(tiles):
        sheet.paste(found, (index % COLUMNS * SIDE, index // COLUMNS * SIDE))
    sheet.save(content, "JPEG", quality=85)
    write_atomically(path, content.getvalue())
