"""What kind of capture a fit has. It is decided once, before the fit starts."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class CaptureKind:
    silhouettes: bool
    """Whether they give a visual hull to start from. Otherwise the start is a sphere."""
    tone_curve: bool
    """Whether the camera has added contrast, as it does to JPEGs and video."""
    support: bool
    """Whether the scene has a plane under the object."""
    ambient_light: bool
    """Whether the room may give light. A black one gives none."""
    calibrate: bool
    """Whether poses, exposures, the flash's offset and the background are unknowns too."""
    from_camera: bool = False
    """Whether the files say that a real camera took them."""

    @property
    def real_camera(self) -> bool:
        """Whether to expect vignetting and a flash beside the lens. On a round object they could pass for material."""
        return self.from_camera or self.tone_curve or self.support
