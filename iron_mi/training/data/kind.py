"""What kind of capture a fit has. It is decided once, before the fit starts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

InitialShape = Literal["hull", "envelope", "sphere"]


@dataclass(frozen=True)
class CaptureKind:
    initial_shape: InitialShape
    """The visual hull of the silhouettes; without them, a convex envelope of the known points; or else a sphere."""
    tone_curve: bool
    """Whether the camera has added contrast, as it does to JPEGs and video."""
    support: bool
    """Whether the scene has a plane under the object."""
    ambient_light: bool
    """Whether the room may give light. A black one gives none."""
    calibrate: bool
    """Whether poses, exposures, the flash's offset and the background are unknowns too."""

    @property
    def silhouettes(self) -> bool:
        return self.initial_shape == "hull"

    @property
    def real_camera(self) -> bool:
        """Whether to expect vignetting and a flash beside the lens. On a round object they could pass for material."""
        return self.tone_curve or self.support
