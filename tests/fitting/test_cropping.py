"""Fits of photographs in which the object is small."""

import json
import shutil
from dataclasses import replace

import drjit as dr
import imageio.v3 as iio
import mitsuba as mi
import numpy as np
import pytest
import torch

import iron_mi
from iron_mi.capture import Camera, Capture, View, load_photographs, write_iron_layout
from iron_mi.capture.geometry import project
from iron_mi.capture.model import Plane
from iron_mi.kernels.memory import Memory
from iron_mi.progress import silent
from iron_mi.rendering import turntable
from iron_mi.runs.folder import RunFolder
from iron_mi.runs.reading import Reading
from iron_mi.silhouettes import find
from iron_mi.training import alignment, trainer
from iron_mi.training.data.pixels import PixelReader, Pixels
from iron_mi.training.preparation import prepare
from iron_mi.training.presets import PRESETS

WIDTH, HEIGHT, LIMIT, VIEWS = 320, 240, 160 * 120, range(8)
OPTIONS, TABLE = iron_mi.CaptureOptions(), Plane(np.array([0.0, 1, 0]), -0.5)


def ball(camera):
    """Its radius is 0.5."""
    pixels = np.dstack([*np.indices((camera.height, camera.width))[::-1] + 0.5, np.ones((camera.height, camera.width))])
    rays = pixels @ (camera.camera_to_world[:3, :3] @ np.linalg.inv(camera.K)).T
    return np.linalg.norm(np.cross(rays, camera.camera_to_world[:3, 3]), axis=2) < 0.5 * np.linalg.norm(rays, axis=2)


def photographed(folder, room, masks=False):
    """A ball some 50 pixels across, at another place in each picture, before a `room` of code values."""
    views = []
    for index, camera in zip(VIEWS, turntable(np.zeros(3), 1.0, np.array([0, 1, 0]), len(VIEWS), 120), strict=True):
        intrinsics = camera.K + np.outer([40 + 15 * index, 90 - 8 * index, 0], [0, 0, 1])
        camera = Camera(WIDTH, HEIGHT, intrinsics, camera.camera_to_world)
        views.append(View(f"{index}.png", camera, folder / f"{index}.png", mask=folder / f"m{index}.png"))
        iio.imwrite(views[-1].photo, np.dstack([np.where(ball(camera), 200, room)] * 3).astype(np.uint8))
        iio.imwrite(views[-1].mask, 255 * ball(camera).astype(np.uint8))
    return Capture(folder, tuple(v if masks else replace(v, mask=None) for v in views), np.zeros(3), 1.0)


def cropped(capture, run):
    reading = Reading(capture, OPTIONS, LIMIT, may_crop=True)
    found = find.find_silhouettes(capture, reading.whole, VIEWS, OPTIONS, run / "masks", silent)
    reading.frame(RunFolder(run, overwrite=True), capture, found, VIEWS, silent)
    return reading


@pytest.mark.parametrize(
    ("source", "room", "support", "slack"),
    [("dark room", 0, None, 0), ("masks", 150, None, 0), ("masks", 150, TABLE, 1), ("segmenter", 150, None, 1)],
)
def test_each_source_gives_the_silhouettes_of_the_windows(tmp_path, monkeypatch, source, room, support, slack):
    monkeypatch.setattr(find, "Segmenter", lambda name: None)
    monkeypatch.setattr(find, "segment_views", lambda _, __, whole, *___: dict(enumerate(map(ball, whole.cameras))))
    capture = replace(photographed(tmp_path, room, source == "masks"), support=support)
    photographs, silhouettes = cropped(capture, tmp_path).load(LIMIT)
    assert silhouettes.source == source and silhouettes.rim == slack * 2 * find.MIN_RIM
    assert photographs.masked.all() == (source == "masks" and support is None)
    for view, camera in enumerate(photographs.cameras):
        wanted, found = ball(camera), silhouettes.read(view)
        assert camera.K[0, 0] == capture.views[view].camera.K[0, 0]
        assert wanted.sum() == ball(capture.views[view].camera).sum() and wanted.mean() > (0.15 if support else 0.3)
        assert not (wanted[:4].any() or wanted[-4:].any() or wanted[:, :4].any() or wanted[:, -4:].any())
        np.testing.assert_array_equal(photographs.image(view)[..., 0] > 0.5, wanted)
        # An estimate was made at half the size, where the ball's edge is known to a pixel.
        assert ((found.coverage > 0.5) != wanted).sum() <= slack * 2 * np.sqrt(np.pi * wanted.sum())
        assert 0.5 * wanted.sum() < (found.certain & wanted).sum()
        if support:
            near = project(camera, np.array([[0.9, -0.5, 0], [-0.9, -0.5, 0], [0, -0.5, 0.9], [0, -0.5, -0.9]]))
            assert ((near > 0) & (near < (camera.width, camera.height))).all()
    if source == "segmenter":
        assert iio.imread(tmp_path / "masks/0.png").shape[:2] == (120, 160)


def test_photographs_that_are_not_reduced_are_read_once_and_whole(tmp_path):
    capture = photographed(tmp_path, 0)
    reading = Reading(capture, OPTIONS, None, may_crop=True)
    whole = reading.whole
    reading.frame(None, capture, find.Silhouettes(), VIEWS, silent)
    assert reading.load(None)[0] is whole and whole.image(0).shape == (HEIGHT, WIDTH, 4)


def test_the_room_is_judged_by_the_whole_frames(variant, tmp_path):
    """A glow round the object fills the windows' borders."""
    capture = photographed(tmp_path, 0, masks=False)
    reading = cropped(capture, tmp_path)
    for view in capture.views:
        iio.imwrite(view.photo, np.maximum(iio.imread(view.photo), 90))
    photographs, silhouettes = reading.load(LIMIT)
    settings = replace(
        PRESETS["draft"], fields=replace(PRESETS["draft"].fields, sdf_levels=(8, 16), material_rows=4096)
    )
    problem = prepare(capture, photographs, silhouettes, VIEWS, settings)
    assert photographs.image(0)[0, 0, 0] > 0.1
    assert problem.kind.silhouettes and problem.background.is_black and not problem.kind.ambient_light


def test_lossless_photographs_of_a_black_room_may_be_a_real_cameras(variant, tmp_path):
    capture = photographed(tmp_path, 0)
    whole, settings = load_photographs(capture), replace(PRESETS["mlp"], calibrate=True)
    for from_camera in False, True:
        problem = prepare(capture, replace(whole, from_camera=from_camera), find.Silhouettes(), VIEWS, settings)
        assert problem.kind.real_camera == from_camera


def test_kernels_read_places_in_the_whole_frame_and_the_clipping_of_each_colour(variant, tmp_path):
    capture = photographed(tmp_path, 0)
    photographs, _ = cropped(capture, tmp_path).load(LIMIT)
    x, y = project(photographs.cameras[5], np.zeros((1, 3)))[0].astype(int).tolist()
    photographs.clipped[photographs.offsets[5] + y * photographs.cameras[5].width + x] = 0b010
    reader = PixelReader(Pixels(photographs, [2, 5], iron_mi.backend.torch_device()), Memory())
    targets = reader.read(mi.UInt32(1), mi.Point2i(x, y))
    wanted = project(capture.views[5].camera, np.zeros((1, 3)))[0]
    np.testing.assert_allclose(np.ravel(targets.position) * (WIDTH, HEIGHT), wanted, atol=0.51)
    assert [dr.all(targets.colour[c] >= targets.white[c]) for c in range(3)] == [False, True, False]


@pytest.fixture
def far_bagel(bagel, tmp_path):
    """Its pictures of 64², each somewhere in a black frame of 192×160."""
    (tmp_path / "far/image").mkdir(parents=True)
    views = []
    for index, view in enumerate(iron_mi.read_capture(bagel / "train").views):
        left, top, camera = 20 + 4 * index, 70 - 3 * index, view.camera
        picture = np.pad(iio.imread(view.photo), ((top, 96 - top), (left, 128 - left), (0, 0)))
        iio.imwrite(tmp_path / "far/image" / view.name, picture)
        intrinsics = camera.K + np.outer([left, top, 0], [0, 0, 1])
        views.append(View(view.name, Camera(192, 160, intrinsics, camera.camera_to_world)))
    write_iron_layout(tmp_path / "far", views)
    return tmp_path / "far"


def stop_at_the_trainer(monkeypatch):
    problems = []

    def stop(self, *_):
        problems.append(self.problem)
        raise KeyboardInterrupt

    monkeypatch.setattr(trainer.Trainer, "run", stop)
    return problems


def test_a_small_object_is_fitted_at_its_own_resolution(variant, bagel, far_bagel, tmp_path, monkeypatch, shrink):
    shrink(100, 40)
    run, options = tmp_path / "run", iron_mi.CaptureOptions(max_pixels=96 * 80)
    monkeypatch.setattr(alignment, "ROUNDS", 4)
    result = iron_mi.fit(far_bagel, run, holdout=10, options=options, progress=False)
    assert iron_mi.evaluate(result, bagel)["chamfer"] < 0.006 * 30
    assert json.loads((run / "metrics.json").read_text())["holdout_psnr_object"] > 26
    given = {view.name: view.camera.resized(96, 80) for view in iron_mi.read_capture(far_bagel).views}
    for view in result.notes.views:
        assert (view.camera.width, view.camera.height) == (96, 80)
        np.testing.assert_allclose(view.camera.K, given[view.name].K, atol=0.2)
    assert json.loads((run / "thumbnails.json").read_text())["views"][0]["width"] == 96


def test_a_resumed_fit_keeps_its_windows_and_mlps_and_earlier_releases_have_none(
    variant, far_bagel, tmp_path, monkeypatch, shrink
):
    shrink(4, 4)
    problems, options = stop_at_the_trainer(monkeypatch), iron_mi.CaptureOptions(max_pixels=96 * 80)
    whole = load_photographs(iron_mi.read_capture(far_bagel), options)
    with pytest.raises(KeyboardInterrupt):
        iron_mi.fit(far_bagel, tmp_path / "mlp", preset="mlp", options=options, progress=False)
    with pytest.raises(KeyboardInterrupt):
        iron_mi.fit(far_bagel, tmp_path / "new", options=options, progress=False)
    (tmp_path / "new/checkpoint.safetensors").touch()
    monkeypatch.setattr(trainer.Trainer, "_load", lambda _: None)
    monkeypatch.setattr("iron_mi.runs.reading.object_boxes", lambda *_: pytest.fail("the windows moved"))
    with pytest.raises(KeyboardInterrupt):
        iron_mi.fit(far_bagel, tmp_path / "new", options=options, progress=False)
    old = shutil.copytree(tmp_path / "new", tmp_path / "old")
    record = json.loads((old / "fit.json").read_text())
    del record["windows"], record["max_pixels"]
    (old / "fit.json").write_text(json.dumps(record))
    with pytest.raises(KeyboardInterrupt):
        iron_mi.fit(far_bagel, old, options=options, progress=False)
    same = [torch.equal(problem.pixels.values.cpu(), torch.from_numpy(whole.pixels)) for problem in problems]
    assert same == [True, False, False, True]
