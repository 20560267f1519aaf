"""A user's own torch modules as fields. They take N×3 points in their own frame, and what they return is checked."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from iron_mi.errors import InputError
from iron_mi.fields.config import FieldConfig
from iron_mi.fields.materials import Materials
from iron_mi.fields.model import Model
from iron_mi.fields.sdf import SDF, Local

DistanceModule = Callable[[Tensor], Tensor]
MaterialModule = Callable[[Tensor], Tensor | Mapping[str, Tensor | float]]

OUTPUTS = {
    "diffuse_reflectance": (3, 0.5, 0.0, 1.0),
    "specular_reflectance": (1, 1.0, 0.0, 4.0),
    "alpha": (1, 0.1, 0.001, 1.0),
    "metallic": (1, 0.0, 0.0, 1.0),
    "matte": (1, 0.0, 0.0, 1.0),
}
"""The channels, default, least and most of each, in the order of `Materials`."""
VOXELS = 256
"""Cells across the bounds when the materials are baked for stock integrators."""
TRIAL_POINTS = 7
"""Neither one nor three, which would hide a wrong shape."""


class _Adapter(nn.Module):
    """Calls a module on 3×N points of the unit ball."""

    def __init__(self, role: str, module: Any, centre: np.ndarray, radius: float) -> None:
        super().__init__()
        if not callable(module) or isinstance(module, type):
            raise InputError(role, f"it is {module!r:.40}", "Give an instance of torch.nn.Module, or a function.")
        if (dtype := torch.get_default_dtype()) != torch.float32:
            remedy = "Leave that at float32, and convert your module with its `to` method."
            raise InputError(role, f"torch's default dtype is {dtype}", remedy)
        self.module, self.centre, self.radius = module, centre, radius
        self.name = f"{role} ({getattr(module, '__name__', type(module).__name__)})"

    def placed(self, points: Tensor) -> Tensor:
        """N×3, in the module's frame and precision."""
        tensors = chain(self.parameters(), self.buffers())
        dtype = next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), torch.float32)
        points = points.T.to(dtype).contiguous()
        return points * self.radius + points.new_tensor(self.centre)

    def forward(self, points: Tensor) -> Any:
        return self.module(self.placed(points))

    def rows(self, what: str, values: Any, points: Tensor, channels: int) -> Tensor:
        """One or `channels` values for each point, as float32 rows."""
        count = points.shape[1]
        wanted = f"Return a tensor of shape {'(N,) or (N, 1)' if channels == 1 else '(N, 3)'} for N×3 points."
        if not isinstance(values, Tensor):
            raise InputError(self.name, f"it returned a {type(values).__name__} as {what}", wanted)
        if values.shape not in ((count,), (count, 1), (count, channels)):
            raise InputError(self.name, f"it returned {what} of shape {tuple(values.shape)} for {count} points", wanted)
        rows = (values[None] if values.ndim == 1 else values.T).to(points)
        self.require_finite(what, rows, points)
        return rows.expand(channels, -1)

    def require_finite(self, what: str, rows: Tensor, points: Tensor) -> None:
        if math.isfinite(rows.detach().sum()):
            return
        if (wrong := ~rows.isfinite().all(0) & points.isfinite().all(0)).any():
            place = ", ".join(f"{x:.4g}" for x in self.placed(points[:, wrong])[0].tolist())
            remedy = "Keep it finite in the cube round the bounds. If training has diverged, lower the learning rate."
            raise InputError(self.name, f"it has NaN or infinite {what} at ({place})", remedy)


class ModuleSDF(SDF):
    def __init__(self, module: DistanceModule, centre: np.ndarray, radius: float) -> None:
        super().__init__()
        self.own = _Adapter("sdf", module, centre, radius)

    def _distance(self, points: Tensor) -> Tensor:
        return self.own.rows("distances", self.own(points), points, 1)[0] / self.own.radius

    def _local(self, points: Tensor, same_place: Local | None) -> Local:
        differentiable, gradient = torch.is_grad_enabled(), None
        with torch.inference_mode(False), torch.enable_grad():
            inputs = points if differentiable and points.requires_grad else points.detach().clone().requires_grad_()
            distance = self._distance(inputs)
            if distance.requires_grad:
                (gradient,) = torch.autograd.grad(
                    distance.sum(), inputs, create_graph=differentiable, allow_unused=True
                )
        if gradient is None:
            cause = "its distances have no gradient in the points, so the surface has no normals"
            raise InputError(self.own.name, cause, "Compute them in torch, without detaching the points.")
        self.own.require_finite("gradients", gradient, points)
        return Local(distance if differentiable else distance.detach(), gradient, gradient[:0])


class ModuleMaterials(nn.Module):
    def __init__(self, module: MaterialModule, centre: np.ndarray, radius: float) -> None:
        super().__init__()
        self.own = _Adapter("materials", module, centre, radius)

    def forward(self, points: Tensor, *_: Tensor | None) -> Materials:
        found = self.own(points)
        found = found if isinstance(found, Mapping) else {"diffuse_reflectance": found}
        if unknown := [name for name in found if name not in OUTPUTS]:
            raise InputError(self.own.name, f"it returned {unknown[0]!r}", f"Choose from {', '.join(OUTPUTS)}.")
        parts = []
        for name, (channels, default, least, most) in OUTPUTS.items():
            values = found.get(name, default)
            values = points.new_tensor(values) if isinstance(values, int | float) else values
            if isinstance(values, Tensor) and values.shape in ((), (1,), (channels,)):  # the same everywhere
                values = values.expand(points.shape[1], channels)
            parts.append(self.own.rows(name, values, points, channels).clamp(least, most))
        return Materials._make([*parts, torch.zeros_like(points)])


def _default_materials(points: Tensor) -> dict[str, Tensor]:
    return {}


def checked_bounds(centre: ArrayLike, radius: float) -> tuple[np.ndarray, float]:
    try:
        middle, size = np.array(centre, float).reshape(3), float(radius)
        if np.isfinite(middle).all() and 0 < size < math.inf:
            return middle, size
    except (TypeError, ValueError):
        pass
    cause = f"the centre {centre!r:.40} and radius {radius!r:.20} are not a sphere"
    raise InputError("bounds", cause, "Give three numbers and a positive one.")


def trial_points(device: torch.device) -> Tensor:
    """A first call with these shows most faults at once, and not from the depths of a render."""
    return 0.5 * torch.arange(3.0 * TRIAL_POINTS, device=device).sin().view(3, -1)


class ModuleModel(Model):
    def __init__(self, sdf: DistanceModule, materials: MaterialModule | None, centre: ArrayLike, radius: float) -> None:
        bounds = checked_bounds(centre, radius)
        materials = _default_materials if materials is None else materials
        fields = ModuleSDF(sdf, *bounds), ModuleMaterials(materials, *bounds)
        super().__init__(FieldConfig(material_levels=(VOXELS,)), *bounds, fields=fields)
        self.lighting.fill.table.requires_grad_(False).fill_(-1)  # no fill light, so both integrators shade alike

    def materials_at(self, points: Tensor) -> Materials:
        return self.scaled(self.materials(points))
