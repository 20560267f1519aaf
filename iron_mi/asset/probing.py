"""What baking asks of a surface, and a model's answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from iron_mi.fields.lattice import in_chunks
from iron_mi.fields.model import Model, Surface
from iron_mi.fields.sdf import length

NEAR = 1e-3
"""In radii of the bounds, an eighth of the default SDF's finest cell. From here one Newton step is enough."""


class SurfaceSamples(NamedTuple):
    """Linear values at N points: N×3 up to `diffuse`, and N after it."""

    position: np.ndarray
    normal: np.ndarray
    shading_normal: np.ndarray
    diffuse: np.ndarray
    specular: np.ndarray
    alpha: np.ndarray
    metallic: np.ndarray
    matte: np.ndarray


Probe = Callable[[np.ndarray], SurfaceSamples]
"""Moves N×3 points onto the true surface and says what is there."""


def probe_model(model: Model, points: np.ndarray) -> SurfaceSamples:
    """A `Probe` in the input's frame, once `model` is bound."""

    def rows(found: Surface) -> Tensor:
        made_of = found.materials
        brdf = made_of.specular, made_of.alpha, made_of.metallic, made_of.matte
        return torch.cat([found.position, found.normal, found.shading_normal, made_of.diffuse, *brdf])

    def probe(start: Tensor) -> Tensor:
        found = rows(model.surface(start, steps=0))
        if len(far := (length(found[:3] - start) > NEAR).nonzero()[:, 0]):
            found[:, far] = rows(model.surface(found[:3, far]))
        return found

    unit = np.ascontiguousarray((points - model.centre).T / model.radius, np.float32)
    found = in_chunks(probe, torch.from_numpy(unit).to(model.device)).cpu().numpy()
    position, normal, shading_normal, diffuse = (part.T for part in np.split(found[:12], 4))
    return SurfaceSamples(position * model.radius + model.centre, normal, shading_normal, diffuse, *found[12:])
