"""Everything that calls PyAV: check a video, and decode it one frame at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np

from iron_mi.capture import limits
from iron_mi.capture.pictures import signals
from iron_mi.capture.threads import thread_count
from iron_mi.capture.video import matroska
from iron_mi.errors import InputError

__all__ = ["Frame", "frames"]

_COPY_AGAIN = "Copy it again from the camera, or export it again as H.264 or HEVC."
_RGB, _BT709, _BT601, _BT2020 = 0, 1, 6, 9
_MATRICES = _RGB, _BT709, 4, 5, _BT601, 7, _BT2020  # those that swscale converts


class Frame:
    """A decoded frame. Its pixels are converted only when they are asked for."""

    def __init__(self, frame: Any, stream: Any, converter: Any, fraction: float) -> None:
        frame.colorspace = _matrix(frame)
        self._frame, self._converter = frame, converter
        self._shape = frame.width * float(stream.sample_aspect_ratio or 1), frame.height
        self.fraction = fraction
        """How much of the video has been read."""

    @property
    def codes(self) -> signals.Codes:
        """Its primaries and transfer function; sRGB's where it states none."""
        return signals.Codes(int(self._frame.color_primaries), int(self._frame.color_trc)).stated_or(1, signals.SRGB)

    def grey(self, max_pixels: int) -> np.ndarray:
        return self._converted("gray", max_pixels, "AREA")

    def rgb(self, max_pixels: int) -> np.ndarray:
        """As a player shows it, in full-range codes: 16 bits if the video has more than 8."""
        from av.video.reformatter import Interpolation

        # Without these flags swscale takes a short cut that is wrong by a few codes.
        exact = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
        deep = self._frame.format.components[0].bits > 8
        # Planar, because its packed 16-bit output has wrong colours with some filters.
        pixels = self._converted("gbrp16le" if deep else "gbrp", max_pixels, exact)
        if (matrix := self._frame.side_data.get("DISPLAYMATRIX")) is None:
            return pixels
        # A pixel at (x, y) is shown at (a x + c y, b x + d y).
        a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
        if abs(b) > abs(a):
            pixels, a, d = pixels.swapaxes(0, 1), c, b
        return pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]

    def _converted(self, format: str, max_pixels: int, interpolation: Any) -> np.ndarray:
        scale = min(1, math.sqrt(max_pixels / math.prod(self._shape)))
        width, height = (max(1, round(side * scale)) for side in self._shape)
        return self._converter.reformat(
            self._frame, width, height, format, interpolation=interpolation, dst_color_range="JPEG", threads=1
        ).to_ndarray()


@contextmanager
def frames(path: Path) -> Iterator[Iterator[Frame]]:
    """The frames in the order shown. Whatever FFmpeg finds wrong, there or in converting them, is an InputError."""
    try:
        import av
    except ImportError:
        remedy = "Run `pip install av`, or give a folder of its frames."
        raise InputError(path, "needs the optional package av", remedy) from None
    # Tags may be in any code page. PyAV 19 has dropped this argument, and tolerates them.
    tolerant: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        with path.open("rb") as file:
            start = file.read(matroska.HEADER_BYTES)
            file.seek(0)
            if missing := max(matroska.stated_size(start) - path.stat().st_size, 0):
                raise InputError(path, f"is cut short: {missing:,} bytes are missing", _COPY_AGAIN)
            # An open file and a named format, since FFmpeg would follow a playlist, or take a name for an address.
            format = "matroska" if start.startswith(matroska.MAGIC) else "mov"
            with av.open(file, "r", format=format, **tolerant) as container:
                stream = _checked_stream(path, container)
                # Matroska's index lists only key frames.
                yield _decode(path, container, stream, len(stream.index_entries) if format == "mov" else 0)
    except av.FFmpegError as error:
        cause = f"is cut short, damaged or not an MP4, MOV, MKV or WebM video ({error.strerror})"
        raise InputError(path, cause, _COPY_AGAIN) from None


def _checked_stream(path: Path, container: Any) -> Any:
    stream = container.streams.best("video")
    if stream is None or stream.codec_context is None:
        raise InputError(path, "holds no video that can be decoded", _COPY_AGAIN)
    size, entries = path.stat().st_size, stream.index_entries
    seconds = stream.duration * stream.time_base if stream.duration else (container.duration or 0) / 1e6
    limits.check_video(path, float(seconds), len(entries))
    limits.check_frame_size(path, stream.codec_context.width, stream.codec_context.height)
    if missing := sum(entry.pos + entry.size > size for entry in entries):
        raise InputError(path, f"is cut short: {missing:,} of its {len(entries):,} frames are missing", _COPY_AGAIN)
    stream.codec_context.thread_type, stream.codec_context.thread_count = "AUTO", min(thread_count(), 8)
    # H.264's decoder marks the frames that it conceals damage in. Made strict, it would also refuse a trimmed open GOP
    # for releasing reference frames that were cut off. The others report damage only if they are strict.
    if stream.codec_context.name != "h264":
        stream.codec_context.options = {"err_detect": "explode"}
    return stream


def _decode(path: Path, container: Any, stream: Any, count: int) -> Iterator[Frame]:
    """Without the `count` of frames, progress is measured in bytes."""
    from av.video.reformatter import VideoReformatter

    converter, size, number, position = VideoReformatter(), path.stat().st_size, 0, 0
    for packet in _decodable(container.demux(stream)):
        position = packet.pos or position
        for decoded in packet.decode():
            number += 1
            limits.check_video(path, 0, number)  # a live recording states no length
            _check_frame(path, decoded, number)
            yield Frame(decoded, stream, converter, min(number / count if count else position / size, 1))


def _decodable(packets: Iterator[Any]) -> Iterator[Any]:
    """Leave out what refers to frames that trimming has removed.

    That is all before the first key frame and, in an open GOP, the frames that follow it but are shown before it.
    """
    key = next((packet for packet in packets if packet.is_keyframe), None)
    if key is None:
        return

    def is_leading(packet: Any) -> bool:
        # Matroska loses a negative time. An empty packet ends the stream.
        return packet.size > 0 and key.pts is not None and (packet.pts is None or packet.pts < key.pts)

    yield key
    yield from dropwhile(is_leading, packets)


def _check_frame(path: Path, frame: Any, number: int) -> None:
    if frame.is_corrupt:
        raise InputError(path, f"is damaged at frame {number:,}", _COPY_AGAIN)
    if frame.interlaced_frame:
        raise InputError(path, "is interlaced", "Film in a progressive mode, such as 1080p, or deinterlace it.")
    if (matrix := _matrix(frame)) not in _MATRICES:
        raise InputError(path, f"has colours that are not supported (H.273 matrix {matrix})", "Export it as BT.709.")


def _matrix(frame: Any) -> int:
    """The H.273 code of the matrix from Y'CbCr: the stated one, or else the one that players assume."""
    if frame.format.is_rgb:
        return _RGB
    if int(frame.colorspace) not in (_RGB, signals.UNSPECIFIED, 3):
        return int(frame.colorspace)
    if int(frame.color_primaries) == _BT2020:
        return _BT2020
    return _BT709 if frame.width >= 1280 or frame.height >= 720 else _BT601
