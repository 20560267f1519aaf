"""Robust regressions that split what the photographs show of some points into albedo and light.

log brightness = exposure + albedo + log light. The room's irradiance looks the same from everywhere, so it is the one
that leaves the albedos most alike. The rest of the light changes with the view.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.optim.adam import adam

from iron_mi.capture.geometry import spread_directions
from iron_mi.training.scene.observations import MIRROR_BLUR, Observations
from iron_mi.training.scene.outliers import DARKEST
from iron_mi.training.scene.problem import Problem
from iron_mi.training.scene.support import BRIGHT_QUANTILE

DIRECTIONS = 400
BOUNCED = 0.25
"""What a point receives from the object where that hides the room, beside the room's mean radiance."""
PARTNERS, HUE_WIDTH = 12, 0.15
"""Each point's albedo is compared with so many others, in so far as the logarithms of their hues agree this well."""
VIEW_WIDTH, ALBEDO_WIDTH = 0.1, 0.15
"""Of the Cauchy losses, in the logarithm: between a point's views, and between two albedos."""
LOBE_COST, TINT_COST = 2e-4, 1e-3
"""Of the squared weights and tints."""
STEPS, RATE = 120, 0.1
FRESNEL_DEGREES = 60
"""Of incidence. Beyond it, a coat mirrors more than twice what it does head-on."""
GLOSS_COST = 3
"""Of the squared difference between two partners' gloss."""


class Samples(NamedTuple):
    """N points, first of the object and then of its support, in V views."""

    points: Tensor
    normals: Tensor
    on_support: Tensor
    seen: Observations
    visible: Tensor
    """N×`DIRECTIONS`: where the object does not hide the room."""
    cells: Tensor
    """V×`DIRECTIONS`, or one row for all views: the cell of the map that lies in each direction."""


def transport(normals: Tensor, visible: Tensor) -> Tensor:
    """N×`DIRECTIONS`: the irradiance for a unit radiance from each direction."""
    cosines = (normals.new_tensor(spread_directions(DIRECTIONS)) @ normals).T.relu()
    open_ = cosines * visible
    return (open_ + BOUNCED * (cosines - open_).mean(1, keepdim=True)) * (4 * math.pi / DIRECTIONS)


def _pairs(seen: Observations, on_support: Tensor, epsilon: float) -> tuple[Tensor, Tensor]:
    """`PARTNERS`×N: other points of the object, or of the support, and how likely each is to be of the same paint."""
    colour = seen.radiance.nanmedian(1).values.clamp(min=epsilon).log()
    hue, on_object = colour - colour.mean(0), int((~on_support).sum())
    draw = torch.rand(PARTNERS, len(on_support), device=hue.device)
    partner = torch.where(on_support, on_object + draw * (len(on_support) - on_object), draw * on_object).long()
    partner = partner.clamp(max=len(on_support) - 1)
    return partner, ((hue[:, partner] - hue[:, None]).square().sum(0) / (-2 * HUE_WIDTH**2)).exp()


def _cauchy(error: Tensor, width: float) -> Tensor:
    return (error / width).square().log1p()


class Regression(ABC):
    logits: Tensor
    """Of the share of the light that changes with the view."""

    def __init__(self, problem: Problem, samples: Samples, observed: Tensor) -> None:
        """`observed` is C×V×N radiances, in colour or in grey."""
        assert problem.room_light is not None
        epsilon, seen = DARKEST * problem.evidence.brightness + problem.evidence.noise, samples.seen
        self.known, observed = (observed[0].isfinite() & ~seen.clipped.any(0)).float(), observed.nan_to_num().relu()
        self.brightness = observed.clamp(min=epsilon).log()  # added instead, it would pass for light in the shade
        self.reliable = (observed / (observed + epsilon)).square()
        self.transfer, self.on_object = transport(samples.normals, samples.visible) / math.pi, ~samples.on_support
        self.room, self.cells = problem.room_light, samples.cells
        self.partner, self.alike = _pairs(seen, samples.on_support, epsilon)
        self.weights, self.exposure = torch.zeros_like(self.room.change), observed.new_zeros(len(self.known), 1)
        self.tint = torch.zeros_like(self.room.tint[:, : len(observed)])

    def radiance(self) -> Tensor:
        """The room's, for each channel as `Samples.cells`."""
        return self.room.map_of(self.weights, self.tint).T[:, self.cells]

    def irradiance(self) -> Tensor:
        """The room's on the object, on average."""
        return self._usual(self.radiance() @ self.transfer.T) * math.pi

    def _usual(self, values: Tensor) -> Tensor:
        return values[..., self.on_object].mean()

    @abstractmethod
    def _light(self, radiance: Tensor, diffuse: Tensor) -> Tensor:
        """C×V×N, about one on average. `diffuse` is what a white, matte surface makes of the room's `radiance`."""

    def solve(self) -> None:
        unknowns = [part.requires_grad_() for part in (self.weights, self.tint, self.exposure, self.logits)]
        means, squares = ([torch.zeros_like(part) for part in unknowns] for _ in range(2))
        steps = [self.weights.new_zeros(()) for _ in unknowns]
        for step in range(STEPS):
            with torch.enable_grad():
                gradients = list(torch.autograd.grad(self._cost(), unknowns))
            adam(
                unknowns, gradients, means, squares, [], steps, fused=True, amsgrad=False, beta1=0.8, beta2=0.95,
                lr=RATE * (1.1 - step / STEPS), weight_decay=0.0, eps=1e-12, maximize=False,
            )  # fmt: skip

    def _albedos(self) -> tuple[Tensor, Tensor]:
        """Their logarithms: C×V×N, and the C×N means."""
        radiance = self.radiance()
        albedos = self.brightness - self.exposure - self._light(radiance, radiance @ self.transfer.T).log()
        return albedos, (albedos * self.known).sum(1) / self.known.sum(0).clamp(min=1e-6)

    def _cost(self) -> Tensor:
        (albedos, albedo), counted = self._albedos(), self.known * self.reliable
        between_views = (_cauchy(albedos - albedo[:, None], VIEW_WIDTH) * counted).sum() / counted.sum()
        between_points = self._over_partners(_cauchy(self._differences(albedo), ALBEDO_WIDTH))
        prior = LOBE_COST * self.weights.square().sum() + TINT_COST * self.tint.square().sum()
        return between_views + between_points + prior

    def _differences(self, values: Tensor) -> Tensor:
        """C×`PARTNERS`×N, of C×N."""
        return values[:, self.partner] - values[:, None]

    def _over_partners(self, costs: Tensor) -> Tensor:
        return (costs.mean(0) * self.alike).sum() / self.alike.sum()


class FlashRegression(Regression):
    """Matte points under the room and a flash, whose share differs between the views."""

    def __init__(self, problem: Problem, samples: Samples) -> None:
        super().__init__(problem, samples, samples.seen.radiance.mean(0, keepdim=True))
        flash = samples.seen.flash
        self.usual_flash = flash[:, self.on_object][self.known[:, self.on_object] > 0].mean()
        self.flash, self.logits = flash / self.usual_flash, torch.zeros_like(self.exposure)

    def _light(self, radiance: Tensor, diffuse: Tensor) -> Tensor:
        return torch.lerp(diffuse / self._usual(diffuse), self.flash, self.logits.sigmoid())

    def shares(self) -> Tensor:
        return self.logits.detach().sigmoid()[:, 0]


class GlossRegression(Regression):
    """Points under the room alone. A point's share, its *gloss*, is how much of what it reflects is mirrored."""

    def __init__(self, problem: Problem, samples: Samples) -> None:
        super().__init__(problem, samples, samples.seen.radiance)
        points, normals = samples.points, samples.normals
        directions = points.new_tensor(spread_directions(DIRECTIONS))
        to_eye = normalize(problem.rig.poses()[1][problem.trusted, :, None] - points, dim=1)
        mirrored = 2 * (to_eye * normals).sum(1, keepdim=True) * normals - to_eye
        self.direction = torch.stack([(view.T @ directions.T).argmax(1) for view in mirrored])
        self.is_open = samples.visible.T.gather(0, self.direction)
        self.blur = (directions @ directions.T / MIRROR_BLUR**2).softmax(1)
        self.known *= torch.where(samples.seen.degrees < FRESNEL_DEGREES, 1, 0.01)  # some points have no other views
        self.logits = torch.full_like(points, -1)

    def _light(self, radiance: Tensor, diffuse: Tensor) -> Tensor:
        direction = self.direction.expand(3, -1, -1)
        mirrored = (radiance @ self.blur.T).expand(-1, len(self.direction), -1).gather(2, direction)
        return torch.lerp(diffuse, mirrored, self.logits.sigmoid()[:, None] * self.is_open) / self._usual(diffuse)

    def _cost(self) -> Tensor:
        return super()._cost() + GLOSS_COST * self._over_partners(self._differences(self.logits.sigmoid()).square())

    def gloss(self) -> Tensor:
        """Of the object's points, in their brightest channels. A coat is glossy in the others."""
        brightest = (self.brightness * self.known).sum(1).argmax(0, keepdim=True)
        return self.logits.detach().sigmoid().gather(0, brightest)[0, self.on_object]

    def colours(self) -> tuple[Tensor, Tensor]:
        """As radiances in the object's mean light: of its points, and of the support's brighter parts or zero."""
        colours, seen = (self._albedos()[1] + self.exposure.mean()).exp(), self.known.any(0)
        colours = colours.where(seen, colours[:, seen].amax())  # what is always clipped
        support = colours.amax(0)[~self.on_object]
        return colours[:, self.on_object], support.quantile(BRIGHT_QUANTILE) if len(support) else support.sum()
