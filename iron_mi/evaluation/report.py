"""report.html: one file that shows how a fit went."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, StrictUndefined

from iron_mi.evaluation.verdict import Verdict
from iron_mi.pictures import encode_picture, to_srgb

ERROR_GAIN = 5
LABELS = {
    "relative_error": "Mean error, relative to brightness",
    "uncovered": "Share of the object's pixels left uncovered",
    "fitted_psnr_object": "PSNR on the object, fitted views (dB)",
    "fitted_ssim_object": "SSIM on the object, the views above",
    "holdout_psnr_object": "PSNR on the object, held-out views (dB)",
    "holdout_ssim_object": "SSIM on the object, held-out views",
    "flash_psnr": "PSNR, test views (dB)",
    "flash_ssim": "SSIM, test views",
    "flash_lpips": "LPIPS, test views",
    "chamfer": "Chamfer distance",
    "euler": "Euler number",
    "true_euler": "True Euler number",
    "flash_share": "The flash's share of the light",
    "flash_offset": "Flash offset (right, down, ahead)",
    "steps": "Steps in each stage",
}


class Comparison(NamedTuple):
    name: str
    photograph: np.ndarray
    """sRGB, as is `render`."""
    render: np.ndarray
    on_object: np.ndarray
    in_silhouette: np.ndarray
    normal: np.ndarray
    diffuse: np.ndarray
    alpha: np.ndarray
    metallic: np.ndarray


class ViewScore(NamedTuple):
    name: str
    error: float
    """Relative to the brightness."""
    psnr: float
    uncovered: float
    left_out: bool


def _data_uri(content: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _picture(display: np.ndarray) -> str:
    return _data_uri(
        encode_picture(np.broadcast_to(display, (*display.shape[:2], 3)), ".jpg", quality=90), "image/jpeg"
    )


def _panels(view: Comparison) -> list[dict[str, str]]:
    """Rows of pictures by caption."""
    inside = view.on_object[..., None]
    render = view.render * inside  # the learned surroundings would hide what the shape lacks
    compared = {
        "Photograph": view.photograph,
        "Render": render,
        f"Error × {ERROR_GAIN}": np.abs(render - view.photograph)
        * ERROR_GAIN
        * (inside | view.in_silhouette[..., None]),
    }
    layers = {
        "Normals": (view.normal / 2 + 0.5) * inside,
        "Colour": to_srgb(view.diffuse),
        "Roughness (√α, as in glTF)": np.sqrt(view.alpha.clip(0)),
        "Metallic": view.metallic,
    }
    return [{caption: _picture(panel) for caption, panel in row.items()} for row in (compared, layers)]


def _curve(losses: Sequence[float]) -> dict[str, Any]:
    logs = np.log(np.maximum(losses, 1e-12))
    heights = 95 - 90 * (logs - logs.min()) / max(np.ptp(logs), 1e-9)
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(np.linspace(0, 300, len(logs)), heights, strict=True))
    return {"points": points, "first": _text(losses[0]), "last": _text(losses[-1])}


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _prose(message: str) -> list[str]:
    """Text and code by turns. A message sets off its commands with backticks, for the terminal."""
    return re.split("`([^`]+)`", message)


def _rows(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _rows(value, f"{prefix}{key}.")
        else:
            yield prefix + key, _text(value)


def render_report(
    *, title: str, verdict: Verdict, warnings: Sequence[str], unseen: dict[str, float], metrics: dict[str, Any],
    scores: Sequence[ViewScore], comparisons: Sequence[Comparison],
    turntable: Sequence[np.ndarray], cameras: str, losses: Sequence[Sequence[float]], settings: dict[str, Any],
    silhouettes: bytes | None, origin: str, has_masks: bool, light: str,
) -> str:  # fmt: skip
    source = files("iron_mi.evaluation").joinpath("report.html.jinja").read_text("utf-8")
    stages = zip(("Stage 1: volume rendering", "Stage 2: surface rendering"), losses, strict=True)
    return (
        Environment(autoescape=True, undefined=StrictUndefined)
        .from_string(source)
        .render(
            title=title,
            verdict=verdict,
            sentence=_prose(verdict.sentence),
            warnings=[*map(_prose, warnings)],
            unseen=unseen,
            light=light,
            scores=sorted(scores, key=lambda score: -score.error),
            metrics=[(LABELS.get(key, key.replace("_", " ").capitalize()), text) for key, text in _rows(metrics)],
            views=[(view.name, _panels(view)) for view in comparisons],
            turntable=[_picture(to_srgb(frame)) for frame in turntable],
            silhouettes=silhouettes and _data_uri(silhouettes, "image/jpeg"),
            origin=origin,
            has_masks=has_masks,
            cameras=_data_uri(cameras.encode(), "image/svg+xml"),
            curves={name: _curve(values) for name, values in stages if values},
            settings=list(_rows(settings)),
        )
    )
