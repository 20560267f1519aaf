from dataclasses import replace

import pytest
from PIL import Image

from iron_mi.capture import diagnose, load_photographs, read_capture


def warnings_of(studio):
    capture = read_capture(studio.write("iron"))
    return "\n".join(diagnose(capture, load_photographs(capture)))


@pytest.mark.parametrize(("level", "warning"), [(20, "Very dark"), (255, "Clipped")])
def test_one_bad_picture_is_named(studio, level, warning):
    assert warning not in warnings_of(studio)
    Image.new("L", (80, 60), level).save(studio.folder / "images" / "5.png", "JPEG")
    assert any(line.startswith(warning) and "(5.png)" in line for line in warnings_of(studio).splitlines())


def test_a_camera_that_looks_away(studio):
    camera = studio.views[2].camera
    turned = replace(camera, camera_to_world=camera.camera_to_world * [1, -1, -1, 1])
    studio.views[2] = replace(studio.views[2], camera=turned)
    assert "Cameras look away: 1 of 8 photographs (2.png)" in warnings_of(studio)


def test_poor_coverage(studio):
    assert "Poor coverage" not in warnings_of(studio)
    studio.views = [studio.views[index] for index in (0, 3, 5)]
    assert "Poor coverage" in warnings_of(studio)


@pytest.mark.parametrize("name", ["blub/train", "skull"])
def test_no_false_alarm(shared_data, name):
    capture = read_capture(shared_data / "captures" / name)
    assert diagnose(capture, load_photographs(replace(capture, views=capture.views[::8]))) == []
