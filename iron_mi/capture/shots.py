"""Sort the pictures under a folder into the shots of a capture and the rest."""

from __future__ import annotations

import os
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from iron_mi.capture.matching import Folder, child, entries, fold, natural_order, photo_folders, preferred
from iron_mi.capture.pictures.suffixes import KINDS, PHOTO_SUFFIXES, UNREAD_SUFFIXES, VIDEO_SUFFIXES
from iron_mi.errors import InputError

__all__ = ["VIDEO_STAMP", "Survey", "find_clips", "find_shots", "is_run", "survey"]

VIDEO_STAMP = "video.sha256"
"""Marks a folder of frames that were chosen from a video."""
_MAX_FOLDERS = 2_000
_NOT_PHOTOGRAPHS = re.compile(
    r"([a-z0-9]+_)?(mask|depth|normal|thumb|thumbnail|preview|texture)([ _-]?map)?s?(_[0-9]+)?"
    r"|images_[0-9x]+|segments?|segmentations?|dense|sparse|meshroomcache|__macosx|@eadir|.*\.files"
)
_RECORD, _RECONSTRUCTION = "fit.json", "reconstruction.safetensors"
_OTHER_WORK = (_RECORD, _RECONSTRUCTION, "cam_dict_norm.json", "transforms.json", VIDEO_STAMP)
_FORMAT_NAMES = {name.lower() for name in KINDS} | {suffix[1:] for suffix in PHOTO_SUFFIXES}


class Survey(NamedTuple):
    shots: list[Path]
    rest: dict[Path, str]
    """Every other picture, with the reason."""


def find_shots(root: Path, images: Path | None) -> tuple[Path, list[Path]]:
    """The folder of a capture's photographs, and one file for each shot in it and in its subfolders."""
    folders = photo_folders([root], images)
    for folder in sorted(folders, key=lambda folder: not Folder(folder).pictures):
        if shots := survey(folder).shots:
            return folder, shots
    return root, []


def find_clips(root: Path) -> list[Path]:
    """The videos in a folder, and in those of its subfolders that may hold photographs, by name."""
    files = (path for folder, aside in _walk(root, {}) if not aside for path in entries(folder.path))
    clips = [path for path in files if path.suffix.lower() in VIDEO_SUFFIXES and not os.path.isdir(path)]
    return sorted(clips, key=lambda path: natural_order(path.as_posix()))


def survey(top: Path) -> Survey:
    rest: dict[Path, str] = {}
    takes: dict[tuple[str, ...], list[Path]] = {}
    for folder, aside in _walk(top, rest):
        pictures = _without_preview(folder)
        unread = [path for path in entries(folder.path) if path.suffix.lower() in UNREAD_SUFFIXES]
        rest |= {path: f"{path.suffix.lower()} pictures cannot be read" for path in unread}
        if aside:
            rest |= dict.fromkeys(pictures, aside)
            continue
        rest |= dict.fromkeys(folder.masks, "a mask that is not used")
        # JPG/1.jpg and RAW/1.nef are one shot; low/1.jpg and high/1.jpg are two.
        place = [part for part in folder.path.relative_to(top).parts if fold(part) not in _FORMAT_NAMES]
        for path in pictures:
            if path not in folder.masks:
                takes.setdefault((*place, _original_stem(path, folder)), []).append(path)
    shots = []
    for files in takes.values():
        shots.append(shot := preferred(files))
        rest |= {twin: f"the same shot as {shot.name}" for twin in files if twin != shot}
    return Survey(sorted(shots), rest)


def is_run(path: Path) -> bool:
    """Whether a folder holds a fit or its asset, and no photographs. All pictures under it are then our own."""
    if child(path, _RECONSTRUCTION) and child(path, "stock.xml"):
        return True
    return bool(child(path, _RECORD, _RECONSTRUCTION)) and not any(
        _without_preview(Folder(folder)) for folder in photo_folders([path], None)
    )


def _without_preview(folder: Folder) -> list[Path]:
    """A fit leaves its preview in its folder, which may be the input's. `inspect` leaves the silhouettes too."""
    marks = {"preview.png": [_RECORD], "silhouettes.jpg": [_RECORD, "sfm"]}
    return [path for path in folder.pictures if path.name not in marks or not child(folder.path, *marks[path.name])]


def _original_stem(path: Path, folder: Folder) -> str:
    """An iPhone exports the edited IMG_0001 as IMG_E0001, beside it."""
    original = re.sub(r"^img_e(?=[0-9]{4}$)", "img_", fold(path.stem))
    return original if folder.has_stem(original) else fold(path.stem)


def _walk(top: Path, unseen: dict[Path, str]) -> Iterator[tuple[Folder, str | None]]:
    """Each folder but runs once, however it is linked, with the reason why it holds no photographs, if any."""
    queue: deque[tuple[Path, str | None]] = deque([(top, None)])
    seen: set[str] = set()
    while queue:
        path, aside = queue.popleft()
        if os.path.realpath(path) in seen:
            continue
        if len(seen) >= _MAX_FOLDERS:
            unseen[path] = f"not looked into, nor are {len(queue):,} more folders: there are too many"
            return
        seen.add(os.path.realpath(path))
        try:
            folder = Folder(path)
            if path != top and is_run(path):
                continue
        except InputError:
            if path == top:
                raise
            unseen[path] = "this folder cannot be listed"
            continue
        if path != top and not aside:
            if _NOT_PHOTOGRAPHS.fullmatch(fold(path.name)):
                aside = f"a folder named {path.name} is not taken for photographs"
            elif child(path, *_OTHER_WORK):
                aside = f"{path.name} holds a fit or another capture"
        yield folder, aside
        queue.extend((inner, aside) for inner in entries(path) if os.path.isdir(inner))
