"""A finished fit, and what can be made of it."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np
import torch
from numpy.typing import ArrayLike

from iron_mi.asset import ExportOptions, Subject, export, load_asset_shape, probe_model
from iron_mi.backend import activate, torch_device
from iron_mi.capture.model import Camera
from iron_mi.errors import FitError, InputError, IronError
from iron_mi.fields.lattice import extract_surface
from iron_mi.fields.model import Model
from iron_mi.fields.modules import DistanceModule, MaterialModule, ModuleModel, trial_points
from iron_mi.fields.resampling import resampled
from iron_mi.fields.storage import FILE_NAME, fingerprint, load_model, save_model
from iron_mi.files import make_folder, stamp
from iron_mi.notes import Notes
from iron_mi.plugins.handles import holding, shape_dict
from iron_mi.progress import Reporter, silent
from iron_mi.rendering import Renderer, room_map, turntable


class Reconstruction:
    """Shape, materials and flash, in the frame and units of the input. Made by `fit`, `load` and `from_modules`."""

    def __init__(self, path: Path) -> None:
        self._hold(load_model(path), path)
        self._as_loaded = self._state()

    def _hold(self, model: Model, path: Path) -> None:
        self.path = path
        """The reconstruction file."""
        self.model = model.to(torch_device())
        """The torch module. Every method uses it as it is at the time of the call."""
        Notes.from_json(self.model.notes, path)  # to refuse damaged ones now
        self._renderers: dict[bool, Renderer] = {}
        self._rendered: object = None
        self._asset_files: object = None

    @property
    def notes(self) -> Notes:
        """What the fit recorded. To change them, assign new ones."""
        return Notes.from_json(self.model.notes, self.path)

    @notes.setter
    def notes(self, notes: Notes) -> None:
        stored = notes.to_json()
        Notes.from_json(stored, self.path)
        self.model.notes = self.model.notes | stored

    @property
    def centre(self) -> np.ndarray:
        return self.model.centre

    @property
    def radius(self) -> float:
        """The object lies within `radius` of `centre`."""
        return self.model.radius

    @property
    def flash_intensity(self) -> float:
        """That of a `point` emitter which lights the object as the flash did."""
        return self.model.lighting.intensity.item() * self.radius**2

    @property
    def up(self) -> np.ndarray:
        """The direction that was up for the cameras."""
        return self.notes.up

    @property
    def asset_folder(self) -> Path:
        """Where the asset is or would be: the file's own folder if that is an asset, else asset/ beside it."""
        folder = self.path.parent
        return folder if (folder / "mesh.obj").exists() else folder / "asset"

    def shape(self, **parameters: Any) -> dict[str, Any]:
        """A `neural_sdf` for `mi.load_dict` that shares `model`, so gradients land in its `.grad`."""
        return shape_dict(self.model, **parameters) | {"model_handle": holding(self.model)}

    def save(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write `model` to a file, or into a folder as its reconstruction; by default over the one it came from."""
        path = self._own(self.path) if path is None else Path(path)
        path = path / FILE_NAME if path.is_dir() or not (path.suffix or path.exists()) else path
        make_folder(path.parent)
        self._write(path)
        return path

    def render(self, camera: Camera, *, direct_only: bool = False, baked: bool = False, spp: int = 9) -> np.ndarray:
        """Linear H×W×3 under the fitted flash, fall-off and tone curve. `baked` renders `asset_folder`."""
        offset = mi.ScalarVector3f((self.model.lighting.flash_offset * self.radius).tolist())
        max_depth = 2 if direct_only else self.notes.max_depth
        light = self._renderer(baked).flash(camera, max_depth, spp, intensity=self.flash_intensity, offset=offset)
        return self.model.lighting.photograph(light, camera.K)

    def relight(
        self,
        camera: Camera,
        envmap: str | os.PathLike[str],
        *,
        hide_envmap: bool = False,
        baked: bool = False,
        spp: int = 256,
    ) -> np.ndarray:
        """Linear H×W×3, path traced under a latitude-longitude map."""
        return self._renderer(baked).relit(camera, Path(envmap), hide_envmap, spp)

    def export(
        self,
        folder: str | os.PathLike[str] | None = None,
        *,
        faces: int | None = None,
        texture_size: int | None = None,
        upright: bool = False,
        size: float | None = None,
        mesh: str | os.PathLike[str] | None = None,
        progress: Reporter = silent,
    ) -> Path:
        """Write the asset, by default to `asset_folder` and at the sizes of the fit's preset.

        Args:
            folder: Or the name of a .glb, .usdz, .stl, .ply or .obj file, to write only that.
            upright: Turn it so that `up` is +Y, and stand it on y = 0 over the origin.
            size: Scale it to this longest side, in metres.
            mesh: A file with a mesh of the object, to bake onto instead of a simplified one.
            progress: Called with an activity and the fraction done, or with only a message.
        """
        if mesh is not None and faces is not None:
            raise InputError("--faces", "a mesh given with --mesh is not simplified", "Leave out one of the two.")
        notes = self.notes
        folder = self._own(self.asset_folder) if folder is None else Path(folder)
        options = ExportOptions(
            faces=notes.faces if faces is None else faces,
            texture_size=notes.texture_size if texture_size is None else texture_size,
            up=notes.up if upright else None,
            size=size,
            mesh=None if mesh is None else Path(mesh),
        )
        probe = partial(probe_model, self.model)
        room = room_map(self.model.lighting, notes.up)
        subject = Subject(
            self._surface, probe, self._copier(), notes.camera, self.flash_intensity, self.asset_folder, room
        )
        export(folder, subject, options, progress)
        return folder

    def _surface(self) -> tuple[np.ndarray, np.ndarray]:
        vertices, faces = extract_surface(self.model, self.notes.mesh_resolution)
        if not len(faces):
            raise self._no_surface()
        return vertices.astype(float) * self.radius + self.centre, faces

    def _no_surface(self) -> IronError:
        return FitError(f"{self.path} has no surface to export. Check the capture with `iron-mi inspect`.")

    def _own(self, path: Path) -> Path:
        """A default path."""
        return path

    def _write(self, path: Path) -> None:
        save_model(self.model, path)

    def _version(self) -> object:
        """Changes whenever the model may have."""
        return id(self.model), fingerprint(self.model)

    def _state(self) -> object:
        """Of the model and of its file."""
        return fingerprint(self.model), json.dumps(self.model.notes), stamp(self.path)

    def _copier(self) -> Callable[[Path], object]:
        """The file itself while it is the model: saving would round the tables of a version 1 file."""
        if self._state() == self._as_loaded:
            return partial(shutil.copy2, self.path)
        return self._write

    def _renderer(self, baked: bool) -> Renderer:
        # A renderer holds a mesh and voxels that were made from the model as it then was.
        if (state := (self._version(), *self.up)) != self._rendered:
            self._renderers, self._rendered = {}, state
        if baked and (files := {path: stamp(path) for path in self.asset_folder.glob("*")}) != self._asset_files:
            self._renderers.pop(True, None)
            self._asset_files = files
        if baked not in self._renderers:
            shape = load_asset_shape(self._own(self.asset_folder)) if baked else self.shape()
            self._renderers[baked] = Renderer(shape, self.up)
        return self._renderers[baked]


class _OfModules(Reconstruction):
    """It has no file, and a change of its modules need not show in their weights."""

    def __init__(self, model: ModuleModel) -> None:
        up = np.array([0.0, 1.0, 0.0])
        (camera,) = turntable(model.centre, model.radius, up, frames=1, size=512)
        model.notes = Notes(up, camera, max_depth=2, mesh_resolution=256, faces=20_000, texture_size=1024).to_json()
        self._hold(model, Path("<modules>", FILE_NAME))

    def _no_surface(self) -> IronError:
        cause = "it has no surface within the bounds"
        return InputError("sdf", cause, "Make it negative inside the object, and give a centre and radius round that.")

    def _own(self, path: Path) -> Path:
        remedy = "Give `save` and `export` a path, and `load` the asset to render it baked."
        raise InputError("from_modules", "its result has no files of its own", remedy)

    def _write(self, path: Path) -> None:
        save_model(resampled(self.model, self.notes.mesh_resolution), path)

    def _version(self) -> object:
        return object()

    def _copier(self) -> Callable[[Path], object]:
        return self._write


def from_modules(
    sdf: DistanceModule, materials: MaterialModule | None = None, *, centre: ArrayLike = (0, 0, 0), radius: float = 1.0
) -> Reconstruction:
    """An object made of your own torch modules or functions, which it shares and moves to Mitsuba's device.

    Args:
        sdf: Maps N×3 points to N or N×1 signed distances, negative inside.
        materials: Maps N×3 points to N×3 albedos, or to a dict with any of `diffuse_reflectance` (N×3),
            `specular_reflectance`, `alpha`, `metallic` and `matte` (N or N×1). Without it the object is grey plastic.
        centre, radius: A sphere round the object, in the frame of the points. What lies outside is cut off.
    """
    activate()
    result = _OfModules(ModuleModel(sdf, materials, centre, radius))
    with torch.no_grad():
        result.model.surface(trial_points(torch_device()), steps=0)
    return result


def load(path: str | os.PathLike[str]) -> Reconstruction:
    """Open a run folder, an asset folder or a reconstruction file."""
    activate()
    path = Path(path).absolute()
    return Reconstruction(path / FILE_NAME if path.is_dir() else path)
