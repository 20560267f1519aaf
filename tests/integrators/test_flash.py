from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import torch

from iron_mi.evaluation.metrics import psnr
from iron_mi.integrators.options import FitOptions
from iron_mi.pictures import to_srgb
from iron_mi.plugins.handles import shape_dict

EYE = [0, 0.5, 2.5]


@pytest.fixture(autouse=True)
def coarser_default(variant, monkeypatch):
    monkeypatch.setattr("iron_mi.plugins.neural_sdf.DEFAULT_RESOLUTION", 128)


def render(objects, sensor, integrator, spp=16):
    scene = mi.load_dict({"type": "scene", **objects})
    return np.array(mi.render(scene, sensor=sensor, integrator=mi.load_dict(integrator), spp=spp))


def path_traced(objects, sensor, max_depth=2, light=EYE):
    lamp = {"lamp": {"type": "point", "position": light, "intensity": 12.0}}
    return render(objects | lamp, sensor, {"type": "path", "max_depth": max_depth}, 1024)


def plastic(kind):
    return {"type": kind, "distribution": "ggx", "alpha": 0.2, "diffuse_reflectance": 0.6}


def test_agrees_with_stock_path_on_a_sphere(sphere, look):
    found = render(
        {"a": shape_dict(sphere, bsdf=plastic("neural_roughplastic"))},
        look(),
        {"type": "flash", "intensity": 12.0},
    )
    wanted = path_traced({"a": {"type": "sphere", "radius": 0.5, "bsdf": plastic("roughplastic")}}, look())
    assert psnr(to_srgb(found), to_srgb(wanted)) > 50


def test_bounces_and_shadows_agree_with_stock_path_among_other_shapes(sphere, look):
    wall = {
        "type": "rectangle",
        "to_world": mi.ScalarTransform4f().translate([0, 0, -0.5]),
        "bsdf": plastic("roughplastic"),
    }
    ours = {"wall": wall, "a": shape_dict(sphere, bsdf=plastic("neural_roughplastic"), resolution=128)}
    stock = {"wall": wall, "a": {"type": "sphere", "radius": 0.5, "bsdf": plastic("roughplastic")}}
    beyond_border = look(sample_border=True)  # where `flash` always takes samples
    wanted = to_srgb(path_traced(stock, beyond_border, 4, light=[0.8, 0.5, 2.5]))
    flash = {"type": "flash", "intensity": 12.0, "offset": [0.8, 0, 0]}
    with_bounces, without = (to_srgb(render(ours, look(), flash | {"max_depth": d}, 64)) for d in (4, 2))
    assert psnr(with_bounces, wanted) > max(46, psnr(without, wanted) + 4)


@pytest.mark.parametrize("integrator", [{"type": "flash", "max_depth": 3}, {"type": "flash_volume"}])
def test_a_crop_equals_the_same_pixels_of_the_full_frame(stored, look, integrator):
    objects = {"a": mi.load_dict({"type": "neural_sdf", "filename": str(stored), "resolution": 96})}
    full = render(objects, look((0, 2, 2)), integrator, 4)
    crop = render(
        objects,
        look((0, 2, 2), crop_offset_x=7, crop_offset_y=15, crop_width=20, crop_height=17),
        integrator,
        4,
    )
    assert crop.max() > 0.1
    np.testing.assert_allclose(crop, full[15:32, 7:27], atol=2e-4)


def test_aovs(sphere, look):
    integrator = {"type": "flash", "aovs": "depth,normal,diffuse,specular,roughness,metallic,edge"}
    image = render({"a": shape_dict(sphere)}, look((0, 0, 2.5), size=100, rfilter={"type": "box"}), integrator, 1)
    np.testing.assert_allclose(image[53, 48, 3:], [2, 0, 0, 1, *[0.35] * 3, 1, 1, 1, 0.26, 0, 0], atol=0.02)
    rows, columns = np.nonzero(image[..., -1])
    radii = np.hypot((columns + 0.5 - 48) / 150, (rows + 0.5 - 53) / 140)
    assert len(rows) > 230  # a ring of about 186 pixels, 1.4 wide
    np.testing.assert_allclose(radii, np.tan(np.arcsin(0.2)), atol=0.8 / 140)


def test_volume_rendering_converges_on_the_surface(sphere, look):
    sphere.lighting.fill.table.data.fill_(-1)
    objects = {"a": shape_dict(sphere)}
    volume = render(objects, look(), {"type": "flash_volume", "sharpness": 2000.0})
    assert psnr(to_srgb(volume), to_srgb(render(objects, look(), {"type": "flash"}))) > 42


def derivatives(model, objects, sensor, integrator, weights, step, weighting):
    """Of a weighted sum of the picture along a random direction: by mi.render, and by finite differences."""
    scene, integrator = mi.load_dict({"type": "scene", **objects}), mi.load_dict(integrator)
    params = mi.traverse(scene)
    torch.manual_seed(1)
    direction = 1 + torch.randn_like(weights)
    image = mi.render(scene, params, sensor=sensor, integrator=integrator, spp=4)
    dr.backward(dr.sum(image * mi.TensorXf(np.float32(weighting(np.array(image)))), axis=None))
    weighted = weighting(np.array(image))

    def shifted(amount):
        weights.data += amount * direction
        params.set_dirty("a.weights")
        params.update()
        value = (np.array(mi.render(scene, sensor=sensor, integrator=integrator, spp=4), float) * weighted).sum()
        weights.data -= amount * direction
        return value

    return (weights.grad * direction).sum().item(), (shifted(step) - shifted(-step)) / (2 * step)


def interior(image):
    mask = np.zeros_like(image)
    mask[18:33, 15:30, :3] = np.linspace(0.2, 1, 15)[:, None]
    return mask


def opacity(image):
    return np.ones_like(image) * [0, 0, 0, 1]


@pytest.mark.parametrize("integrator", [{"type": "flash"}, {"type": "flash_volume", "samples": 64, "sharpness": 50.0}])
@pytest.mark.parametrize("part", ["sdf", "materials"])
def test_interior_gradients_agree_with_finite_differences(sphere, look, part, integrator):
    sphere.materials.grid.table.data[:, :3].normal_(0, 0.1)
    table, objects = getattr(sphere, part).grid.table, {"a": shape_dict(sphere, resolution=128)}
    found, wanted = derivatives(sphere, objects, look(), integrator, table, 1e-3, interior)
    assert found == pytest.approx(wanted, rel=0.03)


def test_edge_gradients_agree_with_finite_differences(sphere, look):
    arguments = sphere, {"a": shape_dict(sphere, resolution=128)}, look(pixel_format="rgba")
    found, wanted = derivatives(*arguments, {"type": "flash"}, sphere.sdf.grid.table, 5e-3, opacity)
    assert found == pytest.approx(wanted, rel=0.03)
    sphere.zero_grad()
    louder = derivatives(*arguments, {"type": "flash", "edge_gain": 3.0}, sphere.sdf.grid.table, 5e-3, opacity)[0]
    assert louder == pytest.approx(3 * found, rel=1e-3)
    sphere.zero_grad()
    assert derivatives(*arguments, {"type": "flash", "edges": False}, sphere.sdf.grid.table, 5e-3, opacity)[0] == 0


def test_edge_gradients_where_one_surface_hides_another(sphere, look):
    behind = {"type": "rectangle", "to_world": mi.ScalarTransform4f().translate([0, 0, -1]).scale(3)}
    objects = {"a": shape_dict(sphere, resolution=128), "behind": behind}

    def depth(image):
        return np.ones_like(image) * [0, 0, 0, 1]

    found, wanted = derivatives(
        sphere, objects, look(), {"type": "flash", "aovs": "depth"}, sphere.sdf.grid.table, 5e-3, depth
    )
    assert found == pytest.approx(wanted, rel=0.05)


@pytest.mark.parametrize("offset", [[0.15, 0, 0], [-0.1, 0.1, 0]])
def test_a_shadow_follows_the_edge_that_casts_it(sphere, look, offset):
    """On the shadow's side the edge itself changes nothing. The outline is 3% longer than the sphere's alone."""
    behind = {"type": "rectangle", "to_world": mi.ScalarTransform4f().translate([0, 0, -1]).scale(3)}
    black = {"type": "diffuse", "reflectance": 0.0}
    objects = {"a": shape_dict(sphere, resolution=128, bsdf=black), "behind": behind}
    found, wanted = derivatives(
        sphere, objects, look((0, 0, 2.5), 96), {"type": "flash", "offset": offset}, sphere.sdf.grid.table, 5e-3,
        np.ones_like,
    )  # fmt: skip
    assert found == pytest.approx(wanted, rel=0.1)


def test_a_shadow_gives_the_flash_offset_its_gradient(sphere, look):
    behind = {"type": "rectangle", "to_world": mi.ScalarTransform4f().translate([0, 0, -1.5]).scale(3)}
    offset, objects = sphere.lighting.flash_offset, {"a": shape_dict(sphere, resolution=128), "behind": behind}
    offset.data[1] = -0.5

    def below_the_sphere(image):
        mask = np.zeros_like(image)
        mask[81:, 26:66, :3] = 1
        return mask

    found, wanted = derivatives(
        sphere, objects, look((0, 0, 2.5), 96), {"type": "flash"}, offset, 0.04, below_the_sphere
    )
    assert found == pytest.approx(wanted, rel=0.15)


def test_the_noise_of_bounced_light_does_not_bias_the_albedos(sphere, look):
    """The gradient of a loss against another render of the same scene is zero on average."""
    behind = {"type": "rectangle", "to_world": mi.ScalarTransform4f().translate([0.6, 0, 0]).rotate([0, 1, 0], -90)}
    behind["bsdf"] = plastic("roughplastic") | {"alpha": 0.05}
    scene = mi.load_dict({"type": "scene", "a": shape_dict(sphere, resolution=64), "behind": behind})
    options = {"sensor": look(), "integrator": mi.load_dict({"type": "flash", "max_depth": 3}), "spp": 1}
    gradients = []
    for ours, theirs in (1, 2), (2, 1):
        sphere.zero_grad()
        image = mi.render(scene, mi.traverse(scene), seed=ours + 10, seed_grad=ours, **options)
        error = np.array(mi.render(scene, seed=ours, **options) - mi.render(scene, seed=theirs, **options))
        dr.backward(dr.sum(image * mi.TensorXf(error), axis=None))
        gradients.append(sphere.materials.log_specular.grad.item())
    assert gradients[0] != 0
    assert gradients[0] == pytest.approx(-gradients[1], rel=1e-3)


def test_roughness_alone_has_little_say_in_bounced_light(sphere, look):
    """A rougher coat needs a higher albedo for the same look, and lets less through: the two cancel."""
    wall = {"type": "rectangle", "to_world": mi.ScalarTransform4f().translate([0.6, 0, 0]).rotate([0, 1, 0], -90)}
    scene = mi.load_dict({"type": "scene", "a": shape_dict(sphere, resolution=64), "wall": wall})
    slopes = []
    for depth in 2, 3:
        sphere.zero_grad()
        integrator = mi.load_dict({"type": "flash", "max_depth": depth})
        dr.backward(dr.sum(mi.render(scene, mi.traverse(scene), sensor=look(), integrator=integrator), axis=None))
        slopes.append(sphere.materials.grid.table.grad.sum(0))
    bounced = slopes[1] - slopes[0]
    assert bounced[:3].sum() > 0
    # Uncancelled, it would be the albedo's own slope, which is a quarter of the colour's.
    assert bounced[3].abs() < 0.05 * bounced[:3].sum()


def as_in_a_fit(options, **parameters):
    integrator = mi.load_dict({"type": "flash"} | parameters)
    integrator.render_tiles = partial(integrator.render_tiles, options=options)
    return integrator


def test_a_soft_shadow_is_as_dark_as_a_hard_one_and_has_a_wider_edge(sphere, look):
    wall = {"type": "rectangle", "to_world": mi.ScalarTransform4f().translate([0, 0, -1]).scale(3)}
    scene = mi.load_dict({"type": "scene", "wall": wall, "a": shape_dict(sphere)})
    pictures = []
    for soft in False, True:
        integrator = as_in_a_fit(FitOptions(soft_shadows=soft), offset=[1.5, 0, 0])
        pictures.append(np.array(mi.render(scene, sensor=look(), integrator=integrator, spp=16))[..., 0])
    hard, soft = pictures
    assert soft.sum() == pytest.approx(hard.sum(), rel=0.005)
    assert 0 < (soft < 1e-3 * hard.max()).sum() < 0.9 * (hard < 1e-3 * hard.max()).sum()


def test_blurred_highlights_bounce_as_much_light(sphere, look):
    wall = {"type": "rectangle", "to_world": mi.ScalarTransform4f().translate([0.6, 0, 0]).rotate([0, 1, 0], -90)}
    glossy = shape_dict(sphere, resolution=64, bsdf=plastic("neural_roughplastic") | {"alpha": 0.1})
    scene = mi.load_dict({"type": "scene", "a": glossy, "wall": wall})
    sums = []
    for depth, alpha in (2, 0.0), (3, 0.0), (3, 0.3):
        integrator = as_in_a_fit(FitOptions(least_bounce_alpha=alpha), max_depth=depth)
        sums.append(np.array(mi.render(scene, sensor=look(), integrator=integrator, spp=64))[:, -12:, 0].sum())
    direct, sharp, blurred = sums
    assert sharp > direct
    assert blurred - direct == pytest.approx(sharp - direct, rel=0.05)


def test_a_surface_that_has_sunk_beneath_its_proxy_is_not_shadowed_by_it(sphere, look):
    scene = mi.load_dict({"type": "scene", "a": shape_dict(sphere)})
    integrator, means = mi.load_dict({"type": "flash", "offset": [0.3, 0, 0]}), []
    for sphere.sdf.initial_radius in 0.5, 0.494:
        means.append(np.array(mi.render(scene, sensor=look(), integrator=integrator, spp=16))[20:30, 18:28].mean())
    assert means[1] == pytest.approx(means[0], rel=0.02)
