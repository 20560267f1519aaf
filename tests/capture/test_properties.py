import json
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial.transform import Rotation

from iron_mi.capture import Camera, View, load_photographs, read_capture, write_iron_layout
from iron_mi.capture.matching import safe_unique_names
from iron_mi.errors import InputError

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=6,
)


def triples(limit):
    return st.tuples(*[st.floats(-limit, limit)] * 3)


def assert_sound_or_refused(path):
    with suppress(InputError):
        capture = read_capture(path)
        assert np.isfinite(capture.centre).all() and 0 < capture.radius < np.inf
        for view in capture.views:
            assert np.linalg.det(view.camera.camera_to_world) == pytest.approx(1)
        assert np.isfinite(load_photographs(capture).pixels).all()


def damaged(data, draw):
    start = draw(st.integers(0, len(data)))
    return data[:start] + draw(st.binary(max_size=4)) + data[start + draw(st.sampled_from([0, 1, 4, 10**6])) :]


def assert_any_damage_is_handled(file, source):
    whole = file.read_bytes()

    @settings(quick, max_examples=40)
    @given(st.data())
    def check(data):
        file.write_bytes(damaged(whole, data.draw))
        assert_sound_or_refused(source)

    check()


@quick
@given(triples(3), triples(1e4), st.floats(50, 1e4), st.floats(-100, 700))
def test_cameras_round_trip(tmp_path_factory, rotation, position, focal, principal):
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_rotvec(rotation).as_matrix(), position
    K = np.array([[focal, 0, principal], [0, 1.1 * focal, 200], [0, 0, 1]])
    folder = tmp_path_factory.mktemp("round")
    write_iron_layout(folder, [View("a.png", Camera(640, 480, K, pose))])
    camera = read_capture(folder, need_photographs=False).views[0].camera
    np.testing.assert_allclose(camera.camera_to_world, pose, atol=1e-8)
    np.testing.assert_allclose(camera.resized(31, 17).resized(640, 480).K, K, atol=1e-8)


@quick
@given(st.lists(st.text() | st.sampled_from(["..", "../a.png", "a.jpg", "A.png", "/b/a.png", "a.1", "a.2"])))
def test_names_are_safe_and_distinct(written):
    names = safe_unique_names(written, [None] * len(written))
    assert len({Path(name).with_suffix(".png").name.casefold() for name in names}) == len(written)
    for name in names:
        assert Path(name).name == name and name[0] != "." and "\\" not in name and "\0" not in name


@pytest.mark.parametrize(
    "format",
    [
        "iron",
        "transforms",
        "neus",
        "scene",
        "colmap",
        "colmap_binary",
        "metashape",
        "meshroom",
        "realitycapture",
        "bundler",
        "llff",
    ],
)
def test_damaged_camera_files(make_studio, tmp_path, format):
    path = make_studio(tmp_path, count=3).write(format)
    assert_any_damage_is_handled(path, path)


@pytest.mark.parametrize("format", ["iron", "transforms"])
def test_any_value_in_any_field(make_studio, tmp_path, format):
    path = make_studio(tmp_path, count=3).write(format)
    whole = path.read_text()
    keys = (
        "K W2C img_size"
        if format == "iron"
        else "file_path transform_matrix w fl_x cx mask_path camera_model x_fov k4 k5 distortion_params ply_file_path"
    )

    @quick
    @given(st.sampled_from(keys.split()), json_values)
    def check(key, value):
        content = json.loads(whole)
        (content["0.png"] if format == "iron" else content if "ply" in key else content["frames"][0])[key] = value
        path.write_text(json.dumps(content))
        assert_sound_or_refused(path)

    check()


@pytest.mark.parametrize("format", ["metashape", "meshroom", "realitycapture", "bundler"])
def test_any_word_for_any_number(make_studio, tmp_path, format):
    path = make_studio(tmp_path, count=3).write(format)
    whole = path.read_text()
    numbers = [match.span() for match in re.finditer(r"-?[0-9][0-9.e-]*", whole)]
    odd = st.sampled_from(["", "0", "-1", "nan", "inf", "1e300", "1e-300", "1,5", "1 2", "9" * 30])

    @settings(quick, max_examples=120)
    @given(st.sampled_from(numbers), odd | st.floats().map(str))
    def check(span, word):
        path.write_text(whole[: span[0]] + word + whole[span[1] :])
        assert_sound_or_refused(path)

    check()


def test_any_value_anywhere_in_meshroom(make_studio, tmp_path):
    path = make_studio(tmp_path, count=3).write("meshroom")
    whole = path.read_text()

    @settings(quick, max_examples=120)
    @given(st.data(), json_values)
    def check(data, value):
        parent = content = json.loads(whole) | {"structure": [{"X": [1, 2, 3]}], "rigs": []}
        while True:
            key = data.draw(st.sampled_from(list(parent) if isinstance(parent, dict) else range(len(parent))))
            if not (isinstance(parent[key], dict | list) and parent[key] and data.draw(st.integers(0, 3))):
                break
            parent = parent[key]
        parent[key] = value
        path.write_text(json.dumps(content))
        assert_sound_or_refused(path)

    check()


@pytest.mark.parametrize("companion", ["list.txt", "masks/0.png", "points.ply"])
def test_damaged_companions(make_studio, tmp_path, companion):
    studio, file = make_studio(tmp_path, count=3), tmp_path / companion
    path = studio.write("bundler" if companion == "list.txt" else "transforms")
    if companion == "points.ply":
        path.write_text(json.dumps(json.loads(path.read_text()) | {"ply_file_path": companion}))
        trimesh.PointCloud(np.eye(3)).export(file)
    elif companion != "list.txt":
        file.parent.mkdir()
        Image.fromarray(studio.picture(studio.views[0].camera)).convert("P").save(file)
    assert_any_damage_is_handled(file, path)


@pytest.mark.filterwarnings("ignore::UserWarning:PIL")
@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "WEBP", "AVIF", "HEIF", "PPM", "BMP"])
def test_damaged_photographs(make_studio, tmp_path, kind):
    if kind == "HEIF":
        pytest.importorskip("pillow_heif").register_heif_opener()
    exif = Image.Exif()
    exif.get_ifd(0x8769).update({0x829A: 0.01, 0x829D: 8.0, 0x8827: 100, 0xA001: 65535, 0xA005: {1: "R03"}})
    studio = make_studio(tmp_path, count=1)
    path, photo = studio.write("iron"), tmp_path / "images" / "0.png"
    Image.fromarray(studio.picture(studio.views[0].camera)).save(photo, kind, exif=exif.tobytes())
    assert_any_damage_is_handled(photo, path)
