import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial.transform import Rotation

from iron_mi.capture import read_capture
from iron_mi.capture.solving import sfm
from iron_mi.errors import InputError


def test_photographs_without_texture_are_refused_and_leave_nothing(make_studio, tmp_path):
    studio = make_studio(tmp_path / "capture", count=3)
    with pytest.raises(InputError, match=r"could not place.*too plain"):
        read_capture(studio.folder, workspace=tmp_path / "run")
    assert not list((tmp_path / "run").iterdir())


def test_a_solution_is_reused_until_a_photograph_changes(studio, tmp_path, monkeypatch):
    model = shutil.move(studio.write("colmap_binary").parent, tmp_path / "solved")
    calls = []

    def solve(source, folder, photos, headers, options, output, feedback):
        calls.append(len(photos))
        shutil.copytree(model, output / "0")

    monkeypatch.setattr(sfm, "_solve", solve)
    for _ in range(2):
        studio.assert_same_cameras(read_capture(studio.folder, workspace=tmp_path / "run"))
    shutil.copy(studio.folder / "images" / "0.png", studio.folder / "images" / "new.png")
    capture = read_capture(studio.folder, workspace=str(tmp_path / "run"))
    assert calls == [8, 9]
    assert [entry.name for entry in capture.skipped] == ["new.png"]


def texture(rng, side, blur):
    values = gaussian_filter(rng.normal(size=(side, side)), blur)
    return (128 + 45 * values / values.std()).clip(0, 255)


def test_photographs_in_which_nothing_moves_are_refused_for_that(tmp_path):
    picture = Image.fromarray(texture(np.random.default_rng(0), 48, 2).astype(np.uint8))
    for index in range(8):
        picture.save(tmp_path / f"{index}.png")
    with pytest.raises(InputError, match="nothing moves"):
        read_capture(tmp_path)


def test_a_turntable_before_a_busy_backdrop_is_solved(tmp_path):
    """A patterned ball turns by 12° at a time; one flash does not fire."""
    rng, focal, side = np.random.default_rng(0), 300, 200
    backdrop, paint = texture(rng, side, 2), gaussian_filter(rng.normal(size=(96, 96, 96)), 1.6)
    y, x = np.mgrid[:side, :side] + 0.5 - side / 2
    rays = np.dstack([x, y, np.full_like(x, focal)]) / np.sqrt(x**2 + y**2 + focal**2)[..., None]
    inside = 1 - 16 * (1 - rays[..., 2] ** 2)
    ball = rays * (4 * rays[..., 2] - np.sqrt(inside.clip(0)))[..., None] - [0, 0, 4]
    exif = Image.Exif()
    exif.get_ifd(0x8769)[0xA405] = 46
    for index in range(11):
        turned = ball @ Rotation.from_rotvec(np.radians(12 * index) * np.array([0, 0.8, 0.6])).as_matrix()
        colour = 128 + 45 * map_coordinates(paint, np.moveaxis(48 + 45 * turned, 2, 0), order=1) / paint.std()
        picture = np.where(inside > 0, colour.clip(0, 255), backdrop) * (index < 10)
        Image.fromarray(picture.astype(np.uint8)).save(tmp_path / f"{index:02}.png", exif=exif)
    fractions = []
    capture = read_capture(tmp_path, progress=lambda activity, fraction: fractions.append((activity, fraction)))
    assert [entry.name for entry in capture.skipped] == ["10.png"]
    turns = Rotation.from_matrix([view.camera.camera_to_world[:3, :3] for view in capture.views])
    np.testing.assert_allclose(np.degrees((turns[1:] * turns[:-1].inv()).as_rotvec()), [[0, 12, 0]] * 9, atol=0.3)
    assert not any(view.lens for view in capture.views)
    assert ("Refining the cameras", 1) in fractions


def photograph(folder, shade, shots, side):
    """`shade(eye, rays)` gives grey levels. A shot is an azimuth and an elevation in degrees, and a distance. Z is up.

    The names are not padded, so that their order as text is not the shooting order. Returns the cameras' rotations.
    """
    focal, (y, x) = 1.5 * side, np.mgrid[:side, :side] + 0.5 - side / 2
    rays = np.dstack([x, y, np.full_like(x, focal)]) / np.sqrt(x**2 + y**2 + focal**2)[..., None]
    turns = Rotation.from_euler("ZX", [(azimuth + 90, -90 - height) for azimuth, height, _ in shots], degrees=True)
    exif = Image.Exif()
    exif.get_ifd(0x8769)[0xA405] = round(43.27 * focal / side / 2**0.5)
    folder.mkdir()
    for index, (turn, (*_, distance)) in enumerate(zip(turns.as_matrix(), shots, strict=True)):
        picture = shade(-distance * turn[:, 2], rays @ turn.T)
        Image.fromarray(picture.clip(0, 255).astype(np.uint8)).save(folder / f"{index}.png", exif=exif)
    return turns


def ball(twin):
    """A patterned ball. If `twin`, its back is the same as its front."""
    paint = gaussian_filter(np.random.default_rng(0).normal(size=(96, 96, 96)), 1.6)
    paint = paint + paint[::-1, ::-1] * twin

    def shade(eye, rays):
        along = -rays @ eye
        inside = 1 - eye @ eye + along**2
        places = eye + rays * (along - np.sqrt(inside.clip(0)))[..., None]
        colour = map_coordinates(paint, np.moveaxis(47.5 + 45 * places, 2, 0), order=1) / paint.std()
        return np.where(inside > 0, 128 + 45 * colour, 60)

    return shade


def worst_degrees(capture, truth):
    errors = Rotation.from_matrix([view.camera.camera_to_world[:3, :3] for view in capture.views]) * truth.inv()
    return np.degrees((errors * errors.mean().inv()).magnitude().max())


def test_a_turntable_is_not_folded_by_an_object_whose_back_is_like_its_front(tmp_path):
    truth = photograph(tmp_path / "photos", ball(twin=True), [(18.3 * index, 30, 4) for index in range(20)], 150)
    capture = read_capture(tmp_path / "photos")
    assert not capture.skipped
    assert not capture.notes
    assert worst_degrees(capture, truth) < 0.3


def test_a_fold_that_cannot_be_mended_draws_a_warning_that_is_kept(tmp_path):
    shots = [(18.3 * index, 30 + 6 * (index % 2), 4 + 0.3 * (index % 3)) for index in range(20)]
    photograph(tmp_path / "photos", ball(twin=True), shots, 150)
    for _ in range(2):
        (warning,) = read_capture(tmp_path / "photos", workspace=tmp_path / "run").notes
        assert warning.startswith("Contradictory cameras")


def test_a_grazing_view_of_a_table_is_placed_among_steep_ones(tmp_path):
    grain, on_ball = texture(np.random.default_rng(0), 600, 3), ball(twin=False)

    def shade(eye, rays):
        places = eye - rays * (eye[2] + 1) / rays[..., 2:].clip(max=-1e-3)
        table = map_coordinates(grain, 300 + 40 * np.moveaxis(places[..., :2], 2, 0), order=1, cval=128)
        return np.where(on_ball(eye, rays) == 60, table, 200)

    shots = [(15 * index, 60, 8) for index in range(6)] + [(40, 16, 8)]
    truth = photograph(tmp_path / "photos", shade, shots, 240)
    capture = read_capture(tmp_path / "photos")
    assert not capture.skipped
    assert worst_degrees(capture, truth) < 0.5


STRAGGLERS = """
import json, pathlib, sys, types, numpy as np
from PIL import Image
import pycolmap
from iron_mi.capture.colmap.stragglers import place_stragglers
folder = pathlib.Path(sys.argv[1])
model = pycolmap.Reconstruction(folder / "run/sfm/0")
solved = {key: pycolmap.Rigid3d(model.image(key).cam_from_world().matrix()) for key in range(1, 13)}
for key in 1, 5, 11, 12:
    model.deregister_frame(model.image(key).frame_id)
model.image(5).frame.rig_from_world = solved[7]
model.register_frame(model.image(5).frame_id)
copies = [folder / f"{index}.npy" for index in range(12)]
for index, copy in enumerate(copies):
    np.save(copy, np.array(Image.open(folder / f"photos/{index}.png"))[..., None])
database = types.SimpleNamespace(cameras=[model.image(2).camera] * 12, copies=copies)
place_stragglers(model, database, {1}, lambda _: None)
print(json.dumps({
    key: np.degrees(model.image(key).cam_from_world().rotation.angle_to(solved[key].rotation))
    for key in model.reg_image_ids()
}))
"""


def test_lost_and_misplaced_photographs_are_placed_from_their_neighbours_by_name(tmp_path):
    """The hand is unsteady. The fifth is misplaced, the last two are lost, and the first belongs to another model."""
    rng = np.random.default_rng(0)
    shots = [(14 * index + rng.normal(), 30 + rng.normal(), 4 + 0.05 * rng.normal()) for index in range(12)]
    photograph(tmp_path / "photos", ball(twin=False), shots, 200)
    read_capture(tmp_path / "photos", workspace=tmp_path / "run")
    degrees = json.loads(subprocess.check_output([sys.executable, "-c", STRAGGLERS, tmp_path]))
    assert sorted(map(int, degrees)) == list(range(2, 13))
    assert max(degrees.values()) < 0.3
