"""A finished fit, and what can be made of it."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np
import torch

from iron_mi.asset import ExportOptions, SurfaceSamples, load_asset_shape, write_asset
from iron_mi.backend import activate, torch_device
from iron_mi.capture.model import Camera
from iron_mi.errors import FitError
from iron_mi.fields.lattice import extract_surface, in_chunks
from iron_mi.fields.storage import FILE_NAME, load_model
from iron_mi.notes import Notes
from iron_mi.rendering import Renderer


class Reconstruction:
    """Shape, materials and flash, in the frame and units of the input. Made by `fit` and `load`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        """The reconstruction file."""
        self.model = load_model(path).to(torch_device())
        """The torch module."""
        self._notes = Notes.from_json(self.model.notes, path)
        self._renderers: dict[bool, Renderer] = {}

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
        return self._notes.up

    @property
    def asset_folder(self) -> Path:
        """Where the asset is or would be: the file's own folder if that is an asset, else asset/ beside it."""
        folder = self.path.parent
        return folder if (folder / "mesh.obj").exists() else folder / "asset"

    def shape(self, **parameters: Any) -> dict[str, Any]:
        """A `neural_sdf` for `mi.load_dict`."""
        return {"type": "neural_sdf", "filename": str(self.path), **parameters}

    def render(self, camera: Camera, *, direct_only: bool = False, baked: bool = False, spp: int = 9) -> np.ndarray:
        """Linear H×W×3 under the fitted flash and tone curve. `baked` renders the exported mesh and textures."""
        offset = mi.ScalarVector3f((self.model.lighting.flash_offset * self.radius).tolist())
        max_depth = 2 if direct_only else self._notes.max_depth
        light = self._renderer(baked).flash(camera, max_depth, spp, intensity=self.flash_intensity, offset=offset)
        return self.model.lighting.photograph(light)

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
    ) -> Path:
        """Write the asset, by default to `asset_folder` and at the sizes of the fit's preset."""
        notes = self._notes
        folder = self.asset_folder if folder is None else Path(folder)
        options = ExportOptions(
            faces=notes.faces if faces is None else faces,
            texture_size=notes.texture_size if texture_size is None else texture_size,
        )
        vertices, triangles = extract_surface(self.model, notes.mesh_resolution)
        if not len(triangles):
            raise FitError(f"{self.path} has no surface to export. Check the capture with `iron-mi inspect`.")
        write_asset(
            folder, vertices.astype(float) * self.radius + self.centre, triangles, self._probe,
            reconstruction=self.path, camera=notes.camera, flash_intensity=self.flash_intensity,
            options=options,
        )  # fmt: skip
        self._renderers.pop(True, None)
        return folder

    def _renderer(self, baked: bool) -> Renderer:
        if baked not in self._renderers:
            self._renderers[baked] = Renderer(load_asset_shape(self.asset_folder) if baked else self.shape(), self.up)
        return self._renderers[baked]

    def _probe(self, points: np.ndarray) -> SurfaceSamples:
        def probe(unit: torch.Tensor) -> torch.Tensor:
            position, normal, materials = self.model.surface(unit)
            return torch.cat([position, normal, *materials])

        unit = torch.tensor((points - self.centre).T / self.radius, dtype=torch.float32, device=self.model.device)
        position, normal, diffuse, specular, alpha = np.split(in_chunks(probe, unit).T.cpu().numpy(), [3, 6, 9, 10], 1)
        position = position * self.radius + self.centre
        return SurfaceSamples(position, normal, diffuse.clip(0, 1), specular.repeat(3, 1), alpha[:, 0])


def load(path: str | os.PathLike[str]) -> Reconstruction:
    """Open a run folder, an asset folder or a reconstruction file."""
    activate()
    path = Path(path).absolute()
    return Reconstruction(path / FILE_NAME if path.is_dir() else path)
