"""Image losses, on gamma-encoded values. Each is an array whose sum is the loss."""

from __future__ import annotations

from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch

from iron_mi.integrators.film import gaussian
from iron_mi.kernels.filters import Filter
from iron_mi.kernels.memory import Memory
from iron_mi.training.data.pixels import Targets

USUAL_ERROR = 0.01
"""Of a good fit, once encoded."""
HUBER_DELTA = 0.04
"""Errors beyond this count linearly, since real photographs show things that the model lacks."""
CROSSTALK = 0.01
"""The share of a pixel's strongest channel that is added to the gamma curve's offset."""
SILHOUETTE_SLACK = 0.3
"""The error in opacity that blur explains."""
OUTSIDE_WEIGHT = 0.5
"""Covering the background costs this much beside missing the object, since a black part may pass for background."""

MID_GREY = 0.25
PLAIN_GAMMA = 2.2
SSIM_SIGMA, SSIM_C1, SSIM_C2 = 1.5, 0.01**2, 0.03**2
"""As Wang et al. define it."""


def mean_of(values: mi.Float) -> mi.Float:
    return values / dr.width(values)


def charbonnier(error: mi.Color3f, knee: float) -> mi.Color3f:
    return dr.sqrt(error * error + knee**2 + 1e-12) - knee


class Gamma(NamedTuple):
    """(x + offset)^(1/γ), continued linearly below zero. At mid-grey it is as steep as 2.2."""

    gamma: float
    offset: mi.Float

    @property
    def scale(self) -> float:
        return self.gamma / PLAIN_GAMMA * MID_GREY ** (1 / PLAIN_GAMMA - 1 / self.gamma)

    def offset_for(self, noise: float) -> float:
        """The offset, raised until `noise` at black is no more than a usual error."""
        return max(self.offset, (noise * self.scale / self.gamma / USUAL_ERROR) ** (1 / (1 - 1 / self.gamma)))

    def beside(self, colour: mi.Color3f) -> Gamma:
        """With the offset raised for pixels of a colour, or its weakest channel's chroma noise would dominate."""
        return (
            Gamma(self.gamma, self.offset + CROSSTALK * dr.maximum(dr.max(colour), 0))
            if self.gamma > PLAIN_GAMMA
            else self
        )

    def __call__(self, linear: mi.Color3f) -> mi.Color3f:
        power = 1 / self.gamma
        below = dr.select(linear < 0, linear, 0) * power * dr.power(self.offset, power - 1)
        return self.scale * (dr.power(dr.select(linear < 0, 0, linear) + self.offset, power) + below)


def _halving(side: int, deviation: float, memory: Memory, device: torch.device) -> Filter:
    position = torch.arange(side, device=device)
    weights = gaussian(deviation)(position - (position[::2, None] + 0.5))
    return Filter(weights / weights.sum(1, keepdim=True), memory)


class TileLosses:
    def __init__(self, side: int, levels: int, memory: Memory, device: torch.device) -> None:
        self.halvings = [_halving(-(-side >> level), 1.0, memory, device) for level in range(levels - 1)]
        self.window = _halving(side, SSIM_SIGMA, memory, device)

    def pyramid(self, difference: mi.Color3f) -> list[mi.Float]:
        """The mean squared difference at each level of a Gaussian pyramid."""
        size = dr.abs(difference)
        terms = [dr.select(size < HUBER_DELTA, size * size, HUBER_DELTA * (2 * size - HUBER_DELTA))]
        for halve in self.halvings:
            difference = mi.Color3f(*halve(list(difference)))
            terms.append(difference * difference)
        return [mean_of(dr.mean(term, axis=0)) for term in terms]

    def dissimilarity(self, a: mi.Color3f, b: mi.Color3f) -> mi.Float:
        """1 − SSIM with a Gaussian window, at every second pixel."""
        planes = self.window([*a, *b, *(a * a + b * b), *(a * b)])
        mean_a, mean_b, squares, product = (mi.Color3f(*planes[i : i + 3]) for i in range(0, 12, 3))
        means, mean_squares = mean_a * mean_b, mean_a * mean_a + mean_b * mean_b
        luminance = (2 * means + SSIM_C1) / (mean_squares + SSIM_C1)
        structure = (2 * (product - means) + SSIM_C2) / (squares - mean_squares + SSIM_C2)
        return mean_of(1 - dr.mean(luminance * structure, axis=0))


def silhouette_error(opacity: mi.Float, targets: Targets) -> mi.Float:
    """By how much the opacity falls short of a silhouette or covers the background, beyond what blur explains."""
    covering = dr.select(targets.outside, OUTSIDE_WEIGHT * dr.maximum(opacity - SILHOUETTE_SLACK, 0), 0)
    return dr.maximum(targets.silhouette - SILHOUETTE_SLACK - opacity, 0) + covering
