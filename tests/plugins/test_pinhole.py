import mitsuba as mi
import numpy as np
import pytest

from iron_mi.plugins.cameras import camera_of


def reproject(sensor, camera, positions):
    ray, _ = sensor.sample_ray(0, 0, mi.Point2f(np.float32(positions)), mi.Point2f(0))
    local = np.linalg.inv(camera.camera_to_world)[:3] @ np.vstack([np.array(ray(2.0)), np.ones(positions.shape[1])])
    return (camera.K @ local)[:2] / local[2]


def test_rays_reproject_with_unequal_focal_lengths_off_centre(look):
    sensor, positions = look(eye=(1, 0.7, 2), size=640), np.random.default_rng(0).random((2, 100))
    camera = camera_of(sensor)
    np.testing.assert_allclose(camera.K, [[960, 0, 307.2], [0, 896, 339.2], [0, 0, 1]], rtol=1e-6)
    assert camera.camera_to_world[1, 1] < 0  # the picture's y points down
    assert np.abs(reproject(sensor, camera, positions) - positions * 640).max() < 0.01


def test_a_crop_sends_the_rays_of_its_window(look):
    sensor = look(size=640, crop_offset_x=100, crop_offset_y=30, crop_width=50, crop_height=80)
    positions = np.random.default_rng(0).random((2, 100))
    assert (
        np.abs(reproject(sensor, camera_of(sensor), positions) - (positions * [[50], [80]] + [[100], [30]])).max()
        < 0.01
    )


def test_the_camera_of_a_stock_perspective_sensor(variant):
    sensor = mi.load_dict(
        {
            "type": "perspective",
            "fov": 30,
            "fov_axis": "y",
            "principal_point_offset_x": 0.1,
            "principal_point_offset_y": -0.05,
            "to_world": mi.ScalarTransform4f().look_at([1, 2, 3], [0, 0, 0], [0, 1, 0]),
            "film": {"type": "hdrfilm", "width": 300, "height": 200},
        }
    )
    positions = np.random.default_rng(0).random((2, 100))
    assert np.abs(reproject(sensor, camera_of(sensor), positions) - positions * [[300], [200]]).max() < 0.01


def test_a_missing_focal_length_is_named(variant):
    with pytest.raises(RuntimeError, match="no fx"):
        mi.load_dict({"type": "pinhole"})
