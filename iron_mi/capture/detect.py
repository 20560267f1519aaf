"""Tell what kind of input a path is, and hand it to that format's reader."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from iron_mi.capture.feedback import Feedback
from iron_mi.capture.formats.probe import Probe
from iron_mi.capture.formats.scene_xml import names_photographs
from iron_mi.capture.formats.table import FORMATS, SCENE, UNREADABLE, format_of
from iron_mi.capture.inputs import Part, check_video_format, folder_parts, gather_parts, unused_videos
from iron_mi.capture.joining import solve_mixed_folder, solve_parts
from iron_mi.capture.matching import Folder, child, entries, photo_folders
from iron_mi.capture.model import CameraFile
from iron_mi.capture.options import CaptureOptions
from iron_mi.capture.pictures.suffixes import PHOTO_SUFFIXES, VIDEO_SUFFIXES
from iron_mi.capture.shots import find_shots, survey
from iron_mi.capture.solving.early_solution import read_early_solution
from iron_mi.capture.solving.fingerprint import shots_under
from iron_mi.capture.solving.sfm import solve_cameras
from iron_mi.capture.wording import one_of
from iron_mi.errors import InputError

__all__ = ["is_synthetic_scene", "read_cameras"]

_FORMAT_NAMES = one_of(dict.fromkeys(format.name for format in FORMATS))
_REMEDY = f"Give a folder of photographs, a video, or cameras in one of these formats: {_FORMAT_NAMES}."
_ENOUGH = "The photographs are enough."


def is_synthetic_scene(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a Mitsuba scene in which no sensor names a photograph."""
    path = Path(path)
    if path.suffix.lower() != ".xml" or path.is_dir():
        return False
    return format_of(Probe(path)) is SCENE and not names_photographs(path)


def read_cameras(
    paths: Sequence[Path], options: CaptureOptions, workspace: Path | None, feedback: Feedback
) -> CameraFile:
    path, *others = paths
    if others:
        return _read_several(paths, options, workspace, feedback)
    if not path.exists():
        raise InputError(path, "does not exist", _REMEDY)
    if path.suffix.lower() in VIDEO_SUFFIXES and not path.is_dir():
        return _read_video(path, options, workspace, feedback)
    if not path.is_dir():
        return _read_file(path, options)
    early = cache(lambda: read_early_solution(path, options.images, workspace))
    for format in FORMATS:
        if format.after_early_solution and (solution := early()):
            return solution
        if found := format.find(path, options.images):
            return format.read(Probe(path), options.images) if found == path else _read_file(found, options)
    return _solve(path, options, workspace, feedback)


def _read_video(path: Path, options: CaptureOptions, workspace: Path | None, feedback: Feedback) -> CameraFile:
    if options.images:
        raise InputError(path, "is a video, so it has its own pictures", "Leave out --images.")
    return solve_parts([path], [Part(path)], options, workspace, feedback)


def _read_several(
    paths: Sequence[Path], options: CaptureOptions, workspace: Path | None, feedback: Feedback
) -> CameraFile:
    parts, strays = gather_parts(paths)
    if options.images:
        raise InputError("--images", "is for a single input", "Give that folder as one more input instead.")
    if not parts:
        raise InputError(paths[0], "is a mask, as are the other inputs", "Give the photographs.")
    file = solve_parts(paths, parts, options, workspace, feedback)
    return replace(file, notes=(*file.notes, *unused_videos(strays, _ENOUGH)))


def _read_file(path: Path, options: CaptureOptions) -> CameraFile:
    if path.suffix.lower() in PHOTO_SUFFIXES:
        raise InputError(path, "is a single photograph", "Give the folder that holds them all.")
    check_video_format(path)
    probe = Probe(path)
    if format := format_of(probe):
        return format.read(probe, options.images)
    if refusal := _refusal(probe):
        raise refusal
    if probe.suffix == ".json":
        raise InputError(path, 'has neither "frames" nor a camera for each photograph', _REMEDY)
    raise InputError(path, "is not a known kind of camera file", _REMEDY)


def _refusal(probe: Probe) -> InputError | None:
    kind = next((kind for kind in UNREADABLE if kind.claims(probe)), None)
    return InputError(probe.path, f"is {kind.name}, which cannot be read", kind.remedy) if kind else None


def _cameras_in(folder: Path) -> Path | None:
    with suppress(InputError):  # a subfolder that cannot be listed is reported with what is left out
        return next(filter(None, (format.find(folder, None) for format in FORMATS)), None)
    return None


def _solve(path: Path, options: CaptureOptions, workspace: Path | None, feedback: Feedback) -> CameraFile:
    inner = [found for folder in entries(path) if folder != workspace and (found := _cameras_in(folder))]
    if inner and not any(Folder(folder).pictures for folder in photo_folders([path], options.images)):
        best = child(path, "train") or inner[0]
        raise InputError(path, "is not a capture, though it holds some", f"Give one of them, such as {best}.")
    refusals = [refusal for file in entries(path) if (refusal := _refusal(Probe(file)))]
    folder, photos = find_shots(path, options.images)
    parts, strays = folder_parts(path, folder, photos) if options.images is None else ([], [])
    if not photos and not parts:
        unused = [f" ({picture.name}: {reason})" for picture, reason in survey(path).rest.items()]
        cause = "holds neither cameras nor photographs" + "".join(unused[:1])
        raise refusals[0] if refusals else InputError(path, cause, _REMEDY)
    notes = [f"The cameras are solved anew. {refusal}" for refusal in refusals]
    notes += [f"The cameras are solved anew. To use those of {found}, give that as the input." for found in inner]
    if notes:  # now, since the solve takes minutes and may fail
        feedback.say(" ".join(notes))
    if all(part.photos for part in parts):
        file = solve_cameras(folder, folder, shots_under(folder, photos), options, workspace, feedback)
    elif photos:
        file = solve_mixed_folder(path, parts, options, workspace, feedback)
    else:
        file = solve_parts([path], parts, options, workspace, feedback)
    return replace(file, notes=(*notes, *file.notes, *unused_videos(strays, _ENOUGH)))
