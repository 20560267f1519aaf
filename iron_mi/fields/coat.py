"""How much light passes a dielectric's coat. The BSDF needs this too, and loads without torch."""

from __future__ import annotations

from typing import Any

HEAD_ON_REFLECTANCE = 0.0387
"""Of the coat, whose index is 1.49."""
BARE_SHARE = 1 - HEAD_ON_REFLECTANCE
"""Of the albedo, what a matte base returns: all that its highlight leaves."""


def base_brightness(alpha: Any, matte: Any) -> Any:
    """π·f of a white base at `materials.USUAL_COSINE`. The coated one's is a fit to `roughplastic`'s tables."""
    coated = 1 / (0.9526 + alpha * (1.6628 + 0.5593 * alpha))
    return coated + matte * (BARE_SHARE - coated)
