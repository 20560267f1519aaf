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
from iron_mi.capture.placings.pieces import Solved, examined
from iron_mi.capture.solving.features import BACKGROUND, OBJECT
from iron_mi.capture.solving.fingerprint import FINGERPRINT_FILE, STORED_PIXELS_FILE, Shot, fingerprint
from iron_mi.capture.solving.upright import read_setting, stand_upright, stored_placings, stored_size, write_sized
from iron_mi.capture.threads import in_threads
from iron_mi.errors import InputError

__all__ = ["is_solved", "read_solution", "solve_cameras"]

_SOLVE_PIXELS = 1600 * 1200
_WARNINGS_FILE, _LEFT_OUT_FILE = "warnings.txt", "left_out.txt"
_UNPLACED = "structure from motion could not place it"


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
    placing, left_out = stored_placings(result), result / _LEFT_OUT_FILE
    views = (replace(v, photo=photos.get(v.name, v.photo), placing=placing.get(v.name, 0)) for v in file.views)
    file = replace(file, views=tuple(views))
    placed = {view.name for view in file.views} | {entry.name for entry in file.skipped}
    lines = left_out.read_text("utf-8", "replace").splitlines() if left_out.is_file() else []
    reasons = dict(line.partition("\t")[::2] for line in lines)
    lost = [Skipped(name, reasons.get(name, _UNPLACED)) for name in photos if name not in placed]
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
    solved = run_colmap(source, "solve", feedback, pictures=pictures, output=str(output))
    pieces = []
    for number, (frame, pose) in enumerate(solved["pieces"]):
        file = read_colmap([model := output / str(number)], folder)
        found = {view.name: view for view in file.views}
        own = [replace(v, camera=found[v.name].camera, lens=found[v.name].lens) for v in views if v.name in found]
        pieces.append((Solved(model, frame, pose), own, file.points))
    pieces.sort(key=lambda piece: natural_order(piece[1][0].name))
    left_out = _place(output, pieces, [str(picture["copy"]) for picture in pictures], options, feedback)
    shutil.rmtree(copies)
    _write_remarks(output, solved["warnings"], solved["between"], left_out)


def _place(
    output: Path, solved: Sequence[tuple[Solved, Sequence[View], np.ndarray | None]], copies: Sequence[str],
    options: CaptureOptions, feedback: Feedback,
) -> list[tuple[list[str], str]]:  # fmt: skip
    """Leave one upright model in `output`/0. Returns the runs of photographs that could not be joined, and why."""
    from iron_mi.capture.placings.assembly import Assembly, assemble  # it loads SciPy

    pieces = [examined(*piece, options) for piece in solved]
    assembly = Assembly(pieces[0], {}, [])
    if len(pieces) > 1:
        sizes = ", ".join(str(len(piece.views)) for piece in pieces)
        feedback.say(f"The photographs fall into sets of {sizes}: joining them by the object")
        (joined := output / "joined").mkdir()
        assembly = assemble(pieces, copies, joined, options, feedback)
        for piece in pieces:
            shutil.rmtree(piece.solved.model)
        joined.rename(output / "0")
    stand_upright(output, assembly.first, assembly.placing, options.size or 1.0)
    return assembly.left_out


def _write_remarks(
    output: Path, warnings: list[str], between: Sequence[str], left_out: Sequence[tuple[list[str], str]]
) -> None:
    reasons = dict.fromkeys(between, "taken about when the object was moved, and of no clear placing")
    for run, reason in left_out:
        reasons |= dict.fromkeys(run, f"not joined: {reason}")
        warnings.append(
            f"Photographs are not joined: {len(run)} from {run[0]} to {run[-1]} are left out, since {reason}. "
            "If the object was turned over, add a round in which it lies halfway; if not, add views between."
        )
    if warnings:
        (output / _WARNINGS_FILE).write_text("\n".join(warnings), "utf-8")
    if reasons:
        (output / _LEFT_OUT_FILE).write_text("\n".join(map("\t".join, reasons.items())), "utf-8")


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
        "orientation": view.orientation,
    }
