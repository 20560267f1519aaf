"""The command's page, in headless Chromium."""

import shutil
import subprocess
import time

import imageio.v3 as iio
import numpy as np
import pytest

import iron_mi
from iron_mi.capture import Capture, Photographs, View
from iron_mi.rendering import turntable
from iron_mi.runs.thumbnails import write_thumbnails
from iron_mi.viewer.page import FIRST_EYE

NAME = "<b>&amp;{x}*.png"
COARSE_COMMAND = """
from iron_mi.cli.main import main
from iron_mi.viewer import layers, page
layers.RESOLUTION, page.ROOM = 32, None  # the browser draws, and filters a room's light, in software
raise SystemExit(main())
"""
PATIENCE = 60
"""Seconds, after which a page that has not come to show something is taken to have hung."""


@pytest.fixture
def serve(python):
    processes = []

    def start(run):
        command = [*python(COARSE_COMMAND), "view", run, "--port=0", "--no-browser", "--threads=1"]
        processes.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        return processes[-1].stdout.readline().split()[2]

    yield start
    for process in processes:
        process.terminate()
        process.communicate()
        assert process.returncode == 0


def await_picture(page, condition):
    """Wait until the middle of the scene, as RGB from 0 to 255, meets the condition."""
    box, deadline = page.locator("canvas").first.bounding_box(), time.monotonic() + PATIENCE
    middle = {"x": box["x"] + box["width"] / 2 - 100, "y": box["height"] / 2 - 100, "width": 200, "height": 200}
    while not condition(iio.imread(page.screenshot(clip=middle), mode="RGB").astype(int)):
        assert time.monotonic() < deadline


def choose(page, label, option):
    page.get_by_label(label, exact=True).first.click()
    page.get_by_role("option", name=option, exact=True).click()


def shows_normal(direction):
    colour = 255 * (np.array(direction) / np.linalg.norm(direction) + 1) / 2
    return lambda picture: np.abs(picture[100, 100] - colour).max() < 12


def test_orbit_light_maps_cameras_and_following(page, serve, sphere, stored, checkpoint, tmp_path):
    sphere.centre, sphere.radius = np.array([5.0, 0, 0]), 3.0
    cameras = turntable(sphere.centre, sphere.radius, np.array([0, 1, 0]), 8, 16)
    views = tuple(View(f"{number}{NAME}", camera) for number, camera in enumerate(cameras))
    green = np.tile(np.float16([0, 1, 0, 1]), (8 * 256, 1))
    photographs = Photographs(tuple(cameras), green, np.arange(8) * 256, np.ones(8), np.zeros(8, bool))
    write_thumbnails(tmp_path / "thumbnails.json", Capture(tmp_path, views, sphere.centre, 3.0), photographs)
    checkpoint(sphere)
    page.set_default_timeout(1000 * PATIENCE)
    page.goto(serve(tmp_path))
    page.get_by_text("An unfinished fit").wait_for()
    page.wait_for_function("title => document.title == title", arg=f"{tmp_path.name} – iron-mi")

    await_picture(page, lambda picture: picture[100, 30].mean() > picture[100, 170].mean() + 15)
    page.locator("input[value='-20']:visible").fill("90")  # round the object
    await_picture(page, lambda picture: picture[100, 170].mean() > picture[100, 30].mean() + 15)

    choose(page, "Show", "Normals")
    await_picture(page, shows_normal(FIRST_EYE))
    page.mouse.move(150, 550)
    page.mouse.down()
    page.mouse.move(250, 550, steps=2)
    page.mouse.up()
    await_picture(page, lambda picture: picture[100, 100, 0] < 120)  # now seen from negative x

    choose(page, "Look from", f"3{NAME}")
    await_picture(page, shows_normal(cameras[3].camera_to_world[:3, 3] - sphere.centre))
    photograph = iio.imread(page.locator("img[src^='blob:']").screenshot(), mode="RGB")
    np.testing.assert_allclose(np.median(photograph, (0, 1)), [0, 255, 0], atol=3)

    choose(page, "Show", "Diffuse albedo")
    finished = tmp_path / "finished"
    finished.mkdir()
    shutil.copy(stored, finished / "reconstruction.safetensors")
    asset = iron_mi.load(finished).export()
    iio.imwrite(asset / "diffuse_albedo.png", np.full((4, 4, 3), [150, 90, 60], np.uint8))
    for name in "asset", "reconstruction.safetensors":
        (finished / name).rename(tmp_path / name)
    page.get_by_text("The exported asset").wait_for()
    await_picture(page, lambda picture: (np.abs(picture - [150, 90, 60]).max(-1) <= 3).mean() > 0.3)
