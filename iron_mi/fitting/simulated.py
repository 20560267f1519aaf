"""The capture that a fit makes of a Mitsuba scene."""

from __future__ import annotations

import shutil
from pathlib import Path

from iron_mi.errors import InputError
from iron_mi.evaluation.simulate import photograph_scene
from iron_mi.progress import Reporter
from iron_mi.runs.folder import RunFolder
from iron_mi.runs.identity import digest


def simulated_capture(scene: Path, folder: RunFolder, report: Reporter) -> Path:
    """Simulate a capture of the scene, or find the one that an interrupted fit made of it."""
    stamp, wanted = folder.capture / "scene.sha256", digest(scene.read_bytes())
    if stamp.exists() and stamp.read_text() == wanted and not folder.overwrite:
        return folder.capture
    if folder.capture.exists() and not (stamp.exists() and folder.overwrite):
        cause = "it is not a simulated capture of this scene"
        raise InputError(folder.capture, cause, "Choose another folder with -o, or use --overwrite.")
    fresh = folder.path / ".partial-capture"
    shutil.rmtree(fresh, ignore_errors=True)
    photograph_scene(scene, fresh, progress=lambda fraction: report("Photographing", fraction))
    (fresh / stamp.name).write_text(wanted)
    shutil.rmtree(folder.capture, ignore_errors=True)
    return fresh.rename(folder.capture)
