"""Judging a finished fit by its own photographs."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np
import torch

from iron_mi.capture import Capture, Photographs, draw_cameras
from iron_mi.evaluation.metrics import psnr, ssim
from iron_mi.evaluation.report import Comparison, ViewScore, render_report
from iron_mi.evaluation.verdict import Verdict, cautions, judge, light_note, unseen_parts
from iron_mi.files import write_atomically
from iron_mi.pictures import to_srgb
from iron_mi.plugins.crossing import to_torch
from iron_mi.reconstruction import Reconstruction
from iron_mi.rendering import Renderer, turntable
from iron_mi.runs.folder import RunFolder
from iron_mi.silhouettes.model import ORIGINS, Silhouettes, Source
from iron_mi.training.alignment import align
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.presets import Settings
from iron_mi.training.scene.outliers import ViewErrors
from iron_mi.training.shortfall import want_of_steps
from iron_mi.training.stages.surface import SurfaceStage

SHOWN_SIDE = 448
SIDE_STEP, MAX_TILE = 64, 512
"""Held-out views are rendered in tiles: multiples of the first, since each size compiles its own kernels, and no
larger than the second, for memory."""
TURNTABLE_FRAMES, TURNTABLE_SIDE, TURNTABLE_CELLS = 4, 256, 160
GENERIC_NAMES = {"train", "photos", "images", "image", "capture", "sparse", "0"}


@dataclass
class Findings:
    result: Reconstruction
    capture: Capture
    settings: Settings
    silhouettes: Source
    light: str
    verdict: Verdict
    warnings: list[str]
    unseen: dict[str, float]
    views: list[ViewScore]
    metrics: dict[str, Any] = field(default_factory=dict)
    comparisons: list[Comparison] = field(default_factory=list)
    turntable: list[np.ndarray] = field(default_factory=list)

    def write(self, folder: RunFolder, seconds: float) -> None:
        model, training = self.result.model, self.result.notes.training
        self.metrics |= {
            "flash_intensity": self.result.flash_intensity,
            "flash_share": self.result.notes.flash_share,
            "flash_offset": (model.lighting.flash_offset * model.radius).tolist(),
            "seconds": seconds,
        }
        if training is not None:
            self.metrics |= {"steps": training.steps, "training_seconds": sum(training.seconds)}
        failure = [self.verdict.sentence] * (self.verdict.grade == "failed")
        stored: dict[str, Any] = {
            "verdict": self.verdict.grade,
            "summary": self.verdict.sentence,
            "silhouettes": self.silhouettes,
            "light": self.light,
        }
        stored |= self.metrics | {"warnings": failure + self.warnings}
        stored |= {"unseen": self.unseen, "views": [view._asdict() for view in self.views]}
        write_atomically(folder.metrics, json.dumps(stored, indent=1))
        page = render_report(
            title=_title(self.capture.source, folder.path), verdict=self.verdict,
            warnings=[warning for warning in self.warnings if warning != self.verdict.sentence], unseen=self.unseen,
            light=self.light, metrics=self.metrics, scores=self.views, comparisons=self.comparisons,
            turntable=self.turntable,
            cameras=draw_cameras(self.capture), losses=training.losses if training else [[], []],
            settings=asdict(self.settings), origin=ORIGINS[self.silhouettes], has_masks=self.silhouettes == "segmenter",
            silhouettes=folder.silhouettes.read_bytes() if folder.silhouettes.exists() else None,
        )  # fmt: skip
        write_atomically(folder.report, page)


def _title(source: Path, run: Path) -> str:
    """The nearest folder or file whose name says something."""
    source = source.resolve()
    names = [
        source.stem if source.is_dir() or source.suffix not in (".json", ".npz") else "",
        *(p.name for p in source.parents),
    ]
    return next((name for name in names if name and name.lower() not in GENERIC_NAMES), run.name)


def review(
    result: Reconstruction, stage: SurfaceStage, errors: ViewErrors, capture: Capture, photographs: Photographs,
    silhouettes: Silhouettes, held: Sequence[int], settings: Settings, warnings: list[str],
) -> Findings:  # fmt: skip
    """`stage` renders the fitted views, and `errors` are theirs."""
    scene, problem = stage.scene, stage.problem
    names, unseen = [capture.views[index].name for index in problem.pixels.views], unseen_parts(scene, result.up)
    training = result.notes.training
    verdict = judge(stage, errors, unseen, want_of_steps(settings, training.steps) if training else None)
    warnings = [*warnings, *[verdict.sentence] * (verdict.grade == "poor"), *cautions(scene, errors, names)]
    columns = errors.error, -10 * (errors.squared + 1e-12).log10(), errors.uncovered, ~problem.trusted
    scores = list(map(ViewScore, names, *(column.tolist() for column in columns)))
    findings = Findings(
        result, capture, settings, silhouettes.source, light_note(problem, names), verdict, warnings, unseen, scores
    )

    used = sorted(
        (view for view, score in enumerate(scores) if not score.left_out), key=lambda view: scores[view].error
    )
    shown = {"best": used[0], "median": used[len(used) // 2], "worst": used[-1]}
    findings.comparisons = [_compare(stage, view, f"{names[view]} ({role})") for role, view in shown.items()]
    findings.metrics = {
        "relative_error": float(np.mean([scores[view].error for view in used])),
        "uncovered": float(np.mean([scores[view].uncovered for view in used])),
        "fitted_psnr_object": float(np.mean([scores[view].psnr for view in used])),
        "fitted_ssim_object": _object_scores(findings.comparisons)[1],
    }
    if held:
        flash = [view.flash for view in result.notes.views]
        aligned = align(problem.model, capture, photographs, silhouettes, held, settings, flash, problem)
        whole = (_compare(aligned, view, "", whole=True) for view in range(len(held)))
        findings.metrics["holdout_psnr_object"], findings.metrics["holdout_ssim_object"] = _object_scores(whole)
        findings.comparisons.append(_compare(aligned, 0, f"{capture.views[held[0]].name} (held out)"))
    renderer = Renderer(result.shape(resolution=TURNTABLE_CELLS, material_resolution=TURNTABLE_CELLS), result.up)
    ring = turntable(result.centre, result.radius, result.up, TURNTABLE_FRAMES, TURNTABLE_SIDE)
    findings.turntable = [renderer.relit(camera, "studio", False, 9) for camera in ring]
    return findings


@torch.no_grad()
def _compare(stage: SurfaceStage, view: int, name: str, whole: bool = False) -> Comparison:
    """The square round the object. `whole` takes every pixel through the filter, and no layers."""
    scene, problem = stage.scene, stage.problem
    projection, size = problem.rig.projections()[view], problem.pixels.size[:, view, None]
    image = projection[:, :3] @ scene.shape.unit_vertices[:, ::16] + projection[:, 3:]
    low, high = torch.minimum(((image[:2] / image[2] + 1) * size / 2).clamp(min=0), size).aminmax(dim=1)
    span = int((high - low).max()) + 16
    across = -(-span // MAX_TILE) if whole else 1
    if whole:
        side = -(-span // (across * SIDE_STEP)) * SIDE_STEP
        tiling = Tiling.filtered(side, stage.options.pixel_filter, scene.memory, size.device)
    else:
        tiling = Tiling(SHOWN_SIDE, stride=-(-span // SHOWN_SIDE))
    renderer = stage.new_renderer(aovs="" if whole else "normal,diffuse,roughness,metallic")
    first = ((low + high) // 2).long() - (across - 1) * tiling.pixels // 2

    def tile(row: int, column: int) -> np.ndarray:
        centre = first + tiling.pixels * first.new_tensor([column, row])
        batch = scene.render_detached(renderer, tiling, size.new_tensor([view]), centre[:, None])
        valid, silhouette = mi.Float(batch.targets.valid), batch.targets.silhouette
        rows = [*(batch.targets.colour * valid), *(batch.colour * valid), batch.opacity * valid, silhouette]
        return to_torch(rows + batch.aovs).T.view(tiling.pixels, tiling.pixels, -1).cpu().numpy()

    planes = np.vstack([np.hstack([tile(row, column) for column in range(across)]) for row in range(across)])
    margin = max(tiling.pixels - span // tiling.stride, 0) // 2 * (not whole)
    planes = planes[margin : len(planes) - margin, margin : len(planes) - margin]
    photograph, render, opacity, certain, normal, diffuse, alpha, metallic = np.split(
        planes, [3, 6, 7, 8, 11, 14, 15], -1
    )
    if not whole:
        normal = normal @ problem.rig.cameras[view].camera_to_world[:3, :3] * (1, -1, -1)
    return Comparison(
        name,
        to_srgb(photograph),
        to_srgb(render),
        opacity[..., 0] > 0.5,
        certain[..., 0] > 0.5,
        normal,
        diffuse,
        alpha,
        metallic,
    )


def _object_scores(comparisons: Iterable[Comparison]) -> tuple[float, float]:
    """Means over the views in which the object shows; zeros if it shows in none."""
    scores = [
        (psnr(c.photograph, c.render, c.on_object), ssim(c.photograph, c.render, c.on_object))
        for c in comparisons
        if c.on_object.any()
    ]
    means = np.mean(scores or [(0, 0)], 0)
    return float(means[0]), float(means[1])
