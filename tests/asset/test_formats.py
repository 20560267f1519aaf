"""`export -o NAME.suffix`, and `--size`."""

import errno
import sys
import zipfile

import imageio.v3 as iio
import numpy as np
import pytest
import trimesh
from pxr import Usd, UsdGeom, UsdShade, UsdValidation

from iron_mi import InputError
from iron_mi.asset import obj, texels
from iron_mi.asset.pbr import base_colour
from iron_mi.cli.main import main

SMALL = {"faces": 300, "texture_size": 64}


@pytest.fixture
def ball(variant):
    mesh = trimesh.creation.icosphere(3)
    return np.array(mesh.vertices), np.array(mesh.faces)


def vertices_of(path):
    if path.suffix != ".usdz":
        return trimesh.load_mesh(path).vertices
    stage = Usd.Stage.Open(str(path))
    points = UsdGeom.Mesh(stage.GetPrimAtPath("/Object/Mesh")).GetPointsAttr().Get()
    return np.array(points) * UsdGeom.GetStageMetersPerUnit(stage)


@pytest.mark.parametrize("name", ["a.glb", "a.usdz", "a.stl", "a.ply", "a.obj", "A.STL"])
def test_a_suffix_gives_that_file_at_the_size_asked(export_ball, tmp_path, name):
    path = export_ball(tmp_path / "new" / name, size=0.12, up=np.array([1.0, 0, 0]), **SMALL)
    vertices, is_stl = vertices_of(path), name.lower().endswith("stl")
    assert np.ptp(vertices, axis=0).max() == pytest.approx(120 if is_stl else 0.12, rel=1e-6)
    assert vertices[:, 2 if is_stl else 1].min() == pytest.approx(0, abs=1e-6)
    assert len([*path.parent.iterdir()]) == (8 if name == "a.obj" else 1)


def test_the_command_writes_a_watertight_stl_in_millimetres(stored, tmp_path, capsys):
    assert main(["export", str(stored), "-o", str(tmp_path / "bagel.stl"), "--faces", "500", "--size", "0.1"]) == 0
    mesh = trimesh.load_mesh(tmp_path / "bagel.stl")
    assert mesh.is_volume and mesh.euler_number == 0
    assert mesh.extents.max() == pytest.approx(100)
    said = capsys.readouterr().err
    assert "Meshing: 0%" in said and "{:.4g} × {:.4g} × {:.4g} mm".format(*mesh.extents) in said


def test_an_stl_that_rounding_would_open_is_refused(export_ball, ball, probe_ball, tmp_path):
    ball[0][:] += 1e7

    def far(points):
        return (found := probe_ball(points - 1e7))._replace(position=found.position + 1e7)

    with pytest.raises(InputError, match="--upright"):
        export_ball(tmp_path / "a.stl", far)
    assert not any(tmp_path.iterdir())
    assert trimesh.load_mesh(export_ball(tmp_path / "a.stl", far, up=np.array([0, 1, 0]))).is_volume


def test_a_ply_has_colours_and_normals(export_ball, probe_ball, tmp_path):
    mesh = trimesh.load_mesh(export_ball(tmp_path / "a.ply"), process=False)
    at = probe_ball(mesh.vertices)
    wanted = 255 * base_colour(at.diffuse, at.alpha, at.metallic, at.matte)
    np.testing.assert_allclose(mesh.visual.vertex_colors[:, :3], wanted, atol=0.51)
    np.testing.assert_allclose(mesh.vertex_normals, at.normal, atol=0.02)
    assert mesh.is_volume


def test_the_files_are_those_of_the_folder(export_ball, tmp_path):
    folder, lone, glb = (export_ball(tmp_path / name, **SMALL) for name in ("asset.v2", "a.obj", "a.glb"))
    assert glb.read_bytes() == (folder / "model.glb").read_bytes()
    assert lone.read_text() == (folder / "mesh.obj").read_text().replace("mesh.mtl", "a.mtl")
    for name in "diffuse_albedo", "specular_albedo", "roughness", "metallic", "matte", "normal":
        assert (tmp_path / f"a_{name}.png").read_bytes() == (folder / f"{name}.png").read_bytes()


@pytest.mark.parametrize("stem", ["my mug", "-s 2 #", "a\nv 9 9 9", "tässe"])
def test_an_obj_finds_its_texture_whatever_its_name(export_ball, tmp_path, stem):
    path = export_ball(tmp_path / f"{stem}.obj", **SMALL)
    _, library = path.read_text().splitlines()[0].split()
    _, picture = (tmp_path / library).read_text().splitlines()[-1].split()
    assert not picture.startswith("-") and "#" not in picture
    assert trimesh.load_mesh(path).visual.material.image.size == (64, 64)


def test_a_usdz_is_valid_and_within_what_arkit_reads(export_ball, tmp_path):
    path = export_ball(tmp_path / 'the "ball" @ [home].usdz', **SMALL).rename(tmp_path / "a.usdz")
    stage = Usd.Stage.Open(str(path))
    validators = UsdValidation.ValidationRegistry().GetOrLoadAllValidators()
    assert [error.GetMessage() for error in UsdValidation.ValidationContext(validators).Validate(stage)] == []
    assert {prim.GetTypeName() for prim in stage.Traverse()} == {"Xform", "Mesh", "Material", "Shader"}
    shaders = {UsdShade.Shader(prim).GetShaderId() for prim in stage.Traverse() if prim.IsA(UsdShade.Shader)}
    assert shaders == {"UsdPreviewSurface", "UsdUVTexture", "UsdPrimvarReader_float2"}
    assert UsdGeom.GetStageUpAxis(stage) == "Y"
    with zipfile.ZipFile(path) as package:
        assert [name.rpartition(".")[2] for name in package.namelist()] == ["usdc", *["png"] * 4]


def test_a_usdz_has_the_mesh_and_material_of_the_glb(export_ball, read_glb, tmp_path):
    glb = trimesh.load_mesh(export_ball(tmp_path / "a.glb", **SMALL), process=False)
    stage = Usd.Stage.Open(str(export_ball(tmp_path / "a.usdz", **SMALL)))
    mesh, core = UsdGeom.Mesh(stage.GetPrimAtPath("/Object/Mesh")), glb.visual.material
    np.testing.assert_array_equal(mesh.GetPointsAttr().Get(), glb.vertices)
    np.testing.assert_array_equal(mesh.GetFaceVertexIndicesAttr().Get(), glb.faces.ravel())
    np.testing.assert_array_equal(mesh.GetNormalsAttr().Get(), read_glb(tmp_path / "a.glb").attributes["NORMAL"])
    np.testing.assert_allclose(UsdGeom.PrimvarsAPI(mesh).GetPrimvar("st").Get(), glb.visual.uv, atol=1e-6)  # v is up
    surface = UsdShade.MaterialBindingAPI(mesh).ComputeBoundMaterial()[0].ComputeSurfaceSource()[0]
    packed = np.array(core.metallicRoughnessTexture)
    wanted = {
        "diffuseColor": (core.baseColorTexture, "sRGB"),
        "roughness": (packed[..., 1], "raw"),
        "metallic": (packed[..., 2], "raw"),
        "normal": (core.normalTexture, "raw"),
    }
    with zipfile.ZipFile(tmp_path / "a.usdz") as package:
        for name, (picture, space) in wanted.items():
            texture = surface.GetInput(name).GetConnectedSource()[0]
            np.testing.assert_array_equal(iio.imread(package.read(texture.GetInput("file").Get().path)), picture)
            assert texture.GetInput("sourceColorSpace").Get() == space


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("a.fbx", {}, r"\.fbx files cannot be written"),
        ("a.gltf", {}, r"\.glb, \.usdz"),
        ("a.usdz", {}, r"\[usd\]"),
        ("a.stl", {"size": 0}, "--size"),
        ("a.stl", {"size": float("nan")}, "--size"),
        ("stock.xml/a.stl", {}, "cannot be written"),
        ("model.glb", {}, "the rest of its asset"),
    ],
)
def test_what_cannot_be_written_is_refused_before_any_work(export_ball, tmp_path, monkeypatch, name, options, said):
    monkeypatch.setitem(sys.modules, "pxr", None)
    (tmp_path / "stock.xml").touch()
    with pytest.raises(InputError, match=said):
        export_ball(tmp_path / name, probe=None, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["stock.xml"]


def test_a_folder_with_a_files_name_stays_a_folder(export_ball, tmp_path):
    (tmp_path / "a.stl").mkdir()
    assert (export_ball(tmp_path / "a.stl", **SMALL) / "model.glb").exists()


def test_a_full_disk_leaves_an_obj_and_its_maps_as_they_were(export_ball, tmp_path, monkeypatch):
    export_ball(tmp_path / "a.obj", **SMALL)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(obj, "_mtl", full)
    with pytest.raises(InputError, match=r"a\.mtl: .*No space left"):
        export_ball(tmp_path / "a.obj", faces=200, texture_size=64)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_tiles_do_not_change_the_files_and_progress_rises(export_ball, tmp_path, monkeypatch):
    whole, news = export_ball(tmp_path / "whole", **SMALL), []
    monkeypatch.setattr(texels, "TILE_TEXELS", 5 * 64)
    monkeypatch.setattr("iron_mi.asset.baking.TEXELS_AT_ONCE", 1000)
    tiled = export_ball(tmp_path / "tiled", report=lambda *item: news.append(item), **SMALL)
    for path in whole.iterdir():
        assert (tiled / path.name).read_bytes() == path.read_bytes(), path.name
    assert [*dict(news)] == ["Meshing", "Baking", "Writing"]
    for activity in "Baking", "Writing":
        fractions = [fraction for name, fraction in news if name == activity]
        assert fractions == sorted(fractions) and 0.5 < fractions[-1] < 1
