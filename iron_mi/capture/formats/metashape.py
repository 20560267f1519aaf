"""The XML that Agisoft Metashape, once PhotoScan, writes with Export Cameras."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from iron_mi.capture import limits
from iron_mi.capture.formats.cameras import as_matrix, checked_camera, intrinsics
from iron_mi.capture.formats.text import malformed_as_input_error, numbers_in, read_xml
from iron_mi.capture.matching import find_photographs, fold, stem
from iron_mi.capture.model import CameraFile, Lens, Skipped, View
from iron_mi.capture.shots import find_shots
from iron_mi.errors import InputError

__all__ = ["read_metashape"]

_IDENTITY = "1 0 0 0 1 0 0 0 1"


class _Entry(NamedTuple):
    name: str
    element: Element
    posed: Element
    """The camera that states the pose: itself or, for a rig's slave, its master."""
    chunk: Element
    component: str | None


def read_metashape(path: Path, images: Path | None) -> CameraFile:
    """Chunks, and components within them, have unrelated frames: the one with the most cameras is used."""
    with malformed_as_input_error(path, "the list of cameras"):
        cameras = [camera for chunk in read_xml(path).iter("chunk") for camera in _chunk_cameras(chunk)]
    limits.check_view_count(path, len(cameras))
    sizes = Counter((camera.chunk, camera.component) for camera in cameras if not _unusable(camera))
    if not sizes:
        raise InputError(
            path, "is a Metashape file without aligned cameras", "Align the photos, then export them again."
        )
    chunk, component = sizes.most_common(1)[0][0]
    kept, skipped = [], []
    for camera in cameras:
        elsewhere = (camera.chunk, camera.component) != (chunk, component)
        if reason := _unusable(camera) or (elsewhere and "only in a smaller Metashape chunk or component"):
            skipped.append(Skipped(camera.name, reason))
        else:
            kept.append(camera)

    sensors = {sensor.get("id"): sensor for sensor in chunk.findall("sensors/sensor")}
    with malformed_as_input_error(path, "a transform"), np.errstate(all="ignore"):
        poses = np.array([_pose(camera, sensors) for camera in kept])
        motion, scale = _to_world(chunk, component)
        poses[:, :3, 3] *= scale
        poses = motion @ poses
    views, photos = [], _photographs(path, [camera.name for camera in kept], images)
    for camera, pose, photo in zip(kept, poses, photos, strict=True):
        with malformed_as_input_error(path, f"the sensor of {camera.name!r}"):
            size, K, lens = _calibration(path, sensors[camera.element.get("sensor_id")])
        views.append(View(camera.name, checked_camera(path, camera.name, size, K, pose), photo, lens=lens))
    return CameraFile("Metashape cameras", tuple(views), tuple(skipped), stored_pixels=True, local_origin=motion[:3, 3])


def _chunk_cameras(chunk: Element) -> Iterator[_Entry]:
    cameras = list(_cameras(chunk.find("cameras")))
    by_id = {element.get("id"): element for _, element in cameras if "id" in element.attrib}
    is_rig = any("master_id" in element.attrib for _, element in cameras)
    labels = {sensor.get("id"): sensor.get("label") for sensor in chunk.findall("sensors/sensor")}
    counts = Counter(name for name, _ in cameras)
    for name, element in cameras:
        if is_rig and counts[name] > 1 and (label := labels.get(element.get("sensor_id"))):
            name = f"{label}/{name}"  # a rig's files often share their names, in a folder for each sensor
        posed = by_id.get(element.get("master_id"), element) if element.find("transform") is None else element
        yield _Entry(name, element, posed, chunk, posed.get("component_id"))


def _cameras(parent: Element | None, folder: str = "") -> Iterator[tuple[str, Element]]:
    """A group is often made from a folder, so it leads the name as one."""
    for element in parent if parent is not None else ():
        if element.tag == "group":
            yield from _cameras(element, f"{folder}{element.get('label', '')}/")
        elif element.tag == "camera" and element.get("type") != "keyframe":
            yield folder + element.attrib["label"], element


def _unusable(camera: _Entry) -> str | None:
    if camera.element.get("enabled", "true").lower() in ("false", "0"):
        return "disabled in Metashape"
    return None if camera.posed.find("transform") is not None else "Metashape gives no pose for it"


def _pose(camera: _Entry, sensors: dict[str | None, Element]) -> np.ndarray:
    """In the chunk's frame and units, which are also those of a sensor's offset within its rig."""

    def offset(element: Element) -> np.ndarray:
        sensor = sensors[element.get("sensor_id")]
        rotation = numbers_in(sensor.findtext("rotation", _IDENTITY), 9).reshape(3, 3)
        return as_matrix(np.column_stack([rotation, numbers_in(sensor.findtext("location", "0 0 0"), 3)]))

    pose = numbers_in(camera.posed.findtext("transform"), 16).reshape(4, 4)
    # The master camera need not have the master sensor.
    return (
        pose if camera.posed is camera.element else pose @ np.linalg.solve(offset(camera.posed), offset(camera.element))
    )


def _to_world(chunk: Element, component: str | None) -> tuple[np.ndarray, float]:
    """The rigid motion and the scale into the frame in which Metashape exports models."""
    owners = [owner for owner in chunk.findall("components/component") if owner.get("id") == component]
    transform = next((t for owner in [*owners, chunk] if (t := owner.find("transform")) is not None), Element("none"))
    rotation = numbers_in(transform.findtext("rotation", _IDENTITY), 9).reshape(3, 3)
    shift, scale = numbers_in(transform.findtext("translation", "0 0 0"), 3), float(transform.findtext("scale", "1"))
    if not scale > 0:
        raise ValueError(f"its scale is {scale:g}")
    return as_matrix(np.column_stack([rotation, shift])), scale


def _calibration(path: Path, sensor: Element) -> tuple[tuple[float, float], np.ndarray, Lens | None]:
    stated = sorted(sensor.findall("calibration"), key=lambda element: element.get("class") != "adjusted")
    calibration = stated[0] if stated else Element("calibration")
    kind = calibration.get("type", sensor.get("type", "frame"))
    if kind not in ("frame", "fisheye", "equidistant_fisheye"):
        raise InputError(path, f"has a {kind[:40]} sensor, which is not supported", "Use ordinary photographs.")
    resolution = (calibration.findall("resolution") or sensor.findall("resolution"))[0].attrib
    width, height = float(resolution["width"]), float(resolution["height"])

    def value(tag: str, default: float = 0) -> float:
        return float(calibration.findtext(tag, default))

    if calibration.find("fx") is not None:  # PhotoScan's early form, which is OpenCV's
        K = intrinsics(value("fx"), value("fy", value("fx")), value("cx", width / 2), value("cy", height / 2))
        tangential, skew = ("p1", "p2", "p3", "p4"), value("skew")
    else:
        focal = value("f") or _nominal_focal(sensor)
        K = intrinsics(focal + value("b1"), focal, width / 2 + value("cx"), height / 2 + value("cy"))
        tangential, skew = ("p2", "p1", "p3", "p4"), value("b2")
    radial = [value(tag) for tag in ("k1", "k2", "k3", "k4")]
    lens = Lens.brown(radial, [value(tag) for tag in tangential], skew / float(K[0, 0]), fisheye=kind != "frame")
    return (width, height), K, lens


def _nominal_focal(sensor: Element) -> float:
    """That of a sensor whose calibration was held fixed."""
    properties = {element.get("name"): element.get("value", "") for element in sensor.findall("property")}
    return float(properties["focal_length"]) / float(properties["pixel_width"])


def _photographs(path: Path, names: Sequence[str], images: Path | None) -> list[Path | None]:
    """A label has no folder, so a photograph may be in any subfolder in which it is the only one of its name."""
    photos = find_photographs(names, [path.parent], images)
    unclaimed = defaultdict(list)
    for shot in [] if all(photos) else set(find_shots(path.parent, images)[1]) - set(photos):
        unclaimed[fold(shot.stem)].append(shot)
    others = [unclaimed[fold(stem(name.rpartition("/")[2]))] for name in names]
    return [photo or (other[0] if len(other) == 1 else None) for photo, other in zip(photos, others, strict=True)]
