"""Keep the best frames of a capture's videos as a folder of photographs."""

from __future__ import annotations

import atexit
import hashlib
import itertools
import shutil
import struct
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from iron_mi.capture import limits
from iron_mi.capture.feedback import Feedback
from iron_mi.capture.kept_folder import keep_folder
from iron_mi.capture.matching import Folder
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


def extract_frames(
    videos: Sequence[Path], max_pixels: int | None, workspace: Path | None, feedback: Feedback
) -> dict[Path, list[Path]]:
    """Each video's frames in `workspace`/frames, which is reused if it came from the same videos in the same order."""
    for video in videos:
        limits.check_file(video, limits.MAX_VIDEO_BYTES)
    if workspace is None:  # the pixels are read after this returns
        workspace = Path(tempfile.mkdtemp(prefix="iron-mi-"))
        atexit.register(shutil.rmtree, workspace, ignore_errors=True)
    pixels = max(max_pixels or 0, _KEPT_PIXELS)
    wanted = " ".join([*map(_digest, videos), str(pixels)]).encode()
    stamp = workspace / "frames" / VIDEO_STAMP
    prefixes = {video: f"clip{number}_" if videos[1:] else "frame_" for number, video in enumerate(videos, 1)}
    keep_folder(stamp, wanted, "the video's frames", lambda folder: _write_frames(prefixes, pixels, folder, feedback))
    pictures = Folder(stamp.parent).pictures
    if len(videos) == 1:
        kept = {videos[0]: pictures}
    else:
        kept = {video: [p for p in pictures if p.name.startswith(prefix)] for video, prefix in prefixes.items()}
    for video, paths in kept.items():
        if not paths:
            raise InputError(stamp.parent, f"has lost the frames of {video.name}", "Delete it to choose them again.")
    return kept


def _digest(video: Path) -> str:
    with video.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write_frames(prefixes: dict[Path, str], pixels: int, folder: Path, feedback: Feedback) -> None:
    """Decodes twice, since which frames are best is known only at the end."""
    videos, passes = list(prefixes), itertools.count()

    def reported(decoded: Iterator[Frame]) -> Iterator[Frame]:
        done = next(passes)
        for frame in decoded:
            feedback.advance("Choosing frames", (done + frame.fraction) / (2 * len(videos)))
            yield frame

    def judged(video: Path) -> Iterator[np.ndarray]:
        feedback.say(f"Choosing sharp frames from {video.name}" + f", as {prefixes[video]}*" * (len(videos) > 1))
        with frames(video) as decoded:
            yield from (frame.grey(_JUDGED_PIXELS) for frame in reported(decoded))

    chosen = dict(zip(videos, choose_frames(map(judged, videos), _FRAMES), strict=True))
    poorest = min(videos, key=lambda video: len(chosen[video]))
    if not chosen[poorest] or sum(map(len, chosen.values())) < limits.MIN_VIEWS_TO_FIT:
        cause = f"shows too few different views ({len(chosen[poorest])})"
        raise InputError(poorest, cause, "Film with the torch on while you walk slowly round the object.")
    for video, numbers in chosen.items():
        with frames(video) as decoded:
            for number, frame in enumerate(reported(decoded)):
                if number in numbers:
                    (folder / f"{prefixes[video]}{number:05}.png").write_bytes(_png(frame, pixels))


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
