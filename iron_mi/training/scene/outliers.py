"""Outlier-view rejection: how well a fit matches each of its photographs, and which of them disagree with the rest."""

from __future__ import annotations

from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.pictures import srgb_curve
from iron_mi.plugins.crossing import to_torch
from iron_mi.training.data.pixels import NOISE_DEVIATIONS
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.randomness import seeded
from iron_mi.training.scene.observations import pixels_showing
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.scene import TileRenderer, TrainingScene

DARKEST = 0.02
"""Errors are relative to the pixel, but to no less than this share of the object's brightness."""
BRIGHTER_PART = 0.6, 0.97
"""The quantiles of a photograph that measure its exposure. Highlights lie above them."""
UNLIT = 1 / 8
"""A photograph this much darker than the fit expects, beside the others, had no flash."""
DEVIATIONS, MIN_EXCESS = 6, 0.12
"""How far above the median an outlier's error is, both in the others' spread and outright. It must also be
twice the median, which a view into an unfinished concavity does not reach."""
BARE, FILLED = 0.1, 0.9
"""A pixel is uncovered if its opacity is under the first and its silhouette over the second, which blur cannot do."""

SIGHTINGS, PATCH = 8, 3
"""For a point's error: how many views on average, and the side of the square that averages out noise in each."""
SAMPLES_AT_ONCE = 1 << 16
NORMAL_MAD = 1.48
"""A normal distribution's standard deviation over its median absolute deviation."""


class ViewErrors(NamedTuple):
    """One value for each view, over the pixels that the fit covers or that are certainly the object's."""

    error: Tensor
    """Mean |render − photograph| / the brighter of the two, after `gain` if that helps."""
    gain: Tensor
    """Photograph / render."""
    uncovered: Tensor
    """The share of those pixels that the fit leaves uncovered."""
    squared: Tensor
    """The mean squared error in sRGB, without `gain`."""

    def unlit(self) -> Tensor:
        return self.gain < UNLIT * self.gain.median()

    def outliers(self) -> Tensor:
        middle = self.error.median()
        spread = NORMAL_MAD * (self.error - middle).abs().median()
        return self.unlit() | (self.error > middle + torch.maximum(DEVIATIONS * spread, middle).clamp(min=MIN_EXCESS))


@torch.no_grad()
def view_errors(
    scene: TrainingScene, renderer: TileRenderer, tiling: Tiling, surface: Tensor, tiles_per_view: int
) -> ViewErrors:
    """Render tiles spread over every view. `surface` is 3×N points on or near the fit's surface."""
    problem = scene.problem
    errors, count = problem.errors, len(problem.pixels.views)
    cells = torch.maximum(problem.cells_showing(surface), problem.pixels.silhouette_cells) + 1e-6
    shares = cells / cells.new_zeros(count).index_add_(0, errors.view, cells)[errors.view]
    with seeded(0):
        views, centres = errors.draw(count * tiles_per_view, shares)
    parts, at_once = [], max(SAMPLES_AT_ONCE // tiling.samples**2, 1)
    for view, centre in zip(views.split(at_once), centres.split(at_once, 1), strict=True):
        batch = scene.render_detached(renderer, tiling, view, centre)
        targets = batch.targets
        counted = targets.valid & ((batch.opacity > 0.5) | (targets.silhouette > 0.5))
        rows = to_torch(
            [
                dr.select(counted, mi.Float(batch.view), -1),
                *batch.colour,
                *targets.colour,
                batch.opacity,
                targets.silhouette,
            ]
        )
        parts.append(rows[:, rows[0] >= 0])
    rows = torch.cat(parts, 1)
    by_view = rows[1:].split(rows[0].long().bincount(minlength=count).tolist(), 1)
    return ViewErrors(*torch.stack([_judge(part, _epsilon(problem)) for part in by_view], 1))


@torch.no_grad()
def point_errors(scene: TrainingScene, renderer: TileRenderer, points: Tensor, normals: Tensor) -> Tensor:
    """The mean relative error round each of 3×N points of the surface, in some views that show it; or NaN."""
    sightings = pixels_showing(scene, points, normals)
    with seeded(0):
        sightings = sightings[
            :, torch.randperm(sightings.shape[1], device=points.device)[: SIGHTINGS * points.shape[1]]
        ]
    tiling, errors, epsilon = Tiling(PATCH), [points.new_zeros(0)], _epsilon(scene.problem)
    for part in sightings.split(SAMPLES_AT_ONCE // PATCH**2, 1) if sightings.numel() else ():
        batch = scene.render_detached(renderer, tiling, part[1], part[2:])
        found, wanted = to_torch([*batch.colour, *batch.targets.colour]).view(2, 3, -1, PATCH**2).clamp(min=0).mean(3)
        errors.append(_relative_errors(found, wanted, epsilon))
    means = torch.full_like(points[0], torch.nan)
    return means.scatter_reduce(0, sightings[0], torch.cat(errors), "mean", include_self=False)


def _epsilon(problem: Problem) -> float:
    return DARKEST * problem.evidence.brightness + NOISE_DEVIATIONS * problem.evidence.noise


def _brighter_part(colours: Tensor) -> Tensor:
    """A mean, since one quantile leaps between black and white where an object has both."""
    return colours.mean(0).quantile(torch.linspace(*BRIGHTER_PART, 64, device=colours.device)).mean()


def _relative_errors(found: Tensor, wanted: Tensor, epsilon: float) -> Tensor:
    return (found - wanted).abs().mean(0) / (torch.maximum(found, wanted).mean(0) + epsilon)


def _judge(rows: Tensor, epsilon: float) -> Tensor:
    if not rows.numel():
        return rows.new_tensor([0, 1, 0, 0])
    found, wanted, opacity, silhouette = rows.clamp(min=0).split([3, 3, 1, 1])
    # Of the brighter parts of each, wherever they lie: a wrong camera must not pass for a dark photograph.
    gain = (_brighter_part(wanted) / (_brighter_part(found) + 1e-9)).clamp(1e-3, 1e3)
    # A broad highlight can spoil the gain, which may only lower the error.
    error = torch.minimum(*(_relative_errors(found * factor, wanted, epsilon).mean() for factor in (gain, 1)))
    uncovered = (opacity < BARE) & (silhouette > FILLED)
    squared = (srgb_curve(found) - srgb_curve(wanted)).square().mean()
    return torch.stack([error, gain, uncovered.float().mean(), squared])
