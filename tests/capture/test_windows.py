"""Windows of photographs, the clipped pixels in them, and whether a camera took them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from iron_mi.capture import Camera, Capture, CaptureOptions, View, load_photographs
from iron_mi.capture.geometry import project
from iron_mi.capture.model import Frame, Lens
from iron_mi.capture.pictures import frames
from iron_mi.capture.pictures.photographs import load_windows
from iron_mi.capture.pictures.window import Window

BARREL, PINCUSHION = Lens.brown([-0.2], [0.01, 0]), Lens.brown([0.3])


def capture_of(*paths, size=(120, 90), **view):
    camera = Camera(*size, np.array([[100, 0, 0.51 * size[0]], [0, 100, 0.48 * size[1]], [0, 0, 1]]), np.eye(4))
    return Capture(Path(), tuple(View(path.name, camera, path, **view) for path in paths), np.zeros(3), 1.0)


def save(path, pixels, **options):
    Image.fromarray(pixels).save(path, **options)
    return path


def noise(*shape):
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


def flags(photographs):
    return photographs.clipped.reshape(photographs.image(0).shape[:2])


@pytest.mark.parametrize("lens", [None, BARREL, PINCUSHION])
@pytest.mark.parametrize("reduction", [1, 4.5])
@pytest.mark.parametrize(("orientation", "suffix"), [*((turn, "png") for turn in range(1, 9)), (6, "jpg")])
def test_a_window_has_the_pixels_of_the_whole(tmp_path, orientation, suffix, reduction, lens):
    size = (91, 121) if orientation >= 5 else (121, 91)
    photo, mask = save(tmp_path / f"a.{suffix}", noise(91, 121, 3)), save(tmp_path / "m.png", noise(*size[::-1]))
    capture = capture_of(photo, size=size, orientation=orientation, upright=True, mask=mask, lens=lens)
    width, height = (int(side / reduction) for side in size)
    whole = load_windows(capture, [Window.whole(width, height)], "auto")
    left, top, right, bottom = box = width // 3, 0, width - 2, height // 2
    window = load_windows(capture, [Window((width, height), box)], "auto")
    np.testing.assert_allclose(window.image(0), whole.image(0)[top:bottom, left:right], atol=2e-3)
    assert (flags(window) != flags(whole)[top:bottom, left:right]).mean() < 0.02  # at weights of almost zero
    point = np.array([[0.1, -0.2, 1]])
    np.testing.assert_allclose(project(window.cameras[0], point) + box[:2], project(whole.cameras[0], point))


@pytest.mark.parametrize(("max_pixels", "lens"), [(1200, None), (None, BARREL), (1200, BARREL)])
def test_a_clipped_pixel_stays_a_lower_bound_when_it_is_resampled(tmp_path, max_pixels, lens):
    pixels = np.zeros((90, 120, 3), np.uint8)
    pixels[20, 30], pixels[60, 90] = (255, 254, 255), (254, 254, 254)
    capture = capture_of(save(tmp_path / "a.png", pixels), lens=lens)
    photographs = load_photographs(capture, CaptureOptions(max_pixels=max_pixels))
    red, found = photographs.image(0)[..., 0], flags(photographs)
    half = red.shape[1] // 2
    assert 0 < red.max() < photographs.white[0]
    assert (found[:, :half][red[:, :half] > 0.1 * red.max()] == 0b101).all()
    assert 0 < np.count_nonzero(found) <= 9 and not found[:, half:].any()


@pytest.mark.parametrize(("tags", "real"), [({}, False), ({0x0131: "Blender"}, False), ({0x0110: "EOS R5"}, True)])
def test_a_tiff_that_names_a_camera_is_a_photograph(tmp_path, tags, real):
    stated = [(tag, "s", 0, text, True) for tag, text in tags.items()]
    tifffile.imwrite(tmp_path / "a.tif", noise(90, 120, 3), extratags=stated, software=False)
    photographs = load_photographs(capture_of(tmp_path / "a.tif"))
    assert (photographs.from_camera, photographs.toned) == (real, False)


def test_a_png_that_states_an_exposure_is_a_photograph(tmp_path):
    exif = Image.Exif()
    exif[0x8769] = {0x829A: 0.005}
    assert load_photographs(capture_of(save(tmp_path / "a.png", noise(90, 120, 3), exif=exif))).from_camera


@pytest.fixture
def framed(tmp_path):
    """Loads windows of 60×45 and 30×30 from two pictures of 120×90, and of 20×15 from one of 40×30."""
    capture = capture_of(*[save(tmp_path / "a.png", noise(90, 120, 3))] * 2)
    small = capture_of(save(tmp_path / "b.png", noise(30, 40, 3)), size=(40, 30))
    capture = replace(capture, views=capture.views + small.views)
    boxes = np.array([[[0.5, 0.5], [1, 1]], [[0.25, 1 / 3], [0.5, 2 / 3]], [[0, 0], [0.5, 0.5]]])
    found = [Frame(view.camera.resized(40, 30), box, np.zeros((1, 3))) for view, box in zip(capture.views, boxes)]  # noqa: B905
    return lambda max_pixels, warn=pytest.fail: frames.load_framed(capture, found, max_pixels, "auto", warn)


def sizes(photographs):
    return [(camera.width, camera.height) for camera in photographs.cameras]


def test_the_limit_is_on_the_largest_window_and_gives_all_one_scale(framed):
    assert sizes(framed(None)) == sizes(framed(2700)) == [(60, 45), (30, 30), (20, 15)]
    assert sizes(framed(1200)) == [(40, 30), (20, 20), (20, 15)]


def test_windows_that_would_fill_the_memory_are_reduced_with_one_warning(framed, monkeypatch):
    monkeypatch.setattr(frames, "_MAX_BYTES", 3900 * frames._BYTES_A_PIXEL / 4)
    warnings = []
    assert sizes(framed(None, warnings.append)) == [(30, 22), (15, 15), (10, 7)]
    assert len(warnings) == 1 and "50% of their width" in warnings[0]


def test_a_windows_camera_converts_to_the_whole_photographs_and_back(framed):
    photographs = framed(1000)
    for index, (window, frame) in enumerate(zip(photographs.cameras, photographs.frames, strict=True)):
        whole = frames.in_frame_of(photographs, index, window)
        assert (whole.width, whole.height) == (40, 30)
        np.testing.assert_allclose(whole.K, frame.camera.K)
        np.testing.assert_allclose(frames.in_window_of(photographs, index, whole.resized(80, 60)).K, window.K)
