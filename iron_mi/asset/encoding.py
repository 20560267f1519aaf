"""A baked map as the content of a picture file. Values are converted before they are laid out, as they are fewer."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable

import imagecodecs
import mitsuba as mi
import numpy as np

from iron_mi.asset.baking import Baked
from iron_mi.asset.texels import tiles

PNG_HEADER_BYTES = 33
"""The signature and the IHDR chunk, which must come first."""


def _converted(convert: Callable[..., np.ndarray], maps: tuple[np.ndarray, ...], dtype: type) -> np.ndarray:
    """A function of some maps' rows, which it gets in single precision and a tile at a time."""

    def of(part: slice) -> np.ndarray:
        return convert(*(rows[part].astype(np.float32) for rows in maps))

    result: np.ndarray = np.empty((len(maps[0]), *of(slice(1)).shape[1:]), dtype)
    for part in tiles(len(result)):
        result[part] = of(part)
    return result


def png(baked: Baked, convert: Callable[..., np.ndarray], *maps: np.ndarray) -> bytes:
    """In 8 bits, the values from 0 to 1 that `convert` makes of `maps`."""
    texture = baked.texture(_converted(lambda *rows: convert(*rows).clip(0, 1) * 255 + 0.5, maps, np.uint8))
    options = imagecodecs.PNG  # three times quicker than Pillow's quickest, and smaller
    return bytes(imagecodecs.png_encode(texture, level=1, filter=options.FILTER.PAETH, strategy=options.STRATEGY.RLE))


def with_text(picture: bytes, key: str, text: str) -> bytes:
    """A PNG with a text chunk added."""
    body = f"tEXt{key}\0{text}".encode("latin-1")
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    return picture[:PNG_HEADER_BYTES] + chunk + picture[PNG_HEADER_BYTES:]


def exr(baked: Baked, rows: np.ndarray, channels: int) -> bytes:
    """`rows` has `channels` columns, or one value for them all. Call it within `exr_worker`."""
    layout = mi.Bitmap.PixelFormat.RGB if channels == 3 else mi.Bitmap.PixelFormat.Y
    bitmap = mi.Bitmap(layout, mi.Struct.Type.Float16, baked.layout.shape)
    baked.texture(rows.reshape(len(rows), -1), np.atleast_3d(np.asarray(bitmap)))  # in place, to spare a copy
    return exr_of(bitmap)


def exr_of(bitmap: mi.Bitmap) -> bytes:
    stream = mi.MemoryStream()  # so that a full disk is an OSError like any other
    bitmap.write(stream, mi.Bitmap.FileFormat.OpenEXR)
    return stream.raw_buffer()


def as_it_is(values: np.ndarray) -> np.ndarray:
    return values


def grey(values: np.ndarray) -> np.ndarray:
    """N values as N×3."""
    return np.broadcast_to(values, (3, len(values))).T
