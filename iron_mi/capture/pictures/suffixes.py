"""The suffixes of picture files. They tell which files are pictures; the content tells how to decode one."""

__all__ = [
    "KINDS",
    "PHOTO_SUFFIXES",
    "RAW_SUFFIXES",
    "SECOND_CHOICE_SUFFIXES",
    "UNREAD_SUFFIXES",
    "UNREAD_VIDEO_SUFFIXES",
    "VIDEO_SUFFIXES",
]

_COMMON_RAW = (".dng", ".arw", ".cr2", ".cr3", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".srw")
_RARE_RAW = (".3fr", ".crw", ".dcr", ".erf", ".iiq", ".kdc", ".mef", ".mos", ".mrw", ".rwl", ".sr2", ".srf")

KINDS = {
    "JPEG": (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"),
    "TIFF": (".tif", ".tiff"),
    "EXR": (".exr",),
    "PNG": (".png",),
    "HEIC": (".heic", ".heif", ".hif"),
    "RAW": _COMMON_RAW + _RARE_RAW,
    "AVIF": (".avif",),
    "WebP": (".webp",),
    "PPM": (".ppm", ".pgm", ".pbm", ".pnm"),
    "BMP": (".bmp",),
}
"""Of several files of one shot, the first in this order is used."""
PHOTO_SUFFIXES = tuple(suffix for suffixes in KINDS.values() for suffix in suffixes)
RAW_SUFFIXES = KINDS["RAW"]
SECOND_CHOICE_SUFFIXES = frozenset(
    (".jpe", ".jfif", ".mpo", ".hif", *_RARE_RAW, *KINDS["AVIF"], *KINDS["WebP"], *KINDS["PPM"], *KINDS["BMP"])
)
"""Such a file stands for a name only if no commoner one does."""
UNREAD_SUFFIXES = frozenset(
    {".dpx", ".gif", ".gpr", ".hdr", ".j2k", ".jp2", ".jxl", ".jxr", ".pfm", ".psd", ".qoi", ".tga", ".x3f"}
)
"""Pictures that cannot be decoded, and so are listed as left out."""
VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".mkv", ".webm")
UNREAD_VIDEO_SUFFIXES = (".avi", ".m2ts", ".mpeg", ".mpg", ".mts", ".mxf", ".wmv")
