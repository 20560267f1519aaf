import imageio.v3 as iio
import mitsuba as mi
import numpy as np
import pytest

from iron_mi import InputError, read_capture
from iron_mi.evaluation.simulate import photograph_scene

BALL = '<shape type="sphere"><point name="center" value="30, 5, 0"/><float name="radius" value="4"/></shape>'


@pytest.fixture
def shoot(variant, tmp_path):
    def photograph(content, name="out", **options):
        (tmp_path / "scene.xml").write_text(f'<scene version="3.0.0">{content}</scene>')
        photograph_scene(tmp_path / "scene.xml", tmp_path / name, views=4, test_views=1, size=24, **options)
        return tmp_path / name

    return photograph


def test_cameras_are_in_the_scenes_frame_and_only_the_flash_shines(shoot):
    output = shoot(BALL + '<emitter type="constant"/>')
    views = read_capture(output / "train").views
    assert len(views) == 4
    for view in views:
        centre = view.camera.K @ (np.linalg.inv(view.camera.camera_to_world) @ [30, 5, 0, 1])[:3]
        np.testing.assert_allclose(centre[:2] / centre[2], 12, atol=0.01)
        picture = iio.imread(view.photo)
        assert 100 < picture[12, 12].min() < 255
        assert not picture[0, 0].any()


def test_relit_pictures_have_the_maps_colour_and_a_black_background(shoot, tmp_path):
    mi.Bitmap(np.full((8, 16, 3), [1, 0, 0], np.float32)).write(str(tmp_path / "red.exr"))
    picture = iio.imread(shoot(BALL, envmap=tmp_path / "red.exr") / "relit" / "image" / "0.png")
    np.testing.assert_allclose(picture[12, 12], [188, 0, 0], atol=4)  # an albedo of 0.5, in sRGB
    assert not picture[0, 0].any()


def test_a_folder_with_something_in_it_is_left_alone(shoot, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "mine").touch()
    with pytest.raises(InputError, match="not empty"):
        shoot(BALL)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["mine"]


@pytest.mark.parametrize(("content", "cause"), [("", "no shape"), ("<shape", "cannot load")])
def test_a_scene_without_an_object_is_refused(shoot, tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        shoot(content)
    assert not (tmp_path / "out").exists()
