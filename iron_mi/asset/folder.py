"""The asset folder, written whole or not at all."""

from __future__ import annotations

import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from iron_mi.asset.baking import Probe, bake
from iron_mi.asset.gltf import write_glb
from iron_mi.asset.obj import write_obj, write_textures
from iron_mi.asset.scene_xml import write_scenes
from iron_mi.backend import exr_worker
from iron_mi.capture.model import Camera
from iron_mi.errors import InputError
from iron_mi.fields.storage import FILE_NAME
from iron_mi.files import make_folder

MAX_TEXTURE_SIZE = 8192


@dataclass(frozen=True)
class ExportOptions:
    faces: int
    texture_size: int

    def __post_init__(self) -> None:
        if self.faces < 100:
            raise InputError("--faces", f"{self.faces} is too few", "Give 100 or more.")
        if not 64 <= self.texture_size <= MAX_TEXTURE_SIZE:
            raise InputError(
                "--texture-size", f"{self.texture_size} is out of range", f"Give 64 to {MAX_TEXTURE_SIZE}."
            )


def write_asset(
    folder: Path, vertices: np.ndarray, faces: np.ndarray, probe: Probe, *, reconstruction: Path, camera: Camera,
    flash_intensity: float, options: ExportOptions,
) -> None:  # fmt: skip
    folder = folder.resolve()
    fresh, previous = (folder.with_name(f".{state}-{folder.name}") for state in ("partial", "previous"))
    if folder.exists() and not (folder / "stock.xml").exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(folder, "it exists and is not an asset", "Choose a new or empty folder with -o.")
    shutil.rmtree(fresh, ignore_errors=True)
    make_folder(fresh)
    try:
        baked = bake(vertices, faces, probe, options.faces, options.texture_size)
        with exr_worker(), ThreadPoolExecutor(1) as helper:  # compression releases the interpreter
            textures = helper.submit(write_textures, fresh, baked)
            write_obj(fresh, baked)
            write_scenes(fresh, baked.alpha, camera, flash_intensity)
            shutil.copyfile(reconstruction, fresh / FILE_NAME)
            textures.result()
        write_glb(fresh, baked)
        _retire(previous, folder if folder.exists() else None)
        if folder.exists():
            folder.rename(previous)
        fresh.rename(folder)
        _retire(previous, folder)
    except OSError as error:
        cause = f"the asset cannot be written ({error.strerror or error})"
        raise InputError(folder, cause, "Free some space, then run `iron-mi export`.") from error
    finally:
        shutil.rmtree(fresh, ignore_errors=True)


def _retire(previous: Path, current: Path | None) -> None:
    """Delete a replaced asset, after moving to the current one whatever its owner had added to it."""
    if current is not None and previous.exists():
        for entry in previous.iterdir():
            if not (current / entry.name).exists() and not entry.match("stock_blend_?.png"):
                entry.rename(current / entry.name)
        shutil.rmtree(previous)
