"""How well a fit matches each of its photographs, and which of them disagree with the rest."""

from __future__ import annotations

from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.pictures import srgb_curve
from iron_mi.plugins.crossing import to_torch
from iron_mi.training.data.tiling import Tiling
from iron_mi.training.randomness import seeded
from iron_mi.training.scene.scene import Studio
from iron_mi.training.tuning import schedule as tuning
from iron_mi.training.tuning.photographs import NOISE_FLOOR

SAMPLES_AT_ONCE = 1 << 16
NORMAL_MAD = 1.48
"""A normal distribution's standard deviation over its median absolute deviation."""


class Audit(NamedTuple):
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
        return self.gain < tuning.UNLIT * self.gain.median()

    def disagreeing(self) -> Tensor:
        middle = self.error.median()
        spread = NORMAL_MAD * (self.error - middle).abs().median()
        return self.unlit() | (
            self.error > middle + torch.maximum(tuning.DEVIATIONS * spread, middle).clamp(min=tuning.LEAST_EXCESS)
        )


@torch.no_grad()
def audit(studio: Studio, integrator: Any, tiling: Tiling, surface: Tensor, tiles_per_view: int) -> Audit:
    """Render tiles spread over every view. `surface` is 3×N points on or near the fit's surface."""
    problem = studio.problem
    errors, count = problem.errors, len(problem.pixels.views)
    cells = torch.maximum(problem.cells_showing(surface), problem.pixels.outlined_cells) + 1e-6
    shares = cells / cells.new_zeros(count).index_add_(0, errors.view, cells)[errors.view]
    with seeded(0):
        views, centres = errors.draw(count * tiles_per_view, shares)
    parts, batch = [], max(SAMPLES_AT_ONCE // tiling.samples**2, 1)
    for view, centre in zip(views.split(batch), centres.split(batch, 1), strict=True):
        shot = studio.shoot(integrator, tiling, view, centre)
        targets = shot.targets
        counted = targets.valid & ((shot.opacity > 0.5) | (targets.outline > 0.5))
        rows = to_torch(
            [dr.select(counted, mi.Float(shot.view), -1), *shot.colour, *targets.colour, shot.opacity, targets.outline]
        )
        parts.append(rows[:, rows[0] >= 0])
    rows = torch.cat(parts, 1)
    by_view = rows[1:].split(rows[0].long().bincount(minlength=count).tolist(), 1)
    floor = tuning.DARKEST * problem.brightness + NOISE_FLOOR * problem.noise
    return Audit(*torch.stack([_judge(part, floor) for part in by_view], 1))


def _brighter_part(colours: Tensor) -> Tensor:
    """A mean, since one quantile leaps between black and white where an object has both."""
    return colours.mean(0).quantile(torch.linspace(*tuning.BRIGHTER_PART, 64, device=colours.device)).mean()


def _relative_error(found: Tensor, wanted: Tensor, floor: float) -> Tensor:
    return ((found - wanted).abs().mean(0) / (torch.maximum(found, wanted).mean(0) + floor)).mean()


def _judge(rows: Tensor, floor: float) -> Tensor:
    if not rows.numel():
        return rows.new_tensor([0, 1, 0, 0])
    found, wanted, opacity, outline = rows.clamp(min=0).split([3, 3, 1, 1])
    # Of the brighter parts of each, wherever they lie: a wrong camera must not pass for a dark photograph.
    gain = (_brighter_part(wanted) / (_brighter_part(found) + 1e-9)).clamp(1e-3, 1e3)
    # A broad highlight can spoil the gain, which is only there to forgive.
    error = torch.minimum(_relative_error(found * gain, wanted, floor), _relative_error(found, wanted, floor))
    uncovered = (opacity < tuning.BARE) & (outline > tuning.FILLED)
    squared = (srgb_curve(found) - srgb_curve(wanted)).square().mean()
    return torch.stack([error, gain, uncovered.float().mean(), squared])
