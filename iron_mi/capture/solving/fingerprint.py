"""What tells whether the cameras in RUN/sfm were solved from these photographs."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

__all__ = ["FINGERPRINT_FILE", "STORED_PIXELS_FILE", "Shot", "fingerprint", "shots_under"]

FINGERPRINT_FILE = "photographs.sha256"
STORED_PIXELS_FILE = "stored-pixels"
"""Says that the cameras describe every photograph as stored. Version 0.1.0 solved HEIC upright, and wrote none."""


class Shot(NamedTuple):
    name: str
    """As the solver knows it. The order of the names is the shooting order."""
    photo: Path
    video: int = 0
    """Tells the frames of several videos apart, since they do not state their lens."""


def shots_under(folder: Path, photos: Sequence[Path]) -> list[Shot]:
    return [Shot(photo.relative_to(folder).as_posix(), photo) for photo in photos]


def fingerprint(shots: Sequence[Shot]) -> bytes:
    """Of names and contents, so that moving or copying the folder does not solve it again."""
    digest = hashlib.sha256()
    for shot in shots:
        with shot.photo.open("rb") as file:
            digest.update(ascii(shot.name).encode() + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest().encode()
