"""The folder of one fit: who may write to it, and whether its contents may be resumed."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock, Timeout

from iron_mi.errors import InputError
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.storage import FILE_NAME
from iron_mi.fields.stored_config import config_from_json
from iron_mi.files import make_folder, write_atomically
from iron_mi.runs import thumbnails
from iron_mi.runs.identity import UNCHECKED, differences

_AFRESH = "Choose another folder with -o, or start afresh with --overwrite."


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


class RunFolder:
    def __init__(self, path: Path, overwrite: bool) -> None:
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
        if self.record.exists():
            try:
                self._stored = dict(json.loads(self.record.read_bytes()))
            except (OSError, TypeError, ValueError) as error:
                raise InputError(self.record, f"it cannot be read ({error})", _AFRESH) from error
        if self._stored.get("finished") or (self.reconstruction.exists() and not self._stored):
            raise InputError(path, "it holds a finished fit", _AFRESH)
        if not self._stored and (taken := [p.name for p in self._products() if p.exists()]):
            raise InputError(path, f"it holds a {taken[0]} that no fit recorded", _AFRESH)

    def _products(self) -> list[Path]:
        shown = [self.preview, self.report, self.metrics, self.thumbnails]
        return [self.checkpoint, self.reconstruction, self.asset, *shown]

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
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(self.record, f"it cannot be read ({error})", _AFRESH) from error
        return Earlier(np.array(centre), float(radius), fields, boxes)

    def begin(self, identity: dict[str, Any]) -> str | None:
        """Check that what is here came from the same `identity`, or clear it if told to overwrite.

        Called once the input has proved usable, so that a mistyped command destroys nothing. Returns a warning
        if the check could not be made in full.
        """
        identity, warning = json.loads(json.dumps(identity)), None
        if self.is_resumed:
            changed = differences(self._stored, identity)
            if "cameras" in changed and "photographs" not in changed and "measures" not in self._stored:
                changed.remove("cameras")  # their hash alone differs from one processor to the next
                warning = UNCHECKED
            if changed:
                raise InputError(self.path, f"it holds an unfinished fit with other {' and '.join(changed)}", _AFRESH)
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

    def finish(self) -> None:
        self.note(finished=True)
        self.checkpoint.unlink(missing_ok=True)
