"""A user's own torch modules as a shape and as a BSDF."""

import gc
import weakref
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import torch
import trimesh
from torch import nn

import iron_mi
from iron_mi.asset.probing import probe_model
from iron_mi.evaluation.metrics import psnr
from iron_mi.pictures import to_srgb
from iron_mi.plugins.material_volume import Baked

EYE = [0, 0.5, 2.5]
LAMP = {"type": "point", "position": EYE, "intensity": 12.0}
FLASH = {"type": "flash", "intensity": 12.0}
VOLUME = {"type": "flash_volume", "intensity": 12.0, "samples": 64, "sharpness": 50.0}
PATH = {"type": "path", "max_depth": 2}
STOCK_BALL = {"type": "sphere", "radius": 0.5}


@pytest.fixture(autouse=True)
def few_voxels(variant, monkeypatch):
    monkeypatch.setattr("iron_mi.fields.modules.VOXELS", 64)
    monkeypatch.setattr("iron_mi.plugins.neural_sdf.DEFAULT_RESOLUTION", 48)
    monkeypatch.setattr("iron_mi.plugins.neural_roughplastic.MODULE_RESOLUTION", 32)
    torch.manual_seed(0)
    yield
    gc.collect()  # a BSDF that is still alive would be traced by the next test


class Ball(nn.Module):
    """It has no parameters."""

    def __init__(self):
        super().__init__()
        self.register_buffer("radius", torch.tensor(0.5))

    def forward(self, points):
        return points.norm(dim=1) - self.radius


class Lumpy(nn.Module):
    def __init__(self):
        super().__init__()
        self.mlp = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, points):
        return points.norm(dim=1, keepdim=True) - 0.5 + 0.1 * self.mlp(3 * points)


class Paint(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 4)

    def forward(self, points):
        values = self.layer(points.mul_(3)).sigmoid()
        return {"diffuse_reflectance": values[:, :3], "alpha": 0.2 + 0.3 * values[:, 3]}


def scene_of(shape, **others):
    return mi.load_dict({"type": "scene", "a": shape} | others)


def picture(scene, sensor, integrator, spp=16):
    return np.array(mi.render(scene, sensor=sensor, integrator=mi.load_dict(integrator), spp=spp))


def update(params, key):
    params.set_dirty(key)
    params.update()


def test_every_integrator_renders_them_as_stock_plugins_do(look):
    plastic = {"type": "roughplastic", "distribution": "ggx", "alpha": 0.3}
    plastic["diffuse_reflectance"] = {"type": "rgb", "value": [0.7, 0.4, 0.1]}
    wanted = to_srgb(picture(scene_of(STOCK_BALL | {"bsdf": plastic}, lamp=LAMP), look(), PATH, 256))

    def orange(points):
        return {"diffuse_reflectance": points.new_tensor([0.7, 0.4, 0.1]), "alpha": 0.3}

    shape = scene_of(iron_mi.from_modules(Ball(), orange).shape(), lamp=LAMP)
    painted = scene_of(STOCK_BALL | {"bsdf": iron_mi.bsdf_dict(orange)}, lamp=LAMP)
    sharp = VOLUME | {"sharpness": 2000.0, "samples": 8}
    for scene, integrator in (shape, FLASH), (shape, sharp), (shape, PATH), (painted, FLASH), (painted, PATH):
        found = to_srgb(picture(scene, look(), integrator, 256 if integrator is PATH else 16))
        assert psnr(found, wanted) > 55, integrator


def test_the_modules_see_points_in_the_frame_of_the_bounds():
    centre = np.array([10.0, -20.0, 5.0])

    def sdf(points):
        return 8 * ((points - points.new_tensor(centre)).norm(dim=1) - 2)  # steeper than a distance

    def albedo(points):
        return 0.5 + 0.2 * (points - points.new_tensor(centre))

    bounds = {"centre": centre + 0.5, "radius": 4}
    ball = {"type": "sphere", "center": centre.tolist(), "radius": 2, "bsdf": iron_mi.bsdf_dict(albedo, **bounds)}
    outward = np.random.default_rng(0).normal(size=(3, 500))
    outward /= np.linalg.norm(outward, axis=0)
    for shape in iron_mi.from_modules(sdf, albedo, **bounds).shape(), ball:
        scene = scene_of(shape)
        si = scene.ray_intersect(mi.Ray3f(mi.Point3f(centre[:, None] + 3 * outward), mi.Vector3f(-outward)))
        np.testing.assert_allclose(si.t, 1, atol=0.01)
        for bsdf in si.bsdf(), scene.shapes()[0].bsdf():  # called symbolically, and directly
            np.testing.assert_allclose(bsdf.eval_diffuse_reflectance(si), 0.5 + 0.4 * outward, atol=0.01)


def derivatives(shape, key, module, sensor, integrator, weighting, step):
    """Of a weighted sum of the picture along a random direction: from `.grad`, and by finite differences."""
    scene, weights = scene_of(shape), list(module.parameters())
    params, directions = mi.traverse(scene), [1 + torch.randn_like(weight) for weight in weights]
    image = mi.render(scene, params, sensor=sensor, integrator=mi.load_dict(integrator), spp=4)
    dr.backward(dr.sum(image * mi.TensorXf(np.float32(weighting)), axis=None))
    sums = []
    for amount in step, -2 * step:
        for weight, direction in zip(weights, directions, strict=True):
            weight.data += amount * direction
        update(params, key)
        sums.append((picture(scene, sensor, integrator, 4) * weighting).sum())
    found = sum((weight.grad * direction).sum().item() for weight, direction in zip(weights, directions, strict=True))
    return found, (sums[0] - sums[1]) / (2 * step)


INTERIOR = np.zeros((48, 48, 3))
INTERIOR[18:33, 15:30] = np.linspace(0.2, 1, 15)[:, None]


@pytest.mark.parametrize("integrator", [FLASH, VOLUME], ids=["flash", "volume"])
@pytest.mark.parametrize("trained", [0, 1], ids=["sdf", "materials"])
def test_interior_gradients_agree_with_finite_differences(look, trained, integrator):
    modules = Lumpy().double(), Paint().double()  # the other tests are in float32
    shape = iron_mi.from_modules(*modules, centre=[0.1, 0, 0], radius=1.2).shape()
    found, wanted = derivatives(shape, "a.weights", modules[trained], look(), integrator, INTERIOR, 2e-3)
    assert abs(wanted) > 1 and found == pytest.approx(wanted, rel=0.03)


def test_edge_gradients_agree_with_finite_differences(look):
    sdf, opacity = Lumpy(), np.ones((48, 48, 1)) * [0, 0, 0, 1]
    arguments = iron_mi.from_modules(sdf).shape(resolution=96), "a.weights", sdf, look(pixel_format="rgba")
    found, wanted = derivatives(*arguments, FLASH, opacity, 0.01)
    assert abs(wanted) > 1 and found == pytest.approx(wanted, rel=0.03)
    sdf.zero_grad()
    assert derivatives(*arguments, FLASH | {"edges": False}, opacity, 0.01)[0] == 0


@pytest.mark.parametrize("wearer", ["a stock shape", "twosided", "a neural shape", "its own shape"])
def test_materials_learn_alone(look, wearer):
    paint, key = Paint(), "a.bsdf.weights"
    shape = STOCK_BALL | {"bsdf": iron_mi.bsdf_dict(paint)}
    if wearer == "twosided":
        shape["bsdf"], key = {"type": "twosided", "bsdf": shape["bsdf"]}, "a.bsdf.brdf_0.weights"
    elif wearer == "a neural shape":
        shape = iron_mi.from_modules(Lumpy().requires_grad_(False)).shape(bsdf=shape["bsdf"])
    elif wearer == "its own shape":
        shape, key = iron_mi.from_modules(Ball(), paint).shape(), "a.weights"
    found, wanted = derivatives(shape, key, paint, look(), FLASH, np.ones((48, 48, 3)), 2e-3)
    assert abs(wanted) > 1 and found == pytest.approx(wanted, rel=0.01)


def test_an_update_in_place_shows_in_the_next_render(look):
    ball, paint = Ball(), Paint()
    result, camera = iron_mi.from_modules(ball, paint), iron_mi.from_modules(ball).notes.camera.resized(16, 16)
    scenes = [scene_of(shape, lamp=LAMP) for shape in (result.shape(), STOCK_BALL | {"bsdf": iron_mi.bsdf_dict(paint)})]

    def sums():
        for scene, key in zip(scenes, ["a.weights", "a.bsdf.weights"], strict=True):
            update(mi.traverse(scene), key)
        return np.array([*(picture(scene, look(), PATH).sum() for scene in scenes), result.render(camera, spp=1).sum()])

    first = sums()
    paint.layer.bias.data[:3] -= 2
    assert ((darker := sums()) < 0.6 * first).all()
    ball.radius += 0.2
    assert (sums()[::2] > 1.8 * darker[::2]).all()


def test_flash_bakes_nothing_for_a_neural_shape_among_stock_ones(look, monkeypatch):
    wall = {"type": "rectangle", "to_world": mi.ScalarTransform4f().translate([0, 0, -1])}
    scene, baked, bake = scene_of(iron_mi.from_modules(Ball()).shape(), wall=wall), [], Baked._bake
    monkeypatch.setattr(Baked, "_bake", lambda self: baked.append(self) or bake(self))
    assert picture(scene, look(), FLASH, 1).max() > 0.1
    assert scene.shapes()[0].materials not in baked


def test_a_dict_keeps_its_module_alive_and_a_dropped_plugin_frees_it():
    paint = Paint()
    held, description = weakref.ref(paint), iron_mi.bsdf_dict(paint)
    del paint
    gc.collect()
    bsdf = mi.load_dict(description)
    del description
    gc.collect()
    assert held() is not None
    del bsdf
    gc.collect()
    assert held() is None


def test_the_asset_holds_the_modules_surface_and_materials_without_their_code(tmp_path):
    def ring(points):
        x, y, z = (points - 1).T
        return torch.hypot(torch.hypot(x, z) - 1, y) - 0.4

    def materials(points):
        x, y, z = (points - 1).T
        colour = torch.stack([0.5 + 0.2 * x, 0.5 + 0.3 * (4 * z).sin(), 0.3 + 0.5 * y], 1)
        return {"diffuse_reflectance": colour, "alpha": 0.3 + 0.1 * z, "metallic": (3 * x).sigmoid(), "matte": 0.4}

    result = iron_mi.from_modules(ring, materials, centre=[1, 1, 1.1], radius=2)
    result.notes = replace(result.notes, mesh_resolution=64)
    folder = result.export(tmp_path / "asset", faces=2000, texture_size=128)
    mesh = trimesh.load_mesh(folder / "model.glb")
    points = torch.tensor(mesh.vertices)
    assert ring(points).abs().max() < 0.02
    assert mesh.volume == pytest.approx(2 * np.pi**2 * 0.4**2, rel=0.02)

    stored = iron_mi.load(folder)
    assert stored.flash_intensity == result.flash_intensity
    found, wanted = (probe_model(model, mesh.vertices) for model in (stored.model, result.model))
    limits = {"position": 1e-4, "normal": 3e-3, "diffuse": 5e-3, "specular": 1e-3, "alpha": 1e-3, "metallic": 1e-3}
    for name, limit in (limits | {"matte": 1e-3}).items():
        assert np.abs(getattr(found, name) - getattr(wanted, name)).mean() < limit, name
    assert mi.load_file(str(folder / "scene.xml")).shapes()[0].surface_area()[0] == pytest.approx(mesh.area, rel=0.02)


def test_they_have_no_default_files_and_an_empty_shape_is_not_exported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = iron_mi.from_modules(lambda points: points.norm(dim=1) + 1)
    result.notes = replace(result.notes, mesh_resolution=16)
    for call in result.save, result.export:
        with pytest.raises(iron_mi.InputError, match="no files of its own"):
            call()
    with pytest.raises(iron_mi.InputError, match="no surface within the bounds"):
        result.export("asset")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("sdf", "message"),
    [
        (nn.Linear(3, 2), r"sdf \(Linear\): it returned distances of shape \(7, 2\) for 7 points. Return .* \(N,\)"),
        (lambda points: points.norm(dim=0), r"shape \(3,\) for 7"),
        (lambda points: points.norm(), r"shape \(\) for 7"),
        (lambda points: (points[:, 0], points), "returned a tuple"),
        (lambda points: points[:, 0].sqrt(), r"NaN or infinite distances at \(-"),
        (lambda points: (0 * points[:, 0]).sqrt(), "NaN or infinite gradients"),
        (lambda points: points.detach()[:, 0], "no gradient in the points"),
        (lambda points: points.detach().requires_grad_()[:, 0], "no gradient in the points"),
        (Ball, "Give an instance"),
        (None, "Give an instance"),
    ],
)
def test_a_faulty_sdf_is_named(sdf, message):
    with pytest.raises(iron_mi.InputError, match=message):
        iron_mi.from_modules(sdf)


@pytest.mark.parametrize("make", [lambda module: iron_mi.from_modules(Ball(), module), iron_mi.bsdf_dict])
@pytest.mark.parametrize(
    ("materials", "message"),
    [
        (lambda points: points.T, r"diffuse_reflectance of shape \(3, 7\)"),
        (lambda points: {"alpha": points}, r"alpha of shape \(7, 3\)"),
        (lambda points: {"roughness": 0.1}, "'roughness'. Choose from diffuse_reflectance"),
        (lambda points: {"metallic": points[:, 0] / 0}, "NaN or infinite metallic"),
        (lambda points: None, "returned a NoneType"),
    ],
)
def test_faulty_materials_are_named(make, materials, message):
    with pytest.raises(iron_mi.InputError, match=message):
        make(materials)


@pytest.mark.parametrize("bounds", [{"radius": 0}, {"radius": np.nan}, {"centre": [0, 0]}, {"centre": "middle"}])
def test_impossible_bounds_are_refused(bounds):
    with pytest.raises(iron_mi.InputError, match="not a sphere"):
        iron_mi.from_modules(Ball(), **bounds)


def test_a_default_dtype_of_float64_is_refused():
    torch.set_default_dtype(torch.float64)
    try:
        with pytest.raises(iron_mi.InputError, match="default dtype"):
            iron_mi.from_modules(Ball())
    finally:
        torch.set_default_dtype(torch.float32)


def test_weights_that_diverge_later_are_named_too(look):
    ball, paint = Ball(), Paint()
    scene = scene_of(iron_mi.from_modules(ball, paint).shape())
    paint.layer.bias.data[3] = torch.nan
    with pytest.raises(RuntimeError) as raised:  # `mi.render` wraps every error
        picture(scene, look(), FLASH, 1)
    assert "materials (Paint): it has NaN or infinite alpha" in str(raised.value.__cause__)
    ball.radius *= torch.nan
    with pytest.raises(iron_mi.InputError, match=r"sdf \(Ball\).*lower the learning rate"):
        update(mi.traverse(scene), "a.weights")


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_normals_need_no_gradient_mode(look, mode):
    scene = scene_of(iron_mi.from_modules(Lumpy()).shape())
    wanted = picture(scene, look(), FLASH, 1)
    with mode():
        np.testing.assert_array_equal(picture(scene, look(), FLASH, 1), wanted)
