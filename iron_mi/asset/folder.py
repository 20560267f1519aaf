"""The asset folder, written whole or not at all."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import drjit as dr

from iron_mi.asset.baking import Baked
from iron_mi.asset.gltf import glb
from iron_mi.asset.scene_xml import OPTIONAL_FILES
from iron_mi.asset.textures import Files
from iron_mi.backend import exr_worker, serial_torch
from iron_mi.errors import InputError
from iron_mi.fields.storage import FILE_NAME
from iron_mi.files import make_folder
from iron_mi.progress import Reporter

MAX_TEXELS_IN_HAND = 1 << 25
"""Over all the threads that encode textures, each of which needs some 12 bytes a texel."""
ROOM_FILE = "room.exr"
GLB_JOBS = 3
"""The textures that only the GLB has."""


def is_asset(folder: Path) -> bool:
    return (folder / "stock.xml").exists()


def require_replaceable(folder: Path) -> None:
    if folder.exists() and not is_asset(folder) and (folder.is_file() or any(folder.iterdir())):
        raise InputError(folder, "it exists and is not an asset", "Choose a new or empty folder with -o.")


def write_folder(folder: Path, baked: Baked, files: Files, save: Callable[[Path], object], report: Reporter) -> None:
    """`files`, the GLB, and the reconstruction, which `save` writes."""
    folder = folder.resolve()
    fresh, previous = (folder.with_name(f".{state}-{folder.name}") for state in ("partial", "previous"))
    shutil.rmtree(fresh, ignore_errors=True)
    make_folder(fresh)
    try:
        _write(fresh, baked, files, save, report)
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


def _write(folder: Path, baked: Baked, files: Files, save: Callable[[Path], object], report: Reporter) -> None:
    def write(name: str) -> None:
        (folder / name).write_bytes(files[name]())

    threads = max(min(dr.thread_count(), MAX_TEXELS_IN_HAND // baked.layout.size), 1)
    with exr_worker(), serial_torch(), ThreadPoolExecutor(threads) as pool:  # encoders release the interpreter
        jobs = {FILE_NAME: pool.submit(save, folder / FILE_NAME)} | {name: pool.submit(write, name) for name in files}
        try:
            for number, job in enumerate(jobs.values()):
                report("Writing", number / (len(jobs) + GLB_JOBS))
                job.result()
            (folder / "model.glb").write_bytes(glb(baked, (folder / "normal.png").read_bytes(), pool.map))
        finally:
            pool.shutdown(cancel_futures=True)  # or an error or Ctrl-C would wait for every file


def _retire(previous: Path, current: Path | None) -> None:
    """Delete a replaced asset, after moving to the current one whatever its owner had added to it."""
    if current is not None and previous.exists():
        for entry in previous.iterdir():
            if not (current / entry.name).exists() and not any(map(entry.match, (*OPTIONAL_FILES, ROOM_FILE))):
                entry.rename(current / entry.name)
        shutil.rmtree(previous)
