"""What tells whether an unfinished fit was begun with the same input and choices."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from iron_mi.capture import Photographs

DRAFT_CELLS = 128
TOLERANCES = {"cameras": (1e-9, 1e-7), "photographs": (1e-3, 1e-5)}
"""Relative and absolute: well above the rounding of doubles, and of halves."""
PIXEL_STRIDE = 3
UNCHECKED = (
    "The earlier release that began this fit kept too little to tell whether its cameras are these. "
    "If you have changed them, start afresh with --overwrite."
)


def digest(*parts: Any) -> str:
    """A fingerprint of arrays, bytes and text."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part.encode() if isinstance(part, str) else part if isinstance(part, bytes) else part.ravel().data)
    return total.hexdigest()


def input_identity(photographs: Photographs) -> dict[str, Any]:
    """Hashes, and numbers to compare where those differ: another processor or library rounds the last bits its way."""
    matrices = [matrix for camera in photographs.cameras for matrix in (camera.K, camera.camera_to_world)]
    pictures = [photographs.image(index) for index in range(len(photographs.cameras))]
    return {
        "photographs": digest(photographs.pixels),
        "cameras": digest(*matrices),
        "measures": {
            "photographs": np.concatenate([_moments(picture) for picture in pictures]).tolist(),
            "cameras": np.concatenate([matrix[:3].ravel() for matrix in matrices]).tolist(),
        },
    }


def _moments(picture: np.ndarray) -> np.ndarray:
    """Each channel's mean, and its mean towards the lower right, which tells a picture from its mirror image."""
    pixels = picture[::PIXEL_STRIDE, ::PIXEL_STRIDE].astype(np.float64)
    ramp = np.linspace(0, 1, pixels.shape[0])[:, None] * np.linspace(0, 1, pixels.shape[1])
    return np.concatenate([pixels.mean((0, 1)), (pixels * ramp[..., None]).mean((0, 1))])


def differences(stored: dict[str, Any], identity: dict[str, Any]) -> list[str]:
    """The names of what has changed."""
    before, now = _choices(stored), _choices(identity)
    measures = now.pop("measures")

    def is_close(key: str) -> bool:
        try:
            earlier = np.array(stored["measures"][key], float).reshape(len(measures[key]))
        except (KeyError, TypeError, ValueError):
            return False
        return np.allclose(earlier, measures[key], *TOLERANCES[key])

    return [key for key, value in now.items() if before.get(key) != value and not (key in measures and is_close(key))]


def _choices(record: dict[str, Any]) -> dict[str, Any]:
    """What the user chose. Tuned settings may differ from one release to the next."""
    settings = record.get("settings", {})
    fields, surface = settings.get("fields", {}), settings.get("surface", {})
    chosen = fields.get("metals", True), surface.get("edges"), surface.get("max_depth")
    return record | {"settings": chosen, "preset": preset_of(record)}


def preset_of(record: dict[str, Any]) -> str:
    fields = record.get("settings", {}).get("fields", {})
    draft = max(fields.get("sdf_levels", [0])) <= DRAFT_CELLS  # version 1 does not name its preset
    return record.get("preset") or ("paper" if fields.get("kind") == "paper" else "draft" if draft else "default")
