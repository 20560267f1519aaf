import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from iron_mi.capture import CaptureOptions, is_synthetic_scene, read_capture
from iron_mi.capture.formats.table import FORMATS
from iron_mi.capture.pictures.suffixes import KINDS
from iron_mi.errors import InputError


@pytest.mark.parametrize(
    "format",
    [
        "iron",
        "colmap",
        "colmap_binary",
        "transforms",
        "neus",
        "scene",
        "metashape",
        "meshroom",
        "realitycapture",
        "bundler",
        "llff",
    ],
)
def test_every_format_gives_the_same_cameras(make_studio, tmp_path, format):
    studio = make_studio(tmp_path, count=12, centred=format in ("bundler", "llff"))
    studio.assert_same_cameras(read_capture(studio.write(format)))
    capture = read_capture(studio.folder)
    studio.assert_same_cameras(capture)
    assert not capture.skipped
    assert np.linalg.norm(capture.centre - studio.centre) < 0.1
    assert 1.05 < capture.radius / studio.radius < 1.25


@pytest.mark.parametrize(
    ("format", "encoding"),
    [
        ("iron", "utf-8-sig"),
        ("transforms", "utf-16"),
        ("iron", "utf-16-be"),
        ("colmap", "utf-16"),
        ("metashape", "utf-16"),
        ("meshroom", "utf-8-sig"),
    ],
)
def test_files_as_windows_saves_them(studio, format, encoding):
    (studio.folder / "images" / "7.png").rename(studio.folder / "images" / "cra\u0302ne 7.PNG")
    (studio.folder / "images" / "._0.png").write_bytes(b"resource fork")
    studio.views[7] = replace(studio.views[7], name="crâne 7.png")
    path = studio.write(format)
    text = path.read_text("utf-8").replace("./images/", r"C:\\Users\\me\\Images\\").replace("\n", "\r\n")
    path.write_bytes(text.encode(encoding))
    studio.views[7] = replace(studio.views[7], name="cra\u0302ne 7.PNG")
    capture = read_capture(path)
    studio.assert_same_cameras(capture)
    assert not capture.skipped


def test_what_is_missing_on_either_side_is_listed(studio):
    studio.write("transforms")
    (studio.folder / "images" / "3.png").rename(studio.folder / "images" / "extra.png")
    capture = read_capture(studio.folder)
    assert len(capture.views) == 7
    assert [entry.name for entry in capture.skipped] == ["3.png", "extra.png"]
    assert len(read_capture(studio.folder, need_photographs=False).views) == 8


def test_a_name_that_fits_two_files_is_refused(studio):
    path = studio.write("transforms")
    path.write_text(path.read_text().replace("0.png", "0"))
    Image.open(studio.folder / "images" / "0.png").save(studio.folder / "images" / "0.jpg")
    with pytest.raises(InputError, match="could be"):
        read_capture(path)


def test_photographs_may_be_elsewhere_and_reduced(studio, tmp_path):
    path = studio.write("iron")
    images = shutil.move(studio.folder / "images", tmp_path / "elsewhere")
    with pytest.raises(InputError, match="--images"):
        read_capture(path)
    Image.open(images / "0.png").resize((40, 30)).save(images / "0.png")
    first = read_capture(path, CaptureOptions(images=images)).views[0].camera
    assert (first.width, first.height) == (40, 30)
    np.testing.assert_allclose(first.K[:2], studio.views[0].camera.K[:2] / 2)


def test_nerf_synthetic_takes_its_size_from_the_photograph(studio):
    frames = json.loads(studio.write("transforms").read_text())["frames"]
    frames = [{**frame, "file_path": frame["file_path"].removesuffix(".png")} for frame in frames]
    path = studio.folder / "transforms_train.json"
    path.write_text(json.dumps({"camera_angle_x": np.pi / 2, "frames": frames}))
    np.testing.assert_allclose(read_capture(path).views[0].camera.K, [[40, 0, 40], [0, 40, 30], [0, 0, 1]])


def test_stock_perspective_sensors_match_mitsuba(tmp_path):
    import mitsuba as mi

    path = tmp_path / "scene.xml"
    path.write_text("""<scene version="3.0.0"><sensor type="perspective">
        <float name="fov" value="40"/><string name="fov_axis" value="y"/>
        <float name="principal_point_offset_x" value="0.1"/>
        <float name="principal_point_offset_y" value="0.05"/>
        <transform name="to_world"><lookat origin="1,2,3" target="0,0,0" up="0,1,0"/></transform>
        <film type="hdrfilm"><integer name="width" value="64"/><integer name="height" value="48"/></film>
    </sensor></scene>""")
    assert is_synthetic_scene(path)
    camera = read_capture(path, need_photographs=False).views[0].camera
    mi.set_variant(mi.variant() or "scalar_rgb")  # the context cannot return to no variant
    with mi.variant_context("scalar_rgb"):
        direction = np.array(mi.load_file(str(path)).sensors()[0].sample_ray(0, 0, [0.25, 0.75], [0, 0])[0].d)
    pixel = camera.K @ camera.camera_to_world[:3, :3].T @ direction
    np.testing.assert_allclose(pixel[:2] / pixel[2], [16, 36], atol=1e-3)


def test_a_scene_with_photographs_is_not_synthetic(studio):
    assert not is_synthetic_scene(studio.write("scene"))
    assert not is_synthetic_scene(studio.folder)


def test_the_largest_sub_model_is_used(shared_data):
    capture = read_capture(shared_data / "formats" / "colmap_split_skull", need_photographs=False)
    assert (len(capture.views), len(capture.skipped)) == (44, 16)
    assert "sparse/1" in capture.skipped[0].reason


def test_the_manual_lists_the_formats_of_the_tables(pytestconfig):
    page = (pytestconfig.rootpath / "docs" / "inputs.md").read_text()
    rows = [f"| {format.name} | {', '.join(f'`{name}`' for name in format.files)} |" for format in FORMATS]
    places = [page.index(row) for row in rows]
    assert places == sorted(places)
    assert [name for name in KINDS if name not in page] == []


def renumber(studio, cameras, photos):
    """Each maps the numbers that remain to the views that they stand for."""
    with np.load(studio.write("neus")) as archive:
        np.savez(
            studio.folder / "cameras_sphere.npz",
            **{f"world_mat_{k}": archive[f"world_mat_{i}"] for k, i in cameras.items()},
        )
    shutil.rmtree(studio.folder / "images")
    (studio.folder / "image").mkdir()
    for number, index in photos.items():
        Image.fromarray(studio.picture(studio.views[index].camera)).save(studio.folder / "image" / f"{number:03}.png")


ALL, GAP = dict(enumerate(range(8))), {index: index for index in (0, 1, 2, 4, 5, 6, 7)}
CLOSED, FROM_ONE = dict(enumerate(GAP)), dict(enumerate(range(8), 1))


@pytest.mark.parametrize(("cameras", "photos"), [(GAP, ALL), (ALL, GAP), (CLOSED, GAP), (ALL, FROM_ONE), (GAP, GAP)])
def test_numbered_cameras_find_their_own_photographs(studio, cameras, photos):
    renumber(studio, cameras, photos)
    capture = read_capture(studio.folder)
    assert len(capture.views) == min(len(cameras), len(photos)) and not capture.notes
    for view in capture.views:
        made = studio.views[photos[int(view.photo.stem)]]
        np.testing.assert_allclose(view.camera.camera_to_world, made.camera.camera_to_world, atol=1e-6)


@pytest.mark.parametrize(
    ("cameras", "photos"), [(CLOSED, ALL), (CLOSED, FROM_ONE), (GAP, {i: i for i in (0, 1, 2, 3, 4, 6, 7)})]
)
def test_numbers_that_may_have_slipped_are_refused(studio, cameras, photos):
    renumber(studio, cameras, photos)
    with pytest.raises(InputError, match=f"7 cameras for {len(photos)} photographs"):
        read_capture(studio.folder)


def test_photographs_that_may_have_been_renumbered_are_warned_of(studio):
    renumber(studio, ALL, CLOSED)
    assert "numbered again" in read_capture(studio.folder).notes[0]


def test_importing_loads_nothing_heavy():
    heavy = "{'torch', 'pycolmap', 'scipy', 'PIL'}"
    code = f"import sys, iron_mi.capture; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_sub_model_that_adds_no_view_is_no_warning(studio):
    model = studio.write("colmap").parent
    shutil.copytree(model, model.with_name("1"))
    assert not any("split" in note for note in read_capture(studio.folder).notes)
