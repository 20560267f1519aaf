"""What a run holds at one moment, whether its fit has finished or not. Nothing is written or locked."""

from __future__ import annotations

import json
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open

from iron_mi.asset import asset_placement
from iron_mi.asset.placement import moved, moved_camera, scale_of, turned
from iron_mi.backend import torch_device
from iron_mi.errors import InputError
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.model import Model
from iron_mi.fields.stored_config import config_from_json
from iron_mi.reconstruction import Reconstruction
from iron_mi.runs.checkpoint import read_model
from iron_mi.runs.folder import RunFolder
from iron_mi.runs.thumbnails import Thumbnail, read_thumbnails
from iron_mi.viewer.layers import Layers, asset_layers, network_layers


@dataclass(frozen=True)
class Snapshot:
    status: str
    centre: np.ndarray
    radius: float
    up: np.ndarray = field(default_factory=lambda: np.array([0.0, 1.0, 0.0]))
    views: list[Thumbnail] = field(default_factory=list)
    layers: Layers = field(default_factory=dict)

    def placed(self, placement: np.ndarray) -> Snapshot:
        """With its bounds and cameras moved as the asset was."""
        views = [view._replace(camera=moved_camera(view.camera, placement)) for view in self.views]
        centre, radius = moved(self.centre, placement), self.radius * scale_of(placement)
        return replace(self, centre=centre, radius=radius, up=turned(self.up, placement), views=views)


class WatchedRun:
    def __init__(self, path: Path) -> None:
        """`path` is a run folder, an asset folder or a reconstruction file."""
        self.folder = RunFolder(path.parent if path.is_file() else path, overwrite=True)  # True only skips its checks
        self.reconstruction = path if path.is_file() else self.folder.reconstruction
        self._stamps: list[tuple[Path, int, int]] | None = None

    def changed(self) -> bool:
        """Since the last call. Every file of a run is replaced whole, so none is ever seen half written."""
        folder, stamps = self.folder, []
        models = folder.asset / "model.glb", folder.path / "model.glb"
        for path in *models, self.reconstruction, folder.checkpoint, folder.thumbnails, folder.metrics:
            with suppress(OSError):
                status = path.stat()
                stamps.append((path, status.st_ino, status.st_mtime_ns))
        before, self._stamps = self._stamps, stamps
        return stamps != before

    def read(self) -> Snapshot:
        if self.reconstruction.exists():
            return self._finished()
        if self.folder.record.exists():
            return self._unfinished()
        remedy = "Give the folder of a fit that has begun, an asset folder or a reconstruction file."
        raise InputError(self.folder.path, "there is no run to view", remedy)

    def _finished(self) -> Snapshot:
        result = Reconstruction(self.reconstruction)
        views = {view.name: view for view in self._thumbnails()[1]}
        for fitted in result.notes.views:
            picture = views[fitted.name].picture if fitted.name in views else None
            views[fitted.name] = Thumbnail(fitted.name, fitted.camera, picture)
        snapshot = Snapshot(
            f"The exported asset. {self._verdict()}".strip(), result.centre, result.radius, result.up, [*views.values()]
        )
        if (result.asset_folder / "model.glb").exists():
            snapshot = snapshot.placed(asset_placement(result.asset_folder))
            return replace(snapshot, layers=asset_layers(result.asset_folder))
        status = "The fitted fields. No asset has been exported."
        return replace(snapshot, status=status, layers=network_layers(result.model))

    def _verdict(self) -> str:
        """Runs of earlier releases have only a grade, or not even that."""
        try:
            stored = json.loads(self.folder.metrics.read_bytes())
            return str(stored.get("summary") or f"This is a {stored['verdict']} fit.")
        except (OSError, KeyError, AttributeError, ValueError):
            return ""

    def _unfinished(self) -> Snapshot:
        record, checkpoint = self.folder.record, self.folder.checkpoint
        try:
            stored = json.loads(record.read_bytes())
            *centre, radius = np.array(stored["bounds"], float).reshape(4)
            config = config_from_json(stored["settings"]["fields"])
        except (OSError, KeyError, TypeError, ValueError) as error:
            raise InputError(record, f"it cannot be read ({error})", "Fit again with --overwrite.") from error
        snapshot = Snapshot("Waiting for the fit's first checkpoint.", np.array(centre), float(radius))
        up, views = self._thumbnails()
        snapshot = snapshot if up is None else replace(snapshot, up=up, views=views)
        if not checkpoint.exists():
            return snapshot
        model, written = _checkpointed_model(checkpoint, config)
        model.centre, model.radius = snapshot.centre, snapshot.radius
        status = f"An unfinished fit, as it was at {time.strftime('%H:%M:%S', time.localtime(written))}."
        return replace(snapshot, status=status, layers=network_layers(model))

    def _thumbnails(self) -> tuple[np.ndarray | None, list[Thumbnail]]:
        return read_thumbnails(self.folder.thumbnails) if self.folder.thumbnails.exists() else (None, [])


def _checkpointed_model(path: Path, config: FieldConfig) -> tuple[Model, float]:
    """The model, and when it was saved."""
    try:
        written = path.stat().st_mtime
        with safe_open(path, "pt") as file, torch.random.fork_rng(devices=[]):
            model = Model(config)
            read_model(model, file)
    except (SafetensorError, OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(path, f"the checkpoint cannot be read ({error})", "Fit again with --overwrite.") from error
    return model.to(torch_device()), written
