"""Sort what the user names into the parts of one capture: videos, and sets of photographs."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from iron_mi.capture import limits
from iron_mi.capture.formats.table import FORMATS
from iron_mi.capture.matching import Folder, entries, fold, natural_order, preferred, stem
from iron_mi.capture.pictures.suffixes import PHOTO_SUFFIXES, UNREAD_VIDEO_SUFFIXES, VIDEO_SUFFIXES
from iron_mi.capture.shots import find_clips, find_shots, is_run
from iron_mi.errors import InputError

__all__ = ["Inputs", "Part", "as_paths", "check_video_format", "folder_parts", "gather_parts", "unused_videos"]

Inputs = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_PHOTOGRAPHS_PER_STRAY, _ENOUGH_PHOTOGRAPHS = 20, 50


class Part(NamedTuple):
    path: Path
    """A video, or the folder that `photos` are under."""
    photos: Sequence[Path] = ()


def as_paths(inputs: Inputs) -> list[Path]:
    """In the order given, each once."""
    paths: dict[str, Path] = {}
    for given in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        paths.setdefault(os.path.realpath(given), Path(given))
    if not paths:
        raise InputError("input", "the list is empty", "Give a folder of photographs or a video.")
    return list(paths.values())


def check_video_format(path: Path) -> None:
    if path.suffix.lower() in UNREAD_VIDEO_SUFFIXES:
        remedy = "Repack it, as with `ffmpeg -i VIDEO -c:v copy -an clip.mp4`."
        raise InputError(path, "is a video, but not MP4, MOV, MKV or WebM", remedy)


def folder_parts(root: Path, folder: Path, photos: Sequence[Path]) -> tuple[list[Part], list[Path]]:
    """The parts in `root`, whose photographs are under `folder`, and the videos that are taken for strays."""
    if not photos:
        for entry in entries(root):
            check_video_format(entry)
    clips = find_clips(root)
    live = _live_photo_clips(clips, photos)
    clips = [clip for clip in clips if clip not in live]
    stills = [Part(folder, photos)] if photos else []
    if len(photos) >= min(_PHOTOGRAPHS_PER_STRAY * len(clips), _ENOUGH_PHOTOGRAPHS):
        return stills, clips

    def place(part: Part) -> list[tuple[int, str]]:
        return min(natural_order(file.relative_to(root).as_posix()) for file in part.photos or [part.path])

    return sorted([*stills, *map(Part, clips)], key=place), []


def gather_parts(paths: Sequence[Path]) -> tuple[list[Part], list[Path]]:
    """The parts of several inputs, in which no file comes twice, and the stray videos in their folders."""
    for path in paths:
        _check_joinable(path)
    photos = [path for path in paths if _is_photograph(path)]
    named = {os.path.realpath(path) for path in paths}
    live = _live_photo_clips([path for path in paths if path.suffix.lower() in VIDEO_SUFFIXES], photos)
    parts: list[Part] = []
    strays: list[Path] = []
    kept = (path for path in paths if path not in live)
    for (beside, path), group in groupby(kept, lambda p: (True, p.parent) if _is_photograph(p) else (False, p)):
        if beside:
            parts += [Part(path, shots)] if (shots := _shots_among(path, list(group))) else []
        elif not path.is_dir():
            parts.append(Part(path))
        else:
            found, left = folder_parts(path, *find_shots(path, None))
            if not found:
                raise InputError(path, "holds neither photographs nor videos", "Leave it out.")
            parts += [part for part in found if part.photos or os.path.realpath(part.path) not in named]
            strays += [clip for clip in left if os.path.realpath(clip) not in named]
    return _without_repeats(parts), strays


def unused_videos(clips: Sequence[Path], reason: str) -> list[str]:
    """A warning, if there are any."""
    if not clips:
        return []
    which = clips[0].name + (f" and {len(clips) - 1} more" if clips[1:] else "")
    remedy = f"To use a video, give it as one more input, such as {clips[0]}."
    return [f"Unused videos: {which}. {reason} {remedy}"]


def _is_photograph(path: Path) -> bool:
    return path.suffix.lower() in PHOTO_SUFFIXES and not path.is_dir()


def _check_joinable(path: Path) -> None:
    remedy = "Give it alone, or give only videos and photographs, whose cameras are then solved together."
    if not path.exists():
        raise InputError(path, "does not exist", "Check the path.")
    if not path.is_dir():
        check_video_format(path)
        if path.suffix.lower() not in (*VIDEO_SUFFIXES, *PHOTO_SUFFIXES):
            raise InputError(path, "is neither a video nor a photograph, so it cannot join other inputs", remedy)
    elif is_run(path):
        raise InputError(path, "holds a fit, so it cannot join other inputs", "Leave it out, or give it to -o.")
    elif found := next(filter(None, (format.find(path, None) for format in FORMATS)), None):
        raise InputError(found, "holds cameras of its own, so it cannot join other inputs", remedy)


def _live_photo_clips(clips: Sequence[Path], photos: Sequence[Path]) -> set[Path]:
    """Those named as a photograph: IMG_0001.MOV, IMG_E0001.MOV, IMG_0001_HEVC.MOV or IMG_0001.HEIC.MOV."""
    if len(photos) < limits.MIN_VIEWS_TO_FIT:  # so few are rather the videos' posters
        return set()

    def shot(path: Path) -> str:
        return re.sub(r"^(img_)e(?=[0-9])|_hevc$", r"\1", fold(stem(path.stem)))

    shots = set(map(shot, photos))
    return {clip for clip in clips if shot(clip) in shots}


def _shots_among(folder: Path, files: Sequence[Path]) -> list[Path]:
    """One file for each shot and no masks, as when a shell expands `photos/*`."""
    masks, takes = Folder(folder).masks, dict[str, list[Path]]()
    for file in files:
        if file not in masks:
            takes.setdefault(fold(file.stem), []).append(file)
    return sorted(map(preferred, takes.values()))


def _without_repeats(parts: Sequence[Part]) -> list[Part]:
    """One input may lie inside another."""
    seen: set[str] = set()
    kept = []
    for part in parts:
        files = [file for file in part.photos or [part.path] if os.path.realpath(file) not in seen]
        seen.update(map(os.path.realpath, files))
        if files:
            kept.append(Part(part.path, files) if part.photos else part)
    return kept
