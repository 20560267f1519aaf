"""What files say of their colours, lenses, exposures and rotation."""

import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from PIL import Image
from PIL.TiffImagePlugin import IFDRational

from iron_mi.capture import Camera, Capture, CaptureOptions, View, load_photographs, read_capture
from iron_mi.capture.pictures.exif import container_tags, focal_pixels
from iron_mi.errors import InputError

COLOUR = np.array([0.4, 0.1, 0.05])
FROM_SRGB = {  # ITU-R BT.2087, and the like for the others
    9: [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]],
    12: [[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]],
    1: np.eye(3),
    "adobe": [[0.7152, 0.2848, 0], [0, 1, 0], [0, 0.0412, 0.9588]],
}
MOSAIC = {262: 32803, 33421: (2, 2), 33422: bytes([0, 1, 1, 2]), 50706: bytes([1, 4, 0, 0]), 50717: 65535}


def pq(light):
    power = (light * 203 / 10_000) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375


def hlg(light):
    light = light * 0.265
    return np.where(light <= 1 / 12, np.sqrt(3 * light), 0.17883277 * np.log(abs(12 * light - 0.28466892)) + 0.55991073)


ENCODE = {
    16: pq,
    18: hlg,
    8: lambda x: x,
    **dict.fromkeys((1, 6, 11, 12, 14, 15), lambda x: 1.099 * x**0.45 - 0.099),
    **dict.fromkeys((0, 2, 3, 13), lambda x: 1.055 * x ** (1 / 2.4) - 0.055),
    4: lambda x: x ** (1 / 2.2),
    5: lambda x: x ** (1 / 2.8),
    7: lambda x: 1.1115 * x**0.45 - 0.1115,
    9: lambda x: 1 + np.log10(x) / 2,
    10: lambda x: 1 + np.log10(x) / 2.5,
    17: lambda x: (48 * x / 52.37) ** (1 / 2.6),
}


@pytest.fixture(autouse=True)
def heif():
    pytest.importorskip("pillow_heif").register_heif_opener()


def load(path, **options):
    view = View(path.name, Camera(16, 16, np.eye(3), np.eye(4)), path)
    return load_photographs(Capture(Path(), (view,), np.zeros(3), 1.0), CaptureOptions(**options))


def flat(values, top=65535):
    return np.full((16, 16, 3), np.round(values * top), np.uint16 if top > 255 else np.uint8)


def png(path, values, kind, data):
    plain = imagecodecs.png_encode(flat(values))
    chunk = struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
    path.write_bytes(plain[:33] + chunk + plain[33:])
    return path


def tags(details, main=()):
    exif = Image.Exif()
    exif.update({**dict(main), 0x8769: details})
    return exif


@pytest.mark.parametrize(("primaries", "transfer"), [(9, 18), (9, 16), (12, 13), (1, 1), (9, 8)])
@pytest.mark.parametrize("full_range", [1, 0])
def test_cicp(tmp_path, primaries, transfer, full_range):
    coded = ENCODE[transfer](FROM_SRGB[primaries] @ COLOUR)
    coded = coded if full_range else (16 + 219 * coded) * 256 / 65535
    path = png(tmp_path / "a.png", coded, b"cICP", bytes([primaries, transfer, 0, full_range]))
    np.testing.assert_allclose(load(path).pixels[0, :3], COLOUR, atol=5e-4)


def test_every_transfer_code_of_h273(tmp_path):
    for transfer in range(19):
        for coded, light in (ENCODE[transfer](COLOUR), COLOUR), (np.zeros(3), 0):
            path = png(tmp_path / "a.png", coded, b"cICP", bytes([1, transfer, 0, 1]))
            np.testing.assert_allclose(load(path).pixels[0, :3], light, atol=5e-4, err_msg=f"code {transfer}")


def test_every_set_of_primaries_of_h273_keeps_grey(tmp_path):
    for primaries in *range(13), 22:
        path = png(tmp_path / "a.png", np.full(3, 0.4), b"cICP", bytes([primaries, 8, 0, 1]))
        np.testing.assert_allclose(load(path).pixels[0, :3], 0.4, atol=5e-4, err_msg=f"code {primaries}")


def test_an_unknown_code_is_refused_unless_overridden(tmp_path):
    path = png(tmp_path / "a.png", COLOUR, b"cICP", bytes([1, 99, 0, 1]))
    with pytest.raises(InputError, match=r"code 99.*--transfer"):
        load(path)
    np.testing.assert_allclose(load(path, transfer="linear").pixels[0, :3], COLOUR, atol=5e-4)


def test_primaries_in_chrm(tmp_path):
    data = struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)
    path = png(tmp_path / "a.png", ENCODE[13](FROM_SRGB[12] @ COLOUR), b"cHRM", data)
    np.testing.assert_allclose(load(path).pixels[0, :3], COLOUR, atol=5e-4)


@pytest.mark.parametrize("suffix", ["hif", "avif"])
def test_deep_hdr_stills(tmp_path, suffix):
    import pillow_heif

    path, coded = tmp_path / f"a.{suffix}", pq(FROM_SRGB[9] @ COLOUR)
    if suffix == "avif":
        path.write_bytes(imagecodecs.avif_encode(flat(coded, 1023), bitspersample=10, primaries=9, transfer=16))
    else:
        file = pillow_heif.from_bytes("RGB;16", (16, 16), flat(coded).tobytes())
        file.save(path, quality=-1, color_primaries=9, transfer_characteristics=16)
    # One of PQ's 1,024 codes is 1% of the light, and the way through YCbCr may cost two.
    np.testing.assert_allclose(load(path).pixels[0, :3], COLOUR, atol=0.01)


def test_deep_ppm_keeps_its_low_bits(tmp_path):
    (tmp_path / "a.ppm").write_bytes(b"P6\n# comment\n16 16\n4095\n" + flat(COLOUR / 50, 4095).astype(">u2").tobytes())
    np.testing.assert_allclose(load(tmp_path / "a.ppm", transfer="linear").pixels[0, :3], COLOUR / 50, atol=0.5 / 4095)


@pytest.mark.parametrize(
    ("suffix", "details", "main", "adobe"),
    [
        *[(suffix, {0xA001: 65535, 0xA005: {1: "R03"}}, {}, True) for suffix in ("jpg", "png", "heic")],
        ("tif", {0xA001: 65535}, {0x013F: (0.64, 0.33, 0.21, 0.71, 0.15, 0.06)}, True),
        ("jpg", {0xA001: 2}, {}, True),
        ("jpg", {0xA001: 65535}, {}, False),
        ("jpg", {0xA001: 1, 0xA005: {1: "R03"}}, {}, False),
    ],
)
def test_adobe_rgb_marked_in_exif(tmp_path, suffix, details, main, adobe):
    coded = (FROM_SRGB["adobe"] @ COLOUR) ** (256 / 563) if adobe else ENCODE[13](COLOUR)
    options = {} if suffix == "tif" else {"quality": 100}
    Image.fromarray(flat(coded, 255)).save(tmp_path / f"a.{suffix}", exif=tags(details, main).tobytes(), **options)
    np.testing.assert_allclose(load(tmp_path / f"a.{suffix}").pixels[0, :3], COLOUR, atol=0.012)  # as sRGB, red is 0.31


@pytest.mark.parametrize(
    ("name", "kind", "transfer", "toned"),
    [
        ("a.png", "JPEG", "auto", True),
        ("a.hif", "HEIF", "auto", True),
        ("a.webp", "WEBP", "auto", True),
        ("a.jpg", "PNG", "auto", False),
        ("a.jpg", "JPEG", "linear", False),
        ("a.jpg", "JPEG", "srgb", False),
    ],
)
def test_the_tone_curve_goes_by_content_and_transfer(tmp_path, name, kind, transfer, toned):
    Image.fromarray(flat(COLOUR, 255)).save(tmp_path / name, kind)
    assert load(tmp_path / name, transfer=transfer).toned == toned


@pytest.mark.parametrize("suffix", ["jpg", "tif", "dng", "heic", "webp"])
def test_lens_and_exposure_of_every_kind_of_file(tmp_path, solved, suffix):
    for index in range(4):
        details = {
            0xA405: (24, 50)[index % 2],
            0x829A: IFDRational(1, 50),
            0x829D: IFDRational(4 + 4 * index),
        }
        details |= {0x8827: 200} if index < 3 else {}
        if suffix == "dng":
            pytest.importorskip("rawpy")
            mosaic = Image.fromarray(np.full((60, 80), 20000, np.uint16))
            mosaic.save(tmp_path / f"{index}.dng", "TIFF", tiffinfo={**MOSAIC, 0x8769: details})
        else:
            Image.new("RGB", (80, 60), "grey").save(tmp_path / f"{index}.{suffix}", exif=tags(details).tobytes())
    capture = read_capture(tmp_path)
    assert [picture["focal"] for picture in solved] == pytest.approx([24 / 0.4327, 50 / 0.4327] * 2)
    assert len({picture["lens"] for picture in solved}) == 2
    assert [view.exposure for view in capture.views] == pytest.approx([4 / 16, 4 / 64, 4 / 144, None])


@pytest.mark.parametrize("kind", ["orf", "rw2", "cr3", "raf"])
def test_exif_of_raw_files_that_are_not_tiff(tmp_path, kind):
    exif = tags({0x9209: 9}, {0x0110: "Body"})
    exif.endian = "<"
    details = Image.Exif()
    details[0x9209] = 9
    tiff = exif.tobytes()[6:]
    data = {
        "orf": b"IIRO" + tiff[4:],
        "rw2": b"IIU\0" + tiff[4:],
        "cr3": b"\0\0\0\x18ftypcrx ....CMT1"
        + tags({}, {0x0110: "Body"}).tobytes()[6:]
        + b"CMT2"
        + details.tobytes()[6:],
        "raf": b"FUJIFILMCCD-RAW \xff\xd8\xff\xe1.." + exif.tobytes(),
    }
    (tmp_path / "a").write_bytes(data[kind])
    assert container_tags(tmp_path / "a").items() >= {0x9209: 9, 0x0110: "Body"}.items()


@pytest.mark.parametrize(
    ("size", "unit", "resolution", "focal"),
    [
        ((5184, 3456), 2, 5184 / 22.3 * 25.4, 55 / 22.3 * 1000),
        ((1728, 2592), 3, 5184 / 2.23, 55 / 22.3 * 1000),  # halved and turned
        ((2592, 2592), 4, 5184 / 22.3, 55 / 11.15 * 1000),  # cropped
        ((5184, 3456), 2, 72, None),  # no sensor is that large
    ],
)
def test_focal_length_from_the_sensors_resolution(size, unit, resolution, focal):
    stated = {0x920A: IFDRational(55), 0xA20E: resolution, 0xA210: unit, 0xA002: 5184, 0xA003: 3456, 0xA405: 0}
    reduced = tuple(round(1000 * side / max(size)) for side in size)
    assert focal_pixels(stated, size, reduced) == pytest.approx(focal)


@pytest.mark.parametrize("kind", ["HEIF", "AVIF", "WEBP"])
@pytest.mark.parametrize("choice", ["auto", "stored", "upright"])
def test_rotation_is_as_for_png(studio, kind, choice):
    path, readings = studio.write("iron"), []
    picture = Image.fromarray(np.uint8(np.dstack([*np.mgrid[:60, :80], np.zeros((60, 80))]) * 3))
    for format in "PNG", kind:
        for orientation, view in enumerate(studio.views, 1):
            exif = tags({}, {0x0112: orientation}).tobytes()
            picture.save(studio.folder / "images" / view.name, format, exif=exif, quality=95)
        capture = read_capture(path, CaptureOptions(orientation=choice))
        readings.append(
            ([(v.orientation, v.upright, v.quarter_turns) for v in capture.views], load_photographs(capture).pixels)
        )
    assert readings[0][0] == readings[1][0]
    np.testing.assert_allclose(readings[0][1], readings[1][1], atol=0.06)  # a wrong turn is off by 0.4 or more
