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

MASK_SIDE, FINE_SIDE = SIDE // 4, SIDE // 2
"""Of the model's masks, and of those that the pixels' colours have refined."""
WHITE_QUANTILE = 0.98
"""What is shown to the model as white, since a dim photograph segments badly."""
BLUR = 0.7
"""Of the logits, in their pixels. It removes the chequerboard of the model's upsampling."""
POINTS = 4
"""Prompts within a solid's footprint, besides its box."""
SMALLEST_HOLE = 8
"""In pixels of the logits. Smaller holes are noise, and would bore through the hull."""
AFFINE = Image.Transform.AFFINE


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


class Window:
    """A square of a photograph, turned so that `up` points roughly upwards. `camera` is that of its masks."""

    def __init__(self, whole: Camera, box: np.ndarray, zoom: float, up: np.ndarray) -> None:
        """Its side is `zoom` times the longer one of `box`."""
        self.whole, size = whole, np.array([whole.width, whole.height])
        self.side = side = int(np.clip(zoom * np.ptp(box, axis=0).max(), 16, size.max()))
        self.corner = (box.mean(0) - side / 2).clip(np.minimum(size - side, 0), np.maximum(size - side, 0)).astype(int)
        x, y, _ = up @ whole.camera_to_world[:3, :3]
        self.turns = round(np.arctan2(x, -y) / (np.pi / 2)) % 4
        turn = np.linalg.matrix_power(np.array([[0, 1, 0], [-1, 0, MASK_SIDE], [0, 0, 1]]), self.turns)
        scale, (left, top) = MASK_SIDE / side, self.corner
        self.from_whole = turn @ [[scale, 0, -scale * left], [0, scale, -scale * top], [0, 0, 1]]
        roll = np.eye(4)
        roll[:2, :2] = turn[:2, :2].T
        self.camera = Camera(
            MASK_SIDE, MASK_SIDE, self.from_whole @ whole.K @ roll[:3, :3], whole.camera_to_world @ roll
        )
        self.recorded = self.cut(np.ones(size[::-1], bool), MASK_SIDE)

    def cut(self, mask: np.ndarray, side: int) -> np.ndarray:
        """From a mask of the whole photograph."""
        to_whole = np.linalg.inv(self.from_whole)[:2] * [MASK_SIDE / side, MASK_SIDE / side, 1]
        return np.array(Image.fromarray(mask).transform((side, side), AFFINE, to_whole.ravel().tolist()))

    def paste(self, logits: np.ndarray) -> np.ndarray:
        """The mask of the whole photograph, from logits of any size."""
        holes, zoom = label(logits <= 0)[0], len(logits) / MASK_SIDE
        logits = np.where((np.bincount(holes.ravel()) < SMALLEST_HOLE * zoom**2)[holes], np.maximum(logits, 1), logits)
        size, to_window = (self.whole.width, self.whole.height), (zoom * self.from_whole[:2]).ravel().tolist()
        picture = Image.fromarray(logits.astype(np.float32))
        return np.array(picture.transform(size, AFFINE, to_window, Image.Resampling.BICUBIC, fillcolor=-1)) > 0


class Crop(Window):
    """A window that the model has encoded."""

    def __init__(
        self, segmenter: Segmenter, image: np.ndarray, whole: Camera, box: np.ndarray, zoom: float, up: np.ndarray
    ) -> None:
        super().__init__(whole, box, zoom, up)
        self.segmenter, (columns, rows) = segmenter, self.corner[:, None] + np.arange(self.side)
        square = image[rows.clip(0, whole.height - 1)][:, columns.clip(0, whole.width - 1), :3].astype(np.float32)
        shown = to_srgb(square / max(np.quantile(square[::4, ::4].max(2), WHITE_QUANTILE), 1e-6))
        inside = ((rows >= 0) & (rows < whole.height))[:, None] & (columns >= 0) & (columns < whole.width)
        picture = Image.fromarray(np.rot90(255 * shown * inside[..., None], self.turns).round().astype(np.uint8))
        self.embedding = segmenter.encode(np.array(picture.resize((SIDE, SIDE), Image.Resampling.BICUBIC)) / 255)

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
