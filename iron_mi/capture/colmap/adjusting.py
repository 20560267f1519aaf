"""Bundle adjustment, with no more freedom than the evidence calls for. Only the worker may import this."""

from __future__ import annotations

from typing import Any

import numpy as np
import pycolmap

from iron_mi.capture.colmap.mapping import placed_poses
from iron_mi.capture.threads import thread_count
from iron_mi.capture.turntable import Turntable, find_turntable

__all__ = ["adjust", "freed_if_strained", "with_distortion", "with_turntable"]

_DISTORTION_GAIN = 0.02  # the share of the error that a distortion must explain
_TURNTABLE_LOSS = 0.25  # the share by which keeping to circles may raise it
_PLAY = 1e-4  # of the viewing distance


def adjust(model: Any, noise: float, distortion: bool = False, table: Turntable | None = None) -> None:
    """`noise` is in pixels; sightings that miss by much more count for little. The cameras keep to a `table`."""
    options = pycolmap.BundleAdjustmentOptions(refine_extra_params=distortion, print_summary=False)
    options.ceres.loss_function_type, options.ceres.loss_function_scale = pycolmap.LossFunctionType.CAUCHY, noise
    options.ceres.max_num_images_direct_dense_cpu_solver = 150
    options.ceres.min_num_residuals_for_cpu_multi_threading = 5000
    solver = options.ceres.solver_options
    solver.max_num_iterations, solver.function_tolerance, solver.num_threads = 25, 2e-4, thread_count()
    config = pycolmap.BundleAdjustmentConfig()
    for key in model.reg_image_ids():
        config.add_image(key)
    if table:
        prior_options = pycolmap.PosePriorBundleAdjustmentOptions()
        prior_options.alignment_ransac.random_seed = 0
        pycolmap.create_pose_prior_bundle_adjuster(options, prior_options, config, _priors(model, table), model).solve()
    else:
        config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
        pycolmap.create_default_bundle_adjuster(options, config, model).solve()


def with_distortion(model: Any, noise: float, table: Turntable | None = None) -> Any:
    """The adjusted model, with a radial distortion only if that fits clearly better: a false one bends the object."""
    for camera in model.cameras.values():
        camera.params = [*camera.params[:3], 0]
    adjust(model, noise, table=table)
    bent = pycolmap.Reconstruction(model)
    adjust(bent, noise, distortion=True, table=table)
    return bent if _error(bent, noise) < (1 - _DISTORTION_GAIN) * _error(model, noise) else model


def with_turntable(model: Any, noise: float) -> Any:
    """The model with its cameras held to a turntable's circles, if the sightings allow that.

    The flash shades relief differently in each view, which shifts its texture. With nothing but the object to go
    by, that swings the cameras round it by up to a degree. They stay free to turn, as a tripod shakes.
    """
    held = pycolmap.Reconstruction(model)
    for _ in range(2):
        table = find_turntable(placed_poses(held)[1])
        if table is None:
            return model
        adjust(held, noise, table=table)
    return _held_or_free(held, model, noise)


def freed_if_strained(held: Any, noise: float) -> Any:
    """A model that was held to a turntable, set free if the sightings do not allow that."""
    free = pycolmap.Reconstruction(held)
    adjust(free, noise)
    return _held_or_free(held, free, noise)


def _held_or_free(held: Any, free: Any, noise: float) -> Any:
    return held if _error(held, noise) < (1 + _TURNTABLE_LOSS) * _error(free, noise) else free


def _priors(model: Any, table: Turntable) -> list[Any]:
    """The table's views count the model's placed images."""
    priors, keys = [], sorted(model.reg_image_ids())
    for view, eye, tangent in zip(table.views, table.eyes, table.tangents, strict=True):
        prior = pycolmap.PosePrior(position=eye, corr_data_id=model.image(keys[view]).data_id)
        prior.position_covariance = table.distance**2 * (_PLAY**2 * np.eye(3) + 0.02**2 * np.outer(tangent, tangent))
        prior.coordinate_system = pycolmap.PosePriorCoordinateSystem.CARTESIAN
        priors.append(prior)
    return priors


def _error(model: Any, noise: float) -> float:
    """What the adjustment lowers."""
    points, total = {key: point.xyz for key, point in model.points3D.items()}, 0.0
    for key in model.reg_image_ids():
        image = model.image(key)
        if spots := image.get_observation_points2D():
            seen = image.cam_from_world() * np.array([points[spot.point3D_id] for spot in spots])
            misses = image.camera.img_from_cam(seen) - [spot.xy for spot in spots]
            total += np.nansum(np.log1p(np.square(misses / noise).sum(1)))
    return total
