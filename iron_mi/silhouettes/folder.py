"""RUN/masks: a PNG for each segmented photograph, which lies over it as a picture viewer shows it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from iron_mi.capture.kept_folder import keep_folder
from iron_mi.capture.model import Camera, Capture, Photographs, View
from iron_mi.capture.options import MASKS_STAMP, CaptureOptions
from iron_mi.capture.pictures.lens import Undistortion, distorted_grids, ideal_positions
from iron_mi.capture.pictures.orientation import other_shape, same_shape, turn_back, turn_upright
from iron_mi.capture.pictures.planes import mask_of, resize
from iron_mi.errors import InputError
from iron_mi.pictures import encode_picture

Masks = dict[int, np.ndarray]
"""H×W, undistorted and at the working size, by the index of their view."""


def shown_turn(view: View) -> int:
    """The EXIF orientation that takes the camera's picture to the one that a viewer shows."""
    return 1 if view.upright else view.orientation


def _file_names(capture: Capture) -> list[str]:
    stems = [Path(view.name).stem for view in capture.views]
    distinct = len({stem.casefold() for stem in stems}) == len(stems)
    return [f"{stem if distinct else view.name}.png" for stem, view in zip(stems, capture.views, strict=True)]


def _stamp(capture: Capture, options: CaptureOptions) -> bytes:
    """Masks depend on the photographs and on what was asked for, but hardly on the cameras or the working size."""
    digest = hashlib.sha256(ascii((options.segmenter, options.object)).encode())
    for view in capture.views:
        assert view.photo is not None
        with view.photo.open("rb") as file:
            digest.update(ascii(view.name).encode() + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest().encode()


def _by_lens(
    capture: Capture, photographs: Photographs, views: Iterable[int]
) -> Iterator[tuple[np.ndarray | None, Camera, list[int]]]:
    """Runs of views that share a distortion, with its grid."""

    def optics(index: int) -> object:
        camera = photographs.cameras[index]
        return capture.views[index].lens, camera.width, camera.height, camera.K.tobytes()

    for _, run in groupby(sorted(views), optics):
        group = list(run)
        lens, camera = capture.views[group[0]].lens, photographs.cameras[group[0]]
        yield distorted_grids(capture.source, [(lens, camera)])[0] if lens else None, camera, group


def _write(folder: Path, masks: Mapping[int, np.ndarray], capture: Capture, photographs: Photographs) -> None:
    names = _file_names(capture)
    for grid, camera, group in _by_lens(capture, photographs, masks):
        ideal = None if grid is None else ideal_positions(grid, camera.width, camera.height)
        for index in group:
            mask = masks[index].astype(np.float32)
            mask = mask if ideal is None else map_coordinates(mask, ideal, order=1)
            (folder / names[index]).write_bytes(encode_picture(turn_upright(mask, shown_turn(capture.views[index]))))


def _read(folder: Path, capture: Capture, photographs: Photographs) -> Masks:
    paths = {index: path for index, name in enumerate(_file_names(capture)) if (path := folder / name).is_file()}
    masks = {}
    for grid, camera, group in _by_lens(capture, photographs, paths):
        size = camera.width, camera.height
        undistort = None if grid is None else Undistortion(grid, *size)
        for index in group:
            mask = turn_back(mask_of(paths[index]), shown_turn(capture.views[index]))
            if not same_shape(found := (mask.shape[1], mask.shape[0]), size):
                cause = f"does not fit its photograph: {other_shape(found, size)}"
                raise InputError(paths[index], cause, "Give it the photograph's shape, or delete it.")
            mask = resize(np.ascontiguousarray(mask, np.float32), size)
            masks[index] = (mask if undistort is None else undistort(np.dstack([mask] * 4))[..., 0]) > 0.5
    return masks


def kept_masks(
    folder: Path, capture: Capture, photographs: Photographs, options: CaptureOptions, segment: Callable[[], Masks]
) -> Masks:
    """What `folder` holds, with the user's changes. It is filled by `segment` first, unless it is of this capture."""

    def fill(partial: Path) -> None:
        _write(partial, segment(), capture, photographs)

    keep_folder(folder / MASKS_STAMP, _stamp(capture, options), "the masks", fill)
    return _read(folder, capture, photographs)
