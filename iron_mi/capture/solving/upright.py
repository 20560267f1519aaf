"""Stand solved cameras' world upright: +Y up, the object over the origin and on y = 0, its long side along X."""

from __future__ import annotations

import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from iron_mi.capture.colmap.process import run_colmap
from iron_mi.capture.geometry import plane_axes
from iron_mi.capture.model import Placing, Plane, Setting
from iron_mi.capture.placings.pieces import Piece
from iron_mi.errors import InputError

__all__ = ["read_setting", "stand_upright", "stored_placings", "stored_size", "write_sized"]

_SETTING_FILE = "setting.npz"
_UNIT_MODEL = "unit"
"""The model at size 1. Every size is made from it, so that going back to one gives the very same cameras."""


def stand_upright(folder: Path, first: Piece, placing: Mapping[str, int], size: float) -> None:
    """Move the model in `folder`/0 by its `first` placing, and keep the setting and each photograph's `placing`."""
    setting, up, views = first.setting, first.up, first.views
    rotation = _upright(setting.hull, up, views[0].camera.camera_to_world[:3, 2])
    low, high = (extreme(setting.hull @ rotation.T, axis=0) for extreme in (np.min, np.max))
    scale = 1 / float((high - low).max())
    floor = setting.support.height if setting.support else low[1]
    shift = -scale * np.array([(low[0] + high[0]) / 2, floor, (low[2] + high[2]) / 2])
    (folder / _UNIT_MODEL).mkdir()
    _move(folder / "0", folder / _UNIT_MODEL, scale, rotation, shift)
    hull, points = (scale * array @ rotation.T + shift for array in (setting.hull, first.points))
    planes = np.zeros((len(setting.later_placings), 4))
    for row, later in zip(planes, setting.later_placings, strict=True):
        if later.support:
            row[:3] = rotation @ later.support.normal
            row[3] = scale * later.support.height + row[:3] @ shift
    turns = rotation @ np.reshape([later.turn for later in setting.later_placings], (-1, 3, 3)) @ rotation.T
    np.savez(
        folder / _SETTING_FILE, hull=hull, points=points, supported=bool(setting.support), size=1.0, planes=planes,
        turns=turns, names=np.array([*placing], str), placing=np.array([*placing.values()], int),
    )  # fmt: skip
    write_sized(folder, folder, size)


def write_sized(folder: Path, output: Path, size: float) -> None:
    """Write the solution in `folder` to `output`, with the object's longest side at `size`."""
    stored = _load(folder) | {"size": np.array(size)}
    if output != folder:
        shutil.copytree(folder, output, dirs_exist_ok=True)
    _move(folder / _UNIT_MODEL, output / "0", size, np.eye(3), np.zeros(3))
    np.savez(output / _SETTING_FILE, allow_pickle=False, **stored)


def stored_size(folder: Path) -> float | None:
    """None for a solution that an earlier version left in a frame of its own."""
    return float(_load(folder)["size"]) if (folder / _SETTING_FILE).exists() else None


def read_setting(folder: Path) -> Setting | None:
    if not (folder / _SETTING_FILE).exists():
        return None
    stored = _load(folder)
    support = Plane(np.array([0.0, 1.0, 0.0]), 0.0) if stored["supported"] else None
    points = stored["size"] * stored["points"]
    planes = [Plane(row[:3], float(stored["size"] * row[3])) if row.any() else None for row in stored["planes"]]
    later = tuple(map(Placing, planes, stored["turns"]))
    return Setting(stored["size"] * stored["hull"], support, points if len(points) else None, later)


def stored_placings(folder: Path) -> dict[str, int]:
    """By the photograph's name. One that is not listed is of the first."""
    if not (folder / _SETTING_FILE).exists():
        return {}
    stored = _load(folder)
    return dict(zip(stored["names"].tolist(), stored["placing"].tolist(), strict=True))


def _load(folder: Path) -> dict[str, np.ndarray]:
    path = folder / _SETTING_FILE
    try:
        with np.load(path) as arrays:
            added = {name: arrays.get(name, np.zeros(0)) for name in ("planes", "turns", "names", "placing")}
            return {name: arrays[name] for name in ("hull", "points", "supported", "size")} | added
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        raise InputError(path, "is damaged", f"Delete {folder} to solve the cameras again.") from None


def _upright(hull: np.ndarray, up: np.ndarray, first_look: np.ndarray) -> np.ndarray:
    """The rotation that gives the object the smallest box, with the first photograph on the side of +Z."""
    across, _, along = plane_axes(up)
    angles = np.radians(np.arange(180))[:, None]
    directions = np.cos(angles) * across + np.sin(angles) * along
    lengths = np.ptp(hull @ directions.T, axis=0)
    widths = np.roll(lengths, 90)
    x = directions[np.where(lengths >= widths, lengths * widths, np.inf).argmin()]
    x = x if np.cross(x, up) @ first_look < 0 else -x
    return np.array([x, up, np.cross(x, up)])


def _move(model: Path, output: Path, scale: float, rotation: np.ndarray, shift: np.ndarray) -> None:
    motion = {"scale": scale, "rotation": rotation.tolist(), "shift": shift.tolist()}
    run_colmap(model, "move", None, folder=str(model), output=str(output), **motion)
