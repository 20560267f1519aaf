"""Find a patch of one picture in another, to a small fraction of a pixel.

SIFT's places slide over a surface as the view turns, and its tracks end after a few views. Aligning the pixels
themselves under an affine warp (inverse compositional Lucas-Kanade) has neither fault.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

__all__ = ["Templates", "align", "cut_templates", "spacing_of"]

_REACH = 6  # samples from a patch's middle to its edge
_STEPS = 7
_STIFFNESS = 0.02  # holds the warp to its first guess where the texture does not fix it

_y, _x = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1]
_OFFSETS = np.array([_x, _y], np.float32)[:, _x**2 + _y**2 <= _REACH**2 + 1]


class Templates(NamedTuple):
    values: np.ndarray
    """N×S, of zero mean and unit length."""
    solvers: np.ndarray
    """N×6×S: from a difference in values to the 2×3 change of warp that explains it."""

    def take(self, which: np.ndarray) -> Templates:
        return Templates(self.values[which], self.solvers[which])

    def looseness(self) -> np.ndarray:
        """In samples, the most that each slides for a unit difference in values. It is large along an edge."""
        return np.linalg.norm(self.solvers[:, 2::3], 2, axis=(1, 2))


def spacing_of(places: np.ndarray) -> np.ndarray:
    """N×1×1: the pixels between the samples of the patch at each of the features' `places`."""
    return np.clip(places[:, 2] / 2, 1, 2.5)[:, None, None]


def cut_templates(picture: np.ndarray, warps: np.ndarray) -> Templates:
    """`warps`, N×2×3, take a patch's own coordinates to pixels."""
    values, length = _normalised(_sample(picture, warps))
    slopes = [(_sample(picture, warps, step) - _sample(picture, warps, -step)) / length for step in np.eye(2) / 2]
    terms = np.vstack([_OFFSETS / _REACH, np.ones_like(_OFFSETS[0])])
    jacobian = np.stack([slope * term for slope in slopes for term in terms], 1)
    # Brightness and contrast are free.
    jacobian -= jacobian.mean(2, keepdims=True)
    jacobian -= (jacobian @ values[..., None]) * values[:, None]
    normal = (jacobian @ jacobian.mT).astype(float)
    damping = np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.diag([_STIFFNESS, _STIFFNESS, 1e-3] * 2) / 6
    solvers = np.linalg.inv(normal + damping + 1e-9 * np.eye(6)).astype(np.float32) @ jacobian
    return Templates(values, solvers * np.array([1 / _REACH, 1 / _REACH, 1] * 2, np.float32)[:, None])


def align(picture: np.ndarray, templates: Templates, warps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Improve `warps`. Returns them and each patch's correlation with its template."""
    warps = warps.copy()
    for _ in range(_STEPS):
        difference = _normalised(_sample(picture, warps))[0] - templates.values
        change = (templates.solvers @ difference[..., None]).reshape(-1, 2, 3)
        warps -= warps[..., :2] @ change.clip(-np.array([0.2, 0.2, 1]), [0.2, 0.2, 1])
    return warps, np.einsum("ns,ns->n", _normalised(_sample(picture, warps))[0], templates.values)


def _sample(picture: np.ndarray, warps: np.ndarray, shift: np.ndarray | None = None) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    offsets = _OFFSETS if shift is None else _OFFSETS + shift[:, None]
    x, y = np.moveaxis(warps[..., :2] @ offsets + (warps[..., 2:] - 0.5), 1, 0)
    return map_coordinates(picture, [y, x], np.float32, order=1, mode="nearest")


def _normalised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = values - values.mean(1, keepdims=True)
    length = np.linalg.norm(centred, axis=1, keepdims=True) + np.float32(1e-3)
    return centred / length, length
