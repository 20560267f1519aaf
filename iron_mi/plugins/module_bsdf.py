"""A `neural_roughplastic` whose materials come from a user's torch module, on any shape."""

from __future__ import annotations

from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import torch
from numpy.typing import ArrayLike

from iron_mi.backend import activate, torch_device
from iron_mi.errors import InputError
from iron_mi.fields.modules import MaterialModule, ModuleMaterials, checked_bounds, trial_points
from iron_mi.plugins.handles import holding
from iron_mi.plugins.live import IN_TORCH
from iron_mi.plugins.material_volume import Baked, MaterialVolume
from iron_mi.plugins.plastic import Material
from iron_mi.plugins.torch_fields import cross_fields
from iron_mi.plugins.watch import GradientWatch


def bsdf_dict(
    materials: MaterialModule, *, centre: ArrayLike = (0, 0, 0), radius: float = 1.0, **parameters: Any
) -> dict[str, Any]:
    """A `neural_roughplastic` for `mi.load_dict` that shares a torch module, so gradients land in its `.grad`.

    Args:
        materials: As in `from_modules`. It takes world-space points, unless `to_world` places it.
        centre, radius: For stock integrators the module is baked within the cube round this sphere.
        parameters: The plugin's.
    """
    activate()
    module = ModuleMaterials(materials, *checked_bounds(centre, radius)).to(torch_device())
    with torch.no_grad():
        module(trial_points(torch_device()))
    return {"type": "neural_roughplastic", "module_handle": holding(module), **parameters}


class ModuleSource:
    """The module itself wherever torch can run, and its baked copy inside symbolic loops and calls."""

    def __init__(self, module: ModuleMaterials, resolution: int) -> None:
        if not 8 <= resolution <= 512:
            raise InputError("neural_roughplastic", f"resolution is {resolution}", "Choose 8 to 512.")
        self.module, self.watch = module.to(torch_device()), GradientWatch()
        self.weights = self.watch.anchor()
        own = module.own
        self.baked = Baked(partial(MaterialVolume, module, own.centre, own.radius, resolution, torch_device()))
        self.centre, self.radius = own.centre.tolist(), own.radius
        IN_TORCH.add(self)

    def forget(self) -> None:
        dr.enable_grad(self.weights)
        self.baked.forget()

    def eval(self, p: mi.Point3f, active: Any) -> Material:
        if dr.flag(dr.JitFlag.SymbolicScope) or dr.flag(dr.JitFlag.FreezingScope):
            return self.baked.eval(p, active)[0]
        self.watch.has_crossed |= dr.grad_enabled(self.weights)
        # A ray that has missed has no point.
        unit = dr.select(dr.all(dr.isfinite(p)) & active, (p - mi.Point3f(self.centre)) / self.radius, 0)
        rows = cross_fields(lambda points: list(self.module(points)[:5]), list(unit), self.weights)
        return Material(mi.Color3f(*rows[:3]), mi.Color3f(rows[3]), *rows[4:])
