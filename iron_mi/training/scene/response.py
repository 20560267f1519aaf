"""From the light that reaches the lens to the pixels that the camera records."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor
from torch.nn.functional import pad

from iron_mi.fields.lighting import FALLOFF_REACH, FALLOFF_STEPS, tone
from iron_mi.integrators.tiles import CAMERAS_AT_ONCE
from iron_mi.kernels.fields import spread
from iron_mi.kernels.memory import Leaf, Memory, packet
from iron_mi.training.data.pixels import Targets
from iron_mi.training.scene.problem import Problem

FIRST_CORNER, FIRST_GAIN = 8, 8 + FALLOFF_STEPS + 1
"""Where the fall-off and the views' gains start, after the tone curve."""


class Recorder:
    def __init__(self, problem: Problem, memory: Memory) -> None:
        lighting, rig = problem.model.lighting, problem.rig

        def optics() -> Tensor:
            gains = pad(rig.gains().T, (0, 1, 0, -len(rig.eye) % CAMERAS_AT_ONCE))
            return torch.cat([pad(lighting.response, (0, 5)), lighting.log_falloff(), gains.flatten()])

        self.problem, self.leaf = problem, Leaf(memory, optics)
        self._lenses = memory.share(rig.intrinsics.flatten(1)[:, [0, 4, 2, 5]].contiguous())

    def gain(self, view: mi.UInt32, pixel: mi.Point2i) -> mi.Color3f:
        """Exposure, white balance and fall-off."""
        values, (fx, fy, cx, cy) = self.leaf.array, packet(self._lenses.values, view, 4)
        tangent = dr.norm((mi.Point2f(pixel) + 0.5 - mi.Point2f(cx, cy)) / mi.Point2f(fx, fy))
        along = dr.minimum(tangent * (FALLOFF_STEPS / FALLOFF_REACH), FALLOFF_STEPS - 1e-3)
        corner = mi.UInt32(along)
        ends = (dr.gather(mi.Float, values, FIRST_CORNER + corner + i, mode=dr.ReduceMode.Expand) for i in range(2))
        red, green, blue, _ = packet(values, FIRST_GAIN // 4 + view, 4, mode=dr.ReduceMode.Expand)
        return mi.Color3f(red, green, blue) * dr.exp(dr.lerp(*ends, along - mi.Float(corner)))

    def record(
        self, light: mi.Color3f, covered: mi.Float, view: mi.UInt32, pixel: mi.Point2i, targets: Targets
    ) -> mi.Color3f:
        """`covered` is the share of the pixel in which the room does not show."""
        colour = tone(light * self.gain(view, pixel), spread(self.leaf.array, 0, targets.valid, dr.width(view)))
        return colour + (1 - covered) * self.problem.room.colour(
            view, targets.position, targets.valid & (covered < 0.999)
        )
