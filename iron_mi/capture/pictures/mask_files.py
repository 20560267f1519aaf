"""Pair photographs with their mask files."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from iron_mi.capture.matching import Folder, child, descend
from iron_mi.capture.model import View
from iron_mi.capture.options import MASKS_STAMP
from iron_mi.capture.wording import some_of
from iron_mi.errors import InputError

__all__ = ["attach_masks"]


def attach_masks(views: Sequence[View], masks: Path | None) -> tuple[list[View], list[str]]:
    """Use `masks`; or else those that the camera file names, a mask/ or masks/ folder, or 01_mask.png beside 01.jpg."""
    drives = defaultdict(list)  # on Windows, inputs may have no folder in common
    for photo in (view.photo for view in views if view.photo):
        drives[photo.absolute().drive].append(photo)
    found = {photo: mask for photos in drives.values() for photo, mask in _find(photos, masks).items()}
    if masks and not found:
        raise InputError(masks, "holds no mask named as a photograph", "For 01.jpg, name the mask 01.png.")
    # A mask that the camera file names gives way only to the user's folder.
    views = [replace(v, mask=found.get(v.photo)) if v.photo and (masks or not v.mask) else v for v in views]
    bare = [view.photo.name for view in views if view.photo and not view.mask]
    if not (found and bare):
        return views, []
    return views, [f"Missing masks: no mask file was found for {some_of(bare, len(views))}, though for the others."]


def _find(photos: Sequence[Path], masks: Path | None) -> dict[Path, Path]:
    listing = cache(Folder)
    taken = {os.path.realpath(photo) for photo in photos}
    top = Path(os.path.commonpath([os.path.abspath(photo.parent) for photo in photos]))

    @cache
    def mask_folder(folder: Path) -> Folder | None:
        root = masks or _mask_folder(folder) or _mask_folder(top)
        if root is None:
            return None
        inner = Path(os.path.abspath(folder)).relative_to(top).parts  # masks may mirror cam1/, cam2/ ...
        return listing((descend(root, inner) if inner else None) or child(root, folder.name) or root)

    claims: dict[Path, list[Path]] = defaultdict(list)
    for photo in photos:
        candidates = _candidates(photo, folder) if (folder := mask_folder(photo.parent)) else []
        if masks is None:
            candidates.append(listing(photo.parent).mask_named_after(photo))
        if mask := next((path for path in candidates if path and os.path.realpath(path) not in taken), None):
            claims[mask].append(photo)
    found: dict[Path, Path] = {}
    for mask, claimants in claims.items():
        # masks/1.png is not the mask of low/1.jpg too.
        if len({photo.parent for photo in claimants}) > 1:
            claimants = [photo for photo in claimants if Path(os.path.abspath(photo.parent)) == top]
        found |= dict.fromkeys(claimants, mask)
    return found


def _candidates(photo: Path, folder: Folder) -> list[Path | None]:
    marked = folder.mask_named_after(photo)
    if os.path.samefile(folder.path, photo.parent):  # there, other files of its name are its twins
        return [marked, child(folder.path, f"{photo.name}.png", f"{photo.stem}.png")]
    named = folder.find(f"{photo.name}.png") or folder.find(f"{photo.stem}.png")  # the first is COLMAP's way
    numbered = folder.numbered.get(int(photo.stem)) if photo.stem.isdecimal() else None  # IDR pads differently
    return [named, marked, numbered]


def _mask_folder(photos: Path) -> Path | None:
    photos = Path(os.path.abspath(photos))
    places = [photos]
    if photos.name.lower().startswith(("image", "photo", "rgb", "input")):
        places.append(photos.parent)
    elif photos.parent.name.lower() in ("image", "images"):
        places.append(photos.parent.parent)
    found = (path for place in places if (path := child(place, "mask", "masks")) and path.is_dir())
    return next((path for path in found if not (path / MASKS_STAMP).exists()), None)
