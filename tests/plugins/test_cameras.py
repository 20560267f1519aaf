import mitsuba as mi
import numpy as np
import pytest

from iron_mi import Camera, InputError
from iron_mi.plugins.cameras import camera_of, sensor_dict

CAMERA = Camera(24, 16, np.array([[30, 0, 11], [0, 25, 9], [0, 0, 1]]), np.eye(4))


def test_the_filter_and_sample_count_reach_the_sensor(variant):
    sensor = mi.load_dict(sensor_dict(CAMERA, rfilter="box", spp=7))
    assert sensor.film().rfilter().is_box_filter()
    assert sensor.sampler().sample_count() == 7
    np.testing.assert_allclose(camera_of(sensor).K, CAMERA.K)


def test_under_a_stock_integrator_a_crop_equals_the_full_frame(variant):
    def positions(**crop):
        sensor = sensor_dict(CAMERA, "box", 1024)
        sensor["film"] |= crop
        wall = {"type": "rectangle", "to_world": mi.ScalarTransform4f().translate([0, 0, 1])}
        aov = {"type": "aov", "aovs": "p:position"}
        return np.array(mi.render(mi.load_dict({"type": "scene", "s": sensor, "w": wall, "i": aov})))

    window = positions(crop_offset_x=5, crop_offset_y=3, crop_width=8, crop_height=6)
    tenth_of_a_pixel = 0.1 / 30
    np.testing.assert_allclose(window, positions()[3:9, 5:13], atol=tenth_of_a_pixel)
    np.testing.assert_allclose(window[0, 0], [(5.5 - 11) / 30, (3.5 - 9) / 25, 1], atol=tenth_of_a_pixel)


@pytest.mark.parametrize("bad", [{"fx": 0.0}, {"fy": np.nan}, {"fx": np.inf}, {"cx": np.nan}])
def test_unusable_intrinsics_are_refused(variant, bad):
    with pytest.raises(RuntimeError, match="Give finite numbers"):
        mi.load_dict({"type": "pinhole", "fx": 10.0} | bad)


def test_other_sensors_have_no_camera(variant):
    with pytest.raises(InputError, match="pinhole or perspective"):
        camera_of(mi.load_dict({"type": "orthographic"}))
