"""What a fit records in its reconstruction so that the file alone can be rendered and exported."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from iron_mi.capture.model import Camera, Plane
from iron_mi.errors import InputError

_LIMITS = {
    "max_depth": (2, 16),
    "mesh_resolution": (16, 1024),
    "faces": (4, 10**8),
    "texture_size": (16, 16384),
}
_MAX_SIDE = 1 << 15


@dataclass(frozen=True)
class FittedView:
    name: str
    camera: Camera
    """As the fit refined it."""
    gain: tuple[float, ...]
    """The photograph's red, green and blue over the render's."""
    error: float | None = None
    """The mean difference between render and photograph, relative to their brightness."""
    uncovered: float | None = None
    """The share of the object's pixels that the fit does not cover."""
    left_out: bool = False
    """Whether the fit stopped using it, because it disagrees with the others."""
    flash: bool = True
    """Whether the flash lit it."""


@dataclass(frozen=True)
class Training:
    """The lists have an entry for each stage."""

    steps: list[int]
    seconds: list[float]
    losses: list[list[float]]
    recoveries: int = 0


@dataclass(frozen=True)
class Notes:
    """All in the input's frame and units."""

    up: np.ndarray
    camera: Camera
    """One of the photographs' cameras."""
    max_depth: int
    """The light model that the materials were fitted under."""
    mesh_resolution: int
    faces: int
    texture_size: int
    views: tuple[FittedView, ...] = ()
    training: Training | None = None
    support: Plane | None = None
    """What the object stood on."""
    keep_support: bool = False
    """Whether that belongs in the asset."""
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    """What was subtracted from the positions of georeferenced cameras."""
    flash_share: float = 1.0
    """Of the light on the object, in the photographs that had the flash."""

    def to_json(self) -> dict[str, Any]:
        support = self.support
        return vars(self) | {
            "up": self.up.tolist(),
            "origin": self.origin.tolist(),
            "camera": camera_to_json(self.camera),
            "views": [_view_to_json(view) for view in self.views],
            "training": self.training and asdict(self.training),
            "support": support and {"normal": support.normal.tolist(), "height": float(support.height)},
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any], source: str | os.PathLike[str]) -> Notes:
        try:
            for key, (low, high) in _LIMITS.items():
                if type(stored[key]) is not int or not low <= stored[key] <= high:
                    raise ValueError(f"{key} is not from {low} to {high}")
            training, support = stored.get("training"), stored.get("support")
            return cls(
                _direction(stored["up"]),
                _camera(stored["camera"]),
                **{key: stored[key] for key in _LIMITS},
                views=tuple(map(_view, stored.get("views", ()))),
                training=None if training is None else _training(training),
                support=None if support is None else Plane(_direction(support["normal"]), _number(support["height"])),
                keep_support=_flag(stored, "keep_support"),
                origin=_array(stored.get("origin", (0, 0, 0)), 3),
                flash_share=_number(stored.get("flash_share", 1)),
            )
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            cause = f"its notes are damaged ({error})"
            raise InputError(source, cause, "Copy the file again, or repeat `iron-mi fit`.") from error


def camera_to_json(camera: Camera) -> dict[str, Any]:
    matrices = {"K": camera.K.tolist(), "camera_to_world": camera.camera_to_world.tolist()}
    return {"width": int(camera.width), "height": int(camera.height)} | matrices


def _view_to_json(view: FittedView) -> dict[str, Any]:
    scores = {key: float(value) for key in ("error", "uncovered") if (value := getattr(view, key)) is not None}
    own = {
        "name": view.name,
        "gain": [*map(float, view.gain)],
        "left_out": bool(view.left_out),
        "flash": bool(view.flash),
    }
    return own | scores | camera_to_json(view.camera)


def _array(stored: Any, *shape: int) -> np.ndarray:
    values = np.array(stored, float).reshape(shape)
    if not np.isfinite(values).all():
        raise ValueError("a number is not finite")
    return values


def _number(stored: Any) -> float:
    return float(_array(stored))


def _flag(stored: dict[str, Any], key: str, otherwise: bool = False) -> bool:
    if type(value := stored.get(key, otherwise)) is not bool:
        raise ValueError(f"{key} is neither true nor false")
    return value


def _direction(stored: Any) -> np.ndarray:
    if not np.linalg.norm(vector := _array(stored, 3)) > 1e-9:
        raise ValueError("a direction is zero")
    return vector


def _camera(stored: dict[str, Any]) -> Camera:
    sides = int(stored["width"]), int(stored["height"])
    matrices = _array(stored["K"], 3, 3), _array(stored["camera_to_world"], 4, 4)
    if not (0 < min(sides) <= max(sides) <= _MAX_SIDE and all(abs(np.linalg.det(x)) > 1e-9 for x in matrices)):
        raise ValueError("a camera is impossible")
    return Camera(*sides, *matrices)


def _view(stored: dict[str, Any]) -> FittedView:
    name, gain = str(stored["name"]), tuple(_array(stored["gain"], 3).tolist())
    error, uncovered = (None if stored.get(key) is None else _number(stored[key]) for key in ("error", "uncovered"))
    return FittedView(
        name, _camera(stored), gain, error, uncovered, _flag(stored, "left_out"), _flag(stored, "flash", True)
    )


def _training(stored: dict[str, Any]) -> Training:
    steps, seconds = [*map(int, stored["steps"])], [*map(float, stored["seconds"])]
    losses = [[*map(float, stage)] for stage in stored["losses"]]
    return Training(steps, seconds, losses, int(stored.get("recoveries", 0)))
