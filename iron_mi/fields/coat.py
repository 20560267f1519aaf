"""How much light passes a dielectric's coat. The BSDF needs this too, and loads without torch."""

from __future__ import annotations

from typing import Any


def head_on_reflectance(eta: Any) -> Any:
    return ((eta - 1) / (eta + 1)) ** 2


IOR = 1.49
DEFAULT_ETA = IOR / 1.000277
"""`roughplastic`'s: polypropylene in air."""
HEAD_ON_REFLECTANCE: float = head_on_reflectance(DEFAULT_ETA)
BARE_SHARE = 1 - HEAD_ON_REFLECTANCE
"""Of the albedo, what a matte base returns: all that its highlight leaves."""


def base_brightness(alpha: Any, matte: Any) -> Any:
    """π·f of a white base at `materials.USUAL_COSINE`. The coated one's is a fit to `roughplastic`'s tables."""
    coated = 1 / (0.9526 + alpha * (1.6628 + 0.5593 * alpha))
    return coated + matte * (BARE_SHARE - coated)
