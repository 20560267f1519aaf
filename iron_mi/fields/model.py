"""Everything that a fit learns about an object."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from iron_mi.fields.config import FieldConfig
from iron_mi.fields.detail import Detail
from iron_mi.fields.lighting import Lighting
from iron_mi.fields.materials import GridMaterials, Materials, PaperMaterials, off_specular_of
from iron_mi.fields.materials_v1 import PlasticMaterials
from iron_mi.fields.sdf import SDF, GridSDF, Local, PaperSDF, length

MAX_STEP = 0.01
"""The furthest that one Newton step moves a point."""
MIN_COSINE = 0.08
"""A grazing hit slides along its ray without bound; this caps the derivative."""


class Surface(NamedTuple):
    position: Tensor
    normal: Tensor
    materials: Materials

    @property
    def shading_normal(self) -> Tensor:
        normal_map = self.materials.normal_map
        tilted = self.normal * (1 - (self.normal * normal_map).sum(0)) + normal_map
        return tilted / length(tilted)


def _fields_of(config: FieldConfig) -> tuple[SDF, nn.Module]:
    if config.kind != "grid":
        return PaperSDF(config), PaperMaterials(config)
    return GridSDF(config), (GridMaterials if config.materials == "general" else PlasticMaterials)(config)


class Model(nn.Module):
    """The fields live in the unit ball; `centre` and `radius` place that in the input's frame."""

    def __init__(
        self, config: FieldConfig | None = None, centre: ArrayLike = (0, 0, 0), radius: float = 1.0,
        fields: tuple[SDF, nn.Module] | None = None,
    ) -> None:  # fmt: skip
        """`fields` are an SDF and materials to use in place of those that `config` describes."""
        super().__init__()
        self.config = config = config or FieldConfig()
        self.sdf, self.materials = fields or _fields_of(config)
        self.lighting = Lighting()
        self.centre, self.radius = np.array(centre, float), float(radius)
        self.notes: dict[str, Any] = {}
        """JSON that the fit leaves for rendering and export."""

    @property
    def device(self) -> torch.device:
        return self.lighting.log_power.device

    @property
    def unit_to_frame(self) -> np.ndarray:
        matrix = np.diag([self.radius] * 3 + [1.0])
        matrix[:3, 3] = self.centre
        return matrix

    @property
    def detail(self) -> Detail | None:
        return self.materials.detail if isinstance(self.materials, GridMaterials) else None

    def set_detail(self, detail: Detail | None) -> None:
        assert isinstance(self.materials, GridMaterials)
        self.materials.detail = detail
        sizes = () if detail is None else (detail.cells, len(detail.blocks), len(detail.codes))
        self.config = replace(self.config, detail=sizes)

    def scalars(self) -> Tensor:
        """In rows of eight: the log of the albedo scale, the flash's intensity and offset, the log of the shared
        specular albedo, and `GridMaterials.unlit`; then the ambient coefficients."""
        lighting, pad, zero = self.lighting, nn.functional.pad, torch.zeros_like(self.lighting.log_power)
        first = [lighting.log_albedo_scale[None], lighting.intensity[None], lighting.flash_offset]
        first += [getattr(self.materials, name, zero)[None] for name in ("log_specular", "unlit")]
        return torch.cat(
            [pad(torch.cat(first), (0, 1)), pad((lighting.ambient * lighting.intensity).flatten(), (0, 5))]
        )

    def shade(self, points: Tensor, local: Local, view: Tensor | None = None) -> Surface:
        normal = local.gradient / length(local.gradient)
        return Surface(points, normal, self.scaled(self.materials(points, normal, local.feature, view)))

    def scaled(self, found: Materials) -> Materials:
        scale = self.lighting.log_albedo_scale.exp()
        return found._replace(diffuse=found.diffuse * scale, specular=found.specular * scale)

    def materials_at(self, points: Tensor) -> Materials:
        return self.shade(points, self.sdf.local(points)).materials

    def off_specular(self, points: Tensor) -> Tensor:
        """π·f at 3×N points under the flash, away from the highlight."""
        return off_specular_of(self.materials_at(points))

    def slide(self, points: Tensor, direction: Tensor | None = None) -> tuple[Tensor, Local]:
        """x − d·S(x) / (d·∇S): one Newton step onto the zero set, and its derivative in the weights.

        `direction` is a unit ray direction for an interior point (the paper's equation 4), or None to
        move along the normal, as an edge point does (equation 5).
        """
        fixed = points.detach()
        local = self.sdf.local(fixed)
        gradient = local.gradient.detach()
        slope = length(gradient)
        direction = -gradient / slope if direction is None else direction.detach()
        descent = torch.maximum(-(gradient * direction).sum(0), MIN_COSINE * slope).clamp(min=1e-2)
        distance = local.distance + (gradient * (points - fixed)).sum(0)
        return points + direction * (distance / descent).clamp(-MAX_STEP, MAX_STEP), local

    def surface(self, points: Tensor, direction: Tensor | None = None, steps: int = 1) -> Surface:
        """The zero set next to `points`, after `steps` plain Newton steps and a differentiable one."""
        for _ in range(steps):
            with torch.no_grad():
                step = self.slide(points, direction)[0] - points
            points = points + step
        points, local = self.slide(points, direction)
        return self.shade(points, self.sdf.local(points, local) if points.requires_grad else local)
