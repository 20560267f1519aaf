"""`iron-mi inspect`: say what an input holds before any time is spent on it, or what a run has come to."""

import json as json_module
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import tyro

from iron_mi.capture.model import Camera, Capture, Photographs
from iron_mi.capture.options import CaptureOptions
from iron_mi.cli.flags import MAX_THREADS, MoreInputs, OptionalOutput, Threads, require_range
from iron_mi.errors import InputError
from iron_mi.progress import reporting

__all__ = ["inspect"]

_LISTED_SKIPS = 20


def inspect(
    input: tyro.conf.Positional[Path],
    more: MoreInputs = (),
    json: bool = False,
    output: OptionalOutput = None,
    workspace: Path | None = None,
    options: Annotated[CaptureOptions, tyro.conf.arg(name="")] = CaptureOptions(),  # noqa: B008
    threads: Threads = None,
) -> None:
    """Show a capture's cameras and bounds, and warn of what would spoil a fit. Or describe a run.

    Args:
        input: A capture folder, a camera file, a video or a Mitsuba scene; or a run, an asset or a reconstruction.
        json: Print the cameras, the skipped views and the bounds as JSON, and nothing else.
        output: Draw the cameras and bounds into this SVG file.
        workspace: Keep solved cameras, a video's frames and silhouettes here, for a fit into it to reuse.
    """
    from iron_mi import capture as captures
    from iron_mi.backend import limit_threads
    from iron_mi.capture.shots import is_run
    from iron_mi.files import make_folder, write_atomically

    require_range("--threads", threads, 1, MAX_THREADS)
    if threads is not None:
        limit_threads(threads)
    if output is not None:
        output = output / "cameras.svg" if output.is_dir() or not output.suffix else output
        if output.suffix.lower() != ".svg":
            raise InputError(output, "the drawing is an SVG", "Give -o a name that ends in .svg.")
        make_folder(output.parent)
    of_run = not more and options.images is None
    of_run = of_run and (is_run(input) or (input.suffix == ".safetensors" and input.is_file()))
    if of_run:
        from iron_mi.cli.run_summary import summarise_run

        capture, rows, warnings = summarise_run(input)
    else:
        capture, warnings = _read([input, *more], options, workspace)
    if output is not None:
        if not capture.views:
            raise InputError(input, "it records no cameras to draw", "Inspect the capture that it was fitted to.")
        write_atomically(output, captures.draw_cameras(capture))
    if json:
        for warning in [*warnings, *capture.notes]:
            _log(f"Warning: {warning}")
        print(json_module.dumps(_as_json(capture)))
        return

    if of_run:
        rows = {"Run": f"{input}: {capture.kind}"} | _summary(capture) | rows
        if "Training" not in rows and capture.support is None:
            del rows["Stands on"]  # it is recorded as training ends
    else:
        rows, faults = _examine(capture, options, workspace)
        rows = {"Input": f"{', '.join(map(str, [input, *more]))}: {capture.kind}"} | rows
        warnings += faults
    if output is not None:
        rows["Drawing"] = str(output)
    lines = [f"{name:<14}{text}" for name, text in rows.items()]
    lines += [f"Skipped       {entry.name}: {entry.reason}" for entry in capture.skipped[:_LISTED_SKIPS]]
    if len(capture.skipped) > _LISTED_SKIPS:
        lines.append(f"Skipped       {len(capture.skipped) - _LISTED_SKIPS} more; --json lists them all")
    if warnings or not of_run or "Verdict" in rows:  # a run has none until it is judged
        lines += ["", *([f"Warning: {warning}" for warning in warnings] or ["No warnings."])]
    encoding = sys.stdout.encoding or "utf-8"  # a log file's may lack the letters of a name
    print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))


def _read(inputs: list[Path], options: CaptureOptions, workspace: Path | None) -> tuple[Capture, list[str]]:
    """The capture, and a warning if it has only cameras."""
    from iron_mi import capture as captures

    try:
        with reporting() as report:
            return captures.read_capture(inputs, options, workspace=workspace, log=report, progress=report), []
    except captures.NoPhotographsError:
        warning = "No photographs were found, so only the cameras are shown. A fit needs --images."
        capture = captures.read_capture(inputs, options, need_photographs=False)
        return capture, [] if captures.is_synthetic_scene(capture.source) else [warning]


def _examine(capture: Capture, options: CaptureOptions, workspace: Path | None) -> tuple[dict[str, str], list[str]]:
    """The rows that describe a capture, and the warnings that its cameras and photographs call for."""
    from iron_mi import capture as captures

    lenses = sorted({view.lens.model for view in capture.views if view.lens})
    rows = _summary(capture)
    if capture.later_placings:
        counts = Counter(view.placing for view in capture.views)
        rows["Placings"] = f"{len(counts)}, with {', '.join(map(str, counts.values()))} views"
    rows["Distortion"] = ", ".join(lenses) or "none"
    photographs = captures.load_photographs(capture, options) if capture.views[0].photo else None
    warnings = []
    if photographs is not None:
        rows["Working size"] = f"{_sizes(photographs.cameras)}; {photographs.masked.sum()} with a mask"
        try:
            captures.check_fit_ready(capture, photographs)
        except InputError as error:
            warnings.append(f"A fit would be refused. {error}")
    refused, warnings = bool(warnings), [*warnings, *captures.diagnose(capture, photographs)]
    if photographs is not None and not refused:
        rows["Silhouettes"], doubt = _silhouettes(capture, photographs, options, workspace)
        warnings += filter(None, [doubt])
    return rows, warnings


def _silhouettes(
    capture: Capture, photographs: Photographs, options: CaptureOptions, workspace: Path | None
) -> tuple[str, str | None]:
    """Where they come from, and a warning. With a workspace they are found, and kept there for the fit."""
    from iron_mi.files import make_folder
    from iron_mi.runs.folder import RunFolder
    from iron_mi.silhouettes.agreement import camera_warning
    from iron_mi.silhouettes.dark_room import DarkRoom, object_brightness
    from iron_mi.silhouettes.find import find_silhouettes, preferred_source
    from iron_mi.silhouettes.model import ORIGINS
    from iron_mi.silhouettes.overview import write_overview

    views = list(range(len(capture.views)))
    if workspace is None:
        room = DarkRoom(photographs, views, object_brightness(photographs, views))
        return f"{ORIGINS[preferred_source(capture, room, views, options)]}; --workspace draws them", None
    make_folder(workspace)
    folder = RunFolder(workspace, overwrite=True)  # True only skips its checks
    with reporting() as report:
        found = find_silhouettes(capture, photographs, views, options, folder.masks, report)
    write_overview(folder.silhouettes, capture, photographs, found, views)
    row = ORIGINS[found.source] + (f"; see {folder.silhouettes}" if folder.silhouettes.exists() else "")
    return row, camera_warning(capture, photographs, found, views)


def _log(message: str) -> None:
    print(message, file=sys.stderr)


def _as_json(capture: Capture) -> dict[str, Any]:
    return {
        "views": [
            {
                "name": view.name,
                "width": view.camera.width,
                "height": view.camera.height,
                "K": view.camera.K.tolist(),
                "camera_to_world": view.camera.camera_to_world.tolist(),
            }
            for view in capture.views
        ],
        "skipped": [{"name": entry.name, "reason": entry.reason} for entry in capture.skipped],
        "centre": capture.centre.tolist(),
        "radius": capture.radius,
        "origin": capture.origin.tolist(),
    }


def _sizes(cameras: Iterable[Camera]) -> str:
    return ", ".join(dict.fromkeys(f"{camera.width}×{camera.height}" for camera in cameras))


def _summary(capture: Capture) -> dict[str, str]:
    centre = " ".join(f"{value:.6g}" for value in capture.centre)
    support = "none found"
    if capture.support:
        normal = " ".join(f"{value:.4g}" for value in capture.support.normal)
        support = f"the plane with normal {normal}, at height {capture.support.height:.6g}"
    sizes = _sizes(view.camera for view in capture.views)
    return {
        "Views": f"{len(capture.views)} of {sizes}" if capture.views else "not recorded",
        "Bounds": f"centre {centre}, radius {capture.radius:.4g}, from {capture.bounds_from}",
        "Stands on": support,
    }
