import json
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from iron_mi.backend import exr_worker
from iron_mi.capture import Camera, Capture, CaptureOptions, View, load_photographs, read_capture
from iron_mi.capture.model import Lens
from iron_mi.capture.pictures.decode import read_header
from iron_mi.capture.pictures.orientation import turn_upright

SRGB_128 = 0.21586


def load(path, K=None, lens=None, **options):
    header = read_header(path)
    camera = Camera(header.width, header.height, np.eye(3) if K is None else K, np.eye(4))
    capture = Capture(Path(), (View(path.name, camera, path, lens=lens),), np.zeros(3), 1.0)
    return load_photographs(capture, CaptureOptions(**options))


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "heic", "hif", "webp", "avif", "mpo", "ppm", "bmp"])
def test_eight_bit_files_are_srgb(tmp_path, suffix):
    if suffix in ("heic", "hif"):
        pytest.importorskip("pillow_heif").register_heif_opener()
    Image.new("RGB", (64, 64), (128, 128, 128)).save(tmp_path / f"a.{suffix}")
    photographs = load(tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(photographs.image(0)[5, 5], [SRGB_128] * 3 + [1], atol=4e-3)
    assert 0.95 < photographs.white[0] < 1
    assert not photographs.masked[0]


@pytest.mark.parametrize(("transfer", "expected"), [("linear", 128 / 255), ("gamma2.2", (128 / 255) ** 2.2)])
def test_transfer(tmp_path, transfer, expected):
    Image.new("L", (8, 8), 128).save(tmp_path / "a.png")
    np.testing.assert_allclose(load(tmp_path / "a.png", transfer=transfer).pixels[:, :3], expected, rtol=1e-3)


def test_sixteen_bits_keep_their_low_byte(tmp_path):
    samples = np.full((8, 8, 3), [100, 200, 300], np.uint16)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(samples))
    tifffile.imwrite(tmp_path / "a.tif", samples, compression="lzw")
    for name in ("a.png", "a.tif"):
        np.testing.assert_allclose(load(tmp_path / name, transfer="linear").image(0)[..., :3], samples / 65535, 1e-3)


def test_exr_is_linear_and_never_clipped(tmp_path):
    import mitsuba as mi

    with exr_worker():
        mi.Bitmap(np.full((8, 6, 3), [0.25, 3, 40], np.float32)).write(str(tmp_path / "a.exr"))
    photographs = load(tmp_path / "a.exr")
    np.testing.assert_array_equal(photographs.image(0)[7, 5], [0.25, 3, 40, 1])
    assert photographs.white[0] == np.inf


def test_raw_is_linear_and_keeps_its_exposure(tmp_path):
    pytest.importorskip("rawpy")
    tags = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50706, "B", 4, (1, 4, 0, 0))]
    tags += [(50717, "H", 1, 65535), (50728, "2I", 3, (1, 1, 1, 1, 1, 1))]
    tifffile.imwrite(tmp_path / "a.dng", np.full((64, 96), 16384, np.uint16), photometric="cfa", extratags=tags)
    np.testing.assert_allclose(load(tmp_path / "a.dng").image(0)[30, 40, :3], 0.25, atol=0.01)


def test_display_p3_is_converted(tmp_path):
    primaries = (0.68, 0.32, 1, 0.265, 0.69, 1, 0.15, 0.06, 1)
    profile = imagecodecs.cms_profile("rgb", whitepoint=(0.3127, 0.329, 1), primaries=primaries, gamma=2.2)
    Image.new("RGB", (8, 8), (200, 120, 90)).save(tmp_path / "a.png", icc_profile=profile)
    p3_to_srgb = np.array([[1.2249, -0.2249, 0], [-0.0421, 1.0421, 0], [-0.0196, -0.0786, 1.0983]])
    expected = p3_to_srgb @ (np.array([200, 120, 90]) / 255) ** 2.2
    np.testing.assert_allclose(load(tmp_path / "a.png").pixels[0, :3], expected, atol=2e-3)


def test_every_kind_of_png(shared_data):
    for path in (shared_data / "formats" / "pngsuite").glob("*.png"):
        image = Image.open(path)
        expected = np.atleast_3d(image) / 65535 if image.mode == "I;16" else np.array(image.convert("RGBA")) / 255
        if expected.shape[2] == 4:
            expected[..., :3] *= expected[..., 3:]
        pixels = load(path, transfer="linear").image(0)[..., : expected.shape[2]]
        np.testing.assert_allclose(pixels, expected, atol=0.01, err_msg=path.name)


def test_reduction_averages_light_and_keeps_positions(tmp_path):
    stripes = np.zeros((300, 400), np.uint8)
    stripes[::2] = 255
    Image.fromarray(stripes).save(tmp_path / "a.png")
    np.testing.assert_allclose(load(tmp_path / "a.png", max_pixels=1200).image(0)[2:-2, :, 0], 0.5, atol=0.01)

    spot = np.zeros((901, 1203), np.uint8)
    spot[640:720, 960:1040] = 255
    Image.fromarray(spot).save(tmp_path / "a.jpg", quality=95)
    photographs = load(tmp_path / "a.jpg", max_pixels=12000)
    weights = photographs.image(0)[..., 0].astype(float)
    y, x = np.indices(weights.shape) + 0.5
    centroid = [np.average(x, weights=weights), np.average(y, weights=weights), 1]
    np.testing.assert_allclose(centroid, photographs.cameras[0].K @ [1000, 680, 1], atol=0.02)


@pytest.mark.parametrize("fisheye", [False, True])
def test_distortion_is_undone(tmp_path, fisheye):
    y, x = np.mgrid[:60, :80] + 0.5
    tifffile.imwrite(tmp_path / "a.tif", np.dstack([x, y, x]).astype(np.float32), photometric="rgb")
    u, v = (x - 41.2) / 70, (y - 29.1) / 70
    r = np.hypot(u, v)
    gain = np.arctan(r) * (1 + 0.1 * np.arctan(r) ** 2) / r if fisheye else 1 + 0.3 * r**2
    lens = Lens("OPENCV_FISHEYE", (1, 1, 0, 0, 0.1, 0, 0, 0)) if fisheye else Lens("SIMPLE_RADIAL", (1, 0, 0, 0.3))
    pixels = load(tmp_path / "a.tif", np.array([[70, 0, 41.2], [0, 70, 29.1], [0, 0, 1]]), lens).image(0)
    expected = np.dstack([41.2 + 70 * u * gain, 29.1 + 70 * v * gain])
    np.testing.assert_allclose(pixels[6:-6, 6:-6, :2], expected[6:-6, 6:-6], atol=0.04)
    assert pixels[0, 0, 3] == (1 if fisheye else -1)


def test_both_formats_state_one_lens_alike(studio):
    studio.write("colmap")
    cameras = studio.folder / "sparse" / "0" / "cameras.txt"
    cameras.write_text(cameras.read_text().replace("PINHOLE", "OPENCV").replace("28.6", "28.6 .9 -.1 .02 .03"))
    path = studio.write("transforms")
    path.write_text(json.dumps({**json.loads(path.read_text()), "k1": 0.9, "k2": -0.1, "p1": 0.02, "p2": 0.03}))
    first, second = (load_photographs(read_capture(source)).pixels for source in (cameras, path))
    np.testing.assert_allclose(first, second, atol=1e-3)
    assert first[0, 3] == -1


def save_turned(path, orientation):
    """Store the picture so that a viewer, applying `orientation`, shows it as it was."""
    exif = Image.Exif()
    exif[0x0112] = orientation
    stored = turn_upright(np.array(Image.open(path)), {6: 8, 8: 6}.get(orientation, orientation))
    Image.fromarray(stored).save(path, exif=exif)


def test_cameras_solved_on_upright_pictures(studio):
    studio.write("iron")
    expected = load_photographs(read_capture(studio.folder)).pixels
    for orientation, view in enumerate(studio.views, 1):
        path = studio.folder / "images" / view.name
        shown = np.array(Image.open(path))
        save_turned(path, orientation)
        np.testing.assert_array_equal(ImageOps.exif_transpose(Image.open(path)), shown)
    capture = read_capture(studio.folder)
    np.testing.assert_array_equal(load_photographs(capture).pixels, expected)
    assert [capture.views[orientation - 1].quarter_turns for orientation in (1, 6, 3, 8)] == [0, 1, 2, 3]


@pytest.mark.parametrize("solved_upright", [False, True])
def test_an_upside_down_picture_is_told_by_its_camera(studio, solved_upright):
    save_turned(studio.folder / "images" / "2.png", 3)
    if not solved_upright:
        camera = studio.views[2].camera
        studio.views[2] = View("2.png", replace(camera, camera_to_world=camera.camera_to_world * [-1, -1, 1, 1]))
    assert read_capture(studio.write("iron")).views[2].upright == solved_upright


def test_masks_from_alpha_and_from_a_folder(studio):
    studio.write("iron")
    (studio.folder / "masks").mkdir()
    mask = np.zeros((60, 80), np.uint8)
    mask[10:50, 20:60] = 1
    Image.fromarray(mask).save(studio.folder / "masks" / "0.png.png")
    picture = np.dstack([studio.picture(studio.views[1].camera), 255 * mask])
    Image.fromarray(picture).save(studio.folder / "images" / "1.png")
    photographs = load_photographs(read_capture(studio.folder))
    assert photographs.masked.tolist() == [True, True] + [False] * 6
    for index in (0, 1):
        np.testing.assert_array_equal(photographs.image(index)[..., 3], mask)
