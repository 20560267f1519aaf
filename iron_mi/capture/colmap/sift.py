"""SIFT features of whatever moves. Only the worker may import this."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pycolmap
from PIL import Image

from iron_mi.capture.solving.features import OBJECT, Features, without_still
from iron_mi.capture.threads import thread_count

__all__ = ["glance", "look_at", "look_closely", "look_tilted"]

Box = tuple[int, int, int, int]

_GLANCE_PIXELS = 640 * 640
_CLOSE_PIXELS = 1100 * 1100
_OBJECT_PIXELS = 800 * 800
_MAX_ZOOM = 2.0
_MOST = 2000
_PER_THREAD = 4


def glance(copies: Sequence[Path], level: int, progress: Callable[[float], None]) -> tuple[list[Features], float]:
    """Features where the copies' second channel reaches `level`, and the share that was dropped as still."""
    found = _detect(copies, [None] * len(copies), level, _GLANCE_PIXELS, progress)
    moving = without_still(found)
    total, kept = (sum(len(features.places) for features in group) for group in (found, moving))
    return [features.take(slice(_MOST)) for features in moving], (total - kept) / max(total, 1)


def look_closely(
    copies: Sequence[Path], glanced: Sequence[Features], level: int, progress: Callable[[float], None]
) -> list[Features]:
    """The finer features of the part in which a glance found some. This takes three times as long."""
    found = _detect(copies, [_box(features) for features in glanced], level, _CLOSE_PIXELS, progress)
    return [features.take(slice(_MOST)) for features in without_still(found)]


def look_at(copies: Sequence[Path], boxes: Sequence[Box], progress: Callable[[float], None]) -> list[Features]:
    """The finer features of the object, which lies within these boxes."""
    return [features.take(slice(_MOST)) for features in _detect(copies, boxes, OBJECT, _OBJECT_PIXELS, progress)]


def look_tilted(copies: Sequence[Path], tilt: float, level: int, progress: Callable[[float], None]) -> list[Features]:
    """The features of pictures whose height is stretched `tilt` times against their width, as in ASIFT."""
    found = _detect(copies, [None] * len(copies), level, _GLANCE_PIXELS, progress, tilt)
    return [features.take(slice(_MOST)) for features in found]


def _box(features: Features) -> Box | None:
    if len(features.places) < 20:
        return None
    low, high = np.percentile(features.places[:, :2], [3, 97], axis=0)
    margin = 0.1 * (high - low).max() + 8
    left, top = np.maximum(low - margin, 0).astype(int)
    right, bottom = np.minimum(high + margin, features.size).astype(int)
    return left, top, right, bottom


def _detect(
    copies: Sequence[Path], boxes: Sequence[Box | None], level: int, pixels: int, progress: Callable[[float], None],
    tilt: float = 1,
) -> list[Features]:  # fmt: skip
    found: list[Features] = []
    step = _PER_THREAD * thread_count()
    for start in range(0, len(copies), step):
        found += _detect_batch(copies[start : start + step], boxes[start : start + step], level, pixels, tilt)
        progress(len(found) / len(copies))
    return found


def _detect_batch(
    copies: Sequence[Path], boxes: Sequence[Box | None], level: int, pixels: int, tilt: float
) -> list[Features]:
    """Through files and a database, as only that way does pycolmap work on several threads."""
    options = pycolmap.FeatureExtractionOptions(num_threads=thread_count())
    # A flash flattens the shading, so at COLMAP's own threshold a plain object has too few features.
    options.sift.peak_threshold = 0.002
    options.sift.first_octave = 0
    with tempfile.TemporaryDirectory(dir=copies[0].parent) as scratch:
        crops = []
        for index, (copy, wanted) in enumerate(zip(copies, boxes, strict=True)):
            grey, usable = Image.fromarray(np.load(copy)).split()
            box = wanted or (0, 0, *grey.size)
            extent = np.subtract(box[2:], box[:2])
            zoom = min(_MAX_ZOOM, math.sqrt(pixels / extent.prod())) * tilt ** np.array([-0.5, 0.5])
            width, height = np.ceil(extent * zoom).astype(int)
            grey.resize((width, height), Image.Resampling.LANCZOS, box).save(Path(scratch, f"{index}.pgm"))
            crops.append((np.array(usable), box[:2], extent / (width, height)))
        names, path = [f"{index}.pgm" for index in range(len(copies))], Path(scratch, "features.db")
        pycolmap.extract_features(path, scratch, names, pycolmap.CameraMode.PER_IMAGE, extraction_options=options)
        found = []
        with pycolmap.Database.open(path) as database:
            keys = {image.name: image.image_id for image in database.read_all_images()}
            for name, (mask, corner, stretch) in zip(names, crops, strict=True):
                key = keys[name]
                points = database.read_keypoints(key).reshape(-1, 6)
                scales = np.hypot(points[:, 2], points[:, 4]) * stretch[0] / tilt**0.5
                angles = np.arctan2(points[:, 4] * stretch[1], points[:, 2] * stretch[0])
                places = np.column_stack([points[:, :2] * stretch + corner, scales, angles])
                features = Features(mask.shape[::-1], places, np.array(database.read_descriptors(key).data))
                x, y = np.minimum(places[:, :2].astype(int), np.subtract(features.size, 1)).T
                order = np.argsort(-scales, kind="stable")
                found.append(features.take(order[mask[y, x][order] >= level]))
    return found
