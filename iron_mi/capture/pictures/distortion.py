"""Where a lens puts each ray. In NumPy, so that given cameras need no pycolmap; the tests compare the two."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from iron_mi.capture.colmap.camera_models import named_parameters
from iron_mi.capture.model import Lens

__all__ = ["distort"]

_BROWN = "k1", "k2", "k3", "k4", "p1", "p2", "p3", "p4", "skew"


@np.errstate(all="ignore")
def distort(lens: Lens, rays: np.ndarray) -> np.ndarray:
    """From N×2 points on the plane z = 1 to the photograph, for a focal length of 1. NaN where undefined.

    A model is a projection followed by Brown's polynomials, with zero for each term that it lacks.
    """
    brown = lens.model.startswith("BROWN")
    stated = dict(zip(_BROWN, lens.params, strict=True)) if brown else named_parameters(lens.model, lens.params)
    terms = defaultdict(float, stated)

    def series(r2: np.ndarray, *names: str) -> np.ndarray:
        """1 + a r² + b r⁴ + …"""
        return np.polyval([*(terms[name] for name in reversed(names)), 1], r2)

    points = rays * _projection(lens.model, terms, np.maximum(np.hypot(*rays.T), 1e-12))[:, None]
    # Fisheye624 applies its radial terms before the others, instead of beside them.
    x, y = points.T * series((points**2).sum(1), "t1", "t2", "t3", "t4", "t5", "t6")
    r2, p1, p2 = x * x + y * y, terms["p1"], terms["p2"]
    radial, growth = series(r2, "k1", "k2", "k3", "k4") / series(r2, "d1", "d2", "d3"), series(r2, "p3", "p4")
    u = x * radial + (2 * p1 * x * y + p2 * (r2 + 2 * x * x)) * growth + series(r2, "sx1", "sx2") - 1
    v = y * radial + (2 * p2 * x * y + p1 * (r2 + 2 * y * y)) * growth + series(r2, "sy1", "sy2") - 1
    return np.column_stack([u + terms["skew"] * v, v])


def _projection(model: str, terms: dict[str, float], r: np.ndarray) -> np.ndarray:
    """The radius at which a ray lands, over the radius `r` at which a pinhole would put it."""
    if model.endswith("FISHEYE"):  # equidistant
        return np.arctan(r) / r
    if omega := terms["omega"]:  # Devernay and Faugeras's field-of-view model
        return np.arctan(2 * r * np.tan(omega / 2)) / (omega * r)
    if alpha := terms["alpha"]:  # the enhanced unified model
        depth = alpha * np.sqrt(terms["beta"] * r * r + 1) + 1 - alpha
        return np.where(depth > 0, 1 / depth, np.nan)
    return 2 / (1 + np.sqrt(1 - 4 * terms["division"] * r * r))  # Fitzgibbon's division model; 1 for a pinhole
