"""`flash` and `neural_sdf` among Mitsuba's own plugins."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from iron_mi import InputError
from iron_mi.plugins.handles import shape_dict
from iron_mi.plugins.rest import Rest

EYE = [0, 0.5, 2.5]
FLASH, PATH = {"type": "flash", "intensity": 9.0}, {"type": "path", "max_depth": 2}
INNER = {"type": "neural_roughplastic"}


@pytest.fixture
def ball(sphere):
    """Red, which no default is."""
    sphere.materials.grid.table.data[:125, :3] = sphere.materials.grid.table.new_tensor([1.0, -1.0, -1.5])
    return sphere


def world(camera=None, **parts):
    pose = mi.ScalarTransform4f().look_at(EYE, [0, 0, 0], [0, 1, 0])
    sensor = {
        "type": "perspective",
        "fov": 35,
        "to_world": pose,
        "film": {"type": "hdrfilm", "width": 24, "height": 24},
    }
    lamp = {"type": "point", "position": EYE, "intensity": 9.0}
    parts = {"type": "scene", "camera": sensor | (camera or {}), "lamp": lamp, **parts}
    return mi.load_dict({name: part for name, part in parts.items() if part is not None})


def shape(model, **more):
    return shape_dict(model, resolution=64, **more)


def picture(scene, integrator):
    """Always of one size and sample count, since each other would compile kernels of its own."""
    return np.array(mi.render(scene, integrator=mi.load_dict(integrator), spp=64))[..., :3]


def colour(scene, integrator):
    return picture(scene, integrator).mean((0, 1))


def materials_learn(scene, model):
    dr.backward(dr.mean(mi.render(scene, mi.traverse(scene), integrator=mi.load_dict(FLASH), spp=1), axis=None))
    return model.materials.grid.table.grad[:, 0].sum() > 0


@pytest.mark.parametrize("wrapper", ["twosided", "bumpmap", "blendbsdf"])
def test_a_wrapped_bsdf_renders_as_under_path_and_learns(ball, wrapper):
    more = {"bumpmap": {"height": {"type": "bitmap", "data": mi.TensorXf(np.ones((2, 2, 1), "f4")), "raw": True}},
            "blendbsdf": {"weight": 0.3, "other": {"type": "diffuse"}}}  # fmt: skip
    scene = world(object=shape(ball, bsdf={"type": wrapper, "inner": INNER} | more.get(wrapper, {})))
    found = colour(scene, FLASH)
    np.testing.assert_allclose(found, colour(scene, PATH), rtol=0.04)
    assert found[0] > 2 * found[2]
    assert materials_learn(scene, ball)


def test_a_normal_map_tilts_the_same_way_as_under_path(ball):
    tilt = {"type": "bitmap", "data": mi.TensorXf(np.tile(np.float32([0.8, 0.5, 0.9]), (2, 2, 1))), "raw": True}
    scene = world(object=shape(ball, bsdf={"type": "normalmap", "normalmap": tilt, "inner": INNER}))
    found, wanted = picture(scene, FLASH), picture(scene, PATH)
    assert np.abs(found - wanted).sum() < 0.06 * wanted.sum()


def test_bounces_pass_through_a_mask(ball):
    sky = {"type": "constant", "radiance": 0.0}  # without one, `path` drops the light of rays that only met holes
    scene = world(sky=sky, object=shape(ball, bsdf={"type": "mask", "opacity": 0.5, "inner": INNER}))
    deep = {"max_depth": 4}
    np.testing.assert_allclose(colour(scene, FLASH | deep), colour(scene, PATH | deep), rtol=0.04)


def test_flipped_normals_turn_the_dark_side_out(ball):
    assert not colour(world(object=shape(ball, flip_normals=True)), FLASH).any()


def test_an_instance_is_shaded_in_its_place_and_learns(ball):
    place = mi.ScalarTransform4f().translate([0.2, 0, 0.5]).scale(0.6)
    group = {"type": "shapegroup", "id": "group", "object": shape(ball)}
    scene = world(group=group, copy={"type": "instance", "to_world": place, "group": {"type": "ref", "id": "group"}})
    fitted_flash = {"type": "flash"}
    np.testing.assert_allclose(colour(scene, FLASH), colour(scene, PATH), rtol=0.04)
    np.testing.assert_allclose(
        colour(scene, fitted_flash), colour(world(object=shape(ball, to_world=place)), fitted_flash), rtol=0.01
    )
    assert materials_learn(scene, ball)


@pytest.mark.parametrize("planes", [{"far_clip": 2.2}, {"near_clip": 3.5}])
def test_clipping_planes(ball, planes):
    scene = world(planes, object=shape(ball))
    found = colour(scene, FLASH)
    np.testing.assert_allclose(found, colour(scene, PATH), rtol=0.06, atol=1e-6)
    assert found[0] < 0.9 * colour(world(object=shape(ball)), FLASH)[0]


@pytest.mark.parametrize("integrator", ["flash", "flash_volume"])
def test_what_the_near_plane_cuts_off_still_stops_the_flash(ball, integrator):
    scene = world({"near_clip": 2.2}, object=shape(ball, bsdf={"type": "twosided", "inner": INNER}))
    middle = np.s_[10:14, 10:14]
    whole = picture(world(object=shape(ball)), PATH)[middle].mean()
    assert picture(scene, PATH)[middle].mean() < 0.01 * whole
    assert picture(scene, FLASH | {"type": integrator})[middle].mean() < 0.01 * whole


def test_what_cannot_work_says_so(ball):
    for parameters, said in (
        ({"intensity": {"type": "checkerboard"}}, "not a constant"),
        ({"walk_steps": -1}, "0 or more"),
    ):
        with pytest.raises(RuntimeError, match=said):
            mi.load_dict(FLASH | parameters)
    scene, flash = world(object=shape(ball)), mi.load_dict(FLASH)
    with pytest.raises(InputError, match="cannot wrap"):
        mi.load_dict({"type": "aov", "aovs": "d:depth", "inner": {"type": "flash_volume"}}).render(scene, spp=1)
    params = mi.traverse(scene)
    params["object.vertex_positions"] += 0.1
    params.update()
    with pytest.raises(InputError, match="mesh has been edited"):
        flash.render(scene, spp=1)
    params.set_dirty("object.weights")
    params.update()
    np.testing.assert_allclose(colour(scene, FLASH), colour(world(object=shape(ball)), FLASH), rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "nested", "beside", "said"),
    [
        ("flash", {"interior": {"type": "homogeneous"}}, {}, "media"),
        ("flash", {}, {"sky": {"type": "constant"}}, "emitters"),
        ("flash", {"glow": {"type": "area"}}, {}, "emitters"),
        ("flash_volume", {}, {"sky": {"type": "constant"}}, "emitters"),
        ("flash_volume", {}, {"floor": {"type": "disk"}, "wall": {"type": "rectangle"}}, "every shape but"),
        ("flash_volume", {"bsdf": {"type": "diffuse"}}, {}, "the BSDF"),
    ],
)
def test_what_is_left_out_is_said_once(ball, caplog, kind, nested, beside, said):
    integrator = mi.load_dict({"type": kind})
    integrator.render(world(lamp=None, object=shape(ball)), spp=1)
    assert not caplog.messages
    scene = world(lamp=None, object=shape(ball, **nested), **beside)
    for _ in range(2):
        integrator.render(scene, spp=1)
    (message,) = caplog.messages
    assert said in message


@pytest.mark.parametrize(
    ("kind", "kept", "warnings"),
    [("prb", ".*", 1), ("path", ".*", 1), ("prb", "lamp.*", 0), ("flash", ".*", 0), ("flash_volume", ".*", 0)],
)
def test_weights_that_get_no_gradient_are_named_once(ball, caplog, kind, kept, warnings):
    scene, integrator = world(object=shape(ball)), mi.load_dict({"type": kind})
    params = mi.traverse(scene)
    params.keep(kept)
    dr.enable_grad(params["lamp.intensity.value"])
    for _ in range(2):
        dr.backward(dr.mean(mi.render(scene, params, integrator=integrator, spp=1), axis=None))
    assert sum("no gradient" in message for message in caplog.messages) == warnings
    assert (ball.sdf.grid.table.grad is not None) == kind.startswith("flash")


def test_aov_round_flash(ball):
    scene = world(object=shape(ball))
    wrapping = {"type": "aov", "aovs": "d:depth", "inner": FLASH}
    unaided = np.array(mi.load_dict(wrapping).render(scene, spp=64))[..., :3].mean((0, 1))
    np.testing.assert_allclose([unaided, colour(scene, wrapping)], [colour(scene, FLASH)] * 2, rtol=0.03)


def test_the_pose_gradient_agrees_with_finite_differences(ball):
    scene, integrator, shift = world(object=shape(ball)), mi.load_dict(FLASH), mi.Float(0)
    params = mi.traverse(scene)
    pose = mi.Transform4f(params["camera.to_world"])

    def brightness(ahead):
        params["camera.to_world"] = pose @ mi.Transform4f().translate(mi.Vector3f(0, 0, ahead))
        params.update()
        return dr.mean(mi.render(scene, params, integrator=integrator, spp=4), axis=None).array

    wanted = (brightness(0.03)[0] - brightness(-0.03)[0]) / 0.06
    dr.enable_grad(shift)
    dr.backward(brightness(shift))
    assert dr.grad(shift)[0] == pytest.approx(wanted, rel=0.05)


@pytest.mark.parametrize(
    ("moved", "integrator"),
    [("object", {"type": "flash"}), ("copy", {"type": "flash"}), ("object", {"type": "prb", "max_depth": 2})],
)
def test_the_gradient_of_a_shapes_place_agrees_with_finite_differences(ball, moved, integrator):
    parts = {"object": shape(ball)}
    if moved == "copy":
        parts = {"group": {"type": "shapegroup", "id": "group", **parts}}
        parts["copy"] = {"type": "instance", "group": {"type": "ref", "id": "group"}}
    # `prb` has no gradient at an outline, so for it the ball fills the picture.
    scene = world({"fov": 8} if integrator["type"] == "prb" else {}, **parts)
    params, integrator, growth = mi.traverse(scene), mi.load_dict(integrator), mi.Float(0)

    def brightness(by):
        params[f"{moved}.to_world"] = mi.Transform4f().translate(mi.Vector3f(0, 0, by)).scale(1 + by)
        params.update()
        return dr.mean(mi.render(scene, params, integrator=integrator, spp=16), axis=None).array

    wanted = (brightness(mi.Float(0.02))[0] - brightness(mi.Float(-0.02))[0]) / 0.04
    dr.enable_grad(growth)
    dr.backward(brightness(growth))
    assert dr.grad(growth)[0] == pytest.approx(wanted, rel=0.05)


def test_an_edited_to_world_is_as_one_that_was_given(ball):
    place = mi.ScalarTransform4f().translate([0.2, 0, 0.3]).scale([-0.7, 0.7, 0.7])
    scene, given = world(object=shape(ball)), world(object=shape(ball, to_world=place))
    params = mi.traverse(scene)
    params["object.to_world"] = place
    params.update()
    for integrator in FLASH, PATH:
        np.testing.assert_allclose(picture(scene, integrator), picture(given, integrator), atol=1e-4)


def test_edited_weights_reach_path_and_remesh_only_when_the_surface_has_moved_far(ball):
    scene = world(object=shape(ball, bsdf=INNER))
    params, mesh, before = mi.traverse(scene), scene.shapes()[0], colour(scene, PATH)

    def grow(by):
        ball.sdf.initial_radius += by
        params.set_dirty("object.weights")
        params.update()
        np.testing.assert_allclose(np.linalg.norm(mesh.arrays()[0], axis=1), ball.sdf.initial_radius, atol=1e-4)
        si = scene.ray_intersect(mi.Ray3f([0.1, 0.2, 2], [0, 0, -1]))
        np.testing.assert_allclose(np.ravel(Rest(si, True).point), np.ravel(si.p), atol=1e-5)
        return mesh.meshes

    ball.lighting.log_albedo_scale.data -= np.log(2)
    assert grow(0) == 1
    np.testing.assert_allclose(colour(scene, PATH), before / 2, rtol=0.02)
    assert (grow(0.004), grow(0.05)) == (1, 2)
