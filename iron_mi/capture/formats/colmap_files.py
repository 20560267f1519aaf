"""The records of one COLMAP model, text or binary. Parsed here, since pycolmap has no wheel for some systems.

The images hold every pose, also those of rigs, so the files of rigs and frames are not needed.
"""

from __future__ import annotations

import mmap
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from iron_mi.capture import limits
from iron_mi.capture.colmap.camera_models import MODELS, named_parameters
from iron_mi.capture.formats.arrays import usable_points
from iron_mi.capture.formats.cameras import as_matrix, intrinsics
from iron_mi.capture.formats.text import malformed_as_input_error, read_text
from iron_mi.capture.matching import child
from iron_mi.capture.model import Lens
from iron_mi.errors import InputError

__all__ = ["Model", "read_binary_model", "read_text_model"]

_T = TypeVar("_T")
_OBSERVATION_BYTES, _TRACK_ELEMENT_BYTES = 24, 8


class Calibration(NamedTuple):
    size: tuple[float, float]
    K: np.ndarray
    lens: Lens | None


class Image(NamedTuple):
    name: str
    camera: int
    world_to_camera: np.ndarray


class Model(NamedTuple):
    cameras: dict[int, Calibration]
    images: list[Image]
    points: np.ndarray | None


def read_text_model(folder: Path) -> Model:
    cameras_file, images_file = (child(folder, name) or folder / name for name in ("cameras.txt", "images.txt"))
    cameras = {}
    for number, line in _rows(cameras_file):
        with malformed_as_input_error(cameras_file, f"line {number}"):
            key, model, *fields = line.split()
            width, height, *params = map(float, fields)
            cameras[int(key)] = _calibration(cameras_file, model.upper(), (width, height), params)

    images, observations_at = [], 0
    for number, line in _rows(images_file):
        if number == observations_at and line.rsplit(None, 1)[-1].lstrip("-").isdecimal():
            continue
        with malformed_as_input_error(images_file, f"line {number}"):
            fields = line.split(None, 9)
            if len(fields) < 10 or not fields[0].isdecimal():
                raise ValueError("expected IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME")
            images.append(Image(fields[9], int(fields[8]), _pose([*map(float, fields[1:8])])))
        limits.check_view_count(images_file, len(images))
        observations_at = number + 1

    points, points_file = [], child(folder, "points3D.txt")
    if points_file and points_file.exists() and points_file.stat().st_size:
        with malformed_as_input_error(points_file, "a point"):
            for _, line in _rows(points_file):
                x, y, z = map(float, line.split(None, 4)[1:4])
                points.append((x, y, z))
    return Model(cameras, images, usable_points(points))


def read_binary_model(folder: Path) -> Model:
    def camera(file: mmap.mmap) -> tuple[int, Calibration]:
        key, number, width, height = _unpack(file, "<IiQQ")
        model = [*MODELS][number] if number in range(len(MODELS)) else f"number {number}"
        params = _unpack(file, f"<{len(MODELS.get(model, '').split())}d")
        return key, _calibration(folder / "cameras.bin", model, (width, height), params)

    def image(file: mmap.mmap) -> Image:
        _, *pose, camera = _unpack(file, "<I7dI")
        if (end := file.find(b"\0")) < 0:
            raise ValueError("a name has no end")
        name = file.read(end - file.tell()).decode()
        file.seek(_OBSERVATION_BYTES * _unpack(file, "<xQ")[0], 1)
        return Image(name, camera, _pose(pose))

    def point(file: mmap.mmap) -> tuple[int, float, float, float]:
        key, x, y, z, track_length = _unpack(file, "<Q3d11xQ")
        file.seek(_TRACK_ELEMENT_BYTES * track_length, 1)
        return key, x, y, z

    cameras = dict(_records(folder / "cameras.bin", camera))
    images = _records(folder / "images.bin", image, are_views=True)
    points = sorted(_records(folder / "points3D.bin", point))
    return Model(cameras, images, usable_points([row[1:] for row in points]))


def _rows(path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(read_text(path, limits.MAX_COLMAP_FILE_BYTES).split("\n"), 1):
        if (line := line.strip()) and not line.startswith("#"):
            yield number, line


def _records(path: Path, read_one: Callable[[mmap.mmap], _T], are_views: bool = False) -> list[_T]:
    limits.check_file(path, limits.MAX_COLMAP_FILE_BYTES)
    try:
        with path.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as file:
            (count,) = _unpack(file, "<Q")
            if count > len(file):
                raise ValueError(f"it is too short for its {count:,} records")
            if are_views:
                limits.check_view_count(path, count)
            return [read_one(file) for _ in range(count)]
    except InputError:
        raise
    except (ValueError, OverflowError, struct.error) as error:
        raise InputError(path, f"is truncated or corrupt ({error})", "Copy or export it again.") from None


def _unpack(file: mmap.mmap, layout: str) -> tuple[Any, ...]:
    return struct.unpack(layout, file.read(struct.calcsize(layout)))


def _calibration(path: Path, model: str, size: tuple[float, float], params: Sequence[float]) -> Calibration:
    if model not in MODELS:
        raise InputError(path, f"the camera model {model[:40]} is not supported", "Use ordinary photographs.")
    if not np.isfinite(params).all():
        raise ValueError("it has a NaN or infinite number")
    terms = named_parameters(model, params)
    focal = [terms.pop(name) for name in ("f", "fx", "fy") if name in terms]
    K = intrinsics(focal[0], focal[-1], terms.pop("cx"), terms.pop("cy"))
    distorts = model.endswith("FISHEYE") or any(terms.values())
    return Calibration(size, K, Lens(model, (*[1.0] * len(focal), 0.0, 0.0, *terms.values())) if distorts else None)


def _pose(numbers: Sequence[float]) -> np.ndarray:
    """From a quaternion with w first, and a translation."""
    from scipy.spatial.transform import Rotation

    if not (np.abs(numbers) < 1e15).all():
        raise ValueError("it has a NaN or infinite number")
    if abs(np.linalg.norm(numbers[:4]) - 1) > 0.02:
        raise ValueError("its rotation is not a unit quaternion")
    return as_matrix(np.column_stack([Rotation.from_quat(numbers[:4], scalar_first=True).as_matrix(), numbers[4:]]))
