"""What the two integrators share: from a Mitsuba sensor to tiles, and from tiles to its film.

These are methods of both. They are not a base class because Mitsuba has another base for each variant.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from torch import Tensor

from iron_mi.errors import InputError
from iron_mi.integrators.film import develop as filtered
from iron_mi.integrators.film import filter_matrix
from iron_mi.integrators.tiles import Tiles, camera_table
from iron_mi.plugins.cameras import FLIP, camera_of, clip_range, pose_of
from iron_mi.plugins.crossing import cross

TILE_SAMPLES = 512
"""About how many samples a tile has along its side; it bounds the memory of a render."""
_log = logging.getLogger("iron_mi")


def _cameras(sensor: mi.Sensor) -> mi.Float:
    """The sensor's row of a camera table, differentiable in its pose."""
    intrinsics, matrix = camera_of(sensor).K, pose_of(sensor).matrix

    def table(entries: Tensor) -> Tensor:
        pose = entries.view(1, 3, 4) * entries.new_tensor(FLIP.diagonal().copy())
        return camera_table(entries.new_tensor(intrinsics[None]), pose[..., :3], pose[..., 3])

    return cross(table, [matrix[row, column] for row in range(3) for column in range(4)]).array


def _pieces(integrator: Any, scene: mi.Scene, sensor: mi.Sensor, seed: Any, spp: int) -> Iterator[tuple[Any, Any]]:
    """Tile by tile: the pixels that lie in the crop window, and their flat indices in the image."""
    film = sensor.film()
    (width, height), (left, top) = film.crop_size(), film.crop_offset()
    subsamples = max(1, math.isqrt(spp or sensor.sampler().sample_count()))
    margin = math.ceil(film.rfilter().radius() + 3 / subsamples)
    pixels = min(max(width, height), max(TILE_SAMPLES // subsamples - 2 * margin, 8))

    def profile(distance: Tensor) -> Tensor:
        return film.rfilter().eval(mi.Float(distance.flatten().numpy())).torch().cpu().view_as(distance)

    matrix = filter_matrix(profile, pixels, margin, subsamples)
    cameras, clip, seed = _cameras(sensor), clip_range(sensor), dr.opaque(mi.UInt32, dr.slice(mi.UInt32(seed), 0))
    channels = 4 + len(integrator.aov_names())
    for y in range(0, height, pixels):
        for x in range(0, width, pixels):
            corner = mi.Point2f(left + x - margin, top + y - margin)
            dr.make_opaque(corner)
            tiles = Tiles(cameras, dr.opaque(mi.UInt32, 0), corner, matrix.shape[1], 1 / subsamples, clip=clip)
            rows, columns = min(pixels, height - y), min(pixels, width - x)

            def cut(samples: Tensor, rows: int = rows, columns: int = columns) -> Tensor:
                return filtered(samples, matrix)[:, 0, :rows, :columns].permute(1, 2, 0)

            values = cross(cut, integrator.render_tiles(scene, tiles, seed).channels)
            pixel = (y + np.arange(rows))[:, None] * width + x + np.arange(columns)
            index = (pixel[..., None] * channels + np.arange(channels)).astype(np.uint32)
            yield values.array, mi.UInt32(index.ravel())


def warn_once(integrator: Any, omission: str) -> None:
    """Say what the picture will lack, but not at every step of a training loop."""
    if omission not in integrator.warned_of:
        integrator.warned_of.add(omission)
        _log.warning(omission)


def render(
    integrator: Any,
    scene: mi.Scene,
    sensor: Any = 0,
    seed: Any = 0,
    spp: int = 0,
    develop: bool = True,
    evaluate: bool = True,
) -> mi.TensorXf:
    """Render with `integrator.render_tiles` (colour, opacity, AOVs) and develop the sensor's film."""
    sensor = scene.sensors()[sensor] if isinstance(sensor, int) else sensor
    if scene.emitters():
        warn_once(integrator, "The flash integrators leave out the scene's emitters. Use path to see their light.")
    if sensor.get_medium() is not None or any(shape.is_medium_transition() for shape in scene.shapes()):
        warn_once(integrator, "The flash integrators leave out the scene's media. Use volpath with a point light.")
    film, names = sensor.film(), integrator.aov_names()
    (width, height), channels = film.crop_size(), 4 + len(names)
    image = dr.zeros(mi.Float, width * height * channels)
    for values, index in _pieces(integrator, scene, sensor, seed, spp):
        dr.scatter(image, values, index)
        dr.eval(image)

    pixel = dr.arange(mi.UInt32, width * height)
    planes = [dr.gather(mi.Float, image, pixel * channels + channel) for channel in range(channels)]
    alpha = planes[3:4] if mi.has_flag(film.flags(), mi.FilmFlags.Alpha) else []
    count = film.prepare(names)
    block = mi.ImageBlock(film.crop_size(), film.crop_offset(), count, rfilter=None, border=False)
    position = mi.Point2u(pixel % width, pixel // width) + film.crop_offset()
    block.put(mi.Point2f(position) + 0.5, [*planes[:3], *alpha, mi.Float(1), *planes[4:]])
    film.put_block(block)
    return film.develop()


def render_backward(
    integrator: Any, scene: mi.Scene, params: Any, grad_in: mi.TensorXf, sensor: Any = 0, seed: Any = 0, spp: int = 0
) -> None:
    with dr.resume_grad():
        image = render(integrator, scene, sensor, seed, spp)
        if dr.grad_enabled(image):
            dr.backward(dr.sum(image * grad_in, axis=None))


def render_forward(integrator: Any, *_: Any, **__: Any) -> mi.TensorXf:
    raise InputError(str(integrator), "forward-mode derivatives cannot reach torch weights", "Use dr.backward.")
