"""Probes: points at which the regularisers evaluate the SDF, besides the rendered samples."""

from __future__ import annotations

from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor

from iron_mi.kernels.fields import length
from iron_mi.kernels.memory import packet
from iron_mi.training.scene.scene import TrainingScene

NEAR, ANYWHERE, ON_SURFACE, IN_FREE_SPACE, IN_THIN_PART = range(5)
"""A probe's role. Those near the surface come in pairs."""
POINTS_PER_PROBE = 8
PROBE_WORTH = 8192.0
"""Where rendered samples are regularised too, a probe weighs as much as one of this many."""


class Probes(NamedTuple):
    """An idle one has a negative role."""

    point: mi.Point3f
    role: mi.Float
    distance: mi.Float
    slope: mi.Float
    normal: mi.Normal3f


def pick(points: Tensor, count: int) -> Tensor:
    return points[:, torch.randint(points.shape[1], (count,), device=points.device)]


def share_of(points: Tensor, most: int) -> int:
    """How many probes of a step go to known points. A few, which may be false, must not get the weight of many."""
    return min(most, -(-points.shape[1] // POINTS_PER_PROBE))


def paired(points: Tensor, spread: float) -> Tensor:
    """Each of 3×N points, followed by a partner at a normally distributed offset."""
    return torch.stack([points, points + spread * torch.randn_like(points)], 2).flatten(1)


class ProbeBuffer:
    def __init__(self, scene: TrainingScene, count: int) -> None:
        self._bridge = scene.shape.bridge
        self._rows = scene.memory.share(torch.zeros(count, 4, device=scene.problem.model.device))

    def deal(self, groups: dict[int, Tensor], steps: int) -> Tensor:
        """From 3×N points of each role to 4×M probes for each of some steps, filled up with idle ones."""
        pad = torch.nn.functional.pad
        probes = torch.cat(
            [pad(group, (0, 0, 0, 1), value=role).view(4, steps, -1) for role, group in groups.items()], 2
        )
        return pad(probes.transpose(0, 1), (0, len(self._rows.tensor) - probes.shape[2]), value=-1)

    def set(self, probes: Tensor) -> None:
        self._rows.tensor.copy_(probes.T)

    def evaluate(self) -> Probes:
        *coordinates, role = packet(self._rows.values, dr.arange(mi.UInt32, len(self._rows.tensor)), 4)
        point = mi.Point3f(*coordinates)
        distance, gradient = self._bridge.fields.local(point, role >= 0)
        return Probes(point, role, distance, length(gradient), mi.Normal3f(gradient / length(gradient)))
