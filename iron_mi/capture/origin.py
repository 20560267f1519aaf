"""A local origin for georeferenced cameras, whose coordinates float32 cannot hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iron_mi.capture.geometry import focus_point, positions
from iron_mi.capture.model import CameraFile, Capture, Plane, View
from iron_mi.capture.options import CaptureOptions

__all__ = ["in_run_frame", "localise"]

_FAR = 1e3  # times the cameras' spread; there, a step of float32 is about a thousandth of the object's radius
_LEAST_SPREAD = 1e-3  # less is the rounding of cameras that stand in one place


def localise(file: CameraFile, options: CaptureOptions) -> tuple[CameraFile, CaptureOptions, np.ndarray]:
    """Subtract a nearby origin from a file whose own is far away, and return it. Otherwise it is zero."""
    cameras = [view.camera for view in file.views]
    eyes = positions(cameras)
    middle = np.median(eyes, axis=0)
    spread = 2 * float(np.median(np.linalg.norm(eyes - middle, axis=1)))
    if spread < _LEAST_SPREAD or np.linalg.norm(middle) <= _FAR * spread:
        return file, options, np.zeros(3)

    origin = file.local_origin
    if origin is None or np.linalg.norm(middle - origin) > _FAR * spread:
        focus = focus_point(cameras)
        # A round number, which is easy to type into another tool.
        origin = np.round(middle if focus is None else focus, -int(np.floor(np.log10(spread))))
    if options.centre is not None:  # it may be in the file's frame, or in the one that `inspect` prints
        given = np.array(options.centre)
        x, y, z = min(given - origin, given, key=lambda centre: float(np.linalg.norm(centre + origin - middle)))
        options = replace(options, centre=(x, y, z))
    words = " ".join(f"{value + 0:.12g}" for value in origin)
    note = f"The cameras are too far from their origin for a mesh's 32-bit numbers. A shift of {words} is left out."
    moved = replace(
        file,
        views=_shifted(file.views, -origin),
        points=None if file.points is None else file.points - origin,
        sphere=file.sphere and (file.sphere[0] - origin, file.sphere[1]),
        notes=(*file.notes, note),
    )
    return moved, options, origin


def in_run_frame(capture: Capture, origin: np.ndarray, centre: np.ndarray) -> Capture:
    """`capture`, measured from the `origin` of a run whose object is at `centre`.

    Cameras that the shift would carry far from the object are in the run's frame already, as in its exported scenes.
    """
    shift = capture.origin - origin
    offsets = positions([view.camera for view in capture.views]) - centre
    before, after = (np.linalg.norm(vectors, axis=1).mean() for vectors in (offsets, offsets + shift))
    if not shift.any() or after > _FAR / 10 * before:
        return capture
    support = capture.support
    return replace(
        capture,
        views=_shifted(capture.views, shift),
        centre=capture.centre + shift,
        points=None if capture.points is None else capture.points + shift,
        support=support and Plane(support.normal, support.height + float(support.normal @ shift)),
        hull=None if capture.hull is None else capture.hull + shift,
        origin=origin,
    )


def _shifted(views: Sequence[View], shift: np.ndarray) -> tuple[View, ...]:
    motion = np.eye(4)
    motion[:3, 3] = shift
    return tuple(replace(v, camera=replace(v.camera, camera_to_world=motion @ v.camera.camera_to_world)) for v in views)
