"""What a surface is made of, as functions of position.

The formulas take torch tensors or Dr.Jit arrays, so that fused kernels compute just what the modules do.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import drjit as dr
import torch
from torch import Tensor, nn

from iron_mi.fields.coat import HEAD_ON_REFLECTANCE, base_brightness
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.detail import Detail
from iron_mi.fields.grid import GridEncoding
from iron_mi.fields.mlp import DeepMLP, positional

USUAL_COSINE = 0.75
"""Between the normal and a flash, away from both the highlight and the silhouette."""
DARKEST_METAL = 0.25
"""In its brightest channel. Iron reflects half, and tarnish takes some of that."""
INITIAL_BRIGHTNESS = 0.27
ROUGHNESS_LOGIT = math.log(0.25 / 0.75)


class Materials(NamedTuple):
    """The parameters of `neural_roughplastic`, each 1×N unless it says otherwise."""

    diffuse: Tensor
    """3×N: the base's albedo, or a metal's colour."""
    specular: Tensor
    """A dielectric's highlight has the colour of the light."""
    alpha: Tensor
    """GGX."""
    metallic: Tensor
    matte: Tensor
    normal_map: Tensor
    """3×N: its part along the surface is added to the normal."""

    @classmethod
    def plastic(cls, diffuse: Tensor, specular: Tensor, alpha: Tensor) -> Materials:
        none = torch.zeros_like(alpha)
        return cls(diffuse, specular, alpha, none, none, torch.zeros_like(diffuse))


ROWS = [3, 1, 1, 1, 1, 3]
"""Of each part of `Materials`."""


def _library(value: Any) -> Any:
    return torch if isinstance(value, Tensor) else dr


def sigmoid(logit: Any) -> Any:
    return 0.5 + 0.5 * _library(logit).tanh(0.5 * logit)


def decode_colour(colour: Any) -> Any:
    """Grid features to an off-specular colour. It is cubic, so steps are about perceptual and can reach black."""
    root = 1 + colour / 3
    return INITIAL_BRIGHTNESS * (0.5 * (root + _library(colour).sqrt(root * root + 0.004))) ** 3


def encode_colour(off_specular: Tensor) -> Tensor:
    return 3 * (off_specular / INITIAL_BRIGHTNESS) ** (1 / 3) - 3


def roughness(logit: Any, least: float = 0.02) -> Any:
    """α from `least` to 1, and about 0.25 at zero."""
    return least + (1 - least) * sigmoid(logit + ROUGHNESS_LOGIT)


def facet_brightness(alpha: Any, unlit: Any = 0.0) -> Any:
    """π·f of a white metal at `USUAL_COSINE`: π·D·G / (4 cos²θ).

    Here and below, `unlit` is 1 for even light in place of the flash. A metal mirrors all of that at any roughness.
    """
    square, cos2 = alpha * alpha, USUAL_COSINE**2
    masking = USUAL_COSINE + _library(alpha).sqrt(cos2 + (1 - cos2) * square)
    return unlit + (1 - unlit) * (square / ((cos2 * square + 1 - cos2) * masking) ** 2)


def brightness(alpha: Any, metallic: Any, matte: Any, unlit: Any = 0.0) -> Any:
    """The off-specular colour, π·f at `USUAL_COSINE`, of an albedo of one."""
    return _library(alpha).lerp(base_brightness(alpha, matte), facet_brightness(alpha, unlit), metallic)


def specular_tail(specular: Any, alpha: Any, metallic: Any, unlit: Any = 0.0) -> Any:
    """What a dielectric's specular lobe adds to its off-specular colour."""
    return HEAD_ON_REFLECTANCE * specular * (1 - metallic) * facet_brightness(alpha, unlit)


def off_specular_of(material: Any, unlit: Any = 0.0) -> Any:
    """π·f under the flash, away from the highlight."""
    base = material.diffuse * brightness(material.alpha, material.metallic, material.matte, unlit)
    return base + specular_tail(material.specular, material.alpha, material.metallic, unlit)


def soft_excess(colour: Any, tail: Any) -> Any:
    """`colour` less `tail`, and nearly black where that alone is brighter."""
    beyond = colour - tail
    return 0.5 * (beyond + _library(colour).sqrt(beyond * beyond + 0.04 * tail * tail + 1e-12))


def albedo_of(off_specular: Any, specular: Any, alpha: Any, metallic: Any, matte: Any, unlit: Any = 0.0) -> Any:
    """The albedo that gives an off-specular colour."""
    tail = specular_tail(specular, alpha, metallic, unlit)
    return soft_excess(off_specular, tail) / brightness(alpha, metallic, matte, unlit)


class GridMaterials(nn.Module):
    """A grid over space holds the off-specular colour, and a grid over that colour (the palette) the BRDF parameters.

    Every photograph shows the off-specular colour, whatever the other parameters are. The albedo is derived from both,
    so roughness and metallic answer to highlights alone and cannot be used to reproduce texture. A glossy point shows
    its highlight in few views or none; the palette lets points of one colour share that evidence, and the
    spatial grid adds what differs between them.
    """

    unlit: Tensor
    """1 if the photographs had no flash. What they all show, and the grid holds, is then the colour in even light."""

    GRID_FEATURES = ("colour",) * 3 + ("roughness", "metallic") + ("normal_map",) * 3
    PALETTE_FEATURES = "roughness", "metallic", "matte", "specular"
    PALETTE_LEVELS = 1, 5, 16
    PAINTED_CELLS, LOCAL_CELLS = 48, 128
    LEAST_ALPHA = 0.015
    """Below the 0.02 that a fit should reach, since the curve only approaches it."""
    METALLIC_LOGIT, MATTE_LOGIT = -7.0, -1.5
    """At the start: a dielectric, nearly all coated."""
    GLOSSY_ALPHA = 0.2
    """Beyond it, a local specular albedo would only trade against the diffuse one, which core glTF cannot show."""
    BLACK = 0.003
    """Darker colours share one place in the palette, since their hue is noise."""

    def __init__(self, config: FieldConfig) -> None:
        super().__init__()
        self.metals = config.metals
        self.grid = GridEncoding(config.material_levels, len(self.GRID_FEATURES), 1, config.material_limits())
        self.palette = GridEncoding(self.PALETTE_LEVELS, 4, 1, [1 << 13] * len(self.PALETTE_LEVELS))
        self.log_specular = nn.Parameter(torch.tensor(0.0))
        self.register_buffer("unlit", torch.tensor(0.0))
        self.detail = Detail(*config.detail) if config.detail else None

    def forward(self, points: Tensor, normal: Tensor, feature: Tensor, view: Tensor | None = None) -> Materials:
        features = self.grid.summed(points)
        colour, local, normal_map = (features if self.detail is None else features + self.detail(points)).split(
            [3, 2, 3]
        )
        diffuse, *brdf = self.decode(
            colour, local, lambda place: self.palette.summed(torch.stack(place)), self.log_specular, self.unlit
        )
        return Materials._make([diffuse, *(part[None] for part in brdf), normal_map])

    def decode(
        self, colour: Any, local: Any, palette: Callable[[list[Any]], Any], log_specular: Any, unlit: Any
    ) -> list[Any]:
        """The parts of `Materials` but the normal map, from the grid's features and a look-up in the palette."""
        library = _library(colour)
        off_specular = decode_colour(colour)
        rough, metal, matte, specular = palette(self._place(library.detach(off_specular)))
        alpha, matte = roughness(rough + local[0], self.LEAST_ALPHA), sigmoid(matte + self.MATTE_LOGIT)
        metallic = sigmoid(metal + local[1] + self.METALLIC_LOGIT) * float(self.metals)
        gloss = library.exp(library.detach(alpha) / -self.GLOSSY_ALPHA)
        specular = library.exp(library.clip(specular * gloss + log_specular, -30, 5))
        return [albedo_of(off_specular, specular, alpha, metallic, matte, unlit), specular, alpha, metallic, matte]

    @torch.no_grad()
    def set_colours(self, points: Tensor, off_specular: Tensor) -> None:
        """Start afresh, with the coarse levels' colours from those of some points."""
        self.grid.table.zero_()
        self.grid.approach(points, encode_colour(off_specular), slice(0, 3), self.PAINTED_CELLS)

    @torch.no_grad()
    def set_brdf(self, points: Tensor, alpha: Tensor, metallic: Tensor, matte: Tensor) -> None:
        """Fit the BRDF parameters to those of some points: first the palette, then the spatial grid to the residual."""
        self.palette.table.zero_()
        self.grid.table[:, 3:5] = 0
        rough = self._roughness_logit(alpha)
        wanted = torch.stack([rough, -2 * self.METALLIC_LOGIT * metallic, matte.logit() - self.MATTE_LOGIT])
        place = torch.stack(self._place(decode_colour(self.grid.summed(points)[:3])))
        self.palette.approach(place, wanted, slice(0, 3), self.PALETTE_LEVELS[-1])
        self.grid.approach(points, (wanted - self.palette.summed(place)[:3])[:2], slice(3, 5), self.grid.resolutions[0])

    @torch.no_grad()
    def cover(self, points: Tensor, colours: Tensor, alpha: Tensor) -> None:
        """Make some points a dielectric, with levels so fine that what is not at the points stays as it is."""
        levels = self.grid.resolutions[-1], min(self.LOCAL_CELLS, self.grid.resolutions[-1])
        self.grid.approach(points, colours, slice(0, 3), *levels)
        shared = self.palette.summed(torch.stack(self._place(decode_colour(colours))))[:2]
        rough = self._roughness_logit(alpha)
        self.grid.approach(points, torch.stack([rough - shared[0], -shared[1].relu()]), slice(3, 5), *levels)

    def plain_metal(self, off_specular: Tensor, alpha: Tensor) -> Tensor:
        """The grid's features for 3×N colours and N roughnesses."""
        shared = self.palette.summed(torch.stack(self._place(off_specular)))[:2]
        local = torch.stack([self._roughness_logit(alpha), torch.full_like(alpha, -2 * self.METALLIC_LOGIT)]) - shared
        return torch.cat([encode_colour(off_specular), local, torch.zeros_like(off_specular)])

    def _roughness_logit(self, alpha: Tensor) -> Tensor:
        return ((alpha - self.LEAST_ALPHA) / (1 - self.LEAST_ALPHA)).logit() - ROUGHNESS_LOGIT

    def _place(self, off_specular: Any) -> list[Any]:
        """Lightness and two axes of hue, in [-1, 1]."""
        library = _library(off_specular)
        red, green, blue = library.log(off_specular + self.BLACK)
        lightness = 1 + (red + green + blue) / 3 * (2 / -math.log(self.BLACK))
        return [0.85 * lightness - 0.1, library.tanh(0.5 * (red - green)), library.tanh(0.5 * (blue - green))]


class PaperMaterials(nn.Module):
    """The appendix's three networks. Given `view`, the diffuse one is stage 1's radiance field."""

    def __init__(self, config: FieldConfig) -> None:
        super().__init__()
        width, depth = config.mlp_width, config.mlp_depth
        self.diffuse = DeepMLP(63 + 3 + 27 + width, 3, width, depth, depth // 2, torch.relu)
        self.specular = DeepMLP(39 + 3 + width, 1, width, depth // 2, None, torch.relu)
        self.roughness = DeepMLP(39 + 3 + width, 1, width, depth // 2, None, torch.relu)

    @torch.no_grad()
    def set_radiance(self, brightness: float) -> None:
        """Start stage 1 at the object's linear pixel value. A brighter sphere lowers its error fastest by vanishing."""
        self.diffuse.head.bias.fill_(brightness).logit_(eps=1e-3)

    def forward(self, points: Tensor, normal: Tensor, feature: Tensor, view: Tensor | None = None) -> Materials:
        direction = positional(normal if view is None else view, 4)
        diffuse = self.diffuse(torch.cat([positional(points, 10), normal, direction, feature])).sigmoid()
        if view is not None:
            return Materials.plastic(diffuse, torch.zeros_like(diffuse[:1]), torch.ones_like(diffuse[:1]))
        inputs = torch.cat([positional(points, 6), normal, feature])
        return Materials.plastic(diffuse, self.specular(inputs).clamp(max=3).exp(), roughness(self.roughness(inputs)))
