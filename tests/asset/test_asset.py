import errno
import shutil
import subprocess
import sys
import zlib
from dataclasses import replace
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import trimesh
from scipy.ndimage import map_coordinates
from skimage.measure import marching_cubes

import iron_mi
from iron_mi.asset import asset_placement
from iron_mi.asset import folder as asset_folder
from iron_mi.asset.atlas import faces_on_top, signed_areas, unwrap
from iron_mi.asset.baking import bake
from iron_mi.asset.low_poly import simplified
from iron_mi.asset.simplify import euler_number, is_closed, simplify
from iron_mi.evaluation.metrics import psnr, topology
from iron_mi.pictures import to_srgb


def test_textures_show_no_seam_and_faces_straddle_the_surface(ball, probe_ball):
    baked = bake(simplified(*ball, probe_ball, 2000), probe_ball, 256)
    u, v = baked.atlas.uv.T  # every seam vertex is here
    alpha = baked.texture(baked.maps.alpha).astype(float)
    found = map_coordinates(alpha, [(1 - v) * 256 - 0.5, u * 256 - 0.5], order=1, mode="grid-wrap")
    np.testing.assert_allclose(found, probe_ball(baked.vertices[baked.atlas.vertex]).alpha, atol=0.006)
    assert trimesh.Trimesh(baked.vertices, baked.faces).volume == pytest.approx(4 / 3 * np.pi, rel=1e-3)


def test_simplifying_keeps_a_thin_walled_tube_closed_far_from_the_origin():
    x, y, z = np.mgrid[-1:1:120j, -1:1:120j, -1:1:120j]
    vertices, faces, _, _ = marching_cubes(np.maximum(abs(np.hypot(x, y) - 0.7) - 0.015, abs(z) - 0.6), 0)
    fewer = simplify(vertices.astype(float) * 1e-3 + 1e3, faces, 3000)
    assert is_closed(fewer[1])
    assert euler_number(*fewer) == 0
    assert len(fewer[1]) < 6000


def test_faces_that_cannot_be_spared_get_a_warning(export_ball, tmp_path, monkeypatch):
    news = []
    export_ball(tmp_path / "few.stl", faces=100, report=lambda *item: news.append(item[0]))
    assert not any("Warning" in item for item in news)
    monkeypatch.setattr("iron_mi.asset.low_poly.simplify", lambda vertices, faces, _: (vertices, faces))
    export_ball(tmp_path / "many.stl", faces=100, report=lambda *item: news.append(item[0]))
    assert any("Warning: The mesh keeps" in item for item in news)


def test_a_spiral_gets_charts_that_neither_overlap_nor_mirror(variant):
    angle, radius = np.meshgrid(np.linspace(0, 6 * np.pi, 200), np.linspace(0.5, 1, 10), indexing="ij")
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle), 0.04 * angle], -1).reshape(-1, 3)
    corner = np.arange(2000).reshape(200, 10)[:-1, :-1].reshape(-1, 1)
    faces = trimesh.geometry.triangulate_quads(corner + np.array([0, 1, 11, 10]))
    atlas = unwrap(points, faces, 512)
    np.testing.assert_array_equal(faces_on_top(atlas), np.arange(len(faces)))
    np.testing.assert_array_equal(atlas.vertex[atlas.faces], faces)
    assert (signed_areas(atlas.uv[atlas.faces]) > 0).all()


@pytest.fixture
def exported(stored, coarse, tmp_path):
    iron_mi.load(stored).export(tmp_path / "first", faces=3000, texture_size=256)
    return Path(shutil.move(tmp_path / "first", tmp_path / 'moved <&> "here"'))


def stock_picture(asset, output):
    """By Mitsuba's own command, which knows none of our plugins, in a variant that compiles nothing."""
    command = [Path(sys.executable).with_name("mitsuba"), "-t", "3", "-m", "scalar_rgb", "-o", output]
    subprocess.run([*command, asset / "stock.xml"], check=True, capture_output=True)
    return to_srgb(mi.Bitmap(str(output)))


def test_a_moved_asset_looks_the_same_in_each_of_its_forms(exported, tmp_path):
    neural = mi.load_file(str(exported / "scene.xml"))
    wanted = to_srgb(mi.render(neural, spp=16))
    assert wanted.max() > 0.3
    assert psnr(stock_picture(exported, tmp_path / "stock.exr"), wanted) > 42
    result = iron_mi.load(exported)
    camera = result.notes.camera.resized(96, 96)
    assert psnr(*(to_srgb(result.render(camera, baked=baked)) for baked in (True, False))) > 42
    assert topology(trimesh.load_mesh(exported / "mesh.obj")) == {"euler": 0, "bodies": 1, "watertight": True}


def test_an_upright_and_sized_asset_stands_on_the_floor_and_looks_the_same(stored, coarse, tmp_path):
    result = iron_mi.load(stored)
    result.model.centre, result.model.radius = np.array([0.1, 0.2, 0.0]), 0.9
    result.notes = replace(result.notes, up=np.array([0.0, 0.6, -0.8]), camera=result.notes.camera.resized(48, 48))
    plain, upright = result.export(tmp_path / "plain"), result.export(tmp_path / "upright", upright=True, size=0.2)
    before, after = (trimesh.load_mesh(folder / "model.glb", process=False) for folder in (plain, upright))
    heights = before.vertices @ result.up * np.sqrt(after.area / before.area)
    assert after.extents.max() == pytest.approx(0.2)
    np.testing.assert_allclose(after.vertices[:, 1], heights - heights.min(), atol=1e-6)
    np.testing.assert_allclose(after.vertex_normals[:, 1], before.vertex_normals @ result.up, atol=1e-5)
    np.testing.assert_allclose(after.bounds.mean(0)[::2], 0, atol=1e-6)
    assert psnr(*(to_srgb(mi.render(mi.load_file(str(folder / "scene.xml")))) for folder in (plain, upright))) > 45
    assert psnr(*(stock_picture(folder, tmp_path / "stock.exr") for folder in (plain, upright))) > 45
    views = (iron_mi.load(folder).render(result.notes.camera, baked=True, spp=1) for folder in (plain, upright))
    assert psnr(*map(to_srgb, views)) > 45


def test_an_asset_of_the_first_release_still_renders(exported):
    result = iron_mi.load(exported)
    camera = result.notes.camera.resized(24, 24)
    wanted = result.render(camera, baked=True, direct_only=True)
    for name in "metallic.exr", "matte.exr":
        (exported / name).unlink()
    np.testing.assert_allclose(iron_mi.load(exported).render(camera, baked=True, direct_only=True), wanted, atol=1e-5)


def test_threads_do_not_change_the_files(stored, tmp_path):
    result, before, contents = iron_mi.load(stored), dr.thread_count(), []
    try:
        for threads in 1, 4:
            dr.set_thread_count(threads)
            folder = result.export(tmp_path / str(threads), faces=500, texture_size=512)
            contents.append({path.name: zlib.crc32(path.read_bytes()) for path in folder.iterdir()})
    finally:
        dr.set_thread_count(before)
    assert contents[0] == contents[1]


def test_a_damaged_placement_is_named(tmp_path):
    shape = '<shape type="neural_sdf"><transform name="to_world"><matrix value="1 0"/></transform></shape>'
    (tmp_path / "scene.xml").write_text(f"<scene>{shape}</scene>")
    with pytest.raises(iron_mi.InputError, match=r"scene\.xml: it cannot be read"):
        asset_placement(tmp_path)


def test_a_full_disk_leaves_the_asset_whole_and_a_second_export_keeps_added_files(exported, monkeypatch):
    (exported / "mine.blend").write_text("work")
    before = {path.name: path.read_bytes() for path in exported.iterdir()}

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(iron_mi.InputError, match="No space left"):
        patch.setattr(asset_folder, "glb", full)
        iron_mi.load(exported).export(faces=500)
    assert {path.name: path.read_bytes() for path in exported.iterdir()} == before
    iron_mi.load(exported).export(faces=500)
    assert (exported / "mine.blend").read_text() == "work"
    assert len(trimesh.load_mesh(exported / "mesh.obj").faces) < 1000


def test_a_folder_that_is_no_asset_is_left_alone(stored, tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(iron_mi.InputError, match="is not an asset"):
        iron_mi.load(stored).export(tmp_path)
