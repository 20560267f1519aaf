"""What stops a fit before it starts, and what may spoil it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from iron_mi.capture import limits
from iron_mi.capture.geometry import in_frame, positions, spread_directions
from iron_mi.capture.model import Capture, Photographs
from iron_mi.capture.wording import some_of
from iron_mi.errors import InputError

__all__ = ["check_fit_ready", "diagnose"]

_BLACK = 0.002  # linear; 7 of 255 in sRGB
_DARK = 0.02  # 39 of 255
_MAX_CLIPPED_SHARE = 0.15
_FEW_VIEWS = 20
_SMALLEST_SIDE = 8
_WELL_SEEN_DEGREES = 50
_MIN_COVERED_SHARE = 0.5
_MIN_SPAN_PIXELS = 64


def check_fit_ready(capture: Capture, photographs: Photographs) -> None:
    """Raise InputError if no fit of this capture could succeed."""
    source, count = capture.source, len(capture.views)
    if count < limits.MIN_VIEWS_TO_FIT:
        cause = f"has too few views: {count}, where a fit needs at least {limits.MIN_VIEWS_TO_FIT}"
        raise InputError(source, cause, "Take 50 to 150 photographs from all around the object.")
    if min(min(camera.width, camera.height) for camera in photographs.cameras) < _SMALLEST_SIDE:
        cause = f"has pictures of under {_SMALLEST_SIDE} pixels a side"
        raise InputError(source, cause, "Use the full-size photographs.")
    black = [i for i in range(count) if photographs.image(i)[..., :3].view(np.uint16).max() < _half_bits(_BLACK)]
    if 2 * len(black) > count or count - len(black) < limits.MIN_VIEWS_TO_FIT:  # a fit leaves out a few misfires
        raise InputError(source, f"{_count(capture, black)} all black", "Shoot again with the flash on.")
    if not any((photographs.image(index)[..., 3] > 0.5).any() for index in range(count)):
        raise InputError(source, "every mask is empty", "Masks must be white on the object.")
    origins = positions(photographs.cameras)
    if np.ptp(origins, axis=0).max() < 1e-3 * capture.radius:
        raise InputError(source, "all the cameras are in one place", "Move around the object as you shoot.")
    if count - len(_looking_away(capture)) < limits.MIN_VIEWS_TO_FIT:
        remedy = "Check the poses' axis convention, and --centre and --radius."
        raise InputError(source, "the cameras look away from the object's bounds", remedy)


def diagnose(capture: Capture, photographs: Photographs | None) -> list[str]:
    """Warnings in plain words. Without `photographs`, only the cameras are judged."""
    warnings = [*capture.notes, *_camera_warnings(capture)]
    if photographs is not None:
        warnings += _picture_warnings(capture, photographs)
    return warnings


def _half_bits(value: float) -> np.ndarray:
    """Positive halves sort as their bits do, and NumPy compares integers far faster."""
    return np.array(value, np.float16).view(np.uint16)


def _count(capture: Capture, indices: Sequence[int]) -> str:
    names = [capture.views[index].name for index in indices]
    return f"{some_of(names, len(capture.views))} {'are' if indices[1:] else 'is'}"


def _looking_away(capture: Capture) -> list[int]:
    """The views that see none of the inner half of the bounds."""
    core = capture.centre + capture.radius / 2 * np.vstack([np.zeros(3), spread_directions(64)])
    return [index for index, view in enumerate(capture.views) if not in_frame(view.camera, core).any()]


def _camera_warnings(capture: Capture) -> list[str]:
    warnings = []
    count = len(capture.views)
    if (lost := sum(entry.lost for entry in capture.skipped)) > 0.1 * count:
        warnings.append(
            f"Many views are skipped: {lost} of {count + lost} lack a camera "
            "or a photograph. The sides that they show may be missing from the result."
        )
    if count < _FEW_VIEWS:
        warnings.append(f"Few views: {count}. Expect a rough shape; 50 to 150 photographs work best.")
    if away := _looking_away(capture):
        warnings.append(
            f"Cameras look away: {_count(capture, away)} not aimed at the object. "
            "Remove them, or correct --centre if the bounds are in the wrong place."
        )
    offsets = positions([view.camera for view in capture.views]) - capture.centre
    distances = np.linalg.norm(offsets, axis=1)
    if inside := np.flatnonzero(distances < capture.radius).tolist():
        warnings.append(
            f"Cameras inside the bounds: {_count(capture, inside)} taken from within the object's sphere. "
            "Lower --radius, or remove them."
        )
    facing = spread_directions(500) @ offsets.T > distances * np.cos(np.radians(_WELL_SEEN_DEGREES))
    if (covered := facing.any(1).mean()) < _MIN_COVERED_SHARE:
        warnings.append(
            f"Poor coverage: only {covered:.0%} of the directions around the object are within "
            f"{_WELL_SEEN_DEGREES}° of a camera, and the rest of it will be guessed. "
            "Walk all the way round, at two or three heights."
        )
    return warnings


def _picture_warnings(capture: Capture, photographs: Photographs) -> list[str]:
    dark, clipped, unmasked, spans = [], [], [], []
    for index, camera in enumerate(photographs.cameras):
        step = max(1, min(camera.width, camera.height) // 128)
        pixels = photographs.image(index)[::step, ::step].astype(np.float32).reshape(-1, 4)
        distance = np.linalg.norm(camera.camera_to_world[:3, 3] - capture.centre)
        spans.append(2 * camera.K[0, 0] * capture.radius / max(float(distance), capture.radius))
        level = pixels[pixels[:, 3] > 0.5, :3].max(1)
        if not level.size:
            unmasked.append(index)
            continue
        bright = np.percentile(level, 99.8)
        if bright < _DARK:
            dark.append(index)
        elif np.mean(level[level > 0.05 * bright] >= photographs.white[index]) > _MAX_CLIPPED_SHARE:
            clipped.append(index)
    warnings = []
    if dark:
        warnings.append(
            f"Very dark pictures: {_count(capture, dark)} almost black. Raise the exposure or the flash's "
            "power; if the files are linear, pass --transfer linear."
        )
    if clipped:
        warnings.append(
            f"Clipped pictures: {_count(capture, clipped)} over-exposed on more than "
            f"{_MAX_CLIPPED_SHARE:.0%} of what is lit, which loses colour and gloss. Lower the exposure."
        )
    if unmasked:
        warnings.append(f"Empty masks: {_count(capture, unmasked)} wholly masked out. Make masks white on the object.")
    if (span := float(np.median(spans))) < _MIN_SPAN_PIXELS:
        warnings.append(
            f"Small object: its bounds are about {span:.0f} pixels across, so little detail can be found. "
            "Fill the frame, or raise --max-pixels."
        )
    return warnings
