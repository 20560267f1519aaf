"""Judging a finished fit by its own photographs."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from skimage.transform import resize

from iron_mi.capture import Camera, Capture, Photographs, draw_cameras
from iron_mi.evaluation.metrics import psnr, ssim
from iron_mi.evaluation.report import Comparison, render_report
from iron_mi.fields.lattice import extract_surface
from iron_mi.files import write_atomically
from iron_mi.pictures import to_srgb
from iron_mi.plugins.handles import shape_dict
from iron_mi.reconstruction import Reconstruction
from iron_mi.rendering import Renderer, turntable
from iron_mi.training.alignment import align
from iron_mi.training.settings import Settings

SHOWN_VIEWS, SHOWN_SIDE = 3, 400
TURNTABLE_FRAMES, TURNTABLE_SIDE = 8, 192
POOR_PSNR, FAILED_PSNR = 24.0, 15.0
"""Over the object's pixels in photographs that were fitted."""
_CHECK = "Check the cameras, the bounds and the flash with `iron-mi inspect`."


@dataclass
class Findings:
    result: Reconstruction
    capture: Capture
    settings: Settings
    warnings: list[str]
    metrics: dict[str, Any] = field(default_factory=dict)
    comparisons: list[Comparison] = field(default_factory=list)
    turntable: list[np.ndarray] = field(default_factory=list)
    failure: str | None = None

    def write(self, report: Path, metrics: Path, seconds: float) -> None:
        model, training = self.result.model, self.result.model.notes["training"]
        self.metrics |= {
            "flash_intensity": self.result.flash_intensity,
            "flash_offset": (model.lighting.flash_offset * model.radius).tolist(),
            "steps": training["steps"],
            "training_seconds": sum(training["seconds"]),
            "seconds": seconds,
        }
        warnings = [self.failure, *self.warnings] if self.failure else self.warnings
        write_atomically(metrics, json.dumps(self.metrics | {"warnings": warnings}, indent=1))
        page = render_report(
            title=self.capture.source.resolve().name, warnings=warnings, metrics=self.metrics,
            comparisons=self.comparisons, turntable=self.turntable, cameras=draw_cameras(self.capture),
            losses=training["losses"], settings=asdict(self.settings),
        )  # fmt: skip
        write_atomically(report, page)


def review(
    result: Reconstruction, capture: Capture, photographs: Photographs, held: Sequence[int], settings: Settings,
    warnings: list[str],
) -> Findings:  # fmt: skip
    findings = Findings(result, capture, settings, list(warnings))
    model, metrics = result.model, findings.metrics
    vertices, faces = extract_surface(model, 128)
    if not len(faces):
        findings.failure = f"The fit found no surface. {_CHECK}"
        return findings
    resolution = settings.surface.proxy_resolution
    renderer = Renderer(shape_dict(model, resolution=resolution, material_resolution=resolution), result.up)

    def compare(index: int, camera: Camera, gain: Sequence[float], side: int | None) -> Comparison:
        photograph = photographs.image(index).astype(np.float32)
        photograph[..., :3] *= photograph[..., 3:].clip(0)
        if side is not None and (scale := side / max(camera.width, camera.height)) < 1:
            camera = camera.resized(round(camera.width * scale), round(camera.height * scale))
            photograph = resize(photograph, (camera.height, camera.width), order=1)
        layers = renderer.flash(
            camera, settings.surface.max_depth, 1 if side else 4, alpha=True, ambient=settings.calibrate,
            aovs="normal,diffuse,specular,roughness",
        )  # fmt: skip
        colour, opacity, normal, diffuse, specular, alpha = np.split(layers, [3, 4, 7, 10, 13], -1)
        on_object = (opacity[..., 0] > 0.5) & (photograph[..., 3] >= 0)
        wanted, found = to_srgb(photograph[..., :3]), to_srgb(model.lighting.photograph(colour * gain))
        normal = normal @ camera.camera_to_world[:3, :3] * (1, -1, -1)
        name = capture.views[index].name
        return Comparison(name, index in held, wanted, found, on_object, normal, diffuse, specular, alpha)

    fitted = [index for index in range(len(capture.views)) if index not in held]
    for position in np.linspace(0, len(fitted), SHOWN_VIEWS, endpoint=False, dtype=int):
        view, index = model.notes["views"][position], fitted[position]
        camera = Camera(view["width"], view["height"], np.array(view["K"]), np.array(view["camera_to_world"]))
        findings.comparisons.append(compare(index, camera, view["gain"], SHOWN_SIDE))
    metrics["fitted_psnr_object"], metrics["fitted_ssim_object"] = _object_scores(findings.comparisons)
    if held:
        aligned = zip(held, *align(model, capture, photographs, held, settings), strict=True)
        unseen = [compare(index, camera, gain, None) for index, camera, gain in aligned]
        metrics["holdout_psnr_object"], metrics["holdout_ssim_object"] = _object_scores(unseen)
        findings.comparisons += unseen[:: -(-len(unseen) // SHOWN_VIEWS)]
    ring = turntable(result.centre, result.radius, result.up, TURNTABLE_FRAMES, TURNTABLE_SIDE)
    findings.turntable = [renderer.relit(camera, "studio", False, 16) for camera in ring]
    _judge(findings, np.linalg.norm(vertices, axis=1))
    return findings


def _object_scores(comparisons: list[Comparison]) -> tuple[float, float]:
    """Means over the views in which the object shows; zeros if it shows in none."""
    scores = [
        (psnr(c.photograph, c.render, c.on_object), ssim(c.photograph, c.render, c.on_object))
        for c in comparisons
        if c.on_object.any()
    ]
    means = np.mean(scores or [(0, 0)], 0)
    return float(means[0]), float(means[1])


def _judge(findings: Findings, radii: np.ndarray) -> None:
    quality, at_bounds = findings.metrics["fitted_psnr_object"], (radii > 0.98).mean()
    if quality < FAILED_PSNR:
        findings.failure = f"The fit failed: it matches its own photographs to only {quality:.1f} dB. {_CHECK}"
    elif at_bounds > 0.5:
        findings.failure = f"The fit failed: the surface swelled to fill the bounds. {_CHECK}"
    elif quality < POOR_PSNR:
        findings.warnings.append(
            f"This is a poor fit: it matches its own photographs to only {quality:.1f} dB. {_CHECK}"
        )
    if 0.1 < at_bounds <= 0.5:
        findings.warnings.append("The bounds cut off much of the object. If that is not its stand, raise --radius.")
