"""What `iron-mi inspect` says of a run, finished or not. Nothing is written or locked."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from iron_mi.capture.model import Capture, Skipped, View
from iron_mi.errors import InputError
from iron_mi.fields.storage import load_model
from iron_mi.notes import Notes
from iron_mi.runs.folder import RunFolder
from iron_mi.runs.thumbnails import read_thumbnails

_Read = TypeVar("_Read")


class RunSummary(NamedTuple):
    capture: Capture
    """The run's cameras and bounds, in the frame of its reconstruction."""
    rows: dict[str, str]
    warnings: list[str]


def summarise_run(path: Path) -> RunSummary:
    """`path` is a run folder, an asset folder or a reconstruction file."""
    folder = RunFolder(path.parent if path.is_file() else path, overwrite=True)  # True only skips its checks
    file = path if path.is_file() else folder.reconstruction
    own = file == folder.reconstruction  # the folder's other files do not describe a stranger's
    thumbnails = read_thumbnails(folder.thumbnails)[1] if own and folder.thumbnails.exists() else []
    cameras = {view.name: view.camera for view in thumbnails}
    rows: dict[str, str] = {}
    warnings: list[str] = []
    kind, skipped, support, origin = "a reconstruction", [], None, np.zeros(3)
    if own and folder.record.exists():
        kind, bounds, rows["Preset"] = _read(folder.record, _record)
        if folder.is_refining:
            rows["Preset"] += ", with an unfinished refinement that its own command resumes"
    if file.exists():
        model = load_model(file)
        notes, bounds = Notes.from_json(model.notes, file), np.append(model.centre, model.radius)
        cameras |= {view.name: view.camera for view in notes.views}
        skipped = [Skipped(view.name, "it disagrees with the others") for view in notes.views if view.left_out]
        support, origin = notes.support, notes.origin
        if notes.training is not None:
            rows["Training"] = f"{sum(notes.training.steps):,} steps in {sum(notes.training.seconds):.0f} s"
    if own and folder.metrics.exists():
        grade, rows["Verdict"], warnings = _read(folder.metrics, _verdict)
        kind = "a failed fit" if grade == "failed" else kind
    asset = folder.path if (folder.path / "model.glb").exists() else folder.asset
    if own:
        rows["Asset"] = str(asset) if (asset / "model.glb").exists() else "none yet"
    if own and folder.silhouettes.exists():
        rows["Silhouettes"] = str(folder.silhouettes)
    if own and folder.report.exists():
        rows["Report"] = str(folder.report)
    left_out = {entry.name for entry in skipped}
    views = tuple(View(name, camera) for name, camera in cameras.items() if name not in left_out)
    capture = Capture(
        path,
        views,
        bounds[:3],
        float(bounds[3]),
        tuple(skipped),
        kind=kind,
        bounds_from="the fit",
        support=support,
        origin=origin,
    )
    return RunSummary(capture, rows, warnings)


def _read(path: Path, interpret: Callable[[dict[str, Any]], _Read]) -> _Read:
    try:
        return interpret(dict(json.loads(path.read_bytes())))
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(path, f"it cannot be read ({error})", "Copy it again, or fit with --overwrite.") from error


def _record(stored: dict[str, Any]) -> tuple[str, np.ndarray, str]:
    kind = "a finished fit" if stored.get("finished") else "an unfinished fit, which its own command resumes"
    return kind, np.array(stored["bounds"], float).reshape(4), str(stored.get("preset", "unknown"))


def _verdict(stored: dict[str, Any]) -> tuple[str, str, list[str]]:
    """The first release recorded neither a grade nor an error."""
    grade, error = str(stored.get("verdict", "none")), stored.get("relative_error")
    sentence = grade if error is None else f"{grade}, with a mean error of {error:.1%}"
    return grade, sentence, [*map(str, stored.get("warnings", ()))]
