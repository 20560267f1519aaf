"""Keep a video's best frames as a folder of photographs."""

from __future__ import annotations

import atexit
import hashlib
import shutil
import struct
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from iron_mi.capture import limits
from iron_mi.capture.feedback import Feedback
from iron_mi.capture.kept_folder import keep_folder
from iron_mi.capture.pictures.decode import LOSSY_SOURCE
from iron_mi.capture.shots import VIDEO_STAMP
from iron_mi.capture.video.choice import choose_frames
from iron_mi.capture.video.clip import Frame, frames
from iron_mi.errors import InputError

__all__ = ["extract_frames"]

_FRAMES = 96
_KEPT_PIXELS = 1920 * 1080
_JUDGED_PIXELS = 960 * 540
_PNG_HEADER_BYTES = 33


def extract_frames(video: Path, max_pixels: int, workspace: Path | None, feedback: Feedback) -> Path:
    """Returns `workspace`/frames, which is reused if it came from the same video."""
    limits.check_file(video, limits.MAX_VIDEO_BYTES)
    if workspace is None:  # the pixels are read after this returns
        workspace = Path(tempfile.mkdtemp(prefix="iron-mi-"))
        atexit.register(shutil.rmtree, workspace, ignore_errors=True)
    pixels = max(max_pixels, _KEPT_PIXELS)
    with video.open("rb") as file:
        wanted = f"{hashlib.file_digest(file, 'sha256').hexdigest()} {pixels}".encode()
    stamp = workspace / "frames" / VIDEO_STAMP
    keep_folder(stamp, wanted, "the video's frames", lambda folder: _write_frames(video, pixels, folder, feedback))
    return stamp.parent


def _write_frames(video: Path, pixels: int, folder: Path, feedback: Feedback) -> None:
    """Decodes twice, since which frames are best is known only at the end."""

    def reported(decoded: Iterator[Frame], start: float) -> Iterator[Frame]:
        for frame in decoded:
            feedback.advance("Choosing frames", start + frame.fraction / 2)
            yield frame

    feedback.say(f"Choosing sharp frames from {video.name}")
    with frames(video) as decoded:
        chosen = choose_frames((frame.grey(_JUDGED_PIXELS) for frame in reported(decoded, 0)), _FRAMES)
    if len(chosen) < limits.MIN_VIEWS_TO_FIT:
        cause = f"shows too few different views ({len(chosen)})"
        raise InputError(video, cause, "Film with the torch on while you walk slowly round the object.")
    with frames(video) as decoded:
        for number, frame in enumerate(reported(decoded, 0.5)):
            if number in chosen:
                (folder / f"frame_{number:05}.png").write_bytes(_png(frame, pixels))


def _png(frame: Frame, pixels: int) -> bytes:
    """The frame's own codes, with what they mean, so that it is read like any photograph."""
    import imagecodecs  # Pillow cannot write 16-bit colour

    plain = bytes(imagecodecs.png_encode(np.ascontiguousarray(frame.rgb(pixels)), level=1))
    chunks = (
        b"cICP" + bytes([min(frame.codes.primaries, 255), min(frame.codes.transfer, 255), 0, 1]),  # FFmpeg has more
        b"tEXtSource\0" + LOSSY_SOURCE.encode(),
    )
    added = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return plain[:_PNG_HEADER_BYTES] + added + plain[_PNG_HEADER_BYTES:]
