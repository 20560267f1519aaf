"""What a Poisson solve for heights over a mesh needs."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

SLIVER = 0.05
"""A face's least area, in mean areas. A smaller one would make the system singular."""


def face_gradients(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F×3×3 matrices from the heights at each face's corners to their gradient, and each face's share of the area."""
    a, b, c = vertices[faces].transpose(1, 0, 2)
    normal = np.cross(b - a, c - a)
    doubled = np.linalg.norm(normal, axis=1)
    normal /= doubled[:, None] + 1e-20
    doubled = np.maximum(doubled, SLIVER * doubled.mean())
    gradients = np.stack([np.cross(normal, edge) for edge in (c - b, a - c, b - a)], 2) / doubled[:, None, None]
    return gradients, doubled / doubled.sum()


def solve_symmetric(system: Any, right: np.ndarray) -> np.ndarray:
    """`system` is sparse and positive definite."""
    return splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve(right)
