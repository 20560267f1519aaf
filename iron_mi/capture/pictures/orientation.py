"""Keep EXIF orientation and picture sizes consistent with the cameras."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iron_mi.capture.geometry import levelness
from iron_mi.capture.model import CameraFile, View
from iron_mi.capture.options import Orientation
from iron_mi.capture.pictures.decode import Header
from iron_mi.errors import InputError

__all__ = [
    "box_as_stored",
    "fit_to_photographs",
    "other_shape",
    "same_shape",
    "turn_back",
    "turn_upright",
    "upright_size",
]

# Per EXIF orientation: whether to mirror left-right, and how many clockwise quarter turns follow.
_STEPS = {1: (0, 0), 2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 3), 6: (0, 1), 7: (1, 1), 8: (0, 3)}
_CLEARLY_MORE_LEVEL = 0.05


def turn_upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    mirrored, turns = _STEPS[orientation]
    return np.rot90(pixels[:, ::-1] if mirrored else pixels, -turns)


def turn_back(pixels: np.ndarray, orientation: int) -> np.ndarray:
    return turn_upright(pixels, {6: 8, 8: 6}.get(orientation, orientation))  # the others undo themselves


def box_as_stored(
    size: tuple[int, int], box: tuple[int, int, int, int], orientation: int
) -> tuple[tuple[int, int], tuple[int, int, int, int]]:
    """`turn_back` for a picture's width and height, and for the left, top, right and bottom of a box in it."""
    (width, height), (left, top, right, bottom), (mirrored, turns) = size, box, _STEPS[orientation]
    for _ in range(turns):
        width, height, left, top, right, bottom = height, width, top, width - right, bottom, width - left
    return (width, height), (width - right, top, width - left, bottom) if mirrored else (left, top, right, bottom)


def upright_size(header: Header) -> tuple[int, int]:
    return (header.height, header.width) if header.orientation >= 5 else (header.width, header.height)


def same_shape(first: tuple[int, int], second: tuple[int, int]) -> bool:
    """Whether one size is the other scaled, each side rounded to whole pixels."""
    return abs(first[0] * second[1] - first[1] * second[0]) < max(*first, *second)


def other_shape(first: tuple[int, int], second: tuple[int, int]) -> str:
    """How two shapes differ, in words."""
    return "width and height are swapped" if same_shape(first[::-1], second) else "another shape"


def fit_to_photographs(
    file: CameraFile, views: Sequence[View], headers: Sequence[Header | None], choice: Orientation
) -> tuple[list[View], list[str]]:
    """Scale each camera to its photograph, turned or as stored. Also returns what had to be assumed."""
    views = [replace(v, orientation=h.orientation) if h else v for v, h in zip(views, headers, strict=True)]
    notes = []
    # COLMAP cannot read HEIC, so it was given copies, which converters turn upright.
    converted = any(header and header.format == "heic" for header in headers)
    if choice == "auto" and not file.oriented and (converted or not file.stored_pixels):
        upright = _cameras_are_upright(views, headers)
    else:
        upright = choice == "upright"
    if upright is None:
        # Every HEIC decoder turns the picture, where many a JPEG decoder does not.
        upright = all(header.format == "heic" for header in headers if header and header.orientation != 1)
        used, other = ("upright", "stored") if upright else ("as stored", "upright")
        notes.append(
            "Some photographs carry an EXIF rotation, and the cameras do not show whether they were solved "
            f"with it. The pixels are used {used}; if the fit fails, pass --orientation {other}."
        )
    fitted = [
        _fit(view, header, upright or view.upright) if header else view
        for view, header in zip(views, headers, strict=True)
    ]
    return fitted, notes


def _cameras_are_upright(views: Sequence[View], headers: Sequence[Header | None]) -> bool | None:
    """Whether the tool that solved the cameras applied EXIF orientation; None if nothing tells."""
    tagged = [(v, h) for v, h in zip(views, headers, strict=True) if h and h.orientation != 1]
    if not tagged:
        return False
    votes = 0
    for view, header in tagged:
        size = view.camera.width, view.camera.height
        votes += same_shape(size, upright_size(header)) - same_shape(size, (header.width, header.height))
    if votes:
        return votes > 0
    # Square or upside-down pictures fit either way; the right reading keeps the horizons level.
    gain = levelness([replace(view, upright=True) for view in views]) - levelness(views)
    return gain > 0 if abs(gain) > _CLEARLY_MORE_LEVEL else None


def _fit(view: View, header: Header, upright: bool) -> View:
    stated = view.camera.width, view.camera.height
    sizes = {False: (header.width, header.height), True: upright_size(header)}
    for turned in (upright, not upright):
        if same_shape(stated, sizes[turned]):
            turns = _STEPS[header.orientation][1] if turned else 0
            return replace(view, camera=view.camera.resized(*sizes[turned]), upright=turned, quarter_turns=turns)
    difference = other_shape(stated, sizes[False])
    remedy = "Use the photographs that the cameras were solved from; they may be scaled, but not cropped or turned."
    if same_shape(stated[::-1], sizes[False]):
        remedy = "Swap them in the camera file; or, if the photographs were turned since the solve, turn them back."
    cause = f"is {header.width}×{header.height}, but its camera is {stated[0]}×{stated[1]}: {difference}"
    raise InputError(view.photo or view.name, cause, remedy)
