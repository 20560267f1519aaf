"""List every camera and every picture of an input that does not become a view."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from iron_mi.capture.matching import fold, natural_order, path_parts, printable, stem
from iron_mi.capture.model import CameraFile, Skipped, View
from iron_mi.capture.shots import survey

__all__ = ["left_out"]


def left_out(source: Path, file: CameraFile, views: Sequence[View], need_photographs: bool) -> tuple[Skipped, ...]:
    """What the reader set aside, cameras without a photograph, and pictures that are neither a view nor its mask."""
    folders = {_absolute(view.photo.parent) for view in file.views if view.photo}
    named = list(file.skipped)
    if need_photographs:
        named += [Skipped(view.name, "no photograph found") for view in file.views if not view.photo]
    depth = 2 if len(folders) > 1 else 1  # names may repeat from folder to folder
    skipped = [replace(entry, name=printable(path_parts(entry.name)[-depth:])) for entry in named]

    used = {os.path.realpath(path) for view in views for path in (view.photo, view.mask) if path}
    listed = defaultdict(list)  # by name, the folders of the photographs that the reader has listed
    for parts in (["", *path_parts(entry.name)] for entry in file.skipped):
        listed[fold(stem(parts[-1]))].append(fold(parts[-2]))
    for top, path, reason in _pictures(source, folders) if file.spare is None else file.spare:
        if os.path.realpath(path) in used or (reason and not need_photographs):
            continue
        used.add(os.path.realpath(path))
        among, places = path.parent in folders, [] if reason else listed[fold(path.stem)]
        if fold(path.parent.name) in places:
            places.remove(fold(path.parent.name))
        elif among and places:
            places.remove(min(places))
        else:
            name = printable(path.relative_to(top).parts)
            skipped.append(Skipped(name, reason or "no camera for this photograph", lost=among and not reason))
    return tuple(sorted(skipped, key=lambda entry: (not entry.lost, natural_order(entry.name))))


def _pictures(source: Path, folders: set[Path]) -> Iterator[tuple[Path, Path, str | None]]:
    """Each picture, the folder that it is named from, and why it is no shot. Those among the views come first."""
    shared = Path(os.path.commonpath(folders)) if folders else None
    within = shared and shared.is_relative_to(_absolute(source if source.is_dir() else source.parent))
    tops = [shared] if shared and within else sorted(folders)
    for top in dict.fromkeys([*tops, *([_absolute(source)] if source.is_dir() else [])]):
        shots, rest = survey(top)
        yield from ((top, shot, None) for shot in sorted(shots, key=lambda shot: shot.parent not in folders))
        yield from ((top, path, reason) for path, reason in rest.items())


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))
