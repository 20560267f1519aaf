"""An object that is moved between photographs."""

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial.transform import Rotation

from iron_mi.capture import Camera, CaptureOptions, View, read_capture
from iron_mi.capture.geometry import positions, spread_directions
from iron_mi.capture.placings.motions import apart, consensus_motions, moved
from iron_mi.capture.placings.moves import runs_by_horizon, runs_on_one_table
from iron_mi.capture.placings.outlines import fitting_motions, outlines_of

SIDE, FLOOR = 200, -0.8
K = np.array([[1.5 * SIDE, 0, SIDE / 2], [0, 1.5 * SIDE, SIDE / 2], [0, 0, 1]])
LUMPY = np.array([[0, 0, 0, 0.8], [0.8, 0.1, 0.1, 0.45], [-0.2, 0.75, 0.3, 0.3]])
"""Balls: the centre and the radius. Z is up."""
DUMBBELL = np.array([[-0.5, 0, 0, 0.6], [0.5, 0, 0, 0.6]])


def motion(degrees, shift=(0, 0, 0), scale=1):
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([scale * Rotation.from_euler("xz", degrees, degrees=True).as_matrix(), shift])
    return matrix


def walk(count, step):
    """Poses by hand, at two heights by turns."""
    angles = [(step * index, -120 - 8 * (index % 2)) for index in range(count)]
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("ZX", angles, degrees=True).as_matrix()
    poses[:, :3, 3] = -poses[:, :3, 2] * (5 + 0.2 * (np.arange(count) % 3))[:, None]
    return poses


def views_at(poses):
    return [View(str(index), Camera(SIDE, SIDE, K, pose)) for index, pose in enumerate(poses)]


def trace(pose, balls):
    """Each pixel's ray, and how far it goes to the balls."""
    rays = (
        np.dstack([*np.indices((SIDE, SIDE))[::-1] + 0.5, np.ones((SIDE, SIDE))]) @ (pose[:3, :3] @ np.linalg.inv(K)).T
    )
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    offsets = balls[:, :3] - pose[:3, 3]
    along = rays @ offsets.T
    inside = balls[:, 3] ** 2 - np.square(offsets).sum(1) + along**2
    return rays, np.where(inside > 0, along - np.sqrt(inside.clip(0)), np.inf).min(2)


def noise(seed, shape, blur):
    values = gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur)
    return values / values.std()


def shot(pose, balls, placed, paint, grain):
    """Of blue balls, which `placed` has moved, on a brown table."""
    own, (rays, _) = np.linalg.inv(placed) @ pose, trace(pose, balls)
    table = pose[:2, 3] + rays[..., :2] * (FLOOR - pose[2, 3]) / rays[..., 2:]
    table = 130 + 40 * map_coordinates(grain, np.moveaxis(250 + 35 * table, 2, 0), order=1)
    rays, depth = trace(own, balls)
    surface = own[:3, 3] + rays * np.minimum(depth, 9)[..., None]
    colour = 130 + 40 * map_coordinates(paint, np.moveaxis(48 + 32 * surface, 2, 0), order=1)
    picture = np.where(depth[..., None] < 9, colour[..., None] * [0.5, 0.8, 1.1], table[..., None] * [1.1, 0.8, 0.5])
    return picture.clip(0, 255).astype(np.uint8)


def photograph(folder, name, poses, balls, placed, paint):
    grain, exif = noise(0, (500, 500), 1.8), Image.Exif()
    exif.get_ifd(0x8769)[0xA405] = 46
    for index, pose in enumerate(poses):
        Image.fromarray(shot(pose, balls, placed, paint, grain)).save(folder / f"{name}{index}.png", exif=exif)


def test_a_turned_object_is_joined_and_another_thing_is_left_out(tmp_path):
    (photos := tmp_path / "photos").mkdir()
    poses, turned, paint = walk(8, 15), motion([70, 20], [0.1, 0, 0]), noise(1, (96,) * 3, 1.5)
    photograph(photos, "a", poses, LUMPY, np.eye(4), paint)
    photograph(photos, "b", poses, LUMPY, turned, paint)
    photograph(photos, "c", poses[:5], LUMPY, np.eye(4), noise(2, (96,) * 3, 1.5))
    read_capture(photos, workspace=tmp_path / "run")
    capture = read_capture(photos, CaptureOptions(size=3), workspace=tmp_path / "run")

    assert [view.placing for view in capture.views] == [0] * 8 + [1] * 8
    assert [entry.name for entry in capture.skipped] == [f"c{index}.png" for index in range(5)]
    assert all(entry.reason.startswith("not joined") for entry in capture.skipped)
    (warning,) = capture.notes
    assert warning.startswith("Photographs are not joined: 5 from c0.png to c4.png")

    truth = np.concatenate([poses, np.linalg.inv(turned) @ poses])
    found = np.array([view.camera.camera_to_world for view in capture.views])
    errors = Rotation.from_matrix(found[:, :3, :3] @ truth[:, :3, :3].mT)
    assert np.degrees((errors * errors.mean().inv()).magnitude()).max() < 0.5  # a pixel at the object's rim is 1.2°
    # Both rounds were the same walk, so each camera has its twin's height over the table, and bearing in the room.
    first, second = capture.placings
    assert first.support.normal.tolist() == [0, 1, 0]
    eyes = positions([view.camera for view in capture.views])
    np.testing.assert_allclose(eyes[8:] @ second.support.normal - second.support.height, eyes[:8, 1], rtol=0.02)
    np.testing.assert_allclose(second.turn @ found[8:, :3, :3], found[:8, :3, :3], atol=0.01)


def sighted(placings, count=18):
    """A round for each of the object's poses, and which views show the points of each pose, and of a strip of table."""
    poses, surface = np.concatenate([walk(count, 360 / count)] * len(placings)), spread_directions(300)
    table = np.column_stack([np.random.default_rng(0).uniform([0.5, -1], [1.5, 1], (600, 2)), np.full(600, FLOOR)])
    facing = poses[:, :3, 3] @ surface.T > 3.5
    own = [facing & np.repeat(np.equal(placings, each), count)[:, None] for each in set(placings)]
    return (
        views_at(poses),
        np.vstack([table, *[0.7 * surface] * len(own)]),
        np.hstack([np.ones((len(poses), 600), bool), *own]),
    )


@pytest.mark.parametrize(("placings", "lengths"), [([0, 0, 0], [54]), ([0, 0, 1], [36, 18]), ([0, 1, 2], [18] * 3)])
def test_a_move_shows_in_the_points_above_the_table(placings, lengths):
    assert [len(run) for run in runs_on_one_table(*sighted(placings), None)] == lengths


def test_views_without_the_objects_points_are_dropped_only_next_to_a_move():
    views, points, seen = sighted([0, 1])
    seen[[5, 17, 18], 600:] = False
    assert [run.tolist() for run in runs_on_one_table(views, points, seen, None)] == [
        [*range(17)],
        [*range(19, 36)],
    ]


def on_a_table(placings, poses, paint):
    """The table's points, which every view shows, and a reader of the pictures."""
    grain = noise(0, (500, 500), 1.8)
    pictures = [shot(pose, LUMPY, placed, paint, grain)[..., 0] for pose, placed in zip(poses, placings, strict=True)]
    table = np.column_stack([np.random.default_rng(0).uniform(-2, 2, (600, 2)), np.full(600, FLOOR)])
    return table, np.ones((len(poses), 600), bool), pictures.__getitem__


@pytest.mark.parametrize("moves", [[], [18], [23], [18, 36]])
def test_a_plain_object_shows_its_moves_in_the_pictures(moves):
    count = 18 * max(2, len(moves) + 1)
    placings = [motion([70 * turns, 100 * turns]) for turns in np.searchsorted(moves, range(count), "right")]
    runs = runs_on_one_table(views_at(poses := walk(count, 20.2)), *on_a_table(placings, poses, np.zeros((2, 2, 2))))
    assert [run.tolist() for run in runs] == [run.tolist() for run in np.split(np.arange(count), moves)]


def test_a_plain_object_that_is_shifted_by_an_eighth_of_its_width_has_moved():
    poses, placings = walk(36, 20.2), [motion([0, 0], [shift, 0, 0]) for shift in np.repeat([-0.1, 0.1], 18)]
    runs = runs_on_one_table(views_at(poses), *on_a_table(placings, poses, np.zeros((2, 2, 2))))
    assert [len(run) for run in runs] == [18, 18]


@pytest.mark.parametrize(("first", "degrees"), [(20, 100), (28, 40)])
def test_cameras_that_were_solved_by_the_object_as_it_lay_before_are_in_no_placing(first, degrees):
    poses, turned, strays = walk(36, 20.2), motion([0, degrees]), [first, first + 1]
    table, seen, grey = on_a_table([np.eye(4)] * 18 + [turned] * 18, poses, noise(1, (96,) * 3, 4))
    seen[[*strays, 7, 17, 34]] = False  # the others show no table either, but their cameras are right
    poses[strays] = np.linalg.inv(turned) @ poses[strays]
    surface, before = spread_directions(300), np.isin(range(36), [*range(18), *strays])[:, None]
    facing = poses[:, :3, 3] @ surface.T > 3.5
    points, seen = np.vstack([table, *[0.7 * surface] * 2]), np.hstack([seen, facing & before, facing & ~before])
    runs = runs_on_one_table(views_at(poses), points, seen, grey)
    assert [run.tolist() for run in runs] == [[*range(18)], [view for view in range(18, 36) if view not in strays]]


@pytest.mark.parametrize(("degrees", "lengths"), [([0, 100], [24]), ([90, 40], [12, 12]), ([180, 0], [12, 12])])
def test_cameras_that_follow_the_object_tip_over_when_it_does(degrees, lengths):
    poses = np.concatenate([walk(12, 30), motion(degrees) @ walk(12, 30)])
    assert [len(run) for run in runs_by_horizon(views_at(poses))] == lengths


def test_a_camera_that_is_turned_on_its_side_is_no_move():
    poses = np.concatenate([walk(12, 30), walk(12, 30) @ motion([0, 90])])
    assert len(runs_by_horizon(views_at(poses))) == 1


def outlines(balls, placed):
    poses = walk(8, 45)
    balls = np.column_stack([moved(placed, balls[:, :3]), balls[:, 3] * np.linalg.norm(placed[:3, 0])])
    hull = np.vstack([ball[:3] + ball[3] * spread_directions(30) for ball in balls])
    return outlines_of([view.camera for view in views_at(poses)], [trace(pose, balls)[1] < 9 for pose in poses], hull)


def test_outlines_join_a_plain_object_at_another_scale():
    placed = motion([130, 40], [0.1, 0, 0.1], scale=0.9)
    (found,) = fitting_motions(outlines(LUMPY, np.eye(4)), outlines(LUMPY, placed), rigid=False)
    assert apart(found, np.linalg.inv(placed), np.eye(3)) < 0.035  # two pixels


def test_outlines_decide_nothing_for_a_symmetric_object_or_for_two_objects():
    turned = outlines(DUMBBELL, motion([90, 40]))
    assert len(fitting_motions(outlines(DUMBBELL, np.eye(4)), turned, rigid=True)) > 1
    assert not fitting_motions(outlines(LUMPY, np.eye(4)), turned, rigid=True)


def test_a_few_true_matches_outvote_one_spot_that_is_matched_everywhere():
    rng, true = np.random.default_rng(0), motion([50, 120], [1, 2, 3], scale=2)
    source, target = rng.uniform(-1, 1, (2, 400, 3))
    target = moved(true, target)
    target[:12] = moved(true, source[:12])
    source[100::2], target[100::2] = source[100], target[100]
    found = consensus_motions(source, target, np.arange(400) // 20, 0.02, rigid=False, most=2)
    np.testing.assert_allclose(found, [true], atol=1e-6)
