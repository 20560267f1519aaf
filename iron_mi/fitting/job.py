"""The steps of a fit, from reading its input to finishing its folder."""

from __future__ import annotations

import gc
import math
import time
from copy import copy
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from iron_mi import capture as captures
from iron_mi.backend import activate, serial_torch, torch_device
from iron_mi.capture import Capture, CaptureOptions, Photographs
from iron_mi.capture.inputs import Inputs, as_paths
from iron_mi.capture.kept_folder import never_replaced
from iron_mi.capture.options import DEFAULT_SEGMENTER
from iron_mi.errors import FitError, InputError
from iron_mi.evaluation.review import Findings
from iron_mi.evaluation.scores import evaluate
from iron_mi.fitting.choices import Choices, with_flags_of
from iron_mi.fitting.session import Session
from iron_mi.fitting.simulated import simulated_capture
from iron_mi.progress import Reporter
from iron_mi.reconstruction import Reconstruction
from iron_mi.runs.folder import RunFolder, locked
from iron_mi.runs.identity import digest, input_identity
from iron_mi.runs.reading import Reading
from iron_mi.runs.thumbnails import write_thumbnails
from iron_mi.silhouettes.agreement import camera_warning
from iron_mi.silhouettes.find import find_silhouettes
from iron_mi.silhouettes.model import Silhouettes
from iron_mi.silhouettes.overview import write_overview
from iron_mi.training.data.blur import lens_blur
from iron_mi.training.duration import paper_on_cpu
from iron_mi.training.presets import PRESETS, Settings

FIRST_SHARE = 0.25
"""Of a time limit, for the fit that a refinement continues."""


def _bounds_of(capture: Capture) -> list[float]:
    return [*map(float, capture.centre), float(capture.radius)]


def _saying_once(report: Reporter) -> Reporter:
    """A refinement reads the capture again, and would repeat what the fit before it has said."""
    said = set[str]()

    def once(activity: str, fraction: float | None = None) -> None:
        if fraction is not None or activity not in said:
            report(activity, fraction)
        if fraction is None:
            said.add(activity)

    return once


class Job:
    def __init__(
        self, inputs: Inputs, options: CaptureOptions, settings: Settings, choices: Choices, keep_support: bool,
        report: Reporter,
    ) -> None:  # fmt: skip
        self.started = time.monotonic()
        if choices.minutes is not None and not 0 < choices.minutes < math.inf:
            raise InputError("--minutes", f"{choices.minutes} is not a duration", "Give a positive number.")
        if choices.holdout < 0 or choices.holdout == 1:
            raise InputError("--holdout", f"{choices.holdout} leaves nothing to fit", "Give 2 or more, or 0 for none.")
        self.inputs = as_paths(inputs)
        if missing := next((path for path in self.inputs if not path.exists()), None):
            raise InputError(missing, "there is no such file or folder", "Give a capture, a camera file or a scene.")
        self.options, self.settings, self.choices = options, settings, choices
        self.keep_support, self.report = keep_support, _saying_once(report)
        self.max_pixels = options.max_pixels or settings.max_pixels
        self.simulated = len(self.inputs) == 1 and captures.is_synthetic_scene(self.inputs[0])

    def run(self, output: Path, overwrite: bool) -> Reconstruction:
        activate()
        with locked(output):
            folder = RunFolder(output, overwrite, refining=self.settings.refines is not None)
            if self.choices.preset == "paper" and torch_device().type == "cpu":
                self.report(f"Warning: {paper_on_cpu()}")
            if self.settings.refines is None:
                return self._finish(folder, self._begin(folder).reviewed())
            if overwrite or not folder.reconstruction.exists():
                with serial_torch():
                    self._first_job(folder)._begin(folder).train()
                gc.collect()  # its photographs and unknowns
                folder = RunFolder(output, overwrite=False, refining=True)
            refinement = folder.refinement()
            return self._finish(refinement, self._begin_refinement(folder, refinement).reviewed())

    def _first_job(self, folder: RunFolder) -> Job:
        """The fit that this one refines: the one that `folder` holds or has begun, or else a new one."""
        job, given, minutes = copy(self), self.options.max_pixels, self.choices.minutes
        if (earlier := folder.earlier()) is not None:
            job.choices = Choices(earlier.preset, earlier.minutes, earlier.seed, self.choices.holdout)
            max_pixels = earlier.max_pixels or given or PRESETS[earlier.preset].max_pixels
        else:
            assert self.settings.refines is not None
            job.choices = self.choices._replace(preset=self.settings.refines, minutes=minutes and FIRST_SHARE * minutes)
            max_pixels = min(filter(None, (given, PRESETS[self.settings.refines].max_pixels)), default=None)
        job.settings, job.max_pixels = with_flags_of(PRESETS[job.choices.preset], self.settings), max_pixels
        return job

    def _begin(self, folder: RunFolder) -> Session:
        capture, reading, identity, warnings = self._read(folder)
        self._warn(*warnings, folder.begin(identity))
        write_thumbnails(folder.thumbnails, capture, reading.whole)
        found = self._find_silhouettes(folder, capture, reading.whole)
        if self.settings.silhouettes:
            folder.silhouettes.unlink(missing_ok=True)
            write_overview(folder.silhouettes, capture, reading.whole, found, self._views(capture))
        if found.bounds and not folder.is_resumed and self.options.centre is None and self.options.radius is None:
            radius = max(found.bounds.radius, capture.radius * self.keep_support)  # which needs room round the foot
            capture = replace(capture, centre=found.bounds.centre, radius=radius, bounds_from="the silhouettes")
            folder.note(bounds=_bounds_of(capture))
        if (doubt := camera_warning(capture, reading.whole, found, self._views(capture))) is not None:
            self._warn(doubt)
            warnings.append(doubt)
        return self._session(folder, capture, reading, found, warnings)

    def _begin_refinement(self, first: RunFolder, folder: RunFolder) -> Session:
        """In `folder`. Nothing else in `first` changes."""
        with never_replaced():
            capture, reading, identity, warnings = self._first_job(first)._read(first)
            self._warn(first.check(identity), *warnings)
            found = self._find_silhouettes(first, capture, reading.whole)
        own = {"max_pixels": self.max_pixels, "reconstruction": digest(first.reconstruction.read_bytes())}
        folder.begin(identity | own | {"settings": asdict(self.settings)} | self.choices._asdict())
        reading.crop_for(capture, self.max_pixels)
        self.keep_support |= Reconstruction(first.reconstruction).notes.keep_support
        session = self._session(folder, capture, reading, found, warnings)
        blur = lens_blur(session.photographs, session.views) or self.settings.surface.pixel_filter
        settings = replace(self.settings, surface=replace(self.settings.surface, pixel_filter=blur))
        return replace(session, settings=settings, start=first.reconstruction)

    def _finish(self, folder: RunFolder, findings: Findings) -> Reconstruction:
        gc.collect()  # the export needs the photographs' memory
        if findings.verdict.failure is None:
            findings.result.export(folder.asset, progress=self.report)
            if self.simulated:
                findings.metrics |= evaluate(findings.result, folder.capture)
        findings.write(folder, seconds=time.monotonic() - self.started)
        self._warn(*(warning for warning in findings.warnings if warning != findings.verdict.sentence))
        if findings.verdict.failure is not None:
            raise FitError(f"{findings.verdict.failure} No asset was exported; see {folder.report}.")
        findings.result.path = folder.finish()
        self.report(findings.verdict.sentence)
        return findings.result

    def _read(self, folder: RunFolder) -> tuple[Capture, Reading, dict[str, Any], list[str]]:
        """The capture, its whole photographs, the identity of this fit of them, and warnings."""
        source = simulated_capture(self.inputs[0], folder, self.report) / "train" if self.simulated else self.inputs
        capture = self._as_begun(
            folder,
            captures.read_capture(source, self.options, workspace=folder.path, log=self.report, progress=self.report),
        )
        reading = Reading(capture, self.options, self.max_pixels, self._may_crop(folder))
        captures.check_fit_ready(capture, reading.whole)
        warnings = captures.diagnose(capture, reading.whole)
        if self.keep_support and capture.support is None:
            warnings.append("There is no support to keep: none was found under the object.")
        identity = {
            "bounds": _bounds_of(capture),
            "settings": asdict(self.settings),
            "segmenter": None if self.options.segmenter == DEFAULT_SEGMENTER else self.options.segmenter,
            "object": self.options.object,
            "max_pixels": self.max_pixels if self._may_crop(folder) else None,
        }
        return capture, reading, identity | self.choices._asdict() | input_identity(reading.whole), warnings

    def _as_begun(self, folder: RunFolder, capture: Capture) -> Capture:
        """An unfinished fit keeps its bounds and its fields, which another release may have chosen."""
        if (earlier := folder.earlier()) is None:
            return capture
        self.settings = replace(self.settings, fields=replace(earlier.fields, metals=self.settings.fields.metals))
        centre = earlier.centre if self.options.centre is None else capture.centre
        radius = earlier.radius if self.options.radius is None else capture.radius
        support = capture.support if earlier.fields.materials == "general" else None
        return replace(capture, centre=centre, radius=radius, support=support)

    def _may_crop(self, folder: RunFolder) -> bool:
        """Releases that did not crop recorded no working size."""
        return self.settings.silhouettes and ((earlier := folder.earlier()) is None or earlier.max_pixels is not None)

    def _views(self, capture: Capture) -> list[int]:
        return self.choices.split(len(capture.views))[0]

    def _find_silhouettes(self, folder: RunFolder, capture: Capture, whole: Photographs) -> Silhouettes:
        if not self.settings.silhouettes:
            return Silhouettes()
        return find_silhouettes(capture, whole, self._views(capture), self.options, folder.masks, self.report)

    def _session(
        self, folder: RunFolder, capture: Capture, reading: Reading, found: Silhouettes, warnings: list[str]
    ) -> Session:
        reading.frame(folder, capture, found, self._views(capture), self.report)
        photographs, silhouettes = reading.load(self.max_pixels)
        chosen = self.settings, self.choices, self.keep_support
        return Session(folder, capture, photographs, silhouettes, *chosen, self.started, self.report, warnings)

    def _warn(self, *warnings: str | None) -> None:
        for warning in filter(None, warnings):
            self.report(f"Warning: {warning}")
