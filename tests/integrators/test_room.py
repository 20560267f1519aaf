import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import torch

from iron_mi.evaluation.metrics import psnr
from iron_mi.fields.room import COLUMNS, ROWS, cell_directions, harmonics, irradiance_of, sampling_table
from iron_mi.integrators.room import Room
from iron_mi.pictures import to_srgb
from iron_mi.plugins.handles import shape_dict
from iron_mi.rendering import room_map, upright

UNLIT = {"type": "flash", "ambient": True, "intensity": 0.0}


@pytest.fixture
def window(sphere):
    """A dim room with a bright, warm window above and to one side."""
    directions = cell_directions(sphere.device)[0]
    towards = torch.nn.functional.normalize(directions.new_tensor([0.8, 0.7, 0.4]), dim=0)
    lamp = (12 * (directions @ towards - 1)).exp()[:, None] * directions.new_tensor([6, 5, 3])
    room = (0.15 + lamp).view(ROWS, COLUMNS, 3)
    sphere.lighting.room.data.copy_(room / sphere.lighting.intensity.detach())
    return room


def as_room(window, turn=(0, 0, 0)):
    return Room(mi.Float(sampling_table(window).cpu().numpy()), mi.Transform4f(), mi.Vector3f(turn))


@pytest.mark.parametrize("turn", [(0, 0, 0), (0.3, 0.5, -0.2)])
def test_samples_follow_the_density(window, turn):
    room = as_room(window, turn)
    test = mi.chi2.ChiSquareTest(
        mi.chi2.SphericalDomain(),
        lambda sample: room.sample(sample.x, mi.Point2f(sample.y, sample.z)),
        lambda direction: room.density(direction, mi.Bool(True)),
        sample_dim=3, sample_count=100_000, res=15, ires=48,
    )  # fmt: skip
    assert test.run(quiet=True), test.messages


def test_the_harmonics_give_the_irradiance(window):
    directions, areas = cell_directions(window.device)
    normals = directions[::37]
    wanted = ((normals @ directions.T).relu() * areas) @ window.flatten(0, 1)
    found = torch.stack(harmonics(*normals.T), 1) @ irradiance_of(window)
    # Nine terms of the clamped cosine are off by at most 9% of its peak (Ramamoorthi and Hanrahan).
    assert (found - wanted).abs().max() < 0.09 * wanted.max()


@pytest.mark.parametrize(
    "bsdf",
    [
        {"type": "neural_roughplastic", "alpha": 0.2, "diffuse_reflectance": 0.6},
        {"type": "neural_roughplastic", "alpha": 0.15, "diffuse_reflectance": 0.8, "metallic": 1.0},
        {"type": "conductor"},
    ],
)
def test_agrees_with_stock_path_under_the_same_map(sphere, window, look, bsdf):
    wall = {"type": "rectangle", "to_world": mi.ScalarTransform4f().translate([0, 0, -0.5]).scale(3)}
    objects = {"type": "scene", "wall": wall, "a": shape_dict(sphere, bsdf=bsdf, resolution=128)}
    sky = {"type": "envmap", "bitmap": mi.Bitmap(np.float32(window.cpu()))}
    path = mi.load_dict({"type": "path", "max_depth": 4})
    wanted = mi.render(mi.load_dict(objects | {"sky": sky}), sensor=look(sample_border=True), integrator=path, spp=1024)
    scene = mi.load_dict(objects)
    found, direct = (
        mi.render(scene, sensor=look(), integrator=mi.load_dict(UNLIT | {"max_depth": depth}), spp=144)
        for depth in (4, 2)
    )
    found, direct, wanted = (to_srgb(np.array(image)) for image in (found, direct, wanted))
    assert psnr(found, wanted) > max(38, psnr(direct, wanted) + 4)
    assert found.mean() == pytest.approx(wanted.mean(), rel=0.003)


@pytest.mark.parametrize("part", ["room", "colour", "roughness"])
def test_gradients_agree_with_finite_differences(sphere, window, look, part):
    sphere.materials.grid.table.data[:, 4] = 7 * (part == "roughness")  # a metal shows its roughness most
    weights = sphere.lighting.room if part == "room" else sphere.materials.grid.table
    torch.manual_seed(1)
    direction = weights.detach() * (1 + torch.randn_like(weights)) if part == "room" else torch.zeros_like(weights)
    if part != "room":
        direction[:, slice(0, 3) if part == "colour" else 3] = 1
    scene = mi.load_dict({"type": "scene", "a": shape_dict(sphere, resolution=128)})
    render = {"scene": scene, "sensor": look(), "integrator": mi.load_dict(UNLIT), "spp": 100}
    weighting = np.zeros((48, 48, 3), np.float32)
    weighting[14:26, 24:32] = 1
    dr.backward(dr.sum(mi.render(params=mi.traverse(scene), **render) * mi.TensorXf(weighting), axis=None))

    def shifted(amount):
        weights.data += amount * direction
        value = (np.array(mi.render(**render), float) * weighting).sum()
        weights.data -= amount * direction
        return value

    assert (weights.grad * direction).sum().item() == pytest.approx((shifted(0.05) - shifted(-0.05)) / 0.1, rel=0.03)


def test_a_file_with_only_harmonics_is_lit_by_them(sphere, look):
    sphere.lighting.ambient.data[0] = 0.5 * np.pi / sphere.lighting.intensity.detach()
    objects = {"type": "scene", "a": shape_dict(sphere, resolution=128)}
    found = mi.render(mi.load_dict(objects), sensor=look(), integrator=mi.load_dict(UNLIT), spp=16)
    lit = mi.load_dict(objects | {"sky": {"type": "constant", "radiance": 0.5}})
    wanted = mi.render(lit, sensor=look(), integrator=mi.load_dict({"type": "path"}), spp=64)
    assert np.array(found)[18:32, 16:30].mean() == pytest.approx(np.array(wanted)[18:32, 16:30].mean(), rel=0.02)


@pytest.mark.parametrize("up", [(0, 1, 0), (0.6, 0, -0.8)])
def test_the_saved_map_hangs_where_the_room_was(sphere, window, up):
    turn = np.eye(4)
    turn[:3, :3] = upright(np.array(up))
    bitmap = room_map(sphere.lighting, np.array(up))
    sky = mi.load_dict({"type": "envmap", "bitmap": bitmap, "to_world": mi.ScalarTransform4f(turn.tolist())})
    si = dr.zeros(mi.SurfaceInteraction3f)
    si.wi = -mi.Vector3f(cell_directions(sphere.device)[0].T.contiguous().cpu().numpy())
    np.testing.assert_allclose(np.array(sky.eval(si)).T, window.flatten(0, 1).cpu(), rtol=0.05)
