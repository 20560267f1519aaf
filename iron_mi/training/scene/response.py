"""The camera response: from the radiance that reaches the lens to the pixels of a photograph."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor
from torch.nn.functional import pad

from iron_mi.fields.lighting import FALLOFF_REACH, FALLOFF_STEPS, Lighting, tone
from iron_mi.integrators.tiles import CAMERAS_AT_ONCE
from iron_mi.kernels.fields import spread
from iron_mi.kernels.memory import Leaf, Memory, packet
from iron_mi.training.scene.rig import Rig

USUAL_TONE = 0.25, -0.15, 0.0
"""The contrast that cameras add to a JPEG, as `Lighting.response`."""
FIRST_CORNER, FIRST_GAIN = 8, 8 + FALLOFF_STEPS + 1
"""Where the fall-off and the views' gains start in the leaf, after the tone curve."""
SHADOWS = -0.45
"""As `tone`'s u, about a stop below mid-grey. Cameras differ least in their contrast there."""
CONTRAST_PRIOR, SHAPE_PRIOR = 0.03, 0.001
INVERSION_STEPS = 3


def unusual_tone(response: Tensor) -> Tensor:
    """A cost. A free contrast would make up for what the BSDF lacks, but only the photographs tell the shoulder."""
    change = response - response.new_tensor(USUAL_TONE)
    contrast = change @ response.new_tensor([1, 2 * SHADOWS, 3 * SHADOWS**2])
    return CONTRAST_PRIOR * contrast.square() + SHAPE_PRIOR * change.square().sum()


class CameraResponse:
    def __init__(self, lighting: Lighting, rig: Rig, memory: Memory, toned: bool) -> None:
        def parameters() -> Tensor:
            gains = pad(rig.gains().T, (0, 1, 0, -len(rig.eye) % CAMERAS_AT_ONCE))
            return torch.cat([pad(lighting.response, (0, 5)), lighting.log_falloff(), gains.flatten()])

        self.leaf, self._toned = Leaf(memory, parameters), toned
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

    def radiance(self, colour: mi.Color3f, view: mi.UInt32, pixel: mi.Point2i) -> mi.Color3f:
        """The inverse of the whole response."""
        linear, curve = colour, spread(self.leaf.array, 0, mi.Bool(True), dr.width(view))
        for _ in range(INVERSION_STEPS * self._toned):
            linear = colour * (linear + 1e-9) / tone(linear + 1e-9, curve)
        return linear / self.gain(view, pixel)

    def __call__(self, radiance: mi.Color3f, view: mi.UInt32, pixel: mi.Point2i, active: mi.Bool) -> mi.Color3f:
        """The gain, and then the tone curve."""
        return tone(radiance * self.gain(view, pixel), spread(self.leaf.array, 0, active, dr.width(view)))
