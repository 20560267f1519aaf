"""What other programs' materials need to look like `roughplastic`."""

from __future__ import annotations

import mitsuba as mi
import numpy as np

from iron_mi.plugins.plastic import Plastic

USUAL_COSINE = 0.8


def base_colour_factor(alpha: np.ndarray) -> float:
    """The share of the diffuse albedo that gets out of a coat of typical roughness. glTF's coat takes almost none."""
    cosine = mi.Float(USUAL_COSINE)
    base, _ = Plastic().lobes(cosine, cosine, cosine, mi.Float(1), mi.Float(float(alpha.mean())))
    return min(base[0] * np.pi / USUAL_COSINE, 1.0)
