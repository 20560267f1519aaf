"""From a file's code values to linear light with sRGB primaries."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from iron_mi.capture.options import Transfer
from iron_mi.capture.pictures import signals
from iron_mi.capture.pictures.decode import Header, Picture
from iron_mi.capture.pictures.exif import is_adobe_rgb
from iron_mi.errors import InputError

__all__ = ["Decoding", "linear_to_srgb", "srgb_to_linear"]

_SRGB_WHITE = (0.3127, 0.3290, 1.0)
_SRGB_PRIMARIES = (0.64, 0.33, 1.0, 0.30, 0.60, 1.0, 0.15, 0.06, 1.0)
_PROFILE_CODES = np.linspace(0, 1, 255 * 16 + 1)
_ADOBE_GAMMA = 563 / 256
_OVERRIDE = "Pass --transfer srgb to ignore what the files say of their colours."


def srgb_to_linear(values: np.ndarray) -> np.ndarray:
    return np.where(values <= 0.04045, values / 12.92, ((np.maximum(values, 0) + 0.055) / 1.055) ** 2.4)


def linear_to_srgb(values: np.ndarray) -> np.ndarray:
    return np.where(values <= 0.0031308, values * 12.92, 1.055 * np.maximum(values, 0) ** (1 / 2.4) - 0.055)


class Decoding:
    """A curve for each channel, then a matrix. They are apart so that the matrix can follow the reduction."""

    def __init__(self, path: Path, header: Header, picture: Picture, transfer: Transfer) -> None:
        self._picture = picture
        self._floats = picture.samples.dtype.kind == "f"
        self._curves: np.ndarray | None = None
        self._named_curve: Callable[[np.ndarray], np.ndarray] = srgb_to_linear
        self._gamma = {"linear": 1.0, "gamma2.2": 2.2}.get(transfer)
        self._narrow = picture.codes is not None and not picture.codes.full_range
        self.matrix: np.ndarray | None = None
        """To sRGB primaries; None where the file has them already."""
        self.toned = picture.lossy and transfer == "auto"
        """Cameras write lossy files through a tone curve of their own. Other files, and users, are believed."""
        if transfer == "auto":
            try:
                self._follow_file(header, picture)
            except KeyError as code:
                cause = f"names a transfer function or primaries that are not supported (H.273 code {code})"
                raise InputError(path, cause, _OVERRIDE) from None
            except (RuntimeError, ValueError):
                cause = "has a colour profile that is damaged, or neither RGB nor grey"
                raise InputError(path, cause, _OVERRIDE) from None

    def _follow_file(self, header: Header, picture: Picture) -> None:
        self._gamma = 1.0 if self._floats else picture.gamma
        codes = picture.codes and picture.codes.stated_or(signals.UNSPECIFIED, signals.UNSPECIFIED)
        # In a PNG the codes decide. HEIC and AVIF have them by default, so there the profile does.
        plain = codes is None or (codes.primaries in (1, 2) and codes.transfer in (2, 13))
        if codes and header.format == "png" and codes.transfer != signals.UNSPECIFIED:
            self._follow_codes(codes)
        elif picture.profile:
            curves, self.matrix = _probe_profile(bytes(picture.profile))
            self._curves = None if self._floats else curves
        elif codes and not plain:
            self._follow_codes(codes)
        elif picture.chromaticities:
            with suppress(ValueError):  # viewers ignore impossible ones
                self.matrix = signals.to_srgb(picture.chromaticities)
        elif self._gamma is None and is_adobe_rgb(header.exif):
            self._gamma, self.matrix = _ADOBE_GAMMA, signals.to_srgb(signals.ADOBE_RGB)

    def _follow_codes(self, codes: signals.Codes) -> None:
        if codes.transfer != signals.UNSPECIFIED:
            self._gamma = None
            self._named_curve = srgb_to_linear if codes.transfer == signals.SRGB else signals.CURVES[codes.transfer]
        if codes.primaries != signals.UNSPECIFIED:
            self.matrix = signals.to_srgb(signals.PRIMARIES[codes.primaries])

    @property
    def white(self) -> float:
        """The level from which a value is clipped. Lossy files ring a few codes below the top."""
        if self._floats:
            return np.inf
        return float(self._curve(np.array((251.5 if self._picture.lossy else 254.5) / 255), 0))

    def channel(self, index: int) -> np.ndarray:
        """One colour channel in linear light, as float32."""
        codes = self._picture.samples[..., index]
        if self._floats:
            return self._curve(np.maximum(codes, 0), index).astype(np.float32, copy=False)
        top = np.iinfo(codes.dtype).max
        levels = np.linspace(0, 1, top + 1)
        if self._narrow:  # video's black is at 16 of 256, and its white at 235
            levels = np.clip((levels * top * 256 / (top + 1) - 16) / 219, 0, 1)
        return self._curve(levels, index).astype(np.float32)[codes]

    def _curve(self, codes: np.ndarray, channel: int) -> np.ndarray:
        if self._curves is not None:
            return np.interp(codes, _PROFILE_CODES, self._curves[channel])
        return self._named_curve(codes) if self._gamma is None else codes**self._gamma


@lru_cache(maxsize=8)
def _probe_profile(profile: bytes) -> tuple[np.ndarray, np.ndarray | None]:
    """Curves and matrix of an ICC profile, from what Little CMS makes of a ramp of each primary."""
    import imagecodecs

    space = {b"RGB ": "rgb", b"GRAY": "gray"}.get(profile[16:20])
    if space is None:
        raise ValueError("neither RGB nor grey")
    ramps = np.eye(3)[:, None, :] * _PROFILE_CODES[:, None] if space == "rgb" else _PROFILE_CODES[None]
    linear = imagecodecs.cms_transform(
        np.ascontiguousarray(ramps, dtype=np.float32),
        profile,
        imagecodecs.cms_profile("rgb", whitepoint=_SRGB_WHITE, primaries=_SRGB_PRIMARIES, gamma=1.0),
        colorspace=space,
        outcolorspace="rgb",
        outdtype=np.float32,
        intent=imagecodecs.CMS.INTENT.RELATIVE_COLORIMETRIC,
    )
    primaries = linear[:, -1]
    if not (np.isfinite(linear).all() and primaries.any(axis=1).all()):
        raise ValueError("degenerate primaries")
    curves = np.einsum("cnk,ck->cn", linear, primaries) / (primaries**2).sum(1, keepdims=True)
    is_srgb = space == "gray" or np.allclose(primaries, np.eye(3), atol=2e-3)
    return np.broadcast_to(curves, (3, len(_PROFILE_CODES))), None if is_srgb else primaries.T
