"""Pictures of one shape: under a flash, or path traced under an environment map."""

from __future__ import annotations

from functools import reduce
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np
import torch
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from iron_mi.backend import exr_worker
from iron_mi.capture.model import Camera
from iron_mi.errors import InputError
from iron_mi.fields.lighting import Lighting
from iron_mi.fields.room import COLUMNS, ROWS, direction_of, place_of
from iron_mi.files import stamp
from iron_mi.plugins.cameras import sensor_dict

RELIT_DEPTH = 6
SAMPLES_PER_PASS = 1 << 26
ROOM_ZOOM = 4
"""The saved map is this much finer than the fitted one, so that turning it blurs nothing."""
LEVEL_ENOUGH = np.cos(np.radians(20))
"""A frame whose up is this close to +Y is taken to be Y-up, so that a map hangs as Mitsuba hangs it."""


def upright(up: np.ndarray) -> np.ndarray:
    """The rotation that takes +Y to the capture's up."""
    if up[1] / np.linalg.norm(up) > LEVEL_ENOUGH:
        return np.eye(3)
    return Rotation.align_vectors(up, [0, 1, 0])[0].as_matrix()


def turntable(centre: np.ndarray, radius: float, up: np.ndarray, frames: int, size: int) -> list[Camera]:
    """Cameras on a ring a little above the object."""
    focal, frame = 1.7 * size, upright(up)
    intrinsics = np.array([[focal, 0, size / 2], [0, focal, size / 2], [0, 0, 1]])
    cameras = []
    for angle in np.linspace(0, 2 * np.pi, frames, endpoint=False):
        turn = frame @ Rotation.from_euler("YX", [angle, np.radians(160)]).as_matrix()
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = turn, centre - 3.2 * radius * turn[:, 2]
        cameras.append(Camera(size, size, intrinsics, pose))
    return cameras


def studio_map() -> np.ndarray:
    """A latitude-longitude map of a grey room with a warm key light and a cool rim light."""
    height, azimuth = np.meshgrid(np.linspace(1, -1, 64), np.linspace(-1, 1, 128), indexing="ij")

    def lamp(across: float, above: float, width: float, colour: tuple[float, ...]) -> np.ndarray:
        return np.exp(-((((2 * (azimuth - across)) ** 2 + (height - above) ** 2) / width**2) ** 2))[..., None] * colour

    room = (0.22 + 0.1 * height)[..., None] * (1.0, 1.0, 1.05)
    return (room + lamp(0.2, 0.45, 0.2, (11, 10, 8.5)) + lamp(-0.6, 0.3, 0.15, (5, 6, 8))).astype(np.float32)


def room_map(lighting: Lighting, up: np.ndarray) -> mi.Bitmap | None:
    """The fitted room, if there is one, turned so that `Renderer` hangs it where it was."""
    if not lighting.has_room:
        return None
    # Mitsuba puts a map's first and last rows at the poles.
    rows, columns = torch.linspace(0, ROWS, ROOM_ZOOM * ROWS), (torch.arange(ROOM_ZOOM * COLUMNS) + 0.5) / ROOM_ZOOM
    row, column = torch.meshgrid(rows, columns, indexing="ij")
    column, row = place_of(*torch.tensordot(row.new_tensor(upright(up)), torch.stack(direction_of(column, row)), 1))
    places = (row - 0.5).clamp(0, ROWS - 1), column - 0.5
    planes = (lighting.room * lighting.intensity).detach().cpu().permute(2, 0, 1).numpy()
    return mi.Bitmap(
        np.dstack([map_coordinates(plane, np.stack(places), order=1, mode="grid-wrap") for plane in planes])
    )


def read_envmap(path: Path) -> mi.Bitmap:
    try:
        with exr_worker():
            return mi.Bitmap(str(path))
    except RuntimeError as error:
        cause = "it cannot be read as a picture" if path.is_file() else "there is no such file"
        raise InputError(path, cause, "Give a latitude-longitude map as .hdr or .exr.") from error


class Renderer:
    def __init__(self, shape: dict[str, Any], up: np.ndarray) -> None:
        with exr_worker():
            self.shape, self.up = mi.load_dict(shape), up
        self._lit_by: object = self
        self._scene: mi.Scene | None = None

    def _scene_under(self, envmap: Path | str | None) -> mi.Scene:
        """`envmap` is a file, "studio", or None for no emitter."""
        lit_by = envmap, stamp(envmap) if isinstance(envmap, Path) else None
        if self._scene is None or lit_by != self._lit_by:
            parts = {"type": "scene", "object": self.shape}
            if envmap is not None:
                turn = np.eye(4)
                turn[:3, :3] = upright(self.up)
                bitmap = read_envmap(envmap) if isinstance(envmap, Path) else mi.Bitmap(studio_map())
                parts["sky"] = {
                    "type": "envmap",
                    "bitmap": bitmap,
                    "to_world": mi.ScalarTransform4f(turn.tolist()),
                }
            self._scene = None  # a shape may be in one scene at a time
            self._scene, self._lit_by = mi.load_dict(parts), lit_by
        return self._scene

    def flash(self, camera: Camera, max_depth: int, spp: int, *, alpha: bool = False, **parameters: Any) -> np.ndarray:
        """Colour, then opacity if asked for, then AOVs. `parameters` are those of the `flash` integrator."""
        sensor = sensor_dict(camera)
        sensor["film"]["pixel_format"] = "rgba" if alpha else "rgb"
        integrator = mi.load_dict({"type": "flash", "max_depth": max_depth, **parameters})
        return np.array(mi.render(self._scene_under(None), sensor=mi.load_dict(sensor), integrator=integrator, spp=spp))

    def relit(self, camera: Camera, envmap: Path | str, hide_envmap: bool, spp: int) -> np.ndarray:
        passes = -(-camera.width * camera.height * spp // SAMPLES_PER_PASS)
        sampler = {"type": "multijitter", "sample_count": max(round((spp / passes) ** 0.5), 1) ** 2}
        sensor = mi.load_dict(sensor_dict(camera) | {"sampler": sampler})
        integrator = mi.load_dict({"type": "path", "max_depth": RELIT_DEPTH, "hide_emitters": hide_envmap})
        scene = self._scene_under(envmap)
        images = (np.array(mi.render(scene, sensor=sensor, integrator=integrator, seed=n)) for n in range(passes))
        return reduce(np.add, images)[..., :3] / passes
