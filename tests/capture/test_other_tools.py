"""Metashape, Meshroom, RealityCapture, Bundler and LLFF, beyond the plain case that every format passes."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from PIL import Image

from iron_mi.capture import is_synthetic_scene, read_capture
from iron_mi.capture.model import Lens
from iron_mi.capture.pictures.lens import distorted_grids
from iron_mi.errors import InputError


def rewrite(path, *pairs):
    text = path.read_text()
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        text, count = re.subn(old, new, text, count=1, flags=re.DOTALL)
        assert count
    path.write_text(text)
    return path


def update(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))
    return path


def landing(view, lens=None):
    """Where the rays through a grid over the ideal picture land in the photograph, and their x / z and y / z."""
    (fx, _, cx), (_, fy, cy), _ = view.camera.K
    u, v = np.meshgrid(np.linspace(0, 80, 33), np.linspace(0, 60, 33))
    return distorted_grids(view.photo, [(lens or view.lens, view.camera)])[0], (u - cx) / fx, (v - cy) / fy


@pytest.mark.parametrize("format", ["metashape", "meshroom", "realitycapture", "bundler"])
def test_distortion_is_that_of_colmap(make_studio, tmp_path, format):
    studio = make_studio(tmp_path, centred=True)
    studio.k1, studio.k2 = -0.2, 0.1
    if format != "bundler":
        studio.k3, studio.p1, studio.p2 = 0.3, 0.02, -0.01
    view = read_capture(studio.write(format)).views[0]
    same = Lens("FULL_OPENCV", (1, 1, 0, 0, studio.k1, studio.k2, studio.p1, studio.p2, studio.k3, 0, 0, 0))
    np.testing.assert_allclose(landing(view)[0], landing(view, same)[0], atol=1e-9)


def test_one_real_solve_in_two_formats(shared_data):
    folder = shared_data / "formats" / "axe"
    metashape, bundler = (read_capture(path, need_photographs=False) for path in (folder, *folder.glob("*.out")))
    assert len(metashape.views) == 50 and len(bundler.points) == 12354
    for first, second in zip(metashape.views, bundler.views, strict=True):
        a, b = first.camera, second.camera
        np.testing.assert_allclose(a.camera_to_world, b.camera_to_world, atol=1e-9)  # the .out has 11 digits
        offsets = [camera.K[:2, 2] - (camera.width / 2, camera.height / 2) for camera in (a, b)]
        np.testing.assert_allclose(*offsets, atol=0.1)
        np.testing.assert_allclose([a.K[0, 0], *first.lens.params[:2]], [b.K[0, 0], *second.lens.params[:2]])


@pytest.mark.parametrize("kind", ["frame", "fisheye"])
def test_metashape_follows_its_manual(studio, kind):
    studio.k1, studio.p2 = 0.1, 0.02  # Metashape's P1
    path = rewrite(studio.write("metashape"), "<b1>", "<k4>2</k4><b2>1.5</b2><b1>", 'frame(" class="adj)', rf"{kind}\1")
    assert not is_synthetic_scene(path)
    grid, x, y = landing(read_capture(path).views[0])
    if kind == "fisheye":
        x, y = np.array([x, y]) * np.arctan(np.hypot(x, y)) / np.hypot(x, y)
    r2 = x**2 + y**2
    radial = 1 + 0.1 * r2 + 2 * r2**4
    x, y = x * radial + 0.02 * (r2 + 2 * x**2), y * radial + 2 * 0.02 * x * y
    np.testing.assert_allclose(grid, np.dstack([40 + 1.3 + x * 94 - x * 4 + y * 1.5, 30 - 1.4 + y * 94]), atol=1e-9)


def test_metashape_lists_what_it_cannot_use(studio):
    (studio.folder / "images" / "low").mkdir()
    (studio.folder / "images" / "5.png").rename(studio.folder / "images" / "low" / "5.png")
    path = rewrite(
        studio.write("metashape"),
        *('label="1"', 'label="1" enabled="false"', '(label="2">).*?</transform>', r"\1"),
        *('"0" label="3"', '"1" label="3"', '(<camera id="6".*)</cameras>', r'<group label="top">\1</group></cameras>'),
    )
    capture = read_capture(path)
    assert sorted(view.name for view in capture.views) == ["0.png", "4.png", "5.png", "6.png", "7.png"]
    assert [(entry.name, entry.reason.split()[0]) for entry in capture.skipped] == [
        ("1", "disabled"), ("2", "Metashape"), ("3", "only")
    ]  # fmt: skip


@pytest.mark.parametrize("master_sensor", ["7", "8"])
def test_metashape_rigs(studio, master_sensor):
    """Cameras 1 and 3 are slaves. The chunk is scaled, the offset has a rotation, and the master of 3 has no pose."""
    offset = np.linalg.inv(studio.views[0].camera.camera_to_world) @ studio.views[1].camera.camera_to_world
    offset[:3, 3] /= 0.25
    offset = offset if master_sensor == "7" else np.linalg.inv(offset)
    rotation, location = (" ".join(map(str, part.ravel())) for part in (offset[:3, :3], offset[:3, 3]))
    stated = f'master_id="{master_sensor}"><rotation>{rotation}</rotation><location>{location}</location>'
    first, second = (">", stated) if master_sensor == "7" else (stated, ">")
    path = rewrite(
        studio.write("metashape"),
        *('<sensor id="7" type="frame">(.*</sensor>)', rf'<sensor id="7" {first}\1<sensor id="8" {second}\1'),
        *('<camera id="1".*?</camera>', '<camera id="1" sensor_id="8" master_id="0" label="1"/>'),
        *('<camera id="2".*?</camera>', '<camera id="2" sensor_id="7" label="2"/>'),
        *('<camera id="3".*?</camera>', '<camera id="3" sensor_id="8" master_id="2" label="3"/>'),
    )
    capture = read_capture(path)
    del studio.views[2:4]
    studio.assert_same_cameras(capture)
    assert [entry.name for entry in capture.skipped] == ["2", "3"]


def test_a_rigs_photographs_of_one_name_are_told_apart_by_their_sensors_labels(studio):
    for index, side in enumerate(["left", "right"]):
        (studio.folder / "images" / side).mkdir()
        (studio.folder / "images" / f"{index}.png").rename(studio.folder / "images" / side / "0.png")
    path = rewrite(
        studio.write("metashape"),
        *('<sensor id="7"(.*</sensor>)', r'<sensor id="7" label="left"\1<sensor id="8" label="right"\1'),
        *('<camera id="1".*?</camera>', '<camera id="1" sensor_id="8" master_id="0" label="0"/>'),
    )
    views = read_capture(path).views
    assert [view.photo.parent.name for view in views] == ["images"] * 6 + ["left", "right"]


@pytest.mark.parametrize(("coordinates", "lost"), [("relative", 3), ("rigid", 3), (None, 3), ("absolute", 0)])
def test_realitycapture_components(studio, coordinates, lost):
    studio.write("realitycapture")
    for index in range(8):
        stated = f'xcr:ComponentId="{{{"A" if index < 3 else "B"}}}" '
        stated += f'xcr:Coordinates="{coordinates}" ' if coordinates else ""
        rewrite(studio.folder / "images" / f"{index}.xmp", "xcr:Version", stated + "xcr:Version")
    capture = read_capture(studio.folder)
    del studio.views[:lost]
    studio.assert_same_cameras(capture)
    assert [entry.reason for entry in capture.skipped] == ["only in a smaller RealityCapture component"] * lost


def test_a_georeferenced_chunk_stays_near_the_origin(studio):
    capture = read_capture(rewrite(studio.write("metashape"), "<translation>.*?<", "<translation>4e6 1e6 5e6<"))
    np.testing.assert_allclose(capture.centre, studio.centre - [1, 2, -3], atol=0.1)
    assert "4000000 1000000 5000000" in capture.notes[0]


def test_xml_in_its_declared_code_page(studio):
    (studio.folder / "images" / "7.png").rename(studio.folder / "images" / "crâne.png")
    studio.views[7] = replace(studio.views[7], name="crâne.png")
    path = studio.write("metashape")
    path.write_bytes(path.read_text("utf-8").replace("UTF-8", "windows-1252").encode("cp1252"))
    studio.assert_same_cameras(read_capture(path))


@pytest.mark.parametrize(
    ("version", "fields"),
    [
        ("1.2.0", {"pxFocalLength": ["90", "94"], "principalPoint": ["41.3", "28.6"]}),
        ("1.2.1", {"pxFocalLength": ["90", "94"]}),
        ("1.2.4", {"pixelRatio": 90 / 94}),
        ("1.2.11", {"focalLength": 94 / 4, "type": "pinhole", "distortionType": "brown", "undistortionType": "none"}),
    ],
)
def test_each_version_of_meshroom(studio, version, fields):
    def change(content):
        content["version"] = version.split(".")
        content["intrinsics"][0] |= fields

    path = update(studio.write("meshroom"), change)
    cache = studio.folder / "MeshroomCache" / "StructureFromMotion" / "3fa9"
    cache.mkdir(parents=True)
    path.rename(cache / path.name)
    studio.assert_same_cameras(read_capture(studio.folder))


def test_meshroom_rigs_points_and_lost_views(studio):
    def change(content):
        pose = np.linalg.inv(studio.views[0].camera.camera_to_world) @ studio.views[1].camera.camera_to_world
        within = {"rotation": pose[:3, :3].ravel().tolist(), "center": pose[:3, 3].tolist()}
        content["rigs"] = [{"rigId": "4", "subPoses": [{"status": "estimated", "pose": within}]}]
        content["views"][1] |= {"poseId": "0", "rigId": "4", "subPoseId": "0", "isPoseIndependant": "false"}
        content["structure"] = [{"X": ["5", "-2", "1"]}]
        del content["poses"][7]

    capture = read_capture(update(studio.write("meshroom"), change))
    del studio.views[7]
    studio.assert_same_cameras(capture)
    assert [(entry.name, entry.reason) for entry in capture.skipped] == [("7.png", "Meshroom could not place it")]
    assert capture.points.tolist() == [[5, -2, 1]]


def test_realitycapture_measures_by_the_longer_side(studio):
    studio.write("realitycapture")
    Image.new("RGB", (120, 160), "grey").save(studio.folder / "images" / "0.png")
    K = read_capture(studio.folder).views[0].camera.K
    np.testing.assert_allclose(K, [[180, 0, 60 + 2.6], [0, 188, 80 - 2.8], [0, 0, 1]])


def test_a_photo_editors_sidecars_are_no_cameras(studio, solved):
    (studio.folder / "images" / "0.xmp").write_text('<x:xmpmeta xmlns:x="adobe:ns:meta/" Rotation="0"/>')
    assert "structure from motion" in read_capture(studio.folder).kind


def test_bundler_shows_its_principal_point_by_its_points(studio):
    K = np.array([[90, 0, 44.0], [0, 90, 27], [0, 0, 1]])
    studio.views = [replace(view, camera=replace(view.camera, K=K)) for view in studio.views]
    capture = read_capture(studio.write("bundler"))
    studio.assert_same_cameras(capture)
    assert "4 pixels off centre" in capture.notes[0]


def test_bundler_and_its_list(make_studio, tmp_path):
    studio = make_studio(tmp_path, centred=True)
    (tmp_path / "images" / "0.png").rename(tmp_path / "images" / "my last.png")
    studio.views[0] = replace(studio.views[0], name="my last.png")
    path = rewrite(studio.write("bundler"), r"\n90.0 ", "\n0 ").rename(tmp_path / "axe.bundle.out")
    listing = (tmp_path / "list.txt").rename(tmp_path / "axe.list.txt")
    capture = read_capture(tmp_path)
    assert [(entry.name, entry.reason) for entry in capture.skipped] == [("my last.png", "Bundler could not place it")]
    Image.new("RGB", (8, 6)).save(tmp_path / "images" / "1.png")
    with pytest.raises(InputError, match=r"1\.png: is 8×6, but axe.bundle.out has points beyond"):
        read_capture(path)
    with pytest.raises(InputError, match="names 7 photographs for the 8 cameras"):
        read_capture(rewrite(listing, ".*?\n", "").parent)


@pytest.mark.parametrize("format", ["llff", "bundler"])
def test_cameras_without_names_need_exactly_their_photographs(studio, format):
    path = studio.write(format)
    (studio.folder / "list.txt").unlink(missing_ok=True)
    (studio.folder / "images" / "3.png").unlink()
    with pytest.raises(InputError, match="8 cameras for 7 photographs"):
        read_capture(path)


@pytest.mark.parametrize(
    ("format", "old", "new", "cause"),
    [
        ("metashape", 'frame(" class="adj)', r"spherical\1", "spherical sensor"),
        ("metashape", "<cameras>.*</cameras>", "", "Metashape file without aligned cameras"),
        ("meshroom", "brown", "equidistant_r3", "Meshroom's camera model 'equidistant_r3'"),
        ("meshroom", '"brown"', "null", "view of .* is truncated or malformed"),
        ("meshroom", '"poses"', '"none"', "Meshroom file without poses"),
        ("realitycapture", "brown3t2(.*Coeficients>)0.0 ", r"division\g<1>0.1 ", "distortion model 'division'"),
        ("bundler", "v0.3", "v0.4", "Bundler file of version 0.4"),
        ("bundler", r"\n[^\n]*\n$", "", "Bundler file is truncated"),
        ("transforms", '"w"', '"latlong": true, "w"', "model 'latlong'"),
    ],
)
def test_what_cannot_be_read_is_named(studio, format, old, new, cause):
    path = rewrite(studio.write(format), old, new)
    with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
        read_capture(studio.folder)


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        ("axe.psx", "<document/>", "a Metashape project"),
        ("a.nvm", "NVM_V3", "a VisualSFM model"),
        ("sfm_data.json", '{"sfm_data_version": "0.3", "views": []}', "an OpenMVG model"),
        ("a.xml", "<BlocksExchange/>", "a BlocksExchange file"),
        ("a.csv", "#name,x,y,alt,heading", "RealityCapture's table"),
    ],
)
def test_other_tools_files_are_not_passed_over_in_silence(studio, solved, name, text, kind):
    (studio.folder / name).write_text(text)
    with pytest.raises(InputError, match=f"is {kind}.*which cannot be read"):
        read_capture(studio.folder / name)
    assert kind in read_capture(studio.folder).notes[0]
    shutil.rmtree(studio.folder / "images")
    with pytest.raises(InputError, match=kind):
        read_capture(studio.folder)


def test_an_empty_export_is_pointed_out(studio, solved):
    (studio.folder / "cameras.xml").touch()
    assert "cameras.xml: is an empty export" in read_capture(studio.folder).notes[0]


def test_cameras_in_a_subfolder_are_pointed_out(studio, solved):
    (studio.folder / "export").mkdir()
    path = studio.write("metashape").rename(studio.folder / "export" / "cameras.xml")
    assert str(path) in read_capture(studio.folder).notes[0]


@pytest.mark.parametrize(
    ("model", "gain"), [("OPENCV", lambda r2: 1 + 2 * r2**4), ("FULL_OPENCV", lambda r2: 1 / (1 + 2 * r2))]
)
def test_k4_of_transforms(studio, model, gain):
    path = update(studio.write("transforms"), lambda content: content.update(camera_model=model, k4=2))
    grid, x, y = landing(read_capture(path).views[0])
    np.testing.assert_allclose(
        grid, np.dstack([90 * x, 94 * y]) * gain(x**2 + y**2)[..., None] + [41.3, 28.6], atol=1e-9
    )


def test_angles_in_degrees_of_transforms(studio):
    def change(content):
        del content["fl_x"], content["fl_y"]
        content["x_fov"] = 90
        content["frames"][1] |= {"y_fov": 90}
        content["frames"][2] |= {"x_fov": 90, "y_fov": 90}
        content["frames"][3] |= {"fl_x": 77}

    views = read_capture(update(studio.write("transforms"), change)).views
    np.testing.assert_allclose(
        [view.camera.K.diagonal()[:2] for view in views[:4]], [[40, 40], [30, 30], [40, 30], [77, 77]]
    )


@pytest.mark.parametrize("encoding", ["ascii", "binary"])
def test_points_of_transforms(studio, encoding):
    path = update(studio.write("transforms"), lambda content: content.update(ply_file_path="sparse_pc.ply"))
    assert "ply_file_path are not used" in read_capture(path).notes[0]
    trimesh.PointCloud(studio.centre + np.eye(3)).export(studio.folder / "sparse_pc.ply", encoding=encoding)
    np.testing.assert_array_equal(read_capture(path).points, studio.centre + np.eye(3))
