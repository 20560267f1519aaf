"""The folder of one fit: who may write to it, and whether its contents may be resumed."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
from filelock import FileLock, Timeout

from iron_mi.errors import InputError
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.storage import FILE_NAME
from iron_mi.fields.stored_config import config_from_json
from iron_mi.files import make_folder, write_atomically
from iron_mi.runs import thumbnails
from iron_mi.runs.identity import UNCHECKED, differences, preset_of
from iron_mi.training.presets import PRESETS, Preset
from iron_mi.training.refinement import can_continue

REFINEMENT = "refinement"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the only writer of a folder. The system frees the lock however the process ends."""
    make_folder(folder)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(folder, "another iron-mi is writing to it", "Wait for it, or choose another folder.") from None
    try:
        yield
    finally:
        lock.release()


class Earlier(NamedTuple):
    centre: np.ndarray
    radius: float
    fields: FieldConfig
    boxes: np.ndarray | None
    """V×2×2: its windows, as `Frame.box`. None if it uses whole photographs."""
    max_pixels: int | None
    """None if it may not crop, as earlier releases did not."""
    preset: Preset
    minutes: float | None
    seed: int


class RunFolder:
    afresh = "Choose another folder with -o, or start afresh with --overwrite."

    def __init__(self, path: Path, overwrite: bool, refining: bool = False) -> None:
        """If `refining`, it may hold a finished fit, to be continued in its `refinement`."""
        self.path, self.overwrite = path, overwrite
        self.reconstruction, self.asset = path / FILE_NAME, path / "asset"
        self.checkpoint, self.record = path / "checkpoint.safetensors", path / "fit.json"
        self.preview, self.report, self.metrics = (
            path / "preview.png",
            path / "report.html",
            path / "metrics.json",
        )
        self.capture, self.thumbnails = path / "capture", path / thumbnails.FILE_NAME
        self.masks, self.silhouettes = path / "masks", path / "silhouettes.jpg"
        self._stored: dict[str, Any] = {}
        if overwrite:
            return
        if self.is_refining:
            self.refinement().move_up()
        if self.record.exists():
            try:
                self._stored = dict(json.loads(self.record.read_bytes()))
            except (OSError, TypeError, ValueError) as error:
                raise InputError(self.record, f"it cannot be read ({error})", self.afresh) from error
        self._admit(refining)

    def _admit(self, refining: bool) -> None:
        path, earlier = self.path, self.earlier() if refining else None
        can_refine = earlier is not None and PRESETS[earlier.preset].refines is None
        if (self._stored.get("finished") and not can_refine) or (self.reconstruction.exists() and not self._stored):
            raise InputError(path, "it holds a finished fit", self.afresh)
        if earlier is not None and not can_continue(earlier.fields):
            raise InputError(path, "its fit has MLPs or format version 1, and cannot be refined", self.afresh)
        if not self._stored and (taken := [p.name for p in self._products() if p.exists()]):
            raise InputError(path, f"it holds a {taken[0]} that no fit recorded", self.afresh)

    def _products(self) -> list[Path]:
        shown = [self.preview, self.report, self.metrics, self.thumbnails]
        return [self.checkpoint, self.reconstruction, self.asset, *shown, *[self.path / REFINEMENT] * self.is_refining]

    @property
    def is_refining(self) -> bool:
        return (self.path / REFINEMENT / self.record.name).exists()

    @property
    def is_resumed(self) -> bool:
        return bool(self._stored) and (self.checkpoint.exists() or self.reconstruction.exists())

    def earlier(self) -> Earlier | None:
        """What the fit that is being resumed must keep, whichever release began it."""
        if not self.is_resumed:
            return None
        try:
            *centre, radius = np.array(self._stored["bounds"], float).reshape(4)
            fields = config_from_json(self._stored["settings"]["fields"])
            boxes = np.array(stored, float).reshape(-1, 2, 2) if (stored := self._stored.get("windows")) else None
            if (preset := preset_of(self._stored)) not in PRESETS:
                raise ValueError(f"there is no preset {preset!r}")
            max_pixels, minutes = self._stored.get("max_pixels"), self._stored.get("minutes")
            chosen = cast(Preset, preset), minutes and float(minutes), int(self._stored.get("seed", 0))
            return Earlier(np.array(centre), float(radius), fields, boxes, max_pixels and int(max_pixels), *chosen)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(self.record, f"it cannot be read ({error})", self.afresh) from error

    def check(self, identity: dict[str, Any]) -> str | None:
        """Refuse another `identity` than the recorded one. Returns a warning if they could not be compared in full."""
        changed, warning = differences(self._stored, json.loads(json.dumps(identity))), None
        if "cameras" in changed and "photographs" not in changed and "measures" not in self._stored:
            changed.remove("cameras")  # their hash alone differs from one processor to the next
            warning = UNCHECKED
        if changed:
            state = "a finished" if self._stored.get("finished") else "an unfinished"
            raise InputError(self.path, f"it holds {state} fit with other {' and '.join(changed)}", self.afresh)
        return warning

    def begin(self, identity: dict[str, Any]) -> str | None:
        """`check` what is here, or clear it if told to overwrite.

        Called once the input has proved usable, so that a mistyped command destroys nothing.
        """
        warning = None
        if self.is_resumed:
            warning = self.check(identity)
        elif self.overwrite:
            for product in self._products():
                if product.is_dir():
                    shutil.rmtree(product)
                else:
                    product.unlink(missing_ok=True)
        self._stored = self._stored if self.is_resumed else {}
        self.note(**identity)
        return warning

    def note(self, **entries: Any) -> None:
        """Add to the record."""
        self._stored |= entries
        write_atomically(self.record, json.dumps(self._stored, indent=1))

    def finish(self) -> Path:
        """Returns where the reconstruction now is."""
        self.note(finished=True)
        self.checkpoint.unlink(missing_ok=True)
        return self.reconstruction

    def refinement(self) -> Refinement:
        return Refinement(self)


class Refinement(RunFolder):
    """A run within a run, whose result replaces that one's once it is whole."""

    afresh = "Give the flags that began it, or delete that folder, which keeps the fit that it refines."

    def __init__(self, run: RunFolder) -> None:
        super().__init__(run.path / REFINEMENT, overwrite=False)
        self.run = run
        # An export replaces the asset at once, and keeps the files that the user has put in it.
        self.asset, self.capture, self.silhouettes = run.asset, run.capture, run.silhouettes

    def _admit(self, refining: bool) -> None:
        if not self._stored and self.path.is_dir() and any(not p.name.startswith(".") for p in self.path.iterdir()):
            raise InputError(self.path, "no fit has recorded what it holds", "Move it, or choose another -o.")

    def begin(self, identity: dict[str, Any]) -> str | None:
        make_folder(self.path)
        return super().begin(identity)

    def finish(self) -> Path:
        super().finish()
        self.move_up()
        return self.run.reconstruction

    def move_up(self) -> None:
        """If it is finished. The record goes last, so that the next fit completes a move that was interrupted."""
        if not self._stored.get("finished"):
            return
        self.run.checkpoint.unlink(missing_ok=True)
        for path in self.reconstruction, self.report, self.metrics, self.preview, self.record:
            try:
                if path.is_file():
                    path.replace(self.run.path / path.name)
            except OSError as error:
                cause = f"it cannot be replaced ({error.strerror})"
                raise InputError(self.run.path / path.name, cause, "Close it, then run again.") from error
        shutil.rmtree(self.path, ignore_errors=True)
