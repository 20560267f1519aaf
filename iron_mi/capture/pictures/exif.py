"""EXIF: where each kind of file keeps it, and what it says of the lens, the exposure and the colours."""

from __future__ import annotations

import io
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

__all__ = [
    "Tags",
    "container_tags",
    "exposure",
    "flatten",
    "focal_pixels",
    "is_adobe_rgb",
    "lens_key",
    "names_a_camera",
]

Tags = dict[int, Any]

ORIENTATION, TIME, F_NUMBER, ISO, FOCAL_MM, LENS_MODEL = 0x0112, 0x829A, 0x829D, 0x8827, 0x920A, 0xA434
_INTEROPERABILITY_INDEX, _MAKE, _MODEL, _PRIMARIES = 0x0001, 0x010F, 0x0110, 0x013F
_EXPOSURE_INDEX, _APEX_TIME, _APEX_APERTURE = 0x8832, 0x9201, 0x9202
_COLOUR_SPACE, _WIDTH, _HEIGHT = 0xA001, 0xA002, 0xA003
_SENSOR_RESOLUTION, _SENSOR_UNIT, _FOCAL_35MM = 0xA20E, 0xA210, 0xA405
_EXIF_FOLDER, _INTEROPERABILITY_FOLDER = 0x8769, 0xA005
_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}  # in each FocalPlaneResolutionUnit
_DIAGONAL_35MM = 43.27
_SEARCHED_BYTES = 2**20


def flatten(exif: Any) -> Tags:
    """The tags of Pillow's `Exif`, with those of its folders."""
    tags = {**exif, **exif.get_ifd(_EXIF_FOLDER)}
    if _INTEROPERABILITY_FOLDER in tags:
        with suppress(Exception):  # editors often leave this pointer dangling
            tags[_INTEROPERABILITY_INDEX] = exif.get_ifd(_INTEROPERABILITY_FOLDER).get(_INTEROPERABILITY_INDEX)
    return tags


def container_tags(path: Path) -> Tags:
    """The tags of a TIFF or RAW file. Damaged ones are no reason to refuse its pixels."""
    from PIL import Image

    tags: Tags = {}
    with path.open("rb") as file, suppress(Exception):
        start = file.read(_SEARCHED_BYTES)
        file.seek(0)
        if start[:2] in (b"II", b"MM"):
            if start[:4] in (b"II+\0", b"MM\0+"):
                return _big_tiff_tags(path)
            # Olympus and Panasonic write TIFF under a magic number of their own.
            magic = b"II*\0" if start[:2] == b"II" else b"MM\0*"
            blocks = [file if start.startswith(magic) else io.BytesIO(magic + file.read()[4:])]
        else:  # Canon's CR3 has a box for each folder; Fujifilm's RAF has a JPEG
            markers = (b"CMT1", b"CMT2") if start[4:8] == b"ftyp" else (b"Exif\0\0",)
            blocks = [io.BytesIO(start.partition(marker)[2]) for marker in markers]
        for block in blocks:
            exif = Image.Exif()
            exif.load_from_fp(block)
            tags |= flatten(exif)
    return tags


def _big_tiff_tags(path: Path) -> Tags:
    from PIL import TiffImagePlugin

    with TiffImagePlugin.TiffImageFile(path) as image:
        return flatten(image.getexif())


def exposure(tags: Tags) -> float | None:
    """Time × ISO / f-number², or None if one of them is not stated."""
    time = _positive(tags, TIME) or _from_apex(tags, _APEX_TIME, -1)
    f_number = _positive(tags, F_NUMBER) or _from_apex(tags, _APEX_APERTURE, 0.5)
    iso = _positive(tags, ISO)
    if iso in (None, 65535):  # the most that the tag can hold
        iso = _positive(tags, _EXPOSURE_INDEX) or iso
    return time * iso / f_number**2 if time and iso and f_number else None


def focal_pixels(tags: Tags, size: tuple[int, int], reduced: tuple[int, int]) -> float | None:
    """The focal length of a photograph of `size`, in the pixels of its `reduced` copy."""
    if equivalent := _positive(tags, _FOCAL_35MM):
        return equivalent / _DIAGONAL_35MM * math.hypot(*reduced)
    focal, resolution = _positive(tags, FOCAL_MM), _positive(tags, _SENSOR_RESOLUTION)
    unit = _MILLIMETRES.get(int(_positive(tags, _SENSOR_UNIT) or 2))
    if not (focal and resolution and unit):
        return None
    # The resolution is that of the picture as it was shot. One of the same shape has been scaled since, not cropped.
    shot = sorted([_positive(tags, _WIDTH) or size[0], _positive(tags, _HEIGHT) or size[1]])
    scaled = math.isclose(shot[0] / shot[1], min(size) / max(size), rel_tol=0.01)
    sensor = (shot[1] if scaled else max(size)) * unit / resolution
    return focal / sensor * max(reduced) if 2 < sensor < 70 else None  # from a phone's to medium format, in mm


def lens_key(tags: Tags) -> list[Any]:
    """Equal for photographs that were taken with one camera, lens and zoom."""
    return [tags.get(tag) for tag in (_MAKE, _MODEL, LENS_MODEL)] + [
        _positive(tags, t) for t in (FOCAL_MM, _FOCAL_35MM)
    ]


def names_a_camera(tags: Tags) -> bool:
    """Or any part of an exposure. Renderers write neither."""
    named = any(str(tags.get(tag) or "").strip("\0 ") for tag in (_MAKE, _MODEL))
    return named or any(_positive(tags, tag) for tag in (TIME, F_NUMBER, ISO))


def is_adobe_rgb(tags: Tags) -> bool:
    """Cameras embed no profile. They write "uncalibrated", then the index R03 or the primaries; some write 2."""
    space, primaries = tags.get(_COLOUR_SPACE), tags.get(_PRIMARIES)
    green = _number(primaries[2:]) if isinstance(primaries, tuple) else None
    marked = str(tags.get(_INTEROPERABILITY_INDEX)).startswith("R03") or (green and abs(green - 0.21) < 0.005)
    return space == 2 or (space != 1 and bool(marked))


def _number(value: Any) -> float | None:
    try:
        number = float(value[0] if isinstance(value, tuple) else value)
    except (ArithmeticError, IndexError, TypeError, ValueError):
        return None
    return number if abs(number) < 1e12 else None


def _positive(tags: Tags, tag: int) -> float | None:
    number = _number(tags.get(tag))
    return number if number and number > 1e-12 else None


def _from_apex(tags: Tags, tag: int, power: float) -> float | None:
    """APEX counts stops. Cameras write 0 for a lens that does not report its aperture."""
    stops = _number(tags.get(tag))
    return 2 ** (power * stops) if stops and abs(stops) < 30 else None
