"""Cameras that version 0.1.0 solved. Its runs are in their frame, so they are kept while its photographs are."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from iron_mi.capture.matching import Folder, fold, photo_folders
from iron_mi.capture.model import CameraFile
from iron_mi.capture.pictures.decode import read_header
from iron_mi.capture.pictures.suffixes import RAW_SUFFIXES, SECOND_CHOICE_SUFFIXES
from iron_mi.capture.solving.fingerprint import FINGERPRINT_FILE, STORED_PIXELS_FILE, fingerprint, shots_under
from iron_mi.capture.solving.sfm import read_solution

__all__ = ["read_early_solution"]


def read_early_solution(root: Path, images: Path | None, workspace: Path | None) -> CameraFile | None:
    if workspace is None:
        return None
    stamp = workspace / "sfm" / FINGERPRINT_FILE
    if not stamp.is_file() or stamp.with_name(STORED_PIXELS_FILE).exists():
        return None
    photos = next(filter(None, map(_photographs, photo_folders([root], images))), None)
    if not photos or stamp.read_bytes() != fingerprint(shots := shots_under(photos[0].parent, photos)):
        return None
    file = read_solution(stamp.parent, photos[0].parent, shots)
    views = [replace(v, upright=read_header(v.photo).format == "heic") if v.photo else v for v in file.views]
    return replace(file, views=tuple(views))


def _photographs(folder: Path) -> list[Path]:
    """Those that it took: of the suffixes that it knew, in the one folder, without a RAW file that has a twin."""
    known = [path for path in Folder(folder).pictures if path.suffix.lower() not in SECOND_CHOICE_SUFFIXES]
    developed = {fold(path.stem) for path in known if path.suffix.lower() not in RAW_SUFFIXES}
    return sorted(path for path in known if path.suffix.lower() not in RAW_SUFFIXES or fold(path.stem) not in developed)
