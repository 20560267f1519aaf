"""The length that an MKV or WebM file states. FFmpeg reads one that is cut short without an error."""

from __future__ import annotations

__all__ = ["HEADER_BYTES", "MAGIC", "stated_size"]

MAGIC = b"\x1a\x45\xdf\xa3"
HEADER_BYTES = 256
_SEGMENT = b"\x18\x53\x80\x67"


def stated_size(start: bytes) -> int:
    """Where the segment ends, from a file's first bytes; 0 for a live recording or another format."""
    at = start.find(_SEGMENT) + len(_SEGMENT)
    if not start.startswith(MAGIC) or not len(_SEGMENT) <= at < len(start) or not start[at]:
        return 0
    # The first set bit gives the number's length in bytes (RFC 8794). All ones after it mean "unknown".
    length = 9 - start[at].bit_length()
    unknown = 2 ** (7 * length) - 1
    size = int.from_bytes(start[at : at + length]) & unknown
    return 0 if size == unknown else at + length + size
