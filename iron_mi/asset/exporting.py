"""An export from start to end: the asset folder, or the one file that a name's suffix asks for."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import mitsuba as mi
import numpy as np

from iron_mi.asset.atlas import overlapped_share
from iron_mi.asset.baking import Baked, bake
from iron_mi.asset.encoding import exr_of
from iron_mi.asset.folder import ROOM_FILE, is_asset, require_replaceable, write_folder
from iron_mi.asset.gltf import glb
from iron_mi.asset.loading import asset_placement
from iron_mi.asset.low_poly import LowPoly, simplified
from iron_mi.asset.mesh_file import MeshFile, read_mesh
from iron_mi.asset.obj import lone_obj_files, obj_files
from iron_mi.asset.own_mesh import laid_on
from iron_mi.asset.placement import Z_UP, moved, placing
from iron_mi.asset.probing import Probe
from iron_mi.asset.projection import Projector
from iron_mi.asset.scene_xml import scene_files
from iron_mi.asset.simplify import GROWTH
from iron_mi.asset.textures import Files, normal_png, texture_files
from iron_mi.asset.untextured import ply, stl
from iron_mi.asset.usdz import require_usd, usdz
from iron_mi.capture.model import Camera
from iron_mi.capture.wording import one_of
from iron_mi.errors import InputError
from iron_mi.files import make_folder, replacing
from iron_mi.progress import Reporter, silent

SUFFIXES = ".glb", ".usdz", ".stl", ".ply", ".obj"
UNWRITTEN = ".gltf", ".usd", ".usda", ".usdc", ".fbx", ".dae", ".abc", ".blend", ".3mf", ".off", ".3ds", ".x3d", ".zip"
"""Whoever gives one of these wants a file, and would be surprised by a folder."""
MAX_TEXTURE_SIZE = 8192
NOTABLE_OVERLAP = 0.01


@dataclass(frozen=True)
class ExportOptions:
    faces: int
    texture_size: int
    up: np.ndarray | None = None
    """If given, the asset stands on y = 0 with this direction as +Y."""
    size: float | None = None
    """If given, the longest side of the asset's box."""
    mesh: Path | None = None
    """A user's mesh, to be used instead of one simplified to `faces`."""

    def __post_init__(self) -> None:
        if self.faces < 100:
            raise InputError("--faces", f"{self.faces} is too few", "Give 100 or more.")
        if not 64 <= self.texture_size <= MAX_TEXTURE_SIZE:
            raise InputError(
                "--texture-size", f"{self.texture_size} is out of range", f"Give 64 to {MAX_TEXTURE_SIZE}."
            )
        if self.size is not None and not 1e-6 <= self.size <= 1e6:
            raise InputError("--size", f"{self.size} is not a length", "Give the longest side in metres, such as 0.3.")


@dataclass(frozen=True)
class Subject:
    """What is exported, in the reconstruction's frame."""

    surface: Callable[[], tuple[np.ndarray, np.ndarray]]
    """Makes the vertices and faces of a fine mesh."""
    probe: Probe
    save: Callable[[Path], object]
    """Writes the reconstruction to a given file, from any thread."""
    camera: Camera
    flash_intensity: float
    asset: Path | None = None
    """An earlier export, from which a user's mesh may have been made."""
    room: mi.Bitmap | None = None
    """The room's light, as an environment map."""


def export(path: Path, subject: Subject, options: ExportOptions, report: Reporter = silent) -> None:
    kind = _kind(path, options)
    own = None if options.mesh is None else read_mesh(options.mesh)
    make_folder(path.resolve().parent)
    report("Meshing", 0)
    mesh, placement = _mesh(subject, own, options)
    if own is None and len(mesh.faces) > GROWTH * options.faces + 1:
        report(f"Warning: The mesh keeps {len(mesh.faces):,} faces, since fewer would pinch its thinnest parts.")
    if kind == ".stl":
        placement = placement if options.up is None else Z_UP @ placement  # a printer's bed is z = 0
        _write_files(path.parent, {path.name: partial(stl, path, mesh, placement)}, report)
        sides = 1e3 * np.ptp(moved(mesh.vertices, placement), axis=0)
        report("It measures {:.4g} × {:.4g} × {:.4g} mm.".format(*sides))
    elif kind == ".ply":
        _write_files(path.parent, {path.name: partial(ply, mesh, subject.probe, placement)}, report)
    else:
        baked = bake(mesh, subject.probe, options.texture_size, report).placed(placement)
        if own is not None and (share := overlapped_share(baked.atlas)) > NOTABLE_OVERLAP:
            report(f"Warning: {own.path}: {share:.0%} of its faces lie under others in the texture, and show theirs.")
        if kind is None:
            scenes = scene_files(baked, subject.camera, subject.flash_intensity, placement)
            if subject.room is not None:
                scenes[ROOM_FILE] = partial(exr_of, subject.room)
            write_folder(path, baked, texture_files(baked) | obj_files(baked) | scenes, subject.save, report)
        else:
            _write_files(path.parent, _textured_files(path.name, kind, baked), report)


def _kind(path: Path, options: ExportOptions) -> str | None:
    """The suffix of the file to write, or None for a folder. Refuses now what could not be written later."""
    kind = path.suffix.lower()
    if path.is_dir() or kind not in SUFFIXES + UNWRITTEN:
        require_replaceable(path)
        return None
    if kind in UNWRITTEN:
        raise InputError(path, f"{kind} files cannot be written", f"Give -o a folder, or a {one_of(SUFFIXES)} file.")
    if options.mesh is not None and path.exists() and options.mesh.exists() and path.samefile(options.mesh):
        raise InputError(path, "the export would replace the mesh that it is made from", "Choose another name with -o.")
    if path.name in ("model.glb", "mesh.obj") and is_asset(path.parent):
        raise InputError(path, "it must match the rest of its asset", "Give -o that whole folder, or another name.")
    if kind == ".usdz":
        require_usd(path)
    return kind


def _mesh(subject: Subject, own: MeshFile | None, options: ExportOptions) -> tuple[LowPoly, np.ndarray]:
    """The mesh in the reconstruction's frame, and the placement from there to the export's."""
    vertices, faces = subject.surface()
    if own is None:
        mesh = simplified(vertices, faces, subject.probe, options.faces)
        return mesh, placing(mesh.vertices, options.up, options.size)
    # The exports that the mesh may have been made from.
    frames = [np.eye(4) if subject.asset is None else asset_placement(subject.asset), np.eye(4)]
    mesh, frame = laid_on(own, Projector(vertices, faces), [*frames, placing(vertices, options.up, options.size)])
    stays = options.up is None and options.size is None
    return mesh, frame if stays else placing(mesh.vertices, options.up, options.size)


def _textured_files(name: str, kind: str, baked: Baked) -> Files:
    if kind == ".obj":
        return lone_obj_files(baked, name)
    return {name: partial(usdz, baked) if kind == ".usdz" else lambda: glb(baked, normal_png(baked), map)}


def _write_files(folder: Path, files: Files, report: Reporter) -> None:
    """None replaces an earlier file until all are whole."""
    with ExitStack() as stack:
        for number, (name, make) in enumerate(files.items()):
            report("Writing", number / len(files))
            stack.enter_context(replacing(folder / name)).write_bytes(make())
