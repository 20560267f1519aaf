"""Scoring a reconstruction against photographs and a mesh that the fit never saw."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import trimesh

from iron_mi.capture import CaptureOptions, load_photographs, read_capture
from iron_mi.errors import InputError
from iron_mi.evaluation import metrics
from iron_mi.fields.lattice import extract_surface
from iron_mi.pictures import to_srgb
from iron_mi.reconstruction import Reconstruction


def evaluate(
    result: Reconstruction,
    against: str | os.PathLike[str] | None = None,
    *,
    mesh: str | os.PathLike[str] | None = None,
    envmap: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Chamfer distance, topology, PSNR, SSIM and LPIPS, as far as there is something to compare with.

    Args:
        against: A capture of flash photographs, or a folder with test/, relit/ and truth/mesh.obj as
            `synth` writes them. By default the capture that the fit simulated.
        mesh: The true mesh.
        envmap: The map that relit/ was lit by. Without it, relighting is not scored.
    """
    root = result.path.parent / "capture" if against is None else Path(against)
    if not root.exists() and (against is not None or mesh is None):
        raise InputError(root, "there is nothing to score against", "Give a capture with --against, or a --mesh.")
    truth = root / "truth" / "mesh.obj" if mesh is None else Path(mesh)
    if envmap is not None and not (root / "relit").is_dir():
        raise InputError(root, "it has no relit/ to score relighting against", "Leave out --envmap.")
    scores: dict[str, Any] = {}
    if mesh is not None or truth.exists():
        wanted, found = _read_mesh(truth), _found_mesh(result)
        scores |= {"chamfer": metrics.chamfer(found, wanted), **metrics.topology(found)}
        scores["true_euler"] = metrics.topology(wanted)["euler"]
    if root.exists():
        scores |= _score_pictures("flash", root / "test" if (root / "test").is_dir() else root, result.render)
    if envmap is not None:
        scores |= _score_pictures("relit", root / "relit", lambda c: result.relight(c, envmap, hide_envmap=True))
    return scores


def _read_mesh(path: Path) -> trimesh.Trimesh:
    try:
        mesh = trimesh.load_mesh(path, process=False, skip_materials=True)
        if not len(mesh.faces):
            raise ValueError("it has no faces")
    except (OSError, ValueError, IndexError, KeyError, NotImplementedError) as error:
        raise InputError(path, f"it cannot be read as a mesh ({error})", "Give an OBJ or PLY file.") from error
    return mesh


def _found_mesh(result: Reconstruction) -> trimesh.Trimesh:
    if (exported := result.asset_folder / "mesh.obj").exists():
        return _read_mesh(exported)
    vertices, faces = extract_surface(result.model, 256)
    return trimesh.Trimesh(vertices * result.radius + result.centre, faces, process=False)


def _score_pictures(label: str, folder: Path, render: Any) -> dict[str, Any]:
    photographs = load_photographs(read_capture(folder), CaptureOptions())
    wanted = [photographs.image(i)[..., :3].astype(np.float32) for i in range(len(photographs.cameras))]
    found = [render(camera) for camera in photographs.cameras]
    if label == "relit":  # flash photographs need not fix the albedo's scale
        ours, theirs = (np.concatenate([image.ravel() for image in images]) for images in (found, wanted))
        unclipped = (ours < 1) & (theirs < 1)
        found = [image * metrics.best_scale(ours[unclipped], theirs[unclipped]) for image in found]
    pairs = [(to_srgb(a), to_srgb(b)) for a, b in zip(wanted, found, strict=True)]
    perceptual = [metrics.lpips(*pair) for pair in pairs]
    return {
        f"{label}_psnr": float(np.mean([metrics.psnr(*pair) for pair in pairs])),
        f"{label}_ssim": float(np.mean([metrics.ssim(*pair) for pair in pairs])),
        f"{label}_lpips": "unavailable" if None in perceptual else float(np.mean(np.array(perceptual))),
    }
