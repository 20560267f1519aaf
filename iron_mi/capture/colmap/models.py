"""Reading, cutting and merging COLMAP's models. Only the worker may import this."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pycolmap

from iron_mi.capture.model import Camera, View

__all__ = ["merged", "only_of", "sightings_of", "views_of"]


def views_of(model: Any, pictures: Sequence[dict[str, Any]]) -> list[View]:
    """The placed pictures, in order, without their distortion."""
    views = []
    for image in map(model.image, sorted(model.reg_image_ids())):
        lens, pose = image.camera, np.vstack([image.cam_from_world().inverse().matrix(), [0, 0, 0, 1]])
        camera = Camera(lens.width, lens.height, lens.calibration_matrix(), pose)
        views.append(View(image.name, camera, orientation=pictures[image.image_id - 1]["orientation"]))
    return views


def sightings_of(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """The N×3 points, and V×N whether each placed picture shows each."""
    rows, points = {key: row for row, key in enumerate(sorted(model.reg_image_ids()))}, list(model.points3D.values())
    seen = np.zeros((len(rows), len(points)), bool)
    for column, point in enumerate(points):
        seen[[rows[sighting.image_id] for sighting in point.track.elements], column] = True
    return np.reshape([point.xyz for point in points], (-1, 3)), seen


def only_of(model: Any, pictures: Collection[int]) -> Any:
    """A copy with just these pictures, and the points that they show."""
    part = pycolmap.Reconstruction(model)
    for key in model.reg_image_ids():
        if key - 1 not in pictures:
            part.deregister_frame(model.image(key).frame_id)
    return part


def merged(models: Sequence[Any]) -> Any:
    """Of models that are in one frame and share no picture. Each keeps the intrinsics that it was solved with."""
    whole = pycolmap.Reconstruction()
    for model in models:
        keys = {}
        for old, lens in sorted(model.cameras.items()):
            keys[old] = whole.num_cameras() + 1
            camera = pycolmap.Camera(model=lens.model, width=lens.width, height=lens.height, params=lens.params)
            camera.camera_id = keys[old]
            whole.add_camera_with_trivial_rig(camera)
        for key in model.reg_image_ids():
            image = model.image(key)
            spots = np.reshape([spot.xy for spot in image.points2D], (-1, 2))
            copy = pycolmap.Image(image.name, spots, keys[image.camera_id], key)
            whole.add_image_with_trivial_frame(copy, image.cam_from_world())
        for point in model.points3D.values():
            whole.add_point3D(point.xyz, pycolmap.Track(point.track.elements))
    whole.update_point_3d_errors()
    return whole
