"""Any input to a Capture: cameras matched to photographs, with safe names and bounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from iron_mi.capture.bounds import find_bounds
from iron_mi.capture.detect import read_cameras
from iron_mi.capture.feedback import Feedback
from iron_mi.capture.inputs import Inputs, as_paths
from iron_mi.capture.left_out import left_out
from iron_mi.capture.matching import natural_order, safe_unique_names
from iron_mi.capture.model import Capture, View
from iron_mi.capture.options import CaptureOptions
from iron_mi.capture.origin import localise
from iron_mi.capture.pictures.decode import read_header
from iron_mi.capture.pictures.exif import exposure
from iron_mi.capture.pictures.mask_files import attach_masks
from iron_mi.capture.pictures.masks import interpret_masks
from iron_mi.capture.pictures.orientation import fit_to_photographs
from iron_mi.errors import InputError

__all__ = ["NoPhotographsError", "read_capture"]


class NoPhotographsError(InputError):
    """The cameras are sound, but not one of their photographs was found."""


def read_capture(
    path: Inputs,
    options: CaptureOptions = CaptureOptions(),  # noqa: B008
    *,
    workspace: Path | str | None = None,
    need_photographs: bool = True,
    log: Callable[[str], None] | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Capture:
    """Read a capture folder, a camera file, a video or a Mitsuba scene; or a list of videos and photographs.

    Videos and photographs without cameras are solved by structure from motion, which keeps its result in
    `workspace` for the next call. It tells `log` what it does, and `progress` the activity and the fraction
    done. Without `need_photographs`, cameras that have no photograph are kept, and no pixels are read.
    """
    paths = as_paths(path)
    source, workspace = paths[0], None if workspace is None else Path(workspace)
    for folder in (options.images, options.masks):
        if folder is not None and not folder.is_dir():
            raise InputError(folder, "is not a folder", "Check the path given to --images or --masks.")
    try:
        file = read_cameras(paths, options, workspace, Feedback(log, progress))
    except PermissionError as error:
        raise InputError(error.filename or source, "may not be opened", "Check its permissions.") from None
    if not file.views:
        raise InputError(source, "holds no cameras", "Export it again, or give the photographs' folder.")
    file, options, origin = localise(file, options)
    views = sorted(file.views, key=lambda view: natural_order(view.name))
    notes = list(file.notes)
    if need_photographs:
        views, remarks = attach_masks(_with_photographs(source, views), options.masks)
        notes += remarks
    skipped = left_out(source, file, views, need_photographs)
    if skipped and log:
        example = f"{skipped[0].name} ({skipped[0].reason})"
        log(f"Left out: {len(skipped)} in all, first {example}. `iron-mi inspect --json` lists them")

    headers = [read_header(view.photo) if view.photo else None for view in views]
    views = [replace(v, exposure=exposure(h.exif)) if h else v for v, h in zip(views, headers, strict=True)]
    views, remarks = fit_to_photographs(file, views, headers, options.orientation)
    notes += remarks
    names = safe_unique_names([view.name for view in views], [view.photo for view in views])
    views = [replace(view, name=name) for view, name in zip(views, names, strict=True)]
    if need_photographs:
        views, remarks = interpret_masks(views, headers, options.mask_kind)
        notes += remarks
    if options.size is not None and file.setting is None:
        if file.solved:
            cause = "an earlier version solved its cameras, and they keep their scale"
            raise InputError(source, cause, "Leave out --size, or choose another -o to solve them again.")
        cause = "has cameras of its own, which keep their units"
        raise InputError(source, cause, "Leave out --size, or give a folder of the photographs alone.")
    bounds, setting = find_bounds(source, views, file, options, need_photographs)
    return Capture(
        source,
        tuple(views),
        bounds.centre,
        bounds.radius,
        skipped,
        setting.points if setting else file.points,
        kind=file.kind,
        bounds_from=bounds.origin,
        notes=tuple(notes),
        support=setting.support if setting else None,
        hull=setting.hull if setting else None,
        origin=origin,
        later_placings=setting.later_placings if setting else (),
    )


def _with_photographs(source: Path, views: Sequence[View]) -> list[View]:
    by_photo: dict[Path, View] = {}
    for view in views:
        if view.photo and by_photo.setdefault(view.photo, view) is not view:
            cause = f"the cameras {by_photo[view.photo].name!r} and {view.name!r} share one photograph"
            raise InputError(source, cause, "Remove one of them.")
    if not by_photo:
        cause = f"none of the photographs of its {len(views)} cameras was found (the first is {views[0].name!r})"
        raise NoPhotographsError(source, cause, "Put them in images/ beside it, or pass --images FOLDER.")
    return list(by_photo.values())
