"""Scoring a reconstruction against photographs and a true object that the fit never saw."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np

from iron_mi.capture import Camera, CaptureOptions, in_run_frame, load_photographs, read_capture
from iron_mi.errors import InputError
from iron_mi.evaluation import gltf_model, metrics
from iron_mi.evaluation.object_scores import UNAVAILABLE, score_object
from iron_mi.pictures import to_srgb
from iron_mi.reconstruction import Reconstruction
from iron_mi.rendering import read_envmap, studio_map

LIT = 0.02
"""In sRGB. A pixel that is brighter in either picture belongs to the object."""


def evaluate(
    result: Reconstruction,
    against: str | os.PathLike[str] | None = None,
    *,
    mesh: str | os.PathLike[str] | None = None,
    envmap: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Scores of the shape, the materials and the pictures, as far as there is something to compare with.

    Args:
        against: A capture of flash photographs, or a folder with test/, relit/ and truth/ as
            `synth` writes them. By default the capture that the fit simulated.
        mesh: The true mesh or glTF model, in the reconstruction's frame.
        envmap: The map that relit/ was lit by, without which that is not scored. It also lights a glTF truth.
    """
    root = result.path.parent / "capture" if against is None else Path(against)
    if not root.exists() and (against is not None or mesh is None):
        raise InputError(root, "there is nothing to score against", "Give a capture with --against, or a --mesh.")
    truth = _truth_in(root) if mesh is None else Path(mesh)
    is_model = truth is not None and truth.suffix.lower() in gltf_model.SUFFIXES
    if envmap is not None and not is_model and not (root / "relit").is_dir():
        raise InputError(root, "it has no relit/ to score relighting against", "Leave out --envmap.")
    sky = mi.Bitmap(studio_map()) if envmap is None else read_envmap(Path(envmap))

    scores: dict[str, Any] = {}
    to_truth = None
    if truth is not None:
        scores, to_truth = score_object(result, root, truth, sky, in_own_frame=mesh is None)
    has_test = (root / "test").is_dir()
    if has_test or (root.exists() and not (root / "truth" / "model.glb").exists()):
        scores |= _score_pictures(
            result, "flash", root / "test" if has_test else root, lambda c: result.render(_in_run_frame(c, to_truth))
        )
    if envmap is not None and (root / "relit").is_dir():
        if to_truth is None:
            scores |= _score_pictures(
                result, "relit", root / "relit", lambda c: result.relight(c, envmap, hide_envmap=True)
            )
        else:  # the map would hang at another angle in the run's frame
            scores["relit_psnr"] = UNAVAILABLE
    return scores


def _truth_in(root: Path) -> Path | None:
    return next((path for name in ("mesh.obj", "model.glb") if (path := root / "truth" / name).exists()), None)


def _in_run_frame(camera: Camera, to_truth: np.ndarray | None) -> Camera:
    if to_truth is None:
        return camera
    pose = np.linalg.inv(to_truth) @ camera.camera_to_world
    pose[:3, :3] /= np.linalg.norm(pose[:3, 0])
    return Camera(camera.width, camera.height, camera.K, pose)


def _score_pictures(
    result: Reconstruction, label: str, folder: Path, render: Callable[[Camera], np.ndarray]
) -> dict[str, Any]:
    capture = in_run_frame(read_capture(folder), result.notes.origin, result.centre)
    photographs = load_photographs(capture, CaptureOptions())
    wanted = [photographs.image(i)[..., :3].astype(np.float32) for i in range(len(photographs.cameras))]
    found = [render(camera) for camera in photographs.cameras]
    if label == "relit":  # flash photographs need not fix the albedo's scale
        ours, theirs = (np.concatenate([image.ravel() for image in images]) for images in (found, wanted))
        unclipped = (ours < 1) & (theirs < 1)
        found = [image * metrics.best_scale(ours[unclipped], theirs[unclipped]) for image in found]
    pairs = [(to_srgb(a), to_srgb(b)) for a, b in zip(wanted, found, strict=True)]
    perceptual = [metrics.lpips(*pair) for pair in pairs]
    lit = np.concatenate([np.stack(pair)[:, np.maximum(*pair).max(-1) > LIT] for pair in pairs], 1)
    return {
        f"{label}_psnr": float(np.mean([metrics.psnr(*pair) for pair in pairs])),
        f"{label}_psnr_object": metrics.psnr(*lit) if lit.size else UNAVAILABLE,
        f"{label}_ssim": float(np.mean([metrics.ssim(*pair) for pair in pairs])),
        f"{label}_lpips": UNAVAILABLE if None in perceptual else float(np.mean(np.array(perceptual))),
    }
