import json

import numpy as np
import pytest
from PIL import Image

from iron_mi.capture import CaptureOptions, diagnose, load_photographs, read_capture
from iron_mi.capture.pictures.lens import LEFT_OUT, Undistortion
from iron_mi.errors import InputError

Y, X = np.mgrid[:60, :80]
BALL = np.hypot(X - 41, Y - 28) < 16
STRIP = Y < 54


def save(studio, pattern, mask):
    for index in range(len(studio.views)):
        path, picture = studio.folder / pattern.format(index), mask(index) if callable(mask) else mask
        path.parent.mkdir(exist_ok=True)
        (picture if isinstance(picture, Image.Image) else Image.fromarray(picture)).save(path)


def name_masks(studio, pattern, **top):
    path = studio.write("transforms")
    content = json.loads(path.read_text()) | top
    for index, frame in enumerate(content["frames"]):
        frame["mask_path"] = pattern.format(index)
    path.write_text(json.dumps(content))
    return path


def read(source, **options):
    """The masks as loaded, which views have an outline, and the warnings about masks."""
    capture = read_capture(source, CaptureOptions(**options))
    photographs = load_photographs(capture)
    masks = np.array([photographs.image(index)[..., 3] for index in range(len(capture.views))])
    return (
        masks,
        photographs.masked.tolist(),
        [line for line in diagnose(capture, photographs) if "masks" in line.lower()],
    )


def paletted(labels, colours):
    image = Image.fromarray(labels.astype(np.uint8)).convert("P")
    image.putpalette(colours)
    return image


@pytest.mark.parametrize(
    "mask",
    [
        paletted(BALL, [0, 0, 0, 128, 0, 0]),
        paletted(BALL * (1 + (X > 40)), [0, 0, 0, 128, 0, 0, 0, 255, 0]),
        paletted(BALL, [68, 1, 84, 253, 231, 37]),
        (BALL * (1 + X % 3)).astype(np.uint8),
        (BALL * 38).astype(np.uint8),
        (BALL * 255).astype(np.uint16),
        np.dstack([X, X, X, BALL * 128]).astype(np.uint8),
    ],
)
def test_every_label_is_the_object(studio, mask):
    save(studio, "masks/{}.png", mask)
    masks, masked, warnings = read(studio.write("iron"))
    assert (masks == BALL).all() and all(masked) and not warnings


def test_soft_edges_stay_and_a_lossy_label_is_whole(studio):
    soft = (np.clip(16 - np.hypot(X - 41, Y - 28), 0, 1) * 4).round() / 4
    save(studio, "masks/{}.png", (soft * 255).round().astype(np.uint8))
    np.testing.assert_allclose(read(studio.write("iron"))[0][0], soft, atol=3e-3)
    save(studio, "lossy/{}.jpg", (BALL * 128).astype(np.uint8))
    assert np.abs(read(studio.folder, masks=studio.folder / "lossy")[0] - BALL).mean() < 0.02


@pytest.mark.parametrize("others", [BALL, X >= 0])
def test_an_all_white_mask_is_none(studio, others):
    save(studio, "masks/{}.png", lambda index: others if index else X >= 0)
    masks, masked, (warning,) = read(studio.write("iron"))
    assert masked == [False] + [others is BALL] * 7 and (masks[0] == 1).all() and warning.startswith("All-white")


@pytest.mark.parametrize(
    "usable",
    [
        lambda index: STRIP,
        lambda index: (abs(X - 40) < 25) & (abs(Y - 30) < 22),
        lambda index: np.hypot(X - 39.5, Y - 29.5) < 32,
        lambda index: np.hypot(X - 10 * index, Y - 60) > 14,
        lambda index: 35 + index > Y,
    ],
    ids=["strip", "crop", "lens circle", "hand", "turntable"],
)
def test_masks_that_say_which_pixels_to_use(studio, usable):
    save(studio, "masks/{}.png.png", usable)
    masks, masked, (warning,) = read(studio.write("iron"))
    np.testing.assert_array_equal(masks, [np.where(usable(index), 1, -1) for index in range(8)])
    assert not any(masked) and "which pixels to use" in warning
    assert read(studio.folder, mask_kind="outline")[1] == [True] * 8


def test_undistortion_does_not_write_to_the_matrix_that_its_threads_share():
    grid = np.stack(np.meshgrid(*[np.linspace(0.3, 7.6, 33)] * 2), -1)
    undistort, pixels = Undistortion(grid, 8, 8), np.ones((8, 8, 4), np.float32)
    pixels[7] = LEFT_OUT
    before = undistort._matrix.copy()
    assert (undistort(pixels)[7] == LEFT_OUT).all()
    assert np.array_equal(undistort._matrix.indices, before.indices)


def test_one_mask_for_all_frames_is_no_outline_and_survives_undistortion(studio):
    save(studio, "mask.png", STRIP)
    capture = read_capture(name_masks(studio, "mask.png", k1=-0.05))
    assert capture.bounds_from == "the outlines"
    mask = load_photographs(capture).image(0)[..., 3]
    assert (mask[55:] == -1).all() and (mask[:52] == 1).all() and (abs(mask) == 1).all()


def test_a_transparent_rim_is_no_outline(studio):
    save(studio, "images/{}.png", np.dstack([studio.picture(studio.views[0].camera), 255 * (X > 2)]).astype(np.uint8))
    masks, masked, _ = read(studio.write("iron"))
    assert (masks == np.where(X > 2, 1, -1)).all() and not any(masked)


def test_a_bust_that_fills_the_lower_edge_is_an_outline(studio):
    save(studio, "masks/{}.png", lambda index: BALL | (50 - index < Y))
    assert read(studio.write("iron"))[1:] == ([True] * 8, [])


@pytest.mark.parametrize("count", [1, 8])
def test_inverted_masks(studio, count):
    save(studio, "masks/{}.png", lambda index: BALL ^ (index < count))
    masks, masked, (warning,) = read(studio.write("iron"))
    assert (masks == BALL).all() and all(masked) and warning.startswith(f"Inverted masks: those of {count} of 8")


@pytest.mark.parametrize("pattern", ["masks/{}.png", "gone/images/{}.jpg", "{}.png"])
def test_a_photograph_is_never_its_own_mask(studio, pattern):
    for photo in (studio.folder / "images").iterdir():
        photo.rename(studio.folder / photo.name)
    _, masked, warnings = read(name_masks(studio, pattern))
    assert not any(masked) and any("names 8 that were not found" in line for line in warnings) == ("/" in pattern)
    with pytest.raises(InputError, match="holds no mask"):
        read(studio.folder, masks=studio.folder / "images" / "..")


def test_masks_above_the_camera_file(studio):
    save(studio, "cut/{}.png", BALL)
    path = name_masks(studio, "..\\cut\\{}.png")
    (studio.folder / "poses").mkdir()
    path.write_text(path.read_text().replace("./images", "../images"))
    assert (read(path.rename(studio.folder / "poses" / path.name))[0] == BALL).all()


def test_some_masks_missing(studio):
    save(studio, "images/{}.png.mask.png", BALL)
    (studio.folder / "images" / "3.png.mask.png").unlink()
    _, masked, (warning,) = read(studio.write("iron"))
    assert masked == [index != 3 for index in range(8)] and "(3.png)" in warning
