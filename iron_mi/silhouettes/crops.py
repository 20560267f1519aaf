"""Squares of photographs, as the segmentation model sees them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.ndimage import distance_transform_edt, gaussian_filter, label

from iron_mi.capture.geometry import project
from iron_mi.capture.model import Camera
from iron_mi.pictures import to_srgb
from iron_mi.silhouettes.segmenter import SIDE, Segmenter
from iron_mi.silhouettes.voxels import Body

MASK_SIDE = SIDE // 4
WHITE_QUANTILE = 0.98
"""What is shown to the model as white, since a dim photograph segments badly."""
BLUR = 0.7
"""Of the logits, in their pixels. It removes the chequerboard of the model's upsampling."""
POINTS = 4
"""Prompts within a solid's footprint, besides its box."""
HUES, SHADES = 12, 6
COLOURS = HUES * HUES * SHADES
"""The bins of a histogram of colours."""
SMALLEST_HOLE = 8
"""In pixels of the logits. Smaller holes are noise, and would bore through the hull."""


def box_round(camera: Camera, points: np.ndarray) -> np.ndarray:
    """2×2: the upper left and lower right corners round N×3 points, within the picture."""
    pixels = project(camera, points)
    return np.array([pixels.min(0), pixels.max(0)]).clip(0, [camera.width, camera.height])


def deep_points(inside: np.ndarray) -> np.ndarray:
    """N×2 pixels far from the edge and from each other."""
    depth, points = distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1], list[np.ndarray]()
    places, deepest = np.indices(inside.shape)[::-1], depth.max()
    while len(points) < POINTS and depth.max() > deepest / 3:
        points.append(places.reshape(2, -1)[:, depth.argmax()])
        depth = np.minimum(depth, np.hypot(*(places - points[-1][:, None, None])) / 3)
    return np.array(points) + 0.5


def _colour_bins(picture: np.ndarray) -> np.ndarray:
    """Of 8-bit pixels, by two chromaticities and lightness."""
    total = picture.sum(2, dtype=int)
    red, blue = ((picture[..., channel] + 8.0) / (total + 24) for channel in (0, 2))
    red, blue = (np.minimum(share * 1.35 * HUES, HUES - 1).astype(int) for share in (red, blue))  # grey is mid-bin
    return (red * HUES + blue) * SHADES + total * SHADES // 766


class Candidates(NamedTuple):
    logits: np.ndarray
    """K×`MASK_SIDE`×`MASK_SIDE`, negative outside the photograph."""
    confidence: np.ndarray
    """The IoU that the model expects of each, times its stability: how little it changes with the threshold."""

    def __add__(self, other: Candidates) -> Candidates:  # type: ignore[override]
        return Candidates(*map(np.concatenate, zip(self, other, strict=True)))

    def overlap(self, expected: np.ndarray) -> np.ndarray:
        """Each one's IoU with a mask."""
        found = self.logits > 0
        return (found & expected).sum((1, 2)) / np.maximum((found | expected).sum((1, 2)), 1)


class Crop:
    """Turned so that `up` points roughly upwards, and encoded. `camera` is that of its masks."""

    def __init__(
        self, segmenter: Segmenter, image: np.ndarray, whole: Camera, box: np.ndarray, zoom: float, up: np.ndarray
    ) -> None:
        """Its side is `zoom` times the longer one of `box`."""
        self.segmenter, self.whole, size = segmenter, whole, np.array([whole.width, whole.height])
        side = int(np.clip(zoom * np.ptp(box, axis=0).max(), 16, size.max()))
        corner = (box.mean(0) - side / 2).clip(np.minimum(size - side, 0), np.maximum(size - side, 0)).astype(int)
        x, y, _ = up @ whole.camera_to_world[:3, :3]
        turns = round(np.arctan2(x, -y) / (np.pi / 2)) % 4
        turn = np.linalg.matrix_power(np.array([[0, 1, 0], [-1, 0, MASK_SIDE], [0, 0, 1]]), turns)
        scale = MASK_SIDE / side
        self.from_whole = turn @ [[scale, 0, -scale * corner[0]], [0, scale, -scale * corner[1]], [0, 0, 1]]
        roll = np.eye(4)
        roll[:2, :2] = turn[:2, :2].T
        self.camera = Camera(
            MASK_SIDE, MASK_SIDE, self.from_whole @ whole.K @ roll[:3, :3], whole.camera_to_world @ roll
        )

        columns, rows = corner[:, None] + np.arange(side)
        square = image[rows.clip(0, size[1] - 1)][:, columns.clip(0, size[0] - 1), :3].astype(np.float32)
        shown = to_srgb(square / max(np.quantile(square[::4, ::4].max(2), WHITE_QUANTILE), 1e-6))
        across, down = (columns >= 0) & (columns < size[0]), (rows >= 0) & (rows < size[1])
        inside = down[:, None] & across
        picture = Image.fromarray(np.rot90(255 * shown * inside[..., None], turns).round().astype(np.uint8))
        self.embedding = segmenter.encode(np.array(picture.resize((SIDE, SIDE), Image.Resampling.BICUBIC)) / 255)
        small = np.array(picture.resize((MASK_SIDE, MASK_SIDE), Image.Resampling.BOX))
        self.picture, self.colours = small / np.float32(255), _colour_bins(small)
        self.recorded = np.array(Image.fromarray(np.rot90(inside, turns)).resize((MASK_SIDE, MASK_SIDE)))

    def ask(self, box: np.ndarray | None = None, points: np.ndarray | None = None) -> Candidates:
        """Three candidates for each of P prompts: P×2×2 boxes, P×N×2 points on the object, or both."""
        prompts = (None if prompt is None else prompt / MASK_SIDE for prompt in (box, points))
        logits, confidence = self.segmenter.decode(self.embedding, *prompts)
        logits = np.where(self.recorded, gaussian_filter(logits, (0, BLUR, BLUR)), -1)
        stability = (logits > 0.5).sum((1, 2)) / np.maximum((logits > -0.5).sum((1, 2)), 1)
        return Candidates(logits, confidence * stability)

    def ask_about(self, body: Body, margin: float) -> Candidates:
        """With the box round a solid, grown by a share of its longer side; without points in it, and with."""
        box, inside = box_round(self.camera, body.points), body.footprint(self.camera) & self.recorded
        box = (box + margin * np.ptp(box, axis=0).max() * np.array([[-1], [1]])).clip(0, MASK_SIDE)[None]
        return self.ask(box) + self.ask(box, deep_points(inside)[None] if inside.any() else None)

    def paste(self, logits: np.ndarray) -> np.ndarray:
        """The mask of the whole photograph."""
        holes = label(logits <= 0)[0]
        logits = np.where((np.bincount(holes.ravel()) < SMALLEST_HOLE)[holes], np.maximum(logits, 1), logits)
        size, affine, cubic = (self.whole.width, self.whole.height), Image.Transform.AFFINE, Image.Resampling.BICUBIC
        to_crop = self.from_whole[:2].ravel().tolist()
        return np.array(Image.fromarray(logits).transform(size, affine, to_crop, cubic, fillcolor=-1)) > 0
