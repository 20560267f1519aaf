"""Arithmetic on N×3 arrays."""

from __future__ import annotations

import numpy as np


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(dot(vectors, vectors) + 1e-30)[:, None]


def spread(values: np.ndarray, faces: np.ndarray, count: int) -> np.ndarray:
    """Sum one row a face over each face's corners."""
    return np.column_stack([np.bincount(faces.ravel(), np.repeat(column, 3), count) for column in values.T])
