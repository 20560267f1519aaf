"""Cameras from photographs alone, by structure from motion."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from iron_mi.capture import limits
from iron_mi.capture.colmap.process import require_pycolmap, run_colmap
from iron_mi.capture.feedback import Feedback
from iron_mi.capture.formats.colmap import find_models, read_colmap
from iron_mi.capture.kept_folder import keep_folder
from iron_mi.capture.matching import natural_order
from iron_mi.capture.model import Camera, CameraFile, Skipped, View
from iron_mi.capture.options import CaptureOptions
from iron_mi.capture.pictures.colour import linear_to_srgb
from iron_mi.capture.pictures.decode import Header, read_header
from iron_mi.capture.pictures.exif import focal_pixels, lens_key
from iron_mi.capture.pictures.mask_files import attach_masks
from iron_mi.capture.pictures.masks import interpret_masks
from iron_mi.capture.pictures.photographs import load_picture, working_camera
from iron_mi.capture.solving.features import BACKGROUND, OBJECT
from iron_mi.capture.solving.fingerprint import FINGERPRINT_FILE, STORED_PIXELS_FILE, Shot, fingerprint
from iron_mi.capture.solving.placing import place, read_setting, stored_size, write_sized
from iron_mi.capture.threads import in_threads
from iron_mi.errors import InputError

__all__ = ["is_solved", "read_solution", "solve_cameras"]

_SOLVE_PIXELS = 1600 * 1200
_WARNINGS_FILE = "warnings.txt"


def solve_cameras(
    source: Path, folder: Path, shots: Sequence[Shot], options: CaptureOptions, workspace: Path | None,
    feedback: Feedback,
) -> CameraFile:  # fmt: skip
    """Solve the shots, or reuse `workspace`/sfm if it was solved from the same ones.

    Errors name `source`, which is what the user gave. `folder` holds shots.
    """
    if workspace is None:
        with tempfile.TemporaryDirectory(prefix="iron-mi-") as temporary:
            return solve_cameras(source, folder, shots, options, Path(temporary), feedback)
    photos = [shot.photo for shot in shots]
    if len(photos) < limits.MIN_VIEWS_TO_FIT:
        cause = f"has no camera file, and too few photographs ({len(photos)}) to find the cameras from"
        raise InputError(source, cause, "Take 50 to 150 from all around the object.")
    limits.check_view_count(source, len(photos), limits.MAX_PHOTOGRAPHS_TO_SOLVE)
    headers = [read_header(photo) for photo in photos]

    def fill(output: Path) -> None:
        _solve(source, folder, shots, headers, options, output, feedback)
        (output / STORED_PIXELS_FILE).touch()

    result, wanted = workspace / "sfm", fingerprint(shots)
    keep_folder(result / FINGERPRINT_FILE, wanted, "the solved cameras", fill)
    if options.size is not None and stored_size(result) not in (None, options.size):
        feedback.say(f"Scaling the cameras in {result} from --size {stored_size(result)} to {options.size}")
        resize = partial(write_sized, result, size=options.size)
        keep_folder(result / FINGERPRINT_FILE, wanted, "the solved cameras", resize, anew=True)
    return read_solution(result, folder, shots)


def is_solved(shots: Sequence[Shot], workspace: Path | None) -> bool:
    """Whether `workspace` keeps the cameras of just these shots."""
    if workspace is None:
        return False
    stamp = workspace / "sfm" / FINGERPRINT_FILE
    return stamp.is_file() and stamp.read_bytes() == fingerprint(shots)


def read_solution(result: Path, folder: Path, shots: Sequence[Shot]) -> CameraFile:
    file, photos = read_colmap(find_models(result), folder), {shot.name: shot.photo for shot in shots}
    file = replace(file, views=tuple(replace(view, photo=photos.get(view.name, view.photo)) for view in file.views))
    placed = {view.name for view in file.views} | {entry.name for entry in file.skipped}
    lost = [Skipped(name, "structure from motion could not place it") for name in photos if name not in placed]
    kind = "photographs, solved by structure from motion"
    skipped, warnings = (*file.skipped, *lost), result / _WARNINGS_FILE
    if warnings.is_file():
        file = replace(file, notes=(*file.notes, *warnings.read_text("utf-8", "replace").splitlines()))
    return replace(file, kind=kind, skipped=skipped, oriented=True, solved=True, setting=read_setting(result))


def _solve(
    source: Path,
    folder: Path,
    shots: Sequence[Shot],
    headers: Sequence[Header],
    options: CaptureOptions,
    output: Path,
    feedback: Feedback,
) -> None:
    require_pycolmap(source)  # before the photographs are read
    names, photos, copies = [shot.name for shot in shots], [shot.photo for shot in shots], output / "work"
    for photo, name in zip(photos, names, strict=True):
        if not name.isprintable():
            raise InputError(photo, "has unprintable characters in its name", "Rename it.")
    views = [
        View(name, Camera(header.width, header.height, np.eye(3), np.eye(4)), photo, orientation=header.orientation)
        for name, photo, header in zip(names, photos, headers, strict=True)
    ]
    order = sorted(range(len(names)), key=lambda index: natural_order(names[index]))  # the shooting order
    views, headers = [views[index] for index in order], [headers[index] for index in order]
    views = interpret_masks(attach_masks(views, options.masks)[0], headers, options.mask_kind)[0]
    feedback.say(f"No camera file: finding the cameras of {len(photos)} photographs")
    copies.mkdir()
    pictures = in_threads(
        lambda index: _write_copy(
            views[index], headers[index], shots[order[index]].video, options, copies / f"{index:05}.npy"
        ),
        range(len(photos)),
        partial(feedback.advance, "Reading the photographs"),
    )
    if warnings := run_colmap(source, "solve", feedback, pictures=pictures, output=str(output)):
        (output / _WARNINGS_FILE).write_text("\n".join(warnings), "utf-8")
    shutil.rmtree(copies)

    file = read_colmap([output / "0"], folder)
    solved = {view.name: view for view in file.views}
    views = [replace(v, camera=solved[v.name].camera, lens=solved[v.name].lens) for v in views if v.name in solved]
    place(output, views, file, options)


def _write_copy(view: View, header: Header, video: int, options: CaptureOptions, path: Path) -> dict[str, object]:
    """The solver gets grey copies made by our own decoders, so it sees every format as the fit will."""
    from scipy.ndimage import maximum_filter

    camera = working_camera(view.camera, _SOLVE_PIXELS)
    size = camera.width, camera.height
    picture = load_picture(view, size, options.transfer)
    grey, mask = picture.pixels[..., :3] @ np.full(3, 1 / 3, np.float32), picture.pixels[..., 3]
    # The detector's threshold is absolute, so a dim shot would otherwise yield few features.
    bright = float(np.percentile(grey[::4, ::4], 99.8)) or float(grey.max()) or 1.0
    codes = linear_to_srgb((grey / bright).clip(0, 1)) * 255
    # The edge of what is left out would be a feature.
    use = np.where(mask > 0.5, OBJECT, BACKGROUND) * ~maximum_filter(mask < 0, 9)
    np.save(path, np.dstack([codes.round().astype(np.uint8), use.astype(np.uint8)]))
    return {
        "copy": str(path),
        "name": view.name,
        "size": size,
        "focal": focal_pixels(header.exif, (header.width, header.height), size),
        "lens": repr([size, video, *lens_key(header.exif)]),
        "outlined": picture.masked,
    }
