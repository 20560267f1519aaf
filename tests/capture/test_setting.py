"""The support, the bounds and the placed frame, on ray-traced pictures of a plain ball on a disc."""

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from iron_mi.capture import Camera, CaptureOptions, View, read_capture, up_direction
from iron_mi.capture.setting import carving
from iron_mi.capture.setting.table import plane_of_points
from iron_mi.capture.solving import sfm
from iron_mi.capture.turntable import find_turntable
from iron_mi.errors import InputError

TURN = Rotation.from_rotvec([0.4, -1.1, 2.0]).as_matrix()
UP, FLOOR, BALL = TURN[:, 1], -0.5, 0.5
K = np.array([[180.0, 0, 64], [0, 180, 64], [0, 0, 1]])


def rounds(count=6, degrees=(15, 35, 55)):
    poses = []
    for height in np.radians(degrees):
        for angle in np.arange(count) * 2 * np.pi / count + height:
            back = np.array([np.cos(height) * np.sin(angle), np.sin(height), np.cos(height) * np.cos(angle)])
            right = np.array([np.cos(angle), 0, -np.sin(angle)])
            pose = np.eye(4)
            pose[:3] = TURN @ np.column_stack([right, np.cross(right, back), -back, 3 * back])
            poses.append(pose)
    return np.array(poses)


def photograph(pose, disc):
    y, x = (np.mgrid[:384, :384] + 0.5) / 3
    rays = np.dstack([x, y, np.ones_like(x)]) @ (pose[:3, :3] @ np.linalg.inv(K)).T
    rays, eye = rays / np.linalg.norm(rays, axis=2, keepdims=True), pose[:3, 3]
    picture = np.full((384, 384, 3), (70, 70, 90), np.uint8)
    depth = (FLOOR - eye @ UP) / np.minimum(rays @ UP, -1e-9)
    picture[np.linalg.norm(eye + depth[..., None] * rays - FLOOR * UP, axis=2) < disc] = 190
    picture[np.linalg.norm(np.cross(rays, eye), axis=2) < BALL] = 200, 40, 30
    return Image.fromarray(picture).reduce(3)


@pytest.fixture
def scene(make_studio, tmp_path, monkeypatch):
    monkeypatch.setattr(carving, "_FINE", 48)  # still about two pixels of these pictures

    def make(disc):
        studio = make_studio(tmp_path / "capture", count=0)
        for index, pose in enumerate(rounds()):
            studio.views.append(View(f"{index:02}.png", Camera(128, 128, K, pose)))
            photograph(pose, disc).save(studio.folder / "images" / studio.views[-1].name)
        return studio

    return make


@pytest.mark.parametrize("disc", [0.9, 1.4], ids=["within the frame", "beyond it"])
def test_a_plain_disc_is_found_by_its_rim_and_left_out_of_the_bounds(scene, disc):
    capture = read_capture(scene(disc).write("colmap"))
    np.testing.assert_allclose(up_direction(capture), UP, atol=1e-3)
    assert capture.support.height == pytest.approx(FLOOR, abs=0.01)
    assert (np.linalg.norm(capture.centre) + BALL) / 0.9 < capture.radius < 1.6 * BALL


def test_a_floating_object_has_no_support(scene):
    assert read_capture(scene(0).write("iron")).support is None


def test_solved_cameras_are_placed_and_sized(scene, tmp_path, monkeypatch):
    studio, run = scene(1.4), tmp_path / "run"
    model = studio.write("colmap").parent.rename(tmp_path / "model")
    answer = {"pieces": [(0, 0)], "between": [], "warnings": []}
    monkeypatch.setattr(sfm, "run_colmap", lambda *_, output, **__: model.rename(f"{output}/0") and answer)
    (tmp_path / "model" / "points3D.txt").touch()

    def eyes(size, path=studio.folder / "images"):
        capture = read_capture(path, CaptureOptions(size=size, images=studio.folder / "images"), workspace=run)
        return capture, np.array([view.camera.camera_to_world[:3, 3] for view in capture.views])

    capture, small = eyes(0.2)
    assert (capture.support.normal.tolist(), capture.support.height) == ([0, 1, 0], 0)
    np.testing.assert_allclose(capture.centre, [0, 0.1, 0], atol=0.015)
    heights = 0.2 * (3 * np.sin(np.radians([15, 35, 55])) - FLOOR)
    np.testing.assert_allclose(small[:, 1], np.repeat(heights, 6), rtol=0.08)
    np.testing.assert_array_equal(eyes(None)[1], small)
    np.testing.assert_allclose(eyes(2)[1], 10 * small, atol=1e-9)
    np.testing.assert_array_equal(eyes(0.2)[1], small)
    np.testing.assert_array_equal(eyes(None, run / "sfm")[1], small)


def test_given_cameras_cannot_be_sized(studio):
    with pytest.raises(InputError, match=r"cameras of its own.*Leave out --size"):
        read_capture(studio.write("iron"), CaptureOptions(size=0.3))


def test_the_table_is_found_among_more_points_of_the_object():
    rng, eyes = np.random.default_rng(0), rounds()[:, :3, 3]
    ball = rng.normal(size=(3000, 3))
    ball *= BALL / np.linalg.norm(ball, axis=1, keepdims=True)
    table = (rng.uniform(-1, 1, (300, 3)) * [1, 0.002, 1] + [0, FLOOR, 0]) @ TURN.T
    askew = Rotation.from_rotvec([0.1, 0.1, 0]).apply(UP)
    plane = plane_of_points(np.vstack([ball, table]), eyes, askew, np.zeros(3), 1.0)
    np.testing.assert_allclose([*plane.normal, plane.height], [*UP, FLOOR], atol=1e-3)
    assert plane_of_points(ball, eyes, askew, np.zeros(3), 1.0) is None


def test_a_turntable_is_told_from_a_walk():
    true, rng = rounds(12), np.random.default_rng(0)
    solved, walked = true.copy(), true.copy()
    solved[:, :3, 3] += rng.normal(0, 0.01, (36, 3))
    walked[:, :3, 3] += rng.normal(0, 0.06, (36, 3))
    table = find_turntable(solved)
    assert abs(table.axis @ UP) > 0.9999
    assert np.linalg.norm(table.eyes - true[:, :3, 3], axis=1).mean() < 0.01
    assert find_turntable(walked) is None


def test_uneven_steps_are_kept():
    poses = np.delete(rounds(24, [30]), [3, 4, 11], axis=0)
    np.testing.assert_allclose(find_turntable(poses).eyes, poses[:, :3, 3], atol=1e-6)
