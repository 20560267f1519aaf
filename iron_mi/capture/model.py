"""What every reader produces. All of it is in the input's own frame and units, less `Capture.origin`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from iron_mi.capture.options import MaskKind


@dataclass(frozen=True)
class Camera:
    """An ideal pinhole with OpenCV axes and pixel centres at +0.5."""

    width: int
    height: int
    K: np.ndarray
    """Intrinsics, 3×3."""
    camera_to_world: np.ndarray
    """Rigid pose, 4×4."""

    def resized(self, width: int, height: int) -> Camera:
        scale = np.diag([width / self.width, height / self.height, 1.0])
        return Camera(width, height, scale @ self.K, self.camera_to_world)


@dataclass(frozen=True)
class Lens:
    """Distortion, as a COLMAP camera model whose focal lengths are 1 and whose principal point is 0.

    For what COLMAP lacks, `Lens.brown` makes the models BROWN and BROWN_FISHEYE.
    """

    model: str
    params: tuple[float, ...]

    @staticmethod
    def brown(
        radial: Sequence[float], tangential: Sequence[float] = (), skew: float = 0, fisheye: bool = False
    ) -> Lens | None:
        """Up to four coefficients of each kind, with p1 and p2 in OpenCV's order. None if nothing is distorted."""
        if max(len(radial), len(tangential)) > 4:
            raise ValueError("its distortion has too many coefficients")
        params = tuple(map(float, [*[*radial, 0, 0, 0, 0][:4], *[*tangential, 0, 0, 0, 0][:4], skew]))
        if not np.isfinite(params).all():
            raise ValueError("its distortion is NaN or infinite")
        return Lens("BROWN_FISHEYE" if fisheye else "BROWN", params) if fisheye or any(params) else None


@dataclass(frozen=True)
class View:
    name: str
    """The photograph's file name, unique within its capture."""
    camera: Camera
    photo: Path | None = None
    quarter_turns: int = 0
    """Clockwise quarter turns from the camera body's frame to this one. The flash turns with the body."""
    lens: Lens | None = None
    """What turns `camera`'s ideal picture into the photograph."""
    mask: Path | None = None
    orientation: int = 1
    """The photograph's EXIF orientation."""
    upright: bool = False
    """Whether `camera` describes the picture with `orientation` applied, not the pixels as stored."""
    mask_kind: MaskKind = "outline"
    """What white means in `mask`; or, without one, in the photograph's alpha channel."""
    exposure: float | None = None
    """Time in seconds × ISO / f-number², from EXIF; None if one of the three is not stated."""
    placing: int = 0
    """Which of `Capture.placings` it shows."""


@dataclass(frozen=True)
class Skipped:
    name: str
    reason: str
    lost: bool = True
    """Whether a view is missing for it. A twin, a reduced copy or a texture is no loss."""


@dataclass(frozen=True)
class Plane:
    """The points x with normal·x = height."""

    normal: np.ndarray
    """A unit vector."""
    height: float


@dataclass(frozen=True)
class Placing:
    """One of the ways that the object lay. The frame is the object's, so it is the surroundings that have moved."""

    support: Plane | None
    turn: np.ndarray
    """3×3, from the object's frame to the room's, which is that of the first placing."""


@dataclass(frozen=True)
class Capture:
    source: Path
    """The input, or the first of several."""
    views: tuple[View, ...]
    centre: np.ndarray
    radius: float
    """The object lies within `radius` of `centre`."""
    skipped: tuple[Skipped, ...] = ()
    points: np.ndarray | None = None
    """Structure-from-motion points, N×3."""
    kind: str = "cameras"
    """The input's format, in words."""
    bounds_from: str = "the caller"
    """What `centre` and `radius` were found from, in words."""
    notes: tuple[str, ...] = ()
    """What had to be assumed while reading."""
    support: Plane | None = None
    """What the object stands on, with its normal towards the object."""
    hull: np.ndarray | None = None
    """N×3 corners of a convex shape that roughly holds the object, its plain parts too."""
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    """Add this to a position to get the camera file's. It is zero unless that file is georeferenced."""
    later_placings: tuple[Placing, ...] = ()
    """If the object was moved between photographs."""

    @property
    def placings(self) -> tuple[Placing, ...]:
        return Placing(self.support, np.eye(3)), *self.later_placings


@dataclass(frozen=True)
class Setting:
    """Where the object is among its surroundings."""

    hull: np.ndarray
    support: Plane | None
    points: np.ndarray | None
    """The structure-from-motion points, without the strays round the object."""
    later_placings: tuple[Placing, ...] = ()


@dataclass(frozen=True)
class CameraFile:
    """What one format's reader found. Its views bear the names and sizes that the file states."""

    kind: str
    views: tuple[View, ...]
    skipped: tuple[Skipped, ...] = ()
    points: np.ndarray | None = None
    sphere: tuple[np.ndarray, float] | None = None
    """Centre and radius, where the format implies them."""
    stored_pixels: bool = False
    """Whether the cameras are known to ignore EXIF orientation."""
    notes: tuple[str, ...] = ()
    oriented: bool = False
    """Whether each view's `upright` is known and set."""
    solved: bool = False
    """Whether we solved the cameras. Without `setting`, an earlier version did, and its frame and bounds are kept."""
    setting: Setting | None = None
    local_origin: np.ndarray | None = None
    """A point near the cameras that the file itself measures from."""
    spare: tuple[tuple[Path, Path, str], ...] | None = None
    """If the reader knows them all, the pictures that are no shots: an input folder, a picture in it, and why."""


@dataclass(frozen=True)
class Frame:
    """The whole photograph that a picture is a window of."""

    camera: Camera
    box: np.ndarray
    """2×2: the window's upper left and lower right corners, as shares of the width and height."""
    border: np.ndarray
    """N×3 linear colours along its edge."""


@dataclass(frozen=True)
class Photographs:
    """A capture's pictures at their working size, undistorted, end to end in one array."""

    cameras: tuple[Camera, ...]
    """One per view, at the working size."""
    pixels: np.ndarray
    """Float16, N×4, row-major: linear RGB, then the mask (1 without one; -1 for what is left out)."""
    offsets: np.ndarray
    """Where each view starts in `pixels`."""
    white: np.ndarray
    """Per view, the level from which a value means "at least this bright"; infinite for EXR."""
    masked: np.ndarray
    """Per view, whether it came with a silhouette of the object."""
    toned: bool = False
    """Whether all came through a camera's tone curve, beyond the transfer function that they state."""
    from_camera: bool = False
    """Whether the files say that a real camera took them."""
    clipped: np.ndarray | None = None
    """Uint8, N: a bit for each colour that was resampled from a clipped value, and so is only a lower bound."""
    frames: tuple[Frame, ...] = ()
    """One per view, if the pictures are windows."""

    def image(self, index: int) -> np.ndarray:
        """One view as H×W×4, without a copy."""
        camera, start = self.cameras[index], self.offsets[index]
        return self.pixels[start : start + camera.width * camera.height].reshape(camera.height, -1, 4)
