"""Solve videos and sets of photographs together, as one capture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from iron_mi.capture.feedback import Feedback
from iron_mi.capture.inputs import Part, unused_videos
from iron_mi.capture.model import CameraFile
from iron_mi.capture.options import CaptureOptions
from iron_mi.capture.shots import survey
from iron_mi.capture.solving.fingerprint import Shot, shots_under
from iron_mi.capture.solving.sfm import is_solved, solve_cameras
from iron_mi.capture.video.frame_folder import extract_frames
from iron_mi.errors import InputError

__all__ = ["solve_mixed_folder", "solve_parts"]


def solve_parts(
    inputs: Sequence[Path], parts: Sequence[Part], options: CaptureOptions, workspace: Path | None, feedback: Feedback
) -> CameraFile:
    """`parts` are those of `inputs`, in shooting order."""
    videos = [part.path for part in parts if not part.photos]
    frames = extract_frames(videos, options.max_pixels, workspace, feedback) if videos else {}
    groups = []
    for number, part in enumerate(parts, 1):
        folder = part.path if part.photos else frames[part.path][0].parent
        shots = shots_under(folder, part.photos or frames[part.path])
        if len(parts) > 1:  # the number keeps the parts in order, and their names apart
            shots = [Shot(f"{number}/{shot.name}", shot.photo, 0 if part.photos else number) for shot in shots]
        groups.append(shots)
    file = solve_cameras(inputs[0], folder, [shot for shots in groups for shot in shots], options, workspace, feedback)

    placed = {view.name for view in file.views}
    notes = [
        f"An input is not joined: no picture of {part.path} could be placed among the others."
        for part, shots in zip(parts, groups, strict=True)
        if placed.isdisjoint(shot.name for shot in shots)
    ]
    ours = {paths[0].parent.resolve() for paths in frames.values()}
    spare = tuple(
        (top, path, reason)
        for top in filter(Path.is_dir, inputs)
        for path, reason in survey(top).rest.items()
        if path.parent.resolve() not in ours
    )
    return replace(file, kind=_kind(parts), notes=(*file.notes, *notes), spare=spare)


def solve_mixed_folder(
    root: Path, parts: Sequence[Part], options: CaptureOptions, workspace: Path | None, feedback: Feedback
) -> CameraFile:
    """Videos that merely lie among photographs must not spoil them: unless they join, the photographs stand alone."""
    stills = next(part for part in parts if part.photos)
    shots, videos = shots_under(stills.path, stills.photos), [part.path for part in parts if not part.photos]

    def alone(reason: str) -> CameraFile:
        file = solve_cameras(stills.path, stills.path, shots, options, workspace, feedback)
        return replace(file, notes=(*file.notes, *unused_videos(videos, reason)))

    if is_solved(shots, workspace):
        return alone("The cameras were solved from the photographs alone.")
    try:
        file = solve_parts([root], parts, options, workspace, feedback)
    except InputError as error:
        try:
            return alone(str(error))
        except InputError:
            raise error from None
    placed = len({view.photo for view in file.views} & {*stills.photos})
    if len(shots) / 2 < placed < len(file.views):
        return file
    try:
        return alone("No video joins the photographs.")
    except InputError:  # then the photographs are the strays
        return file


def _kind(parts: Sequence[Part]) -> str:
    videos = sum(not part.photos for part in parts)
    words = [f"frames of {videos} videos" if videos > 1 else "frames of a video"] * bool(videos)
    words += ["photographs"] * (videos < len(parts))
    return f"{' and '.join(words)}, solved by structure from motion"
