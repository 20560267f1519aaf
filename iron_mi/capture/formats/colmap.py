"""COLMAP models, text and binary."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from iron_mi.capture.formats.cameras import checked_camera
from iron_mi.capture.formats.colmap_files import Model, read_binary_model, read_text_model
from iron_mi.capture.matching import child, entries, find_photographs
from iron_mi.capture.model import CameraFile, Skipped, View
from iron_mi.errors import InputError

__all__ = ["MODEL_FILES", "find_models", "project_folders", "read_colmap"]

MODEL_FILES = frozenset(
    name + suffix for name in ("cameras", "images", "points3d", "rigs", "frames") for suffix in (".bin", ".txt")
)
_PROJECT_FOLDERS = ("sparse", "colmap", "colmap_text")


def find_models(folder: Path, depth: int = 3) -> list[Path]:
    """The model in `folder`, or the sub-models in sparse/0, sparse/1 and the like."""
    if child(folder, "cameras.bin", "images.bin", "cameras.txt", "images.txt"):
        return [folder]
    inner = [p for p in entries(folder) if p.name.isdecimal() or p.name.lower() in _PROJECT_FOLDERS]
    return [model for path in inner if depth for model in find_models(path, depth - 1)]


def project_folders(model: Path) -> list[Path]:
    """A model's folder and those above it in which its photographs may be."""
    folders = [Path(os.path.abspath(model))]
    while folders[-1].name.isdecimal() or folders[-1].name.lower() in _PROJECT_FOLDERS:
        folders.append(folders[-1].parent)
    return folders


def read_colmap(models: Sequence[Path], images: Path | None, suffix: str | None = None) -> CameraFile:
    """Read the model with the most images, and list the images that only the others hold."""
    loaded = {folder: _load(folder, suffix) for folder in models}
    folder = max(loaded, key=lambda key: len(loaded[key].images))
    model = loaded.pop(folder)
    names = [image.name for image in model.images]
    photos = find_photographs(names, project_folders(folder), images)
    views = []
    for image, photo in zip(model.images, photos, strict=True):
        if image.camera not in model.cameras:
            cause = f"the image {image.name!r} has camera {image.camera}, which the model lacks"
            raise InputError(folder, cause, "Copy or export it again.")
        size, K, lens = model.cameras[image.camera]
        camera = checked_camera(folder, image.name, size, K, image.world_to_camera, world_to_camera=True)
        views.append(View(image.name, camera, photo, lens=lens))

    skipped, notes = {}, []
    for other, content in loaded.items():
        label, lost = f"{other.parent.name}/{other.name}", {image.name for image in content.images} - set(names)
        if not lost:
            continue
        notes.append(
            f"COLMAP split the photographs into separate models: {label}, of {len(content.images)} views, "
            f"is not used. More overlap between neighbouring photographs would join them."
        )
        for name in lost:
            skipped[name] = Skipped(name, f"only in the smaller COLMAP model {label}")
    return CameraFile(
        "COLMAP model",
        tuple(views),
        tuple(skipped.values()),
        model.points,
        stored_pixels=True,
        notes=tuple(notes),
    )


def _load(folder: Path, suffix: str | None) -> Model:
    binary = suffix == ".bin" or (suffix is None and child(folder, "cameras.bin", "images.bin"))
    return read_binary_model(folder) if binary else read_text_model(folder)
