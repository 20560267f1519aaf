"""The curves and primaries that a file names by code (ITU-T H.273) instead of embedding a profile."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

__all__ = ["ADOBE_RGB", "CURVES", "PRIMARIES", "SRGB", "UNSPECIFIED", "Codes", "to_srgb"]

UNSPECIFIED, SRGB = 2, 13
_RESERVED = 0, 3  # encoders write these for "unknown" too
_D65, _C = (0.3127, 0.3290), (0.310, 0.316)
PRIMARIES = {  # x and y of white, red, green and blue
    1: (*_D65, 0.64, 0.33, 0.30, 0.60, 0.15, 0.06),  # BT.709 and sRGB
    4: (*_C, 0.67, 0.33, 0.21, 0.71, 0.14, 0.08),  # NTSC of 1953
    5: (*_D65, 0.64, 0.33, 0.29, 0.60, 0.15, 0.06),  # PAL
    6: (*_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07),  # NTSC
    7: (*_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07),
    8: (*_C, 0.681, 0.319, 0.243, 0.692, 0.145, 0.049),  # film
    9: (*_D65, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046),  # BT.2020
    10: (1 / 3, 1 / 3, 1, 0, 0, 1, 0, 0),  # XYZ
    11: (0.314, 0.351, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),  # DCI-P3
    12: (*_D65, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),  # Display P3
    22: (*_D65, 0.63, 0.34, 0.295, 0.605, 0.155, 0.077),  # EBU 3213
}
ADOBE_RGB = (*_D65, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06)
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])


class Codes(NamedTuple):
    """As in PNG's cICP chunk and the nclx box of HEIC and AVIF."""

    primaries: int
    transfer: int
    full_range: bool = True

    def stated_or(self, primaries: int, transfer: int) -> Codes:
        """With these in place of the codes that say nothing."""
        unstated = (UNSPECIFIED, *_RESERVED)
        return self._replace(
            primaries=primaries if self.primaries in unstated else self.primaries,
            transfer=transfer if self.transfer in unstated else self.transfer,
        )


def _bt709(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0.081, values / 4.5, ((values + 0.099) / 1.099) ** (1 / 0.45))


def _smpte240(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0.0913, values / 4, ((values + 0.1115) / 1.1115) ** (1 / 0.45))


def _logarithmic(values: np.ndarray, decades: float) -> np.ndarray:
    """Zero stands for all the light below the range, and is read as black."""
    return np.where(values > 0, 10 ** (decades * (values - 1)), 0)


def _pq(values: np.ndarray) -> np.ndarray:
    """1 is the reference white of 203 cd/m², not the peak of 10,000, beside which every object would be dark."""
    root = values ** (32 / 2523)
    return (np.maximum(root - 107 / 128, 0) / (2413 / 128 - 299 / 16 * root)) ** (8192 / 1305) * (10_000 / 203)


def _hlg(values: np.ndarray) -> np.ndarray:
    """The scene's light. 1 is the reference white, at three quarters of the signal."""
    bright = (np.exp((values - 0.55991073) / 0.17883277) + 0.28466892) / 12
    return np.where(values <= 0.5, values**2 / 3, bright) / 0.26496256


CURVES: dict[int, Callable[[np.ndarray], np.ndarray]] = {
    # xvYCC (11) and BT.1361 (12) differ from BT.709 only beyond black and white, where RGB is clipped.
    **dict.fromkeys((1, 6, 11, 12, 14, 15), _bt709),
    4: lambda values: values**2.2,
    5: lambda values: values**2.8,
    7: _smpte240,
    8: lambda values: values,
    9: lambda values: _logarithmic(values, 2),
    10: lambda values: _logarithmic(values, 2.5),
    16: _pq,
    17: lambda values: 52.37 / 48 * values**2.6,  # digital cinema
    18: _hlg,
}
"""To linear light, for each transfer code but sRGB's."""


def to_srgb(chromaticities: tuple[float, ...]) -> np.ndarray | None:
    """The matrix from these primaries to sRGB's, which keeps white white; None if they are sRGB's."""
    if np.allclose(chromaticities, PRIMARIES[1], rtol=0, atol=2e-3):
        return None
    matrix = np.linalg.solve(_to_cones(PRIMARIES[1]), _to_cones(chromaticities))
    if not (np.abs(matrix) < 100).all():
        raise ValueError("degenerate primaries")
    return matrix


def _to_cones(chromaticities: tuple[float, ...]) -> np.ndarray:
    """From RGB to the eye's responses, as shares of those to white."""
    x, y = np.reshape(chromaticities, (4, 2)).T
    cones = _BRADFORD @ np.array([x, y, 1 - x - y])
    white, primaries = cones[:, 0], cones[:, 1:]
    with np.errstate(all="ignore"):
        return primaries * np.linalg.solve(primaries, white) / white[:, None]
