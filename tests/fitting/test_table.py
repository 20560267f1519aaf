"""An object on a table in a lit room: its silhouettes, from each of their sources, and its fit."""

import json
import shutil
from dataclasses import replace

import huggingface_hub
import imageio.v3 as iio
import mitsuba as mi
import numpy as np
import pytest
import torch
import trimesh
from PIL import Image
from scipy.ndimage import gaussian_filter

import iron_mi
from iron_mi.backend import activate
from iron_mi.capture import View, bounds, load_photographs, write_iron_layout
from iron_mi.capture.geometry import project
from iron_mi.capture.model import Lens, Setting
from iron_mi.cli.main import main
from iron_mi.evaluation import verdict
from iron_mi.fields.lattice import value_at
from iron_mi.fields.room import cell_directions, mean_over
from iron_mi.pictures import to_srgb
from iron_mi.progress import silent
from iron_mi.rendering import turntable
from iron_mi.silhouettes import find
from iron_mi.silhouettes.folder import kept_masks
from iron_mi.silhouettes.segmenter import Segmenter
from iron_mi.training.data.pixels import COVERED, OUTSIDE
from iron_mi.training.edits.csg import fine_level, make_empty
from iron_mi.training.edits.hull_restoration import HullRestoration
from iron_mi.training.edits.stereo_carving import StereoCarving, inside_colour
from iron_mi.training.init.lights import initialise_lights
from iron_mi.training.init.materials import initialise_materials
from iron_mi.training.init.shape import fit_to_lattice
from iron_mi.training.optim.optimiser import Optimiser
from iron_mi.training.preparation import prepare
from iron_mi.training.presets import PRESETS
from iron_mi.training.scene.levels import place_of
from iron_mi.training.scene.observations import mirrored, observe
from iron_mi.training.stages.surface import SurfaceStage
from iron_mi.training.trainer import Trainer

CRATE = [0.62, -0.27, 0.1]
LAMP = np.array([0.6, 0.64, 0.48])
OPTIONS = iron_mi.CaptureOptions()


def on_a_table(folder, unlit=(), crate=False, ball=None):
    """A patterned ball of radius 0.4 on the plane y = −0.4, in a grey room, through a lens that vignettes.

    If some photographs are `unlit` by the flash, a lamp shines on all. `ball` is another BSDF for it.
    """
    rng = np.random.default_rng(0)

    def pattern(colour):
        values = np.exp(3 * gaussian_filter(rng.normal(size=(128, 128)), 1.5))[..., None] * colour
        return {
            "type": "diffuse",
            "reflectance": {"type": "bitmap", "data": mi.TensorXf(np.float32(values.clip(0, 1))), "raw": True},
        }

    table = mi.ScalarTransform4f().translate([0, -0.4, 0]).rotate([1, 0, 0], -90).scale(2.5)
    beside = mi.ScalarTransform4f().translate(CRATE).scale(0.13)
    scene = mi.load_dict({
        "type": "scene", "integrator": {"type": "path", "max_depth": 3}, "room": {"type": "constant", "radiance": 0.03},
        "ball": {"type": "sphere", "radius": 0.4, "bsdf": ball or pattern([0.1, 0.2, 0.5])},
        "table": {"type": "rectangle", "to_world": table, "bsdf": pattern([0.35, 0.25, 0.15])},
        "flash": {"type": "point", "intensity": 10.0, "position": [0, 3, 0]},
        **({"lamp": {"type": "directional", "direction": (-LAMP).tolist(), "irradiance": 1.5}} if unlit else {}),
        **({"crate": {"type": "cube", "to_world": beside, "bsdf": pattern([0.1, 0.5, 0.1])}} if crate else {}),
    })  # fmt: skip
    params, views = mi.traverse(scene), []
    (folder / "image").mkdir(parents=True)
    for number, camera in enumerate(turntable(np.zeros(3), 0.8, np.array([0, 1, 0]), 30, 96)):
        pose = camera.camera_to_world
        lift = trimesh.transformations.rotation_matrix(-np.radians(18 * (number % 3)), pose[:3, 0])
        views.append(View(f"{number}.png", iron_mi.Camera(96, 96, camera.K, lift @ pose)))
        params["flash.position"] = mi.Point3f((lift @ pose)[:3, 3].tolist())
        params["flash.intensity.value"] = 0.0 if number in unlit else 10.0
        params.update()
        picture = np.array(
            mi.render(scene, sensor=mi.load_dict(iron_mi.sensor_dict(views[-1].camera)), spp=16, seed=number)
        )
        picture *= 1 - 0.8 * np.square(np.indices((96, 96)) / 96 - 0.5).sum(0)[..., None]
        iio.imwrite(folder / "image" / views[-1].name, (255 * to_srgb(picture)).round().astype(np.uint8))
    write_iron_layout(folder, views)
    return folder


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    activate()
    return on_a_table(tmp_path_factory.mktemp("table"))


@pytest.fixture(autouse=True)
def one_search_for_the_support(table, monkeypatch, found={}):  # noqa: B006
    """It takes seconds, and every capture here has the same cameras and table."""
    if not found:
        capture = iron_mi.read_capture(table)
        found["setting"] = Setting(capture.hull, capture.support, None)
    monkeypatch.setattr(bounds, "find_setting", lambda *_, **__: found["setting"])


@pytest.fixture
def answers(monkeypatch):
    """Stands in for the model. It gives the masks that a test has put in it, once."""
    masks = []
    monkeypatch.setattr(find, "Segmenter", lambda name: None)
    monkeypatch.setattr(find, "segment_views", lambda *_: masks.pop())
    return masks


def ball_mask(camera, radius=0.4):
    pixels = np.dstack([*np.indices((camera.height, camera.width))[::-1] + 0.5, np.ones((camera.height, camera.width))])
    rays = pixels @ (camera.camera_to_world[:3, :3] @ np.linalg.inv(camera.K)).T
    return np.linalg.norm(np.cross(rays, camera.camera_to_world[:3, 3]), axis=2) < radius * np.linalg.norm(rays, axis=2)


def iou(a, b):
    return (a & b).sum() / (a | b).sum()


def read(folder):
    capture = iron_mi.read_capture(folder)
    return capture, load_photographs(capture), list(range(len(capture.views)))


@pytest.fixture
def first_scene(variant, answers, tmp_path):
    """A capture of a ball, and its scene before any step."""

    def prepared(folder):
        capture, photographs, views = read(folder)
        answers.append(dict(enumerate(map(ball_mask, photographs.cameras))))
        silhouettes = find.find_silhouettes(capture, photographs, views, OPTIONS, tmp_path / "masks", silent)
        scene = Trainer(prepare(capture, photographs, silhouettes, views, PRESETS["draft"]), PRESETS["draft"]).scene
        scene.update_proxy()
        return capture, scene

    return prepared


def assert_is_the_ball(result, run):
    vertices, metrics = (
        trimesh.load_mesh(run / "asset/mesh.obj").vertices,
        json.loads((run / "metrics.json").read_text()),
    )
    above = vertices[vertices[:, 1] > -0.25]
    assert np.abs(np.linalg.norm(above, axis=1) - 0.4).mean() < 0.012  # three quarters of a pixel
    assert metrics["verdict"] == "good" and "underside" in metrics["unseen"]
    assert metrics["flash_share"] > 0.7 and all(view.flash for view in result.notes.views)  # truly about 0.9
    assert result.model.lighting.log_falloff()[4] < -0.04  # truly −0.18
    return vertices, metrics


def test_the_real_model_finds_the_ball_and_the_table_is_left_out(variant, table, shrink, few_views, tmp_path, capsys):
    shrink(300, 100)
    assert main(["inspect", str(table), "--workspace", str(tmp_path)]) == 0
    assert f"segmentation model; see {tmp_path / 'silhouettes.jpg'}" in capsys.readouterr().out
    cameras = {view.name: view.camera for view in iron_mi.read_capture(table).views}
    masks = {path: path.stat().st_mtime_ns for path in (tmp_path / "masks").glob("*.png")}
    assert len(masks) == 9
    assert min(iou(iio.imread(path) > 127, ball_mask(cameras[path.name])) for path in masks) > 0.93

    result = iron_mi.fit(table, tmp_path)
    assert capsys.readouterr().err.splitlines()[-1].startswith("This is a good fit")
    assert masks == {path: path.stat().st_mtime_ns for path in masks}
    vertices, metrics = assert_is_the_ball(result, tmp_path)
    assert np.linalg.norm(vertices, axis=1).max() < 0.52
    assert result.radius - np.linalg.norm(result.centre) > 0.4 and result.radius < 0.65
    assert metrics["silhouettes"] == "segmenter"
    assert "<h2>Silhouettes, from the segmentation model</h2>" in (tmp_path / "report.html").read_text()


def test_offline_the_colours_stand_in_and_the_table_can_be_kept(variant, table, shrink, tmp_path, monkeypatch, capsys):
    def offline(*_):
        raise ConnectionError("no network")

    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_: None)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    shrink(400, 100)
    vertices, metrics = assert_is_the_ball(iron_mi.fit(table, tmp_path, keep_support=True), tmp_path)
    assert capsys.readouterr().err.count("cannot be downloaded (no network)") == 1
    assert metrics["silhouettes"] == "colours" and not (tmp_path / "masks").exists()
    assert vertices[np.hypot(*vertices[:, ::2].T) > 0.55, 1].max() == pytest.approx(-0.4, abs=0.02)


@pytest.mark.parametrize("unlit", [range(30), range(1, 30, 4)])
def test_the_room_and_each_photographs_flash_are_found(variant, shrink, answers, tmp_path, unlit):
    shrink(200, 100)
    folder = on_a_table(tmp_path / "table", unlit)
    answers.append({index: ball_mask(view.camera) for index, view in enumerate(iron_mi.read_capture(folder).views)})
    result = iron_mi.fit(folder, tmp_path / "run", holdout=7, progress=False)
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert all(view.flash != (int(view.name[:-4]) in unlit) and not view.left_out for view in result.notes.views)
    assert ("No flash lit" in metrics["light"]) == (len(unlit) == 30)
    assert metrics["light"].split(".")[0] in (tmp_path / "run/report.html").read_text()
    directions, areas = cell_directions(result.model.device)
    mean = (result.model.lighting.room.detach().mean(2).flatten() * areas * (directions[:, 1] > 0)) @ directions
    ring = np.random.default_rng(0).normal(size=(4000, 3))
    ring /= np.linalg.norm(ring, axis=1, keepdims=True)
    ring = ring[ring[:, 1] > -0.2]
    points = directions.new_tensor((0.4 * ring - result.centre).T / result.radius)
    colour = result.model.off_specular(points).detach().mean(0).cpu().numpy()
    assert mean / mean.norm() @ mean.new_tensor(LAMP) > np.cos(np.radians(15))
    # The lamp makes one side some six times brighter than the other.
    assert 1 / 1.65 < colour[ring @ LAMP > 0.5].mean() / colour[ring @ LAMP < 0].mean() < 1.65
    hue = mean_over(result.model.lighting.room.detach(), directions.new_tensor([0, 1, 0]))
    assert hue.max() < 1.25 * hue.min()  # the ball is five times as blue as it is red
    assert metrics["verdict"] == "good" and metrics["holdout_psnr_object"] > 25
    mesh = trimesh.load_mesh(tmp_path / "run/asset/mesh.obj")
    outwards = trimesh.unitize(mesh.triangles_center)
    tilts = np.degrees(np.arccos((outwards * mesh.face_normals).sum(1).clip(-1, 1)))
    assert tilts[outwards[:, 1] > -0.2].mean() < 10  # about 8 without a flash, and 4 with one
    assert mi.Bitmap(str(tmp_path / "run/asset/room.exr")).width() == 256


def test_a_mirror_shows_the_table_as_it_was_photographed_whatever_the_flash(first_scene, tmp_path):
    mirror = {"type": "roughconductor", "distribution": "ggx", "alpha": 0.05}
    capture, scene = first_scene(on_a_table(tmp_path / "table", ball=mirror))
    angles = torch.linspace(0, 6.2, 300, device=scene.problem.model.device)
    normals = torch.stack([0.95 * angles.cos(), 0 * angles - 0.31, 0.95 * angles.sin()])
    points = (0.4 * normals - normals.new_tensor(capture.centre)[:, None]) / capture.radius
    seen = observe(scene, points, normals)
    chosen = seen.radiance[0].isfinite() & (seen.degrees > 30)
    for _ in range(2):
        scene.problem.model.lighting.log_albedo_scale.data += 1
        scene.refresh()
        found = mirrored(scene, points, normals)[1]
        # The ball mirrors its own shadow too, which the photographs hide.
        assert found[:, chosen].mean(1).tolist() == pytest.approx(seen.radiance[:, chosen].mean(1).tolist(), rel=0.25)


def test_the_colour_of_what_lies_deep_in_the_hull_is_read_off_the_photographs(first_scene, table):
    capture, scene = first_scene(table)
    scene.problem.model.lighting.log_power.data.fill_(np.log(10 / capture.radius**2))
    hull = scene.problem.evidence.hull
    # The ball's blue is 0.5, and the room and the table add up to a quarter.
    assert 0.45 < inside_colour(scene, hull._replace(values=hull.values - 0.1)) < 0.65
    assert inside_colour(scene, hull) == 0


def test_the_side_that_lay_on_another_placings_support_keeps_its_matches(first_scene, table):
    scene = first_scene(table)[1]
    problem, cap = scene.problem, scene.shape.unit_vertices[1].max().item() - 0.2
    floors = torch.cat([problem.evidence.floors, problem.evidence.floors.new_tensor([[0, -1, 0, -cap]])])
    problem.evidence = problem.evidence._replace(floors=floors, points=problem.evidence.points[:, :0])
    StereoCarving(20_000).apply(scene, Optimiser(problem))
    assert (problem.points[1] > cap).any() and problem.points[1].min() > floors[0, 3]


def test_the_surface_has_slack_beyond_the_silhouettes_and_none_beneath_a_support(first_scene, table):
    scene, draft = first_scene(table)[1], PRESETS["draft"]
    problem, hull = scene.problem, scene.problem.evidence.hull
    floors = torch.cat([problem.evidence.floors, problem.evidence.floors.new_tensor([[0, -1, 0, -0.1]])])
    problem.evidence = problem.evidence._replace(floors=floors)
    stage = SurfaceStage(scene, Optimiser(problem), draft.descent, draft.surface)
    points = scene.shape.unit_vertices
    pushed = value_at(stage.hull.tensor.view_as(hull.values), points) > stage.hull_slack
    assert pushed[points[1] > 0.102].all() and not pushed[points[1].abs() < 0.09].any()
    assert stage.hull_slack > 0.01 and points[1].max() > 0.2


def test_stereo_takes_placings_that_have_no_support_of_their_own(first_scene, table):
    scene = first_scene(table)[1]
    scene.problem.rig.placing[15:] = 1
    StereoCarving(20_000).apply(scene, Optimiser(scene.problem))
    assert scene.problem.stereo_points.points.numel()


def dig_pit(scene, radius):
    """Into the ball's top, which is returned."""
    sdf = scene.problem.model.sdf
    top, cells = max(scene.shape.unit_vertices.T, key=lambda vertex: vertex[1])[:, None], fine_level(sdf)[1]
    places = place_of(torch.ones([cells + 2] * 3, device=top.device).nonzero().T, cells)
    make_empty(sdf, ((places - top).norm(dim=0) < radius).view([cells + 2] * 3))
    scene.shape.forget_grid()
    scene.update_proxy()
    return top


def pit_stays_open(scene, radius):
    """After the return to the hull."""
    problem, top = scene.problem, dig_pit(scene, radius)
    problem.stereo_points.add(scene.shape.unit_vertices)
    HullRestoration().apply(scene, Optimiser(problem))
    return bool(problem.model.sdf.distance(top - top.new_tensor([[0], [radius / 2], [0]])) > 0)


def test_only_a_flashs_shading_vouches_for_a_pale_pit_without_texture(first_scene, table, monkeypatch):
    scene = first_scene(table)[1]
    dig_pit(scene, 0.7)
    monkeypatch.setattr(verdict, "point_errors", lambda scene, renderer, points, normals: 0.05 + 0 * points[0])
    stage = Trainer(scene.problem, replace(PRESETS["draft"], refines="draft")).surface_stage()
    monkeypatch.setattr(stage.anchors, "measure", lambda: None)
    assert not verdict._has_unresolved_concavity(stage)
    scene.problem.flash_share.zero_()
    assert verdict._has_unresolved_concavity(stage)


@pytest.mark.parametrize("is_lined", [False, True])
def test_earlier_matches_keep_a_pit_open_only_if_they_are_a_linings(first_scene, table, is_lined):
    scene = first_scene(table)[1]
    scene.problem.flash_share.fill_(0.001)  # or shading would vouch for it
    scene.problem.is_lined.fill_(is_lined)
    assert pit_stays_open(scene, 0.3) == is_lined


@pytest.mark.parametrize(
    ("ball", "is_metal"),
    [
        ({"type": "diffuse"}, False),
        ({"type": "roughplastic", "diffuse_reflectance": 0.02}, False),  # most of its light is mirrored too
        ({"type": "roughplastic", "diffuse_reflectance": {"type": "rgb", "value": [0.4, 0, 0]}}, False),
        ({"type": "roughconductor", "material": "Au"}, True),
        ({"type": "roughconductor", "material": "Cr"}, True),
    ],
)
def test_without_a_flash_metal_is_found_and_only_that_returns_to_the_hull(first_scene, tmp_path, ball, is_metal):
    lobe = {} if ball["type"] == "diffuse" else {"distribution": "ggx", "alpha": 0.15}
    scene = first_scene(on_a_table(tmp_path / "table", range(30), ball=ball | lobe))[1]
    initialise_materials(scene, True, initialise_lights(scene))
    found = scene.problem.model.materials_at(scene.shape.unit_vertices)
    assert not scene.problem.flash_share and scene.problem.model.materials.unlit
    assert found.metallic.mean().item() == pytest.approx(float(is_metal), abs=0.25 if is_metal else 0.08)
    assert pit_stays_open(scene, 0.035) != is_metal
    settings = replace(PRESETS["draft"], refines="draft")  # which keeps the problem's values
    rate = Trainer(scene.problem, settings).new_stage(1).options.shape_rate[0]
    assert (rate < settings.surface.shape_rate[0]) == is_metal


def test_without_a_flash_what_has_grown_out_of_the_hull_is_cut_off(first_scene, table):
    scene = first_scene(table)[1]
    problem, hull = scene.problem, scene.problem.evidence.hull
    problem.flash_share.zero_()
    fit_to_lattice(problem.model.sdf, hull._replace(values=hull.values - 0.05))
    scene.shape.forget_grid()
    HullRestoration().apply(scene, Optimiser(problem))
    scene.update_proxy()
    assert value_at(hull.values, scene.shape.unit_vertices).max() < 0.02


def test_a_click_chooses_the_smaller_of_two_things(variant, few_views, tmp_path):
    capture, photographs, views = read(on_a_table(tmp_path / "table", crate=True))
    nearest = int(np.argmin([np.linalg.norm(c.camera_to_world[:3, 3] - CRATE) for c in photographs.cameras]))
    options = replace(OPTIONS, object=(f"{nearest}.png", *project(photographs.cameras[nearest], np.array([CRATE]))[0]))
    sphere = find.find_silhouettes(capture, photographs, views, options, tmp_path / "masks", silent).bounds
    assert np.linalg.norm(sphere.centre - CRATE) < 0.1 and sphere.radius < 0.4


def test_one_bad_mask_and_a_shadow_in_every_mask_leave_the_hull_and_the_marks_right(variant, table, answers, tmp_path):
    capture, photographs, views = read(table)
    truths = [ball_mask(camera) for camera in photographs.cameras]
    masks = {view: truth | np.roll(truth, -4, 1) for view, truth in enumerate(truths)}
    masks[0][:40] = False
    answers.append(masks)
    silhouettes = find.find_silhouettes(capture, photographs, views, OPTIONS, tmp_path / "masks", silent)
    problem = prepare(capture, photographs, silhouettes, views, PRESETS["draft"])
    points = torch.tensor((np.array([[0, 0.37, 0], [0.44, 0, 0]]) - capture.centre).T / capture.radius).float()
    top, beside = value_at(problem.evidence.hull.values, points.to(problem.model.device))
    assert top < 0 < beside and problem.trusted.all()
    marks = problem.pixels.marks.view(len(views), 96, 96).cpu().numpy()
    assert not (marks[np.array(truths)] == OUTSIDE).any()
    assert (marks[~np.array(truths)] == COVERED).sum() < 0.002 * (marks == COVERED).sum() > 0


def test_given_masks_keep_the_support_and_its_colours(variant, table, tmp_path):
    capture = iron_mi.read_capture(table)
    for index, view in enumerate(capture.views):
        iio.imwrite(tmp_path / f"{index}.png", 255 * ball_mask(view.camera).astype(np.uint8))
    capture = replace(capture, views=[replace(v, mask=tmp_path / f"{i}.png") for i, v in enumerate(capture.views)])
    photographs, views = load_photographs(capture), list(range(30))
    silhouettes = find.find_silhouettes(capture, photographs, views, OPTIONS, tmp_path / "unused", silent)
    kind = prepare(capture, photographs, silhouettes, views, PRESETS["draft"]).kind
    assert silhouettes.source == "masks" and kind.support and kind.silhouettes
    assert (photographs.pixels[:, 3] == 1).all()


@pytest.mark.parametrize(("orientation", "lens"), [(1, None), (6, None), (3, Lens.brown([-0.4]))])
def test_kept_masks_lie_over_the_shown_photograph_and_may_be_mended(table, tmp_path, orientation, lens):
    capture, photographs, _ = read(table)
    capture = replace(capture, views=[replace(view, orientation=orientation, lens=lens) for view in capture.views])
    mask, folder = np.zeros((96, 96), bool), tmp_path / "masks"
    mask[8:30, 10:60] = True
    assert iou(kept_masks(folder, capture, photographs, OPTIONS, lambda: {0: mask, 1: mask})[1], mask) > 0.97
    shown = iio.imread(folder / "1.png") > 127
    assert iou(shown, np.rot90(mask, {1: 0, 6: -1, 3: 2}[orientation])) > (0.999 if lens is None else 0.8)
    assert (shown.sum() < mask.sum()) == (lens is not None)  # a barrel distortion shrinks it

    (folder / "0.png").unlink()
    Image.new("RGB", (192, 192), "white").save(folder / "1.png")
    mended = kept_masks(folder, capture, photographs, OPTIONS, lambda: pytest.fail("it segmented again"))
    assert list(mended) == [1] and mended[1].all()
    Image.new("L", (96, 50)).save(folder / "1.png")
    with pytest.raises(iron_mi.InputError, match=r"1\.png.*does not fit"):
        kept_masks(folder, capture, photographs, OPTIONS, dict)
    assert kept_masks(folder, capture, photographs, replace(OPTIONS, object=("0.png", 1, 1)), dict) == {}


def test_a_runs_own_masks_are_no_input(table, tmp_path):
    capture, photographs, _ = read(folder := shutil.copytree(table, tmp_path / "capture"))
    kept_masks(folder / "masks", capture, photographs, OPTIONS, lambda: {0: ball_mask(photographs.cameras[0])})
    assert not any(view.mask for view in iron_mi.read_capture(folder).views)


@pytest.mark.parametrize(("given", "cause"), [(("99.png", 1, 1), "no photograph"), (("3.png", 96, 1), "outside 3.png")])
def test_a_click_beside_the_photographs_is_refused(table, given, cause):
    with pytest.raises(iron_mi.InputError, match=cause):
        find.click_of(*read(table)[:2], replace(OPTIONS, object=given))


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"config.json": '{"model_type": "sam2"}', "pytorch_model.bin": ""}, "no model.safetensors"),
        ({"config.json": '{"model_type": "own", "auto_map": {"AutoModel": "x.Y"}}', "model.safetensors": ""}, "'own'"),
    ],
)
def test_only_sam_2_in_safetensors_is_loaded(tmp_path, files, cause):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(iron_mi.InputError, match=cause):
        Segmenter(str(tmp_path))
