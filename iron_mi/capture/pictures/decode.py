"""Picture files to arrays, as stored: no colour conversion and no EXIF rotation."""

from __future__ import annotations

import importlib
import io
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from iron_mi.backend import exr_worker
from iron_mi.capture import limits
from iron_mi.capture.pictures import exif
from iron_mi.capture.pictures.signals import Codes
from iron_mi.capture.pictures.suffixes import KINDS, RAW_SUFFIXES
from iron_mi.capture.wording import one_of
from iron_mi.errors import InputError

__all__ = ["LOSSY_SOURCE", "Header", "Picture", "decode", "read_header"]

LOSSY_SOURCE = "Frame of a camera's video"
"""A PNG with this text as its Source has been through a tone curve and lossy coding, as a JPEG has."""
_MAGIC = {
    rb"\xff\xd8\xff": "jpeg",
    rb"\x89PNG": "png",
    rb"II[*+]\0|MM\0[*+]": "tiff",
    rb"v/1\x01": "exr",
    rb"RIFF....WEBP": "webp",
    rb"BM": "bmp",
    rb"P[1-6]\s": "ppm",
}
_PLUGINS = {"jpeg": "Jpeg", "png": "Png", "webp": "WebP", "avif": "Avif", "bmp": "Bmp", "ppm": "Ppm"}
# The EXIF orientation, by the order in which a viewer shows the stored pixels [[0, 1], [2, 3]].
_SHOWN = {"0123": 1, "1032": 2, "3210": 3, "2301": 4, "0213": 5, "2031": 6, "3120": 7, "1302": 8}
_RAW_FLIP_TO_EXIF = {3: 3, 5: 8, 6: 6}


@dataclass(frozen=True)
class Header:
    format: str
    width: int
    height: int
    orientation: int = 1
    exif: dict[int, Any] = field(default_factory=dict)
    alpha: bool = False


@dataclass(frozen=True)
class Picture:
    samples: np.ndarray
    """H×W×C of uint8, uint16 or float32: grey or RGB, then alpha if C is even."""
    profile: bytes | None = None
    gamma: float | None = None
    """The exponent that makes the samples linear, where the file states one."""
    extent: tuple[float, float] | None = None
    """Width and height of the frame in `samples`, where reducing it left a partial last pixel."""
    lossy: bool = False
    premultiplied: bool = False
    codes: Codes | None = None
    chromaticities: tuple[float, ...] | None = None
    """x and y of white, red, green and blue, where the file states them."""
    upright: bool = False
    """Whether the orientation is applied after all: HEIC's decoder insists on it."""


def read_header(path: Path) -> Header:
    """Size and EXIF, without decoding the pixels. Sizes over the limits are refused here."""
    limits.check_file(path, limits.MAX_PHOTO_BYTES)
    with _damage_as_input_error(path):
        kind = _sniff(path)
        readers = {"exr": _exr_header, "heic": _heic_header, "raw": _raw_header, "tiff": _tiff_header}
        header = readers.get(kind, _pillow_header)(path, kind)
    limits.check_picture_size(path, header.width, header.height)
    return header


def decode(path: Path, header: Header, reduction: float = 1.0) -> Picture:
    """All the pixels; or, where that is quicker, a picture that is up to `reduction` times smaller each way."""
    with _damage_as_input_error(path):
        picture = _decode_jpeg(path, reduction) if header.format == "jpeg" else _DECODERS[header.format](path)
        if picture.samples.ndim != 3 or picture.samples.shape[2] > 4:
            raise ValueError(f"its samples have the shape {picture.samples.shape}")
    return picture


@contextmanager
def _damage_as_input_error(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, ImportError):
        raise
    except PermissionError:
        raise InputError(path, "cannot be read", "Check its permissions.") from None
    except MemoryError:
        raise InputError(path, "is too large for the free memory", "Reduce the photographs.") from None
    except Exception as error:  # each decoder has exceptions of its own for a damaged file
        cause = f"is truncated, corrupt or of an unsupported kind ({str(error)[:160]})"
        raise InputError(path, cause, "Copy it again from the camera, or remove it.") from error


def _sniff(path: Path) -> str:
    """By content, since exporters and messengers often keep a suffix that no longer applies."""
    with path.open("rb") as file:
        start = file.read(64)
    kind = next((kind for magic, kind in _MAGIC.items() if re.match(magic, start, re.DOTALL)), None)
    if path.suffix.lower() in RAW_SUFFIXES and kind in (None, "tiff"):
        return "raw"
    if start[4:8] == b"ftyp":
        return "avif" if re.search(rb"avi[fs]", start[8 : int.from_bytes(start[:4])]) else "heic"
    if kind is None:
        raise ValueError(f"not {one_of(KINDS)}")
    return kind


def _extra(path: Path, module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        remedy = f"Run `pip install {module.replace('_', '-')}`, or convert the photographs to JPEG."
        raise InputError(path, f"needs the optional package {module}", remedy) from None


def _open(path: Path, kind: str) -> Any:
    # Not Image.open: its process-wide pixel limit is below ours, and it would try every other format.
    name = _PLUGINS[kind]
    return getattr(importlib.import_module(f"PIL.{name}ImagePlugin"), f"{name}ImageFile")(path)


def _orientation(value: Any) -> int:
    return int(value) if value in range(1, 9) else 1


def _pillow_header(path: Path, kind: str) -> Header:
    with _open(path, kind) as image:
        # Pillow would decode a whole PNG to look for EXIF.
        tags = exif.flatten(image.getexif()) if kind != "png" or "exif" in image.info else {}
        orientation = _orientation(tags.get(exif.ORIENTATION))
        return Header(kind, image.width, image.height, orientation, tags, image.has_transparency_data)


def _decode_jpeg(path: Path, reduction: float) -> Picture:
    with _open(path, "jpeg") as image:
        wanted = [max(1, int(side / reduction)) for side in image.size]
        draft = image.draft(None, tuple(wanted))
        samples = np.asarray(image if image.mode in ("L", "RGB") else image.convert("RGB"))
        return Picture(np.atleast_3d(samples), image.info.get("icc_profile"), extent=draft and draft[1][2:], lossy=True)


def _decode_png(path: Path) -> Picture:
    import imagecodecs  # Pillow drops the low byte of 16-bit colour

    with _open(path, "png") as image:
        info, pixels_at = image.info, image.tile[0].offset
        image.verify()  # checksums, which also keeps libpng from printing its own complaints
    data = path.read_bytes()
    chunk = re.search(rb"\0\0\0\x04cICP(....)", data[:pixels_at], re.DOTALL)
    codes = Codes(chunk[1][0], chunk[1][1], bool(chunk[1][3])) if chunk else Codes(1, 13) if "srgb" in info else None
    stated = None if "srgb" in info else info.get("gamma")
    # Most writers put 1/2.2 in the gAMA chunk to mean sRGB.
    gamma = 1 / stated if stated and abs(stated - 1 / 2.2) > 0.01 else None
    return Picture(
        np.atleast_3d(imagecodecs.png_decode(data)),
        info.get("icc_profile"),
        gamma,
        lossy=info.get("Source") == LOSSY_SOURCE,
        codes=codes if chunk or not info.get("icc_profile") else None,
        chromaticities=info.get("chromaticity"),
    )


def _plain_samples(image: Any) -> np.ndarray:
    if image.mode.startswith("I"):
        return np.atleast_3d(image).astype(np.uint16)
    return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))


def _decode_bmp(path: Path) -> Picture:
    with _open(path, "bmp") as image:
        return Picture(_plain_samples(image))


def _decode_ppm(path: Path) -> Picture:
    with _open(path, "ppm") as image:
        tile = image.tile[0]
        if image.mode != "RGB" or tile.codec_name != "ppm" or tile.args[-1] < 256:
            return Picture(_plain_samples(image))
        # Pillow drops the low byte of deep colour.
        samples = np.fromfile(path, ">u2", 3 * image.width * image.height, offset=tile.offset)
        return Picture(_to_16_bits(samples.reshape(image.height, image.width, 3), tile.args[-1]))


def _to_16_bits(samples: np.ndarray, top: int) -> np.ndarray:
    return (np.minimum(samples, top) * np.float32(65535 / top)).round().astype(np.uint16)


def _decode_webp(path: Path) -> Picture:
    data, at = path.read_bytes(), 12
    while data[at : at + 4] not in (b"VP8 ", b"VP8L", b""):
        at += 8 + (int.from_bytes(data[at + 4 : at + 8], "little") + 1) // 2 * 2
    with _open(path, "webp") as image:
        return Picture(_plain_samples(image), image.info.get("icc_profile"), lossy=data[at : at + 4] != b"VP8L")


def _decode_avif(path: Path) -> Picture:
    import imagecodecs  # Pillow keeps neither the bits beyond eight nor the colour codes

    with _open(path, "avif") as image:
        profile = image.info.get("icc_profile")
    data = path.read_bytes()
    samples = np.atleast_3d(imagecodecs.avif_decode(data, index=0, numthreads=1))
    if samples.dtype == np.uint16:
        twelve_bits = data[data.index(b"av1C") + 6] & 0x20
        samples = _to_16_bits(samples, 4095 if twelve_bits else 1023)
    box = re.search(rb"\0\0\0\x13colrnclx\0(.)\0(.)", data, re.DOTALL)
    return Picture(samples, profile, lossy=True, codes=Codes(box[1][0], box[2][0]) if box else None)


def _heic_header(path: Path, kind: str) -> Header:
    from PIL import Image

    file = _extra(path, "pillow_heif").open_heif(path)
    stored = Image.Exif()
    stored.load(file.info.get("exif") or b"")
    # The container's rotation is the one that counts; EXIF's is a copy that may be stale or absent.
    corners = np.arange(4).reshape(2, 2)
    for step, amount, *_ in file[file.primary_index]._c_image.transformations:
        if step != "clap":
            corners = np.rot90(corners, amount // 90) if step == "irot" else np.flip(corners, amount)
    orientation = _SHOWN["".join(map(str, corners.flat))]
    width, height = file.size[::-1] if orientation >= 5 else file.size
    return Header(kind, width, height, orientation, exif.flatten(stored), file.has_alpha)


def _decode_heic(path: Path) -> Picture:
    file = _extra(path, "pillow_heif").open_heif(path, convert_hdr_to_8bit=False)
    box = file.info.get("nclx_profile")
    codes = Codes(box["color_primaries"], box["transfer_characteristics"]) if box else None
    return Picture(np.atleast_3d(np.array(file)), file.info.get("icc_profile"), lossy=True, codes=codes, upright=True)


def _tiff_header(path: Path, kind: str) -> Header:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if page.samplesperpixel > 4 or page.imagedepth > 1:
            raise ValueError("it has more than four channels, or is a volume")
        orientation = _orientation(page.tags.valueof(exif.ORIENTATION))
        size, alpha = (int(page.imagewidth), int(page.imagelength)), page.samplesperpixel % 2 == 0
    return Header(kind, *size, orientation, exif.container_tags(path), alpha)


def _decode_tiff(path: Path) -> Picture:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > file.filehandle.size:
            raise ValueError("the file ends before its pixels do")
        samples = page.asarray()
        samples = np.moveaxis(samples, 0, -1) if page.axes.startswith("S") else np.atleast_3d(samples)
        colours = tifffile.PHOTOMETRIC(page.photometric).name
        if colours == "PALETTE" and page.colormap is not None:
            samples = page.colormap.T[samples[..., 0].astype(np.uint16)]
        elif colours not in ("RGB", "MINISBLACK", "MINISWHITE") and (colours, page.compression) != ("YCBCR", 7):
            raise ValueError(f"its colours are {colours}, not RGB or grey")
        elif samples.dtype.kind == "f":
            samples = samples.astype(np.float32, copy=False)
        elif samples.dtype.kind == "i" or page.bitspersample > 16:
            raise ValueError(f"its samples are {samples.dtype}")
        elif page.bitspersample not in (8, 16):
            samples = _to_16_bits(samples, 2**page.bitspersample - 1)
        if colours == "MINISWHITE":
            samples = ~samples
        return Picture(samples, page.iccprofile, premultiplied=1 in page.extrasamples)


def _exr_header(path: Path, kind: str) -> Header:
    # Mitsuba cannot read a header alone, and the size must be known before it allocates.
    marker = b"dataWindow\0box2i\0\x10\0\0\0"
    with path.open("rb") as file:
        start = file.read(2**20)
    if marker not in start:
        raise ValueError("its header has no data window")
    left, top, right, bottom = struct.unpack_from("<4i", start, start.index(marker) + len(marker))
    return Header(kind, right - left + 1, bottom - top + 1, alpha=b"\0A\0" in start[: start.index(marker)])


def _decode_exr(path: Path) -> Picture:
    import mitsuba as mi

    with exr_worker():
        layers = dict(mi.Bitmap(str(path)).split())
    layer = layers.get("<root>") or next(iter(layers.values()))
    return Picture(np.atleast_3d(np.array(layer).astype(np.float32, copy=False)), premultiplied=True)


def _raw_header(path: Path, kind: str) -> Header:
    with _extra(path, "rawpy").RawPy() as raw:
        raw.open_file(str(path))
        sizes, shot = raw.sizes, raw.other
        # LibRaw also knows the makers' own notes, but neither the flash nor the size of the sensor.
        known = {exif.TIME: shot.shutter_speed, exif.F_NUMBER: shot.aperture, exif.ISO: shot.iso_speed}
        known |= {exif.FOCAL_MM: shot.focal_length, exif.LENS_MODEL: raw.lens.model}
    tags = {tag: value for tag, value in known.items() if value} | exif.container_tags(path)
    return Header(kind, sizes.width, sizes.height, _RAW_FLIP_TO_EXIF.get(sizes.flip, 1), tags)


def _decode_raw(path: Path) -> Picture:
    with _extra(path, "rawpy").imread(io.BytesIO(path.read_bytes())) as raw:
        # No automatic brightness or white level: they would change the scale from shot to shot.
        samples = raw.postprocess(
            gamma=(1, 1),
            no_auto_bright=True,
            adjust_maximum_thr=0.0,
            output_bps=16,
            use_camera_wb=True,
            user_flip=0,
        )
    return Picture(samples, gamma=1.0)


_DECODERS = {
    "avif": _decode_avif,
    "bmp": _decode_bmp,
    "exr": _decode_exr,
    "heic": _decode_heic,
    "png": _decode_png,
    "ppm": _decode_ppm,
    "raw": _decode_raw,
    "tiff": _decode_tiff,
    "webp": _decode_webp,
}
