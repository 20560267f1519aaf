"""`export --mesh OWN`."""

import json

import mitsuba as mi
import numpy as np
import pytest
import trimesh
from scipy.ndimage import map_coordinates

import iron_mi
from iron_mi import InputError
from iron_mi.asset import load_asset_shape
from iron_mi.asset.mesh_file import read_mesh
from iron_mi.asset.projection import Projector
from iron_mi.cli.main import main
from iron_mi.evaluation.gltf_model import read_gltf
from iron_mi.evaluation.tracing import rays, scene_of
from iron_mi.viewer.layers import _shading_normals


def patches(cells=4):
    """A cube of quads, blown up to the ball. Each side is a chart, and every other one is mirrored."""
    steps = np.linspace(-1, 1, cells + 1)
    a, b = (values.ravel() for values in np.meshgrid(steps, steps, indexing="ij"))
    corner = np.arange(len(a)).reshape(cells + 1, -1)[:-1, :-1].reshape(-1, 1)
    vertices, uv, quads = [], [], []
    for side in range(6):
        sign = 1 - 2 * (side % 2)
        vertices.append(np.roll(np.column_stack([a, sign * b, np.full(len(a), sign)]), side // 2, 1))
        uv.append(np.column_stack([(side // 2 + 0.5 + 0.45 * a) / 3, (side % 2 + 0.5 + 0.45 * sign * b) / 2]))
        quads.append(corner + np.array([0, cells + 1, cells + 2, 1]) + side * len(a))
    return trimesh.util.unitize(np.vstack(vertices)), np.vstack(uv), np.vstack(quads)


def write_obj(path, vertices, uv, faces, normals=None):
    """As a modeller writes one without a material. `normals` has one for each face."""
    lines = [f"v {x} {y} {z}" for x, y, z in vertices]
    lines += [f"vt {u} {v}" for u, v in ([] if uv is None else uv)]
    lines += [f"vn {x} {y} {z}" for x, y, z in ([] if normals is None else normals)]
    for number, face in enumerate(faces, 1):
        corners = (f"{i + 1}/{'' if uv is None else i + 1}/{'' if normals is None else number}" for i in face)
        lines.append("f " + " ".join(corner.rstrip("/") for corner in corners))
    path.write_text("\n".join(lines))
    return path


def sorted_rows(*columns):
    return np.unique(np.hstack(columns).round(4) + 0.0, axis=0)


def errors(glb, probe):
    """At the faces' centres, as glTF reads them: the most error in α, and in the shading normal in degrees."""
    at = {name: rows[glb.faces].mean(1) for name, rows in glb.attributes.items()}
    true = probe(at["POSITION"])

    def read(texture):
        image = glb.image(texture)
        place = at["TEXCOORD_0"].T[::-1] * len(image) - 0.5
        return np.column_stack([map_coordinates(plane, place, order=1) for plane in image.transpose(2, 0, 1)])

    normal, tangent = trimesh.util.unitize(at["NORMAL"]), at["TANGENT"][:, :3]
    tangent = trimesh.util.unitize(tangent - normal * (tangent * normal).sum(1, keepdims=True))
    axes = np.stack([tangent, np.cross(normal, tangent) * at["TANGENT"][:, 3:], normal])
    shading = trimesh.util.unitize(np.einsum("nk,knc->nc", 2 * read(glb.material["normalTexture"]) - 1, axes))
    alpha = read(glb.material["pbrMetallicRoughness"]["metallicRoughnessTexture"])[:, 1] ** 2
    cosine = (shading * true.shading_normal).sum(1).clip(-1, 1)
    return np.abs(alpha - true.alpha).max(), np.degrees(np.arccos(cosine)).max()


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("unwrapped", [True, False])
def test_the_maps_are_baked_onto_quads_as_they_are(export_ball, probe_ball, read_glb, tmp_path, unwrapped, hard):
    vertices, uv, quads = patches()
    vertices *= 0.95  # further in than a probe reaches
    normals = trimesh.util.unitize(vertices[quads].mean(1)) if hard else None
    own = write_obj(tmp_path / "own.obj", vertices, uv if unwrapped else None, quads, normals)

    def near_probe(points):
        assert np.abs(np.linalg.norm(points, axis=1) - 1).max() < 1e-3
        return probe_ball(points)

    folder = export_ball(tmp_path / "asset", near_probe, mesh=own, texture_size=128)
    glb = read_glb(folder / "model.glb")
    found = glb.attributes
    assert len(glb.faces) == 2 * len(quads)
    np.testing.assert_array_equal(sorted_rows(found["POSITION"]), sorted_rows(vertices).astype("f4"))
    if unwrapped:
        kept = sorted_rows(found["POSITION"].astype(float), found["TEXCOORD_0"] * (1, -1) + (0, 1))
        np.testing.assert_allclose(kept, sorted_rows(vertices, uv), atol=2e-4)
        assert (found["TANGENT"][:, 3] < 0).mean() == 0.5
    assert (np.ptp(found["NORMAL"][glb.faces], axis=1).max() < 1e-6) == hard
    alpha, degrees = errors(glb, probe_ball)
    # 8 bits are 0.003 in α and 0.4° in a normal. The mesh's normals are up to 3° from radial, which moves a texel
    # by 0.1 × 0.05, and so its normal by 0.6°.
    assert alpha < 0.005 and degrees < 1.5
    assert trimesh.load_mesh(export_ball(tmp_path / "a.stl", mesh=own)).is_volume
    assert (folder / "mesh.obj").read_text().count("\nv ") == len(sorted_rows(vertices))


def test_mitsuba_and_the_viewer_shade_mirrored_charts_rightly(export_ball, probe_ball, tmp_path):
    folder = export_ball(tmp_path / "asset", mesh=write_obj(tmp_path / "own.obj", *patches(8)), texture_size=128)
    outward = trimesh.util.unitize(np.random.default_rng(0).normal(size=(200, 3)))
    normal_map = load_asset_shape(folder)["bsdf"]["normalmap"]
    assert normal_map["filename"].endswith("stock_normal.png")
    assert "stock_normal.png" in (folder / "stock.xml").read_text()
    white = {"type": "normalmap", "normalmap": normal_map, "bsdf": {"type": "diffuse", "reflectance": 1.0}}
    white["use_shadowing_function"] = False
    scene = scene_of([load_asset_shape(folder) | {"bsdf": white}])
    si = scene.ray_intersect(rays(2 * outward, -outward))
    light = trimesh.util.unitize(outward + 0.3)  # from the side, so that it shows which way a normal leans
    towards_light = si.to_local(mi.Vector3f(light.T.astype("f4", "C")))
    cosine = np.pi * np.array(si.bsdf().eval(mi.BSDFContext(), si, towards_light))[0]
    wanted = probe_ball(outward).shading_normal
    np.testing.assert_allclose(cosine, (wanted * light).sum(1), atol=0.03)
    column, row = (np.array(si.uv) * 128).astype(int)
    shown = _shading_normals(read_gltf(folder / "model.glb").parts[0])[row, column]
    np.testing.assert_allclose(shown, wanted, atol=0.08)  # half a texel is 0.03 on the ball
    assert not (export_ball(folder, faces=200, texture_size=64) / "stock_normal.png").exists()


@pytest.mark.parametrize("suffix", [".glb", ".gltf", ".ply", ".stl"])
def test_other_formats_are_read_with_their_texture_coordinates(tmp_path, suffix):
    vertices, uv, quads = patches(2)
    mesh = trimesh.Trimesh(vertices, quads, visual=trimesh.visual.TextureVisuals(uv), process=False)
    path, shift = tmp_path / f"own{suffix}", np.array([0, 0, 3.0])
    if suffix.startswith(".gl"):
        scene = trimesh.Scene()
        scene.add_geometry(mesh, transform=trimesh.transformations.translation_matrix(shift))
        scene.export(path)
    else:
        mesh.apply_translation(shift).export(path)
    if suffix == ".gltf":
        tree = json.loads(path.read_text())
        del tree["materials"], tree["meshes"][0]["primitives"][0]["material"]
        path.write_text(json.dumps(tree))
    own = read_mesh(path)
    assert trimesh.Trimesh(own.vertices, own.faces, process=False).is_volume
    np.testing.assert_allclose(sorted_rows(own.vertices - shift), sorted_rows(vertices), atol=2e-4)
    if suffix == ".stl":
        assert own.corner_uv is None
    else:
        kept = sorted_rows(own.vertices[own.faces.ravel()] - shift, own.corner_uv.reshape(-1, 2))
        np.testing.assert_allclose(kept, sorted_rows(vertices, uv), atol=2e-4)


def test_a_point_behind_a_thin_wall_finds_the_side_that_faces_its_way(variant):
    outer, inner = (trimesh.creation.icosphere(4, radius) for radius in (1, 0.98))
    wall = trimesh.util.concatenate([outer, inner.invert()])
    directions = trimesh.util.unitize(np.random.default_rng(0).normal(size=(50, 3)))
    projector = Projector(np.array(wall.vertices), np.array(wall.faces))
    for start, sign, wanted in (0.95, 1, 1), (1.03, 1, 1), (0.99, 1, 1), (1.03, -1, 0.98), (0.5, 1, 0.98):
        found = projector.project(start * directions, sign * directions)
        np.testing.assert_allclose(np.linalg.norm(found, axis=1), wanted, atol=0.002)


def test_a_mesh_made_from_any_export_is_found_on_the_object(stored, tmp_path):
    result = iron_mi.load(stored)
    result.model.centre, result.model.radius = np.array([2.0, 1.0, 0.0]), 0.5
    result = iron_mi.load(result.save(tmp_path))

    def colours(name, **flags):
        mesh = trimesh.load_mesh(result.export(tmp_path / name, **flags), process=False)
        return mesh.bounds, np.sort(mesh.visual.vertex_colors.astype(int), 0)

    placed = {"upright": True, "size": 0.2}
    plain, upright = colours("plain.ply", faces=600), colours("upright.ply", faces=600, **placed)
    printed = result.export(tmp_path / "printed.stl", faces=600, **placed)
    with pytest.raises(InputError, match=r"upright\.ply: it lies \d+% .*--upright and --size"):
        colours("a.ply", mesh=tmp_path / "upright.ply")
    cases = [
        (colours("a.ply", mesh=tmp_path / "plain.ply"), plain),
        (colours("a.ply", mesh=tmp_path / "plain.ply", **placed), upright),
        (colours("a.ply", mesh=printed, **placed), upright),
    ]
    result.export(faces=600, texture_size=64, **placed)
    cases.append((colours("a.ply", mesh=result.asset_folder / "model.glb"), upright))
    for (bounds, found), (wanted_bounds, wanted) in cases:
        np.testing.assert_allclose(bounds, wanted_bounds, atol=0.02 * np.ptp(wanted_bounds, axis=0).max())
        assert np.abs(found - wanted).mean() < 1


def test_overlapping_charts_get_a_warning(export_ball, tmp_path):
    vertices, uv, quads = patches()
    stacked = uv - (uv[:, 1:] > 0.5) * (0, 0.499)  # not exactly, or faces' centres would lie on other faces' edges
    own, news = write_obj(tmp_path / "own.obj", vertices, stacked, quads), []
    export_ball(tmp_path / "a.glb", mesh=own, texture_size=64, report=lambda *item: news.append(item[0]))
    (warning,) = (item for item in news if item.startswith("Warning"))
    assert "50% of its faces" in warning


@pytest.mark.parametrize(
    ("spoil", "output", "said"),
    [
        (lambda v, uv, f: (v, uv, f[:, ::-1]), "a.glb", "point inwards"),
        (lambda v, uv, f: (v, 2 * uv, f), "a.glb", "leave the square"),
        (lambda v, uv, f: (v + 1, uv, f), "a.glb", "away from the surface"),
        (lambda v, uv, f: (v * np.nan, uv, f), "a.glb", "cannot be read"),
        (lambda v, uv, f: (v, uv, f[:0]), "a.glb", "cannot be read"),
        (lambda v, uv, f: (v, uv, f + 1000), "a.glb", "cannot be read"),
        (lambda v, uv, f: (v, uv, f[1:]), "a.stl", "not watertight"),
        (lambda v, uv, f: (v, uv, f), "own.obj", "would replace the mesh"),
    ],
)
def test_an_unusable_mesh_is_refused(export_ball, tmp_path, spoil, output, said):
    own = write_obj(tmp_path / "own.obj", *spoil(*patches()))
    before = own.read_bytes()
    with pytest.raises(InputError, match=said):
        export_ball(tmp_path / output, mesh=own)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    ("name", "flags", "said"),
    [
        ("missing.obj", [], "no such file"),
        ("own.fbx", [], "this kind"),
        ("own.obj", ["--faces", "500"], "not simplified"),
        *((f"own.{kind}", [], "cannot be read as a mesh") for kind in ("obj", "glb", "gltf", "ply", "stl")),
    ],
)
def test_a_file_that_is_no_mesh_gets_one_line(stored, tmp_path, capsys, name, flags, said):
    (tmp_path / name.replace("missing", "other")).write_bytes(bytes(range(256)))
    assert main(["export", str(stored), "-o", str(tmp_path / "asset"), "--mesh", str(tmp_path / name), *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert said in line
