"""The main job: photographs in, and a reconstruction, an asset and a report out."""

from __future__ import annotations

import os
from pathlib import Path

from iron_mi.capture import CaptureOptions
from iron_mi.capture.inputs import Inputs
from iron_mi.errors import InputError
from iron_mi.fitting.choices import Choices, with_flags
from iron_mi.fitting.job import Job
from iron_mi.progress import reporting
from iron_mi.reconstruction import Reconstruction
from iron_mi.training.presets import PRESETS, Preset

__all__ = ["Choices", "Job", "fit"]


def fit(
    input: Inputs,
    output: str | os.PathLike[str] = "run",
    *,
    preset: Preset = "default",
    minutes: float | None = None,
    seed: int = 0,
    holdout: int = 0,
    edges: bool = True,
    direct_only: bool = False,
    overwrite: bool = False,
    options: CaptureOptions | None = None,
    progress: bool = True,
    metals: bool = True,
    keep_support: bool = False,
) -> Reconstruction:
    """Fit a capture folder, a camera file or a Mitsuba scene, or resume doing so, in the folder `output`.

    Args:
        input: May also be a list of videos, photographs and folders of them, in shooting order.
        preset: `draft` is quick. `fine` refines a `default` fit, which `output` may hold already, at the photographs'
            own resolution. `paper` is the paper's networks and schedule, for a GPU, and `mlp` is that method scaled to
            a CPU.
        minutes: Fit the whole job into about this long, instead of taking the preset's steps.
        holdout: Keep every K-th photograph out of the fit, and score against those.
        edges: Edge sampling; off is the paper's ablation.
        direct_only: The paper's light model, without inter-reflection.
        overwrite: Discard what `output` holds of an earlier fit.
        options: How to read the cameras and photographs.
        progress: Show progress on standard error.
        metals: Let parts of the object be metal.
        keep_support: Keep what the object stands on, as far as the bounds reach.
    """
    if preset not in PRESETS:
        raise InputError("--preset", f"there is no preset {preset!r}", f"Choose from {', '.join(PRESETS)}.")
    settings = with_flags(PRESETS[preset], edges, direct_only, metals)
    with reporting(progress) as report:
        choices = Choices(preset, minutes, seed, holdout)
        job = Job(input, options or CaptureOptions(), settings, choices, keep_support, report)
        return job.run(Path(output).absolute(), overwrite)
