"""Find photographs and masks by name, however the name was written."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from iron_mi.errors import InputError

__all__ = [
    "PHOTO_SUFFIXES",
    "RAW_SUFFIXES",
    "Folder",
    "child",
    "entries",
    "find_photographs",
    "photo_folders",
    "safe_unique_names",
    "stem",
]

RAW_SUFFIXES = frozenset({".arw", ".cr2", ".cr3", ".dng", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".srw"})
PHOTO_SUFFIXES = RAW_SUFFIXES | {".exr", ".heic", ".heif", ".jpeg", ".jpg", ".png", ".tif", ".tiff"}
_PHOTO_FOLDERS = ("image", "images", "photos", "rgb", "input", "images_2", "images_4", "images_8")
_UNSAFE = re.compile("[\x00-\x1f\x7f/\\\\\ud800-\udfff" + ('<>:"|?*]' if os.name == "nt" else "]"))


def _fold(name: str) -> str:
    # macOS stores accents decomposed; Windows and macOS ignore case.
    return unicodedata.normalize("NFC", name).casefold().strip()


def _parts(name: str) -> list[str]:
    return [part for part in re.split(r"[/\\]", name) if part not in ("", ".")] or [""]


def stem(name: str) -> str:
    """A file name without its suffix, if that is a picture's: `take.001` stays whole."""
    base, suffix = os.path.splitext(name)
    return base if suffix.lower() in PHOTO_SUFFIXES else name


def entries(folder: Path) -> list[Path]:
    """A folder's content by name, without hidden files such as .DS_Store and ._*; none if it is no folder."""
    try:
        return [folder / name for name in sorted(os.listdir(folder)) if not name.startswith(".")]
    except PermissionError:
        raise InputError(folder, "cannot be listed", "Check its permissions.") from None
    except (OSError, ValueError):
        return []


def child(folder: Path, *names: str) -> Path | None:
    """The first of `names` that is in `folder`, in any case."""
    found = entries(folder)
    for name in names:
        matches = [path for path in found if _fold(path.name) == _fold(name)]
        if matches:
            return folder / name if folder / name in matches else matches[0]
    return None


class Folder:
    """The pictures in one folder."""

    def __init__(self, path: Path) -> None:
        self.pictures = [p for p in entries(path) if p.suffix.lower() in PHOTO_SUFFIXES and not p.is_dir()]
        self._by_stem: dict[str, list[Path]] = defaultdict(list)
        for picture in self.pictures:
            self._by_stem[_fold(picture.stem)].append(picture)

    def find(self, name: str) -> Path | None:
        """By the exact name, else in any case, else with any suffix."""
        candidates = self._by_stem.get(_fold(stem(name.strip())), [])
        matches = (
            [path for path in candidates if path.name == name]
            or [path for path in candidates if _fold(path.name) == _fold(name)]
            or _developed(candidates)
        )
        if len(matches) > 1:
            cause = f"{name!r} could be {matches[0].name!r} or {matches[1].name!r}"
            raise InputError(matches[0].parent, cause, "Remove or rename one of them.")
        return matches[0] if matches else None

    def shots(self) -> list[Path]:
        """The pictures, with a RAW + JPEG pair counted once."""
        return sorted(path for group in self._by_stem.values() for path in _developed(group))


def _developed(paths: list[Path]) -> list[Path]:
    return [path for path in paths if path.suffix.lower() not in RAW_SUFFIXES] or paths


def photo_folders(roots: Sequence[Path], images: Path | None) -> list[Path]:
    """Where photographs may be, likeliest first."""
    if images is not None:
        return [images]
    return [path for root in roots for path in [*(child(root, n) for n in _PHOTO_FOLDERS), root] if path]


def find_photographs(names: Sequence[str], roots: Sequence[Path], images: Path | None = None) -> list[Path | None]:
    """The file for each name that a camera file gives, or None.

    Names that share a folder as written share one on disk, so that a missing `train/0.png` is
    never replaced by another folder's `0.png`.
    """
    by_folder: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for index, name in enumerate(names):
        by_folder[tuple(_parts(name)[:-1])].append(index)
    bases = photo_folders(roots, images)
    listed: dict[Path, Folder] = {}
    found: list[Path | None] = [None] * len(names)
    for written, indices in by_folder.items():
        # A path from another machine is tried with ever fewer of its leading folders.
        tails = [written[start:] for start in range(max(len(written) - 8, 0), len(written) + 1)]
        candidates = [_descend(base, tail) for tail in tails for base in bases]
        if written and images is None:
            candidates.insert(0, roots[0] / os.path.dirname(names[indices[0]].replace("\\", "/")))
        for path in filter(None, candidates):
            if path not in listed:
                listed[path] = Folder(path)
            matches = [listed[path].find(_parts(names[index])[-1]) for index in indices]
            if any(matches):
                for index, match in zip(indices, matches, strict=True):
                    found[index] = match
                break
    return found


def _descend(folder: Path, names: Sequence[str]) -> Path | None:
    for name in names:
        inner = child(folder, name)
        if inner is None:
            return None
        folder = inner
    return folder


def safe_unique_names(written: Sequence[str], photos: Sequence[Path | None]) -> list[str]:
    """File names that stay inside a folder, and stay distinct in any case and with any one suffix."""
    plain = [photo.name if photo else _parts(name)[-1] for name, photo in zip(written, photos, strict=True)]
    folders: dict[str, set[tuple[str, ...]]] = defaultdict(set)
    for name, full in zip(plain, written, strict=True):
        folders[_fold(stem(name))].add(tuple(_parts(full)[:-1]))
    taken: set[str] = set()
    names = []
    for name, full in zip(plain, written, strict=True):
        base, suffix = stem(name), name[len(stem(name)) :] or ".png"
        if len(folders[_fold(base)]) > 1:
            base = "_".join([*_parts(full)[-2:-1], base])
        base = _UNSAFE.sub("_", base).lstrip(". ").encode()[:200].decode(errors="ignore") or "view"
        unique, count = base, 1
        while _fold(unique) in taken:
            count += 1
            unique = f"{base}_{count}"
        taken.add(_fold(unique))
        names.append(unique + suffix)
    return names
