"""The XMP sidecars of RealityCapture, now RealityScan: one for each photograph, named after it."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import numpy as np

from iron_mi.capture import limits
from iron_mi.capture.formats.cameras import as_matrix, checked_camera, intrinsics
from iron_mi.capture.formats.probe import Probe
from iron_mi.capture.formats.text import malformed_as_input_error, numbers_in, read_xml
from iron_mi.capture.matching import child, entries, find_photographs, photo_folders
from iron_mi.capture.model import CameraFile, Lens, Skipped, View
from iron_mi.capture.pictures.decode import read_header
from iron_mi.errors import InputError

__all__ = ["find_sidecars", "read_realitycapture"]

_NAMESPACE = "capturingreality.com/ns/xcr/"
_ASSUMED_SIZE = (3600, 2400)


def find_sidecars(root: Path, images: Path | None) -> list[Path]:
    """None unless one has a pose: photo editors write XMP too, and users write lens priors."""
    for folder in filter(None, [*photo_folders([root], images), root, child(root, "xmp")]):
        # A sidecar lies beside its photograph, so they may be spread over subfolders.
        inner = [path for path in entries(folder) if path.is_dir()]
        probes = [
            Probe(path) for place in [folder, *inner] for path in _entries(place) if path.suffix.lower() == ".xmp"
        ]
        probes = [probe for probe in probes if _NAMESPACE in probe.head]
        if any("Rotation" in probe.head for probe in probes):
            return [probe.path for probe in probes]
    return []


def read_realitycapture(path: Path, images: Path | None) -> CameraFile:
    """`path` is the folder, or any one of the sidecars. Of several components, the largest is used."""
    root = path if path.is_dir() else path.parent
    if root != path and "Rotation" not in _fields(path):
        raise InputError(path, "holds no RealityCapture pose", "In RealityCapture, export the metadata as XMP.")
    sidecars = find_sidecars(root, images if root == path else root)
    limits.check_view_count(path, len(sidecars))
    roots = [root, *([root.absolute().parent] if root.absolute().name.lower() == "xmp" else [])]
    names = [sidecar.with_suffix("").as_posix() for sidecar in sidecars]
    photos = find_photographs([str(sidecar.absolute().with_suffix("")) for sidecar in sidecars], roots, images)
    first_photo = next(filter(None, photos), None)
    contents = [_fields(sidecar) for sidecar in sidecars]
    sizes = Counter(_component(fields) for fields in contents if "Rotation" in fields)
    largest = max(sizes, key=sizes.__getitem__, default="")
    views, skipped = [], []
    for sidecar, fields, name, photo in zip(sidecars, contents, names, photos, strict=True):
        if "Rotation" not in fields or _component(fields) != largest:
            reason = "only in a smaller RealityCapture component" if "Rotation" in fields else "its sidecar has no pose"
            skipped.append(Skipped(photo.as_posix() if photo else name, reason))
            continue
        header = read_header(sample) if (sample := photo or first_photo) else None
        with malformed_as_input_error(sidecar, "the camera"), np.errstate(all="ignore"):
            views.append(
                _view(sidecar, fields, name, photo, (header.width, header.height) if header else _ASSUMED_SIZE)
            )
    notes = (
        () if first_photo else ("Neither the sidecars nor a photograph give the picture size; 3600×2400 is assumed.",)
    )
    return CameraFile("RealityCapture sidecars", tuple(views), tuple(skipped), stored_pixels=True, notes=notes)


def _entries(folder: Path) -> list[Path]:
    try:
        return entries(folder)
    except InputError:  # it is listed among what is left out
        return []


def _fields(sidecar: Path) -> dict[str, str]:
    """XMP lets each be an attribute or an element, and versions differ in which."""
    fields = {}
    for element in read_xml(sidecar, limits.MAX_SIDECAR_BYTES).iter():
        for key, value in [(element.tag, element.text or ""), *element.attrib.items()]:
            if _NAMESPACE in key:
                fields[key.rpartition("}")[2]] = value.strip()
    return fields


def _component(fields: dict[str, str]) -> str:
    """Which frame a pose is in. Each component has its own, but absolute coordinates are shared by all."""
    return "" if fields.get("Coordinates", "").lower() == "absolute" else fields.get("ComponentId", "").upper()


def _view(sidecar: Path, fields: dict[str, str], name: str, photo: Path | None, size: tuple[int, int]) -> View:
    """Lengths in the picture are shares of its longer side, which stands for 36 mm."""
    rotation = numbers_in(fields["Rotation"], 9).reshape(3, 3)
    pose = as_matrix(np.column_stack([rotation, -rotation @ numbers_in(fields["Position"], 3)]))
    focal = float(fields["FocalLength35mm"]) / 36
    cx, cy = (
        side / 2 + float(fields.get(f"PrincipalPoint{axis}", 0)) * max(size)
        for axis, side in zip("UV", size, strict=True)
    )
    K = intrinsics(focal * max(size), focal * max(size) * float(fields.get("AspectRatio", 1)), cx, cy)
    camera = checked_camera(sidecar, Path(name).name, size, K, pose, world_to_camera=True)

    model = fields.get("DistortionModel", "perspective").lower()
    *radial, t1, t2 = stated = numbers_in(fields.get("DistortionCoeficients", "0 0 0 0 0 0"), 6)  # so it is spelt
    if model == "perspective":
        radial, t1, t2 = [], 0, 0
    elif not model.startswith("brown") and stated.any():
        cause = f"has RealityCapture's distortion model {model[:40]!r}, which is not supported"
        raise InputError(sidecar, cause, "Choose a Brown model in the alignment settings, then align and export again.")
    return View(name, camera, photo, lens=Lens.brown(radial, [t2, t1], float(fields.get("Skew", 0)) / focal))
